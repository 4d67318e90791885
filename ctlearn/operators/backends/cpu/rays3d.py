"""Joseph's projector in a volume for rays of any direction, and its adjoint.

It is `joseph2d` with a second minor axis: rays are traced into a table and sorted, and run through bands that
are sheared along both. Eight steps then read nine vectors.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ctlearn.operators.backends.cpu import shear
from ctlearn.operators.backends.cpu.shear import EIGHT, ONE
from ctlearn.operators.backends.cpu.simd import Lanes, load, splat, store, stretch, tile
from ctlearn.operators.backends.cpu.threads import aligned_zeros, inner_kernel, run, split
from ctlearn.operators.backends.cpu.tracing import Point, Shape, direction, major_axis
from ctlearn.operators.plans import Rays

_ORDERS = ((0, 1, 2), (1, 0, 2), (2, 0, 1))  # a band's planes, lines and voxels, for each major axis
_BLOCKS = 16  # per band
_RAYS, _VOXELS_PER_RAY = 1 << 19, 32  # a table has at least so many rays, and enough to pay for its bands
_STRIP = 8  # rows: the rays of a narrow strip of the detector share their cache lines
_CLASSES = 21

# From plane `first` up to `end`, a ray is at the line and the voxel `start` + plane * `slope`.
_RAY = np.dtype([("start", "f8", 2), ("slope", "f8", 2), ("index", "i8"), ("first", "i4"), ("end", "i4")])


class _Table(NamedTuple):
    """The rays of some views that have one major axis: rays[order]."""

    axis: int
    rays: ndarray
    keys: ndarray
    order: ndarray
    borders: tuple[int, int]


def project(x: ndarray, y: ndarray, rays: Rays, views: ndarray, frames: ndarray) -> None:
    """Add the integrals of volumes x to some views of the sinograms y. `frames` are those views' own."""
    for some in _chunks(x, rays, len(views)):
        for table in _tables(x, rays, views, frames, some):
            for items in shear.groups(len(x), (2, 1)):
                blocks = -(-x.shape[1 + table.axis] // 8)
                for first in range(0, blocks, _BLOCKS):
                    _run(x[items], y[items], rays, table, False, slice(first, min(first + _BLOCKS, blocks)))


def project_transpose(x: ndarray, y: ndarray, rays: Rays, views: ndarray, frames: ndarray) -> None:
    """The transpose of `project`, on all threads."""
    chunks, threads = _chunks(x, rays, len(views)), torch.get_num_threads()
    for k in range(0, len(chunks), threads):
        for tables in run(lambda some: list(_tables(x, rays, views, frames, some)), chunks[k : k + threads]):
            for table in tables:
                for items in shear.groups(len(x), (2, 1)):
                    bands = split(-(-x.shape[1 + table.axis] // 8), _BLOCKS)
                    run(partial(_run, x[items], y[items], rays, table, True), bands)


def _chunks(x: ndarray, rays: Rays, views: int) -> list[slice]:
    count = -(-views * rays.rows * len(rays.cells) // max(_RAYS, math.prod(x.shape[1:]) // _VOXELS_PER_RAY))
    each = -(-views // count)
    return [slice(first, first + each) for first in range(0, views, each)]


def _tables(x: ndarray, rays: Rays, views: ndarray, frames: ndarray, some: slice) -> Iterator[_Table]:
    most = len(views[some]) * rays.rows * len(rays.cells)
    table, keys, steepest = np.empty(most, _RAY), np.empty(most, np.uint16), np.full((3, 2), -1.0)
    scan = frames[some], views[some], rays.cells.numpy(), rays.rows
    count = _trace(*scan, x.shape[1:], table, keys, steepest)
    order = keys[:count].argsort(kind="stable")
    ends = keys[:count].searchsorted(np.array([1, 2], np.uint16) * np.uint16(32 * _CLASSES**2), sorter=order)
    for axis, part in enumerate(np.split(order, ends)):
        if len(part):
            yield _Table(
                axis, table, keys, part, (shear.border(steepest[axis, 0]), shear.border(steepest[axis, 1]))
            )


def _run(x: ndarray, y: ndarray, rays: Rays, table: _Table, transpose: bool, blocks: slice) -> None:
    """Add some blocks of the volumes to the sinograms, or the other way round."""
    order, items = _ORDERS[table.axis], (0,) * len(x)
    x = x.transpose(0, *(1 + k for k in order))[:, 8 * blocks.start : 8 * blocks.stop]
    sides = ((n + 2 * border) | 1 for n, border in zip(x.shape[2:], table.borders, strict=True))
    band = aligned_zeros((blocks.stop - blocks.start, *sides, len(x), 8), x.dtype)
    shifts = np.stack([shear.shifts_for(slope, x.dtype) for slope in table.rays["slope"][table.order[0]]])
    borders, spacing = np.array(table.borders)[:, None], tuple(rays.spacing[k] for k in order)
    if not transpose:
        shear.exchange(x, band, borders - shifts, False)
    sinograms, values = y.reshape(len(y), -1), np.empty(len(y), y.dtype)
    _sweep(band, blocks.start, shifts, table, spacing, sinograms, values, items, 8 * items, transpose)
    if transpose:
        shear.exchange(x, band, borders - shifts, True)


@inner_kernel
def _trace(
    frames: ndarray,
    views: ndarray,
    cells: ndarray,
    rows: int,
    shape: Shape,
    table: ndarray,
    keys: ndarray,
    steepest: ndarray,
) -> int:
    """List the rays that hit the grid, with keys to sort them by, and find each axis's steepest slopes."""
    count = 0
    for view in range(len(frames)):
        f = frames[view]
        for strip in range(0, rows, _STRIP):
            for k in range(len(cells)):
                for row in range(strip, min(strip + _STRIP, rows)):
                    dz, dy, dx = direction(f, cells[k, 0], cells[k, 1], row - (rows - 1) / 2)
                    z, y, x = (f[0, 0], dz, shape[0]), (f[0, 1], dy, shape[1]), (f[0, 2], dx, shape[2])
                    axis = major_axis(dz, dy, dx)
                    (source, length, planes), line, voxel = (
                        (z, y, x) if axis == 0 else (y, z, x) if axis == 1 else (x, z, y)
                    )
                    slopes = line[1] / length, voxel[1] / length
                    starts = line[0] - source * slopes[0], voxel[0] - source * slopes[1]
                    enter, leave = shear.inside(starts[0], slopes[0], line[2], 0.0, planes - 1.0)
                    enter, leave = shear.inside(starts[1], slopes[1], voxel[2], enter, leave)
                    first, end = shear.plane_range(source, length, enter, leave)
                    if first == end:
                        continue
                    ray = table[count]
                    ray.index, ray.first, ray.end = (views[view] * rows + row) * len(cells) + k, first, end
                    for j in range(2):
                        ray.start[j], ray.slope[j] = starts[j], slopes[j]
                        steepest[axis, j] = max(steepest[axis, j], abs(slopes[j]))
                    outer, inner = shear.slope_class(slopes[0]), shear.slope_class(slopes[1])
                    inner = (
                        _CLASSES - 1 - inner if outer & 1 else inner
                    )  # back and forth, which spares shears
                    keys[count] = ((axis * _CLASSES + outer) * _CLASSES + inner) * 32 + strip // _STRIP % 32
                    count += 1
    return count


@inner_kernel
def _sweep(
    band: ndarray,
    first: int,
    shifts: ndarray,
    table: _Table,
    spacing: Point,
    sinograms: ndarray,
    values: ndarray,
    items: Lanes,
    lanes: Lanes,
    transpose: bool,
) -> None:
    """Add a band that starts at block `first` to the rays, or the other way round."""
    real, n, lines, kind = band.dtype.type, len(lanes), band.shape[1], -1
    apart = band.shape[2] * n
    for r in table.order:
        ray = table.rays[r]
        low, high = max(ray.first - 8 * first, 0), min(ray.end - 8 * first, 8 * len(band))
        if low >= high:
            continue
        if table.keys[r] >> 5 != kind:
            kind = table.keys[r] >> 5
            shear.shear(band, apart, shifts[0], ray.slope[0], lanes)
            shear.shear(band, n, shifts[1], ray.slope[1], lanes)
        block, index = low >> 3, np.uint64(ray.index)
        line, line_step, line_phase, line_advance, line_lead = shear.aim(
            ray.start[0] + table.borders[0], ray.slope[0], first + block, shifts[0]
        )
        line, line_step = line + (block * lines << 32), line_step + (lines << 32)
        voxel, step, phase, advance, lead = shear.aim(
            ray.start[1] + table.borders[1], ray.slope[1], first + block, shifts[1]
        )
        squared = spacing[0] ** 2 + (ray.slope[0] * spacing[1]) ** 2 + (ray.slope[1] * spacing[2]) ** 2
        length = splat(real(math.sqrt(squared) / ONE**2), EIGHT)
        while low < high:
            low, count, scale = shear.next_stretch(low, high, length, real)
            value = splat(real(0), lanes)
            if transpose:
                for s in range(len(items)):
                    values[s] = sinograms[s, index]
                value = stretch(load(values, 0, items), lanes) * tile(scale, lanes)
            for _ in range(count):
                at, three = (line >> 32) * apart + (voxel >> 32) * n, shear.weights(phase, lead, real)
                a, b, c = shear.weights(line_phase, line_lead, real)
                if transpose:
                    shear.spread(band, at, three, tile(a, lanes) * value, lanes)
                    shear.spread(band, at + apart, three, tile(b, lanes) * value, lanes)
                    shear.spread(band, at + 2 * apart, three, tile(c, lanes) * value, lanes)
                else:
                    part = tile(a, lanes) * shear.interpolate(band, at, three, lanes)
                    part += tile(c, lanes) * shear.interpolate(band, at + 2 * apart, three, lanes)
                    value += part + tile(b, lanes) * shear.interpolate(band, at + apart, three, lanes)
                line, line_phase = line + line_step, line_phase + line_advance
                voxel, phase = voxel + step, phase + advance
            if not transpose:
                store(values, 0, shear.block_sums(value * tile(scale, lanes)))
                for s in range(len(items)):
                    sinograms[s, index] += values[s]
