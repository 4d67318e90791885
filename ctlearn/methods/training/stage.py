"""The LightningModule that trains one network of a method."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Timer
from torch import Tensor, nn

from ctlearn.data.datamodule import Examples
from ctlearn.errors import InputError
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.loading import snapshot
from ctlearn.methods.training.muon import Muon
from ctlearn.methods.training.patches import turned
from ctlearn.methods.training.recipe import Recipe
from ctlearn.physics import Acquisition, Scan

_PATIENCE = 5  # validations without a new best, which make a plateau


class Stage(pl.LightningModule):
    """A subclass says how scans become `examples`, and what the `losses` of a batch of them are.

    It holds the whole method, so its checkpoints do too, but only `trained` learns. `share` is its part of
    the run's steps and time. Costly examples, such as a solver's, are made once and stored: `kept` is then
    the share of the recipe's passes over the images that the stage affords.
    """

    recipe: Recipe
    pace = 1.0  # the factor on the recipe's learning rate

    def __init__(
        self, method: LearnedMethod, name: str, trained: nn.Module, share: float = 1.0, kept: float = 0.0
    ) -> None:
        super().__init__()
        self.method, self.name, self.share, self.kept = method, name, share, kept
        self.learning, self._parts = list(trained.parameters()), list(trained.modules())
        self.best: dict[str, Any] = {
            "loss": math.inf,
            "weights": None,
            "checked": -1,
            "stale": 0,
            "plateaus": 0,
        }

    def scanned(self) -> Acquisition:
        """How the images are scanned for `examples`."""
        return self.method.acquisition

    def examples(self, scan: Scan, truth: Tensor) -> Examples:
        """What `losses` needs of a few whole scans. No gradient passes through here."""
        raise NotImplementedError

    def cut(self, examples: Examples, rng: np.random.Generator) -> Examples:
        """One training batch of them."""
        return examples

    def augmented(self, batch: Examples, rng: np.random.Generator) -> Examples:
        """Kept examples come round again, so their patches are turned, unless the arc has a direction."""
        again = self.kept and self.recipe.augment and not self.method.acquisition.arc_degrees
        return turned(batch, rng) if again else batch

    def whole(self, examples: Examples, rng: np.random.Generator) -> Examples:
        """All of them as one batch, for validation."""
        return examples

    def losses(self, batch: Examples) -> dict[str, Tensor]:
        """The terms whose sum is minimised, each logged under its name."""
        raise NotImplementedError

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = Muon if self.recipe.optimizer == "muon" else torch.optim.Adam
        return optimizer(self.learning, self.recipe.learning_rate, (self.recipe.beta1, 0.99))

    def setup(self, stage: str) -> None:
        """The other networks are frozen whole, running statistics included."""
        self.method.requires_grad_(False).eval()
        for parameter in self.learning:
            parameter.requires_grad_(True)
        for part in self._parts:
            part.train()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # The schedule has no state of its own, and ends at whichever limit comes first.
        progress = self.global_step / max(1, self.trainer.estimated_stepping_batches)
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer):
                used, left = timer.time_elapsed(), timer.time_remaining() or 0.0
                progress = max(progress, self.trainer.strategy.broadcast(used / max(used + left, 1e-9)))
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.pace * self.recipe.rate(progress, self.best["plateaus"])

    def training_step(self, batch: Examples, batch_idx: int) -> Tensor:
        loss = self._logged("train", batch)
        if batch_idx % 16 == 0 and not loss.isfinite():  # seldom, since it makes a GPU wait
            raise InputError(
                f"The loss is {float(loss)} at step {self.global_step}. Lower training.learning_rate."
            )
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True  # unlike max_steps alone, this brings a last validation
        if self.trainer.should_stop:
            self.trainer.check_val_every_n_epoch = 1

    def validation_step(self, batch: Examples, batch_idx: int) -> None:
        self._logged("val", batch, sync_dist=True)

    def on_validation_end(self) -> None:
        self.judge(float(self.trainer.callback_metrics[f"{self.name}/val"]))

    def judge(self, loss: float) -> None:
        """Keep the weights if this validation loss is the best yet, and count the plateaus."""
        self.best["checked"] = self.global_step
        if loss < self.best["loss"]:
            weights = {name: values.to("cpu", copy=True) for name, values in self.method.state_dict().items()}
            self.best.update(loss=loss, weights=weights, stale=0)
        elif self.best["stale"] + 1 < _PATIENCE:
            self.best["stale"] += 1
        else:
            self.best.update(stale=0, plateaus=self.best["plateaus"] + 1)

    def on_fit_end(self) -> None:
        """The run goes on from this file, since the training may have been done in other processes."""
        saver: Any = self.trainer.checkpoint_callback
        self.trainer.save_checkpoint(Path(saver.dirpath) / f"{saver.filename}.ckpt")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(snapshot(self.method).to_dict(), stage=self.name, best=self.best)
        checkpoint["recipe"] = {name: getattr(self.recipe, name) for name in ("loss", "optimizer")}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best |= checkpoint["best"]

    def _logged(self, part: str, batch: Examples, **how: Any) -> Tensor:
        terms = self.losses(batch)
        loss = torch.stack(list(terms.values())).sum()
        self.log(f"{self.name}/{part}", loss, prog_bar=True, batch_size=1, **how)
        if len(terms) > 1:
            self.log_dict({f"{self.name}/{part}_{k}": v for k, v in terms.items()}, batch_size=1, **how)
        return loss
