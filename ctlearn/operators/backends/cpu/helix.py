"""Helical FBP's kernel: like `landing.sweep_circle`, but each view has a share in a short run of a line."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ctlearn.operators.backends.cpu.backproject2d import arctan
from ctlearn.operators.backends.cpu.landing import Detector, find_stops
from ctlearn.operators.backends.cpu.lines import (
    BORDER,
    LOWER,
    START,
    STEP,
    UPPER,
    Workspace,
    add_block,
    block_size,
    clipped,
    extend_ends,
    interpolate,
    scatter,
)
from ctlearn.operators.backends.cpu.simd import WIDE, WIDTH, first_lane, iota, load, maximum, splat, store
from ctlearn.operators.backends.cpu.threads import inner_kernel
from ctlearn.operators.plans import LEAST_TRUST

_LEVEL, _SLOPE, _CONFIDENCE = range(3)  # of a measurement: q = slope * (z - level) - window_middle


class Helix(NamedTuple):
    """The fields of `Views`, for a slab that starts at `first_slice`. `sights` has the view last."""

    sights: ndarray
    track: ndarray
    first_slice: int
    half_turn: int
    laps: int
    steepness: float
    window_middle: float
    opposite: float


def sweep_helix(
    band: ndarray,
    shape: tuple[int, int],
    first: int,
    lines: ndarray,
    m: ndarray,
    d: Detector,
    space: Workspace,
    helix: Helix,
    transpose: bool,
) -> None:
    views = m.shape[2]
    scratch = np.empty((3, views)), np.empty((3, 2 * helix.laps + 1, views), band.dtype)
    _sweep(
        band,
        shape,
        first,
        lines,
        m,
        d,
        space,
        helix,
        *scratch,
        np.zeros((2, WIDTH * shape[1]), band.dtype),
        transpose,
    )


@inner_kernel
def _sweep(
    band: ndarray,
    shape: tuple[int, int],
    first: int,
    lines: ndarray,
    m: ndarray,
    d: Detector,
    space: Workspace,
    helix: Helix,
    chords: ndarray,
    measurements: ndarray,
    runs: ndarray,
    transpose: bool,
) -> None:
    at, stops, shares, samples = space.at, space.stops, runs[0], runs[1]
    views, slices, real = m.shape[2], shape[1], band.dtype.type
    zero, last = splat(real(0), WIDE), splat(real(d.rows - 1), WIDE)
    for x in range(shape[0]):
        for y in range(band.shape[1]):
            find_stops(m, first + y, x, d, False, lines.shape, at, stops)
            _measure(helix, first + y, x, d.arc, chords, measurements)
            each = WIDTH if transpose else block_size(stops, views, 1)
            for b in range(len(band)):
                line, planes = band[b, y, BORDER + x], lines[b]
                for view in range(views):
                    low, high = _shares(helix, measurements, view, slices, each, shares)
                    if transpose and low < high:
                        for k in range(WIDTH * low, WIDTH * high, WIDTH):
                            store(samples, k, load(shares, k, WIDE) * load(line, k, WIDE))
                        start, run = stops[START, view], samples[WIDTH * low : WIDTH * high]
                        stops[START, view] += WIDTH * low * stops[STEP, view]
                        scatter(planes, d.rows, space, view, view + 1, 1, run)
                        extend_ends(planes, d.rows, at, stops, view, view + 1, run, True)
                        stops[START, view] = start
                        continue
                    lower, upper = stops[LOWER, view], stops[UPPER, view]
                    starts, steps = splat(stops[START, view], WIDE), splat(stops[STEP, view], WIDE)
                    z, stop = iota(zero) + splat(real(low * each), WIDE), at[view]
                    for k in range(WIDTH * low, WIDTH * high, WIDTH):
                        row = last - maximum(last - maximum(starts + z * steps, zero), zero)
                        base = clipped(first_lane(row), d.rows)
                        value = interpolate(planes, stop + base, lower, upper, row - splat(real(base), WIDE))
                        store(samples, k, load(samples, k, WIDE) + load(shares, k, WIDE) * value)
                        z += splat(real(each), WIDE)
                for block in range(0 if transpose else (slices + each - 1) // each):
                    add_block(line, block * each, each, load(samples, block * WIDTH, WIDE))
                    store(samples, block * WIDTH, zero)


@inner_kernel
def _measure(h: Helix, y: int, x: int, arc: bool, chords: ndarray, measurements: ndarray) -> None:
    """Fill (3, lap, view): every measurement of the plane through a view's source and a line of voxels."""
    s, track = h.sights, h.track
    for view in range(s.shape[2]):
        across = s[0, 0, view] * y + s[0, 1, view] * x + s[0, 2, view]
        along = s[1, 0, view] * y + s[1, 1, view] * x + s[1, 2, view]
        near = math.sqrt(across * across + along * along)
        cos = along / near
        chords[0, view] = h.steepness / (near if arc else along)
        chords[1, view] = h.steepness / ((2 * cos - near) * (1 if arc else cos))
        chords[2, view] = arctan(across, along, np.float64) * (2 / math.pi)
    for lap in range(2 * h.laps + 1):
        odd = (lap - h.laps) & 1
        for view in range(s.shape[2]):
            place = s[2, 2, view] + h.half_turn * (lap - h.laps - odd * chords[2, view])
            k = np.uint32(clipped(place, len(track) - 2))
            part, above = min(max(place - k, 0.0), 1.0), k + np.uint32(1)
            measurements[_LEVEL, lap, view] = (
                track[k, 0] + part * (track[above, 0] - track[k, 0]) - h.first_slice
            )
            measurements[_SLOPE, lap, view] = chords[odd, view]
            confidence = track[k, 1] + part * (track[above, 1] - track[k, 1])
            measurements[_CONFIDENCE, lap, view] = confidence * (h.opposite if odd else 1.0)


@inner_kernel
def _shares(
    h: Helix, measurements: ndarray, view: int, slices: int, each: int, shares: ndarray
) -> tuple[Any, Any]:
    """Fill the blocks of `each` slices in which a view has a share, and return their range."""
    real, middle = shares.dtype.type, shares.dtype.type(h.window_middle)
    level, reach = measurements[_LEVEL, h.laps, view], real(1) / measurements[_SLOPE, h.laps, view]
    bottom = clipped(level + (middle - real(1)) * reach + real(1), slices)
    top = clipped(level + (middle + real(1)) * reach + real(1), slices)
    if bottom >= top:
        return 0, 0
    low, high = (
        np.int64(np.uint32(bottom) // np.uint32(each)),
        np.int64(np.uint32(top + each - 1) // np.uint32(each)),
    )
    zero, one, least = splat(real(0), WIDE), splat(real(1), WIDE), splat(real(LEAST_TRUST), WIDE)
    for k in range(WIDTH * low, WIDTH * high, WIDTH):
        store(shares, k, zero)
    for count in range(2 * h.laps + 1):  # the view's own measurement comes last, when the total is known
        lap = count if count < h.laps else 3 * h.laps - count
        level, slope = measurements[_LEVEL, lap, view], measurements[_SLOPE, lap, view]
        ends = (real(bottom) - level) * slope - middle, (real(top) - level) * slope - middle
        if lap != h.laps and (min(ends) >= 1 or max(ends) <= -1):
            continue
        z = iota(one) + splat(real(low * each), WIDE)
        confidence = splat(measurements[_CONFIDENCE, lap, view], WIDE)
        for k in range(WIDTH * low, WIDTH * high, WIDTH):
            q = (z - splat(level, WIDE)) * splat(slope, WIDE) - splat(middle, WIDE)
            bell = maximum(one - (q * q) * (q * q), zero)
            trust = confidence * bell * bell
            total = load(shares, k, WIDE) + trust
            store(shares, k, trust / maximum(total, least) if lap == h.laps else total)
            z += splat(real(each), WIDE)
    return low, high
