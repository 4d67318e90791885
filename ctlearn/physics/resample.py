"""Moves an image from one grid to another."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, grid_sample

from ctlearn.devices import is_traced, on_host, send
from ctlearn.geometry import Grid

_AT_ONCE = 1 << 21  # voxels


def resample(image: Tensor, source: Grid, target: Grid) -> Tensor:
    """Return an image on the grid `target`, with zeros outside `source`. Leading axes are kept.

    The kernel is Keys's cubic, widened along any axis that gets coarser so that nothing aliases.
    """
    return resample_each(image[None], [source], target)[0]


@on_host
def resample_each(images: Tensor, sources: Sequence[Grid], target: Grid) -> Tensor:
    """Return a batch on the grid `target`, where each entry of its first axis has a grid of its own."""
    for axis in range(-1, -target.ndim - 1, -1):
        if all(_coincide(source, target, axis) for source in sources):
            continue
        taps, weights = _kernel(sources, target, axis, images.device)
        lines = images.movedim(axis, 1)
        summed = _weighted_sums(lines.flatten(2), taps, weights.to(images.dtype))
        images = summed.unflatten(2, lines.shape[2:]).movedim(1, axis)
    return images.contiguous()


def _coincide(source: Grid, target: Grid, axis: int) -> bool:
    drift = abs(source.size[axis] - target.size[axis]) / 2 + abs(source.center[axis] - target.center[axis])
    return source.shape[axis] == target.shape[axis] and drift < 1e-4 * source.spacing[axis]


def _kernel(sources: Sequence[Grid], target: Grid, axis: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the old voxels that make each new one along an axis, and their weights: (image, new, tap)."""
    length = sources[0].shape[axis]
    in_mm = [[target.spacing[axis], target.origin[axis] - grid.origin[axis]] for grid in sources]
    table = np.array(in_mm) / [[grid.spacing[axis]] for grid in sources]  # in old voxels
    reach = math.ceil(2 * max(1, table[:, 0].max()))
    step, first = send(torch.from_numpy(table), device)[:, :, None, None].unbind(1)
    positions = first + step * torch.arange(target.shape[axis], device=device)[:, None]
    taps = positions.round().long() + torch.arange(-reach, reach + 1, device=device)
    held = taps.clamp(0, length - 1)
    weights = cubic((positions - held).abs() / step.clamp_min(1)) * (taps == held)
    # The share of each new voxel that lies inside the old box.
    inside = (length / 2 - (positions - (length - 1) / 2).abs()) / step + 0.5
    return held, weights * inside.clamp(0, 1) / weights.sum(2, keepdim=True).clamp_min(1e-6)


def _weighted_sums(rows: Tensor, taps: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted sums of each image's rows, from (image, old, rest) to (image, new, rest)."""
    images, length, _ = rows.shape
    if rows.is_cpu and not rows.requires_grad and not is_traced():  # it skips the matrix's zeros
        taps = taps + length * torch.arange(images)[:, None, None]
        table = rows.flatten(0, 1).contiguous()
        sums = embedding_bag(taps.flatten(0, 1), table, mode="sum", per_sample_weights=weights.flatten(0, 1))
        return sums.unflatten(0, (images, -1))
    matrix = weights.new_zeros(*taps.shape[:2], length).scatter_add_(2, taps, weights)
    with torch.autocast(rows.device.type, enabled=False):
        return matrix @ rows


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
