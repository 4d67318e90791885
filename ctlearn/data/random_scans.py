"""Scans of random objects by random scanners: the training data of a model for any scanner.

A loader's worker draws a scanner and reads stored voxels. The training device makes the objects and scans
them, all of one scanner's together.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ctlearn.data import random_flaws
from ctlearn.data.excerpts import Excerpt, Subject, draw_excerpt
from ctlearn.data.objects import generate, with_holder, with_inclusions, with_inserts
from ctlearn.data.random_beams import random_cone, random_plane_beam
from ctlearn.data.random_flaws import Chances, peak
from ctlearn.data.shapes import Space, gaussian_blur, log_uniform
from ctlearn.data.simulated import Batch
from ctlearn.devices import send
from ctlearn.geometry import Beam, Grid
from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.resample import resample

T = TypeVar("T")

# Shares of the largest grid's width, with their odds. Small grids give the most variety for their cost.
_SLICE_WIDTHS = {0.125: 22, 0.1875: 8, 0.25: 34, 0.375: 12, 0.5: 19, 0.75: 2, 1.0: 3}
_VOLUME_WIDTHS = {0.125: 54, 0.1875: 16, 0.25: 27, 0.375: 3}
_DEPTHS = {2: 4, 4: 8, 8: 53, 12: 25, 16: 10}  # slices
_KINDS = {"slices": 50, "stack": 30, "cone": 20}
_NARROWEST = 32  # pixels
_WIDEST = 5  # fields of view, of an object or its holder
DEEPEST = max(_DEPTHS)


class Setup(NamedTuple):
    """A scanner, and the objects that it is to scan."""

    beam: Beam
    grid: Grid  # in a stack, it has the slices' axis too
    objects: list[Excerpt | None]  # None stands for a generated object
    seed: int
    wide: bool = False  # whether the objects or their holders reach beyond the grid

    def simulate(self, device: torch.device | str = "cpu") -> Batch:
        """Return the scans and their truth, which has a stack's slices after the batch's axis."""
        rng = np.random.default_rng(self.seed)
        *depth, width, _ = self.grid.shape
        finer = self.grid.with_shape((*depth, 2 * width, 2 * width))
        fine = torch.stack(
            [_density(source, Space(finer, rng, device), self.wide) for source in self.objects]
        )
        fine = fine.reshape(-1, *finer.shape)
        truth = resample(fine, finer, self.grid)
        truth = truth.maximum(fine.amin(tuple(range(1, fine.ndim)), keepdim=True))
        if rng.random() < 0.1:  # the inverse crime, which published protocols commit
            fine, finer = truth, self.grid

        beam = random_flaws.misaligned(self.beam, rng)
        integrals = Projector(beam, self._seen(finer))(fine)
        if self.wide:
            integrals = integrals + self._surroundings(beam, fine, rng)
        gain = Chances(rng, integrals).size(0.4, 3) / peak(integrals.abs())
        gain = gain * Chances(rng, integrals).size(2, 3, share=0.5).clamp_min(1)
        integrals, truth = integrals * gain, truth * gain
        if not self.wide and rng.random() < 0.3:
            integrals, truth = random_flaws.with_shading(integrals, truth, self.grid, rng)
        return Batch(self._measure(integrals, truth, rng), truth)

    def _surroundings(self, beam: Beam, fine: Tensor, rng: np.random.Generator) -> Tensor:
        """Return the line integrals of what lies around the grid: more of the objects, and tubes."""
        width, tiles = self.grid.shape[-1], int(rng.choice([3, 3, _WIDEST]))
        around = Grid((tiles * width,) * 2, self.grid.spacing[-1])
        own = avg_pool2d(fine, fine.shape[-1] // width)
        for _ in range(tiles // 2):
            own = pad(own, (width - 1,) * 4, "reflect")
        own = pad(own, (tiles // 2,) * 4, "replicate")
        space = Space(around, rng, fine.device)
        radius = log_uniform(rng, 1.45 / tiles, 0.98)
        distance = (space.x.square() + space.y.square()).sqrt() - radius
        wall = space.inside(distance) - space.inside(distance + rng.uniform(0.03, 0.2) * radius)
        density = own * space.inside(distance) + rng.choice([0, log_uniform(rng, 0.3, 3)]) * wall
        beyond = space.x.abs().maximum(space.y.abs()) > 1 / tiles
        return Projector(beam, around)(density * beyond)  # type: ignore[no-any-return]

    def _seen(self, grid: Grid) -> Grid:
        """Return the grid as the beam sees it, which for a stack is one slice."""
        return Grid(grid.shape[-self.beam.ndim :], grid.spacing[-self.beam.ndim :])

    def _measure(self, integrals: Tensor, truth: Tensor, rng: np.random.Generator) -> Scan:
        """Return the scans at random doses, which they state rightly, wrongly or not at all."""
        draw, view_axis = Chances(rng, integrals), -self.beam.ndim
        stated = None
        if rng.random() < 0.9:
            photons = self._photons(integrals, truth, draw)
            integrals = random_flaws.with_motion(integrals, view_axis, rng)
            integrals = random_flaws.detected(integrals, photons, view_axis, rng)
            error = draw.size(1 / 16, 16, share=0.25)
            error = error.where(error > 0, draw.size(0.8, 1.25))
            stated = photons * error if rng.random() < 0.6 else None
        mask = (
            _missing_rays(self.beam, self._seen(self.grid), rng, truth.device)
            if rng.random() < 0.08
            else None
        )
        spacing = self.grid.spacing[0] if self.grid.ndim > self.beam.ndim else None
        grid = self._seen(self.grid)
        return Scan(integrals, self.beam, grid, stated, mask=mask, slice_spacing=spacing, validate=False)

    def _photons(self, integrals: Tensor, truth: Tensor, draw: Chances) -> Tensor:
        """Return doses at which FBP's noise is from a trace to more than the object's own attenuation."""
        axes = tuple(range(1, truth.ndim))
        typical = truth.square().sum(axes, keepdim=True) / truth.abs().sum(axes, keepdim=True).clamp_min(1e-9)
        views = len(self.beam) * min(1, math.tau / max(self.beam.arc, 1e-3))
        noise = draw.size(0.006, 0.12, share=0.45)
        noise = noise.where(noise > 0, draw.size(0.06, 1.5))
        # A small grid stands for a coarse level, whose pixels average much of the noise.
        noise = noise * min(1, self.grid.shape[-1] / 200)
        sigma = noise * typical * self.grid.spacing[-1] * math.sqrt(views)
        photons = (0.6 * peak(integrals)).exp() / sigma.square().clamp_min(1e-12)
        return photons.maximum(3 * peak(integrals).exp()).clamp(30, 1e10)


@dataclass(frozen=True)
class RandomScans:
    """Draws scanners and objects.

    Args:
        subjects: The real people and objects.
        odds: How often each of them is drawn.
        width: The width of the largest grid, in pixels, which sets that of the others.
        generated: The share of generated objects.
        objects: How many objects one scanner scans, at most.
        most_pixels: It scans fewer if they would have more pixels than this.
        seed: With the index, it decides each draw.
        wide: The share of 2D scanners whose objects reach beyond the grid.
    """

    subjects: Sequence[Subject]
    odds: Sequence[float]
    width: int
    generated: float
    objects: int = 16
    most_pixels: float = math.inf
    seed: int = 0
    wide: float = 0.08

    def __getitem__(self, index: int) -> Setup:
        rng = np.random.default_rng([self.seed, 5, index])
        kind, pixel = _pick(_KINDS, rng), log_uniform(rng, 0.8, 2.5)
        share = _pick(_SLICE_WIDTHS if kind == "slices" else _VOLUME_WIDTHS, rng)
        width = max(_NARROWEST, 16 * round(share * self.width / 16))
        grid = Grid((width, width), pixel)
        if kind != "slices":
            thickness = pixel * rng.choice([1, log_uniform(rng, 0.6, 3)], p=[0.8, 0.2])
            grid = Grid((_pick(_DEPTHS, rng), width, width), (thickness, pixel, pixel))
        wide = kind != "cone" and share <= 0.5 and rng.random() < self.wide
        beam = random_cone(grid, rng) if kind == "cone" else random_plane_beam(grid, rng, wide)
        count = max(1, int(min(self.objects, self.most_pixels / math.prod(grid.shape))))
        truncated = beam.field_radius < 0.45 * grid.size[-1]  # as scans of patients most often are
        generated = self.generated / 2 if truncated else self.generated
        objects = [self._object(grid, rng, generated, wide) for _ in range(count)]
        return Setup(beam, grid, objects, int(rng.integers(2**62)), wide)

    def _object(self, grid: Grid, rng: np.random.Generator, generated: float, wide: bool) -> Excerpt | None:
        depth = grid.shape[0] if grid.ndim == 3 else 1
        odds = np.array(self.odds) * [depth == 1 or len(subject.volumes) > 0 for subject in self.subjects]
        if not odds.any() or rng.random() < generated:
            return None
        subject = self.subjects[rng.choice(len(odds), p=odds / odds.sum())]
        return draw_excerpt(subject, grid.shape[-1], depth, rng, piece=wide)


def _pick(odds: Mapping[T, int], rng: np.random.Generator) -> T:
    chances = np.array(list(odds.values()))
    return list(odds)[rng.choice(len(odds), p=chances / chances.sum())]


def _density(source: Excerpt | None, space: Space, wide: bool) -> Tensor:
    """Return an object, with what may surround it or lie in it, as (z, y, x)."""
    rng = space.rng
    if source is not None and source.whole:
        density = _varied(source.density(space), space)
        return with_inserts(density, space) if rng.random() < 0.06 else density
    outline = space.outline()
    if wide and rng.random() < 0.7:
        outline = space.full(-1)
    if source is None:
        density = generate(space, outline)
    else:
        density = _varied(source.density(space), space) * space.inside(outline)
    if rng.random() < 0.07:
        density = with_inserts(density, space)
    if rng.random() < 0.05:  # against flats that were taken through a liquid, pores are negative
        density = density - rng.uniform(0.2, 0.7) * space.inside(outline)
    elif not wide and rng.random() < 0.12:
        density = with_holder(density, space)
    return random_flaws.with_fringes(density, rng) if rng.random() < 0.1 else density


def _varied(density: Tensor, space: Space) -> Tensor:
    """Return a real object, at times with denser bone, with lesions, or blurred."""
    rng = space.rng
    if rng.random() < 0.25:
        density = density + rng.uniform(0, 0.9) * (density - 1.15).clamp_min(0)
    if rng.random() < 0.35:
        density = with_inclusions(density, space)
    if rng.random() < 0.12:
        density = gaussian_blur(density, log_uniform(rng, 1, 3.5), (1, 2))
    return density


def _missing_rays(beam: Beam, grid: Grid, rng: np.random.Generator, device: torch.device) -> Tensor:
    """Return a mask that leaves out the rays through a few pieces of metal, and some dead bins."""
    space = Space(grid, rng, device)
    pieces = space.scattered(int(rng.integers(1, 4)), 0.015, 0.07)
    metal = space.inside(torch.stack(pieces).amin(0)).reshape(grid.shape)
    alive = rng.random(beam.bins) > rng.choice([0, 0.02])
    return (Projector(beam, grid)(metal) <= 0) & send(torch.from_numpy(alive), device)
