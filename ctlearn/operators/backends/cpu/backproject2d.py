"""FBP's pixel-driven back-projection in a plane, and its transpose.

For one row of pixels in one view, a loop that LLVM vectorises finds the bins and the weights. A second loop
then moves up to eight slices at once.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy import ndarray
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from ctlearn.operators.backends.cpu.simd import Lanes, load, splat, store
from ctlearn.operators.backends.cpu.threads import aligned_zeros, kernel, run, split
from ctlearn.operators.plans import Views

_VIEWS = 8  # the views of one pass over the image; their lines stay in the cache

# 2 atan(t) / t as a polynomial in t² for |t| ≤ 1, highest power first.
_SERIES = Chebyshev.interpolate(lambda s: 2 * np.arctan(np.sqrt(s)) / np.sqrt(s), 8, (0, 1))
_ARCTAN = tuple(_SERIES.convert(kind=Polynomial).coef[::-1])


def backproject(sinograms: Tensor, views: Views) -> Tensor:
    result = sinograms.new_empty(len(sinograms), *views.shape)
    for slices, lanes in _groups(len(result)):
        y, x = sinograms.numpy()[slices], result.numpy()[slices]
        run(partial(_gather_rows, y, views, lanes, x), split(views.shape[0], 1 << 12))
    return result


def backproject_transpose(images: Tensor, views: Views) -> Tensor:
    result = images.new_empty(len(images), *views.sinogram_shape)
    for slices, lanes in _groups(len(result)):
        x, y = images.numpy()[slices], result.numpy()[slices]
        pixels = aligned_zeros((*views.shape, len(lanes)), x.dtype)
        interleave(x, pixels, 0)
        run(partial(_scatter_views, pixels, views, lanes, y), split(y.shape[1], _VIEWS))
    return result


def _groups(batch: int) -> Iterator[tuple[slice, Lanes]]:
    """Split a batch into groups of up to eight slices. Short groups get narrower vectors, which cost less."""
    for first in range(0, batch, 8):
        yield slice(first, first + 8), (0,) * next(n for n in (1, 4, 8) if n >= min(batch - first, 8))


def _gather_rows(y: ndarray, views: Views, lanes: Lanes, x: ndarray, rows: slice) -> None:
    pixels = aligned_zeros((rows.stop - rows.start, views.shape[1], len(lanes)), y.dtype)
    lines = aligned_zeros((_VIEWS, views.bins + 3, len(lanes)), y.dtype)
    matrices = views.matrices.numpy()
    for first in range(0, len(matrices), _VIEWS):
        part = slice(first, first + _VIEWS)
        interleave(y[:, part], lines, 1)
        _sweep(pixels, rows.start, lines, matrices[part], views.middle, views.scale, views.arc, lanes, False)
    deinterleave(pixels, 0, x[:, rows])


def _scatter_views(pixels: ndarray, views: Views, lanes: Lanes, y: ndarray, part: slice) -> None:
    lines = aligned_zeros((_VIEWS, views.bins + 3, len(lanes)), y.dtype)
    _sweep(pixels, 0, lines, views.matrices.numpy()[part], views.middle, views.scale, views.arc, lanes, True)
    deinterleave(lines, 1, y[:, part])


@kernel
def _sweep(
    pixels: ndarray,
    first_row: int,
    lines: ndarray,
    matrices: ndarray,
    middle: float,
    scale: float,
    arc: bool,
    lanes: Lanes,
    transpose: bool,
) -> None:
    """Add `lines` (view, 1 + bins + 2, lane) to `pixels` (y, x, lane), or the other way round."""
    n, width, length = len(lanes), pixels.shape[1], lines.shape[1]
    at, lower, upper = np.empty(width, np.int32), np.empty(width, lines.dtype), np.empty(width, lines.dtype)
    for j in range(len(pixels)):
        for view in range(len(matrices)):
            _locate(matrices[view], first_row + j, middle + 1, scale, arc, length - 2, n, at, lower, upper)
            row, line = j * width * n, view * length * n
            if transpose:
                for i in range(width):
                    k, value = line + at[i], load(pixels, row + i * n, lanes)
                    store(lines, k, load(lines, k, lanes) + splat(lower[i], lanes) * value)
                    store(lines, k + n, load(lines, k + n, lanes) + splat(upper[i], lanes) * value)
            else:
                for i in range(width):
                    k, value = line + at[i], load(pixels, row + i * n, lanes)
                    value += splat(lower[i], lanes) * load(lines, k, lanes)
                    store(pixels, row + i * n, value + splat(upper[i], lanes) * load(lines, k + n, lanes))


@kernel
def _locate(
    m: ndarray,
    j: int,
    middle: float,
    scale: float,
    arc: bool,
    last: int,
    n: int,
    at: ndarray,
    lower: ndarray,
    upper: ndarray,
) -> None:
    """For each pixel of row j: n times the bin below it, kept in [0, last], and both bins' weights."""
    real = lower.dtype.type
    side0, side_step = real(m[0, 0] * j + m[0, 2]), real(m[0, 1])
    depth0, depth_step = real(m[1, 0] * j + m[1, 2]), real(m[1, 1])
    for i in range(len(at)):
        x = real(np.int32(i))
        side, depth = side0 + x * side_step, depth0 + x * depth_step
        if arc:
            weight = real(1) / (side * side + depth * depth)
            ratio = arctan(side, depth, real)
        else:
            inverse = real(1) / depth
            weight, ratio = inverse * inverse, side * inverse
        u = real(middle) + real(scale) * ratio
        u = u if u > real(0) else real(0)  # written so that a NaN lands in the border too
        u = u if u < real(last) else real(last)
        k = np.int32(u)
        share = (u - real(k)) * weight
        at[i], lower[i], upper[i] = k * np.int32(n), weight - share, share


@kernel
def arctan(side: float, depth: float, real: type) -> float:
    """atan(side / depth) for depth > 0, to 4e-8, in operations that vectorise."""
    t = side / (depth + math.sqrt(side * side + depth * depth))  # the tangent of half the angle
    total = real(0)
    for c in _ARCTAN:
        total = total * (t * t) + real(c)
    return total * t


@kernel
def interleave(planes: ndarray, packed: ndarray, border: int) -> None:
    """Copy `planes` (slice, j, i) to `packed` (j, border + i, slice)."""
    for j in range(planes.shape[1]):
        for s in range(len(planes)):
            for i in range(planes.shape[2]):
                packed[j, border + i, s] = planes[s, j, i]


@kernel
def deinterleave(packed: ndarray, border: int, planes: ndarray) -> None:
    """The inverse of `interleave`."""
    for j in range(planes.shape[1]):
        for s in range(len(planes)):
            for i in range(planes.shape[2]):
                planes[s, j, i] = packed[j, border + i, s]
