"""Lightning's Trainer, set up for one stage of a run."""

import inspect
import math
import sys
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, TQDMProgressBar
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.plugins.environments import SLURMEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ctlearn.errors import InputError, choice, count, positive
from ctlearn.io.checkpoint import write_tensors

_OURS = {"callbacks", "enable_checkpointing", "logger", "plugins"}
_SAVE_EVERY = timedelta(seconds=20)


def make_trainer(options: Mapping[str, Any], share: float, logger: Any, last: Path) -> pl.Trainer:
    """A trainer with that share of the run's steps, epochs and time, which keeps `last` current."""
    known = set(inspect.signature(pl.Trainer).parameters) - _OURS
    options = {choice("trainer option", name, known): v for name, v in options.items() if v is not None}
    for limit in ("max_steps", "max_epochs"):
        given = options.get(limit, -1)
        options[limit] = -1 if given == -1 else math.ceil(count(f"trainer.{limit}", given) * share)
    if "max_time" in options:
        options["max_time"] = _duration(options["max_time"]) * share
    elif options["max_steps"] == options["max_epochs"] == -1:
        raise InputError("Training needs an end. Set trainer.max_steps, max_epochs or max_time.")
    callbacks: list[pl.Callback] = [
        ModelCheckpoint(last.parent, last.stem, train_time_interval=_SAVE_EVERY, enable_version_counter=False)
    ]
    if options.get("enable_progress_bar", True):
        callbacks.append(_Progress())
    # Validation's examples are made once and then kept, which tensors from inference mode do not allow for.
    options = {"num_sanity_val_steps": 0, "enable_model_summary": False, "inference_mode": False, **options}
    plugins: list[Any] = [_SafeFiles()]
    if SLURMEnvironment.detect():
        # Its requeueing leaves a checkpoint that every later stage and run in that folder would start from.
        plugins.append(SLURMEnvironment(auto_requeue=False))
    try:
        return pl.Trainer(**options, logger=logger, callbacks=callbacks, plugins=plugins)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {str(error).strip().splitlines()[0]}") from error


def _duration(value: Any) -> timedelta:
    """From Lightning's DD:HH:MM:SS or {minutes: 5}, from a shorter HH:MM:SS or MM:SS, or from seconds."""
    try:
        if isinstance(value, Mapping):
            return timedelta(**value)
        parts = [float(part) for part in str(value).split(":")]
        seconds = sum(
            n * unit for n, unit in zip(parts[::-1], (1, 60, 3600, 86400)[: len(parts)], strict=True)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"trainer.max_time is DD:HH:MM:SS or seconds, but is {value!r}.") from error
    return timedelta(seconds=positive("trainer.max_time", seconds))


class _SafeFiles(TorchCheckpointIO):
    """Checkpoints are written whole or not at all, and opening one runs no code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_tensors(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return dict(torch.load(path, "cpu", weights_only=True))

    def remove_checkpoint(self, path: Any) -> None:
        """Only ddp_spawn's: after a move, Lightning takes the file at the run's old place for its own."""
        if Path(path).name == ".temp.ckpt":
            super().remove_checkpoint(path)


class _Progress(TQDMProgressBar):
    """Redraws seldom where the output is a log file."""

    def __init__(self) -> None:
        super().__init__(refresh_rate=1 if sys.stdout.isatty() else 100)

    def get_metrics(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> dict[str, Any]:
        return {k: v for k, v in super().get_metrics(trainer, pl_module).items() if k != "v_num"}
