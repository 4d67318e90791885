"""Pairs of a scan through a focal spot and the same scan from a point source: what `deblur` learns from."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctlearn.data.augmentation import augment
from ctlearn.data.objects import GeneratedObject, Space
from ctlearn.data.patients import Image
from ctlearn.data.simulated import ground_truth
from ctlearn.devices import on_host, send
from ctlearn.geometry import FanBeam, Grid
from ctlearn.geometry.grid import bounds
from ctlearn.memory import SLICE_BATCH
from ctlearn.operators import Projector
from ctlearn.physics import WATER, Acquisition, Scan, to_attenuation
from ctlearn.physics.resample import resample
from ctlearn.physics.simulation.blur import blur_widths


class SpotPair(NamedTuple):
    scan: Scan  # blurred and noisy
    sharp: Tensor  # its line integrals from a point source, without noise
    widths: list[float]  # the blur as the method is told it, in bins and then in rows


class SpotPairs(NamedTuple):
    """Draws a few images, and scans them twice.

    Args:
        images: The patients' slices, or their series for a 3D acquisition.
        acquisition: If it has a focal spot or a detector blur, it takes all scans. If not, each draw has a
            random fan beam, spot and dose, and the acquisition's grid sets only the number of bins.
        generated: The share of generated objects.
    """

    images: Sequence[Image]
    acquisition: Acquisition
    generated: float

    def draw(self, rng: np.random.Generator, device: torch.device | str = "cpu") -> SpotPair:
        if self.acquisition.focal_spot or self.acquisition.detector_blur:
            acquisition, error = self.acquisition.draw(rng), 1.0
            count = SLICE_BATCH if acquisition.grid.ndim == 2 else 1
            images = [self._image(acquisition.grid, rng) for _ in range(count)]
            acquisition, fine, _ = ground_truth(images, acquisition, rng)
        else:
            acquisition = _random_acquisition(max(self.acquisition.grid.shape), rng)
            grid = acquisition.grid.with_shape(tuple(2 * n for n in acquisition.grid.shape))
            fine = torch.cat([self._object(grid, rng) for _ in range(SLICE_BATCH)])
            error = math.exp(rng.normal(0, 0.05))  # a spot's size is never known exactly
        fine, beam = send(fine, device), acquisition.measured
        if acquisition.spectral:
            flawless = dict.fromkeys(("noise_blur", "gain_error", "zingers", "dead_pixels"), 0)
            ideal = acquisition.replace(focal_spot=0, detector_blur=0, photons=None, **flawless)
            sharp = ideal.measure(fine, rng).sinogram
        else:
            sharp = Projector(beam, acquisition.grid.with_shape(fine.shape[1:]))(fine)
        widths = blur_widths(beam, error * acquisition.focal_spot, acquisition.detector_blur)
        return SpotPair(acquisition.measure(fine, rng), sharp, widths)

    def _image(self, grid: Grid, rng: np.random.Generator) -> Image:
        if rng.random() < self.generated:
            finer = grid.with_shape((*grid.shape[:-2], *(2 * n for n in grid.shape[-2:])))
            return GeneratedObject(int(rng.integers(2**62)), finer)
        return self.images[int(rng.integers(len(self.images)))]

    @on_host
    def _object(self, grid: Grid, rng: np.random.Generator) -> Tensor:
        """Return attenuation that fills much of the grid and stops a fair share of the photons."""
        if rng.random() < self.generated:
            image = to_attenuation(GeneratedObject(int(rng.integers(2**62)), grid).read()[0].hu)
        else:
            volume = self.images[int(rng.integers(len(self.images)))].read()[0]
            image = to_attenuation(augment([volume], rng)[0].hu)
            source = Grid(image.shape[1:])
            body = source.part(bounds(image[0] > 0.7 * WATER))
            pixel = max(body.shape) * rng.uniform(1.05, 1.3) / grid.shape[-1]
            image = resample(image, source, Grid(grid.shape, pixel, body.center)).clamp_min(0)
        space = Space(grid, rng)
        if rng.random() < 0.25:  # layers near the limit of resolution, as in laminates, threads and bone
            typical = image.square().sum() / image.sum().clamp_min(1e-9)
            for patch in space.scattered(int(rng.integers(2, 10)), 0.05, 0.15):
                turn, period = rng.uniform(0, math.pi), space.pixel * rng.uniform(5, 16)
                phase = (math.cos(turn) * space.x + math.sin(turn) * space.y) / period % 1
                layers = space.inside(((phase - 0.5).abs() - rng.uniform(0.15, 0.35)) * period)
                image = image + typical * rng.uniform(0.2, 1.5) * layers * space.inside(patch)
        path = float(image.sum(-1).amax()) * grid.spacing[-1]
        image = image * rng.uniform(0.7, 4.5) / max(path, 1e-6)
        if rng.random() < 0.2:  # wires and electrodes
            peak = rng.uniform(0.2, 3)
            for _ in range(rng.integers(1, 8)):
                (y, x), radius = rng.uniform(-0.5, 0.5, 2), space.pixel * rng.uniform(1, 8)
                wire = space.inside(torch.hypot(space.y - y, space.x - x) - radius)
                image = image + wire * peak / (radius * grid.size[-1])
        return image


def _random_acquisition(width: int, rng: np.random.Generator) -> Acquisition:
    """Return a fan beam of rays 1 mm apart, about `width` of them, at times with the object cut off."""

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    magnification, distance, blur = between(1.3, 10), width * between(1.2, 8), between(0.6, 3.2)
    blur = rng.uniform(0, 0.6) if rng.random() < 0.08 else blur
    bins = round(width * (rng.uniform(0.4, 0.8) if rng.random() < 0.3 else 1.05))
    views = max(16, round(math.pi * bins / between(1.1, 6)))
    arc = math.tau * min(1.0, 1.7 * width / views)  # more views would show little that is new
    angles = torch.from_numpy(rng.uniform(0, math.tau) + np.arange(0, arc, math.tau / views))
    beam = FanBeam(angles, bins, magnification, distance, magnification * distance, offset=rng.uniform(-1, 1))
    spot = blur / blur_widths(beam, 1.0)[0]
    photons = None if rng.random() < 0.05 else [5e3, 3e6]
    samples = 1 + 2 * math.ceil(1.3 * blur + 0.5)
    return Acquisition(beam, Grid((width, width)), photons=photons, focal_spot=spot, spot_samples=samples)
