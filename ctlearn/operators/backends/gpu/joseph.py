"""Joseph's projector and its exact adjoint, for rays that form columns: in a plane, on circles and helices.

Both gather, so both are deterministic. They take their weights from the same tables, which `columns`
describes. Whatever depends only on a column is found once for all its rows, and for all lanes.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ctlearn.devices import derived
from ctlearn.operators.backends.gpu.columns import CELLS_PER_BIN, columns_of
from ctlearn.operators.backends.gpu.launch import (
    BORDER,
    count,
    fetch,
    hat,
    kernel,
    launch,
    pack,
    split,
    transposing_tile,
    view_spans,
    volume_shape,
    wide,
)
from ctlearn.operators.backends.variants import lane_count
from ctlearn.operators.plans import Rays


class RayTile(NamedTuple):
    """The rays of one program. Neighbouring views cross nearly the same voxels, and share the cache."""

    views: int
    bins: int
    rows: int  # side by side, a thread for each
    repeats: int  # how many of these rows each thread takes
    unroll: int  # planes whose reads are under way together

    @property
    def threads(self) -> int:
        return self.views * self.bins * self.rows


class VoxelTile(NamedTuple):
    """The voxels of one program of the adjoint."""

    side: int  # along y and x
    run: int  # neighbours along u that one thread takes, so that it reads a column once for all
    slices: int  # side by side, a thread for each
    repeats: int  # how many of these slices each thread takes, with one lane
    taps: int  # rows that are read together

    @property
    def threads(self) -> int:
        return self.side * self.side // self.run * self.slices


# benchmarks/gpu.py times other tiles against these.
RAY_TILES = {
    "plane": RayTile(4, 64, 1, 1, 4),
    "short": RayTile(2, 16, 8, 2, 2),
    "tall": RayTile(2, 4, 32, 4, 1),
}
VOXEL_TILES = {
    "plane": VoxelTile(16, 4, 1, 1, 1),
    "short": VoxelTile(8, 4, 8, 2, 3),
    "tall": VoxelTile(4, 4, 32, 4, 3),
}
# A small image has too few voxels to occupy a GPU, so its views are shared out until this many threads run.
BUSY_THREADS = 1 << 19
_LEAST_VIEWS = 8  # in such a share
_ROUNDING = tl.constexpr(0.02)  # voxels: by how much a fan's formula may misplace a column
_CELLS_PER_BIN = tl.constexpr(CELLS_PER_BIN)


def project(images: Tensor, rays: Rays, variant: str) -> Tensor:
    table = columns_of(rays, images.device)
    batch = images.shape[0]
    views, bins = table.ranks.shape
    lanes = lane_count(batch)
    tile = RAY_TILES[variant]
    programs = count(views, tile.views) * count(bins, tile.bins) * count(rays.rows, tile.rows * tile.repeats)
    sinograms = images.new_empty(batch, *rays.sinogram_shape)
    launch(
        _project,
        programs * count(batch, lanes),
        tile.threads,
        *(pack(images), sinograms, table.ranks, table.paths, table.heights, table.details),
        *(batch, views, rays.rows, bins, *volume_shape(rays.shape), rays.spacing[0]),
        *(len(rays.shape), lanes, *tile),
    )
    return sinograms


def project_transpose(sinograms: Tensor, rays: Rays, variant: str) -> Tensor:
    table = columns_of(rays, sinograms.device)
    batch = sinograms.shape[0]
    views, bins = table.ranks.shape
    ndim = len(rays.shape)
    lanes = lane_count(batch)
    groups = count(batch, lanes)
    side, run, slices, repeats, taps = VOXEL_TILES[variant]
    repeats = max(1, repeats // lanes)

    depth = count(rays.rows, taps) * taps
    packed = sinograms.new_empty(groups, views * bins, depth, lanes)
    tile = transposing_tile(ndim)
    launch(
        _weigh,
        groups * views * count(bins, tile[0]) * count(depth, tile[1]),
        256,
        *(sinograms, packed, table.ranks, table.heights, table.details),
        *(batch, views, rays.rows, bins, depth, rays.spacing[0], ndim, lanes, *tile),
    )

    nz, ny, nx = volume_shape(rays.shape)
    slab = slices * repeats
    spans = table.ranks  # which a plane does not read
    if ndim == 3:
        spans = derived(
            table.levels, slab, lambda: view_spans(table.levels[:, 0], table.levels[:, 1], nz, slab)
        )
    threads = VOXEL_TILES[variant].threads
    programs = groups * count(nz, slab) * count(ny, side) * count(nx, side)
    shares = max(1, min(BUSY_THREADS // (programs * threads), views // _LEAST_VIEWS))
    images = sinograms.new_empty(shares, batch, *rays.shape)
    launch(
        _gather,
        programs * shares,
        threads,
        *(packed, images, table.paths, table.heights, table.details, table.fans, table.lookup, spans),
        *(batch, shares, views, depth, bins, nz, ny, nx),
        *(ndim, lanes, side, run, slices, repeats, taps),
    )
    return images.sum(0) if shares > 1 else images.view(batch, *rays.shape)


@kernel
def _project(
    packed: tl.tensor,
    sinograms: tl.tensor,
    ranks: tl.tensor,
    paths: tl.tensor,
    heights: tl.tensor,
    details: tl.tensor,
    batch: tl.int32,
    views: tl.int32,
    rows: tl.int32,
    bins: tl.int32,
    nz: tl.int32,
    ny: tl.int32,
    nx: tl.int32,
    z_spacing: tl.float32,
    NDIM: tl.constexpr,
    LANES: tl.constexpr,
    VIEWS: tl.constexpr,
    BINS: tl.constexpr,
    ROWS: tl.constexpr,
    REPEATS: tl.constexpr,
    UNROLL: tl.constexpr,
) -> None:
    # Values broadcast against (repeat, thread, lane). Programs that run together have the same rows, and so
    # read one slab of the volume.
    first_bin, rest = split(tl.program_id(0), bins, BINS)
    first_view, rest = split(rest, views, VIEWS)
    first_row, group = split(rest, rows, ROWS * REPEATS)
    thread = tl.arange(0, VIEWS * BINS * ROWS)[None, :, None]
    lane = tl.arange(0, LANES)[None, None, :]
    row = first_row + tl.arange(0, REPEATS)[:, None, None] * ROWS + thread % ROWS
    k = first_bin + thread // ROWS % BINS
    view = first_view + thread // (ROWS * BINS)

    view_start = tl.minimum(view, views - 1) * bins
    column = view_start + tl.load(ranks + view_start + tl.minimum(k, bins - 1))
    start = tl.load(paths + 2 * column)
    slope = tl.load(paths + 2 * column + 1)
    middle = tl.load(details + 4 * column)
    extent = tl.load(details + 4 * column + 1)
    by_x = tl.load(details + 4 * column + 2) != 0
    exists = (view < views) & (k < bins) & (row < rows)
    hits = exists & (extent >= 0)

    height = ny + 2 * BORDER
    width = nx + 2 * BORDER
    if NDIM == 2:
        depth = 1
        m_stride = tl.where(by_x, height, width)
        u_stride = 1
        origin = tl.where(by_x, height * width, 0) + BORDER * m_stride
        rise = 0.0
    else:
        depth = nz + 2 * BORDER
        m_stride = tl.where(by_x, 1, width)
        u_stride = tl.where(by_x, width, 1)
        origin = BORDER * m_stride
        level = tl.load(heights + 4 * column) + row * tl.load(heights + 4 * column + 2) + BORDER
        climb = tl.load(heights + 4 * column + 1) + row * tl.load(heights + 4 * column + 3)
        rise = climb * z_spacing
        hits &= tl.abs(level + middle * climb - (depth - 1) / 2) < (depth - 1) / 2 + extent * tl.abs(climb)
    image = packed + group.to(tl.int64) * (4 - NDIM) * height * width * depth * LANES

    total = tl.full((REPEATS, VIEWS * BINS * ROWS, LANES), 0.0, tl.float32)
    end = tl.max(tl.where(hits, middle + extent + 1, 0.0)).to(tl.int32)
    begin = tl.min(tl.where(hits, middle - extent, end)).to(tl.int32)
    for m in tl.range(begin, end, loop_unroll_factor=UNROLL):
        plane = tl.cast(m, tl.float32)
        u = start + plane * slope
        i = u.to(tl.int32)
        upper = u - i
        # A column that is not in the grid here reads the border's corner.
        line = tl.where(tl.abs(plane - middle) <= extent, origin + m * m_stride + i * u_stride, 0)
        near = image + wide(line, depth * LANES)
        if NDIM == 2:
            total += (1 - upper) * fetch(near, LANES)
            total += upper * fetch(near + LANES, LANES)
        else:
            far = image + wide(line + u_stride, depth * LANES)
            z = tl.minimum(tl.maximum(level + plane * climb, 0.0), depth - 2.0)
            j = z.to(tl.int32)
            near += j * LANES
            far += j * LANES
            below = (1 - upper) * fetch(near, LANES) + upper * fetch(far, LANES)
            above = (1 - upper) * fetch(near + LANES, LANES) + upper * fetch(far + LANES, LANES)
            total += below + (z - j) * (above - below)

    item = group.to(tl.int64) * LANES + lane
    length = tl.sqrt(tl.load(details + 4 * column + 3) + rise * rise)
    tl.store(
        sinograms + ((item * views + view) * rows + row) * bins + k, total * length, exists & (item < batch)
    )


@kernel
def _weigh(
    sinograms: tl.tensor,
    packed: tl.tensor,
    ranks: tl.tensor,
    heights: tl.tensor,
    details: tl.tensor,
    batch: tl.int32,
    views: tl.int32,
    rows: tl.int32,
    bins: tl.int32,
    depth: tl.int32,
    z_spacing: tl.float32,
    NDIM: tl.constexpr,
    LANES: tl.constexpr,
    BINS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Store each ray's value times its length between two planes, as (group, sorted column, row, lane)."""
    first_bin, rest = split(tl.program_id(0), bins, BINS)
    first_row, rest = split(rest, depth, ROWS)
    view, group = split(rest, views, 1)
    row = first_row + tl.arange(0, ROWS)[:, None, None]
    k = first_bin + tl.arange(0, BINS)[None, :, None]
    lane = tl.arange(0, LANES)[None, None, :]

    item = group.to(tl.int64) * LANES + lane
    exists = (item < batch) & (row < rows) & (k < bins)
    values = tl.load(sinograms + ((item * views + view) * rows + row) * bins + k, exists, 0.0)
    view_start = view * bins
    column = view_start + tl.load(ranks + view_start + tl.minimum(k, bins - 1))
    squared = tl.load(details + 4 * column + 3)
    if NDIM == 3:
        rise = (tl.load(heights + 4 * column + 1) + row * tl.load(heights + 4 * column + 3)) * z_spacing
        squared += rise * rise
    cell = ((group.to(tl.int64) * views * bins + column) * depth + row) * LANES + lane
    tl.store(packed + cell, values * tl.sqrt(squared), (row < depth) & (k < bins))


@kernel
def _gather(
    packed: tl.tensor,
    images: tl.tensor,
    paths: tl.tensor,
    heights: tl.tensor,
    details: tl.tensor,
    fans: tl.tensor,
    lookup: tl.tensor,
    spans: tl.tensor,
    batch: tl.int32,
    shares: tl.int32,
    views: tl.int32,
    depth: tl.int32,
    bins: tl.int32,
    nz: tl.int32,
    ny: tl.int32,
    nx: tl.int32,
    NDIM: tl.constexpr,
    LANES: tl.constexpr,
    SIDE: tl.constexpr,
    RUN: tl.constexpr,
    SLICES: tl.constexpr,
    REPEATS: tl.constexpr,
    TAPS: tl.constexpr,
) -> None:
    """Sum the columns that pass each run of voxels: first those whose major axis is y, then the others."""
    # Values broadcast against (voxel of a run, repeat, thread, lane).
    corner_x, rest = split(tl.program_id(0), nx, SIDE)
    corner_y, rest = split(rest, ny, SIDE)
    corner_z, rest = split(rest, nz, SLICES * REPEATS)
    share, group = split(rest, shares, 1)
    thread = tl.arange(0, SIDE * SIDE // RUN * SLICES)[None, None, :, None]
    lane = tl.arange(0, LANES)[None, None, None, :]
    along = tl.arange(0, RUN)[:, None, None, None]
    upward = tl.arange(0, REPEATS)[None, :, None, None] * SLICES
    bottom = corner_z + thread % SLICES
    item = group.to(tl.int64) * LANES + lane
    cells = _CELLS_PER_BIN * bins
    stride = depth * LANES if NDIM == 3 else LANES
    sinogram = packed + wide(views * bins, stride) * group
    first_view = 0
    end_view = views
    if NDIM == 3:
        span = spans + 2 * (corner_z // (SLICES * REPEATS))
        first_view = tl.load(span)
        end_view = tl.load(span + 1)

    for axis in tl.static_range(2):
        corner_m = corner_x if axis else corner_y
        corner_u = corner_y if axis else corner_x
        m = corner_m + thread // SLICES % SIDE
        run = corner_u + thread // (SLICES * SIDE) * RUN
        plane = m.to(tl.float32)
        total = tl.full((RUN, REPEATS, SIDE * SIDE // RUN * SLICES, LANES), 0.0, tl.float32)

        for view in range(first_view + share, end_view, shares):
            fan = fans + (2 * view + axis) * 8
            before = lookup + (view * (2 * cells + 1) + axis * cells)
            fan_end = tl.load(before + cells)
            if tl.load(before) < fan_end:
                begin, end = _passing(fan, before, cells, plane, run + BORDER, RUN)
                # All threads take as many columns as any needs. Those to spare have a weight of zero.
                needed = tl.max(end - begin)
                column = view * bins + tl.minimum(begin, fan_end - needed)
                values = sinogram + wide(column, stride)
                chunks = 1
                if NDIM == 3:
                    chunks = _chunks(fan, corner_m, corner_u, depth, SIDE, TAPS)
                tables = (values, paths + 2 * column, heights + 4 * column, details + 4 * column)
                voxels = (plane, (run + BORDER).to(tl.float32), along, bottom.to(tl.float32), upward)
                if tl.load(fan + 4) != 0:
                    total = _add(total, tables, voxels, needed, depth, chunks, True, NDIM, LANES, TAPS)
                else:
                    total = _add(total, tables, voxels, needed, depth, chunks, False, NDIM, LANES, TAPS)

        z = bottom + upward
        y = run + along if axis else m
        x = m if axis else run + along
        voxel = images + (((share * batch + item) * nz + z) * ny + y) * nx + x
        exists = (item < batch) & (z < nz) & (y < ny) & (x < nx)
        if axis:
            tl.debug_barrier()  # each voxel fell to another thread for the first axis
            total += tl.load(voxel, exists, 0.0)
        tl.store(voxel, total, exists)


@triton.jit
def _passing(
    fan: tl.tensor, before: tl.tensor, cells: tl.tensor, plane: tl.tensor, run: tl.tensor, RUN: tl.constexpr
) -> tl.tensor:
    """Return the first and the end of the sorted columns that pass within a voxel of a run."""
    edge = tl.load(fan) + plane * tl.load(fan + 1)
    spread = tl.load(fan + 2) + plane * tl.load(fan + 3)
    per_voxel = _inverse_size(spread)
    middle = (run + (RUN - 1) / 2 - edge) * per_voxel * (spread * per_voxel)
    reach = ((RUN + 1) / 2 + _ROUNDING) * per_voxel
    low = tl.minimum(tl.maximum(middle - reach, 0.0), cells)
    high = tl.minimum(tl.maximum(middle + reach + 1, 0.0), cells)
    return tl.load(before + low.to(tl.int32)), tl.load(before + high.to(tl.int32))


@triton.jit
def _inverse_size(value: tl.tensor) -> tl.tensor:
    """Return 1 / |value|, finite at zero. A division takes nine instructions, and this takes two."""
    return tl.rsqrt(value * value + 1e-30)


@triton.jit
def _chunks(
    fan: tl.tensor, m: tl.tensor, u: tl.tensor, depth: tl.tensor, SIDE: tl.constexpr, TAPS: tl.constexpr
) -> tl.tensor:
    """Return how many times TAPS rows of a column can meet one voxel of the tile with this corner."""
    along = m + (SIDE - 1) / 2 - tl.load(fan + 5)
    aside = u + (SIDE - 1) / 2 - tl.load(fan + 6)
    nearest = tl.maximum(tl.sqrt(along * along + aside * aside) - 0.71 * (SIDE + 1), 0.0)
    rows = tl.minimum(tl.load(fan + 7) * _inverse_size(nearest), depth - 1.0)
    return rows.to(tl.int32) // TAPS + 1


@triton.jit
def _add(
    total: tl.tensor,
    tables: tl.tensor,
    voxels: tl.tensor,
    columns: tl.tensor,
    depth: tl.tensor,
    chunks: tl.tensor,
    CUT: tl.constexpr,
    NDIM: tl.constexpr,
    LANES: tl.constexpr,
    TAPS: tl.constexpr,
) -> tl.tensor:
    """Add consecutive columns to the runs. CUT says that a source or a cell may lie inside the grid."""
    values, paths, heights, details = tables
    plane, run, along, bottom, upward = voxels
    for _ in tl.range(columns, loop_unroll_factor=4 - NDIM):
        crossing = tl.load(paths) + plane * tl.load(paths + 1)
        if CUT:
            crossing = tl.where(tl.abs(plane - tl.load(details)) <= tl.load(details + 1), crossing, -1.0)
            details += 4
        if NDIM == 2:
            value = fetch(values, LANES)
            values += LANES
        else:
            above = tl.load(heights) + plane * tl.load(heights + 1) - bottom - upward  # of row 0
            step = tl.load(heights + 2) + plane * tl.load(heights + 3)
            per_slice = _inverse_size(step)
            first = 1 - per_slice - above * per_slice
            row = tl.minimum(tl.maximum(first, 0.0), depth - chunks * TAPS).to(tl.int32)
            value = _rows(values, row, above, step, LANES, TAPS)
            for chunk in range(1, chunks):
                value += _rows(values, row + chunk * TAPS, above, step, LANES, TAPS)
            values += depth * LANES
            heights += 4
        total += hat(crossing - run - along) * value
        paths += 2
    return total


@triton.jit
def _rows(
    column: tl.tensor,
    row: tl.tensor,
    above: tl.tensor,
    step: tl.tensor,
    LANES: tl.constexpr,
    TAPS: tl.constexpr,
) -> tl.tensor:
    """Return what TAPS rows of a column, from `row` on, give to a slice."""
    cell = column + row * LANES
    distance = above + row * step
    value = hat(distance) * fetch(cell, LANES)
    for tap in tl.static_range(1, TAPS):
        value += hat(distance + tap * step) * fetch(cell + tap * LANES, LANES)
    return value
