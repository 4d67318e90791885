"""The Trainer that `ctlearn-train` builds for each phase, and the callbacks that only it adds."""

import inspect
import math
import sys
import time
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ProgressBar, Timer, TQDMProgressBar
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.plugins.environments import SLURMEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch import Tensor

from ctlearn.errors import InputError, choice, count, positive
from ctlearn.io.checkpoint import write_tensors

_SAVE_EVERY = 20.0  # seconds
_DIVERGED_PSNR = -10.0  # dB: an error of three times the image's peak


def make_trainer(options: Mapping[str, Any], share: float, callbacks: list[pl.Callback]) -> pl.Trainer:
    """Return a Trainer with that share of the run's steps, epochs and time, and with further callbacks."""
    known = inspect.signature(pl.Trainer).parameters
    options = {
        name: value
        for name, value in options.items()
        # Where Lightning has no meaning for None, it stands for the default.
        if "Optional" in str(known[choice("trainer option", name, known)].annotation) or value is not None
    }
    for limit in ("max_steps", "max_epochs", "min_steps", "min_epochs"):
        if options.get(limit) not in (None, -1):
            options[limit] = math.ceil(count(f"trainer.{limit}", options[limit], low=0) * share)
        elif limit.startswith("max"):
            options[limit] = -1
    if options.get("max_time") is not None:
        options["max_time"] = _duration(options["max_time"]) * share
    elif options["max_steps"] == options["max_epochs"] == -1 and not options.get("fast_dev_run"):
        raise InputError("Training needs an end. Set trainer.max_steps, max_epochs or max_time.")
    if options.get("enable_checkpointing") is False or options.get("barebones"):
        raise InputError(
            "ctlearn-train needs last.ckpt. Leave out trainer.enable_checkpointing and barebones."
        )
    callbacks = [*_listed(options, "callbacks", pl.Callback), *callbacks]
    if options.get("max_time") is not None and not any(isinstance(c, Timer) for c in callbacks):
        # Lightning would add it last, too late for KeepBest to ask for a validation of the last step.
        callbacks.insert(0, Timer(options.pop("max_time")))
    if options.get("enable_progress_bar") is not False and not any(
        isinstance(c, ProgressBar) for c in callbacks
    ):
        callbacks.append(_Progress())
    plugins = [*_listed(options, "plugins", object), _SafeFiles()]
    if SLURMEnvironment.detect():
        # Its requeueing leaves a checkpoint that every later phase and run in that folder would start from.
        plugins.append(SLURMEnvironment(auto_requeue=False))
    options = {"num_sanity_val_steps": 0, "enable_model_summary": False, **options}
    try:
        return pl.Trainer(**options, callbacks=callbacks, plugins=plugins)
    except (MisconfigurationException, ImportError, TypeError, ValueError) as error:
        raise InputError(f"trainer: {str(error).strip().splitlines()[0]}") from error


class KeepBest(pl.Callback):
    """Keeps the weights that validated best in the checkpoint, and sees that the last ones are validated.

    With `validate_start`, the validation before training counts, so the starting weights stay unless beaten.
    """

    def __init__(self, validate_start: bool = False) -> None:
        self.validate_start = validate_start
        # "checked" is the step of the latest validation, "step" that of the best, and "start" the first loss.
        self.best: dict[str, Any] = {"loss": math.inf, "weights": None, "checked": -1}

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # unlike max_steps alone, this brings a last validation
        if trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs:
            trainer.check_val_every_n_epoch = trainer.check_val_every_n_epoch and 1

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        if self.validate_start or not trainer.sanity_checking:
            self.best["checked"] = trainer.global_step
            if (loss := float(trainer.callback_metrics["val/loss"])) < self.best["loss"]:
                if trainer.sanity_checking and not trainer.global_step:
                    self.best["start"] = loss
                    _log_start(trainer)
                weights = {name: x.to("cpu", copy=True) for name, x in module.method.state_dict().items()}
                self.best.update(loss=loss, weights=weights, step=trainer.global_step)

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["best"] = self.best

    def on_load_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self.best = checkpoint["best"]


class AverageWeights(pl.Callback):
    """Validates a running mean of the weights, over about the last eighth of the steps so far.

    It comes after `KeepBest` in the list of callbacks, which then keeps that mean. Lightning's own
    WeightAveraging puts the trained weights back before another callback could copy the mean.
    """

    def __init__(self) -> None:
        self.mean: list[Tensor] = []

    @torch.no_grad()
    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        weights = list(module.parameters())
        if not self.mean:
            self.mean = [weight.clone() for weight in weights]
        self.mean = [m.to(w.device) for m, w in zip(self.mean, weights, strict=True)]  # as after resuming
        torch._foreach_lerp_(self.mean, weights, 8 / (trainer.global_step + 8))

    def on_validation_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._swap(module)

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._swap(module)

    @torch.no_grad()
    def _swap(self, module: Any) -> None:
        """Exchange the module's weights with the mean, if a step has made one."""
        for k, (mean, weight) in enumerate(zip(self.mean, module.parameters(), strict=False)):
            self.mean[k] = weight.clone()
            weight.copy_(mean)

    def state_dict(self) -> dict[str, Any]:
        return {"mean": self.mean}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.mean = state["mean"]


class SaveLast(Checkpoint):
    """Keeps `path` current, with further `entries`. A run that has diverged is ended, not saved."""

    def __init__(self, path: Path, entries: dict[str, Any]) -> None:
        self.path, self.entries, self.saved = path, entries, time.monotonic()
        self.first: Tensor | None = None  # the losses stay tensors, since reading one waits for a GPU
        self.latest = torch.zeros(())

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self.latest = outputs["loss"]
        if self.first is None:
            self.first = self.latest
        if trainer.strategy.broadcast(time.monotonic() - self.saved >= _SAVE_EVERY):
            self._save(trainer)

    def on_fit_end(self, trainer: pl.Trainer, module: Any) -> None:
        # The run goes on from this file, since other processes may have done the training.
        self._save(trainer)

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.entries)
        if module.scheduler in ("cosine", "step"):
            checkpoint["lr_schedulers"] = []  # they follow the limits and the rate of the run that resumes

    def _save(self, trainer: pl.Trainer) -> None:
        loss, psnr = float(self.latest), float(trainer.callback_metrics.get("val/psnr", 0))
        finite = all(weight.isfinite().all() for weight in trainer.lightning_module.parameters())
        scale = 1 if self.first is None else max(abs(float(self.first)), 1)
        sound = finite and abs(loss) < 1e6 * scale and psnr > _DIVERGED_PSNR
        if not trainer.strategy.reduce_boolean_decision(sound):
            raise InputError(
                f"Training has diverged: the loss is {loss:.3g} at step {trainer.global_step}. "
                "Lower training.learning_rate."
            )
        if not trainer.fast_dev_run:  # type: ignore[attr-defined]
            trainer.save_checkpoint(self.path)
        self.saved = time.monotonic()


def _log_start(trainer: pl.Trainer) -> None:
    """Log the validation before training, which Lightning leaves out, so that the curves begin with it."""
    for logger in trainer.loggers:
        if isinstance(logger, CSVLogger):
            logger.log_metrics({**trainer.callback_metrics}, step=-1)  # the first update is step 0


def _listed(options: dict[str, Any], name: str, kind: type) -> list[Any]:
    """Take an option that is one object, a list of them, or a mapping of any names to them."""
    given = options.pop(name, None) or []
    items = (
        list(given.values()) if isinstance(given, Mapping) else given if isinstance(given, list) else [given]
    )
    if wrong := [
        item for item in items if isinstance(item, str | Mapping) or not isinstance(item, kind | None)
    ]:
        raise InputError(f"trainer.{name} lists {{_target_: module.Class, …}}, but holds {wrong[0]!r}.")
    return [item for item in items if item is not None]


def _duration(value: Any) -> timedelta:
    """Read Lightning's DD:HH:MM:SS or {minutes: 5}, a shorter HH:MM:SS or MM:SS, or seconds."""
    try:
        if isinstance(value, Mapping):
            return timedelta(**value)
        parts = [float(part) for part in str(value).split(":")][::-1]
        seconds = sum(n * unit for n, unit in zip(parts, (1, 60, 3600, 86400)[: len(parts)], strict=True))
    except (TypeError, ValueError) as error:
        raise InputError(f"trainer.max_time is DD:HH:MM:SS or seconds, but is {value!r}.") from error
    return timedelta(seconds=positive("trainer.max_time", seconds))


class _SafeFiles(TorchCheckpointIO):
    """Checkpoints are written whole or not at all, and opening one runs no code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_tensors(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return dict(torch.load(path, "cpu", weights_only=True))


class _Progress(TQDMProgressBar):
    """Redraws seldom, since that makes a GPU wait, and very seldom where the output is a log file."""

    def __init__(self) -> None:
        super().__init__(refresh_rate=5 if sys.stdout.isatty() else 100)

    def get_metrics(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> dict[str, Any]:
        shown = {k: float(v) for k, v in trainer.callback_metrics.items() if k == "train/loss"}
        return shown | {k: v for k, v in super().get_metrics(trainer, pl_module).items() if k != "v_num"}
