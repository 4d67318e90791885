"""The Trainer that `ctlearn-train` builds for each phase, and the callbacks that only it adds."""

import inspect
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, ProgressBar, Timer, TQDMProgressBar, WeightAveraging
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from pytorch_lightning.utilities.warnings import PossibleUserWarning
from torch import Tensor

from ctlearn.errors import InputError, choice, count, positive
from ctlearn.io.checkpoint import read_tensors, write_tensors

SAVE_EVERY = timedelta(seconds=20)
_DIVERGED_PSNR = -10.0  # dB: an error of three times the image's peak
_VALIDATIONS = 4  # that a phase has at least, if it has that many steps for each
_NULLABLE = ("check_val_every_n_epoch",)  # for the others, None stands for Lightning's default


def make_trainer(
    options: Mapping[str, Any], share: float, callbacks: list[pl.Callback], before: float = 0
) -> pl.Trainer:
    """Return a Trainer with that share of the run's limits, of which earlier phases had `before`."""
    for name in options:
        choice("trainer option", name, inspect.signature(pl.Trainer).parameters)
    options = {name: value for name, value in options.items() if value is not None or name in _NULLABLE}
    for limit in ("max_steps", "max_epochs", "min_steps", "min_epochs"):
        if options.get(limit, -1) != -1:
            total = count(f"trainer.{limit}", options[limit], low=0)
            options[limit] = max(round(total * (before + share)) - round(total * before), min(total, 1))
    options = {"max_steps": -1, "max_epochs": -1, "enable_model_summary": False, **options}
    callbacks = [*_listed(options, "callbacks", pl.Callback), *callbacks]
    if "max_time" in options:  # Lightning would add it last, too late for a validation of the last step
        callbacks.insert(0, Timer(_duration(options.pop("max_time")) * share))
    elif options["max_steps"] == options["max_epochs"] == -1 and not options.get("fast_dev_run"):
        raise InputError("Training needs an end. Set trainer.max_steps, max_epochs or max_time.")
    if options.get("enable_checkpointing") is False or options.get("barebones"):
        raise InputError(
            "ctlearn-train needs last.ckpt. Leave out trainer.enable_checkpointing and barebones."
        )
    if options.get("enable_progress_bar", True) and not any(isinstance(c, ProgressBar) for c in callbacks):
        callbacks.append(_Progress())
    plugins = [*_listed(options, "plugins", object), _AtomicFiles()]
    tasks = int(os.environ["SLURM_NTASKS"]) if SLURMEnvironment.detect() else None
    if tasks:
        # A job of one task starts its own processes. Requeueing would leave a checkpoint that every later
        # phase and run in that folder starts from.
        plugins.append(LightningEnvironment() if tasks == 1 else SLURMEnvironment(auto_requeue=False))
    try:
        trainer = pl.Trainer(**options, callbacks=callbacks, plugins=plugins)
    except (MisconfigurationException, ImportError, TypeError, ValueError) as error:
        raise InputError(f"trainer: {str(error).strip().splitlines()[0]}") from error
    wanted = trainer.num_devices * trainer.num_nodes
    if tasks not in (None, wanted) and (tasks != 1 or trainer.num_nodes > 1):
        raise InputError(f"SLURM has {tasks} tasks for {wanted} devices. Start one for each, with srun.")
    return trainer


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips, and its advice about choices that ctlearn made for the user.

    A Trainer of the user's own gets them again after `ct.run`.
    """
    logs = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [log.level for log in logs]
    with warnings.catch_warnings(action="ignore", category=PossibleUserWarning):
        for message in (
            "Checkpoint directory .* is not empty",
            "Experiment logs directory .* exists",
            ".*LeafSpec",
            "Grad strides do not match",
        ):
            warnings.filterwarnings("ignore", message)
        try:
            for log in logs:
                log.setLevel(logging.WARNING)
            yield
        finally:
            for log, level in zip(logs, levels, strict=True):
                log.setLevel(level)


class Validations(pl.Callback):
    """Sees that the last step is validated, and with `several` that even a short phase is so a few times."""

    def __init__(self, several: bool) -> None:
        self.several = several
        self.usual: tuple[Any, Any] | None = None  # the Trainer's own intervals, while they are set aside

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        steps = trainer.estimated_stepping_batches
        self.parts = min(_VALIDATIONS, steps // _VALIDATIONS) if steps > 0 else _VALIDATIONS
        self.done = int(self.parts * module.progress())

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: object) -> None:
        self.began = module.progress()
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # unlike max_steps alone, this brings a last validation
        last = trainer.should_stop or (
            trainer.current_epoch + 1 == trainer.max_epochs and trainer.is_last_batch
        )
        if not self.usual and (last or (self.several and int(self.parts * self.began) > self.done)):
            self.usual = trainer.check_val_every_n_epoch, trainer.val_check_batch
            trainer.check_val_every_n_epoch, trainer.val_check_batch = None, 1

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        if self.usual:
            trainer.check_val_every_n_epoch, trainer.val_check_batch = self.usual
            self.usual = None
            # Where time is the limit, training gets three times as long as a slow validation has taken.
            self.done = int(self.parts * (self.began + 4 * (module.progress() - self.began)))


class Record(pl.Callback):
    """Adds `entries` and the latest validation to each checkpoint. A diverged run is ended instead."""

    def __init__(self, entries: dict[str, Any], monitor: str) -> None:
        self.entries, self.monitor = entries, monitor
        self.validation: dict[str, Any] = {"step": -1, "metrics": {}}
        self.first: Tensor | None = None  # the losses stay tensors, since reading one waits for a GPU
        self.latest = torch.zeros(())

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, *_: object) -> None:
        self.latest = outputs["loss"]
        if self.first is None:
            self.first = self.latest

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if not trainer.sanity_checking or "train" not in self.monitor:
            choice("training.monitor", self.monitor, metrics)
        if not trainer.sanity_checking or not trainer.global_step:
            self.validation = {"step": trainer.global_step, "metrics": metrics}

    def on_load_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        self.validation = checkpoint["validation"]

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        loss, psnr = float(self.latest), self.validation["metrics"].get("val/psnr", 0)
        scale = 1 if self.first is None else max(abs(float(self.first)), 1)
        finite = all(weight.isfinite().all() for weight in module.parameters())
        if not trainer.strategy.reduce_boolean_decision(
            finite and abs(loss) < 1e6 * scale and psnr > _DIVERGED_PSNR
        ):
            raise InputError(
                f"Training has diverged: the loss is {loss:.3g} at step {trainer.global_step}. Lower "
                "training.learning_rate, and to go on from this run's last.ckpt, give it as training.init."
            )
        checkpoint.update(self.entries, validation=self.validation)
        if module.scheduler in ("cosine", "step"):
            checkpoint["lr_schedulers"] = []  # they follow the limits of the run that resumes


class _OneFile(ModelCheckpoint):
    """Keeps one file current. It stores no paths, so that the run's folder may be moved."""

    def __init__(self, path: Path, **options: Any) -> None:
        super().__init__(path.parent, path.stem, enable_version_counter=False, **options)
        self.path = path

    def state_dict(self) -> dict[str, Any]:
        return {}


class LastWeights(_OneFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path, train_time_interval=SAVE_EVERY)

    def on_fit_end(self, trainer: pl.Trainer, module: Any) -> None:
        # The run goes on from this file, since other processes may have done the training.
        if not trainer.fast_dev_run:  # type: ignore[attr-defined]
            trainer.save_checkpoint(self.path)


class BestWeights(_OneFile):
    """With `from_start`, the validation before training counts, so the first weights stay unless beaten."""

    def __init__(self, path: Path, monitor: str, maximised: bool, from_start: bool) -> None:
        super().__init__(
            path, monitor=monitor, mode="max" if maximised else "min", save_on_train_epoch_end=False
        )
        self.from_start = from_start

    def on_sanity_check_end(self, trainer: pl.Trainer, module: Any) -> None:
        if self.from_start and not trainer.global_step and "val/loss" in trainer.callback_metrics:
            module.method.history["stages"][module.name] = {
                "start": float(trainer.callback_metrics["val/loss"])
            }
            trainer.save_checkpoint(self.path)
            for logger in trainer.loggers:
                if isinstance(logger, CSVLogger):  # so that the curves begin with it
                    logger.log_metrics({**trainer.callback_metrics}, step=-1)  # the first update is step 0

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        """Take the score to beat from the file, which may be newer than the checkpoint that was resumed."""
        if self.path.exists():
            score = read_tensors(self.path)["validation"]["metrics"].get(self.monitor)
            if score is not None:
                self.kth_best_model_path = self.format_checkpoint_name({})
                self.best_k_models = {self.kth_best_model_path: torch.tensor(score, device=module.device)}


class AveragedWeights(WeightAveraging):
    """Validates and keeps a running mean of the weights, over about the last eighth of the steps so far."""

    def __init__(self) -> None:
        super().__init__(multi_avg_fn=_follow, use_buffers=False)

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        super().setup(
            trainer, module.to(trainer.strategy.root_device), stage
        )  # the mean stays where it is made

    def should_update(self, step_idx: int | None = None, epoch_idx: int | None = None) -> bool:
        # An update waits for a GPU, and neighbouring steps are much alike.
        return step_idx is not None and (step_idx < 100 or step_idx % 10 == 9)


def _follow(means: Any, weights: Any, updates: Any) -> None:
    torch._foreach_lerp_(means, weights, 8 / (int(updates) + 9))


def _listed(options: dict[str, Any], name: str, kind: type) -> list[Any]:
    """Take an option that is one object, a list of them, or a mapping of any names to them."""
    given = options.pop(name, None) or []
    if isinstance(given, Mapping):
        given = list(given.values())
    items = given if isinstance(given, list) else [given]
    for item in items:
        if isinstance(item, str | Mapping) or not isinstance(item, kind | None):
            raise InputError(f"trainer.{name} lists {{_target_: module.Class, …}}, but holds {item!r}.")
    return [item for item in items if item is not None]


def _duration(value: object) -> timedelta:
    """Read Lightning's DD:HH:MM:SS or {minutes: 5}, a shorter HH:MM:SS or MM:SS, or seconds."""
    try:
        if isinstance(value, Mapping):
            return timedelta(**value)
        parts = [float(part) for part in str(value).split(":")][::-1]
        seconds = sum(n * unit for n, unit in zip(parts, (1, 60, 3600, 86400)[: len(parts)], strict=True))
    except (TypeError, ValueError) as error:
        raise InputError(f"trainer.max_time is DD:HH:MM:SS or seconds, but is {value!r}.") from error
    return timedelta(seconds=positive("trainer.max_time", seconds))


class _AtomicFiles(TorchCheckpointIO):
    """Lightning's own writes through the system's temporary folder, and so not always whole or not at all."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: object = None) -> None:
        write_tensors(checkpoint, Path(path))


class _Progress(TQDMProgressBar):
    """Redraws seldom, since that makes a GPU wait, and very seldom where the output is a log file."""

    def __init__(self) -> None:
        super().__init__(refresh_rate=5 if sys.stdout.isatty() else 100)

    def get_metrics(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> dict[str, Any]:
        shown = {k: float(v) for k, v in trainer.callback_metrics.items() if k == "train/loss"}
        return shown | {k: v for k, v in super().get_metrics(trainer, pl_module).items() if k != "v_num"}
