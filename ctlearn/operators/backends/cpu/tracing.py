"""The kernels that follow rays through a band of a volume, a detector column at a time.

A band is (batch, plane, line, element) and the sinogram is (batch, view, bin, row), both from `zero_lines`.
The sweep takes its frames in the band's own coordinates, so the major axis comes first.
"""

import math

import numpy as np
from numpy import ndarray

from ctlearn.operators.backends.cpu.lines import (
    BORDER,
    LOWER,
    START,
    STEP,
    UPPER,
    Workspace,
    clipped,
    gather,
    scatter,
)
from ctlearn.operators.backends.cpu.shear import inside
from ctlearn.operators.backends.cpu.threads import inner_kernel, kernel
from ctlearn.operators.plans import MAJOR_MARGIN

Shape = tuple[int, int, int]
Point = tuple[float, float, float]

_TILE = 16  # lines of a band, which stay in the cache while the columns of all views cross them


@kernel
def survey(frames: ndarray, cells: ndarray, rows: int, shape: Shape) -> tuple[int, int, bool, ndarray]:
    """The slices that views cross, whether columns can be swept whole, and if so their major axes."""
    low, high, axes, upright = math.inf, -math.inf, np.zeros(3, np.bool_), True
    for f in frames:
        # A billionth of a voxel over the whole detector is rounding, as from a rotation matrix.
        if f[4, 0] <= 0 or (abs(f[4, 1]) + abs(f[4, 2])) * rows > 1e-9:
            return 0, shape[0], False, axes
        for k in range(len(cells)):
            dz, dy, dx = direction(f, cells[k, 0], cells[k, 1], 0.0)
            spread = f[4, 0] * (rows - 1) / 2
            upright &= max(abs(dy), abs(dx)) > MAJOR_MARGIN**2 * (abs(dz) + spread)
            near, far = inside(f[0, 1], dy, shape[1], 0.0, 1.0)
            near, far = inside(f[0, 2], dx, shape[2], near, far)
            if near <= far:
                axes[major_axis(0.0, dy, dx)] = True
                low = min(low, f[0, 0] + min(near * (dz - spread), far * (dz - spread)))
                high = max(high, f[0, 0] + max(near * (dz + spread), far * (dz + spread)))
    return int(min(max(low, 0), shape[0])), int(min(max(high + 2, 0), shape[0])), upright, axes


@kernel
def tiles(frames: ndarray, cells: ndarray, axis: int, shape: Shape) -> ndarray:
    """Return the tile in which each (view, bin) crosses a band's middle, or -1 for another major axis."""
    result = np.full((len(frames), len(cells)), -1, np.int16)
    for view, f in enumerate(frames):
        for k in range(len(cells)):
            d0, d1, _ = direction(f, cells[k, 0], cells[k, 1], 0.0)
            if (major_axis(0.0, d0, d1) if axis == 1 else major_axis(0.0, d1, d0)) == axis:
                result[view, k] = clipped(f[0, 1] + (shape[0] / 2 - f[0, 0]) * d1 / d0, shape[1]) // _TILE
    return result


@inner_kernel
def sweep_columns(
    band: ndarray,
    shape: Shape,
    frames: ndarray,
    cells: ndarray,
    rows: int,
    order: ndarray,
    space: Workspace,
    columns: ndarray,
    transpose: bool,
) -> None:
    """Add a band to the columns in `order`, each as (view, bin), or the other way round, without lengths."""
    at, stops, length = space.at, space.stops, band.shape[3]
    for n in range(len(order)):
        view, k = order[n, 0], order[n, 1]
        f = frames[view]
        d0, d1, dz = direction(f, cells[k, 0], cells[k, 1], -(rows - 1) / 2)
        slope, climb, widening = d1 / d0, dz / d0, f[4, 2] / d0
        minor = f[0, 1] - f[0, 0] * slope  # at plane 0
        low, high = max(min(f[0, 0], f[0, 0] + d0), 0.0), min(max(f[0, 0], f[0, 0] + d0), shape[0] - 1.0)
        low, high = inside(minor, slope, shape[1], low, high)
        if not (low <= high and math.ceil(low) <= high):
            continue
        first = math.ceil(low)
        count, source, height = math.floor(high) + 1 - first, f[0, 0], f[0, 2]
        for s in range(count):
            plane = np.float64(np.int32(first + s))
            position = minor + BORDER + plane * slope
            line = np.int32(position)
            at[s] = ((first + s) * band.shape[2] + line) * length
            stops[LOWER, s], stops[UPPER, s] = 1 - (position - line), position - line
            stops[START, s], stops[STEP, s] = height + (plane - source) * climb, (plane - source) * widening
        ends = max(count - 1, 1)  # the first stop and the last are the most extreme
        for b in range(len(band)):
            column = columns[b, view, BORDER + k]
            if transpose:
                scatter(band[b], shape[2], space, 0, count, ends, column[:rows])
            else:
                gather(band[b], shape[2], space, count, ends, rows, column)


@inner_kernel
def scale_by_length(columns: ndarray, f: ndarray, cells: ndarray, spacing: Point) -> None:
    """Multiply an upright view (batch, bin, row) by each ray's length between two planes."""
    real, rows = columns.dtype.type, columns.shape[2]
    for k in range(len(cells)):
        dz, dy, dx = direction(f, cells[k, 0], cells[k, 1], -(rows - 1) / 2)
        per_plane = 1 / abs(dy if major_axis(0.0, dy, dx) == 1 else dx)
        level = real(((dy * spacing[1]) ** 2 + (dx * spacing[2]) ** 2) * per_plane**2)
        climb, widening = real(dz * spacing[0] * per_plane), real(f[4, 0] * spacing[0] * per_plane)
        for b in range(len(columns)):
            column = columns[b, k]
            for row in range(rows):
                rise = climb + real(np.int32(row)) * widening
                column[row] *= math.sqrt(level + rise * rise)


@inner_kernel
def direction(f: ndarray, side: float, bend: float, row: float) -> Point:
    """From the source to a cell, with `row` counted from the middle."""
    return (
        f[1, 0] + side * f[2, 0] + bend * f[3, 0] + row * f[4, 0] - f[0, 0],
        f[1, 1] + side * f[2, 1] + bend * f[3, 1] + row * f[4, 1] - f[0, 1],
        f[1, 2] + side * f[2, 2] + bend * f[3, 2] + row * f[4, 2] - f[0, 2],
    )


@inner_kernel
def major_axis(dz: float, dy: float, dx: float) -> int:
    axis, longest = (1, abs(dy)) if abs(dy) > MAJOR_MARGIN * abs(dz) else (0, abs(dz))
    return 2 if abs(dx) > MAJOR_MARGIN * longest else axis
