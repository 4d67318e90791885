"""Trains a method's stages in turn, and goes on from where an earlier run stopped."""

import json
import math
import shutil
import signal
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import SIGTERMException

from ctlearn import __version__
from ctlearn.data.datamodule import Draws, ScanDataModule
from ctlearn.data.mixture import mixture
from ctlearn.data.patients import Image, Patients, spread
from ctlearn.errors import InputError, about, number
from ctlearn.io.atomic import atomic
from ctlearn.io.checkpoint import Checkpoint, read_tensors, write_tensors
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.loading import load, restore, snapshot
from ctlearn.methods.training.recipe import Recipe
from ctlearn.methods.training.trainer import make_trainer

_FINGERPRINTS = 32  # per patient; enough to know a copy, or a good part of one, under another name
say = rank_zero_only(print)


def fit(
    method: LearnedMethod,
    patients: Patients,
    recipe: Recipe,
    options: Mapping[str, Any],
    logger: Any,
    out: Path,
    seed: int,
    record: Callable[[], None] = lambda: None,
) -> torch.device | None:
    """Leave the weights that validated best in `method` and in out/model.ckpt. `options` are the trainer's.

    `record` is called once the run is known to belong in `out`.
    Returns the device that it trained on, but only to the first of the processes, which alone writes files.
    """
    stages, last = method.training_stages(), out / "last.ckpt"
    names = recipe.select([stage.name for stage in stages])
    stages = [stage for stage in stages if stage.name in names]
    shares = recipe.divide({stage.name: stage.share for stage in stages})
    make_trainer(options, 1.0, False, last)  # a mistyped option should not wait for the data
    if not patients.parts["train"] or not (held_out := patients.parts["val"] or patients.parts["test"]):
        sizes = ", ".join(f"{len(names)} {part}" for part, names in patients.parts.items())
        raise InputError(
            f"Training needs a patient to learn from and one to hold out, but the split has {sizes}. "
            "data.root holds one folder per patient."
        )
    packages = {name: version(name) for name in ("torch", "pytorch-lightning", "monai", "numba", "numpy")}
    method.history = {"seed": seed, "split": patients.parts, "versions": {"ctlearn": __version__} | packages}
    method.history |= {"phantoms": patients.root is None, "stages": {}}
    earlier = _resume(method, recipe, names, last)
    if recipe.init is not None and earlier is None:
        _inherit(method, recipe.init)
    _begin(method, out, earlier is None)
    rank_zero_only(record)()

    images, validation = _read(method, patients, held_out)
    size = recipe.images if method.acquisition.grid.ndim == 2 else 1
    for index in range(names.index(earlier["stage"]) if earlier else 0, len(stages)):
        stage, resumed = stages[index], earlier is not None and earlier["stage"] == names[index]
        stage.recipe = recipe
        draws = Draws(images, stage.scanned(), size, seed * len(stages) + index, recipe.augment)
        passes, kept = math.ceil(recipe.passes * stage.kept), out / "examples" / stage.name
        data = ScanDataModule(
            draws, spread(validation, recipe.validation_images), recipe.reuse, recipe.workers, passes, kept
        )
        trainer = make_trainer(options, shares[index], logger, last)
        try:
            trainer.fit(stage, datamodule=data, ckpt_path=last if resumed else None)
        except SIGTERMException:  # which would exit as if all had gone well
            raise SystemExit(128 + signal.SIGTERM) from None
        steps = _keep_best(method, read_tensors(last))
        if resumed and earlier and steps == earlier["global_step"] and stage is stages[-1]:
            say("It had reached its limit. To train on, raise trainer.max_steps, max_epochs or max_time.")
    method.eval().requires_grad_(True)
    if trainer.is_global_zero:
        write_tensors(snapshot(method).to_dict(), out / "model.ckpt")
        shutil.rmtree(out / "examples", ignore_errors=True)
    return trainer.strategy.root_device if trainer.is_global_zero else None


def _keep_best(method: LearnedMethod, ended: dict[str, Any]) -> int:
    """Load the weights that validated best, or the last if those were not validated. Returns the steps."""
    best, steps = ended["best"], int(ended["global_step"])
    method.load_state_dict(
        best["weights"] if best["weights"] and best["checked"] == steps else ended["weights"]
    )
    method.history["stages"][ended["stage"]] = {"steps": steps, "validation": best["loss"]}
    return steps


def _read(method: LearnedMethod, patients: Patients, held_out: list[str]) -> tuple[list[Image], list[Image]]:
    """The training and the validation images. With no validation patient, training images stand in."""
    grid, generated = method.acquisition.grid, number("data.generated", patients.generated, 0, 0.99)
    training = patients.images(patients.parts["train"], grid)
    validation = patients.images(held_out, grid) if patients.parts["val"] else training
    prints = [sorted(p for image in images for p in image.fingerprints) for images in training.values()]
    method.history["fingerprints"] = [p for patient in prints for p in patient[:_FINGERPRINTS]]

    def flat(found: Mapping[str, Sequence[Image]]) -> list[Image]:
        return [image for images in found.values() for image in images]

    return mixture(flat(training), grid, generated if patients.root else 0), flat(validation)


def _inherit(method: LearnedMethod, source: str) -> None:
    """Start from another run's weights. Its history comes along, since its patients are not held out."""
    with about("training.init"):
        parent = load(source)
        if not isinstance(parent, LearnedMethod) or parent.name != method.name:
            raise InputError(f"{source} holds {parent.name}, not {method.name}.")
        try:
            method.load_state_dict(parent.state_dict())
        except RuntimeError as error:
            raise InputError(
                f"The weights do not fit this run's networks. They have {parent.options}."
            ) from error
        split = method.history["split"]
        trained = {name for history in parent.histories() for name in history["split"]["train"]}
        if seen := trained.intersection(split["val"] + split["test"]):
            raise InputError(
                f"{source} trained on {', '.join(sorted(seen))}, whom this run holds out. "
                "Give its split.json as data.split."
            )
    method.history["init"] = parent.history


def _resume(method: LearnedMethod, recipe: Recipe, stages: list[str], last: Path) -> dict[str, Any] | None:
    """The state of an earlier run of the same training, if it had taken a step."""
    if not last.exists():
        if (model := last.with_name("model.ckpt")).exists():
            raise InputError(f"{model} exists, with no last.ckpt to resume from. Choose another out.")
        return None
    earlier, now = read_tensors(last), snapshot(method).to_dict()
    if "stage" in earlier:
        # Through today's code, which fills in the options that have been added since.
        earlier |= snapshot(restore(Checkpoint.from_dict(earlier), {})).to_dict()
        pairs = {name: (earlier[name], now[name]) for name in ("method", "options", "acquisition")}
        pairs |= {name: (earlier["history"][name], method.history[name]) for name in ("split", "seed")}
        pairs |= {f"training.{name}": (old, getattr(recipe, name)) for name, old in earlier["recipe"].items()}
        pairs["training.only"] = (earlier["stage"] in stages, True)
        if changed := [name for name, (old, new) in pairs.items() if not _equal(old, new)]:
            raise InputError(
                f"{last.parent} holds a run that differs in its {' and '.join(changed)}. "
                "Give the values of its config.yaml to resume it, or choose another out."
            )
        method.history |= {
            key: earlier["history"][key] for key in ("stages", "init") if key in earlier["history"]
        }
    say(f"Resuming from {last}, at step {earlier.get('global_step', 0)}.")
    return earlier if "stage" in earlier else None


@rank_zero_only
def _begin(method: LearnedMethod, out: Path, fresh: bool) -> None:
    with atomic(out / "split.json") as temporary:
        temporary.write_text(json.dumps(method.history["split"], indent=1))
    if fresh:
        shutil.rmtree(out / "examples", ignore_errors=True)
        write_tensors(snapshot(method).to_dict(), out / "last.ckpt")


def _equal(a: Any, b: Any) -> bool:
    def text(value: Any) -> str:
        return json.dumps(value, sort_keys=True, default=torch.Tensor.tolist)

    return bool(json.loads(text(a)) == json.loads(text(b)))
