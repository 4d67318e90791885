"""Sheared bands, in which one vector load serves eight steps of a ray.

A ray steps through the planes of its major axis. A band holds them in blocks of eight, as (block, line,
voxel, item, plane). Plane i of each block is shifted sideways by (i - 3½) slope, rounded to whole voxels, so
that a ray of that slope runs straight through the block. If it passes the block's middle at p + ½, it crosses
plane i at

    ⌊p⌋ + 1 + t,   with t = frac(p) - ½ + what the rounding left over,

and t is between -1 and 1. Linear interpolation then reads three neighbouring vectors, with the weights
max(-t, 0), 1 - |t| and max(t, 0), which the items of a batch share. All slopes fall into 15 *classes* with
the same shifts. So rays are sorted by class, and the band is sheared in place between one class and the next.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy import ndarray

from ctlearn.operators.backends.cpu.simd import (
    Lanes,
    iota,
    load,
    maximum,
    minimum,
    splat,
    store,
    tile,
    to_real,
    unweave,
    where_above,
)
from ctlearn.operators.backends.cpu.threads import inner_kernel

EIGHT = (0,) * 8
ONE = 2.0**32  # positions are 32.32 fixed point

_MIDDLE = 3.5  # of a block
_LANE = (0,)


def groups(batch: int, sizes: Iterable[int]) -> Iterator[slice]:
    """Split a batch into groups of these sizes, which fall to one. A group shares each ray's weights."""
    first = 0
    for size in sizes:
        while first + size <= batch:
            yield slice(first, first + size)
            first += size


def border(steepest: float) -> int:
    """Return how many zeros a plane needs on each side, for rays that leave the grid within a block."""
    return int(_MIDDLE * steepest + 3.5)


def shifts_for(slope: float, dtype: np.dtype) -> ndarray:
    """Return the shifts of a block's planes."""
    return np.array([_shift(slope, plane) for plane in range(8)], dtype)


@inner_kernel
def inside(start: float, slope: float, size: int, low: float, high: float) -> tuple[float, float]:
    """The part of [low, high] in which start + t * slope lies in [-1, size]. If none, low is above high."""
    if abs(slope) > 1e-12 and math.isfinite(start):
        inverse = 1 / slope
        enter, leave = (-1 - start) * inverse, (size - start) * inverse
        return max(low, min(enter, leave)), min(high, max(enter, leave))
    return (low, high) if -1 <= start <= size and math.isfinite(slope) else (1.0, 0.0)


@inner_kernel
def plane_range(source: float, length: float, enter: float, leave: float) -> tuple[int, int]:
    """Return the first plane of a ray, and the one after its last. If it has none, both are zero.

    The ray is in the grid from `enter` to `leave`. Where it comes from outside, or goes on, the range is
    rounded out to a whole block.
    """
    low, high = max(min(source, source + length), enter), min(max(source, source + length), leave)
    if not (low <= high and math.ceil(low) <= high):
        return 0, 0
    first, end = math.ceil(low), math.floor(high) + 1
    return first if low > enter else first & ~7, end if high < leave else (end + 7) & ~7


@inner_kernel
def next_stretch(low: int, high: int, weight: Any, real: type) -> tuple[int, int, Any]:
    """Split off the first of the planes [low, high): whole blocks, or a part of one.

    Returns the plane after them, their number of blocks, and `weight` with zeros for the planes left out.
    """
    if not low & 7 and high - low >= 8:
        return high & ~7, (high - low) >> 3, weight
    stop, planes = min(high, (low + 8) & ~7), iota(weight) + splat(real(low & ~7), weight)
    zero = splat(real(0), weight)
    weight = where_above(splat(real(stop), weight), planes, weight, zero)
    return stop, 1, where_above(splat(real(low), weight), planes, zero, weight)


@inner_kernel
def slope_class(slope: float) -> int:
    """Return a number from 0 to 20 that rises with the slope, and changes whenever a shift does."""
    return 10 + _shift(slope, 4) + _shift(slope, 5) + _shift(slope, 6) + _shift(slope, 7)


@inner_kernel
def _shift(slope: float, plane: int) -> int:
    return int(np.rint((plane - _MIDDLE) * slope))


@inner_kernel
def shear(band: ndarray, stride: int, shifts: ndarray, slope: float, lanes: Lanes) -> None:
    """Shear a band for a slope, along the axis with that stride. `shifts` is kept up to date."""
    size = band.size // len(band)  # of a block, whose first and last voxels are in the border
    while True:
        before, moved = tile(load(shifts, 0, EIGHT), lanes), False
        for plane in range(8):
            move = np.sign(_shift(slope, plane) - shifts[plane])
            shifts[plane] += move
            moved |= move != 0
        if not moved:
            return
        after = tile(load(shifts, 0, EIGHT), lanes)
        for block in range(0, band.size, size):
            for start in range(block, block + stride, len(lanes)):
                last = this = load(band, start, lanes)
                for k in range(start, block + size - stride, stride):
                    following = load(band, k + stride, lanes)
                    store(
                        band, k, where_above(after, before, following, where_above(before, after, last, this))
                    )
                    last, this = this, following


@inner_kernel
def aim(start: float, slope: float, block: int, shifts: ndarray) -> tuple[int, int, Any, Any, Any]:
    """Set up a ray, which is at start + plane * slope, for the blocks from `block` on. All is times ONE.

    Returns p and its step from block to block, frac(p) - ½ and its step, and what each plane adds to make t.
    """
    step, real = int(np.rint(8 * slope * ONE)), shifts.dtype.type
    position = int((start + _MIDDLE * slope - 0.5) * ONE) + block * step  # the same, wherever bands end
    half = splat(real(0.5), EIGHT)
    lead = (iota(half) - splat(real(_MIDDLE), EIGHT)) * splat(real(slope), EIGHT) - load(shifts, 0, EIGHT)
    lead = minimum(maximum(lead, splat(real(-0.5), EIGHT)), half)  # rounding must not make a weight negative
    phase, advance = splat(np.int32(position + (1 << 31)), EIGHT), splat(np.int32(step), EIGHT)
    return position, step, phase, advance, lead * splat(real(ONE), EIGHT)


@inner_kernel
def weights(phase: Any, lead: Any, real: type) -> tuple[Any, Any, Any]:
    """Return the weights of the three vectors that a ray reads in a block, times ONE."""
    t, zero = to_real(phase, lead) + lead, splat(real(0), lead)
    below, above = minimum(t, zero), maximum(t, zero)
    return zero - below, splat(real(ONE), t) + below - above, above


@inner_kernel
def interpolate(band: ndarray, at: int, three: Any, lanes: Lanes) -> Any:
    """Return the weighted sum of three neighbouring vectors."""
    (a, b, c), n = three, len(lanes)
    sides = tile(c, lanes) * load(band, at + 2 * n, lanes) + tile(a, lanes) * load(band, at, lanes)
    return sides + tile(b, lanes) * load(band, at + n, lanes)


@inner_kernel
def spread(band: ndarray, at: int, three: Any, value: Any, lanes: Lanes) -> None:
    """The transpose of `interpolate`."""
    (a, b, c), n = three, len(lanes)
    store(band, at, load(band, at, lanes) + tile(a, lanes) * value)
    store(band, at + n, load(band, at + n, lanes) + tile(b, lanes) * value)
    store(band, at + 2 * n, load(band, at + 2 * n, lanes) + tile(c, lanes) * value)


@inner_kernel
def block_sums(vector: Any) -> Any:
    """Return the sum of each eight lanes."""
    a, b = unweave(vector)
    c, d = unweave(a + b)
    e, f = unweave(c + d)
    return e + f


def exchange(voxels: ndarray, band: ndarray, corners: ndarray, add_to_voxels: bool) -> None:
    """Fill a band from voxels (item, plane, line, voxel), or add it to them.

    `corners` (2, 8) are the line and the voxel at which each plane of a block begins.
    """
    steps = np.array(band.strides) // band.itemsize
    starts = steps[1:3] @ corners.astype(np.int64) + steps[4] * np.arange(8)
    _exchange(voxels, band.ravel(), tuple(steps[:4]), starts, add_to_voxels)


@inner_kernel
def _exchange(voxels: ndarray, band: ndarray, steps: tuple[int, ...], starts: ndarray, add: bool) -> None:
    items, planes, lines, width = voxels.shape
    for first in range(0, planes, 8):
        for line in range(lines):
            for item in range(items):
                origin = (first >> 3) * steps[0] + line * steps[1] + item * steps[3]
                for left in range(0, width, 8):  # in squares, which suit either major axis
                    for plane in range(first, min(first + 8, planes)):
                        start = origin + starts[plane & 7]
                        for k in range(left, min(left + 8, width)):
                            index, at = (item, plane, line, k), start + k * steps[2]
                            if add:
                                store(voxels, index, load(voxels, index, _LANE) + load(band, at, _LANE))
                            else:
                                store(band, at, load(voxels, index, _LANE))
