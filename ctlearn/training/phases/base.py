"""A phase of training: one part of a method learns, on batches cheaper than whole reconstructions."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from ctlearn.data.channels import channels_as_images
from ctlearn.data.simulated import Batch
from ctlearn.devices import send
from ctlearn.io.checkpoint import write_tensors
from ctlearn.methods import LearnedMethod, Refiner
from ctlearn.physics import Acquisition, Scan
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import Loader, ScanDataModule
from ctlearn.training.module import ReconstructionModule

Tensors = dict[str, Any]


class Phase(ReconstructionModule):
    """A phase is a ReconstructionModule that trains one part of a method, as a TrainingConfig says.

    As it stands, it trains end to end. A subclass says how scans are `preprocess`ed, how a batch is `sample`d
    from the result, and what its `losses` are. Its `datamodule` then samples many batches from each scan.

    Args:
        method: The whole method, which its checkpoints hold.
        name: What the logs and `training.only` call this phase.
        trained: The part that learns. The rest is frozen, running statistics included.
        config: The loss, optimiser, schedule and batch sizes.
        budget: Its share of the run's steps and time, relative to the other phases.
        cached: Preprocessing that needs a solver is stored, for this share of `config.passes`.
        rate: The factor on the learning rate.

    >>> import ctlearn as ct
    >>> method = ct.create("dl_piccs")
    >>> phase = ct.training.Phase(method, "denoiser", trained=method.u2, rate=0.1)
    >>> round(phase.optimizer(method.u2.parameters()).defaults["lr"], 4)
    0.0003
    """

    # What it learns from: "scans" alone, "pairs" of scans and images, or a "simulation" that it steers.
    # Where the data cannot give that, the method is trained end to end instead.
    needs = "pairs"
    averaged = False  # whether `ctlearn-train` keeps a running mean of the weights

    def __init__(
        self,
        method: LearnedMethod,
        name: str,
        trained: nn.Module,
        config: TrainingConfig | None = None,
        budget: float = 1.0,
        cached: float = 0.0,
        rate: float = 1.0,
    ) -> None:
        super().__init__(method)
        self.name, self.budget, self.cached, self.rate = name, budget, cached, rate
        self._trained = [trained]  # in a list, or its weights would be stored twice
        self.configure(config or TrainingConfig())

    def configure(self, config: TrainingConfig) -> None:
        self.config, self.loss, self.optimizer = config, config.loss, config.optimizer_for(self.rate)
        self.scheduler, self.interval = config.schedule, config.interval

    def datamodule(self, data: ScanDataModule, folder: Path | None) -> pl.LightningDataModule:
        """Return the fastest source of this phase's batches. Preprocessed scans may be stored in `folder`."""
        if type(self).preprocess is Phase.preprocess and type(self).prepare is Phase.prepare:
            data.batch_size = min(data.batch_size, self.config.batch_size)
            return data
        return PhaseDataModule(data, self, folder)

    def acquisition(self) -> Acquisition:
        """Return how the images are scanned for `preprocess`."""
        return self.method.acquisition

    def prepare(self, batch: Batch) -> Any:
        """Return what `preprocess` makes of a batch. Override this instead to use its `reference`."""
        if type(self).preprocess is Phase.preprocess:
            return batch
        return self.preprocess(*channels_as_images(*batch))

    def preprocess(self, scan: Scan, truth: Tensor) -> Any:
        """Return what `losses` needs of a few whole scans. No gradient passes through here."""
        return Batch(scan, truth)

    def sample(self, preprocessed: Any, rng: np.random.Generator) -> Any:
        """Return one training batch of them."""
        return preprocessed

    def validation_batch(self, preprocessed: Any, rng: np.random.Generator) -> Any:
        """Return all of them as one batch."""
        return preprocessed

    def augment(self, batch: Tensors, rng: np.random.Generator) -> Tensors:
        """Flip and turn cached patches, which come round again, except those of limited-angle scans."""
        if not self.cached or not self.config.augment or self.method.acquisition.arc_degrees:
            return batch
        turns, flip = int(rng.integers(4)), [-1] * int(rng.integers(2))
        return {name: patches.rot90(turns, (-2, -1)).flip(flip) for name, patches in batch.items()}

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.method.requires_grad_(False).eval()
        self._trained[0].requires_grad_(True).train()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return super().training_step(self._prepared(batch, self.sample, self.global_step), batch_idx)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0, part: str = "val") -> None:
        self.log_losses(part, self.losses(self._prepared(batch, self.validation_batch, batch_idx)))
        self.log_quality(part, batch.whole if isinstance(batch, _Validation) else batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx, part="test")

    def log_losses(self, part: str, terms: dict[str, Tensor], size: int = 1) -> Tensor:
        """Each phase also logs under its own name, since their losses do not compare."""
        loss = super().log_losses(part, terms, size)
        own = {f"{self.name}/{part}_{name}": term for name, term in terms.items() if len(terms) > 1}
        self.log_dict({f"{self.name}/{part}": loss, **own}, batch_size=size, sync_dist=part != "train")
        return loss

    def _prepared(self, batch: Any, choose: Callable[..., Any], seed: int) -> Any:
        """Return what `losses` takes, whether the batch comes from `datamodule` or from any other."""
        if not isinstance(batch, Batch):
            return batch.prepared if isinstance(batch, _Validation) else batch
        with torch.no_grad():
            return choose(self.prepare(batch), np.random.default_rng(seed))


class _Validation(NamedTuple):
    whole: Batch
    prepared: Any


class PhaseDataModule(pl.LightningDataModule):
    """Preprocesses each of `data`'s scans once, and samples `config.reuse` batches from it."""

    def __init__(self, data: ScanDataModule, phase: Phase, folder: Path | None) -> None:
        super().__init__()
        self.data, self.phase, self.record = data, phase, data.record
        self.acquisition = phase.acquisition()
        self.folder = folder if phase.cached and phase.config.passes else None

    def setup(self, stage: str) -> None:
        self.data.trainer = self.trainer

    def train_dataloader(self) -> Any:
        return Loader(self._training, self.data.epoch_length * self.phase.config.reuse)

    def val_dataloader(self) -> Any:
        @functools.cache
        @torch.no_grad()
        def batch(k: int) -> _Validation:
            own = whole = self.data.validation_batch(k)
            if self.acquisition is not self.data.acquisition:
                own = self.data.validation_batch(k, self.acquisition)
            prepared = self.phase.validation_batch(self.phase.prepare(own), np.random.default_rng(k))
            return _Validation(whole, prepared)

        return Loader(lambda length: map(batch, range(length)), len(self.data.validation))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # it was made there

    def _training(self, length: int) -> Iterator[Any]:
        data, config, steps = self.data, self.phase.config, self.data.steps(length)
        indices = [data.index(step // config.reuse) for step in steps]
        if self.folder:  # a multiple of the ranks, so that each makes and reads its own files
            stored = math.ceil(math.ceil(config.passes * self.phase.cached) * data.per_epoch / data.ranks)
            indices = [index % (stored * data.ranks) for index in indices]
        files = {index: self.folder and self.folder / f"{index}.pt" for index in indices}
        scans = data.batches(
            [k for k, file in files.items() if not (file and file.exists())], self.acquisition
        )
        current = preprocessed = None
        for step, index in zip(steps, indices, strict=True):
            if index != current and (file := files[index]) and file.exists():
                preprocessed = torch.load(file, data.device, weights_only=True)
            elif index != current:
                with torch.no_grad():
                    preprocessed = self.phase.prepare(next(scans))
                if file:
                    write_tensors(preprocessed, file)
            current = index
            yield self.phase.sample(preprocessed, np.random.default_rng([data.seed, 3, step, index]))


class ImagePhase(Phase):
    """An image phase trains a network that corrects images, on patches of them.

    Args:
        method: The whole method, which the phase's checkpoints hold.
        name: What the logs and `training.only` call this phase.
        refiner: The part of the method that learns.
        source: A function from a scan to the refiner's input in 1/mm, of shape (image, *grid.shape).
        options: The further arguments of `Phase`.

    >>> import numpy as np
    >>> import ctlearn as ct
    >>> method, scan = ct.create("unet"), ct.data.example_scan()
    >>> def fbp(scan):
    ...     return ct.FBP(scan.geometry, scan.grid)(scan.sinogram)
    >>> config = ct.training.TrainingConfig(batch_size=5, patch_size=16)
    >>> phase = ct.training.ImagePhase(method, "denoiser", method.refiner, fbp, config=config)
    >>> phase.sample(phase.preprocess(scan, fbp(scan)), np.random.default_rng(0))["input"].shape
    torch.Size([5, 16, 16])
    """

    def __init__(
        self,
        method: LearnedMethod,
        name: str,
        refiner: Refiner,
        source: Callable[[Scan], Tensor],
        **options: Any,
    ) -> None:
        super().__init__(method, name, refiner, **options)
        self.correct, self.hints, self.source = refiner.correct, refiner.hints, source

    def preprocess(self, scan: Scan, truth: Tensor) -> Tensors:
        return self._slices(self.source(scan), scan, truth)

    def _slices(self, image: Tensor, scan: Scan, truth: Tensor, **known: Tensor) -> Tensors:
        """Return the refiner's `input` with its hints, and the `target`, as slices in units of water."""
        field, given = scan.field.expand_as(truth), {"input": image} | self.hints(image, scan, **known)
        images = {name: x / scan.water * field for name, x in given.items()}
        images |= {"target": truth / scan.water, "field": field}
        return {name: image.flatten(0, -3) for name, image in images.items()}

    def sample(self, preprocessed: Tensors, rng: np.random.Generator) -> Tensors:
        if (side := self.config.patch_size) is None:
            return preprocessed
        index = patch_indices(preprocessed, (1, side, side), self.config.batch_size, rng)
        return self.augment({name: x[index][:, 0] for name, x in preprocessed.items()}, rng)

    def losses(self, batch: Tensors) -> dict[str, Tensor]:
        hints = {name: x for name, x in batch.items() if name not in ("input", "target", "field")}
        image = self.correct(batch["input"], **hints)
        return {"image": self.image_loss(image, batch["target"], batch["field"])}


def patch_indices(
    images: Tensors, sizes: Sequence[int], patches: int, rng: np.random.Generator
) -> tuple[Tensor, ...]:
    """Return the index that cuts (patch, *sizes), or as much as fits, from a `field` and `target` of 3 axes.

    The patches are centred in the field of view, and five times as often on the body as on air. They are
    chosen on the images' device, so that a GPU is not waited for.
    """
    field, target = images["field"], images["target"]
    odds = field[:, ::4, ::4] * (1 + 4 * (target[:, ::4, ::4] > 0.1)) * 2**20 + 1
    drawn = np.column_stack([rng.random(patches), np.zeros(patches), rng.integers(4, size=(patches, 2))])
    shares, *jitters = send(torch.from_numpy(drawn), field.device).unbind(1)
    totals = odds.flatten().cumsum(0)
    chosen = torch.searchsorted(totals[:-1], (shares * totals[-1]).long(), right=True)
    index = []
    for axis, (jitter, size, n) in enumerate(zip(jitters, sizes, field.shape, strict=True)):
        cell, size = chosen // math.prod(odds.shape[axis + 1 :]) % odds.shape[axis], min(size, n)
        corner = ((4 if axis else 1) * cell + jitter.long() - size // 2).clamp(0, n - size)
        along = corner[:, None] + torch.arange(size, device=field.device)
        index.append(along.reshape(patches, *(size if k == axis else 1 for k in range(3))))
    return tuple(index)
