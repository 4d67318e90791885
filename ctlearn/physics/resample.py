"""Moves an image from one grid to another."""

import math

import torch
from torch import Tensor

from ctlearn.devices import on_host, send
from ctlearn.geometry import Grid


@on_host
def resample(image: Tensor, source: Grid, target: Grid) -> Tensor:
    """`image`, zero outside `source`, at the positions of `target`. Leading axes are kept.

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
        distance = (new[:, None] - old[held]).abs() / width
        near = (1.5 * distance - 2.5) * distance**2 + 1
        far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
        weights = torch.where(distance < 1, near, far * (distance < 2)) * (taps == held)
        # The share of each new voxel that lies inside the old box.
        inside = (source.size[axis] / 2 - (new - source.center[axis]).abs()) / target.spacing[axis] + 0.5
        weights *= (inside.clamp(0, 1) / weights.sum(1).clamp_min(1e-6))[:, None]
        held, weights = send(held, image.device), send(weights, image.device, image.dtype)
        matrix = image.new_zeros(len(new), len(old)).scatter_add_(1, held, weights)
        image = (image.movedim(axis, -1) @ matrix.T).movedim(-1, axis)
    return image.contiguous()
