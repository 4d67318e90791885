"""Joseph's projector in a volume, and its adjoint.

Views go in parts, each of which touches only the slices that it crosses. Where the detector's columns follow
z and are not short, that slab passes through the cache in bands of a few planes of one major axis, with z
innermost. The columns of all views cross one narrow tile of a band before the next. All other views go to
`rays3d`. In the adjoint each thread owns whole bands, so that no two add to the same voxel.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from ctlearn.operators.backends.cpu import rays3d, tracing
from ctlearn.operators.backends.cpu.lines import batches, turn, workspace, zero_lines
from ctlearn.operators.backends.cpu.simd import WIDTH
from ctlearn.operators.backends.cpu.threads import run, split
from ctlearn.operators.plans import Rays

_VIEWS = 64  # per part: enough to pay for copying the slab
_PLANES, _THIN = 32, 32  # per band, or twice as many in a slab of no more than so many slices
# Columns of fewer than _TALL rows lose to single rays, if those take _LONG steps or more for each row.
_TALL, _LONG = 12 if WIDTH == 16 else 48, 8
_ORDERS = {1: (1, 2, 0), 2: (2, 1, 0)}  # a band's axes, for each major axis


class _Part(NamedTuple):
    views: ndarray
    frames: ndarray  # measured from the slab's corner
    slab: slice
    axes: list[int]  # the major axes of its columns
    by_columns: bool
    row_order: slice  # in which z grows


def project(images: Tensor, rays: Rays) -> Tensor:
    result = images.new_zeros(len(images), *rays.sinogram_shape)

    def task(part: _Part) -> None:
        if not part.by_columns:
            rays3d.project(images.numpy()[:, part.slab], result.numpy(), rays, part.views, part.frames)
            return
        for batch in _batches(len(images), part):
            x, y = (data.numpy()[batch] for data in (images, result))
            _project_part(x[:, part.slab], rays, part, y[:, :, part.row_order])

    run(task, _parts(rays, split(len(rays.frames), _VIEWS)))
    return result


def project_transpose(sinograms: Tensor, rays: Rays) -> Tensor:
    result = sinograms.new_zeros(len(sinograms), *rays.shape)
    for part in _parts(rays, [slice(k, k + _VIEWS) for k in range(0, len(rays.frames), _VIEWS)]):
        if not part.by_columns:
            rays3d.project_transpose(
                result.numpy()[:, part.slab], sinograms.numpy(), rays, part.views, part.frames
            )
            continue
        for batch in _batches(len(result), part):
            x, y = (data.numpy()[batch] for data in (result, sinograms))
            _spread_part(y[:, :, part.row_order], rays, part, x[:, part.slab])
    return result


def _parts(rays: Rays, pieces: list[slice]) -> Iterator[_Part]:
    """The parts that hit the grid, with the views sorted by height."""
    order = np.argsort(rays.frames.numpy()[:, 0, 0], kind="stable")
    for piece in pieces:
        frames = rays.frames.numpy()[order[piece]]
        direction = -1 if frames[0, 4, 0] < 0 else 1
        frames[:, 4] *= direction
        low, high, upright, axes = tracing.survey(frames, rays.cells.numpy(), rays.rows, tuple(rays.shape))
        if low < high:
            frames[:, :2, 0] -= low
            by_columns = upright and (rays.rows >= _TALL or max(rays.shape[1:]) < _LONG * rays.rows)
            frames[:, 4] *= 1 if by_columns else direction
            rows = slice(None, None, direction)
            yield _Part(
                order[piece], frames, slice(low, high), np.flatnonzero(axes).tolist(), by_columns, rows
            )


def _planes(part: _Part) -> int:
    return _PLANES * (2 if part.slab.stop - part.slab.start <= _THIN else 1)


def _batches(total: int, part: _Part) -> list[slice]:
    return batches(total, _planes(part) ** 2 * (part.slab.stop - part.slab.start))  # about a tile's voxels


def _project_part(x: ndarray, rays: Rays, part: _Part, y: ndarray) -> None:
    columns, sums = zero_lines((len(x), len(part.views), len(rays.cells), rays.rows), x.dtype)
    for axis in part.axes:
        planes = min(_planes(part), x.shape[1 + axis])
        band, inside = _zero_band(x, axis, planes)
        for first in range(0, x.shape[1 + axis], planes):
            for voxels, lines in _pairs(x, inside, axis, first):
                turn(voxels, lines, False)
            _sweep(band, x, axis, first, rays, part, columns, False)
    for k, view in enumerate(part.views):
        tracing.scale_by_length(sums[:, k], part.frames[k], rays.cells.numpy(), tuple(rays.spacing))
        turn(sums[:, k], y[:, view], False)


def _spread_part(y: ndarray, rays: Rays, part: _Part, x: ndarray) -> None:
    columns, values = zero_lines((len(x), len(part.views), len(rays.cells), rays.rows), x.dtype)

    def read(views: slice) -> None:
        for k in range(views.start, views.stop):
            turn(y[:, part.views[k]], values[:, k], False)
            tracing.scale_by_length(values[:, k], part.frames[k], rays.cells.numpy(), tuple(rays.spacing))

    def spread(axis: int, planes: slice) -> None:
        band, inside = _zero_band(x, axis, planes.stop - planes.start)
        _sweep(band, x, axis, planes.start, rays, part, columns, True)
        for voxels, lines in _pairs(x, inside, axis, planes.start):
            turn(lines, voxels, True)

    run(read, split(len(part.views), _VIEWS))
    for axis in part.axes:
        run(partial(spread, axis), split(x.shape[1 + axis], _planes(part)))


def _zero_band(x: ndarray, axis: int, planes: int) -> tuple[ndarray, ndarray]:
    return zero_lines((len(x), planes, *(x.shape[1 + k] for k in _ORDERS[axis][1:])), x.dtype)


def _pairs(x: ndarray, band: ndarray, axis: int, first: int) -> Iterator[tuple[ndarray, ndarray]]:
    """Each volume's share of a band, and its place there: (y, z, x) and (y, x, z)."""
    for volume, lines in zip(x, band, strict=True):
        voxels = volume[(slice(None),) * axis + (slice(first, first + len(lines)),)]
        lines = lines[: voxels.shape[axis]]
        yield voxels.swapaxes(0, 1), lines.swapaxes(0, 1) if axis == 2 else lines


def _sweep(
    band: ndarray,
    x: ndarray,
    axis: int,
    first: int,
    rays: Rays,
    part: _Part,
    columns: ndarray,
    transpose: bool,
) -> None:
    order = list(_ORDERS[axis])
    frames = np.ascontiguousarray(part.frames[..., order])
    frames[:, :2, 0] -= first
    shape = (min(band.shape[1], x.shape[1 + axis] - first), *(x.shape[1 + k] for k in order[1:]))
    tiles = tracing.tiles(frames, rays.cells.numpy(), axis, shape)
    by_tile = tiles.argsort(None, "stable")[np.count_nonzero(tiles < 0) :]
    scan = frames, rays.cells.numpy(), rays.rows, np.stack(np.unravel_index(by_tile, tiles.shape), 1)
    tracing.sweep_columns(band, shape, *scan, workspace(shape[0], rays.rows, x.dtype), columns, transpose)
