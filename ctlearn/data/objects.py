"""Generated objects that are not patients: foams, grains, fibres, layers, wires, machined parts and rocks.

A kind of object is a function that returns a density, with air at 0 and the main material near 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctlearn.data.shapes import Space, gaussian_blur, log_uniform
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
        space = Space(self.grid, np.random.default_rng(self.seed))
        density = generate(space, space.outline())
        spacing = (self.grid.spacing[-1], *self.grid.spacing)[-3:]
        return Volume(1000 * density - 1000, spacing), None


def generate(space: Space, outline: Tensor) -> Tensor:
    """Return the density of a random object within an outline, as (z, y, x)."""
    rng = space.rng
    density = _material(space, outline)
    if rng.random() < 0.2:  # a second material in a part of the object
        density = space.paint(density, _material(space, outline), _border(space, rng.uniform(0.6, 1.5)))
    if rng.random() < 0.5:
        texture = space.fractal(log_uniform(rng, 6 * space.pixel, 0.6), rng.uniform(0.5, 1.1))
        density = density * (1 + log_uniform(rng, 0.004, 0.1) * texture)
    if rng.random() < 0.3:
        density = with_inclusions(density, space)
    density = density * space.inside(outline)
    if rng.random() < 0.6:  # as a focal spot blurs a real scan, in a large one over several pixels
        sigma = log_uniform(rng, 0.6, min(1 + space.shape[-1] / 100, 4.5))
        density = gaussian_blur(density, sigma, (1, 2))
        density = gaussian_blur(density, sigma / 2, (0,)) if space.depth else density
    return density.clamp_min(0)


def with_inclusions(density: Tensor, space: Space) -> Tensor:
    """Return the density with faint round lesions, of a few pixels, wherever it is near 1."""
    rng = space.rng
    cells = space.cells(space.frame(), log_uniform(rng, 24 * space.pixel, 80 * space.pixel))
    radius = space.pixel * (3 + 10 * (cells.label * 7 % 1))
    contrast = log_uniform(rng, 0.05, 0.3) * (2 * cells.label - 1)
    soft = ((0.4 - (density - 1).abs()) / 0.24).clamp(0, 1)
    return density + contrast * soft * space.inside(cells.to_center - radius)


def with_inserts(density: Tensor, space: Space) -> Tensor:
    """Return the density with a few small pins and wires, up to 40 times as dense as the main material."""
    rng = space.rng
    for part in space.scattered(int(rng.integers(1, 5)), 1.5 * space.pixel, 14 * space.pixel):
        density = space.paint(density, log_uniform(rng, 2.5, 40), part)
    return density


def with_holder(density: Tensor, space: Space) -> Tensor:
    """Return the density inside a tube, which may hold a lighter filling, such as wax or foam."""
    rng = space.rng
    wall = (space.x.square() + space.y.square()).sqrt() - rng.uniform(0.85, 0.99)
    filling = rng.choice([0, log_uniform(rng, 0.02, 0.6)])
    density = density + filling * (1 - density).clamp_min(0)
    density = space.paint(density, log_uniform(rng, 0.15, 2), -wall - log_uniform(rng, 0.01, 0.12))
    return density * space.inside(wall)


def _material(space: Space, outline: Tensor) -> Tensor:
    rng = space.rng
    kinds, chances = list(_KINDS), np.array(list(_KINDS.values()))
    density = kinds[rng.choice(len(kinds), p=chances / chances.sum())](space, outline, rng)
    if rng.random() < 0.2:  # phases that differ little, as in an alloy or in soft tissue
        density = 1 + log_uniform(rng, 0.04, 0.6) * rng.choice([-0.5, 1, 1]) * (density.clamp_max(2) - 1)
    return density.expand(space.shape)


def _size(space: Space, pixels: float, largest: float) -> float:
    """Return the size of a structure that spans at least so many pixels."""
    smallest = pixels * space.pixel
    return log_uniform(space.rng, smallest, max(largest, 1.5 * smallest))


def _border(space: Space, grain: float) -> Tensor:
    """Return about the signed distance to a winding surface."""
    return space.fractal(grain, space.rng.uniform(0, 0.55)) * grain / 1.5


def _other_phase(rng: np.random.Generator) -> float:
    return float(rng.choice([0, 0, rng.uniform(0.1, 0.8), rng.uniform(1.2, 3)]))


def _warped(space: Space, upright: float) -> list[Tensor]:
    """Return coordinates that may bend gently."""
    bend = space.rng.choice([0, log_uniform(space.rng, 0.005, 0.08)])
    return [axis + bend * space.noise(0.6) for axis in space.frame(upright=upright)]


def _foam(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Return pores or sheets, as in trabecular bone, sandstone and two-phase alloys."""
    grain = _size(space, 6, 0.22)
    field = space.fractal(grain, rng.uniform(0, 0.5))
    pores = rng.uniform(-0.5, 1.4) - field if rng.random() < 0.6 else rng.uniform(0.15, 0.6) - field.abs()
    skin = outline + rng.choice([0, rng.uniform(0.01, 0.15)])
    return space.paint(space.full(1), _other_phase(rng), (pores * grain / 1.5).maximum(skin))


def _grains(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Return packed grains, bubbles or the cells of a closed foam."""
    size = _size(space, 10, 0.35)
    cells = space.cells(_warped(space, 0), size)
    grain = size * log_uniform(rng, 0.02, 0.12) - cells.to_wall
    if rng.random() < 0.6:
        radius = size * rng.uniform(0.3, 0.7) * (1 - rng.random() * cells.label)
        grain = grain.maximum(cells.to_center - radius)
    if rng.random() < 0.45:
        return space.paint(space.full(1), _other_phase(rng), grain)
    phases = 1 + rng.choice([0, 0.3, 1]) * ((cells.label * 17 % 4).floor() / 3 - 0.4)
    return space.paint(space.full(rng.choice([0, rng.uniform(0.2, 0.9)])), phases, grain)


def _fibres(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Return parallel fibres, tubes or the vessels of wood."""
    size = _size(space, 9, 0.4)
    cells = space.cells(_warped(space, 0.6)[:2], size, disorder=rng.choice([0, 0.4, 1]))
    fibre = cells.to_center - size * rng.uniform(0.15, 0.45) * (1 - rng.choice([0, 0.6]) * cells.label)
    if rng.random() < 0.25:
        fibre = fibre.abs() - 0.08 * size
    return space.paint(space.full(1), _other_phase(rng), fibre.where(cells.label > rng.uniform(-1, 0.7), 1))


def _layers(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Return growth rings, windings, laminates or stacked plates."""
    period = _size(space, 7, 0.3)
    u, v, w = _warped(space, 0.6)
    across = [u, w if space.depth else u, torch.hypot(u - rng.normal(0, 0.5), v), outline][rng.integers(4)]
    phase = across / period + rng.choice([0, 0.5]) * (across / period * rng.uniform(0.5, 2)).sin()
    if rng.random() < 0.4:
        return 1 + rng.uniform(0.1, 0.9) * ((phase % 1) ** rng.uniform(1, 3) - 0.4)
    layer = ((phase % 1 - 0.5).abs() - rng.uniform(0.08, 0.4)) * period
    return space.paint(space.full(1), _other_phase(rng), layer)


def _lattice(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Return struts or a gyroid, as printed parts have them."""
    period = _size(space, 14, 0.5)
    u, v, w = (axis * math.tau / period for axis in space.frame())
    if rng.random() < 0.5:
        solid = (u.sin() * v.cos() + v.sin() * w.cos() + w.sin() * u.cos()).abs() - rng.uniform(0.25, 0.8)
    else:
        solid = torch.stack([u.cos(), v.cos(), w.cos()]).median(0).values + rng.uniform(0.2, 0.8)
    return space.paint(space.full(rng.choice([0, 0, 0.4])), 1.0, solid * period / 7)


def _wires(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Return thin curves, or sheets and cracks, in air or in a matrix."""
    matrix = rng.choice([0, 1, 1])
    density = space.full(matrix)
    for _ in range(rng.integers(1, 4)):
        grain = _size(space, 30, 0.9)
        curve = _border(space, grain).abs()
        if rng.random() < 0.6:
            curve = torch.hypot(curve, _border(space, grain))
        value = rng.choice([_other_phase(rng), log_uniform(rng, 2, 15)]) if matrix else 1.0
        density = space.paint(density, value, curve - space.pixel * log_uniform(rng, 0.8, 6))
    return density


def _loose_parts(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a few bodies with air between them."""
    density = space.full(0)
    for part in space.scattered(round(log_uniform(rng, 2, 20)), 3 * space.pixel, rng.uniform(0.1, 0.5)):
        density = space.paint(density, rng.choice([1, log_uniform(rng, 0.15, 3)]), part)
    return density


def _machined(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    materials = [0, 0, 0, 0, 0, rng.uniform(0.2, 0.9), rng.uniform(1.2, 5)][: rng.choice([5, 7])]
    density = space.full(1)
    for part in space.scattered(int(rng.integers(3, 22)), 0.03, 0.35, slender=6):
        density = space.paint(density, rng.choice(materials), part)
    return density


def _overlapping(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    density, spread = space.full(1), rng.choice([0.08, 0.3, 0.6])
    additive = rng.random() < 0.4
    for part in space.scattered(int(rng.integers(8, 30)), 0.015, 0.5):
        value = rng.normal(0, spread) + rng.normal(0, spread) * space.x * (rng.random() < 0.3)
        density = space.paint(density, density + value / 2 if additive else 1 + value, part)
    return density


def _shells(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Return layers along the outline, and parts with dense walls, as skulls, pipes and nuts have."""
    density, depth = space.full(1), 0.0
    for _ in range(rng.integers(1, 4)):
        for value in (rng.uniform(1.2, 3), rng.choice([0, 1, 1])):
            density = space.paint(density, value, outline + depth)
            depth += rng.uniform(0.01, 0.09)
    for part in space.scattered(int(rng.integers(2, 10)), 0.03, 0.3):
        density = space.paint(density, rng.uniform(0.9, 3), part)
        density = space.paint(
            density, rng.choice([0, rng.uniform(0.85, 1.3)]), part + rng.uniform(0.008, 0.05)
        )
    return density


def _regions(space: Space, outline: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a few materials in large regions, at times cracked, as seeds, fossils and rocks have them."""
    density = space.full(1)
    for grain in rng.uniform(0.25, 1, rng.integers(1, 4)):
        value = rng.choice([0, rng.uniform(0.05, 0.5), rng.uniform(0.5, 0.95), rng.uniform(1.1, 3)])
        density = space.paint(density, value, _border(space, grain) + rng.uniform(0, 0.6) * grain)
    for width in rng.uniform(0.002, 0.015, rng.choice([0, 0, 1, 3])):
        crack = space.inside(_border(space, 0.8).abs() - width) * space.noise(0.7).clamp(0, 1)
        density = density * (1 - crack)
    return density


_KINDS: dict[Callable[[Space, Tensor, np.random.Generator], Tensor], int] = {  # with their odds
    _foam: 13,
    _grains: 13,
    _fibres: 7,
    _layers: 7,
    _lattice: 3,
    _wires: 6,
    _loose_parts: 8,
    _machined: 12,
    _overlapping: 7,
    _shells: 8,
    _regions: 16,
}
