"""The tables of a geometry whose rays form columns, which are built once on the device.

A column is the rays of one bin of one view. Seen along z they are one line, which crosses the planes m of its
major axis (0 for y, 1 for x) at u along the other. A fan is those columns of a view that meet the grid and
share a major axis. A view's columns are sorted, so that in every plane a fan's columns lie in order, at

    u = edge(m) + place * spread(m),    with a place between 0 and CELLS_PER_BIN * bins.

The adjoint inverts that formula, and looks up which columns lie between two places.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.devices import derived, resident
from ctlearn.errors import InputError
from ctlearn.operators.backends.gpu.launch import BORDER
from ctlearn.operators.plans import MAJOR_MARGIN, Rays

CELLS_PER_BIN = 2  # of a fan's lookup table
REACH = 1.25  # voxels beyond the outermost ones: one for the interpolation, and some for rounding
_MOST_COLUMNS = 1 << 28  # so that the tables' indices fit in 32 bits
_AT_ONCE = 1 << 20  # columns, which bounds the temporary memory


class Columns(NamedTuple):
    """All but `ranks` are in sorted order. Positions are voxel indices, but u counts from the border."""

    ranks: Tensor  # (view, bin): where a bin comes among the view's sorted columns
    paths: Tensor  # (view, column, 2): u = [0] + m * [1]
    heights: Tensor  # (view, column, 4): z = [0] + m * [1] + row * ([2] + m * [3]); empty in a plane
    # (view, column, 4): the middle of the planes in which it meets the grid, and how far they reach from
    # there; the major axis; the square of its length between two planes, seen along z, in mm².
    details: Tensor
    # (view, axis, 8): edge and spread, each as in `paths`; whether a column ends inside the grid; the
    # source's m and u; the rows that meet a voxel, times the voxel's distance from the source.
    fans: Tensor
    lookup: Tensor  # (view, 2 * cells + 1): how many columns come before the place `axis * cells + place`
    levels: Tensor  # (view, 2): the lowest and the highest slice that a view reaches; empty in a plane


def columns_of(rays: Rays, device: torch.device) -> Columns:
    """Return a plan's tables on a device. Building them never waits for it."""
    key = (device, rays.rows, rays.parallel, rays.cells.data_ptr(), *rays.shape, *rays.spacing)
    # Holding on to the cells keeps their address from being used again.
    return derived(rays.frames, key, lambda: (_build(rays, device), rays.cells))[0]


def _build(rays: Rays, device: torch.device) -> Columns:
    if len(rays.frames) * len(rays.cells) > _MOST_COLUMNS:
        raise InputError(
            f"A GPU takes {_MOST_COLUMNS:,} bins over all views at most, but the geometry has "
            f"{len(rays.frames):,} views of {len(rays.cells):,}. Project some of the views at a time."
        )
    cells = resident(rays.cells, device)
    pieces = resident(rays.frames, device).split(max(1, _AT_ONCE // len(cells)))
    tables = [_trace(frames, cells, rays) for frames in pieces]
    if len(tables) == 1:
        return tables[0]
    return Columns(*map(torch.cat, zip(*tables, strict=True)))


def _trace(frames: Tensor, cells: Tensor, rays: Rays) -> Columns:
    """Return the tables of some views. This takes float64: a source may be a million voxels away."""
    source, center, across, outward, up = frames[:, None].unbind(2)
    aside = cells[:, :1] * across
    start = source + aside if rays.parallel else source.expand_as(aside)
    direction = center + aside + cells[:, 1:] * outward - start
    by_x = direction[..., -1].abs() > MAJOR_MARGIN * direction[..., -2].abs()

    def major_first(vectors: Tensor) -> tuple[Tensor, ...]:
        plane = vectors[..., -2:]
        return plane.flip(-1).where(by_x[..., None], plane).unbind(-1)

    origin, origin_u = major_first(start)
    run, run_u = major_first(direction)
    slope = run_u / run
    paths = torch.stack([origin_u - origin * slope, slope], -1)

    planes, voxels = major_first(_constant(rays.shape, frames))
    steep = slope.masked_fill(slope.abs() < 1e-12, 1e-12)
    borders = torch.stack([-REACH - paths[..., 0], voxels - 1 + REACH - paths[..., 0]]) / steep
    enter = borders.amin(0).clamp_min(0)
    leave = borders.amax(0).minimum(planes - 1)
    first = enter.maximum(origin.minimum(origin + run)).ceil()
    last = leave.minimum(origin.maximum(origin + run)).floor()
    cut = (enter <= leave) & ((first > enter.ceil()) | (last < leave.floor()))
    misses = first > last
    extent = (last - first).masked_fill(misses, -2) / 2
    middle = (first + extent).masked_fill(misses, 0)
    paths[..., 0] += BORDER.value

    major_step, minor_step = major_first(_constant(rays.spacing, frames))
    details = torch.stack([middle, extent, by_x.double(), major_step**2 + (slope * minor_step) ** 2], -1)
    fans = frames.new_zeros(len(frames), 2, 8)
    fans[..., :4], places = _fans(paths, by_x, misses, paths[..., 0] if rays.parallel else slope)
    fans[..., 4] = cut.any(1, keepdim=True)

    heights = frames.new_empty(*by_x.shape, 0)
    levels = frames.new_empty(len(frames), 0)
    if len(rays.shape) == 3:
        climb = (direction[..., 0] - (rays.rows - 1) / 2 * up[..., 0]) / run
        widening = up[..., 0] / run
        heights = torch.stack([start[..., 0] - origin * climb, climb, -origin * widening, widening], -1)
        levels = _levels(heights, first, last, rays.rows)
        fans[:, 0, 5:7] = source[:, 0, 1:]
        fans[:, 1, 5:7] = source[:, 0, 1:].flip(-1)
        fans[..., 7] = 2 * run.hypot(run_u).amax(1, keepdim=True) / up[..., 0]

    places, order = places.sort(dim=1, stable=True)
    marks = torch.arange(2 * CELLS_PER_BIN * len(cells) + 1, dtype=places.dtype, device=places.device)
    lookup = torch.searchsorted(places, marks.repeat(len(frames), 1), out_int32=True)
    in_order = [table.float().take_along_dim(order[..., None], 1) for table in (paths, heights, details)]
    ranks = order.argsort(1).int()
    return Columns(ranks, in_order[0], in_order[1], in_order[2], fans.float(), lookup, levels.float())


def _constant(values: list[int] | list[float], like: Tensor) -> Tensor:
    """Return the last two values as a tensor on a device, without a copy from the host."""
    return torch.stack([like.new_full((), value) for value in values[-2:]])


def _fans(paths: Tensor, by_x: Tensor, misses: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    """Return each fan's edge and spread, and each column's place. `key` orders the columns of a fan."""
    cells = CELLS_PER_BIN * by_x.shape[1]
    strangers = torch.stack([by_x, ~by_x], 1) | misses[:, None]
    low, lowest = key[:, None].masked_fill(strangers, math.inf).min(-1)
    high, highest = key[:, None].masked_fill(strangers, -math.inf).max(-1)
    edge = paths.take_along_dim(lowest[..., None], 1)
    spread = (paths.take_along_dim(highest[..., None], 1) - edge) / (cells - 1)

    axis = by_x.long()
    share = (key - low.gather(1, axis)) / (high - low).clamp_min(1e-300).gather(1, axis)
    places = axis * cells + share * (cells - 1)
    return torch.cat([edge, spread], -1), places.masked_fill(misses, math.inf)


def _levels(heights: Tensor, first: Tensor, last: Tensor, rows: int) -> Tensor:
    plane = torch.stack([first, last])
    bottom = heights[..., 0] + plane * heights[..., 1]
    top = bottom + (rows - 1) * (heights[..., 2] + plane * heights[..., 3])
    misses = first > last
    lowest = bottom.masked_fill(misses, math.inf).amin((0, 2))
    highest = top.masked_fill(misses, -math.inf).amax((0, 2))
    return torch.stack([lowest - REACH, highest + REACH], 1)
