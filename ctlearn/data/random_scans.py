"""Scans by random scanners, of objects of random sizes: the training data of a model for any scanner."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctlearn.data.augmentation import augment
from ctlearn.data.objects import GeneratedObject, Space
from ctlearn.data.patients import Image
from ctlearn.data.simulated import Batch, ground_truth
from ctlearn.devices import send
from ctlearn.geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam
from ctlearn.geometry.grid import bounds
from ctlearn.operators import FBP, Projector
from ctlearn.physics import WATER, Acquisition, Scan, Volume, to_attenuation
from ctlearn.physics.resample import resample

# Shares of the largest grid's width, with their chances. Small grids give the most variety for their cost.
_WIDTHS = {0.125: 0.33, 0.1875: 0.07, 0.25: 0.33, 0.375: 0.08, 0.5: 0.175, 1.0: 0.015}
_CONES = 0.04  # of the scans. Each has 8 slices
_NARROWEST = 32  # pixels


class RandomScans(NamedTuple):
    """Draws an object, a grid, a scanner, a dose and a detector's flaws.

    Args:
        patients: Each patient's slices.
        volumes: Contiguous series, for cone beams. Without any, those scan generated objects.
        largest: The largest grid, whose width in pixels sets that of the others.
        generated: The share of generated objects.
    """

    patients: Sequence[Sequence[Image]]
    volumes: Sequence[Image]
    largest: Grid
    generated: float

    def draw(self, rng: np.random.Generator, device: torch.device | str = "cpu") -> Batch:
        """Return one scan on `device`, and its truth on the CPU."""
        generated = rng.random() < self.generated
        beam, grid, fine, truth = (self._volume if rng.random() < _CONES else self._slice)(generated, rng)
        fine = truth if rng.random() < 0.12 else fine  # the inverse crime, which published protocols commit
        y = Projector(beam, grid.with_shape(fine.shape[1:]))(send(fine, device))
        if grid.ndim == 2 and rng.random() < (0.35 if generated else 0.04):
            y, truth = _harden(y, truth, grid, rng.uniform(0.03, 0.35))
        gain = min(1.0, rng.uniform(6, 9) / max(float(y.max()), 1e-6))  # dense objects are scanned when small
        scan = _detect(y * gain, beam, grid, rng)
        return Batch(
            scan.replace(mask=_missing_rays(scan, rng)) if rng.random() < 0.1 else scan, truth * gain
        )

    def _slice(self, generated: bool, rng: np.random.Generator) -> tuple[Beam, Grid, Tensor, Tensor]:
        width = self._width(rng.choice(list(_WIDTHS), p=list(_WIDTHS.values())))
        grid = Grid((width, width), rng.uniform(200, 450) / width)
        finer = grid.with_shape((2 * width, 2 * width))
        if generated:
            fine = to_attenuation(GeneratedObject(int(rng.integers(2**62)), finer).read()[0].hu)
        else:
            chances = np.array([len(slices) for slices in self.patients]) ** 0.6  # neighbours are much alike
            slices = self.patients[rng.choice(len(chances), p=chances / chances.sum())]
            fine = _patient(slices[int(rng.integers(len(slices)))].read()[0], finer, rng)
        return _fan(grid, rng), grid, fine, resample(fine, finer, grid).clamp_min(0)

    def _volume(self, generated: bool, rng: np.random.Generator) -> tuple[Beam, Grid, Tensor, Tensor]:
        width, pixel = self._width(rng.uniform(0.19, 0.25)), _log_uniform(rng, 0.8, 2.5)
        grid = Grid((8, width, width), (pixel * rng.choice([1, 1, 1, rng.uniform(0.7, 2.5)]), pixel, pixel))
        image: Image = GeneratedObject(int(rng.integers(2**62)), grid.with_shape((8, 2 * width, 2 * width)))
        if self.volumes and not generated:
            image = self.volumes[int(rng.integers(len(self.volumes)))]
        acquisition, fine, truth = ground_truth([image], Acquisition(_cone(grid, rng), grid), rng)
        return acquisition.scanner, acquisition.grid, fine, truth

    def _width(self, share: float) -> int:
        return max(_NARROWEST, 16 * round(share * max(self.largest.shape) / 16))


def _patient(volume: Volume, grid: Grid, rng: np.random.Generator) -> Tensor:
    """Return the slice, whole or as a piece near its own resolution, with lesions and bone of any density."""
    image, space = to_attenuation(augment([volume], rng)[0].hu), Space(grid, rng)
    source = Grid(image.shape[1:])  # in its own pixels, of which the grid's width holds `span`
    body, span, center = source.part(bounds(image[0] > 0.7 * WATER)), float(max(source.shape)), np.zeros(2)
    if rng.random() < 0.4:  # a head then fills the grid, as a torso does
        span, center = min(span, max(1.25 * max(body.shape), span / 3)), np.array(body.center)
    span /= rng.uniform(0.75, 1.15)
    if piece := grid.shape[-1] < 1.5 * span and rng.random() < (0.45 if grid.shape[-1] > 200 else 0.15):
        span = min(span, grid.shape[-1] / 2 * _log_uniform(rng, 0.75, 2.4))
        center = body.center + rng.uniform(-0.25, 0.25, 2) * body.shape
    image = resample(image, source, Grid(grid.shape, span / grid.shape[-1], center)).clamp_min(0)
    if rng.random() < 0.3:
        image = image + rng.uniform(0, 0.9) * (image - 1.15 * WATER).clamp_min(0)
    if rng.random() < 0.5:
        soft = (1 - (image / WATER - 1).abs() / 0.4).clamp(0, 0.6) / 0.6
        for _ in range(12):
            (y, x), radius = rng.uniform(-0.5, 0.5, 2), space.pixel * _log_uniform(rng, 3, 16)
            disc = space.inside(torch.hypot(space.y - y, space.x - x) - radius)
            image = image + WATER * rng.choice([-1, 1]) * rng.uniform(0.02, 0.1) * disc * soft
    return image * space.inside(space.figure(rng.uniform(0.8, 1), slender=1.3)) if piece else image


def _fan(grid: Grid, rng: np.random.Generator) -> Beam:
    """Return a parallel or fan beam: sparse or dense, and at times limited in angle, truncated or offset."""
    pitch, radius = grid.spacing[-1] * _log_uniform(rng, 0.55, 1.3), grid.size[-1] * rng.uniform(0.53, 0.72)
    parallel, kind, offset = rng.random() < 0.3, rng.random(), 0.0
    arc = math.pi if parallel else math.tau if rng.random() < 0.8 else rng.uniform(1.1, 1.5) * math.pi
    density = _log_uniform(rng, 0.05, 0.45) if rng.random() < 0.62 else _log_uniform(rng, 0.45, 2.5)
    if kind < 0.24:
        arc, density = math.radians(rng.uniform(50, 165)), _log_uniform(rng, 0.15, 1.0)
    elif kind < 0.42:
        radius, density = grid.size[-1] * rng.uniform(0.15, 0.4), _log_uniform(rng, 0.25, 1.6)
    elif kind < 0.45:
        arc, offset = math.tau, rng.uniform(0.2, 0.45)
    finest = rng.choice([n for n in grid.shape[-1] * np.array([1, 2, 4]) if n <= max(256, grid.shape[-1])])
    views = int(np.clip(density * finest, 10, 640))  # a small grid often stands for a large one's first level
    steps = np.arange(views) + (rng.uniform(-0.5, 0.5, views) if rng.random() < 0.1 else 0)
    angles, shift = torch.from_numpy(rng.uniform(0, math.tau) + arc * steps / views), rng.uniform(-0.5, 0.5)
    if parallel:
        bins = round(2 * radius / pitch / (1 + 2 * offset))
        return ParallelBeam(angles, bins, pitch, offset * bins + shift)
    distance, detector = grid.size[-1] * _log_uniform(rng, 1.1, 5), str(rng.choice(["flat", "arc"]))
    half_fan = math.asin(radius / distance)
    half_width = distance * (half_fan if detector == "arc" else math.tan(half_fan))
    bins = round(2 * half_width / pitch / (1 + 2 * offset))
    return FanBeam(angles, bins, 2 * pitch, distance, 2 * distance, detector, offset * bins + shift)


def _cone(grid: Grid, rng: np.random.Generator) -> Beam:
    """Return a circle or a helix that passes over the whole grid."""
    width, pitch = grid.size[-1], grid.spacing[-1] * rng.uniform(0.8, 1.15)
    distance, row = width * _log_uniform(rng, 1.3, 5), grid.spacing[0] * rng.uniform(0.8, 1.15)
    views = max(14, round(grid.shape[-1] * _log_uniform(rng, 0.15, 1.0)))
    common: dict[str, Any] = {"bins": round(1.25 * width / pitch), "offset": rng.uniform(-0.5, 0.5)}
    common |= {"row_size": 2 * row, "bin_size": 2 * pitch}
    common |= {"source_to_center": distance, "source_to_detector": 2 * distance}
    angles = torch.from_numpy(rng.uniform(0, math.tau) + math.tau * np.arange(views) / views)
    if rng.random() < 0.3:
        return ConeBeam(angles, 6, feed=6 * row * rng.uniform(0.7, 1.3), **common)
    return ConeBeam(angles, math.ceil(grid.size[0] / row * distance / (distance - width / 2)) + 3, **common)


def _harden(integrals: Tensor, truth: Tensor, grid: Grid, strength: float) -> tuple[Tensor, Tensor]:
    """Return the line integrals of a beam that hardens, and the cupped image that a full scan of it gives.

    A network cannot know the spectrum, so it learns to keep that shading and not to explain it by detail.
    """
    width = grid.shape[-1]
    full = ParallelBeam(torch.arange(width) * math.pi / width, 3 * width // 2, grid.spacing[-1])
    linear = Projector(full, grid)(truth)
    bend = strength / max(float(linear.max()), 1e-6)
    shading = FBP(full, grid)(linear * (1 + strength) / (1 + bend * linear) - linear)
    return integrals * (1 + strength) / (1 + bend * integrals), (truth + shading).clamp_min(0)


def _detect(integrals: Tensor, beam: Beam, grid: Grid, rng: np.random.Generator) -> Scan:
    """Return the scan at a random dose, which it states rightly, wrongly or not at all."""
    if rng.random() < 0.22:
        return Scan(integrals, beam, grid)
    most = 3e5 if len(beam) > 0.45 * grid.shape[-1] else 2e6
    photons = _log_uniform(rng, 2.5e3, most) if rng.random() < 0.7 else _log_uniform(rng, 5e4, 2e6)
    blur = rng.uniform(0.3, 1.0) if rng.random() < 0.25 else 0.0
    rings = min(0.02, rng.uniform(0.2, 1.5) / math.sqrt(photons)) if rng.random() < 0.15 else 0.0
    scan = Acquisition(beam, grid, photons=photons, noise_blur=blur, gain_error=rings).detect(integrals, rng)
    stated = photons * math.exp(rng.normal(0, 0.25) * rng.integers(2))
    return scan.replace(photons=None if rng.random() < 0.3 else stated)


def _missing_rays(scan: Scan, rng: np.random.Generator) -> Tensor:
    """Return the rays that are left when those through a few pieces of metal and some dead bins are not."""
    space = Space(scan.grid, rng)
    metal = sum(space.inside(part) for part in space.scattered(int(rng.integers(1, 4)), 0.015, 0.07))
    metal, device = torch.as_tensor(metal).reshape(scan.grid.shape), scan.sinogram.device
    clear = Projector(scan.geometry, scan.grid)(send(metal, device)) <= 0
    return clear & send(torch.from_numpy(rng.random(scan.geometry.bins) > rng.choice([0, 0.02])), device)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))
