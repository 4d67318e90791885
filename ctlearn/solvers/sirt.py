"""The simultaneous iterative reconstruction technique, with ordered subsets."""

import functools
import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ctlearn.operators import Projector
from ctlearn.solvers.box import Box
from ctlearn.solvers.subsets import ordered_subsets


def sirt(
    A: Projector,
    y: Tensor,
    x: Tensor,
    subsets: int | None = 1,
    nonnegative: bool = True,
    *,
    mask: Tensor | None = None,
    box: Box | None = None,
    momentum: bool = False,
) -> Iterator[Tensor]:
    """Yield x after each pass of x ← max(0, x + C Aₛᵀ Rₛ (yₛ − Aₛ x)) over the subsets s.

    Rₛ holds the inverse row sums of Aₛ. C holds each voxel's inverse column sum in the subset where that is
    largest: no step overshoots, and one image serves all subsets. The caller decides when to stop.

    The rays where `mask` is false are taken out of A. A `box` takes the place of x ≥ 0, and the voxels
    outside its support are taken out of A too, which lengthens the steps of the others.

    With `momentum`, each pass starts ahead of the last one's result, as in Nesterov's method.
    """
    parts = ordered_subsets(A, subsets)
    box = Box() if box is None and nonnegative else box
    voxels, rays = x.new_ones(A.grid.shape), y.new_ones(A.geometry.shape)
    voxels = voxels if box is None or box.support is None else voxels * box.support
    rays = rays if mask is None else rays * mask
    R = [reciprocal_or_zero(s.A(voxels)) * s.of(rays) for s in parts]
    C = reciprocal_or_zero(functools.reduce(torch.maximum, (s.A.T(s.of(rays)) for s in parts)))
    last = x
    for passes in itertools.count():
        for s, Rs in zip(parts, R, strict=True):
            x = torch.addcmul(x, C, s.A.T(Rs * (s.of(y) - s.A(x))))
            x = x if box is None else box.project(x)
        yield x
        if momentum:
            x, last = x + passes / (passes + 3) * (x - last), x


def reciprocal_or_zero(sums: Tensor) -> Tensor:
    """Zero for rays that miss the grid and voxels that no ray meets, even if rounding left them a trace."""
    return sums.reciprocal().where(sums > 1e-6 * sums.max(), 0)
