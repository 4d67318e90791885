"""Trains a method's phases in turn, and goes on from where an earlier run stopped."""

import copy
import json
import math
import shutil
import signal
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from ctlearn._version import __version__
from ctlearn.data.cache import fingerprints
from ctlearn.errors import InputError, about, listing
from ctlearn.io.checkpoint import Checkpoint, read_checkpoint, read_tensors, write_tensors
from ctlearn.io.run_folder import RunFolder
from ctlearn.methods import LearnedMethod
from ctlearn.methods.common.loading import load_weights, snapshot, storable
from ctlearn.physics import Acquisition
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import ScanDataModule, SimulatedDataModule
from ctlearn.training.phases import training_phases
from ctlearn.training.phases.base import Phase
from ctlearn.training.trainer import (
    AveragedWeights,
    BestWeights,
    LastWeights,
    Record,
    Validations,
    make_trainer,
)

say = rank_zero_only(print)
is_first_process = rank_zero_only(lambda: True)
# The entries of a history that a resumed run must share, and what a user knows them as.
_DATA = {"split": "split", "scans": "scans", "fingerprints": "images", "images": "images", "files": "scans"}


@dataclass
class Run:
    """One start of `ctlearn-train`. With no `folder`, it is a trial that writes nothing."""

    method: LearnedMethod
    data: ScanDataModule
    config: TrainingConfig
    folder: RunFolder | None
    recipe: dict[str, Any]  # the options that the weights depend on, by their names on the command line

    def __post_init__(self) -> None:
        phases = training_phases(self.method, self.config)
        offered = {"scans"} if self.data.self_supervised else {"scans", "pairs"}
        if isinstance(self.data, SimulatedDataModule):
            offered.add("simulation")
        if any(phase.needs not in offered for phase in phases):
            say(f"This data does not suit {self.method.name}'s own phases, so it is trained end to end.")
            phases = [Phase(self.method, self.method.name, self.method, self.config)]
        self.shares = self.config.budgets({phase.name: phase.budget for phase in phases})
        self.phases = [phase for phase in phases if phase.name in self.shares]
        self.earlier: dict[str, Any] | None = None
        self.metrics: dict[str, float] = {}  # of the last phase's best validation

    def begin(self, init: Path | None, earlier_recipe: Mapping[str, Any]) -> None:
        """Resume the folder's run if it has taken a step, or else start anew, from any weights `init`."""
        packages = {name: version(name) for name in ("torch", "pytorch-lightning", "numba", "numpy")}
        self.method.history = {
            "seed": self.data.seed,
            "stages": {},
            "versions": {"ctlearn": __version__} | packages,
        }
        self.data.record(self.method)
        state = self.folder and self.folder.state()
        if self.folder and state:
            say(f"Resuming from {self.folder.last}, at step {state.get('global_step', 0)}.")
        if self.folder and state and "stage" in state:
            self._resume(self.folder, state, earlier_recipe)
            return
        if init:
            with about("training.init"):
                self._inherit(init)
        if self.folder and is_first_process():
            for leftovers in (self.folder.examples, self.folder.best):
                shutil.rmtree(leftovers, ignore_errors=True)
            write_tensors(snapshot(self.method).to_dict(), self.folder.last)

    def train(self, options: Callable[[], Mapping[str, Any]], several_validations: bool = True) -> pl.Trainer:
        """Leave the weights that validated best in the method. Each phase calls for `options` of its own."""
        names = list(self.shares)
        first = names.index(self.earlier["stage"]) if self.earlier else 0
        for index, phase in list(enumerate(self.phases))[first:]:
            if "init" in self.method.history:
                phase.rate *= self.config.init_rate
                phase.configure(self.config)
            data = copy.copy(self.data)
            data.seed = self.data.seed * len(names) + index  # so that each phase draws other batches
            before = sum(self.shares[name] for name in names[:index])
            trainer = self._trainer(phase, options(), before, several_validations)
            resumed = self.folder.last if self.folder and self.earlier and index == first else None
            try:
                batches = phase.datamodule(data, self.folder.examples / phase.name if self.folder else None)
                trainer.fit(phase, datamodule=batches, ckpt_path=resumed, weights_only=True)
            except SIGTERMException:  # which would exit as if all had gone well
                raise SystemExit(128 + signal.SIGTERM) from None
            except (MisconfigurationException, ValueError) as error:
                # Lightning checks some of its options only once it has the data.
                if not any(f"`{name}" in str(error) for name in options()):
                    raise
                raise InputError(f"trainer: {' '.join(str(error).split())}") from error
            if self.folder:
                self._keep_best(self.folder, phase.name)
        self.method.eval().requires_grad_(True)
        return trainer

    def _trainer(self, phase: Phase, options: Mapping[str, Any], before: float, several: bool) -> pl.Trainer:
        config = self.config
        # On measured scans, the starting weights are validated too, and stay unless training beats them.
        from_start = "init" in self.method.history and not isinstance(self.data, SimulatedDataModule)
        callbacks = [
            Validations(several),
            Record({"stage": phase.name, "recipe": self.recipe}, config.monitor),
        ]
        if phase.averaged:
            callbacks.append(AveragedWeights())
        if self.folder:
            best = BestWeights(
                self.folder.best / f"{phase.name}.ckpt", config.monitor, config.maximised, from_start
            )
            callbacks += [best, LastWeights(self.folder.last)]
        # A metric that is not logged is refused before training, too. -1 stands for all images.
        defaults = {"num_sanity_val_steps": -1 if from_start or config.monitor != "val/loss" else 0}
        if not self.data.validation:
            options = {**options, "limit_val_batches": 0}
        return make_trainer({**defaults, **options}, self.shares[phase.name], callbacks, before)

    def _keep_best(self, folder: RunFolder, name: str) -> None:
        """Load the weights that validated best, or the last if those were not validated."""
        kept = last = read_tensors(folder.last)
        best, steps = folder.best / f"{name}.ckpt", last["global_step"]
        if best.exists() and last["validation"]["step"] == steps:
            kept = read_tensors(best)
            self.metrics = kept["validation"]["metrics"]
            if kept["validation"]["step"] == 0:
                say("No weights validated better than the starting ones, so those were kept.")
        else:
            self.metrics = {}
            say(f"{name} was not validated, so its last weights were kept.")
        load_weights(self.method, kept["weights"])
        scores = {"validation": self.metrics.get("val/loss", math.inf)}
        if self.config.monitor != "val/loss":
            scores[self.config.monitor] = self.metrics.get(self.config.monitor, math.nan)
        self.method.history["stages"][name] = (
            last["history"]["stages"].get(name, {}) | {"steps": steps} | scores
        )

    def _inherit(self, source: Path) -> None:
        """Start from another run's weights. Its history comes along, since its patients are not held out."""
        parent, own = read_checkpoint(source), snapshot(self.method)
        if parent.method != own.method:
            raise InputError(f"{source} holds {parent.method}, not {own.method}.")
        try:
            load_weights(self.method, parent.weights)
        except RuntimeError as error:
            raise InputError(
                f"The weights do not fit this run's networks. They have {parent.options}."
            ) from error
        self.method.history["init"] = parent.history
        ancestors, split = self.method.histories()[1:], self.method.history["split"]
        names = {name for history in ancestors for name in history.get("split", {}).get("train", [])}
        if isinstance(self.data, SimulatedDataModule):  # whose patients may have had other names
            prints = {one for history in ancestors for one in history.get("fingerprints", [])}
            held_out = self.data.images["val"] | self.data.images["test"]
            names |= {name for name, images in held_out.items() if prints & fingerprints(images)}
        seen = sorted(names.intersection(split["val"] + split["test"]))
        if seen:
            raise InputError(
                f"{source} trained on {listing(seen)}, whom this run holds out. "
                "Give its split.json as data.split."
            )

    def _resume(self, folder: RunFolder, state: dict[str, Any], earlier_recipe: Mapping[str, Any]) -> None:
        """Take up an earlier run, unless it differs in anything but its limits."""
        old, new = Checkpoint.from_dict(state), snapshot(self.method)
        options = storable(self.method.defaults()) | old.options
        recipe = {**earlier_recipe, **state["recipe"]}
        if "seed" in state["recipe"]:  # it is complete, so what it lacks was not set
            recipe = {name: None for name in self.recipe if name.startswith("trainer.")} | state["recipe"]
        pairs = [
            ("method", old.method, new.method),
            *((f"method.{name}", options.get(name), value) for name, value in new.options.items()),
            ("acquisition", Acquisition.from_dict(old.acquisition).to_dict(), new.acquisition),
            ("seed", old.history["seed"], new.history["seed"]),
            *(
                (_DATA[name], value, new.history.get(name))
                for name, value in old.history.items()
                if name in _DATA
            ),
            *((name, value, self.recipe.get(name)) for name, value in recipe.items()),
            ("training.only", state["stage"] in self.shares, True),
        ]
        changed = {name: then for name, then, now in pairs if _plain(then) != _plain(now)}
        if changed:
            named = [f"{name} (it has {then})" if "." in name else name for name, then in changed.items()]
            raise InputError(
                f"{folder.path} holds a run that differs in its {listing(named)}. Only limits may change. "
                "Give the values of its config.yaml to resume it, or choose another out."
            )
        self.earlier = state
        self.method.history |= {key: old.history[key] for key in ("stages", "init") if key in old.history}
        best = folder.best / f"{state['stage']}.ckpt"
        if state.get("best") and not best.exists():
            rank_zero_only(write_tensors)(state["best"], best)


def _plain(value: object) -> object:
    return json.loads(json.dumps(value, default=torch.Tensor.tolist))
