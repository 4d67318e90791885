"""The kernels that land voxels on the detector: a line along z at a time, or one by one.

For lines, a band is (batch, y, x, z) and the views are (batch, view, bin, row), both from `zero_lines`, and
the matrices have the view last. The formulas are those of `Views`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ctlearn.operators.backends.cpu.backproject2d import arctan
from ctlearn.operators.backends.cpu.lines import (
    BORDER,
    LOWER,
    START,
    STEP,
    UPPER,
    Workspace,
    extend_ends,
    gather,
    scatter,
)
from ctlearn.operators.backends.cpu.simd import (
    first_lane,
    fold,
    halves,
    join,
    load,
    splat,
    store,
)
from ctlearn.operators.backends.cpu.threads import inner_kernel, kernel

_PAIR, _FOUR = (0,) * 2, (0,) * 4


class Detector(NamedTuple):
    middle: float
    scale: float
    arc: bool
    bins: int
    rows: int
    row_middle: float


@inner_kernel
def sweep_circle(
    band: ndarray,
    shape: tuple[int, int],
    first: int,
    lines: ndarray,
    m: ndarray,
    d: Detector,
    space: Workspace,
    transpose: bool,
) -> None:
    """Add the views to a band of `shape` (x, z) that starts at y = first, or the other way round."""
    at, stops, views, slices = space.at, space.stops, m.shape[2], shape[1]
    for x in range(shape[0]):
        for y in range(band.shape[1]):
            find_stops(m, first + y, x, d, True, lines.shape, at, stops)
            for b in range(len(band)):
                line = band[b, y, BORDER + x]
                if transpose:
                    scatter(lines[b], d.rows, space, 0, views, 1, line[:slices])
                else:
                    gather(lines[b], d.rows, space, views, 1, slices, line)
                extend_ends(lines[b], d.rows, at, stops, 0, views, line[:slices], transpose)


@inner_kernel
def find_stops(
    m: ndarray,
    y: int,
    x: int,
    d: Detector,
    squared: bool,
    layout: tuple[int, ...],
    at: ndarray,
    stops: ndarray,
) -> None:
    """Where a line of voxels lands in each view. `squared` is whether the gain falls with distance²."""
    for view in range(m.shape[2]):
        side = m[0, 1, view] * y + m[0, 2, view] * x + m[0, 3, view]
        depth = m[1, 1, view] * y + m[1, 2, view] * x + m[1, 3, view]
        height = m[2, 1, view] * y + m[2, 2, view] * x + m[2, 3, view]
        below, part, inverse = _land(side, depth, d, np.float64)
        gain = inverse * inverse if squared else inverse
        at[view] = (view * layout[2] + BORDER + below) * layout[3]
        stops[LOWER, view], stops[UPPER, view] = gain - part * gain, part * gain
        stops[START, view], stops[STEP, view] = d.row_middle + height * inverse, m[2, 0, view] * inverse


@inner_kernel
def _land(side: float, depth: float, d: Detector, real: type) -> tuple[np.int32, float, float]:
    """The bin below a voxel, from -1 to `bins`; the share of the one above; and one over the distance."""
    inverse = real(1) / (math.sqrt(side * side + depth * depth) if d.arc else depth)
    u = real(d.middle + 1) + real(d.scale) * (arctan(side, depth, real) if d.arc else side * inverse)
    u = u if u > real(0) else real(0)  # written so that a NaN lands in the border too
    u = u if u < real(d.bins + 1) else real(d.bins + 1)
    return np.int32(u) - np.int32(1), u - real(np.int32(u)), inverse


@kernel
def sweep_voxels(
    volumes: ndarray, first: int, end: int, lines: ndarray, m: ndarray, d: Detector, transpose: bool
) -> None:
    """Add `lines` (batch, view, row, bin) to volumes[:, :, first:end], or the other way round."""
    width, (_, views, rows, length) = volumes.shape[3], lines.shape
    at, weights = np.empty(width, np.int32), np.empty(4 * width, lines.dtype)
    for z in range(volumes.shape[1]):
        for view in range(views):
            for y in range(first, end):
                _corners(m[view], z, y, d, length, at, weights)
                for b in range(len(volumes)):
                    origin = ((b * views + view) * rows + BORDER) * length
                    for x in range(width):
                        k, four = origin + at[x], load(weights, 4 * x, _FOUR)
                        cells = join(load(lines, k, _PAIR), load(lines, k + length, _PAIR))
                        if transpose:
                            lower, upper = halves(cells + four * splat(volumes[b, z, y, x], _FOUR))
                            store(lines, k, lower)
                            store(lines, k + length, upper)
                        else:
                            volumes[b, z, y, x] += first_lane(fold(fold(cells * four)))


@inner_kernel
def _corners(m: ndarray, z: int, y: int, d: Detector, length: int, at: ndarray, weights: ndarray) -> None:
    """For each voxel along x: the first of the four cells around it, and the weights of all four."""
    real = weights.dtype.type
    side, depth = real(m[0, 0] * z + m[0, 1] * y + m[0, 3]), real(m[1, 0] * z + m[1, 1] * y + m[1, 3])
    height, steps = real(m[2, 0] * z + m[2, 1] * y + m[2, 3]), (real(m[0, 2]), real(m[1, 2]), real(m[2, 2]))
    for i in range(len(at)):
        x = real(np.int32(i))
        below, part, inverse = _land(side + x * steps[0], depth + x * steps[1], d, real)
        v = real(d.row_middle) + (height + x * steps[2]) * inverse
        v = v if v > real(0) else real(0)
        v = v if v < real(d.rows - 1) else real(d.rows - 1)
        row = np.int32(v)
        upper = (v - real(row)) * inverse * inverse
        lower = inverse * inverse - upper
        at[i] = row * np.int32(length) + below
        weights[4 * i], weights[4 * i + 1] = lower - part * lower, part * lower
        weights[4 * i + 2], weights[4 * i + 3] = upper - part * upper, part * upper
