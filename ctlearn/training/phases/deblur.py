"""The training of `deblur`, on patches of sinograms, by the error that they would leave in FBP's image."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctlearn.data.augmentation import Augmentation
from ctlearn.data.channels import channels_as_images
from ctlearn.data.patches import PatchBuffer
from ctlearn.data.simulated import Batch
from ctlearn.data.spot_pairs import SpotPair, SpotPairs
from ctlearn.devices import send
from ctlearn.errors import InputError
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods.deblur import TILT, Deblur, motion, planes
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.noise import with_dose
from ctlearn.physics.simulation.blur import blur_cells
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import ScanDataModule, SimulatedDataModule
from ctlearn.training.phases.base import Phase, PhaseDataModule
from ctlearn.training.pipeline import Item, Loader

_EPOCH = 500  # batches
_ITEMS_PER_STEP = 1 << 16  # more than any step takes, so that a resumed buffer meets no item again
_KEPT = 1 << 21  # rays of a scan whose features are kept. Of a large panel, those are a few rows
_SMOOTH = 16.0  # bins
_EXACT = 0.01  # of the detail's mean square: where Wiener's error is far less, there is nothing to learn
_UNSEEN = 0.02  # the weight of an error that FBP does not show, so that the projections stay true


class DeblurPhase(Phase):
    """Minimises log(0.1 + a patch's `image_error` over that of Wiener deconvolution in its whole sinogram).

    A batch has the network's channels, then `gain` and `target`, where gain × output is to equal the target,
    and then the `slope` of `image_error`. The buffer holds `config.images` sinograms, and each of their rays
    is learned from `config.reuse` times.
    """

    method: Deblur

    def configure(self, config: TrainingConfig) -> None:
        if config.loss != "l2":
            raise InputError("deblur has a loss of its own, on sinograms. Leave out training.loss.")
        super().configure(config)

    def ignores(self, data: ScanDataModule) -> set[str]:
        honoured = {"training.images", "training.augment"}
        if isinstance(data, SimulatedDataModule):
            honoured.add("data.generated")
        return super().ignores(data) - honoured

    def datamodule(self, data: ScanDataModule, folder: Path | None) -> PhaseDataModule:
        return _Replay(data, self, None)

    def buffer(self) -> PatchBuffer:
        beam = self.acquisition().measured
        return PatchBuffer(self.config.images * len(beam) * beam.bins, self.config.reuse)

    def items(self, data: ScanDataModule, seed: int) -> Any:
        if not isinstance(data, SimulatedDataModule):
            return data.items(min(self.config.images, SLICE_BATCH), seed)
        scanner = data.acquisition
        if scanner.grid.ndim == 3 and not (scanner.focal_spot or scanner.detector_blur):
            raise InputError("To train deblur for a cone beam, give its acquisition.focal_spot in mm.")
        pairs = data.items(SLICE_BATCH, seed)
        images = [image for own in data.training.values() for image in own]
        return SpotPairs(images, scanner, pairs.size, seed, data.augmentation, data.patients.generated)

    def validation_items(self, data: ScanDataModule) -> Sequence[Item]:
        if not isinstance(data, SimulatedDataModule) or not data.validation:
            return super().validation_items(data)
        pairs = replace(self.items(data, 0), images=data.validation, augmentation=Augmentation(pose=True))
        left = range(data.validation_images, 0, -SLICE_BATCH)
        return [replace(pairs, size=min(pairs.size, most))[k] for k, most in enumerate(left)]

    def prepare(self, batch: Batch | SpotPair) -> Tensor:
        """Aim at the reference's projections if it is a scan along the same rays, or else at the truth's."""
        if isinstance(batch, SpotPair):
            return self._examples(batch)
        if batch.reference is None or batch.reference.geometry != batch.scan.geometry:
            return self.preprocess(*channels_as_images(*batch))
        return self._measured(batch.scan, batch.reference.sinogram)

    def preprocess(self, scan: Scan, truth: Tensor) -> Tensor:
        return self._measured(scan, Projector(scan.geometry, scan.grid)(truth))

    def _measured(self, scan: Scan, sharp: Tensor) -> Tensor:
        """Smooth differences are no blur: they come from drift, hardening, or what lies outside the grid."""
        sharp = sharp + blur_cells(scan.sinogram - sharp, [_SMOOTH])
        return self._examples(SpotPair(scan, sharp, self.method.blur.widths(with_dose(scan))))

    def _examples(self, pair: SpotPair) -> Tensor:
        beam = pair.scan.geometry
        sharp = planes(pair.sharp.expand_as(pair.scan.sinogram), beam).float()
        stride, first, kept = math.ceil(sharp.numel() / _KEPT), 0, []
        for part in self.method.features(with_dose(pair.scan), pair.widths):
            chosen = slice((stride // 2 - first) % stride, None, stride)
            error = sharp[first : first + len(part.wiener)] - part.wiener
            kept.append([values[chosen].clone() for values in (part.channels, part.scale, error)])
            first += len(error)
        channels, scale, error = map(torch.cat, zip(*kept, strict=True))
        slope = torch.full_like(error, motion(beam)[0])
        mean_square = image_error(error, slope[:, 0, 0]) + _EXACT * scale.square().mean((1, 2))
        unit = mean_square.sqrt()[:, None, None]
        return torch.cat([channels, torch.stack([scale / unit, error / unit, slope], 1)], 1)

    def sample(self, preprocessed: Tensor, rng: np.random.Generator) -> Tensor:
        buffer = PatchBuffer(0)
        buffer.add(preprocessed)
        return self.patches(buffer, rng)

    def patches(self, buffer: PatchBuffer, rng: np.random.Generator) -> Tensor:
        """Return patches that are reversed at random, along the views and along the bins."""
        batch = buffer.cut(self.config.batch_size, self.config.patch_size, rng)
        for axis in (2, 3) if self.config.augment else ():
            mirrored = batch.flip(axis)
            mirrored[:, TILT] *= -1
            chosen = send(torch.from_numpy(rng.random((len(batch), 1, 1, 1)) < 0.5), batch.device)
            batch = mirrored.where(chosen, batch)
        return batch

    def losses(self, batch: Tensor) -> dict[str, Tensor]:
        gain, target, slope = batch[:, -3:].unbind(1)
        error = gain * self.method.correction(batch[:, :-3]) - target
        return {"image": (0.1 + image_error(error, slope.amax((1, 2)))).log().mean()}


class _Replay(PhaseDataModule):
    """Cuts the batches from a replay buffer, so that each holds several scanners."""

    phase: DeblurPhase

    def train_dataloader(self) -> Loader:
        return self.training_loader(self.ranks, _EPOCH)

    def stream(self, first: int) -> Iterator[Tensor]:
        buffer = self.phase.buffer()
        items = self.load(self.items, itertools.count(first * _ITEMS_PER_STEP))
        for step in itertools.count(first):
            while buffer.hungry:
                buffer.add(self._prepare(next(items)))
            yield self.phase.patches(buffer, self._rng(step))


def image_error(error: Tensor, slope: Tensor) -> Tensor:
    """Return the mean square that each (view, bin) error leaves in FBP's image, up to a factor.

    A wave of ω radians per bin and ν per view leaves √((slope × ω)² − ν²), where `slope` is the bins by which
    the field's edge moves in a view. So do its aliases, at ν + 2πk. Steeper waves cancel over the views.
    """
    views, bins = error.shape[-2:]
    omega = math.tau / bins * torch.arange(bins // 2 + 1, device=error.device)
    nu = math.tau / views * torch.arange(views, device=error.device)[:, None]
    slope = slope.clamp(0.3, 8)[:, None, None]
    reach = (slope * (omega + math.pi / bins)).square()
    weights = sum((reach - (nu + math.tau * k).square()).clamp_min(0).sqrt() for k in range(-4, 4))
    interpolation = (omega / math.tau).sinc() ** 4
    power = torch.view_as_real(torch.fft.rfft2(error, norm="ortho")).square().sum(-1)
    return (power * (weights * interpolation / slope + _UNSEEN)).mean((-2, -1))
