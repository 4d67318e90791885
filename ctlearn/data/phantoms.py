"""Generated bodies, for examples, training and testing without patient data."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ctlearn.geometry import Beam, ConeBeam, FanBeam, Grid
from ctlearn.physics import Acquisition, Scan, Volume


def example_scan(cone: bool = False, **settings: Any) -> Scan:
    """Return a small simulated scan of a water cylinder, 160 mm wide, with a rod of 1000 HU off its axis.

    The scanner has 60 views of 64 bins, and the grid has 48 × 48 pixels of 4 mm.

    Args:
        cone: False gives a fan-beam scan of one slice. True gives a cone-beam scan of 8 slices.
        settings: Further arguments of `Acquisition`, such as `views=20` or `photons=1e4`.

    >>> import ctlearn as ct
    >>> ct.data.example_scan(views=20, photons=1e4).sinogram.shape
    torch.Size([1, 20, 64])
    """
    y, x = Grid((96, 96), 2.0).positions()
    hu = 1000.0 * (torch.hypot(x, y) < 80) + 1000.0 * (torch.hypot(x - 50, y) < 12) - 1000
    angles = torch.arange(60) * torch.pi / 30
    beam: Beam = FanBeam(angles, 64, 6.0, 600, 1000)
    grid = Grid((48, 48), 4.0)
    if cone:
        beam, grid = ConeBeam(angles, 12, 64, 6.0, 6.0, 600, 1000), Grid((8, 48, 48), 4.0)
    volume = Volume(hu.expand(8 if cone else 1, -1, -1), spacing=(4.0, 2.0, 2.0))
    return Acquisition(beam, grid, **settings).simulate(volume)


@dataclass(frozen=True)
class Phantom:
    """A torso that fills most of a grid: fat, muscle, lungs, organs, bone, faint lesions and texture.

    `seed` sets the anatomy. `level`, from -1 to 1, is the height of the grid's middle within it.
    """

    seed: int
    level: float
    grid: Grid

    def read(self) -> tuple[Volume, None]:
        rng = np.random.default_rng(self.seed)
        body = _Canvas(self.grid, self.level, rng)
        for paint in (_wall, _organs, _lungs, _bones, _lesions):
            paint(body, rng)
        texture = rng.uniform(3, 15) * body.noise(2) + rng.uniform(3, 12) * body.noise(12)
        hu = body.hu + texture * (body.hu > -950)
        return Volume(hu.clamp_min(-1000), (self.grid.spacing[-1], *self.grid.spacing)[-3:]), None


class _Canvas:
    """HU on a grid. Positions are (z, y, x) in units of the body's half-width, gently warped."""

    def __init__(self, grid: Grid, level: float, rng: np.random.Generator) -> None:
        self.shape, self.rng = (1, *grid.shape)[-3:], rng
        unit = min(grid.size[-2:]) / 2 * rng.uniform(0.6, 0.9)
        self.pixel = grid.spacing[-1] / unit
        axes = [((p - c) / unit).float() for p, c in zip(grid.positions(), grid.center, strict=True)]
        self.z = (axes[0] if grid.ndim == 3 else torch.zeros(1, 1, 1)) + level
        self.y, self.x = (axis + 0.025 * self.noise(max(self.shape) / 6) for axis in axes[-2:])
        self.y = self.y / rng.uniform(0.62, 0.9)
        self.hu = torch.full(self.shape, -1000.0)
        # Of y in each row and of x in each column, so that a small shape costs little.
        self._ranges = [
            (p.amin(across).numpy(), p.amax(across).numpy())
            for p, across in ((self.y, (0, 2)), (self.x, (0, 1)))
        ]

    def noise(self, grain: float) -> Tensor:
        """A smooth random field of about unit variance, which varies over `grain` voxels."""
        coarse = torch.from_numpy(self.rng.normal(size=[math.ceil(n / grain) for n in self.shape])).float()
        return 1.5 * interpolate(coarse[None, None], self.shape, mode="trilinear")[0, 0]

    def paint(
        self, hu: float | Tensor, center: tuple[float, ...], radii: tuple[float, ...], add: bool = False
    ) -> None:
        """An ellipsoid, with an edge about a pixel wide."""
        height = ((self.z - center[0]) / radii[0]) ** 2
        sharpness = min(radii[1:]) / (1.5 * self.pixel)
        box: list[slice] = [slice(None)]
        for (low, high), middle, radius in zip(self._ranges, center[1:], radii[1:], strict=True):
            reach = radius * (1 + 0.5 / sharpness)
            lines = np.flatnonzero((high > middle - reach) & (low < middle + reach))
            if height.min() >= 1 or not len(lines):
                return
            box.append(slice(lines[0], lines[-1] + 1))
        y, x, old = self.y[*box], self.x[*box], self.hu[*box]
        plane = ((y - center[1]) / radii[1]) ** 2 + ((x - center[2]) / radii[2]) ** 2
        new = torch.as_tensor(hu, dtype=torch.float32).expand(self.shape)[*box]
        old.lerp_(old + new if add else new, ((1 - (plane + height).sqrt()) * sharpness + 0.5).clamp(0, 1))


def _wall(body: _Canvas, rng: np.random.Generator) -> None:
    muscle = rng.uniform(0.84, 0.96)
    for hu, radius in ((20, 1), (-100, 0.985), (45, muscle), (-90, muscle - 0.09)):
        body.paint(hu + rng.normal(0, 8), (0, 0, 0), (math.inf, radius, radius))


def _organs(body: _Canvas, rng: np.random.Generator) -> None:
    body.paint(rng.uniform(50, 120), (-0.4, -0.05, -0.33), (0.7, 0.55, 0.4))  # liver
    for _ in range(30):  # organs, vessels with contrast agent, and gas in the bowel
        hu = rng.choice([rng.uniform(10, 70), rng.uniform(100, 300), -950], p=[0.6, 0.3, 0.1])
        size = rng.uniform(0.03, 0.2) * (1 if 0 < hu < 100 else 0.4)
        center = (rng.uniform(-1.2, 0.3), *rng.uniform(-0.45, 0.45, 2))
        body.paint(hu, center, (rng.uniform(0.2, 0.8), *(size * rng.uniform(0.6, 1.4, 2))))


def _lungs(body: _Canvas, rng: np.random.Generator) -> None:
    vessels = (body.noise(3) - rng.uniform(1.4, 2.2)).clamp(0, 1)
    for side in (-1, 1):
        body.paint(rng.uniform(-900, -750) + 850 * vessels, (0.6, 0, 0.38 * side), (0.8, 0.62, 0.33))
    body.paint(rng.uniform(40, 200), (0.35, -0.2, 0.08), (0.4, 0.33, 0.27))  # heart
    body.paint(rng.uniform(40, 350), (0, 0.22, 0.1), (math.inf, 0.09, 0.07))  # aorta


def _bones(body: _Canvas, rng: np.random.Generator) -> None:
    cortex, marrow = rng.uniform(600, 1500), rng.uniform(150, 350) + 60 * body.noise(2)
    ribs = rng.uniform(0, 1) + np.linspace(0, math.tau, 12, endpoint=False)
    bones: list[tuple[tuple[float, ...], ...]] = [
        ((0, 0.5, 0), (math.inf, 0.16, 0.13)),
        ((0, 0.74, 0), (math.inf, 0.11, 0.03)),
    ]
    bones += [
        ((0.4, 0.78 * math.sin(a), 0.78 * math.cos(a)), (1.2, *rng.uniform(0.03, 0.07, 2))) for a in ribs
    ]
    for center, radii in bones:
        body.paint(cortex, center, radii)
        body.paint(marrow, center, (radii[0], radii[1] - 0.018, radii[2] - 0.018))


def _lesions(body: _Canvas, rng: np.random.Generator) -> None:
    for _ in range(24):
        radius, contrast = rng.uniform(0.02, 0.08), rng.choice([-1, 1]) * rng.uniform(10, 60)
        center = (rng.uniform(-1, 1), *rng.uniform(-0.5, 0.5, 2))
        body.paint(contrast, center, (3 * radius, radius, radius), add=True)
