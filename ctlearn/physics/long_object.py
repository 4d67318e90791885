"""The long-object problem: which rays cross some slices of a 3D grid, and which other slices they cross.

A patient goes on beyond a grid's ends. A solver that left that out would pile up in the last slices what the
rays lose there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.devices import on_host, send
from ctlearn.errors import InputError
from ctlearn.geometry.beam import bin_positions
from ctlearn.geometry.detector import detector_part
from ctlearn.geometry.grid import bounds
from ctlearn.physics.noise import estimate_photons
from ctlearn.physics.scan import Scan

_AIR = 0.02  # of the mean reading of the detector's fullest row
_FAINT = 0.05  # a mean line integral that is an object, however low the dose
_LEAK = 0.15  # the largest share of the object that a row may cross inside the grid, and still show its end


class Cover(NamedTuple):
    """The views and rows that cross some slices, and all `slices` that their rays pass through.

    Those are indices of the grid, and may lie beyond its ends.
    """

    views: Tensor
    rows: slice
    slices: slice

    def of(self, scan: Scan) -> Scan:
        """Return the scan with only these views and rows, on a grid of these slices."""

        def cut(data: Tensor) -> Tensor:
            data = data[..., self.rows, :] if data.shape[-2] > 1 else data
            return (
                data[..., send(self.views, data.device), :, :] if data.shape[-3] > len(self.views) else data
            )

        beam = detector_part(scan.geometry[self.views], "row", range(self.rows.start, self.rows.stop))
        return scan.map_rays(cut, geometry=beam, grid=scan.grid.part([self.slices]))

    def locate(self, slices: slice) -> slice:
        """Return where some of the old grid's slices lie in the grid that `of` gives."""
        return slice(slices.start - self.slices.start, slices.stop - self.slices.start)


class Extent:
    """The heights between which each row of each view crosses the grid, in slices."""

    @on_host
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
        sides = (-self.high, -self.low), (self.low - last, self.high - last)
        self.ends = [_object_ends(scan, nearest, farthest, radius) for nearest, farthest in sides]

    def cover(self, slices: slice | None = None, multiple: int = 1) -> Cover:
        """Return the cover of some slices or of all. It starts at a `multiple`, and ends with the object."""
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
        """Return a (view, row) mask of the rays that meet nothing beyond the grid's ends."""
        below, above = self.ends
        return ((self.low >= 0) | below) & ((self.high <= self.depth - 1) | above)

    def _crossing(self, slices: slice) -> Tensor:
        return (self.high > slices.start - 1) & (self.low < slices.stop)


def pad_long_object(scan: Scan) -> tuple[Scan, slice]:
    """Pad the grid along z so that every ray used lies inside it. Also return the old grid's slices."""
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


def _object_ends(scan: Scan, nearest: Tensor, farthest: Tensor, radius: float) -> bool:
    """Return whether the object stops within one end of the grid, given how far past it each row's rays run.

    It does if the rows that just miss the grid meet nothing. Failing those, the ones that come nearest to
    missing it must meet no more than what lies on their way through the grid. A ray is at `nearest` and
    at `farthest` when it is `radius` mm before and behind the axis.
    """
    missing, leaving = nearest >= 1, (farthest > 0.5) & (nearest >= nearest.max() - 0.1)
    witnesses = missing & (nearest <= nearest[missing].min() + 1) if missing.any() else leaving
    if not witnesses.any():
        return True
    readings = scan.sinogram.detach().mean(-1).reshape(-1, *nearest.shape).amax(0).cpu()
    inside = ((0.5 - nearest) / (farthest - nearest).clamp_min(1e-6))[witnesses].mean()
    leak = _share_beyond(scan, float(1 - 2 * inside) * radius) if inside > 0 else 0.0
    photons = estimate_photons(scan) if scan.photons is None else scan.photons
    noise = (float(photons.mean()) * scan.geometry.bins) ** -0.5  # of one row's mean in air
    air = max(_AIR * float(readings.max()), min(5 * noise, _FAINT))
    return bool(readings[witnesses].mean() <= air + (leak <= _LEAK) * leak * readings.max())


def _share_beyond(scan: Scan, distance: float) -> float:
    """Return the share of the object that lies more than `distance` mm from the axis, to one side."""
    beam = scan.geometry
    profile = scan.sinogram.detach().reshape(-1, beam.bins).mean(0).clamp_min(0).cpu()
    places = bin_positions(beam.bins, 1.0, beam.detector_offset).abs()
    beyond = places / (places.max() + 0.5) * beam.field_radius > distance
    return float(profile[beyond].sum() / profile.sum().clamp_min(1e-12)) / 2
