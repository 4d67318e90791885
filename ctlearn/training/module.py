"""The LightningModule that trains a reconstruction method."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Timer
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from ctlearn.data.channels import channel_truth, mean_image
from ctlearn.data.simulated import Batch
from ctlearn.errors import InputError, choice
from ctlearn.evaluation.held_out_views import view_errors, view_loss
from ctlearn.evaluation.metrics import scorable, score
from ctlearn.io.checkpoint import Checkpoint, method_weights, migrate
from ctlearn.methods import LearnedMethod
from ctlearn.methods.common.loading import restore, snapshot
from ctlearn.physics import Reconstruction, Scan
from ctlearn.training.optimizers import Muon, schedule

Loss = str | Callable[[Tensor, Tensor], Tensor]
LOSSES, SCHEDULES = ("l1", "l2", "mse"), ("cosine", "step", "plateau")


class ReconstructionModule(pl.LightningModule):
    """This LightningModule trains a learned method end to end, on batches of a `scan` and its `truth`.

    It logs `train/loss`, and the `loss`, `psnr` and `ssim` of `val` and `test`. Override `losses` to minimise
    other terms. Where a batch has no truth, the loss is the error on the held-out views of its `reference`.
    Its checkpoints hold the method too, so `ct.load` opens them.

    Args:
        method: The method, from `ct.create` or `ct.load`.
        loss: "l2" for the root of the mean squared error in HU, "mse" or "l1". Or a function of the image
            and the truth, both (batch, 1, *grid.shape) in units of water and zero outside the field of view.
        optimizer: A function of the parameters, such as `partial(AdamW, lr=1e-4)`. The default is Muon.
        scheduler: A function of the optimiser that returns a torch scheduler. Or "cosine", "step" or
            "plateau", of which the first two follow the Trainer's limits. The default is a constant rate.
        interval: Whether a scheduler of your own steps once an "epoch" or once a "step".
        learning_rate: If given, it replaces the optimiser's own. Lightning's `lr_find` sets it.

    >>> import pytorch_lightning as pl
    >>> import torch
    >>> import ctlearn as ct
    >>> full = ct.load("fbp").reconstruct(ct.data.example_scan())
    >>> batches = [ct.training.Batch(ct.data.example_scan(views=15), full.image)]
    >>> module = ct.training.ReconstructionModule(ct.create("unet", width=8), loss="l1")
    >>> trainer = pl.Trainer(max_epochs=2, enable_progress_bar=False, enable_model_summary=False)
    >>> trainer.fit(module, torch.utils.data.DataLoader(batches, batch_size=None))
    >>> trainer.global_step
    2
    """

    def __init__(
        self,
        method: LearnedMethod,
        loss: Loss = "l2",
        optimizer: Callable[..., torch.optim.Optimizer] = Muon,
        scheduler: str | Callable[..., Any] | None = None,
        interval: str = "epoch",
        learning_rate: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(method, LearnedMethod):
            raise InputError(f"{type(method).__name__} has nothing to train. Use ct.create('unet'), say.")
        self.method, self.optimizer, self.learning_rate = method, optimizer, learning_rate
        self.loss = loss if callable(loss) else choice("loss", loss, LOSSES)
        self.scheduler = choice("schedule", scheduler, SCHEDULES) if isinstance(scheduler, str) else scheduler
        self.interval = choice("interval", interval, ("epoch", "step"))
        self._latest: tuple[Scan, Tensor] | None = None  # what `losses` validated, for `log_quality`

    def forward(self, scan: Scan) -> Reconstruction:
        return self.method(scan)  # type: ignore[no-any-return]

    def losses(self, batch: Any) -> dict[str, Tensor]:
        """Return the terms whose sum is minimised. If there are several, each is logged under its name."""
        scan, image = batch.scan, self(batch.scan).image
        self._latest = None if torch.is_grad_enabled() else (scan, image)
        if batch.truth is None:
            return {"views": view_loss(image, batch.reference)}
        truth = batch.truth
        if image.ndim > truth.ndim and scan.spectrum is not None:
            image, truth = image.flatten(0, 1), channel_truth(scan, truth).flatten(0, 1)
        truth = truth / scan.water
        return {"image": self.image_loss(image / scan.water, truth, scan.field.expand_as(truth))}

    def image_loss(self, image: Tensor, target: Tensor, field: Tensor) -> Tensor:
        """Return the loss within the boolean `field`, of a batch of images in units of water."""
        if callable(self.loss):
            return self.loss((image * field)[:, None], (target * field)[:, None])
        error, pixels = 1000 * (image - target) * field, field.sum().clamp_min(1)
        mean = (error.abs() if self.loss == "l1" else error.square()).sum() / pixels
        return (mean + 1e-6).sqrt() if self.loss == "l2" else mean

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self.log_losses("train", self.losses(batch))

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.log_losses("val", self.losses(batch), len(batch.scan.sinogram))
        self.log_quality("val", batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.log_losses("test", self.losses(batch), len(batch.scan.sinogram))
        self.log_quality("test", batch)

    def predict_step(self, batch: Batch | Scan, batch_idx: int, dataloader_idx: int = 0) -> Reconstruction:
        return self.method.reconstruct(batch if isinstance(batch, Scan) else batch.scan)

    def log_losses(self, part: str, terms: dict[str, Tensor], size: int = 1) -> Tensor:
        """Log the terms and their sum, and return the sum."""
        loss = torch.stack(list(terms.values())).sum()
        how: dict[str, Any] = {"batch_size": size, "sync_dist": part != "train"}
        # Lightning reads a progress bar's values in every step, which would wait for a GPU.
        self.log(f"{part}/loss", loss, prog_bar=part != "train" or loss.is_cpu, **how)
        if len(terms) > 1:
            self.log_dict({f"{part}/{name}": term for name, term in terms.items()}, **how)
        return loss

    def log_quality(self, part: str, batch: Any) -> None:
        """Log the method's PSNR and SSIM, or its errors on held-out views, as `ctlearn-evaluate` does."""
        scan, latest, self._latest = batch.scan, self._latest, None
        images = latest[1] if latest and latest[0] is scan else self(scan).image
        if batch.truth is None:
            for name, error in view_errors(images, batch.reference).items():
                self.log(f"{part}/{name}", error, batch_size=1, sync_dist=True)
            return
        self.log_scores(
            part, mean_image(images, scan), batch.truth, scan.geometry.sees(scan.grid), scan.water
        )

    def log_scores(self, part: str, images: Tensor, truths: Tensor, field: Tensor, water: float) -> None:
        """Log the PSNR and SSIM of each image, within a `field` that is on the CPU."""
        for image, truth in zip(images.cpu(), truths.cpu(), strict=True):
            if scorable(truth, field, water):
                scores = score(image, truth, field, water)
                for name in ("psnr", "ssim"):
                    self.log(f"{part}/{name}", scores[name], name == "psnr", batch_size=1, sync_dist=True)

    def configure_optimizers(self) -> Any:
        rate = {} if self.learning_rate is None else {"lr": self.learning_rate}
        optimizer = self.optimizer([p for p in self.parameters() if p.requires_grad], **rate)
        make = self.scheduler
        if make is None:
            return optimizer
        interval = "step" if isinstance(make, str) else self.interval
        scheduler = schedule(make, optimizer, self.progress) if isinstance(make, str) else make(optimizer)
        config = {"scheduler": scheduler, "interval": interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            every = self.trainer.check_val_every_n_epoch or 1
            config |= {"interval": "epoch", "frequency": every, "monitor": "val/loss", "strict": False}
        return {"optimizer": optimizer, "lr_scheduler": config}

    def progress(self) -> float:
        """Return the share of the Trainer's steps or time that is used, whichever is larger."""
        steps = self.trainer.estimated_stepping_batches
        used = self.global_step / steps if steps > 0 else 0.0
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            left = timer.time_remaining() if isinstance(timer, Timer) else None
            if left is not None:
                elapsed = timer.time_elapsed()
                used = max(used, self.trainer.strategy.broadcast(elapsed / max(elapsed + left, 1e-9)))
        return used

    def setup(self, stage: str) -> None:
        precision, data = self.trainer.precision, self.trainer.datamodule  # type: ignore[attr-defined]
        if precision in ("64-true", "16-true", "bf16-true"):
            raise InputError(
                f"precision={precision} does not suit the projectors, which work in float32. "
                "Use 32, bf16-mixed or 16-mixed."
            )
        if stage == "fit" and not self.method.training:  # as `ct.load` leaves it
            self.method.train()
        if stage == "fit" and hasattr(data, "record"):
            data.record(self.method)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A callback that averages the weights has put its own into the state.
        weights = {name: x.cpu() for name, x in method_weights(checkpoint["state_dict"]).items()}
        checkpoint.update(snapshot(self.method)._replace(weights=weights).to_dict())
        if isinstance(self.loss, str):
            checkpoint["loss"] = self.loss

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "format" in checkpoint:
            checkpoint.update(migrate(checkpoint))

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:  # type: ignore[override]
        """Return the stored module. Keywords are the constructor's, and `method` is rebuilt unless given.

        A checkpoint holds no code, so give a loss, optimiser, scheduler or unregistered network again.
        """
        stored = migrate(torch.load(checkpoint_path, "cpu", weights_only=True))
        kwargs["method"] = restore(Checkpoint.from_dict(stored), {}, kwargs.get("method"))
        if "loss" in stored and "loss" in inspect.signature(cls).parameters:
            kwargs.setdefault("loss", stored["loss"])
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)
