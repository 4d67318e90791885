"""The training of `universal` on its own iterates, with no gradient through the physics.

The current network reconstructs scans, and what it is given in each step joins a replay buffer, from
which patches are drawn. A scan is reconstructed whole before any of it is learned from. Otherwise the network
would learn that scan's own errors, and its later steps would look easier than those of a new scan.

A measured scan may have no truth. Each step's own result, corrected by the held-out views, then stands in.
The final image would not do: where the views say little, it would ask each step for the change of all.
"""

import functools
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctlearn.data.random_scans import RandomScans
from ctlearn.data.simulated import Batch, epoch_images
from ctlearn.devices import send
from ctlearn.errors import InputError
from ctlearn.evaluation.held_out_views import corrected_image
from ctlearn.evaluation.metrics import scorable
from ctlearn.geometry import Grid
from ctlearn.methods.common.enclosing import enclosing
from ctlearn.methods.universal import Universal
from ctlearn.methods.universal.pyramid import grids
from ctlearn.methods.universal.update import Iterate, orient_features, update
from ctlearn.physics import Scan
from ctlearn.physics.resample import resample
from ctlearn.training.datamodule import Loader, ScanDataModule, SimulatedDataModule
from ctlearn.training.phases.base import Phase

_ITERATIONS = (4, 5, 6, 6, 8, 8, 8, 8, 12)  # on each grid; the long runs keep the network stable
_EPOCH = 20  # batches for each reconstruction that the buffer holds
_OUTSIDE = 0.3  # the weight of what lies outside the field of view
_USUAL_REUSE = 24  # the value of `training.reuse` at which each stored pixel is learned from about once
_FEWEST_STORED, _MOST_PIXELS = 12, 6e7  # of the buffer: reconstructions, and pixels of about 100 bytes each
_LARGEST_PART = (16, 512, 512)  # of an image, that is stored
_LEAST_SLICES = 16  # of a series that stands for a volume


class UniversalPhase(Phase):
    """Minimises log(1 + a patch's squared error over its whole image's before the step).

    So easy and hard scans weigh alike. A batch is (patch, channel, y, x): the features, and then
    those of a `_Lesson`. Validation reconstructs whole scans, and its loss is the log of the error in HU.
    """

    method: Universal
    needs = "scans"
    averaged = True  # the weights follow the few scans in the buffer, and their errors add up over the steps

    def datamodule(self, data: ScanDataModule, folder: Path | None) -> pl.LightningDataModule:
        return IterateDataModule(data, self)

    def losses(self, batch: Any) -> dict[str, Tensor]:
        if isinstance(batch, Batch):
            return {name: loss.log() for name, loss in super().losses(batch).items()}
        features, rest = batch.tensor_split([-len(_Lesson._fields)], 1)
        step, lesson = update(self.method.network, features), _Lesson(*rest.unbind(1))
        # In air, any value below zero is right, since inference cuts it off.
        image = step.matter.where(lesson.solid > 0, step.matter.clamp_min(0)) + lesson.signed * step.negative
        return {"image": (1 + ((image - lesson.target) * lesson.weight).square().mean((1, 2))).log().mean()}


class _Lesson(NamedTuple):
    """What a step is to learn at each pixel. Each field is (slice, y, x)."""

    target: Tensor
    weight: Tensor
    solid: Tensor  # one where there is matter, and zero in air
    signed: Tensor  # one if the target comes from held-out views, which may call for negative values


class _Step(NamedTuple):
    channels: Tensor  # (slice, channel, y, x)
    odds: np.ndarray  # (slice, y / 4, x / 4), on the CPU: cumulative chances that a patch is centred there


class IterateDataModule(pl.LightningDataModule):
    """Yields patches of the method's iterates. A resumed run fills its buffer anew."""

    def __init__(self, data: ScanDataModule, phase: UniversalPhase) -> None:
        super().__init__()
        simulated = isinstance(data, SimulatedDataModule)
        if phase.config.random_scanners and not (simulated and data.acquisition.grid.ndim == 2):
            raise InputError(
                "training.random_scanners needs volumes to scan, and a 2D acquisition for its grid."
            )
        data.batch_size = 1
        self.data: Any = data
        self.method, self.config, self.record = phase.method, phase.config, data.record
        self.side = self.config.patch_size or 64
        self.buffer: deque[list[_Step]] = deque(maxlen=max(self.config.images, _FEWEST_STORED))
        self.capacity: Any = self.buffer.maxlen
        self.due, self.made = 0.0, 0  # the pixels that the buffer is owed, and the reconstructions so far

    def setup(self, stage: str) -> None:
        self.data.trainer = self.trainer

    def train_dataloader(self) -> Any:
        return Loader(self._patches, _EPOCH * self.capacity)

    def val_dataloader(self) -> Any:
        if not self.config.random_scanners:
            return self.data.val_dataloader()
        scans = RandomScans(
            [self.data.validation], [], self.data.acquisition.grid, self.data.patients.generated
        )

        @functools.cache
        def batch(k: int) -> Batch:
            rng = np.random.default_rng([k, 4])
            while True:
                scan, truth = scans.draw(rng, self.data.device)
                if scorable(truth[0], scan.geometry.sees(scan.grid), scan.water):
                    return Batch(scan, truth.to(self.data.device))

        return Loader(lambda length: map(batch, range(length)), self.data.validation_images)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # it was made there

    def _patches(self, length: int) -> Iterator[Tensor]:
        config, steps = self.config, self.data.steps(length)
        rng = np.random.default_rng([self.data.seed, 5, self.data.index(steps[0])])
        for _ in steps:
            self.due += config.batch_size * self.side**2 * _USUAL_REUSE / config.reuse
            while self.due > 0 or self.made < self.capacity / 4:
                self.buffer.append(list(self._reconstruct(rng)))
                self.due, self.made = max(self.due, 0) - _pixels(self.buffer[-1]), self.made + 1
                while len(self.buffer) > 1 and sum(map(_pixels, self.buffer)) > _MOST_PIXELS:
                    self.buffer.popleft()
            stored = [step for reconstruction in self.buffer for step in reconstruction]
            chances = np.array([step.odds.size for step in stored]) ** 0.85
            chosen = rng.choice(len(stored), config.batch_size, p=chances / chances.sum())
            yield torch.cat([self._patch(stored[k], rng) for k in chosen])

    def _patch(self, step: _Step, rng: np.random.Generator) -> Tensor:
        index = np.searchsorted(step.odds.ravel(), rng.random() * step.odds.flat[-1])
        (z, *centre), side = map(int, np.unravel_index(index, step.odds.shape)), self.side
        y, x = (
            max(0, min(4 * c + int(rng.integers(4)) - side // 2, n - side))
            for c, n in zip(centre, step.channels.shape[-2:], strict=True)
        )
        patch = step.channels[z : z + 1, :, y : y + side, x : x + side]
        patch = pad(patch, (0, side - patch.shape[-1], 0, side - patch.shape[-2]))
        return orient_features(patch, int(rng.integers(8)))

    @torch.no_grad()
    def _reconstruct(self, rng: np.random.Generator) -> Iterator[_Step]:
        if self.config.random_scanners:
            batch = self.scans.draw(rng, self.data.device)
        else:
            batch = next(self.data.batches([int(rng.integers(2**31))]))
        scan, own = batch.scan.water_corrected(), batch.scan.grid
        if not isinstance(self.data, SimulatedDataModule):  # a real object may reach beyond its grid
            scan = scan.replace(grid=enclosing(scan)[0])
        steps = self.method.iterates(scan, int(rng.choice(_ITERATIONS)), turn=int(rng.integers(8)))
        if batch.truth is None and batch.reference:
            for iterate, result in _finest_steps(steps, scan.grid):
                target = corrected_image(result, batch.reference.replace(grid=scan.grid))
                yield _step(iterate, scan, target, None, rng, result)
            return
        levels = grids(scan.grid)
        if not self.config.random_scanners:  # or the finest grid would take nearly all of the time
            chances = 0.5 ** np.arange(len(levels))
            levels = levels[: rng.choice(len(levels), p=chances / chances.sum()) + 1]
        for iterate in takewhile(lambda iterate: iterate.level.grid in levels, steps):
            if iterate.step == 0:
                target = resample(batch.truth, own, iterate.level.grid).clamp_min(0)
                known = resample(torch.ones(own.shape), own, iterate.level.grid) > 0.99
            yield _step(iterate, scan, target, known, rng)

    @functools.cached_property
    def scans(self) -> RandomScans:
        patients, grid = self.data.patients, self.data.acquisition.grid
        thin, series = Grid((8, *grid.shape), 2 * grid.spacing[-1]), []
        long = [name for name, own in self.data.training.items() if len(own) >= _LEAST_SLICES]
        with warnings.catch_warnings(action="ignore"), suppress(InputError):  # lone slices will do
            series = [image for own in patients.images(long, thin).values() for image in own]
        volumes = [
            image for image in series if getattr(image, "shape", (0, _LEAST_SLICES))[1] >= _LEAST_SLICES
        ]
        return RandomScans(
            list(self.data.training.values()), epoch_images(volumes, thin, 0), grid, patients.generated
        )


def _finest_steps(steps: Generator[Iterate, None, Tensor], grid: Grid) -> Iterator[tuple[Iterate, Tensor]]:
    """Yield each step on the scan's own grid, with the image that it made, in 1/mm.

    The projections of a coarser image are smoother than any view, so its steps would learn to oversharpen.
    """
    while (iterate := next(steps)).level.grid != grid:
        pass
    while True:
        try:
            following = next(steps)
        except StopIteration as end:
            yield iterate, end.value
            return
        yield iterate, following.image * following.level.unit
        iterate = following


def _step(
    iterate: Iterate,
    scan: Scan,
    target: Tensor,
    known: Tensor | None,
    rng: np.random.Generator,
    result: Tensor | None = None,
) -> _Step:
    """Return what is stored of a step. `target` is in 1/mm, and counts where it is `known`.

    A target from held-out views is too noisy to tell matter from air, so the step's own `result` does that.
    """
    grid, device = iterate.level.grid, iterate.image.device
    image, target = iterate.image.flatten(0, -3), (send(target, device) / iterate.level.unit).flatten(0, -3)
    known = torch.ones(image.shape, dtype=torch.bool) if known is None else known.reshape(image.shape)
    field = scan.geometry.sees(grid).reshape(image.shape) & known
    odds = (1 + 4 * (image > 0.1 * image.mean()).cpu()) * (0.25 + 0.75 * field) * (1e-6 + known)
    part = _part(odds, rng)
    features = iterate.features(torch.arange(len(image), device=device)[part[0]])[:, :, *part[1:]]
    solid = (target if result is None else result.flatten(0, -3)) > 0
    target, field, known, solid = (send(values[part], device) for values in (target, field, known, solid))
    error = (features[:, 0] - target).square()
    inside, outside = ((error * at).sum() / at.sum().clamp_min(1) + 1e-6 for at in (field, known & ~field))
    weight = torch.where(field, 1 / inside, _OUTSIDE / outside.maximum(inside)).sqrt() * known
    chances = odds[part][:, ::4, ::4].double()
    lesson = _Lesson(target, weight, solid.to(target), torch.full_like(target, result is not None))
    channels = torch.cat([features, torch.stack(lesson, 1)], 1)
    return _Step(channels, chances.flatten().cumsum(0).reshape(chances.shape).numpy())


def _part(odds: Tensor, rng: np.random.Generator) -> tuple[slice, ...]:
    """Return as much of an image as is stored, around a point that is drawn by these odds."""
    if all(n <= most for n, most in zip(odds.shape, _LARGEST_PART, strict=True)):
        return (slice(None),) * 3
    totals = odds.double().flatten().cumsum(0).numpy()
    centre = np.unravel_index(np.searchsorted(totals, rng.random() * totals[-1]), odds.shape)
    sizes = zip(centre, odds.shape, _LARGEST_PART, strict=True)
    return tuple(
        slice(first := max(0, min(int(c) - most // 2, n - most)), first + most) for c, n, most in sizes
    )


def _pixels(steps: list[_Step]) -> int:
    return sum(step.channels[:, 0].numel() for step in steps)
