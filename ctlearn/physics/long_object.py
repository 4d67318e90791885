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
from ctlearn.geometry import Beam, Grid
from ctlearn.geometry.beam import bin_positions
from ctlearn.geometry.detector import detector_part
from ctlearn.physics.noise import estimate_photons
from ctlearn.physics.scan import Scan

_AIR = 0.02  # of the mean reading of the detector's fullest row
_FAINT = 0.05  # a mean line integral that is an object, however low the dose
_LEAK = 0.15  # the largest share of the object that a row may cross inside the grid, and still show its end
_ROWS_AT_ONCE = 1 << 16  # of all views, whose rays are worked out together


class Cover(NamedTuple):
    """The views and rows that cross some slices, and all `slices` that their rays pass through.

    Those are indices of the grid, and may lie beyond its ends.
    """

    views: Tensor
    rows: slice
    slices: slice

    def of(self, scan: Scan) -> Scan:
        """Return the scan with only these views and rows, on a grid of these slices."""
        part = select_rays(scan, self.views, range(self.rows.start, self.rows.stop))
        return part.replace(grid=scan.grid.part([self.slices]))

    def locate(self, slices: slice) -> slice:
        """Return where some of the old grid's slices lie in the grid that `of` gives."""
        return slice(slices.start - self.slices.start, slices.stop - self.slices.start)


class Crossings:
    """The heights between which each row of each view crosses a grid, in slices.

    A ray counts while it is within `radius` mm of the grid's middle. By default that takes in as much of the
    grid as lies in the field of view. `level` is the slice at the source's mean height.
    """

    @on_host
    def __init__(self, beam: Beam, grid: Grid, radius: float | None = None) -> None:
        self.radius = radius or min(math.hypot(*grid.size[-2:]) / 2, beam.field_radius)
        self.depth = grid.shape[0]
        self.level = (float(beam.vectors().source.detach()[:, 2].mean()) - grid.origin[0]) / grid.spacing[0]
        step = max(1, _ROWS_AT_ONCE // beam.shape[1])
        parts = [
            _heights(beam[first : first + step], grid, self.radius) for first in range(0, len(beam), step)
        ]
        self.low, self.high = torch.cat(parts, 1)  # (view, row)
        self._extremes = [(self.low.amin(axis), self.high.amax(axis)) for axis in (1, 0)]

    def rays(self, slices: range) -> tuple[range, range]:
        """Return the views and the rows that cross some slices, or else those that come nearest."""
        spans = []
        for low, high in self._extremes:
            gaps = torch.maximum(low - slices.stop, slices.start - 1 - high)
            crossing = ((gaps < 0) | (gaps <= gaps.min() + 1e-6)).nonzero()
            spans.append(range(int(crossing[0]), int(crossing[-1]) + 1))
        return spans[0], spans[1]

    def reach(self, slices: range) -> range:
        """Return all slices that the `rays` of some pass through. They may lie beyond the grid's ends."""
        (lowest, highest), (bottom, top) = self._extremes
        views, rows = (slice(span.start, span.stop) for span in self.rays(slices))
        low = max(lowest[views].min(), bottom[rows].min())
        high = min(highest[views].max(), top[rows].max())
        return range(min(slices.start, math.floor(low)), max(slices.stop, math.ceil(high) + 1))

    def check(self, grid: Grid) -> None:
        """Refuse a grid that no ray crosses."""
        if not ((self.high > -1) & (self.low < self.depth)).any():
            low, high = (grid.origin[0] + grid.spacing[0] * k for k in (self.low.min(), self.high.max()))
            raise InputError(
                f"The grid lies from z = {grid.origin[0]:g} to {2 * grid.center[0] - grid.origin[0]:g} mm, "
                f"but the scan covers {low:g} to {high:g} mm. Move the grid's center."
            )


class Extent(Crossings):
    """The crossings of a scan, and in `ends` whether its object stops within the grid, below and above."""

    @on_host
    def __init__(self, scan: Scan) -> None:
        super().__init__(scan.geometry, scan.grid)
        self.ends = (True, True)
        if scan.estimate is None:
            self.check(scan.grid)
            last = self.depth - 1
            self.ends = (
                _object_ends(scan, -self.high, -self.low, self.radius),
                _object_ends(scan, self.low - last, self.high - last, self.radius),
            )

    def cover(self, slices: slice | None = None, multiple: int = 1) -> Cover:
        """Return the cover of some slices or of all. It starts at a `multiple`, and ends with the object."""
        wanted = range(self.depth) if slices is None else range(slices.start, slices.stop)
        views, rows = self.rays(wanted)
        reach = self.reach(wanted)
        reach = clip(range(reach.start // multiple * multiple, reach.stop), self.depth, self.ends)
        return Cover(torch.tensor(views, device="cpu"), as_slice(rows), as_slice(reach))

    def explained(self) -> Tensor:
        """Return a (view, row) mask of the rays that meet nothing beyond the grid's ends."""
        below, above = self.ends
        return ((self.low >= 0) | below) & ((self.high <= self.depth - 1) | above)


def as_slice(indices: range, origin: int = 0) -> slice:
    """Return where a range lies in an array that starts at the index `origin`."""
    return slice(indices.start - origin, indices.stop - origin, indices.step)


def clip(slices: range, depth: int, ends: tuple[bool, bool] = (True, True)) -> range:
    """Return the slices without those that lie beyond an end of the grid at which the object stops."""
    start = max(slices.start, 0) if ends[0] else slices.start
    return range(start, min(slices.stop, depth) if ends[1] else slices.stop)


def select_rays(scan: Scan, views: Tensor | range, rows: range) -> Scan:
    """Return a 3D scan with only some views and rows."""
    index = as_slice(views) if isinstance(views, range) else views

    def cut(data: Tensor) -> Tensor:
        if data.shape[-2] > 1:
            data = data[..., as_slice(rows), :]
        if data.shape[-3] <= len(views):
            return data
        return data[..., index if isinstance(index, slice) else send(index, data.device), :, :]

    return scan.map_rays(cut, geometry=detector_part(scan.geometry[index], "row", rows))


def pad_long_object(scan: Scan) -> tuple[Scan, slice]:
    """Pad the grid along z so that every ray used lies inside it. Also return the old grid's slices."""
    if scan.grid.ndim == 2:
        return scan, slice(None)
    if scan.estimate is not None:
        return scan, slice(0, scan.grid.shape[0])
    cover = Extent(scan).cover()
    return cover.of(scan), cover.locate(slice(0, scan.grid.shape[0]))


def lengthen(image: Tensor, scan: Scan, kept: slice) -> Tensor:
    """Return an image on the grid that `pad_long_object` gave. Its end slices stand in for those beyond."""
    if scan.grid.ndim == 2 or scan.grid.shape[0] == image.shape[-3]:
        return image
    index = torch.arange(scan.grid.shape[0], device=image.device) - kept.start
    return image[..., index.clamp(0, image.shape[-3] - 1), :, :]


def _heights(beam: Beam, grid: Grid, radius: float) -> Tensor:
    """Return (2, view, row): the lowest and the highest slice of each row's first, middle and last rays."""
    vectors = beam.vectors()
    ends = vectors._replace(cells=vectors.cells[[0, len(vectors.cells) // 2, -1]]).rays()
    source, cell = (points.detach() - torch.tensor(grid.center[::-1]) for points in ends)
    ray = cell - source
    flat = ray[..., :2].norm(dim=-1).clamp_min(1e-9)
    nearest = -(source * ray)[..., :2].sum(-1) / flat**2
    z = [source[..., 2] + ray[..., 2] * (nearest + side * radius / flat).clamp(0, 1) for side in (-1, 1)]
    return torch.stack((torch.cat(z, -1) / grid.spacing[0] + (grid.shape[0] - 1) / 2).aminmax(dim=-1))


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
