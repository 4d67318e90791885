"""Real slices and volumes as training objects: whole or in part, at any size, and cut along any axis."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ctlearn.data.cache import Image, stored_voxels
from ctlearn.data.shapes import Space, log_uniform
from ctlearn.devices import send
from ctlearn.geometry import Grid
from ctlearn.geometry.grid import bounds
from ctlearn.physics.resample import resample

_MATTER = -400  # HU
_ISOTROPIC = 2.5  # the largest ratio of a voxel's sides at which a volume is cut along other axes too
_SHARPEST = 0.45  # the source's pixels for each of the grid's, at the largest magnification


class Subject(NamedTuple):
    """The images of one person or object."""

    slices: Sequence[Image]
    volumes: Sequence[Image] = ()  # those of its series that are contiguous


class Excerpt(NamedTuple):
    """Stored voxels, and where the grid lies in them. Loader workers make these."""

    hu: Tensor  # (z, y, x)
    span: float  # the grid's width, in the source's pixels
    center: tuple[float, float]  # of the grid, as (y, x) from -1 to 1 across the source
    whole: bool  # or else a piece, which the source's mirror images fill

    def density(self, space: Space) -> Tensor:
        """Return the excerpt turned at random on a space's grid, with air at 0 and water at 1."""
        rng, (depth, _, width) = space.rng, space.shape
        density = (send(self.hu, space.x.device, torch.float32) / 1000 + 1).clamp_min(0)
        source = Grid(density.shape)
        shrink = max(1.0, self.span / width)
        smaller = source.with_shape((depth, *(math.ceil(n / shrink) for n in source.shape[1:])))
        density = resample(density, source, smaller)

        angle = rng.uniform(0, math.tau)
        if self.whole and rng.random() < 0.7:  # as a patient lies
            angle = rng.uniform(-0.3, 0.3)
        x, y = rng.choice([-1, 1]) * space.x * self.span, space.y * self.span
        across = (math.cos(angle) * x - math.sin(angle) * y) / source.shape[2] + self.center[1]
        down = (math.sin(angle) * x + math.cos(angle) * y) / source.shape[1] + self.center[0]
        points = torch.stack([across, down], -1).reshape(1, width, width, 2)
        beyond = "zeros" if self.whole else "reflection"
        return grid_sample(density[None], points, "bicubic", beyond, align_corners=False)[0].clamp_min(0)


def draw_excerpt(
    subject: Subject, width: int, depth: int, rng: np.random.Generator, piece: bool = False
) -> Excerpt:
    """Return an excerpt for a grid of that many pixels and slices. A deep one needs a subject's volumes."""
    from_volume = depth > 1 or (len(subject.volumes) > 0 and rng.random() < 0.4)
    images = subject.volumes if from_volume else subject.slices
    stored, spacing = stored_voxels(images[int(rng.integers(len(images)))])
    hu, thickness = stored[0], spacing[0] / spacing[-1]
    if from_volume and thickness < _ISOTROPIC and (depth == 1 or rng.random() < 0.3):
        hu, thickness = hu.swapaxes(0, int(rng.integers(1, 3))), 1.0

    first = int(rng.integers(len(hu) - depth + 1))
    body = Grid(hu.shape[1:]).part(bounds(torch.from_numpy(hu[first + depth // 2] > _MATTER)))
    span = max(body.shape) * rng.uniform(1.08, 1.55)
    center = np.array(body.center)
    pieces = 1.0 if piece else 0.4 if span > 1.5 * width else 0.2
    whole = span > _SHARPEST * width and min(body.shape) > 0.4 * max(body.shape) and rng.random() > pieces
    if not whole:
        span = width * log_uniform(rng, _SHARPEST if rng.random() < 0.4 else 0.8, 2.2)
        center += rng.uniform(-0.3, 0.3, 2) * body.shape

    # Slices are mostly about as thick as pixels are wide, as far as the volume has enough of them.
    slices = round(depth * span / width / thickness * log_uniform(rng, 0.6, 1.6))
    slices = int(np.clip(slices, math.ceil(depth * 0.6), len(hu))) if depth > 1 else 1
    first = min(first, len(hu) - slices)
    hu = hu[first : first + slices][:: rng.choice([-1, 1])]
    y, x = 2 * center / hu.shape[1:]
    return Excerpt(torch.from_numpy(hu.copy()), span, (y, x), whole)
