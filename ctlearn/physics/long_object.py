"""Which rays cross some slices of a 3D grid, and which other slices those rays pass through.

A patient goes on beyond a grid's ends. A solver that left that out would pile up in the last slices what the
rays lose there.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.geometry import Beam, ConeBeam
from ctlearn.geometry.grid import bounds
from ctlearn.physics.scan import Scan

_AIR = 0.02  # of the mean reading of the detector's fullest row
_FAINT = 0.005  # a mean line integral that is noise, even where no row holds more


class Cover(NamedTuple):
    """The indices of `slices` are the grid's own, and may lie beyond its ends."""

    views: Tensor
    rows: slice
    slices: slice

    def of(self, scan: Scan) -> Scan:
        def cut(data: Tensor) -> Tensor:
            data = data[..., self.rows, :] if data.shape[-2] > 1 else data
            return data[..., self.views, :, :] if data.shape[-3] > len(self.views) else data

        beam = _some_rows(scan.geometry[self.views], self.rows)
        return scan.map_rays(cut, geometry=beam, grid=scan.grid.part([self.slices]))

    def locate(self, slices: slice) -> slice:
        """Where some of the grid's slices lie in `of`'s."""
        return slice(slices.start - self.slices.start, slices.stop - self.slices.start)


class Extent:
    """The heights between which each row of each view crosses the grid, in slices."""

    def __init__(self, scan: Scan) -> None:
        grid, v = scan.grid, scan.geometry.vectors()
        ends = v._replace(cells=v.cells[[0, len(v.cells) // 2, -1]]).rays()
        source, cell = (points.detach() - torch.tensor(grid.center[::-1]) for points in ends)
        ray = cell - source
        flat = ray[..., :2].norm(dim=-1).clamp_min(1e-9)
        nearest = -(source * ray)[..., :2].sum(-1) / flat**2
        radius = min(math.hypot(*grid.size[-2:]) / 2, scan.geometry.field_radius)
        z = [source[..., 2] + ray[..., 2] * (nearest + side * radius / flat).clamp(0, 1) for side in (-1, 1)]
        self.depth = grid.shape[0]
        self.low, self.high = (torch.cat(z, -1) / grid.spacing[0] + (self.depth - 1) / 2).aminmax(dim=-1)
        if not self._crossing(slice(0, self.depth)).any():
            low, high = (grid.origin[0] + grid.spacing[0] * k for k in (self.low.min(), self.high.max()))
            raise InputError(
                f"The grid lies from z = {grid.origin[0]:g} to {2 * grid.center[0] - grid.origin[0]:g} mm, "
                f"but the scan covers {low:g} to {high:g} mm. Move the grid's center."
            )
        last = self.depth - 1
        self.ends = [_stops(scan, -self.high, -self.low), _stops(scan, self.low - last, self.high - last)]

    def cover(self, slices: slice | None = None, multiple: int = 1) -> Cover:
        """For some slices or for all. It starts at a `multiple`, and stops where the object does."""
        slices = slices or slice(0, self.depth)
        crossing = self._crossing(slices)
        crossing = crossing if crossing.any() else self._crossing(slice(0, self.depth))
        views, rows = crossing.any(1).nonzero()[:, 0], bounds(crossing)[1]
        start = min(slices.start, math.floor(self.low[views, rows].min())) // multiple * multiple
        stop = max(slices.stop, math.ceil(self.high[views, rows].max()) + 1)
        below, above = self.ends
        return Cover(
            views, rows, slice(max(start, 0) if below else start, min(stop, self.depth) if above else stop)
        )

    def explained(self) -> Tensor:
        """(view, row): those whose rays meet nothing beyond the grid's ends."""
        below, above = self.ends
        return ((self.low >= 0) | below) & ((self.high <= self.depth - 1) | above)

    def _crossing(self, slices: slice) -> Tensor:
        return (self.high > slices.start - 1) & (self.low < slices.stop)


def pad_long_object(scan: Scan) -> tuple[Scan, slice]:
    """The rays that cross the grid, on a grid that holds them, and where along z the old one lies."""
    if scan.grid.ndim == 2:
        return scan, slice(None)
    cover = Extent(scan).cover()
    return cover.of(scan), cover.locate(slice(0, scan.grid.shape[0]))


def lengthen(image: Tensor, scan: Scan, kept: slice) -> Tensor:
    """Return an image on the grid that `pad_long_object` gave. Its end slices stand in for those beyond."""
    if scan.grid.ndim == 2 or scan.grid.shape[0] == image.shape[-3]:
        return image
    index = torch.arange(scan.grid.shape[0], device=image.device) - kept.start
    return image[..., index.clamp(0, image.shape[-3] - 1), :, :]


def _stops(scan: Scan, nearest: Tensor, farthest: Tensor) -> bool:
    """Whether the object stops within one end of the grid, given how far past it each row's rays run.

    It does if the rows that just miss the grid meet nothing, or failing those, the ones that come nearest
    to missing it.
    """
    missing, leaving = nearest >= 1, (farthest > 0.5) & (nearest >= nearest.max() - 1)
    witnesses = missing & (nearest <= nearest[missing].min() + 1) if missing.any() else leaving
    if scan.sinogram.is_meta or not witnesses.any():
        return True
    readings = scan.sinogram.detach().mean(-1).reshape(-1, *nearest.shape).amax(0).cpu()
    return bool(readings[witnesses].mean() <= max(_AIR * float(readings.max()), _FAINT))


def _some_rows(beam: Any, rows: slice) -> Beam:
    shift = (rows.start + rows.stop - beam.rows) / 2
    if isinstance(beam, ConeBeam):
        return beam.replace(rows=rows.stop - rows.start, row_offset=beam.row_offset + shift)
    moved: Beam = beam.replace(
        rows=rows.stop - rows.start, detector_center=beam.detector_center + shift * beam.row_step
    )
    return moved
