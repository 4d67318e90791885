"""The training of `universal` on its own iterates, with no gradient through the physics.

The current network reconstructs random scans, and what it is given in each step joins a replay buffer, from
which patches are drawn. A scan is reconstructed whole before any of it is learned from. Otherwise the network
would learn that scan's own errors, and its later steps would look easier than those of a new scan.
"""

import functools
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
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
from ctlearn.evaluation.metrics import scorable
from ctlearn.geometry import Grid
from ctlearn.methods.universal import Universal
from ctlearn.methods.universal.update import orient_features, update
from ctlearn.physics.resample import resample
from ctlearn.training.datamodule import Loader, SimulatedDataModule
from ctlearn.training.phases.base import Phase

_ITERATIONS = (4, 5, 6, 6, 8, 8, 8, 8, 12)  # on each grid; the long runs keep the network stable
_EPOCH = 20  # batches for each reconstruction that the buffer holds
_OUTSIDE = 0.3  # the weight of what lies outside the field of view
_LEAST_SLICES = 16  # of a series that stands for a volume


class UniversalPhase(Phase):
    """Minimises log(1 + a patch's squared error over its whole image's before the step).

    So easy and hard scans weigh alike. A batch is (patch, channel, y, x): the features, the target and
    the weight. Validation reconstructs whole scans, and its loss is the log of the error in HU.
    """

    method: Universal

    def datamodule(self, data: SimulatedDataModule, folder: Path | None) -> pl.LightningDataModule:
        return IterateDataModule(data, self)

    def losses(self, batch: Any) -> dict[str, Tensor]:
        if isinstance(batch, Batch):
            return {"image": super().losses(batch)["image"].log()}
        image, target, weight = update(self.method.network, batch[:, :-2]), batch[:, -2], batch[:, -1]
        image = image.where(target > 0, image.clamp_min(0))  # inference cuts off what is below air
        return {"image": (1 + ((image - target) * weight).square().mean((1, 2))).log().mean()}


class _Step(NamedTuple):
    channels: Tensor  # (slice, channel, y, x)
    odds: np.ndarray  # (slice, y / 4, x / 4), on the CPU: cumulative chances that a patch is centred there


class IterateDataModule(pl.LightningDataModule):
    """Yields patches of the method's iterates. A resumed run fills its buffer anew."""

    def __init__(self, data: SimulatedDataModule, phase: UniversalPhase) -> None:
        super().__init__()
        if data.acquisition.grid.ndim != 2:
            raise InputError("universal draws its own scanners, cones included. Give it a 2D acquisition.")
        self.data, self.method, self.config, self.record = data, phase.method, phase.config, data.record
        self.side = self.config.patch_size or 64
        self.buffer: deque[list[_Step]] = deque(maxlen=self.config.images)
        self.due = 0.0  # the pixels that the buffer is owed

    def setup(self, stage: str) -> None:
        self.data.trainer = self.trainer

    def train_dataloader(self) -> Any:
        return Loader(self._patches, _EPOCH * self.config.images)

    def val_dataloader(self) -> Any:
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
            self.due += config.batch_size * self.side**2 / config.reuse
            while self.due > 0 or len(self.buffer) < config.images / 4:
                self.buffer.append(list(self._reconstruct(rng)))
                self.due = max(self.due, 0) - sum(step.channels[:, 0].numel() for step in self.buffer[-1])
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
        scan, truth = self.scans.draw(rng, device := self.data.device)
        for iterate in self.method.iterates(scan, int(rng.choice(_ITERATIONS)), turn=int(rng.integers(8))):
            if iterate.step == 0:
                grid = iterate.level.grid
                target = resample(truth, scan.grid, grid).clamp_min(0).flatten(0, -3)
                field = scan.geometry.sees(grid).reshape(target.shape)
                odds = ((1 + 4 * (target > 0.1 * target.mean())) * (0.25 + 0.75 * field))[:, ::4, ::4]
                chances = odds.double().flatten().cumsum(0).reshape(odds.shape).numpy()
                target, field = send(target, device) / iterate.level.unit.flatten(), send(field, device)
            features = iterate.features(torch.arange(iterate.slices, device=device))
            error = (features[:, 0] - target).square()
            inside, outside = (
                (error * part).sum() / part.sum().clamp_min(1) + 1e-6 for part in (field, ~field)
            )
            weight = torch.where(field, 1 / inside, _OUTSIDE / outside.maximum(inside)).sqrt()
            yield _Step(torch.cat([features, target[:, None], weight[:, None]], 1), chances)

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
