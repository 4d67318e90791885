"""Generated objects that are not torsos: foams, grains, fibres, machined parts, shells and rocks."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn.functional import interpolate

from ctlearn.geometry import Grid
from ctlearn.physics import Volume


@dataclass(frozen=True)
class GeneratedObject:
    """A random object that fills much of a 2D or 3D grid. `seed` decides its kind and all else."""

    seed: int
    grid: Grid

    @property
    def fingerprints(self) -> list[int]:
        return []

    def read(self) -> tuple[Volume, None]:
        rng = np.random.default_rng(self.seed)
        space = Space(self.grid, rng)
        outline = space.outline()
        kind = list(_KINDS)[rng.choice(len(_KINDS), p=list(_KINDS.values()))]
        density = kind(space, outline, rng) * space.inside(outline)
        if rng.random() < 0.45:
            grains = (space.pixel * rng.uniform(1.5, 5), rng.uniform(0.05, 0.5))
            density = density * (1 + sum(rng.uniform(0, 0.03) * space.noise(grain) for grain in grains))
        if rng.random() < 0.45:  # as a focal spot and a scintillator blur a real scan
            blurred = gaussian_filter(density.numpy(), rng.uniform(0.7, 2.5), axes=(-2, -1))
            density = torch.from_numpy(blurred)
        spacing = (self.grid.spacing[-1], *self.grid.spacing)[-3:]
        return Volume(1000 * density.clamp_min(0).expand(space.shape) - 1000, spacing), None


class Space:
    """Random shapes as signed distances, negative inside, on positions in units of half the grid's width."""

    def __init__(self, grid: Grid, rng: np.random.Generator) -> None:
        self.shape, self.rng, half = (1, *grid.shape)[-3:], rng, min(grid.size[-2:]) / 2
        axes = [((p - c) / half).float() for p, c in zip(grid.positions(), grid.center, strict=True)]
        self.z, (self.y, self.x) = axes[0] if grid.ndim == 3 else torch.zeros(1, 1, 1), axes[-2:]
        self.pixel, self.depth = grid.spacing[-1] / half, grid.size[0] / half if grid.ndim == 3 else 0.0
        self.edge = self.pixel * rng.choice([1, rng.uniform(1, 4)])

    def inside(self, distance: Tensor) -> Tensor:
        """Return the share of each voxel that lies within a shape."""
        return (0.5 - distance / self.edge).clamp_(0, 1)

    def noise(self, grain: float) -> Tensor:
        """Return a smooth random field of about unit variance, which varies over the length `grain`."""
        sizes = [
            math.ceil(self.depth / grain) + (self.depth > 0) or 1,
            *[math.ceil(2 / grain) + 1] * 2,
        ]
        coarse = torch.from_numpy(self.rng.standard_normal(sizes, np.float32))[None]
        coarse = interpolate(coarse[None], (self.shape[0], *sizes[1:]), mode="trilinear")[0]
        return 1.2 * interpolate(coarse, self.shape[1:], mode="bicubic")[0]

    def figure(self, radius: float, center: tuple[float, float] = (0, 0), slender: float = 2) -> Tensor:
        """Return an ellipse, polygon or wavy blob within `radius`, up to `slender` times as long as wide."""
        rng = self.rng
        turn, stretch = rng.uniform(0, math.tau), slender ** rng.choice([0, rng.random()], p=[0.3, 0.7])
        y, x = (p - c - rng.normal(0, 0.3) * self.z for p, c in zip((self.y, self.x), center, strict=True))
        u, v = math.cos(turn) * x + math.sin(turn) * y, stretch * (math.cos(turn) * y - math.sin(turn) * x)
        reach = radius * (
            1 - ((self.z - rng.uniform(-0.5, 0.5) * self.depth) / (2 * radius)) ** 2 * rng.random()
        )
        kind = rng.random()
        if kind < 0.35:
            sides = rng.choice([3, 4, 4, 4, 5, 6])
            angles = math.tau * np.arange(sides) / sides
            faces = torch.stack([math.cos(a) * u + math.sin(a) * v for a in angles]).amax(0)
            return (faces - reach * math.cos(math.pi / sides)) / stretch**0.5
        if kind < 0.6:
            angle = torch.atan2(v, u)
            waves = sum(
                (k * angle + rng.uniform(0, 7)).cos() * 0.3 / k for k in rng.integers(2, 9, 2).tolist()
            )
            reach = reach * (0.8 + 0.7 * waves)
        return (torch.hypot(u, v) - reach) / stretch**0.5

    def outline(self) -> Tensor:
        return self.figure(self.rng.uniform(0.6, 0.95), slender=1.6)

    def scattered(self, count: int, smallest: float, largest: float, slender: float = 3) -> list[Tensor]:
        radii = np.exp(self.rng.uniform(math.log(smallest), math.log(largest), count))
        centers = self.rng.uniform(-0.65, 0.65, (count, 2))
        return [self.figure(r, tuple(c), slender) for r, c in zip(sorted(radii)[::-1], centers, strict=True)]

    def cells(self, size: float) -> tuple[Tensor, ...]:
        """Return the index of the nearest of random points about `size` apart, and the least distances."""
        from scipy.spatial import KDTree

        height = self.depth / 2 + size
        points = self.rng.uniform(-1, 1, (math.ceil(8 * height / size**3), 3)) * (height, 1, 1)
        positions = torch.stack(torch.broadcast_tensors(self.z, self.y, self.x), -1).numpy()
        distances, index = KDTree(points).query(positions, 2)
        return torch.from_numpy(index[..., 0]), *torch.from_numpy(distances).float().unbind(-1)


def _foam(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    grain = rng.uniform(0.04, 0.25)
    field = space.noise(grain) + rng.uniform(0, 0.5) * space.noise(grain / 2)
    pores = (
        rng.uniform(-0.3, 1.2) - field if rng.random() < 0.6 else rng.uniform(0.2, 0.6) - field.abs()
    ) * grain
    filling = rng.choice([0, 0, rng.uniform(0.2, 0.8), rng.uniform(1.3, 2.5)])
    skin = outline + rng.choice([0, rng.uniform(0.01, 0.1)])
    return 1 + (filling - 1) * space.inside((pores / 1.5).maximum(skin))


def _grains(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    size = rng.uniform(0.08, 0.3)
    index, nearest, second = space.cells(size)
    phases = torch.from_numpy(rng.choice(rng.uniform(0.6, 1.6, 4), int(index.max()) + 1)).float()
    grain = (nearest - second) / 2 + rng.uniform(0.003, 0.02)
    if rng.random() < 0.5:
        grain = grain.maximum(nearest - size * rng.uniform(0.35, 0.7))
    matrix = rng.choice([0, rng.uniform(0.3, 1), 1.0])
    return matrix + (phases[index] * (matrix < 1) - matrix) * space.inside(grain)


def _fibres(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    density, contrast = torch.ones(space.shape), rng.choice([0, 0.5, 1.3, 2, 3])
    width = rng.uniform(0.008, 0.03)
    for fibre in space.scattered(int(rng.integers(15, 45)), 0.02, 0.5, slender=1):
        density = density.lerp(
            torch.tensor(contrast).float(), space.inside(fibre.abs() - width) * int(rng.integers(2))
        )
    return density


def _machined(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    materials = [0, 0, 0, 0, 0, rng.uniform(0.2, 0.9), rng.uniform(1.2, 5)][: rng.choice([5, 7])]
    density = torch.ones(space.shape)
    for part in space.scattered(int(rng.integers(3, 25)), 0.03, 0.3, slender=6):
        density = density.lerp(torch.tensor(rng.choice(materials)).float(), space.inside(part))
    return density


def _overlapping(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    density, spread, additive = torch.ones(space.shape), rng.choice([0.08, 0.3, 0.6]), rng.random() < 0.4
    for part in space.scattered(int(rng.integers(10, 45)), 0.015, 0.5):
        value = rng.normal(0, spread) + rng.normal(0, spread) * space.x * (rng.random() < 0.3)
        density = density.lerp(
            (density + value / 2) if additive else (1 + value).expand_as(density), space.inside(part)
        )
    return density


def _shells(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Layers along the outline, and parts with dense walls, as skulls, limbs, pipes and cans have."""
    density, depth = torch.ones(space.shape), 0.0
    for k in range(rng.integers(1, 4) * 2):
        depth += rng.uniform(0.01, 0.09)
        value = rng.choice([0, 1, 1, 1.0]) if k % 2 else rng.uniform(1.5, 3)
        density = density.lerp(torch.tensor(value).float(), space.inside(outline + depth))
    for part in space.scattered(int(rng.integers(2, 12)), 0.03, 0.25):
        density = density.lerp(torch.tensor(rng.uniform(0.9, 3)).float(), space.inside(part))
        core = torch.tensor(rng.choice([0, rng.uniform(0.85, 1.3)])).float()
        density = density.lerp(core, space.inside(part + rng.uniform(0.008, 0.05)))
    return density


def _regions(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a few materials in large regions, at times cracked, as seeds, fossils and rocks have them."""

    def border(grain: float) -> Tensor:
        return (space.noise(grain) + rng.uniform(0, 0.15) * space.noise(grain / 5)) * grain / 1.5

    density = torch.ones(space.shape)
    for grain in rng.uniform(0.3, 1, rng.integers(1, 4)):
        value = rng.choice([0, rng.uniform(0.05, 0.5), rng.uniform(0.5, 0.95), rng.uniform(1.1, 3)])
        region = border(grain) + rng.uniform(0, 0.6) * grain
        density = density.lerp(torch.tensor(value).float(), space.inside(region))
    for width in rng.uniform(0.002, 0.015, rng.choice([0, 1, 3])):
        density = density * (1 - space.inside(border(0.8).abs() - width) * space.noise(0.7).clamp(0, 1))
    return density


_KINDS: dict[Callable[[Space, Tensor, np.random.Generator], Tensor], float] = {  # with their chances
    _foam: 0.12,
    _grains: 0.1,
    _fibres: 0.06,
    _machined: 0.2,
    _overlapping: 0.14,
    _shells: 0.14,
    _regions: 0.24,
}
