"""Joseph's projector in a plane, and its adjoint.

Rays are traced into tables, one for each major axis, and sorted by slope and position. They then run through
sheared bands of the image, which have one line, or through plain bands of eight slices. In the adjoint each
thread owns whole bands, so the result does not depend on the number of threads.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from ctlearn.operators.backends.cpu import shear
from ctlearn.operators.backends.cpu.lines import turn
from ctlearn.operators.backends.cpu.shear import EIGHT, ONE
from ctlearn.operators.backends.cpu.simd import Lanes, fold, fraction, join, load, splat, store, stretch, tile
from ctlearn.operators.backends.cpu.threads import aligned_zeros, inner_kernel, run, split
from ctlearn.operators.plans import MAJOR_MARGIN, Rays

_BLOCKS = {8: 16, 4: 32, 2: 64, 1: 64}  # per band, by slices: what a ray reads stays cached for the next
_RAYS = 1 << 17  # per pair of tables, which then takes 4 MB
_BORDER = 9  # zeros on each side of a plane: a ray may run on for seven planes after it has left the grid

# A ray is at `start` + plane * `slope`, from plane `first` up to `end`. `key` is its slope class and place.
_RAY = np.dtype(
    [("start", "f8"), ("slope", "f8"), ("index", "i4"), ("first", "i4"), ("end", "i4"), ("key", "u2")],
    align=True,
)


class _Pass(NamedTuple):
    """A few slices, and the rays of some views that have one major axis."""

    images: ndarray
    sinograms: ndarray  # (slice, ray)
    table: ndarray
    first_ray: int  # from which the table's indices count
    axis: int
    spacing: tuple[float, float]  # major, minor


def project(images: Tensor, rays: Rays) -> Tensor:
    result = images.new_zeros(len(images), *rays.sinogram_shape)

    def task(job: _Pass, some: slice) -> None:
        blocks, most = -(-rays.shape[job.axis] // 8), _BLOCKS[len(job.images)]
        for first in range(0, blocks, most):
            _run(job._replace(table=job.table[some]), False, slice(first, min(first + most, blocks)))

    for job in _passes(images, result, rays, False):
        run(partial(task, job), split(len(job.table), _RAYS))
    return result


def project_transpose(sinograms: Tensor, rays: Rays) -> Tensor:
    result = sinograms.new_zeros(len(sinograms), *rays.shape)
    for job in _passes(result, sinograms, rays, True):
        run(partial(_run, job, True), split(-(-rays.shape[job.axis] // 8), _BLOCKS[len(job.images)]))
    return result


def _passes(images: Tensor, sinograms: Tensor, rays: Rays, transpose: bool) -> Iterator[_Pass]:
    x, y, bins = images.numpy(), sinograms.flatten(1).numpy(), len(rays.cells)
    scan, each = (rays.cells.numpy().tobytes(), rays.parallel, tuple(rays.shape)), max(1, _RAYS // bins)
    for view in range(0, len(rays.frames), each):
        for axis, table in enumerate(_tables(rays.frames.numpy()[view : view + each].tobytes(), *scan)):
            spacing = rays.spacing[axis], rays.spacing[1 - axis]
            for items in shear.groups(len(x), _BLOCKS) if len(table) else ():
                yield _Pass(x[items], y[items], table, view * bins, axis, spacing)


def _run(job: _Pass, transpose: bool, blocks: slice) -> None:
    """Add some blocks of the images to the sinograms, or the other way round."""
    x = job.images.swapaxes(1, 1 + job.axis)[:, 8 * blocks.start : 8 * blocks.stop]
    width = (x.shape[2] + 2 * _BORDER) | 1  # odd, so that a ray spreads over the cache's sets
    count, values = blocks.stop - blocks.start, np.empty(8, x.dtype)
    if len(x) == 8:
        planes = aligned_zeros((8 * count, width, 8), x.dtype)
        rows = x.swapaxes(1, 1 + job.axis).swapaxes(0, 1)  # (y, slice, x)
        inside = planes[: x.shape[1], _BORDER : _BORDER + x.shape[2]].swapaxes(0, job.axis)  # (y, x, slice)
        if not transpose:
            turn(rows, inside, False)
        _sweep_eight(planes, 8 * blocks.start, job, values, transpose)
        if transpose:
            turn(inside, rows, True)
        return
    band, slices = aligned_zeros((count, 1, width, len(x), 8), x.dtype), (0,) * len(x)
    shifts = shear.shifts_for(job.table["slope"][0], x.dtype)
    if not transpose:
        shear.exchange(x[:, :, None], band, np.outer([0, 1], _BORDER - shifts), False)
    _sweep(band, blocks.start, shifts, job, values, slices, 8 * slices, transpose)
    if transpose:
        shear.exchange(x[:, :, None], band, np.outer([0, 1], _BORDER - shifts), True)


@lru_cache(maxsize=32)
def _tables(frames: bytes, cells: bytes, parallel: bool, shape: tuple[int, int]) -> list[ndarray]:
    """Return the sorted rays of each major axis. They are kept, since solvers ask at every step."""
    views, bins = np.frombuffer(frames).reshape(-1, 5, 2), np.frombuffer(cells).reshape(-1, 2)
    tables, room = [], np.empty(len(views) * len(bins), _RAY)
    for axis, order in enumerate((slice(None), slice(None, None, -1))):
        table = room[: _trace(views[..., order].copy(), bins, parallel, axis, shape[order], room)]
        tables.append(table.take(table["key"].argsort(kind="stable")))
    return tables


@inner_kernel
def _trace(
    frames: ndarray, cells: ndarray, parallel: bool, axis: int, shape: tuple[int, int], table: ndarray
) -> int:
    """List the rays that hit the grid with `axis` as their major one. Coordinates come as (major, minor)."""
    count = 0
    for view in range(len(frames)):
        f = frames[view]
        for k in range(len(cells)):
            side, bend = cells[k, 0], cells[k, 1]
            shift = side if parallel else 0.0
            a0, a1 = f[0, 0] + shift * f[2, 0], f[0, 1] + shift * f[2, 1]
            d0 = f[1, 0] + side * f[2, 0] + bend * f[3, 0] - a0
            d1 = f[1, 1] + side * f[2, 1] + bend * f[3, 1] - a1
            if abs(d1) > MAJOR_MARGIN * abs(d0) if axis == 0 else abs(d0) <= MAJOR_MARGIN * abs(d1):
                continue
            slope = d1 / d0
            start = a1 - a0 * slope
            enter, leave = shear.inside(start, slope, shape[1], 0.0, shape[0] - 1.0)
            first, end = shear.plane_range(a0, d0, enter, leave)
            if first < end:
                ray = table[count]
                ray.start, ray.slope, ray.first, ray.end = start, slope, first, end
                ray.index = view * len(cells) + k
                kind = shear.slope_class(slope) + int(12 * slope + 13)  # narrow wedges fit the cache
                ray.key = kind << 8 | (int(start + shape[0] / 2 * slope) >> 4) & 255
                count += 1
    return count


@inner_kernel
def _sweep(
    band: ndarray,
    first: int,
    shifts: ndarray,
    job: _Pass,
    values: ndarray,
    slices: Lanes,
    lanes: Lanes,
    transpose: bool,
) -> None:
    """Add a band that starts at block `first` to the rays, or the other way round."""
    real, n, width, kind = band.dtype.type, len(lanes), band.shape[2], -1
    for ray in job.table:
        low, high = max(ray.first - 8 * first, 0), min(ray.end - 8 * first, 8 * len(band))
        if low >= high:
            continue
        if ray.key >> 8 != kind:
            kind = ray.key >> 8
            shear.shear(band, n, shifts, ray.slope, lanes)
        block, index = low >> 3, np.uint64(job.first_ray + ray.index)
        position, step, phase, advance, lead = shear.aim(
            ray.start + _BORDER, ray.slope, first + block, shifts
        )
        position, step = position + (block * width << 32), step + (width << 32)
        length = splat(real(_length(ray.slope, job.spacing) / ONE), EIGHT)
        while low < high:
            low, count, scale = shear.next_stretch(low, high, length, real)
            if transpose:
                for s in range(len(slices)):
                    values[s] = job.sinograms[s, index]
                value = stretch(load(values, 0, slices), lanes) * tile(scale, lanes)
                for _ in range(count):
                    at, three = (position >> 32) * n, shear.weights(phase, lead, real)
                    shear.spread(band, at, three, value, lanes)
                    position, phase = position + step, phase + advance
            else:
                total = splat(real(0), lanes)
                for _ in range(count):
                    at, three = (position >> 32) * n, shear.weights(phase, lead, real)
                    total += shear.interpolate(band, at, three, lanes)
                    position, phase = position + step, phase + advance
                store(values, 0, shear.block_sums(total * tile(scale, lanes)))
                for s in range(len(slices)):
                    job.sinograms[s, index] += values[s]


@inner_kernel
def _sweep_eight(planes: ndarray, first: int, job: _Pass, values: ndarray, transpose: bool) -> None:
    """`_sweep` for (plane, voxel, slice) from plane `first` on. Eight slices fill a vector with no shear."""
    real, width = planes.dtype.type, planes.shape[1]
    for ray in job.table:
        low, high = max(ray.first - first, 0), min(ray.end - first, len(planes))
        if low >= high:
            continue
        step, index = np.int64(np.rint(ray.slope * ONE)), np.uint64(job.first_ray + ray.index)
        position = np.int64((ray.start + _BORDER) * ONE) + (first + low) * step + (low * width << 32)
        # The low 32 bits of the position weigh the upper neighbour, and their complement the lower one.
        phase = join(splat(np.int32(~position), EIGHT), splat(np.int32(position), EIGHT))
        advance = join(splat(np.int32(-step), EIGHT), splat(np.int32(step), EIGHT))
        step, length = step + (width << 32), splat(real(_length(ray.slope, job.spacing) * 2 / ONE), phase)
        if transpose:
            for s in range(8):
                values[s] = job.sinograms[s, index]
            value = tile(load(values, 0, EIGHT), phase) * length
            for _ in range(high - low):
                at = (position >> 32) * 8
                store(planes, at, load(planes, at, phase) + fraction(phase, planes) * value)
                position, phase = position + step, phase + advance
        else:
            total = other = splat(real(0), phase)  # two sums take turns, which hides the latency of one
            for _ in range(high - low):
                total, other = (
                    other,
                    total + fraction(phase, planes) * load(planes, (position >> 32) * 8, phase),
                )
                position, phase = position + step, phase + advance
            store(values, 0, fold((total + other) * length))
            for s in range(8):
                job.sinograms[s, index] += values[s]


@inner_kernel
def _length(slope: float, spacing: tuple[float, float]) -> float:
    return math.sqrt(spacing[0] ** 2 + (slope * spacing[1]) ** 2)
