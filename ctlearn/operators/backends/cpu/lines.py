"""Resampling along z, which is the inner loop of upright 3D scans: those whose detector rows follow z.

There, all rays of a detector column cross a voxel plane between the same two lines of voxels, and all voxels
of a line land between the same two detector columns. Either way, at each such *stop*,

    samples[i] += lower * line[start + i * step] + upper * next_line[start + i * step]

with step ≥ 0 and linear interpolation. A *block* of samples is picked from one vector of neighbouring
elements by a permutation, which is several times faster than a gather instruction.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ctlearn.operators.backends.cpu.simd import (
    WIDE,
    WIDTH,
    first_lane,
    iota,
    load,
    maximum,
    minimum,
    pick,
    splat,
    store,
    weave,
    where_above,
    whole_and_part,
)
from ctlearn.operators.backends.cpu.threads import aligned_zeros, inner_kernel

LOWER, UPPER, START, STEP = range(4)  # the rows of a table of stops
BORDER = 2  # lines of zeros on each side of a plane: one for interpolation, one for rounding

_LANE, _FOUR = (0,), (0,) * 4
_GAP = WIDTH + 1  # zeros between two lines, so that a vector and its upper neighbours can lie wholly outside
_MOST_PHASES = 12
_MOST_BATCH, _CACHE = 4, 1 << 18  # elements


def zero_lines(shape: tuple[int, ...], dtype: np.dtype) -> tuple[ndarray, ndarray]:
    """Planes of lines (…, line, element) among borders of zeros: the whole array, and the view of `shape`."""
    *planes, lines, size = shape
    length = (-(-(size + _GAP) // WIDTH) | 1) * WIDTH  # odd counts spread lines over the cache's sets
    whole = aligned_zeros((*planes, (lines + 2 * BORDER) | 1, length), dtype)
    return whole, whole[..., BORDER : BORDER + lines, :size]


def batches(total: int, elements: int) -> list[slice]:
    """Items share their stops as long as what is swept of them, so many elements each, stays in the cache."""
    size = max(1, min(_MOST_BATCH, _CACHE // elements))
    return [slice(first, first + size) for first in range(0, total, size)]


class Workspace(NamedTuple):
    at: ndarray  # the flat index of each stop's line
    stops: ndarray
    elements: ndarray  # for the block at hand, the element at which each stop's vector begins
    work: ndarray  # where `gather`'s block begins in each of those vectors, or the phases of `scatter`


def workspace(stops: int, samples: int, dtype: np.dtype) -> Workspace:
    stops, phases = stops + WIDTH, samples + (_MOST_PHASES + 2) * (_GAP + 2)
    tables = np.empty(stops, np.int64), np.zeros((4, stops), dtype), np.empty(stops, np.int32)
    return Workspace(*tables, aligned_zeros((max(stops, phases),), dtype))


@inner_kernel
def block_size(stops: ndarray, count: int, every: int) -> int:
    """Return how many consecutive samples lie within one vector of elements at all stops."""
    longest = stops.dtype.type(0.5)
    for s in range(0, count, every):
        longest = max(longest, stops[STEP, s])
    return min(WIDTH, int((WIDTH - 2.01) / longest) + 1)


@inner_kernel
def gather(
    lines: ndarray, size: int, space: Workspace, count: int, every: int, length: int, samples: ndarray
) -> None:
    """Add the first `count` stops to `samples`, a line of that `length`, whose gap is spoilt.

    Lines have `size` elements. The stops 0, `every`, 2 `every` and so on must include the most extreme ones.
    """
    (at, stops, elements, offsets), real = space, lines.dtype.type
    each, low, high = block_size(stops, count, every), real(length), real(0)
    for s in range(0, count, every):
        per_element = real(1) / max(stops[STEP, s], real(1e-20))
        low = min(low, (real(-1) - stops[START, s]) * per_element)
        high = max(high, (real(size) - stops[START, s]) * per_element + real(1))
    zero, lowest, highest = splat(real(0), WIDE), splat(real(-_GAP), WIDE), splat(real(size), WIDE)
    for first in range(clipped(low, length), clipped(high, length), each):
        for s in range(0, count, WIDTH):  # in a loop of its own, so that no load below waits for its address
            starts = load(stops, (START, s), WIDE) + splat(real(first), WIDE) * load(stops, (STEP, s), WIDE)
            store(elements, s, whole_and_part(minimum(maximum(starts, lowest), highest))[0])
            store(offsets, s, whole_and_part(starts)[1])
        total = zero
        for s in range(count):
            positions = splat(offsets[s], WIDE) + iota(zero) * splat(stops[STEP, s], WIDE)
            total += interpolate(lines, at[s] + elements[s], stops[LOWER, s], stops[UPPER, s], positions)
        add_block(samples, first, each, total)


@inner_kernel
def interpolate(lines: ndarray, at: int, lower: float, upper: float, positions: Any) -> Any:
    """Return a stop's samples at positions from the flat index `at`, which are below WIDTH - 1."""
    near = splat(lower, WIDE) * load(lines, at, WIDE)
    near += splat(upper, WIDE) * load(lines, at + lines.shape[-1], WIDE)
    picks, part = whole_and_part(positions)
    below, above = pick(near, picks), pick(near, picks + splat(np.int32(1), WIDE))
    return below + part * (above - below)


@inner_kernel
def add_block(line: ndarray, first: int, count: int, block: Any) -> None:
    """Add the first `count` lanes of a block to a line."""
    old = load(line, first, WIDE)
    store(line, first, where_above(splat(line.dtype.type(count), WIDE), iota(old), old + block, old))


@inner_kernel
def scatter(
    lines: ndarray, size: int, space: Workspace, first: int, end: int, every: int, samples: ndarray
) -> None:
    """The transpose of `gather`. The borders and gaps of `lines` are spoilt.

    Samples are dealt into phases, until those of one phase are an element or more apart. An element then
    receives from the two nearest samples of each phase at most, and can pick them as `gather` does.
    """
    (at, stops, _, work), real, apart = space, lines.dtype.type, lines.shape[-1]
    shortest = real(2)
    for s in range(first, end, every):
        shortest = min(shortest, stops[STEP, s])
    if shortest * _MOST_PHASES <= 1.001:
        _scatter_singly(lines, size, at, stops, first, end, samples)
        return
    phases = int(1.001 / shortest) + 1
    each = -(-len(samples) // phases)
    work[: phases * (each + _GAP) + _GAP] = 0
    for phase in range(phases):
        dealt, into = samples[phase::phases], work[_GAP + phase * (each + _GAP) :]
        for k in range(len(dealt)):
            into[k] = dealt[k]

    zero, one = splat(real(0), WIDE), splat(real(1), WIDE)
    for s in range(np.uint64(first), np.uint64(end)):  # unsigned: no test for negative indices
        start, step, line = stops[START, s], stops[STEP, s], at[s]
        low, high = clipped(start, size), clipped(start + real(len(samples) - 1) * step + real(2), size)
        lower, upper = splat(stops[LOWER, s], WIDE), splat(stops[UPPER, s], WIDE)
        spacing, density = splat(real(phases) * step, WIDE), splat(real(1) / (real(phases) * step), WIDE)
        for element in range(low & -WIDTH, high, WIDTH):
            distance, value = iota(one) + splat(real(element) - start, WIDE), zero
            for phase in range(phases):
                whole, part = whole_and_part(distance * density)
                base = first_lane(whole)
                j, picks = (
                    _GAP + phase * (each + _GAP) + min(max(base, -_GAP), each),
                    whole - splat(base, WIDE),
                )
                value += maximum(one - part * spacing, zero) * pick(load(work, j, WIDE), picks)
                value += maximum(one - spacing + part * spacing, zero) * pick(load(work, j + 1, WIDE), picks)
                distance -= splat(step, WIDE)
            k = line + element
            store(lines, k, load(lines, k, WIDE) + lower * value)
            store(lines, k + apart, load(lines, k + apart, WIDE) + upper * value)


@inner_kernel
def _scatter_singly(
    lines: ndarray, size: int, at: ndarray, stops: ndarray, first: int, end: int, samples: ndarray
) -> None:
    for s in range(first, end):
        for i in range(len(samples)):
            position = stops[START, s] + i * stops[STEP, s]
            if -1 < position < size:
                below = int(np.floor(position))
                _add(lines, at[s] + below, stops, s, (below + 1 - position) * samples[i])
                _add(lines, at[s] + below + 1, stops, s, (position - below) * samples[i])


@inner_kernel
def _add(lines: ndarray, k: int, stops: ndarray, s: int, value: float) -> None:
    """Share a value between an element of a stop's line and the same one of the next."""
    for side in (LOWER, UPPER):
        store(lines, k, load(lines, k, _LANE) + splat(lines.dtype.type(stops[side, s] * value), _LANE))
        k += lines.shape[-1]


@inner_kernel
def extend_ends(
    lines: ndarray,
    size: int,
    at: ndarray,
    stops: ndarray,
    first: int,
    end: int,
    samples: ndarray,
    transpose: bool,
) -> None:
    """What `gather`, or `scatter`, leaves to add if each line's first and last element go on for ever."""
    real, apart, count = lines.dtype.type, lines.shape[-1], len(samples)
    for s in range(first, end):
        start, step = stops[START, s], stops[STEP, s]
        if start >= 0 and start + real(count - 1) * step <= size - 1:
            continue
        below, above = clipped(real(1) - start / step, count), clipped((real(size - 1) - start) / step, count)
        for k, run, beyond, rate in (
            (at[s], samples[:below], -start, -step),
            (at[s] + size - 1, samples[above:], start + real(above) * step - real(size - 1), step),
        ):
            lower, upper = first_lane(load(lines, k, _LANE)), first_lane(load(lines, k + apart, _LANE))
            total = real(0) if transpose else stops[LOWER, s] * lower + stops[UPPER, s] * upper
            for i in range(len(run)):
                share = min(max(beyond + real(np.int32(i)) * rate, real(0)), real(1))
                if transpose:
                    total += share * run[i]
                else:
                    run[i] += share * total
            if transpose:
                _add(lines, k, stops, s, total)


@inner_kernel
def clipped(value: float, last: int) -> Any:
    """The whole part of `value` as an int32 in [0, last]. Written so that a NaN gives zero."""
    real = type(value)
    value = value if value > real(0) else real(0)
    return np.int32(value if value < real(last) else real(last))


@inner_kernel
def turn(source: ndarray, target: ndarray, add: bool) -> None:
    """Copy or add source (n, i, j) to target (n, j, i). Both are contiguous along their last axis."""
    planes, rows, columns = source.shape
    for n in range(planes):
        for first in range(0, rows & ~3, 16):
            for j in range(0, columns & ~3, 4):
                for i in range(first, min(first + 16, rows & ~3), 4):
                    a, b = weave(load(source, (n, i, j), _FOUR), load(source, (n, i + 2, j), _FOUR))
                    c, d = weave(load(source, (n, i + 1, j), _FOUR), load(source, (n, i + 3, j), _FOUR))
                    turned = weave(a, c) + weave(b, d)
                    for k in range(4):
                        index = (n, j + k, i)
                        store(target, index, turned[k] + load(target, index, _FOUR) if add else turned[k])
        for i in range(rows):
            for j in range(columns & ~3 if i < rows & ~3 else 0, columns):
                target[n, j, i] = source[n, i, j] + target[n, j, i] if add else source[n, i, j]
