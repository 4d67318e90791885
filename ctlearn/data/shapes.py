"""Random shapes and fields on a 2D or 3D grid, from which generated objects are built."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import conv1d, interpolate, pad

from ctlearn.devices import send
from ctlearn.geometry import Grid

_UPRIGHT = 0.5  # the share of solids that stand along the rotation axis, as mounted parts often do


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def gaussian_blur(values: Tensor, sigma: float, axes: tuple[int, ...]) -> Tensor:
    """Return the values blurred by `sigma` samples along some axes, whose ends are repeated."""
    reach = math.ceil(3 * sigma)
    kernel = torch.arange(-reach, reach + 1, device=values.device).div(sigma).square().mul(-0.5).softmax(0)
    for axis in axes:
        lines = values.movedim(axis, -1)
        padded = pad(lines.reshape(-1, 1, lines.shape[-1]), (reach, reach), "replicate")
        with torch.autocast(values.device.type, enabled=False):
            values = conv1d(padded, kernel[None, None]).reshape(lines.shape).movedim(-1, axis)
    return values


class Cells(NamedTuple):
    """A mosaic around random points. Each field has a value for each voxel."""

    label: Tensor  # a random number in [0, 1) that is the same throughout a cell
    to_center: Tensor  # the distance to the cell's own point
    to_wall: Tensor  # the distance to the nearest other cell


class Space:
    """Random shapes as signed distances, negative inside, on positions in units of half the grid's width."""

    def __init__(self, grid: Grid, rng: np.random.Generator, device: torch.device | str = "cpu") -> None:
        half = min(grid.size[-2:]) / 2
        positions = zip(grid.positions(), grid.center, strict=True)
        axes = [send((p - center) / half, device, torch.float32) for p, center in positions]
        self.rng = rng
        self.shape = (1, *grid.shape)[-3:]
        self.y, self.x = axes[-2:]
        self.z = axes[0] if grid.ndim == 3 else self.x.new_zeros(1, 1, 1)
        self.depth = grid.size[0] / half if grid.ndim == 3 else 0.0
        self.pixel = grid.spacing[-1] / half
        self.edge = self.pixel * rng.choice([1, rng.uniform(1, 4)])

    def full(self, value: float) -> Tensor:
        return self.x.new_full(self.shape, value)

    def inside(self, distance: Tensor) -> Tensor:
        """Return the share of each voxel that lies within a shape."""
        return (0.5 - distance / self.edge).clamp_(0, 1)

    def paint(self, density: Tensor, value: Tensor | float, distance: Tensor) -> Tensor:
        """Return the density with another value inside a shape."""
        return density.addcmul(value - density, self.inside(distance))

    def noise(self, grain: float) -> Tensor:
        """Return a smooth random field of about unit variance, which varies over the length `grain`."""
        layers = math.ceil(self.depth / grain) + 1 if self.depth else 1
        side = math.ceil(2 / grain) + 1
        coarse = self._random(self.rng.standard_normal((1, 1, layers, side, side), np.float32))
        coarse = interpolate(coarse, (self.shape[0], side, side), mode="trilinear")[0]
        return 1.2 * interpolate(coarse, self.shape[1:], mode="bicubic")[0]

    def fractal(self, grain: float, roughness: float) -> Tensor:
        """Return noise in which each finer octave, down to a few pixels, is `roughness` times as strong."""
        octaves = max(1, min(5, math.floor(math.log2(grain / self.pixel)) - 1))
        field = sum((roughness**k * self.noise(grain / 2**k) for k in range(1, octaves)), self.noise(grain))
        return field / math.sqrt(sum(roughness ** (2 * k) for k in range(octaves)))

    def frame(self, center: tuple[float, float] = (0, 0), upright: float = _UPRIGHT) -> list[Tensor]:
        """Return three coordinates along randomly turned axes. In an upright frame, the last is z."""
        rng = self.rng
        rotation = Rotation.from_euler("z", rng.uniform(0, math.tau))
        if rng.random() >= upright:
            rotation = Rotation.from_quat(rng.standard_normal(4))
        x, y = self.x - center[1], self.y - center[0]
        z = self.z - rng.uniform(-0.5, 0.5) * self.depth
        return [a * x + b * y + c * z for a, b, c in rotation.as_matrix().tolist()]

    def figure(self, radius: float, center: tuple[float, float] = (0, 0), slender: float = 2) -> Tensor:
        """Return an ellipse, polygon or wavy blob within `radius`, up to `slender` times as long as wide.

        In a volume it is the section of a solid: a rounded body, or a prism from a plate to a long rod.
        """
        rng = self.rng
        if not self.depth:
            u, v, _ = self.frame(center, upright=1)
            return self._section(u, v, radius, slender)
        u, v, w = self.frame(center)
        section = self._section(u, v, radius, slender)
        if rng.random() < 0.5:
            return torch.hypot((section + radius).clamp_min(0), w * rng.uniform(0.5, 1.5)) - radius
        return section.maximum(w.abs() - radius * log_uniform(rng, 0.05, 10))

    def outline(self) -> Tensor:
        """Return a figure that fills much of the grid. In a volume it leans, tapers and may end."""
        rng = self.rng
        u, v, w = self.frame(upright=1)
        lean, taper = rng.normal(0, 0.2, 2) * (rng.random() < 0.6)
        radius = rng.triangular(0.6, 0.98, 0.98)
        section = self._section(u + lean * w, v, radius, 1.4)
        if rng.random() < 0.3:  # a core or a rod
            section = ((u + lean * w).square() + v.square()).sqrt() - radius
        section = section + taper * w
        if not self.depth or rng.random() < 0.7:
            return section
        end = rng.choice([-1, 1]) * w + rng.choice([0, 0.15]) * self.noise(0.8) - 0.25 * self.depth
        return section.maximum(end)

    def scattered(self, count: int, smallest: float, largest: float, slender: float = 3) -> list[Tensor]:
        """Return figures at random places, the largest first."""
        radii = sorted((log_uniform(self.rng, smallest, largest) for _ in range(count)), reverse=True)
        centers = self.rng.uniform(-0.65, 0.65, (count, 2))
        return [self.figure(r, tuple(c), slender) for r, c in zip(radii, centers, strict=True)]

    def cells(self, coordinates: list[Tensor], size: float, disorder: float = 1.0) -> Cells:
        """Return the mosaic around the points of a lattice in two or three coordinates, each displaced."""
        period, ndim = 32, len(coordinates)  # after which the displacements repeat
        table = self._random(self.rng.random((ndim + 1, period**ndim), np.float32))
        places = [(c / size).expand(self.shape) for c in coordinates]
        corners = [place.floor() for place in places]
        nearest, second, label = self.full(math.inf), self.full(math.inf), self.full(0)
        # The 2 × 2 × 2 lattice points around a voxel nearly always hold the nearest two.
        for steps in itertools.product((0, 1), repeat=ndim):
            points = [corner + step for corner, step in zip(corners, steps, strict=True)]
            index = torch.stack([point % period * period**k for k, point in enumerate(points)]).sum(0)
            own_label, *shifts = table[:, index.long()]
            squares = [
                (place - point - 0.7 * disorder * (shift - 0.5)).square()
                for place, point, shift in zip(places, points, shifts, strict=True)
            ]
            distance = size * torch.stack(squares).sum(0).sqrt()
            label = own_label.where(distance < nearest, label)
            second = second.minimum(nearest.maximum(distance))
            nearest = nearest.minimum(distance)
        return Cells(label, nearest, (second - nearest) / 2)

    def _section(self, u: Tensor, v: Tensor, radius: float, slender: float) -> Tensor:
        rng = self.rng
        stretch = slender ** rng.choice([0, rng.random()], p=[0.3, 0.7])
        v, kind = stretch * v, rng.random()
        if kind < 0.35:
            sides = rng.choice([3, 4, 4, 4, 5, 6])
            angles = math.tau * np.arange(sides) / sides
            faces = torch.stack([math.cos(a) * u + math.sin(a) * v for a in angles]).amax(0)
            return (faces - radius * math.cos(math.pi / sides)) / stretch**0.5
        distance = (u.square() + v.square()).sqrt()
        if kind < 0.6:
            angle = torch.atan2(v, u)
            for lobes in rng.integers(2, 9, 2).tolist():
                distance = distance + radius * (
                    0.1 - 0.21 / lobes * (lobes * angle + rng.uniform(0, 7)).cos()
                )
        return (distance - radius) / stretch**0.5

    def _random(self, values: np.ndarray) -> Tensor:
        return send(torch.from_numpy(values), self.x.device)
