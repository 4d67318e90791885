"""Trains a method's phases in turn, and goes on from where an earlier run stopped."""

import json
import shutil
import signal
import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from ctlearn._version import __version__
from ctlearn.errors import InputError, about
from ctlearn.io.atomic import atomic
from ctlearn.io.checkpoint import Checkpoint, read_tensors, write_tensors
from ctlearn.methods import LearnedMethod, load, save
from ctlearn.methods.common.loading import (
    STARTER_WEIGHTS,
    snapshot,
    storable,
)
from ctlearn.physics import Acquisition
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import ScanDataModule, SimulatedDataModule
from ctlearn.training.phases import training_phases
from ctlearn.training.phases.base import Phase
from ctlearn.training.trainer import AverageWeights, KeepBest, SaveLast, make_trainer

say = rank_zero_only(print)


def fit(
    method: LearnedMethod,
    data: ScanDataModule,
    config: TrainingConfig,
    trainer_options: Callable[[], Mapping[str, Any]],
    out: Path,
    record: Callable[[], None] = lambda: None,
) -> torch.device | None:
    """Leave the weights that validated best in `method` and in out/model.ckpt.

    `trainer_options` is called for each phase, which gets callbacks of its own. `record` is called once the
    run is known to belong in `out`. The device that trained is returned, but only to the first of the
    processes, which alone writes files, and not after a trial with `fast_dev_run`, which writes none.
    """
    phases = {phase.name: phase for phase in _phases(method, data, config)}
    last, seed = out / "last.ckpt", data.seed
    budgets = config.budgets({name: phase.budget for name, phase in phases.items()})
    trial = make_trainer(trainer_options(), 1.0, []).fast_dev_run  # type: ignore[attr-defined]
    packages = {name: version(name) for name in ("torch", "pytorch-lightning", "monai", "numba", "numpy")}
    method.history = {"seed": seed, **data.provenance, "stages": {}}
    method.history["versions"] = {"ctlearn": __version__} | packages
    earlier = None if trial else _resume(method, config, list(budgets), last)
    if earlier is None and (init := _starter(method) if config.init == "auto" else config.init):
        _inherit(method, init)
    elif config.init not in (None, "auto") and "init" not in method.history:
        message = f"training.init is not used, since this resumes the run in {out}, which began without it."
        rank_zero_only(warnings.warn)(f"{message} Choose another out to start from {config.init}.")
    if not trial:
        _begin(method, out, earlier is None, record)
    data.record(method)
    inherited = "init" in method.history
    # On measured scans, the starting weights are validated too, and stay unless training beats them.
    validate_start = inherited and not isinstance(data, SimulatedDataModule)

    for index, (name, share) in enumerate(budgets.items()):
        if earlier and index < list(budgets).index(earlier["stage"]):
            continue
        resumed = earlier is not None and earlier["stage"] == name
        data.seed = seed * len(budgets) + index  # so that each phase draws other batches
        phases[name].rate *= config.init_rate if inherited else 1
        phases[name].configure(config)
        callbacks = [
            KeepBest(validate_start),
            *([AverageWeights()] if phases[name].averaged else []),
            SaveLast(last, {"stage": name, "recipe": _fixed_settings(config)}),
        ]
        options = {"num_sanity_val_steps": -1 if validate_start else 0, **trainer_options()}  # -1 is all
        trainer = make_trainer(options, share, callbacks)
        batches = phases[name].datamodule(data, None if trial else out / "examples" / name)
        _run(trainer, phases[name], batches, last if resumed else None)
        steps = 0 if trial else _keep_best(method, read_tensors(last))
        if resumed and earlier and steps == earlier["global_step"] and index == len(budgets) - 1:
            say("It had reached its limit. To train on, raise trainer.max_steps, max_epochs or max_time.")
    method.eval().requires_grad_(True)
    if trial:
        say("The trial ran to its end, and kept nothing.")
    if trial or not trainer.is_global_zero:
        return None
    save(method, out / "model.ckpt")
    shutil.rmtree(out / "examples", ignore_errors=True)
    return trainer.strategy.root_device


def network_options(name: str, out: Path, init: Any) -> dict[str, Any]:
    """Return the options that shape the networks of the run in `out`, or else of the weights `init`.

    They stand in for the method's defaults, so that older checkpoints are resumed and fine-tuned as they are.
    """
    for source in (out / "last.ckpt", init):
        with suppress(InputError, OSError):  # `fit` names the fault, if it is one
            earlier = load(source) if isinstance(source, str | Path) else None
            if isinstance(earlier, LearnedMethod) and earlier.name == name:
                return earlier.options
    return {}


def _phases(method: LearnedMethod, data: ScanDataModule, config: TrainingConfig) -> list[Phase]:
    """Return the method's own phases if the data has what they need, or else one that trains end to end."""
    phases = training_phases(method, config)
    offered = {"scans"} if data.self_supervised else {"scans", "pairs"}
    if isinstance(data, SimulatedDataModule):
        offered.add("simulation")
    if all(phase.needs in offered for phase in phases):
        return phases
    return [Phase(method, method.name, method, config)]


def _run(trainer: pl.Trainer, phase: Phase, data: pl.LightningDataModule, resume_from: Path | None) -> None:
    try:
        trainer.fit(phase, datamodule=data, ckpt_path=resume_from)
    except SIGTERMException:  # which would exit as if all had gone well
        raise SystemExit(128 + signal.SIGTERM) from None
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        # Lightning checks many of its options only once it has the data.
        source = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        if not {"pytorch_lightning", "lightning_fabric"} & set(source.parts):
            raise
        raise InputError(f"trainer: {' '.join(str(error).split())}") from error


def _keep_best(method: LearnedMethod, ended: dict[str, Any]) -> int:
    """Load the weights that validated best, or the last if those were not validated, and return the steps."""
    best, steps = ended["best"], int(ended["global_step"])
    method.load_state_dict(
        best["weights"] if best["weights"] and best["checked"] == steps else ended["weights"]
    )
    method.history["stages"][ended["stage"]] = {"steps": steps, "validation": best["loss"]}
    if "start" in best:
        method.history["stages"][ended["stage"]]["start"] = best["start"]
        if best["step"] == 0 and best["checked"] == steps:
            say("No weights validated better than the starting ones, so those were kept.")
    return steps


def _starter(method: LearnedMethod) -> str | None:
    """Return the path of the method's starter weights, if it has any that fit its networks."""
    if not (path := STARTER_WEIGHTS / f"{method.name}.ckpt").exists():
        return None
    own, stored = ({name: x.shape for name, x in m.state_dict().items()} for m in (method, load(path)))
    return str(path) if own == stored else None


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
        if seen := parent.training_patients().intersection(split["val"] + split["test"]):
            raise InputError(
                f"{source} trained on {', '.join(sorted(seen))}, whom this run holds out. "
                "Give its split.json as data.split."
            )
    method.history["init"] = parent.history


def _resume(
    method: LearnedMethod, config: TrainingConfig, phases: list[str], last: Path
) -> dict[str, Any] | None:
    """Return the state of an earlier run of the same training, if it had taken a step."""
    if not last.exists():
        if (model := last.with_name("model.ckpt")).exists():
            raise InputError(f"{model} exists, with no last.ckpt to resume from. Choose another out.")
        return None
    earlier = read_tensors(last)
    if "stage" in earlier:
        old, new, settings = Checkpoint.from_dict(earlier), snapshot(method), _fixed_settings(config)
        # Other options that have been added since had today's defaults.
        pairs = {
            "method": (old.method, new.method),
            "options": (storable(method.defaults()) | old.options, new.options),
            "acquisition": (Acquisition.from_dict(old.acquisition).to_dict(), new.acquisition),
            **{name: (old.history.get(name), new.history.get(name)) for name in ("split", "seed", "scans")},
            **{f"training.{name}": (value, settings.get(name)) for name, value in earlier["recipe"].items()},
            "training.only": (earlier["stage"] in phases, True),
        }
        if changed := [name for name, pair in pairs.items() if _plain(pair[0]) != _plain(pair[1])]:
            raise InputError(
                f"{last.parent} holds a run that differs in its {' and '.join(changed)}. "
                "Give the values of its config.yaml to resume it, or choose another out."
            )
        method.history |= {key: old.history[key] for key in ("stages", "init") if key in old.history}
    say(f"Resuming from {last}, at step {earlier.get('global_step', 0)}.")
    return earlier if "stage" in earlier else None


def _fixed_settings(config: TrainingConfig) -> dict[str, Any]:
    """Return the settings that the stored state depends on, so that a resumed run cannot change them."""

    def named(value: Any) -> Any:
        value = getattr(value, "func", value)
        return getattr(value, "__name__", type(value).__name__) if callable(value) else value

    stateful = () if config.schedule in ("cosine", "step") else ("schedule", "learning_rate")
    return {name: named(getattr(config, name)) for name in ("loss", "optimizer", *stateful)}


@rank_zero_only
def _begin(method: LearnedMethod, out: Path, fresh: bool, record: Callable[[], None]) -> None:
    """Write the files that a run has from its start."""
    with atomic(out / "split.json") as temporary:
        temporary.write_text(json.dumps(method.history["split"], indent=1))
    if fresh:
        shutil.rmtree(out / "examples", ignore_errors=True)
        write_tensors(snapshot(method).to_dict(), out / "last.ckpt")
    record()


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(value, default=torch.Tensor.tolist))
