"""FBP's voxel-driven back-projection and its transpose: in a plane, in a volume and along a helix.

A program keeps a small brick of voxels in registers while it passes over the views. The brick's shadow is a
small patch of each view, so its reads lie side by side. `Views` defines every formula here.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from ctlearn.devices import derived, resident
from ctlearn.operators.backends.gpu.launch import (
    count,
    fetch,
    flat,
    hat,
    kernel,
    lanes_at,
    launch,
    split,
    view_spans,
    volume_shape,
    wide,
)
from ctlearn.operators.backends.variants import is_upright, lane_count
from ctlearn.operators.plans import LEAST_TRUST, Views


class Brick(NamedTuple):
    """The voxels of one program. A warp takes 32 / width lines of them, and a thread takes all slices."""

    height: int
    width: int
    slices: int  # with one lane
    unroll: int  # views whose reads are under way together

    @property
    def threads(self) -> int:
        return self.height * self.width


BRICKS = {2: Brick(16, 8, 1, 4), 3: Brick(16, 8, 8, 1)}  # by the number of axes
_LEAST_TRUST = tl.constexpr(LEAST_TRUST)
_PI = tl.constexpr(math.pi)


def backproject(sinograms: Tensor, views: Views) -> Tensor:
    batch = len(sinograms)
    lanes = lane_count(batch)
    shape = _packed_shape(batch, views)
    packed = sinograms.view(batch, -1, views.rows, views.bins)
    spare = shape[3] - views.bins, shape[2] - views.rows, -batch % lanes
    if any(spare):
        packed = pad(packed, (0, spare[0], 0, spare[1], 0, 0, 0, spare[2]))
    images = sinograms.new_empty(batch, *views.shape)
    sweep(images, packed.unflatten(0, (-1, lanes)).movedim(1, -1).contiguous(), views, transpose=False)
    return images


def backproject_transpose(images: Tensor, views: Views) -> Tensor:
    batch = len(images)
    packed = images.new_zeros(_packed_shape(batch, views))
    sweep(images, packed, views, transpose=True)
    sinograms = packed[:, :, : views.rows, : views.bins].movedim(-1, 1).contiguous().flatten(0, 1)
    return sinograms[:batch].view(batch, *views.sinogram_shape)


def _packed_shape(batch: int, views: Views) -> tuple[int, ...]:
    """Return (group, view, row, bin, lane), with two samples or more along each axis that is interpolated."""
    lanes = lane_count(batch)
    rows = max(views.rows, len(views.shape) - 1)
    return count(batch, lanes), len(views.matrices), rows, max(views.bins, 2), lanes


def sweep(images: Tensor, packed: Tensor, views: Views, transpose: bool) -> None:
    """Fill `images` from packed sinograms, or add them to those sinograms."""
    nz, ny, nx = volume_shape(views.shape)
    groups, view_count, rows, bins, lanes = packed.shape
    brick = BRICKS[len(views.shape)]
    height, width, slices, unroll = brick
    slices = max(1, slices // lanes)
    matrices = sights = track = spans = resident(views.matrices, images.device, torch.float32)
    if views.helical:
        sights = resident(views.sights, images.device, torch.float32)
        track = resident(views.track, images.device, torch.float32)
        spans = derived(
            sights, (slices, nz), lambda: _spans(views._replace(sights=sights, track=track), slices)
        )
    last_row = (views.rows - 1) * (1 - 2**-23)  # just short of it, so that a row lies above
    launch(
        _sweep,
        groups * count(nz, slices) * count(ny, height) * count(nx, width),
        brick.threads,
        *(images, packed, matrices, sights, track, spans),
        *(len(images), nz, ny, nx, view_count, rows, bins, len(views.track), views.half_turn, views.laps),
        *(views.middle, views.scale, views.row_middle, last_row),
        *(views.steepness, views.window_middle, views.opposite),
        *(len(views.shape), views.arc, is_upright(views), views.helical, transpose),
        *(lanes, height, width, slices, unroll),
    )


def _spans(views: Views, slices: int) -> Tensor:
    """Return the `view_spans` of a helix."""
    nz, ny, nx = views.shape
    by_y, by_x, base = views.sights.unbind(-1)
    corners = [base + y * by_y + x * by_x for y in (0, ny - 1) for x in (0, nx - 1)]
    across, along, place = torch.stack(corners).unbind(-1)
    level = views.track[:, 0]
    early, late = (p.long().clamp(0, len(level) - 1) for p in (place.amin(0), place.amax(0) + 1))

    def highest(values: Tensor) -> Tensor:
        """Return a bound on values[early : late + 1], which is tight if they only rise or only fall."""
        return values.cummax(0).values[late].minimum(values.flip(0).cummax(0).values.flip(0)[early])

    reach = across.hypot(along).amax(0) * (1 + abs(views.window_middle)) / abs(views.steepness)
    return view_spans(-highest(-level) - reach, highest(level) + reach, nz, slices)


@kernel
def _sweep(
    images: tl.tensor,
    packed: tl.tensor,
    matrices: tl.tensor,
    sights: tl.tensor,
    track: tl.tensor,
    spans: tl.tensor,
    batch: tl.int32,
    nz: tl.int32,
    ny: tl.int32,
    nx: tl.int32,
    views: tl.int32,
    rows: tl.int32,
    bins: tl.int32,
    places: tl.int32,
    half_turn: tl.int32,
    laps: tl.int32,
    middle: tl.float32,
    scale: tl.float32,
    row_middle: tl.float32,
    last_row: tl.float32,
    steepness: tl.float32,
    window_middle: tl.float32,
    opposite: tl.float32,
    NDIM: tl.constexpr,
    ARC: tl.constexpr,
    UPRIGHT: tl.constexpr,
    HELICAL: tl.constexpr,
    TRANSPOSE: tl.constexpr,
    LANES: tl.constexpr,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    SLICES: tl.constexpr,
    UNROLL: tl.constexpr,
) -> None:
    # Values broadcast against (slice, pixel, lane), so whatever does not depend on z is found once.
    corner_x, rest = split(tl.program_id(0), nx, WIDTH)
    corner_y, rest = split(rest, ny, HEIGHT)
    corner_z, group = split(rest, nz, SLICES)
    pixel = tl.arange(0, HEIGHT * WIDTH)[None, :, None]
    lane = tl.arange(0, LANES)[None, None, :]
    item = group.to(tl.int64) * LANES + lane
    upward = tl.arange(0, SLICES)[:, None, None]
    iz = corner_z + upward
    iy = corner_y + pixel // WIDTH
    ix = corner_x + pixel % WIDTH
    in_grid = (iz < nz) & (iy < ny) & (ix < nx)
    voxel = images + ((item * nz + iz) * ny + iy) * nx + ix
    # Beyond the grid a voxel could lie behind the source.
    z = tl.minimum(iz, nz - 1).to(tl.float32)
    y = tl.minimum(iy, ny - 1).to(tl.float32)
    x = tl.minimum(ix, nx - 1).to(tl.float32)

    total = tl.full((SLICES, HEIGHT * WIDTH, LANES), 0.0, tl.float32)
    if TRANSPOSE:
        total = tl.load(voxel, in_grid & (item < batch), 0.0)
    first = 0
    end = views
    if HELICAL:
        first = tl.load(spans + 2 * (corner_z // SLICES))
        end = tl.load(spans + 2 * (corner_z // SLICES) + 1)

    for view in tl.range(first, end, loop_unroll_factor=UNROLL):
        m = matrices + view * NDIM * (NDIM + 1) + (NDIM - 2)  # at the first row's factor of y
        side = tl.load(m + 2) + tl.load(m) * y + tl.load(m + 1) * x
        depth = tl.load(m + NDIM + 3) + tl.load(m + NDIM + 1) * y + tl.load(m + NDIM + 2) * x
        if not UPRIGHT:
            side += tl.load(m - 1) * z
            depth += tl.load(m + 3) * z
        if ARC:
            distance = tl.sqrt(side * side + depth * depth)
            inverse = 1 / distance
            ratio = _arctan(side, depth, distance)
        else:
            inverse = 1 / depth
            ratio = side * inverse
        if HELICAL:
            sight = sights + 9 * view
            gain = inverse * _share(
                sight, track, z, y, x, places, half_turn, laps, steepness, window_middle, opposite, ARC
            )
        else:
            gain = inverse * inverse

        # Beyond the detector, the two bins at its edge are read with no weight, which spares masks.
        u = middle + scale * ratio
        k = tl.minimum(tl.maximum(u, 0.0), bins - 2.0).to(tl.int32)
        left = gain * hat(u - k)
        right = gain * hat(u - k - 1)
        cell = packed + wide(group * views + view, rows * bins * LANES)
        if NDIM == 2:
            cell += k * LANES
            if TRANSPOSE:
                _spread(cell, left, right, total, in_grid, LANES)
            else:
                total += left * fetch(cell, LANES)
                total += right * fetch(cell + LANES, LANES)
        else:
            height = tl.load(m + 10) + tl.load(m + 8) * y + tl.load(m + 9) * x
            per_slice = tl.load(m + 7) * inverse
            v = row_middle + height * inverse + per_slice * corner_z + per_slice * upward
            v = tl.minimum(tl.maximum(v, 0.0), last_row)
            row = v.to(tl.int32)
            above = cell + bins * LANES + (row * bins + k) * LANES
            cell += (row * bins + k) * LANES
            if TRANSPOSE:
                _spread(cell, left, right, total - (v - row) * total, in_grid, LANES)
                _spread(above, left, right, (v - row) * total, in_grid, LANES)
            else:
                lower = left * fetch(cell, LANES) + right * fetch(cell + LANES, LANES)
                upper = left * fetch(above, LANES) + right * fetch(above + LANES, LANES)
                total += lower + (v - row) * (upper - lower)

    if not TRANSPOSE:
        tl.store(voxel, total, in_grid & (item < batch))


@triton.jit
def _spread(
    cell: tl.tensor, left: tl.tensor, right: tl.tensor, value: tl.tensor, live: tl.tensor, LANES: tl.constexpr
) -> None:
    """Add a value to two neighbouring bins, with their weights."""
    to_left = flat(tl.broadcast_to(live & (left != 0), cell.shape))
    to_right = flat(tl.broadcast_to(live & (right != 0), cell.shape))
    tl.atomic_add(lanes_at(cell, LANES), flat(left * value), to_left, sem="relaxed")
    tl.atomic_add(lanes_at(cell + LANES, LANES), flat(right * value), to_right, sem="relaxed")


@triton.jit
def _share(
    sight: tl.tensor,
    track: tl.tensor,
    z: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    places: tl.tensor,
    half_turn: tl.tensor,
    laps: tl.tensor,
    steepness: tl.tensor,
    window_middle: tl.tensor,
    opposite: tl.tensor,
    ARC: tl.constexpr,
) -> tl.tensor:
    """Return one view's share of each voxel, among all the half turns that measure the same line."""
    across = tl.load(sight) * y + tl.load(sight + 1) * x + tl.load(sight + 2)
    along = tl.load(sight + 3) * y + tl.load(sight + 4) * x + tl.load(sight + 5)
    place = tl.load(sight + 6) * y + tl.load(sight + 7) * x + tl.load(sight + 8)
    near = tl.sqrt(across * across + along * along)
    cos, lag = along / near, _arctan(across, along, near) * (2 / _PI)
    slope = steepness if ARC else steepness / cos
    same_side, other_side = slope / near, slope / (2 * cos - near)

    own, total = 0 * (z + y), 0 * (z + y)
    for j in range(-laps, laps + 1):
        odd = j % 2 != 0
        at = tl.minimum(tl.maximum(place + half_turn * (j - tl.where(odd, lag, 0.0)), 0.0), places - 1)
        low, part = at.to(tl.int32), at - tl.floor(at)
        below, above = track + 2 * low, track + 2 * tl.minimum(low + 1, places - 1)
        level = (1 - part) * tl.load(below) + part * tl.load(above)
        confidence = (1 - part) * tl.load(below + 1) + part * tl.load(above + 1)
        q = (z - level) * tl.where(odd, other_side, same_side) - window_middle
        window = tl.maximum(1 - (q * q) * (q * q), 0.0)
        trust = tl.where(odd, opposite, 1.0) * confidence * window * window
        own, total = tl.where(j == 0, trust, own), total + trust
    return own / tl.maximum(total, _LEAST_TRUST)


@triton.jit
def _arctan(side: tl.tensor, depth: tl.tensor, distance: tl.tensor) -> tl.tensor:
    """Return atan(side / depth) for depth > 0, to 4e-8. Triton's own is not in its interpreter."""
    t = side / (depth + distance)  # the tangent of half the angle
    s = t * t  # the series is formula 4.4.49 of Abramowitz and Stegun
    tail = 0.1065626393 + s * (-0.0752896400 + s * (0.0429096138 + s * (-0.0161657367 + s * 0.0028662257)))
    return 2 * t * (1 + s * (-0.3333314528 + s * (0.1999355085 + s * (-0.1420889944 + s * tail))))
