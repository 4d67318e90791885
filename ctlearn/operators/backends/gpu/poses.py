"""Joseph's projector for rays of any direction, its adjoint, and the gradient of any projection by its rays.

Each thread traces one ray, and a program walks its rays through the planes of their major axis in step. The
adjoint scatters through the same indices and weights, so its last bits differ from run to run.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ctlearn.devices import resident
from ctlearn.operators.backends.gpu import columns
from ctlearn.operators.backends.gpu.launch import (
    BORDER,
    count,
    kernel,
    launch,
    pack,
    split,
    volume_shape,
    wide,
)
from ctlearn.operators.backends.variants import lane_count
from ctlearn.operators.plans import MAJOR_MARGIN, Rays, plan_gradient

RAYS = 128  # of one program
_ROWS = 8  # of these, side by side: they read one 32-byte sector of a volume
_MARGIN = tl.constexpr(MAJOR_MARGIN)
_REACH = tl.constexpr(columns.REACH)


def project(images: Tensor, rays: Rays) -> Tensor:
    sinograms = images.new_empty(len(images), *rays.sinogram_shape)
    walk(pack(images), sinograms, rays, transpose=False)
    return sinograms


def project_transpose(sinograms: Tensor, rays: Rays) -> Tensor:
    batch = len(sinograms)
    lanes = lane_count(batch)
    nz, ny, nx = (size + 2 * BORDER.value for size in rays.shape)
    packed = sinograms.new_zeros(count(batch, lanes), ny, nx, nz, lanes)
    walk(packed, sinograms, rays, transpose=True)
    inside = slice(BORDER.value, -BORDER.value)
    return packed[:, inside, inside, inside].permute(0, 4, 3, 1, 2).contiguous().flatten(0, 1)[:batch]


def walk(packed: Tensor, sinograms: Tensor, rays: Rays, transpose: bool) -> None:
    """Fill `sinograms` from packed volumes, or add them to those volumes."""
    programs = (
        len(packed) * count(rays.rows, _ROWS) * count(len(rays.frames) * len(rays.cells), RAYS // _ROWS)
    )
    constants = packed.shape[-1], RAYS, _ROWS, transpose
    launch(_walk, programs, RAYS, packed, sinograms, *_scan(rays, sinograms), *constants)


def project_gradient(images: Tensor, sinograms: Tensor, rays: Rays) -> tuple[Tensor, Tensor]:
    views, bins, ndim = len(rays.frames), len(rays.cells), len(rays.shape)
    rows = _ROWS if ndim == 3 else 1
    pulls = images.new_zeros(views, bins, 3, 3, dtype=torch.float64)
    constants = ndim, lane_count(len(images)), RAYS, rows
    programs = count(views * bins, RAYS // rows)
    launch(_pull, programs, RAYS, pack(images), sinograms, pulls, *_scan(rays, images), *constants)
    return plan_gradient(pulls[..., -ndim:], rays)


def _scan(rays: Rays, data: Tensor) -> tuple[Tensor | float, ...]:
    """Return the arguments that describe a scan to the kernels here."""
    return (
        resident(rays.frames, data.device, torch.float64),
        resident(rays.cells, data.device, torch.float64),
        *(len(data), len(rays.frames), rays.rows, len(rays.cells), int(rays.parallel)),
        *volume_shape(rays.shape),
        *[1.0, *rays.spacing][-3:],
    )


@kernel
def _walk(
    packed: tl.tensor,
    sinograms: tl.tensor,
    frames: tl.tensor,
    cells: tl.tensor,
    batch: tl.int32,
    views: tl.int32,
    rows: tl.int32,
    bins: tl.int32,
    parallel: tl.int32,
    nz: tl.int32,
    ny: tl.int32,
    nx: tl.int32,
    z_spacing: tl.float32,
    y_spacing: tl.float32,
    x_spacing: tl.float32,
    LANES: tl.constexpr,
    RAYS: tl.constexpr,
    ROWS: tl.constexpr,
    TRANSPOSE: tl.constexpr,
) -> None:
    # Values broadcast against (ray, lane).
    first_column, rest = split(tl.program_id(0), views * bins, RAYS // ROWS)
    first_row, group = split(rest, rows, ROWS)
    column = first_column + tl.arange(0, RAYS)[:, None] // ROWS
    row = first_row + tl.arange(0, RAYS)[:, None] % ROWS
    lane = tl.arange(0, LANES)[None, :]
    item = group.to(tl.int64) * LANES + lane
    exists = (column < views * bins) & (row < rows)
    cell = sinograms + ((item * views + column // bins) * rows + row) * bins + column % bins

    axes, start, run = _ray(frames, cells, column, row, views, rows, bins, parallel, 3)
    path, begin, end = _path(axes, start, run, exists, (nz, ny, nx))
    length = _length(axes, path, (z_spacing, y_spacing, x_spacing))
    volume = packed + group * _packed_size(nz, ny, nx, 3) * LANES + lane
    total = tl.full((RAYS, LANES), 0.0, tl.float32)
    if TRANSPOSE:
        total = tl.load(cell, exists & (item < batch), 0.0) * length

    for m in range(begin, end):
        corners, u, w, inside = _corners(volume, m, axes, path, (nz, ny, nx), 3, LANES)
        weights = (1 - u - w + u * w, u - u * w, w - u * w, u * w)
        for corner in tl.static_range(4):
            if TRANSPOSE:
                tl.atomic_add(corners[corner], weights[corner] * total, inside, sem="relaxed")
            else:
                total += weights[corner] * tl.load(corners[corner])

    if not TRANSPOSE:
        tl.store(cell, total * length, exists & (item < batch))


@kernel
def _pull(
    packed: tl.tensor,
    sinograms: tl.tensor,
    pulls: tl.tensor,
    frames: tl.tensor,
    cells: tl.tensor,
    batch: tl.int32,
    views: tl.int32,
    rows: tl.int32,
    bins: tl.int32,
    parallel: tl.int32,
    nz: tl.int32,
    ny: tl.int32,
    nx: tl.int32,
    z_spacing: tl.float32,
    y_spacing: tl.float32,
    x_spacing: tl.float32,
    NDIM: tl.constexpr,
    LANES: tl.constexpr,
    RAYS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Store the pulls on each column that `plan_gradient` defines, as (z, y, x)."""
    first_column = tl.program_id(0) * (RAYS // ROWS)
    column = first_column + tl.arange(0, RAYS)[:, None] // ROWS
    lane = tl.arange(0, LANES)[None, :]
    spacing = (z_spacing, y_spacing, x_spacing)
    own = first_column + tl.arange(0, RAYS // ROWS)

    for first_row in range(0, rows, ROWS):
        row = first_row + tl.arange(0, RAYS)[:, None] % ROWS
        exists = (column < views * bins) & (row < rows)
        axes, start, run = _ray(frames, cells, column, row, views, rows, bins, parallel, NDIM)
        path, begin, end = _path(axes, start, run, exists, (nz, ny, nx))
        length = _length(axes, path, spacing)

        for group in range((batch + LANES - 1) // LANES):
            item = tl.cast(group, tl.int64) * LANES + lane
            image = packed + group * _packed_size(nz, ny, nx, NDIM) * LANES + lane
            total, by_u, by_w, late_u, late_w = _moments(
                image, begin, end, axes, path, (nz, ny, nx), NDIM, LANES
            )
            cell = sinograms + ((item * views + column // bins) * rows + row) * bins + column % bins
            weight = tl.load(cell, exists & (item < batch), 0.0)
            total = _over_lanes(weight * total) / (length * run[0])
            weight *= length
            _, u_spacing, w_spacing = _major_first(axes, spacing)
            start_u, end_u = _shared(
                weight, by_u, late_u, total * path[1] * u_spacing * u_spacing, start, run
            )
            start_w, end_w = _shared(
                weight, by_w, late_w, total * path[3] * w_spacing * w_spacing, start, run
            )
            on_start = _in_grid_order(axes, run, start_u, start_w)
            on_end = _in_grid_order(axes, run, end_u, end_w)
            for axis in tl.static_range(3):
                on_ray = (on_start[axis], on_end[axis], on_end[axis] * (row - (rows - 1) * 0.5))
                for kind in tl.static_range(3):
                    on_column = tl.sum(tl.reshape(on_ray[kind], (RAYS // ROWS, ROWS)), 1)
                    pull = pulls + wide(own, 9) + 3 * kind + axis
                    # One thread adds to each entry, always in the same order.
                    tl.atomic_add(pull, on_column, own < views * bins, sem="relaxed")


@triton.jit
def _ray(
    frames: tl.tensor,
    cells: tl.tensor,
    column: tl.tensor,
    row: tl.tensor,
    views: tl.tensor,
    rows: tl.tensor,
    bins: tl.tensor,
    parallel: tl.tensor,
    NDIM: tl.constexpr,
) -> tl.tensor:
    """Return a ray's axes for `_major_first`, and in that order its start and its run from there to its cell.

    They are float64, since a source may be a million voxels away.
    """
    frame = frames + tl.minimum(column // bins, views - 1) * (5 * NDIM) + NDIM
    cell = (
        tl.load(cells + column % bins * 2),
        tl.load(cells + column % bins * 2 + 1),
        row - (rows - 1) * 0.5,
    )
    x, dx = _coordinate(frame - 1, cell, parallel, NDIM)
    y, dy = _coordinate(frame - 2, cell, parallel, NDIM)
    if NDIM == 3:
        z, dz = _coordinate(frame - 3, cell, parallel, NDIM)
    else:
        z, dz = 0 * x, 0 * dx
    by_y = tl.abs(dy) > _MARGIN * tl.abs(dz)
    by_x = tl.abs(dx) > _MARGIN * tl.abs(tl.where(by_y, dy, dz))
    axes = (by_x, by_x | by_y)
    return axes, _major_first(axes, (z, y, x)), _major_first(axes, (dz, dy, dx))


@triton.jit
def _coordinate(frame: tl.tensor, cell: tl.tensor, parallel: tl.tensor, NDIM: tl.constexpr) -> tl.tensor:
    """Return one coordinate of a ray's start and of its run, by the formula of `Rays`."""
    side, bend, rise = cell
    across = side * tl.load(frame + 2 * NDIM)
    start = tl.load(frame) + tl.where(parallel != 0, across, 0.0)
    end = tl.load(frame + NDIM) + across + bend * tl.load(frame + 3 * NDIM) + rise * tl.load(frame + 4 * NDIM)
    return start, end - start


@triton.jit
def _major_first(axes: tl.tensor, point: tl.tensor) -> tl.tensor:
    """Return (z, y, x) as (m, u, w). The major axis is m, u lies in the slice, and w is z unless m is."""
    by_x, level = axes
    z, y, x = point
    return tl.where(by_x, x, tl.where(level, y, z)), tl.where(by_x, y, x), tl.where(level, z, y)


@triton.jit
def _in_grid_order(axes: tl.tensor, run: tl.tensor, u: tl.tensor, w: tl.tensor) -> tl.tensor:
    """Return a pull on a ray's end as (z, y, x). Moving that end along the ray changes nothing."""
    by_x, level = axes
    m = -(u * run[1] + w * run[2]) / run[0]
    return tl.where(level, w, m), tl.where(by_x, u, tl.where(level, m, w)), tl.where(by_x, m, u)


@triton.jit
def _path(
    axes: tl.tensor, start: tl.tensor, run: tl.tensor, exists: tl.tensor, shape: tl.tensor
) -> tl.tensor:
    """Return a ray's u and w in plane 0, their slopes and its first and last plane; and all rays' planes."""
    planes, nu, nw = _major_first(axes, shape)
    low = tl.maximum(tl.minimum(start[0], start[0] + run[0]).to(tl.float32), 0.0)
    high = tl.minimum(tl.maximum(start[0], start[0] + run[0]).to(tl.float32), planes - 1.0)
    u, u_slope, low, high = _cross(start[0], run[0], start[1], run[1], nu, low, high)
    w, w_slope, low, high = _cross(start[0], run[0], start[2], run[2], nw, low, high)
    hits = exists & (low <= high)
    first = tl.where(hits, tl.ceil(low), 1e9).to(tl.int32)
    last = tl.where(hits, high, -1.0).to(tl.int32)
    return (u + BORDER, u_slope, w + BORDER, w_slope, first, last), tl.min(first), tl.max(last) + 1


@triton.jit
def _cross(
    m: tl.tensor, dm: tl.tensor, u: tl.tensor, du: tl.tensor, size: tl.tensor, low: tl.tensor, high: tl.tensor
) -> tl.tensor:
    """Return a minor coordinate in plane 0, its slope, and those of the planes where it is in the grid."""
    start = (u - m * du / dm).to(tl.float32)
    slope = (du / dm).to(tl.float32)
    steep = tl.where(tl.abs(slope) < 1e-12, 1e-12, slope)
    enter = (-_REACH - start) / steep
    leave = (size - 1 + _REACH - start) / steep
    return start, slope, tl.maximum(low, tl.minimum(enter, leave)), tl.minimum(high, tl.maximum(enter, leave))


@triton.jit
def _length(axes: tl.tensor, path: tl.tensor, spacing: tl.tensor) -> tl.tensor:
    """Return a ray's length between two planes."""
    m, u, w = _major_first(axes, spacing)
    u *= path[1]
    w *= path[3]
    return tl.sqrt(m * m + u * u + w * w)


@triton.jit
def _packed_size(nz: tl.tensor, ny: tl.tensor, nx: tl.tensor, NDIM: tl.constexpr) -> tl.tensor:
    return wide((ny + 2 * BORDER) * (nx + 2 * BORDER), nz + 2 * BORDER if NDIM == 3 else 2)


@triton.jit
def _corners(
    image: tl.tensor,
    m: tl.tensor,
    axes: tl.tensor,
    path: tl.tensor,
    shape: tl.tensor,
    NDIM: tl.constexpr,
    LANES: tl.constexpr,
) -> tl.tensor:
    """Return the four voxels around a ray in plane m, its place between them, and whether it is in the grid.

    A ray that is not gets the border's corner. A plane has only the first two voxels.
    """
    u, u_slope, w, w_slope, first, last = path
    inside = (first <= m) & (m <= last)
    u = tl.where(inside, u + m * u_slope, 0.0)
    w = tl.where(inside, w + m * w_slope, 0.0)
    plane = tl.where(inside, m + BORDER, 0)
    i = u.to(tl.int32)
    j = w.to(tl.int32)
    height = shape[1] + 2 * BORDER
    width = shape[2] + 2 * BORDER
    if NDIM == 2:
        near = image + wide(tl.where(axes[0], (width + plane) * height, plane * width) + i, LANES)
        corners = (near, near + LANES, near, near)
    else:
        depth = (shape[0] + 2 * BORDER) * LANES
        m_line, u_line, w_line = _major_first(axes, (0, width, 1))
        line = plane * m_line + i * u_line + j * w_line
        level = tl.where(axes[1], j, plane) * LANES
        near = image + wide(line, depth) + level
        beside = wide(u_line, depth)
        above = tl.where(axes[1], LANES, wide(width, depth))
        corners = (near, near + beside, near + above, near + beside + above)
    return corners, u - i, w - j, inside


@triton.jit
def _moments(
    image: tl.tensor,
    begin: tl.tensor,
    end: tl.tensor,
    axes: tl.tensor,
    path: tl.tensor,
    shape: tl.tensor,
    NDIM: tl.constexpr,
    LANES: tl.constexpr,
) -> tl.tensor:
    """Return the sums along a ray of the image, of its slopes along u and w, and of those times the plane."""
    total = tl.full((path[0].shape[0], LANES), 0.0, tl.float32)
    by_u, by_w, late_u, late_w = total, total, total, total
    for m in range(begin, end):
        corners, u, w, _ = _corners(image, m, axes, path, shape, NDIM, LANES)
        near = tl.load(corners[0])
        u_slope = tl.load(corners[1]) - near
        value = near + u * u_slope
        if NDIM == 3:
            above = tl.load(corners[2])
            upper_slope = tl.load(corners[3]) - above
            w_slope = above + u * upper_slope - value
            value += w * w_slope
            u_slope += w * (upper_slope - u_slope)
            by_w += w_slope
            late_w += m * w_slope
        total += value
        by_u += u_slope
        late_u += m * u_slope
    return total, by_u, by_w, late_u, late_w


@triton.jit
def _over_lanes(values: tl.tensor) -> tl.tensor:
    return tl.sum(values, 1, keep_dims=True).to(tl.float64)


@triton.jit
def _shared(
    weight: tl.tensor,
    slopes: tl.tensor,
    late: tl.tensor,
    stretch: tl.tensor,
    start: tl.tensor,
    run: tl.tensor,
) -> tl.tensor:
    """Return the pulls on a ray's start and end along one minor axis. `stretch` is the pull of its length."""
    whole = _over_lanes(weight * slopes)
    on_end = (_over_lanes(weight * late) - start[0] * whole) / run[0] + stretch
    return whole - on_end, on_end
