"""The training of `universal`, by backpropagation through a few of its steps at a time.

A pool holds reconstructions in progress. Each batch takes some of them a few steps further, and the loss is
that of the images they then have. So the network learns from its own present iterates, and from what its
step does to the following ones, at the cost of three steps and not of a whole reconstruction.
"""

import copy
import dataclasses
import itertools
import math
import warnings
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from ctlearn.data.cache import Image, Stored, stored_voxels
from ctlearn.data.excerpts import Subject
from ctlearn.data.random_scans import DEEPEST, RandomScans
from ctlearn.data.simulated import Batch
from ctlearn.errors import InputError
from ctlearn.geometry import Grid
from ctlearn.methods.universal import Universal
from ctlearn.physics import Reconstruction, Scan
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import ScanDataModule, SimulatedDataModule
from ctlearn.training.phases.base import Phase, PhaseDataModule
from ctlearn.training.phases.lessons import STEPS, Lesson
from ctlearn.training.pipeline import Item, Loader

_EPOCH = 500  # batches
_ITEMS_PER_STEP = 1 << 10  # more than any step takes, so that a resumed run meets no item again
_SCANNERS = 3  # that a batch has room for, at least
_MOST_OBJECTS = 32  # that one scanner scans
_THICKEST = 10.0  # mm: a series of slices that are further apart is no volume
_CLIP = 1.5  # the longest gradient of one lesson, in medians of the last ones'
_REMEMBERED = 300  # lengths of gradients
_LOSS_SCALE = 1024.0  # keeps gradients above the smallest numbers of float16


class Lessons(NamedTuple):
    """A training batch."""

    chosen: list[Lesson]


class UniversalPhase(Phase):
    """Minimises the log of each image's error, so that easy and hard scans weigh alike.

    A batch has about `batch_size` times `patch_size` squared pixels, in whole images, and the pool holds
    `images` scans. Validation reconstructs whole scans, at the strength 1.
    """

    method: Universal
    needs = "scans"
    averaged = True  # the weights follow the few scans of the last batches

    def configure(self, config: TrainingConfig) -> None:
        super().configure(config)
        self.pixels = config.batch_size * (config.patch_size or 64) ** 2
        self.lengths: deque[Tensor] = deque(maxlen=_REMEMBERED)

    def datamodule(self, data: ScanDataModule, folder: Path | None) -> pl.LightningDataModule:
        return _Pool(data, self, None)

    def ignores(self, data: ScanDataModule) -> set[str]:
        ignored = data.ignores | self.config.ignores | {"training.passes", "training.reuse"}
        if self.config.random_scanners:
            ignored |= {"training.augment", "data.variety", "data.lesions"}
        if data.self_supervised and "data.simulated" in ignored:
            ignored.add("training.loss")
        return ignored

    def items(self, data: ScanDataModule, seed: int) -> Any:
        if self.config.random_scanners:
            return self._random_scans(data, "train", seed)
        slices = self.pixels // (_SCANNERS * math.prod(data.acquisition.grid.shape))
        return data.items(int(np.clip(slices, 1, _MOST_OBJECTS)), seed)

    def validation_items(self, data: ScanDataModule) -> Sequence[Item]:
        if not self.config.random_scanners:
            return super().validation_items(data)
        scans = dataclasses.replace(self._random_scans(data, "val", 0), objects=1, wide=0)
        return [scans[k] for k in range(self.config.validation_images)]

    def forward(self, scan: Scan) -> Reconstruction:
        method = copy.copy(self.method)
        method.strength = float(self.method.settings.strength)
        return method.reconstruct(scan)

    def lesson(self, batch: Batch, rng: np.random.Generator) -> Lesson:
        return Lesson(self.method, batch, rng, None if self.loss in ("l2", "mse") else self.image_loss)

    def losses(self, batch: Any) -> dict[str, Tensor]:
        if isinstance(batch, Batch) and torch.is_grad_enabled():  # from another datamodule than its own
            batch = Lessons([self.lesson(batch, np.random.default_rng(self.global_step))])
        if isinstance(batch, Batch):
            if batch.truth is not None and batch.scan.slice_spacing is not None:
                batch = Batch(batch.scan, batch.truth.reshape(*batch.scan.leading, *batch.scan.grid.shape))
            return {name: loss.log() for name, loss in super().losses(batch).items()}
        weights = [weight for weight in self.method.parameters() if weight.requires_grad]
        total, losses = [torch.zeros_like(weight) for weight in weights], []
        for lesson in batch.chosen:
            loss, importance = lesson.learn()
            gradients = torch.autograd.grad(_LOSS_SCALE * importance * loss, weights, materialize_grads=True)
            torch._foreach_add_(total, self._clipped(gradients))
            losses.append(loss.detach())
        # This has the clipped gradients as its own, and the mean loss as its value.
        linear = torch.stack(
            [(weight * gradient).sum() for weight, gradient in zip(weights, total, strict=True)]
        )
        return {"image": torch.stack(losses).mean() + (linear - linear.detach()).sum() / len(losses)}

    def log_quality(self, part: str, batch: Any) -> None:
        if len(batch.scan.leading) == 1:  # the metrics know slices and volumes, but not stacks
            super().log_quality(part, batch)

    def _clipped(self, gradients: tuple[Tensor, ...]) -> list[Tensor]:
        """Return one lesson's gradients, in units of the usual length. A few scans have far longer ones."""
        length = torch.stack(torch._foreach_norm(gradients)).norm().nan_to_num(math.inf, math.inf)
        self.lengths.append(length)
        lengths = torch.stack(list(self.lengths))
        usual = lengths.sort().values[(len(lengths) - 1) // 2]
        factor = 1 / length.maximum(_CLIP * usual).clamp_min(1e-20)
        return [(gradient * factor).nan_to_num(0.0) for gradient in gradients]

    def _random_scans(self, data: ScanDataModule, part: str, seed: int) -> RandomScans:
        if not isinstance(data, SimulatedDataModule) or data.acquisition.grid.ndim != 2:
            raise InputError(
                "training.random_scanners needs volumes to scan, and a 2D acquisition for its grid."
            )
        slices, grid = data.images[part], data.acquisition.grid
        volumes: dict[str, Sequence[Image]] = {}
        long = [name for name, own in slices.items() if len(own) >= DEEPEST]
        with warnings.catch_warnings(action="ignore"), suppress(InputError):  # lone slices will do
            volumes = data.patients.images(long, Grid((DEEPEST, *grid.shape), grid.spacing[-1]))
        subjects = [
            Subject(own, list(filter(_is_volume, volumes.get(name, [])))) for name, own in slices.items()
        ]
        odds = _odds(slices, data.patients.sources)
        most = self.pixels / _SCANNERS
        return RandomScans(
            subjects, odds, max(grid.shape), data.patients.generated, _MOST_OBJECTS, most, seed
        )


def _is_volume(image: Image) -> bool:
    hu, spacing = stored_voxels(image)
    return hu.shape[1] >= DEEPEST and spacing[0] <= _THICKEST


def _odds(slices: dict[str, Sequence[Image]], sources: dict[str, list[Path]]) -> list[float]:
    """Return how often each subject is drawn.

    Neighbouring slices are much alike, so that is the root of its pixels. Likewise, a folder of subjects gets
    the root of their sum, so that a few objects are not lost among many patients.
    """
    sizes, totals = {}, defaultdict[Any, float](float)
    folders = {name: next((path.parent for path in sources[name]), None) for name in slices}
    for name, own in slices.items():
        sizes[name] = math.sqrt(sum(math.prod(i.shape) if isinstance(i, Stored) else 1 for i in own))
        totals[folders[name]] += sizes[name]
    return [size / math.sqrt(totals[folders[name]]) for name, size in sizes.items()]


class _Pool(PhaseDataModule):
    """Yields some of the reconstructions in progress as each batch. A resumed run begins new ones."""

    phase: UniversalPhase

    def train_dataloader(self) -> Loader:
        return self.training_loader(self.ranks, _EPOCH)

    def stream(self, first: int) -> Iterator[Lessons]:
        items = self.load(self.items, itertools.count(first * _ITEMS_PER_STEP))
        pool: list[Lesson] = []
        for step in itertools.count(first):
            rng, pixels = self._rng(step), 0
            pool = [lesson for lesson in pool if not lesson.run.finished]
            waiting = [pool[k] for k in rng.permutation(len(pool))]
            chosen = []
            while pixels < STEPS * self.phase.pixels:
                if len(pool) < self.phase.config.images or not waiting:
                    pool.append(self.phase.lesson(next(items).simulate(self.device), rng))
                    waiting.append(pool[-1])
                chosen.append(waiting.pop())
                pixels += chosen[-1].next_pixels()
                if not waiting and len(pool) >= self.phase.config.images:
                    break
            yield Lessons(chosen)
