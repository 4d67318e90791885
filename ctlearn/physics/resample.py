"""Moves an image from one grid to another."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ctlearn.devices import on_host, send
from ctlearn.geometry import Grid

_AT_ONCE = 1 << 21  # voxels


@on_host
def resample(image: Tensor, source: Grid, target: Grid) -> Tensor:
    """Return an image on the grid `target`, with zeros outside `source`. Leading axes are kept.

    The kernel is Keys's cubic, widened along any axis that gets coarser so that nothing aliases.
    """
    for axis in range(-1, -source.ndim - 1, -1):
        old, new = source.positions()[axis].flatten(), target.positions()[axis].flatten()
        if old.shape == new.shape and torch.allclose(old, new, rtol=0, atol=1e-4 * source.spacing[axis]):
            continue
        step, width = source.spacing[axis], max(source.spacing[axis], target.spacing[axis])
        reach = math.ceil(2 * width / step)
        taps = ((new[:, None] - old[0]) / step).round().long() + torch.arange(-reach, reach + 1)
        held = taps.clamp(0, len(old) - 1)
        weights = cubic((new[:, None] - old[held]).abs() / width) * (taps == held)
        # The share of each new voxel that lies inside the old box.
        inside = (source.size[axis] / 2 - (new - source.center[axis]).abs()) / target.spacing[axis] + 0.5
        weights *= (inside.clamp(0, 1) / weights.sum(1).clamp_min(1e-6))[:, None]
        held, weights = send(held, image.device), send(weights, image.device, image.dtype)
        matrix = image.new_zeros(len(new), len(old)).scatter_add_(1, held, weights)
        image = (image.movedim(axis, -1) @ matrix.T).movedim(-1, axis)
    return image.contiguous()


def cubic(distance: Tensor) -> Tensor:
    """Return Keys's cubic kernel at these distances, in units of its width."""
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
    return torch.where(distance < 1, near, far * (distance < 2))


def unit_matrix(to_index: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return an affine matrix to an image's index, rescaled to give ±1 at its faces, as (ndim, ndim + 1)."""
    size = to_index.new_tensor(shape[::-1])
    matrix = 2 * to_index[:-1] / size[:, None]
    matrix[:, -1] += 1 / size - 1
    return matrix


@on_host
def resample_affine(image: Tensor, to_unit: Tensor, grid: Grid, **how: Any) -> Tensor:
    """Return the image at a grid's positions, mapped into it by a `unit_matrix`. `how` is for grid_sample."""
    result, to_unit = torch.empty(grid.shape), to_unit.float()
    first, *others = (p.float() for p in grid.positions())
    step = max(1, _AT_ONCE // math.prod(grid.shape[1:]))
    for part, positions in zip(result.split(step), first.split(step), strict=True):
        axes = zip([positions, *others][::-1], to_unit.T, strict=False)
        points = sum((p[..., None] * column for p, column in axes), to_unit[:, -1])
        part.copy_(grid_sample(image.cpu()[None, None], points[None], align_corners=False, **how)[0, 0])
    return result
