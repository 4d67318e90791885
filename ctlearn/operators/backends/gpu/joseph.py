"""Joseph's projector and its adjoint, in a plane and in a volume.

A program walks a tile of neighbouring rays through the planes of their major axis in step, so its reads lie
side by side. A plane is stored twice for that, once transposed. A volume is stored with z innermost: there
the rays of one detector column are neighbours from every angle.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ctlearn.devices import resident
from ctlearn.operators.backends.gpu.launch import from_lanes, kernel, launch, to_lanes
from ctlearn.operators.plans import MAJOR_MARGIN, Rays

_RAYS = tl.constexpr(256)  # per program
_MARGIN = tl.constexpr(MAJOR_MARGIN)


def project(images: Tensor, rays: Rays) -> Tensor:
    x = to_lanes(images)
    if len(rays.shape) == 2:
        packed = x.new_empty(len(x), 2, x[0].numel())
        packed[:, 0].view_as(x).copy_(x)
        packed[:, 1].view_as(x.transpose(1, 2)).copy_(x.transpose(1, 2))
    else:
        packed = x.movedim(1, 3).contiguous()
    sinograms = images.new_empty(len(images), *rays.sinogram_shape)
    walk(packed, sinograms, rays, transpose=False)
    return sinograms


def project_transpose(sinograms: Tensor, rays: Rays) -> Tensor:
    groups, *_, lanes = to_lanes(sinograms).shape
    *depth, height, width = rays.shape
    packed = sinograms.new_zeros(groups, 1 if depth else 2, height, width, *depth, lanes)
    walk(packed, sinograms, rays, transpose=True)
    if depth:
        return from_lanes(packed[:, 0].movedim(3, 1))
    return from_lanes(packed[:, 0] + packed[:, 1].view(groups, width, height, lanes).transpose(1, 2))


def walk(packed: Tensor, sinograms: Tensor, rays: Rays, transpose: bool) -> None:
    """Fill `sinograms` from images in the kernel's layout, or add them to those images."""
    views, bins = len(rays.frames), len(rays.cells)
    tile_rows = min(32, triton.next_power_of_2(rays.rows))
    tiles = triton.cdiv(views * bins * tile_rows, _RAYS.value)
    launch(
        _joseph,
        (tiles * len(packed), triton.cdiv(rays.rows, tile_rows)),
        packed,
        sinograms,
        *(resident(table, packed.device, torch.float64) for table in (rays.frames, rays.cells)),
        *(views, rays.rows, bins, tiles, tile_rows, int(rays.parallel)),
        *[1, *rays.shape][-3:],
        *[1.0, *rays.spacing][-3:],
        NDIM=len(rays.shape),
        LANES=len(sinograms) // len(packed),
        TRANSPOSE=transpose,
        num_warps=8,
    )


@kernel
def _joseph(
    packed: tl.tensor,
    sinograms: tl.tensor,
    frames: tl.tensor,
    cells: tl.tensor,
    views: tl.int32,
    rows: tl.int32,
    bins: tl.int32,
    tiles: tl.int32,
    tile_rows: tl.int32,
    parallel: tl.int32,
    nz: tl.int32,
    ny: tl.int32,
    nx: tl.int32,
    z_spacing: tl.float32,
    y_spacing: tl.float32,
    x_spacing: tl.float32,
    NDIM: tl.constexpr,
    LANES: tl.constexpr,
    TRANSPOSE: tl.constexpr,
) -> None:
    # Values are (ray, 1) or (ray, lane). A column is a bin of a view.
    ray, lane = tl.arange(0, _RAYS)[:, None], tl.arange(0, LANES)[None, :]
    group, tile = (tl.program_id(0) // tiles).to(tl.int64), (tl.program_id(0) % tiles).to(tl.int64)
    column, row = (
        tile * (_RAYS // tile_rows) + ray // tile_rows,
        tl.program_id(1) * tile_rows + ray % tile_rows,
    )
    view, k = column // bins, column % bins
    exists = (view < views) & (row < rows)
    cell = sinograms + (((group * LANES + lane) * views + view) * rows + row) * bins + k

    # Each ray's start a and direction d, in float64: a source may be a million voxels away.
    frame = frames + tl.minimum(view, views - 1) * (5 * NDIM) + NDIM
    side, bend, rise = tl.load(cells + 2 * k), tl.load(cells + 2 * k + 1), row - (rows - 1) * 0.5
    ax, dx = _line(frame - 1, side, bend, rise, parallel, NDIM)
    ay, dy = _line(frame - 2, side, bend, rise, parallel, NDIM)
    if NDIM == 3:
        az, dz = _line(frame - 3, side, bend, rise, parallel, NDIM)
    else:
        az, dz = 0 * ax, 0 * dx
    by_y = tl.abs(dy) > _MARGIN * tl.abs(dz)
    by_x = tl.abs(dx) > _MARGIN * tl.abs(tl.where(by_y, dy, dz))
    flat = by_x | by_y

    # The major axis is m. Of the others, u lies in the slice, and w is z unless m is.
    am, dm = tl.where(by_x, ax, tl.where(by_y, ay, az)), tl.where(by_x, dx, tl.where(by_y, dy, dz))
    nm, nu, nw = tl.where(by_x, nx, tl.where(by_y, ny, nz)), tl.where(by_x, ny, nx), tl.where(flat, nz, ny)
    low = tl.maximum(tl.minimum(am, am + dm).to(tl.float32), 0.0)
    high = tl.minimum(tl.maximum(am, am + dm).to(tl.float32), nm - 1.0)
    u0, du, low, high = _cross(am, dm, tl.where(by_x, ay, ax), tl.where(by_x, dy, dx), nu, low, high)
    if NDIM == 3:
        w0, dw, low, high = _cross(am, dm, tl.where(flat, az, ay), tl.where(flat, dz, dy), nw, low, high)
        y_stride = nx * nz
        m_stride = tl.where(by_x, nz, tl.where(by_y, y_stride, 1))
        u_stride, w_stride = tl.where(by_x, y_stride, nz), tl.where(flat, 1, y_stride)
        origin = group * ny * y_stride
    else:
        m_stride, u_stride = nu, 1
        origin = (2 * group + by_x.to(tl.int64)) * ny * nx
    hits = exists & (low <= high)
    first, end = tl.where(hits, tl.ceil(low), nm).to(tl.int32), tl.where(hits, high + 1, 0).to(tl.int32)

    run, x_run = dm.to(tl.float32), dx.to(tl.float32) * x_spacing
    y_run, z_run = dy.to(tl.float32) * y_spacing, dz.to(tl.float32) * z_spacing
    length = tl.sqrt(x_run * x_run + y_run * y_run + z_run * z_run) / tl.abs(run)  # from plane to plane
    total = tl.load(cell, exists, 0.0) * length if TRANSPOSE else tl.full((_RAYS, LANES), 0.0, tl.float32)

    for m in range(tl.min(first), tl.max(end)):
        u = u0 + m * du
        i = tl.floor(u).to(tl.int32)
        at = origin + m * m_stride.to(tl.int64) + i.to(tl.int64) * u_stride
        live, u_part = (first <= m) & (m < end), u - tl.floor(u)
        if NDIM == 3:
            w = w0 + m * dw
            j, w_part = tl.floor(w).to(tl.int32), w - tl.floor(w)
            at += j.to(tl.int64) * w_stride
        for corner in tl.static_range(2 * NDIM - 2):
            voxel, weight = at + corner % 2 * u_stride, u_part if corner % 2 else 1 - u_part
            inside = live & (i >= -(corner % 2)) & (i < nu - corner % 2)
            if NDIM == 3:
                voxel += corner // 2 * w_stride
                weight *= w_part if corner // 2 else 1 - w_part
                inside &= (j >= -(corner // 2)) & (j < nw - corner // 2)
            if TRANSPOSE:
                tl.atomic_add(packed + voxel * LANES + lane, weight * total, inside, sem="relaxed")
            else:
                total += weight * tl.load(packed + voxel * LANES + lane, inside, 0.0)

    if not TRANSPOSE:
        tl.store(cell, total * length, exists)


@triton.jit
def _line(
    frame: tl.tensor,
    side: tl.tensor,
    bend: tl.tensor,
    rise: tl.tensor,
    parallel: tl.tensor,
    NDIM: tl.constexpr,
) -> tl.tensor:
    """One coordinate of a ray's start and of its direction, by the formula of `Rays`."""
    across = side * tl.load(frame + 2 * NDIM)
    start = tl.load(frame) + tl.where(parallel != 0, across, 0.0)
    end = tl.load(frame + NDIM) + across + bend * tl.load(frame + 3 * NDIM) + rise * tl.load(frame + 4 * NDIM)
    return start, end - start


@triton.jit
def _cross(
    am: tl.tensor, dm: tl.tensor, a: tl.tensor, d: tl.tensor, n: tl.tensor, low: tl.tensor, high: tl.tensor
) -> tl.tensor:
    """A minor coordinate at plane 0, its slope, and those of the planes low…high where it is in the grid."""
    run = dm.to(tl.float32)
    start, slope = (a * dm - am * d).to(tl.float32) / run, d.to(tl.float32) / run
    steep = tl.where(tl.abs(slope) < 1e-12, 1e-12, slope)
    enter, leave = (-1 - start) / steep, (n - start) / steep
    return start, slope, tl.maximum(low, tl.minimum(enter, leave)), tl.minimum(high, tl.maximum(enter, leave))
