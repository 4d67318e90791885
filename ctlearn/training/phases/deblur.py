"""The training of `deblur`, on patches of sinograms, by the error that they would leave in FBP's image."""

import functools
import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctlearn.data.channels import channels_as_images
from ctlearn.data.simulated import Batch
from ctlearn.data.spot_pairs import SpotPair, SpotPairs
from ctlearn.errors import InputError
from ctlearn.methods.deblur import TILT, Deblur, motion, planes
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.noise import with_dose
from ctlearn.physics.simulation.blur import blur_cells
from ctlearn.training.datamodule import Loader, SimulatedDataModule
from ctlearn.training.phases.base import Phase, Tensors

_EPOCH = 500  # batches
_KEPT = 1 << 21  # rays of a scan whose features are kept. Of a large panel, those are a few rows
_SMOOTH = 16.0  # bins
_EXACT = 0.01  # of the detail's mean square: where Wiener's error is far less, there is nothing to learn
_UNSEEN = 0.02  # the weight of an error that FBP does not show, so that the projections stay true


class DeblurPhase(Phase):
    """Minimises log(0.1 + a patch's `image_error` over that of Wiener deconvolution in its whole sinogram).

    A batch holds the network's `channels`, and what its output is held to: `gain` × output = `target`.
    """

    method: Deblur

    def datamodule(self, data: Any, folder: Path | None) -> pl.LightningDataModule:
        if isinstance(data, SimulatedDataModule):
            return PairDataModule(data, self)
        return super().datamodule(data, folder)

    def prepare(self, batch: Batch) -> Tensors:
        """Aim at the reference's projections if it is a scan along the same rays, or else at the truth's."""
        if batch.reference is None or batch.reference.geometry != batch.scan.geometry:
            return self.preprocess(*channels_as_images(*batch))
        return self._measured(batch.scan, batch.reference.sinogram)

    def preprocess(self, scan: Scan, truth: Tensor) -> Tensors:
        return self._measured(scan, Projector(scan.geometry, scan.grid)(truth))

    def _measured(self, scan: Scan, sharp: Tensor) -> Tensors:
        """Smooth differences are no blur: they come from drift, hardening, or what lies outside the grid."""
        sharp = sharp + blur_cells(scan.sinogram - sharp, [_SMOOTH])
        return self.examples(SpotPair(scan, sharp, self.method.blur.widths(with_dose(scan))))

    def examples(self, pair: SpotPair) -> Tensors:
        """Return a pair's sinograms as one batch."""
        beam = pair.scan.geometry
        sharp, slope = planes(pair.sharp.expand_as(pair.scan.sinogram), beam).float(), motion(beam)[0]
        stride, first, kept = math.ceil(sharp.numel() / _KEPT), 0, []
        for part in self.method.features(with_dose(pair.scan), pair.widths):
            chosen = slice((stride // 2 - first) % stride, None, stride)
            error = sharp[first : first + len(part.wiener)] - part.wiener
            kept.append([values[chosen].clone() for values in (part.channels, part.scale, error)])
            first += len(error)
        channels, scale, error = map(torch.cat, zip(*kept, strict=True))
        slopes = error.new_full((len(error),), slope)
        unit = (image_error(error, slopes) + _EXACT * scale.square().mean((1, 2))).sqrt()[:, None, None]
        return {"channels": channels, "gain": scale / unit, "target": error / unit, "slope": slopes}

    def sample(self, preprocessed: Tensors, rng: np.random.Generator) -> Tensors:
        return self.patches([preprocessed], rng)

    def patches(self, examples: Any, rng: np.random.Generator) -> Tensors:
        """Return a batch of patches from several results of `examples`, reversed at random."""
        side, cut = self.config.patch_size or max(max(one["gain"].shape[1:]) for one in examples), []
        for _ in range(self.config.batch_size):
            one = examples[int(rng.integers(len(examples)))]
            count, views, bins = one["gain"].shape
            k, v, b = (int(rng.integers(max(n, 1))) for n in (count, views - side + 1, bins - side + 1))
            patch = torch.cat([one["channels"][k], one["gain"][k, None], one["target"][k, None]])
            patch = patch[:, v : v + side, b : b + side].flip(
                axes := [a for a in (1, 2) if rng.random() < 0.5]
            )
            patch[TILT] *= (-1) ** len(axes)
            cut.append((pad(patch, (0, side - patch.shape[2], 0, side - patch.shape[1])), one["slope"][k]))
        stack, slopes = map(torch.stack, zip(*cut, strict=True))
        return {"channels": stack[:, :-2], "gain": stack[:, -2], "target": stack[:, -1], "slope": slopes}

    def losses(self, batch: Tensors) -> dict[str, Tensor]:
        error = batch["gain"] * self.method.correction(batch["channels"]) - batch["target"]
        return {"image": (0.1 + image_error(error, batch["slope"])).log().mean()}

    def log_quality(self, part: str, batch: Any) -> None:
        if not isinstance(batch, dict):  # simulated pairs have no image
            super().log_quality(part, batch)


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


class PairDataModule(pl.LightningDataModule):
    """Yields patches of the last `config.images` sinograms, and learns from each ray `config.reuse` times."""

    def __init__(self, data: SimulatedDataModule, phase: DeblurPhase) -> None:
        super().__init__()
        acquisition = data.acquisition
        if acquisition.grid.ndim == 3 and not (acquisition.focal_spot or acquisition.detector_blur):
            raise InputError("To train deblur for a cone beam, give its acquisition.focal_spot in mm.")
        self.data, self.phase, self.record = data, phase, data.record
        self.buffer: deque[Tensors] = deque()
        self.due = 0.0  # the rays that the buffer is owed

    def setup(self, stage: str) -> None:
        self.data.trainer = self.trainer

    def train_dataloader(self) -> Any:
        return Loader(self._patches, _EPOCH)

    def val_dataloader(self) -> Any:
        @functools.cache
        def batch(k: int) -> Tensors:
            return self._draw(self.data.validation, np.random.default_rng([k, 6]))

        return Loader(lambda length: map(batch, range(length)), math.ceil(self.data.validation_images / 8))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # it was made there

    @torch.no_grad()
    def _draw(self, images: Any, rng: np.random.Generator) -> Tensors:
        pairs = SpotPairs(images, self.data.acquisition, self.data.patients.generated)
        return self.phase.examples(pairs.draw(rng, self.data.device))

    def _patches(self, length: int) -> Iterator[Tensors]:
        config, steps = self.phase.config, self.data.steps(length)
        images = [image for own in self.data.training.values() for image in own]
        rng = np.random.default_rng([self.data.seed, 7, self.data.index(steps[0])])
        for _ in steps:
            while self.due > 0 or self._held() < config.images / 4:
                self.buffer.append(self._draw(images, rng))
                self.due = max(self.due, 0) - self.buffer[-1]["gain"].numel()
                while self._held() > config.images and len(self.buffer) > 1:
                    self.buffer.popleft()
            yield (batch := self.phase.patches(self.buffer, rng))
            self.due += batch["gain"].numel() / config.reuse

    def _held(self) -> int:
        return sum(len(one["gain"]) for one in self.buffer)
