"""Checkpoints: tensors and plain containers only, so that opening one runs none of its author's code."""

import math
import pickle
import typing
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctlearn.errors import InputError, about
from ctlearn.io.atomic import atomic

Options = dict[str, Any]
Weights = dict[str, Tensor]

_FORMAT = "ctlearn-checkpoint"
_VERSION = 1
_PREFIX = "method."  # of the method's weights in a LightningModule's state
_COMPILED = "_orig_mod."  # what torch.compile puts into the names of the weights
_BUILT_IN = ("l1", "l2", "mse", "adam", "muon", "plateau")  # losses, optimisers and schedules
_GONE = ("AverageWeights", "ModelCheckpoint")  # callbacks whose state earlier releases stored

# Options that the first release lacked, with the values that build its networks.
_FIRST_OPTIONS: dict[str, Options] = {
    "unet": {"folded": False, "informed": False},
    "wnet": {"informed": False},
    "dual_net": {"informed": False},
    "dl_piccs": {"informed": False, "repeats": 0},
    "vsr": {"margin": 0, "mirrored": False},
}


def _unet(options: Options, weights: Weights) -> tuple[Options, Weights]:
    """`width` and `levels` were those of the unfolded U-Net, and a `network` overrode the other options."""
    if "widest" in options:
        return options, weights
    if options.get("network") is not None:
        unset = ("width", "levels", "blocks", "folded", "informed", "mirrored", "widest")
        return options | dict.fromkeys(unset), weights
    new = {"widest": None, "mirrored": options["informed"] and options.get("mirrored", True)}
    if options["folded"]:
        width, levels = options.get("width", 24), options.get("levels", 3)
        new |= {"width": 2 * width, "levels": levels + 1, "widest": width * 2 ** max(levels - 1, 1)}
    return options | new, weights


def _wnet(options: Options, weights: Weights) -> tuple[Options, Weights]:
    """The informed network was four times `width` wide, and batch normalisation overrode `informed`."""
    if "informed_width" in options:
        return options, weights
    informed = options["informed"] and options.get("norm", "none") == "none"
    return options | {
        "informed": informed,
        "informed_width": 4 * options["width"] if informed else None,
    }, weights


def _dual_net(options: Options, weights: Weights) -> tuple[Options, Weights]:
    """An informed network was four times `width` wide, and other options overrode `informed`."""
    stem = weights.get("outline.network.stem.weight")  # which only an informed Dual-Net has
    if stem is None:
        return options | ({"informed": False} if options["informed"] else {}), weights
    return options | ({"width": len(stem)} if options.get("width") else {}), weights


def _dl_piccs(options: Options, weights: Weights) -> tuple[Options, Weights]:
    """`start` overrode `informed`, which overrode `restore` and `repeats`."""
    new: Options = {}
    if options["informed"] and options.get("start") == "fbp":
        new["informed"] = False
    uninformed = new.get("informed", options["informed"]) is False
    u2 = options.get("u2", {})
    if uninformed and options.get("restore"):
        new["restore"] = 0.0
    if options["repeats"] and (uninformed or "name" in u2 or "instance" in u2):
        new["repeats"] = 0
    return options | new, weights


def _universal(options: Options, weights: Weights) -> tuple[Options, Weights]:
    """Before it had a `strength`, its network had fewer channels, and took a stack's slices one by one."""
    if "strength" in options:
        return options, weights
    design: Options = {"channels": [20, 4], "volumetric": False, "sharpen": True, "anchor": False}
    return options | design | {"strength": 1.0, "restore": 1.6, "restore_limit": None}, weights


# By method: a function from stored options and weights to today's. It must leave today's as they are.
_METHOD_STEPS: dict[str, Callable[[Options, Weights], tuple[Options, Weights]]] = {
    "unet": _unet,
    "wnet": _wnet,
    "dual_net": _dual_net,
    "dl_piccs": _dl_piccs,
    "universal": _universal,
}


class Checkpoint(NamedTuple):
    method: str  # a registered name
    options: Options
    acquisition: dict[str, Any]
    weights: Weights
    history: dict[str, Any]

    @classmethod
    def from_dict(cls, contents: dict[str, Any]) -> "Checkpoint":
        return cls(*(contents[name] for name in cls._fields))

    def to_dict(self) -> dict[str, Any]:
        """Return the stored entries. A checkpoint to resume from has Lightning's entries as well."""
        return {"format": _FORMAT, "version": _VERSION, **self._asdict()}


def write_tensors(contents: dict[str, Any], path: Path) -> None:
    # Through a Python stream, a full disk is an OSError rather than an error of torch's zip writer.
    with atomic(path) as temporary, temporary.open("wb") as stream:
        torch.save(contents, stream)


def read_tensors(path: Path) -> dict[str, Any]:
    """Return everything that a checkpoint of a known version holds, in today's form."""
    with about(path):
        if not path.is_file():
            raise InputError("There is no such checkpoint.")
        try:
            if zipfile.is_zipfile(path):  # torch writes checksums, but does not look at them
                with zipfile.ZipFile(path) as archive:
                    if archive.testzip():
                        raise EOFError
            with warnings.catch_warnings(action="ignore"):
                contents = torch.load(path, map_location="cpu", weights_only=True)
        except PermissionError:
            raise
        except Exception as error:  # torch's unpickler fails in many ways on damaged bytes
            if isinstance(error, pickle.UnpicklingError) and "global" in str(error).lower():
                raise InputError("Refused: it holds Python objects, so opening it could run code.") from error
            raise InputError("It is cut short, damaged or not a checkpoint. Copy it again.") from error
        if not isinstance(contents, dict) or contents.get("format") != _FORMAT:
            raise InputError("It is not a ctlearn checkpoint. Training leaves one as model.ckpt.")
        version = contents.get("version")
        if version != _VERSION:
            raise InputError(
                f"It has format version {version!r}, newer than this release's {_VERSION}. Upgrade ctlearn."
            )
        for name, kind in typing.get_type_hints(Checkpoint).items():
            if not isinstance(contents.get(name), typing.get_origin(kind) or kind):
                raise InputError(f"It is damaged: its entry {name!r} is missing or of the wrong kind.")
        return migrate(contents)


def read_checkpoint(path: Path) -> Checkpoint:
    return Checkpoint.from_dict(read_tensors(path))


def migrate(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return a checkpoint of any release as this one would have written it."""
    name = checkpoint["method"]
    step = _METHOD_STEPS.get(name, lambda options, weights: (options, weights))
    stored = _FIRST_OPTIONS.get(name, {}) | checkpoint["options"]
    options, weights = step(stored, plain_names(checkpoint["weights"]))
    migrated = checkpoint | {"options": options, "weights": weights}
    if "best" in checkpoint and "validation" not in checkpoint:
        migrated |= _run_entries(
            migrated, step(stored, checkpoint["best"].get("weights") or checkpoint["weights"])[1]
        )
    if "state_dict" in checkpoint and _shapes(weights) != _shapes(plain_names(checkpoint["weights"])):
        # The network has changed, so a run goes on from its weights with a fresh optimiser and average.
        others = {key: x for key, x in checkpoint["state_dict"].items() if not key.startswith(_PREFIX)}
        migrated["state_dict"] = others | {_PREFIX + key: x for key, x in weights.items()}
        migrated["optimizer_states"] = []
        if "current_model_state" in migrated:
            migrated["current_model_state"] = migrated["state_dict"]
    return migrated


def _run_entries(last: dict[str, Any], best_weights: Weights) -> dict[str, Any]:
    """Return today's entries for a last.ckpt that holds its best weights and their running mean itself."""
    best, stage = last["best"], last["stage"]
    entries: dict[str, Any] = {"best": None, "validation": {"step": best["checked"], "metrics": {}}}
    # Of a loss or an optimiser that was not built in, only the class's name was stored.
    built_in = {name: value for name, value in last["recipe"].items() if value in _BUILT_IN}
    entries["recipe"] = {f"training.{name}": value for name, value in built_in.items()}
    if "start" in best:
        entries["history"] = last["history"] | {
            "stages": last["history"]["stages"] | {stage: {"start": best["start"]}}
        }
    if best["loss"] < math.inf:
        validation = {"step": best.get("step"), "metrics": {"val/loss": best["loss"]}}
        model = Checkpoint.from_dict(last)._replace(weights=best_weights)
        entries["best"] = model.to_dict() | {"validation": validation}
    mean = last["callbacks"].get("AverageWeights", {}).get("mean")
    entries["callbacks"] = {
        name: state for name, state in last["callbacks"].items() if not name.startswith(_GONE)
    }
    if mean and len(mean) == len(last["state_dict"]):
        entries["current_model_state"] = last["state_dict"]
        entries["state_dict"] = dict(zip(last["state_dict"], mean, strict=True))
        entries["averaging_state"] = {"n_averaged": torch.tensor(last["global_step"])}
    return entries


def plain_names(weights: Weights) -> Weights:
    """Return the weights by the names that they have where no network is compiled."""
    return {name.replace(_COMPILED, ""): values for name, values in weights.items()}


def method_weights(module_state: Weights) -> Weights:
    """Return the method's weights among those of a LightningModule."""
    own = {name.removeprefix(_PREFIX): x for name, x in module_state.items() if name.startswith(_PREFIX)}
    return plain_names(own)


def _shapes(weights: Weights) -> dict[str, torch.Size]:
    return {name: values.shape for name, values in weights.items() if isinstance(values, Tensor)}
