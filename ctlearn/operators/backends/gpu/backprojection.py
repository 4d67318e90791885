"""FBP's voxel-driven back-projection and its transpose: in a plane, in a volume and along a helix.

A program keeps a small brick of voxels in registers while it passes over the views. The brick's shadow is a
small patch of each view, so its reads lie side by side. `Views` defines every formula here.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ctlearn.devices import resident
from ctlearn.operators.backends.gpu.launch import from_lanes, kernel, launch, to_lanes
from ctlearn.operators.backends.variants import is_upright
from ctlearn.operators.plans import LEAST_TRUST, Views

_HEIGHT, _WIDTH = tl.constexpr(8), tl.constexpr(16)  # of a brick
_LEAST_TRUST, _PI = tl.constexpr(LEAST_TRUST), tl.constexpr(math.pi)


def backproject(sinograms: Tensor, views: Views) -> Tensor:
    images = sinograms.new_empty(len(sinograms), *views.shape)
    sweep(images, to_lanes(sinograms).contiguous(), views, transpose=False)
    return images


def backproject_transpose(images: Tensor, views: Views) -> Tensor:
    groups, *_, lanes = to_lanes(images).shape
    packed = images.new_zeros(groups, *views.sinogram_shape, lanes)
    sweep(images, packed, views, transpose=True)
    return from_lanes(packed)


def sweep(images: Tensor, packed: Tensor, views: Views, transpose: bool) -> None:
    """Fill `images` from sinograms of shape (group, …, lane), or add them to those sinograms."""
    nz, ny, nx = [1, *views.shape][-3:]
    lanes = packed.shape[-1]
    slices = 8 // lanes if len(views.shape) == 3 else 1  # of a brick, so that a thread holds eight sums
    bricks = triton.cdiv(ny, _HEIGHT.value) * triton.cdiv(nx, _WIDTH.value)
    matrices = sights = track = spans = resident(views.matrices, images.device, torch.float32)
    if views.helical:
        sights, track = (
            resident(table, images.device, torch.float32) for table in (views.sights, views.track)
        )
        spans = _spans(views._replace(sights=sights, track=track), slices)
    launch(
        _sweep,
        (bricks * len(packed), triton.cdiv(nz, slices)),
        *(images, packed, matrices, sights, track, spans),
        *(nz, ny, nx, bricks, len(matrices), views.rows, views.bins, int(views.arc)),
        *(len(views.track), views.half_turn, views.laps),
        *(views.middle, views.scale, views.row_middle, views.steepness, views.window_middle, views.opposite),
        NDIM=len(views.shape),
        UPRIGHT=is_upright(views),
        HELICAL=views.helical,
        SLICES=slices,
        LANES=lanes,
        TRANSPOSE=transpose,
        num_warps=4,
    )


def _spans(views: Views, slices: int) -> Tensor:
    """For each slab of slices, the first view of a helix that may reach it, and the end of those views."""
    nz, ny, nx = views.shape
    by_y, by_x, base = views.sights.unbind(-1)
    corners = [base + y * by_y + x * by_x for y in (0, ny - 1) for x in (0, nx - 1)]
    across, along, place = torch.stack(corners).unbind(-1)
    level = views.track[:, 0]
    early, late = (p.long().clamp(0, len(level) - 1) for p in (place.amin(0), place.amax(0) + 1))

    def highest(values: Tensor) -> Tensor:
        """A bound on values[early : late + 1], which is tight if they only rise or only fall."""
        return values.cummax(0).values[late].minimum(values.flip(0).cummax(0).values.flip(0)[early])

    reach = across.hypot(along).amax(0) * (1 + abs(views.window_middle)) / abs(views.steepness)
    bottom = torch.arange(0, nz, slices, device=level.device)[:, None]
    seen = ((bottom <= highest(level) + reach) & (bottom + slices - 1 >= -highest(-level) - reach)).byte()
    first, end = seen.argmax(1), seen.shape[1] - seen.flip(1).argmax(1)
    return torch.stack([first, end * seen.amax(1)], 1).int()


@kernel
def _sweep(
    images: tl.tensor,
    packed: tl.tensor,
    matrices: tl.tensor,
    sights: tl.tensor,
    track: tl.tensor,
    spans: tl.tensor,
    nz: tl.int32,
    ny: tl.int32,
    nx: tl.int32,
    bricks: tl.int32,
    views: tl.int32,
    rows: tl.int32,
    bins: tl.int32,
    arc: tl.int32,
    places: tl.int32,
    half_turn: tl.int32,
    laps: tl.int32,
    middle: tl.float32,
    scale: tl.float32,
    row_middle: tl.float32,
    steepness: tl.float32,
    window_middle: tl.float32,
    opposite: tl.float32,
    NDIM: tl.constexpr,
    UPRIGHT: tl.constexpr,
    HELICAL: tl.constexpr,
    SLICES: tl.constexpr,
    LANES: tl.constexpr,
    TRANSPOSE: tl.constexpr,
) -> None:
    # Values broadcast against (slice, pixel, lane), so whatever does not depend on z is found once.
    pixel, lane = tl.arange(0, _HEIGHT * _WIDTH)[None, :, None], tl.arange(0, LANES)[None, None, :]
    group, brick = (tl.program_id(0) // bricks).to(tl.int64), tl.program_id(0) % bricks
    per_row = (nx + _WIDTH - 1) // _WIDTH
    iz = tl.program_id(1) * SLICES + tl.arange(0, SLICES)[:, None, None]
    iy, ix = brick // per_row * _HEIGHT + pixel // _WIDTH, brick % per_row * _WIDTH + pixel % _WIDTH
    exists = (iz < nz) & (iy < ny) & (ix < nx)
    voxel = images + (((group * LANES + lane) * nz + iz) * ny + iy) * nx + ix
    # Beyond the grid a voxel could lie behind the source.
    z, y = tl.minimum(iz, nz - 1).to(tl.float32), tl.minimum(iy, ny - 1).to(tl.float32)
    x = tl.minimum(ix, nx - 1).to(tl.float32)

    if TRANSPOSE:
        total = tl.load(voxel, exists, 0.0)
    else:
        total = tl.full((SLICES, _HEIGHT * _WIDTH, LANES), 0.0, tl.float32)
    if HELICAL:
        first, end = tl.load(spans + 2 * tl.program_id(1)), tl.load(spans + 2 * tl.program_id(1) + 1)
    else:
        first, end = 0, views

    for view in range(first, end):
        m = matrices + view * NDIM * (NDIM + 1) + (NDIM - 2)  # at the first row's factor of y
        side = tl.load(m) * y + tl.load(m + 1) * x + tl.load(m + 2)
        depth = tl.load(m + NDIM + 1) * y + tl.load(m + NDIM + 2) * x + tl.load(m + NDIM + 3)
        if not UPRIGHT:
            side, depth = side + tl.load(m - 1) * z, depth + tl.load(m + 3) * z
        if arc != 0:
            distance = tl.sqrt(side * side + depth * depth)
            inverse, ratio = 1 / distance, _arctan(side, depth, distance)
        else:
            inverse = 1 / depth
            ratio = side * inverse
        if HELICAL:
            sight = sights + 9 * view
            share = _share(
                sight, track, z, y, x, places, half_turn, laps, steepness, window_middle, opposite, arc
            )
            gain = inverse * share
        else:
            gain = inverse * inverse

        u = tl.minimum(tl.maximum(middle + scale * ratio, -1.0), bins)
        k, u_part = tl.floor(u).to(tl.int32), u - tl.floor(u)
        line = packed + (group * views + view) * rows * bins * LANES + lane + k * LANES
        live = exists & (share > 0) if HELICAL else exists
        left, right = live & (k >= 0) & (k < bins), live & (k < bins - 1)
        to_left, to_right = gain - gain * u_part, gain * u_part
        if NDIM == 3:
            height = tl.load(m + 8) * y + tl.load(m + 9) * x + tl.load(m + 10) + tl.load(m + 7) * z
            v = tl.minimum(tl.maximum(row_middle + height * inverse, 0.0), rows - 1)
            row = tl.minimum(v.to(tl.int32), tl.maximum(rows - 2, 0))
            v_part = v - row
        for upper in tl.static_range(NDIM - 1):
            if NDIM == 3:
                cell = line + row * (bins * LANES) + upper * tl.where(rows > 1, bins * LANES, 0)
                part = v_part if upper else 1 - v_part
            else:
                cell, part = line, 1.0
            if TRANSPOSE:
                tl.atomic_add(cell, to_left * (part * total), left, sem="relaxed")
                tl.atomic_add(cell + LANES, to_right * (part * total), right, sem="relaxed")
            else:
                total += part * (
                    to_left * tl.load(cell, left, 0.0) + to_right * tl.load(cell + LANES, right, 0.0)
                )

    if not TRANSPOSE:
        tl.store(voxel, total, exists)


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
    arc: tl.tensor,
) -> tl.tensor:
    """One view's share of each voxel, among all the half turns that measure the same line."""
    across = tl.load(sight) * y + tl.load(sight + 1) * x + tl.load(sight + 2)
    along = tl.load(sight + 3) * y + tl.load(sight + 4) * x + tl.load(sight + 5)
    place = tl.load(sight + 6) * y + tl.load(sight + 7) * x + tl.load(sight + 8)
    near = tl.sqrt(across * across + along * along)
    cos, lag = along / near, _arctan(across, along, near) * (2 / _PI)
    slope = steepness / tl.where(arc != 0, 1.0, cos)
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
    """atan(side / depth) for depth > 0, to 4e-8. Triton's own is not in its interpreter."""
    t = side / (depth + distance)  # the tangent of half the angle
    s = t * t  # the series is formula 4.4.49 of Abramowitz and Stegun
    tail = 0.1065626393 + s * (-0.0752896400 + s * (0.0429096138 + s * (-0.0161657367 + s * 0.0028662257)))
    return 2 * t * (1 + s * (-0.3333314528 + s * (0.1999355085 + s * (-0.1420889944 + s * tail))))
