"""Splits a volume along z so that its reconstruction fits a memory budget."""

import math
from typing import NamedTuple

import torch

from ctlearn.errors import InputError
from ctlearn.memory import memory_limit
from ctlearn.methods.vsr.prior import WINDOW
from ctlearn.physics import Scan
from ctlearn.physics.long_object import Cover, Extent

_OVERLAP = 8  # slices on either side of a slab that get all their rays too
# The float32 copies that are held at once. benchmarks/vsr.py compares the sum with the measured peak.
_PER_VOXEL, _PER_RAY, _PER_WINDOW_VOXEL, _RESULTS = 27, 5, 32, 3


class Slab(NamedTuple):
    core: slice  # the slices that it contributes
    cover: Cover


def plan(scan: Scan, gigabytes: float | None, multiple: int = 1) -> list[Slab]:
    """The fewest slabs that fit, beside the scan and the results. By default, in half the device's memory.

    All start at the network's `multiple`, so that it strides and pads them as it would the whole volume.
    """
    y, depth, extent = scan.sinogram, scan.grid.shape[0], Extent(scan)
    available = torch.cuda.mem_get_info(y.device)[1] if y.is_cuda else memory_limit()
    budget = available / 2 if gigabytes is None else gigabytes * 1e9
    copies = 1 if scan.spectrum is None else 3  # as measured, corrected for water, and summed
    fixed = copies * y.numel() + _RESULTS * math.prod((*scan.leading, *scan.grid.shape))
    needed = math.inf
    for size in sorted({math.ceil(depth / n) for n in range(1, depth + 1)}, reverse=True):
        cores = [slice(first, min(first + size, depth)) for first in range(0, depth, size)]
        wider = (slice(max(core.start - _OVERLAP, 0), min(core.stop + _OVERLAP, depth)) for core in cores)
        covers = [extent.cover(slices, multiple) for slices in wider]
        needed = 4 * (fixed + max(_working(scan, cover) for cover in covers))
        if needed <= budget:
            return list(map(Slab, cores, covers))
    raise InputError(
        f"Even the thinnest slabs need {math.ceil(needed / 1e6) / 1e3:g} GB with the scan and the results, "
        f"but memory is {budget / 1e9:.3g}. Raise method.memory, or choose a smaller grid."
    )


def _working(scan: Scan, cover: Cover) -> int:
    shape = (cover.slices.stop - cover.slices.start, *scan.grid.shape[1:])
    rays = len(cover.views) * (cover.rows.stop - cover.rows.start) * scan.geometry.bins
    return (
        _PER_VOXEL * math.prod(shape)
        + _PER_RAY * rays
        + _PER_WINDOW_VOXEL * math.prod(map(min, shape, WINDOW))
    )
