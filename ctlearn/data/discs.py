"""Generated discs with holes, like those of the Helsinki Tomography Challenge 2022."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.utils.data import Dataset

from ctlearn.data.shapes import Space
from ctlearn.geometry import Grid


@dataclass(frozen=True)
class Discs(Dataset[Tensor]):
    """A Dataset of plastic discs with round, angular, winding or net-like holes, as attenuation in 1/mm.

    Args:
        count: How many there are. Each follows from its index.
        pixels: The images' width.
        diameter: The discs' usual share of that width.
        attenuation: The plastic's usual attenuation, in 1/mm.

    >>> Discs(pixels=64)[0].shape
    torch.Size([64, 64])
    """

    count: int = 20000
    pixels: int = 512
    diameter: float = 0.92
    attenuation: float = 0.035

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Tensor:
        rng = np.random.default_rng([range(self.count)[index], 2022])
        space = Space(Grid((self.pixels, self.pixels)), rng)
        space.edge, radius = space.pixel, self.diameter * rng.uniform(0.97, 1.02)
        y, x = rng.uniform(-1, 1, 2) * (1 - radius) * 0.7
        distance = torch.hypot(space.y - y, space.x - x)
        holes = _KINDS[rng.integers(len(_KINDS))](space, radius, (y, x), rng)
        rim = distance - radius * rng.uniform(0.8, 0.95)
        plastic = space.inside((distance - radius).maximum(-holes.maximum(rim)))
        # What a correction for beam hardening and scatter leaves: a little cupping, and haze in the holes.
        shading = 1 + rng.normal(0, 0.02) * (distance / radius) ** 2
        haze = rng.uniform(-0.04, 0.04) * space.inside(distance - radius) * (1 - plastic)
        image = self.attenuation * rng.uniform(0.85, 1.15) * (plastic * shading + haze.clamp_min(0))
        blur = self.pixels / 512 * rng.uniform(0.5, 1.4)
        return torch.from_numpy(gaussian_filter(image.reshape(self.pixels, self.pixels).numpy(), blur))


Center = tuple[float, float]


def _apart(
    shape: Callable[[float, Center], Tensor], radius: float, center: Center, rng: np.random.Generator
) -> Tensor:
    """Return the distance to holes that keep clear of each other and of the rim. Some discs are crowded."""
    crowded = rng.random() < 0.35
    largest = rng.uniform(0.1, 0.2) if crowded else rng.uniform(0.13, 0.4)
    most = rng.integers(16, 45) if crowded else rng.integers(3, 16)
    placed = np.empty((0, 3))
    for size in np.sort(largest * rng.uniform(rng.uniform(0.3, 0.9), 1, 200))[::-1]:
        angle, reach = rng.uniform(0, math.tau), (0.9 * radius - size) * math.sqrt(rng.random())
        point = np.array([center[0] + reach * math.sin(angle), center[1] + reach * math.cos(angle), size])
        if (np.hypot(*(placed - point).T[:2]) > 0.92 * (placed[:, 2] + size) + 0.02).all():
            placed = np.vstack([placed, point])
    holes = [shape(size, (y, x)) for y, x, size in placed[:most].tolist()]
    return torch.stack(holes).amin(0)


def _figures(space: Space, radius: float, center: Center, rng: np.random.Generator) -> Tensor:
    """Return ellipses, polygons and blobs."""
    slender = rng.uniform(1.5, 4)
    return _apart(lambda size, at: space.figure(size, at, slender), radius, center, rng)


def _strokes(space: Space, radius: float, center: Center, rng: np.random.Generator) -> Tensor:
    """Return thick bent lines, crosses and letters."""

    def stroke(size: float, at: Center) -> Tensor:
        width, parts = size * rng.uniform(0.12, 0.4), []
        points = rng.uniform(-0.7, 0.7, (rng.integers(2, 6), 2)) * size + at
        for (y0, x0), (y1, x1) in zip(points.tolist(), points[1:].tolist(), strict=False):
            y, x, dy, dx = space.y - y0, space.x - x0, y1 - y0, x1 - x0
            along = ((y * dy + x * dx) / (dy**2 + dx**2 + 1e-9)).clamp(0, 1)
            parts.append(torch.hypot(y - along * dy, x - along * dx) - width)
        return torch.stack(parts).amin(0)

    return _apart(stroke, radius, center, rng)


def _winding(space: Space, radius: float, center: Center, rng: np.random.Generator) -> Tensor:
    """Return where a smooth random field is high, or near zero."""
    grain = rng.uniform(0.15, 0.45)
    field = space.noise(grain) + rng.uniform(0, 0.3) * space.noise(grain / 2)
    level = rng.uniform(0.2, 1) - field if rng.random() < 0.7 else field.abs() - rng.uniform(0.15, 0.4)
    return level * grain / 1.5


def _cells(space: Space, radius: float, center: Center, rng: np.random.Generator) -> Tensor:
    """Return some of the cells of a mosaic, with walls between them and rounded corners."""
    points = rng.uniform(-0.8, 0.8, (rng.integers(4, 18), 2, 1, 1))
    bend = rng.choice([0, rng.uniform(0, 0.06)])
    y, x = (p + bend * space.noise(0.3)[0] for p in (space.y, space.x))
    distances = torch.stack([torch.hypot(y - float(py), x - float(px)) for py, px in points[..., 0, 0]])
    nearest, index = distances.min(0)
    soft = rng.uniform(0.005, 0.04)
    others = -soft * (-distances.scatter(0, index[None], math.inf) / soft).logsumexp(0)
    kept = torch.from_numpy(rng.random(len(points)) < rng.uniform(0.6, 1.2))
    return ((nearest - others) / 2 + rng.uniform(0.015, 0.06)).where(kept[index], 1)


_KINDS = (_figures, _figures, _figures, _strokes, _strokes, _winding, _cells)
