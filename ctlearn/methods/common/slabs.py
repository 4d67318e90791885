"""Splits a volume along z so that its reconstruction fits a memory budget."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from ctlearn.errors import InputError
from ctlearn.memory import memory_limit
from ctlearn.physics import Scan
from ctlearn.physics.long_object import Cover, Extent

_OVERLAP = 8  # slices on either side of a slab that get all their rays too
_RESULTS = 3  # the volumes that are returned


class Slab(NamedTuple):
    core: slice  # the slices that it contributes
    cover: Cover


def plan(
    scan: Scan, gigabytes: float | None, held: Callable[[tuple[int, ...], int], int], multiple: int = 1
) -> list[Slab]:
    """Return the fewest slabs that fit beside the scan and the results, by default in half of what is free.

    `held` gives the float32 values that a method holds at once, for a slab's shape and number of rays.
    All start at the network's `multiple`, so that it strides and pads them as it would the whole volume.
    """
    y, depth, extent = scan.sinogram, scan.grid.shape[0], Extent(scan)
    available = _free(y.device) + y.nbytes if y.is_cuda else memory_limit()
    budget = available / 2 if gigabytes is None else gigabytes * 1e9
    copies = 1 if scan.spectrum is None else 3  # as measured, corrected for water, and summed
    fixed = copies * y.numel() + _RESULTS * math.prod((*scan.leading, *scan.grid.shape))

    def working(cover: Cover) -> int:
        rays = len(cover.views) * (cover.rows.stop - cover.rows.start) * scan.geometry.bins
        return held((cover.slices.stop - cover.slices.start, *scan.grid.shape[1:]), rays)

    needed = math.inf
    for size in sorted({math.ceil(depth / n) for n in range(1, depth + 1)}, reverse=True):
        cores = [slice(first, min(first + size, depth)) for first in range(0, depth, size)]
        wider = (slice(max(core.start - _OVERLAP, 0), min(core.stop + _OVERLAP, depth)) for core in cores)
        covers = [extent.cover(slices, multiple) for slices in wider]
        needed = 4 * (fixed + max(working(cover) for cover in covers))
        if needed <= budget:
            return list(map(Slab, cores, covers))
    raise InputError(
        f"Even the thinnest slabs need {math.ceil(needed / 1e6) / 1e3:g} GB with the scan and the results, "
        f"but memory is {budget / 1e9:.3g}. Raise method.memory, or choose a smaller grid."
    )


def _free(gpu: torch.device) -> int:
    """Return the bytes that neither other processes nor this one's tensors hold."""
    return (
        torch.cuda.mem_get_info(gpu)[0] + torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)
    )
