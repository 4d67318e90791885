"""A scan with its corrections, to be read whole or a few rows at a time, with the same result.

Rows are cropped, levelled, repaired, binned, straightened, and freed of broad rings, scatter, phase contrast
and beam hardening, in that order. `survey` finds once what these steps need, from a few rows and a few views.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctlearn.geometry import Beam
from ctlearn.geometry.detector import detector_part, source_row
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing.broad_rings import BroadRings
from ctlearn.preprocessing.hardening import linearize
from ctlearn.preprocessing.phase import Paganin
from ctlearn.preprocessing.raw import RawSource
from ctlearn.preprocessing.repair import Repair
from ctlearn.preprocessing.rows import pixel_aspect
from ctlearn.preprocessing.scatter import Scatter
from ctlearn.preprocessing.source import InMemory, Source, row_axis, row_index
from ctlearn.preprocessing.tilt import halo, straighten
from ctlearn.preprocessing.window import Window
from ctlearn.progress import progress

BLOCK = 1 << 24  # readings that are worked on at a time. A scan of more is a large one


@dataclass
class Cleaning:
    """The steps from a source's rows to clean ones. As it is made, it corrects nothing.

    `rows` are counted after cropping and binning, and `stored` ones on the source's detector.
    """

    source: Source
    window: Window
    changes: Mapping[str, Any]  # fields of a Scan that the user has set
    geometry: Beam  # of the clean scan
    offset: float  # its detector's, which poses no longer show
    views: np.ndarray  # those of the source that are kept
    levels: np.ndarray | None = None  # the line integral of air, in each of the source's views
    repair: Repair = field(default_factory=lambda: Repair(0.0))
    tilt: float = 0.0  # degrees
    broad_rings: BroadRings | None = None
    scatter: Scatter | None = None
    phase: Paganin | None = None
    hardening: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, source: Source, window: Window, changes: Mapping[str, Any]) -> "Cleaning":
        beam = window.beam()
        return cls(source, window, changes, beam, beam.detector_offset, np.arange(len(beam)))

    @property
    def aspect(self) -> float:
        """A binned row's height over a binned bin's width."""
        return pixel_aspect(self.window.beam(), self.window.slice_spacing)

    @property
    def _owns_values(self) -> bool:
        """Whether the source gives a new array each time, which may be overwritten."""
        return isinstance(self.source, RawSource)

    def stored_axis(self) -> float:
        """Return the stored bin on which the axis falls, as the option `rotation_axis` gives it."""
        center = (self.geometry.bins - 1) / 2 - self.offset
        position = self.window.bins.start + (center + 0.5) * self.window.binning - 0.5
        return self.source.geometry.bins - 1 - position if "bin" in self.source.reversed else position

    def holding(self) -> AbstractContextManager[None]:
        """Return a context in which the window's rows are read from the file just once."""
        if isinstance(self.source, RawSource):
            return self.source.holding(self._stored(None))
        return nullcontext()

    def read(self, rows: range | None) -> Scan:
        """Return a stretch of rows, or all, with every correction, and placed where it lies in the whole."""
        wide = self._widened(rows, self.phase.halo if self.phase else 0)
        scan = self.upright(wide)
        if self.broad_rings is not None:
            scan = self.broad_rings(scan)
        if self.scatter is not None:
            scan = self.scatter.remove_from(scan, wide or range(self.window.height))
        if self.phase is not None:
            scan = _part(self.phase(scan), rows, wide)
        if self.hardening:
            scan = linearize(scan, self.hardening)
        beam = self.geometry
        if rows and beam.ndim == 3:
            beam = detector_part(beam, "row", rows)
        return self.window.place(scan.replace(geometry=beam, grid=self.window.grid(self.geometry)), rows)

    def upright(self, rows: range | None) -> Scan:
        """Return rows that are repaired, binned and straightened, with the window's own geometry."""
        if not self.tilt:
            return self.repaired(rows)
        beam, height = self.window.beam(), self.window.height
        wide = self._widened(rows, halo(beam, self.tilt, height, self.aspect))
        # The axis keeps its bin in the source's own row, or in the middle one of a stack.
        center = source_row(beam, height) - (wide.start if wide else 0), (beam.bins - 1) / 2 - self.offset
        return _part(straighten(self.repaired(wide), self.tilt, center, self.aspect), rows, wide)

    def repaired(self, rows: range | None) -> Scan:
        """Return rows that are repaired and binned. Many are binned a block at a time."""
        blocks = self.blocks(rows, len(self.views)) if self.window.binning > 1 else [rows]
        parts = []
        for block in progress(blocks, "Binning"):
            scan, _ = self.repair(self.levelled(self._stored(block)), overwrite=self._owns_values)
            parts.append(self.window.bin(self.source.steadied(scan, self.views)))
        if len(parts) == 1:
            return parts[0]
        beam = self.window.beam()[self.views]
        return joined(parts, detector_part(beam, "row", rows) if rows and beam.ndim == 3 else beam)

    def binned_views(self, views: np.ndarray) -> Iterator[Scan]:
        """Yield all rows, a block at a time, in a few of the kept views: binned, but not repaired."""
        for block in self.blocks(None, len(views)):
            scan = self.levelled(self._stored(block), self.views[views])
            yield self.window.bin(self.source.steadied(scan, self.views[views]))

    def coarse(self, views: np.ndarray, pixels: int) -> tuple[Tensor, Beam, tuple[int, int]]:
        """Return some kept views of a 3D scan, with at most `pixels` each way, and their beam.

        The last result is how many rows and bins each pixel joins.
        """
        beam = self.geometry[views]
        height = beam.shape[1]
        across = math.ceil(beam.bins / pixels)
        down = max(math.ceil(height / pixels), min(round(across / self.aspect), height // 8), 1)
        rows, bins = height // down, beam.bins // across
        total = torch.zeros(len(views), rows + 1, bins)
        first = 0
        for scan in self.binned_views(views):
            y = scan.sinogram.float().reshape(-1, *scan.geometry.shape).mean(0)
            y = y[..., : bins * across].unflatten(-1, (bins, across)).mean(-1)
            total.index_add_(1, ((first + torch.arange(y.shape[1])) // down).clamp_max(rows), y / down)
            first += y.shape[1]
        beam = detector_part(beam, "bin", range(bins * across), across)
        return (
            total[:, :rows].contiguous(),
            detector_part(beam, "row", range(rows * down), down),
            (down, across),
        )

    def levelled(self, stored: range | None, views: np.ndarray | None = None) -> Scan:
        """Return cropped rows of the source with air at zero: in the kept views, or in some of its own."""
        every = len(self.source.geometry)
        views = self.views if views is None else views
        ndim = self.source.geometry.ndim
        if isinstance(self.source, RawSource) and 2 * len(views) < every:
            scan = self.source.read(stored, views)
        else:
            scan = self.source.read(stored)
        changes = dict(self.changes)
        photons = changes.get("photons")
        if photons is not None:
            photons = photons[row_index(photons.shape, ndim, stored)]
            changes["photons"] = _in_views(photons, views, ndim) if len(scan.geometry) < every else photons
        scan = scan.replace(**changes) if changes else scan
        if len(views) < len(scan.geometry):
            scan = scan.map_rays(lambda values: _in_views(values, views, ndim), geometry=scan.geometry[views])
        scan = self.window.crop(scan)
        if self.levels is None:
            return scan
        levels = torch.from_numpy(self.levels[views]).reshape(-1, *[1] * (ndim - 1))
        if self._owns_values:
            scan.sinogram.sub_(levels)
            return scan
        return scan.replace(sinogram=scan.sinogram - levels)

    def blocks(self, rows: range | None, views: int) -> list[range | None]:
        """List rows in stretches of two or more, which fit in memory before they are binned."""
        window = self.window
        every = rows or range(window.height)
        readings = len(every) * window.row_binning * views * self.source.geometry.bins
        parts = min(len(every) // 2, math.ceil(readings / BLOCK / 2))
        if parts < 2:
            return [rows]
        return [every[k * len(every) // parts : (k + 1) * len(every) // parts] for k in range(parts)]

    def _stored(self, rows: range | None) -> range | None:
        if not rows and len(self.window.rows) == self.source.rows:
            return None
        return self.window.stored_rows(rows or range(self.window.height))

    def _widened(self, rows: range | None, more: int) -> range | None:
        return range(max(0, rows.start - more), min(self.window.height, rows.stop + more)) if rows else None


def joined(parts: list[Scan], geometry: Beam) -> Scan:
    """Return the scans of some rows as one, whose beam is `geometry`."""
    axis = row_axis(geometry.ndim)
    fields = {}
    for name in ("sinogram", "photons", "mask"):
        arrays = [getattr(part, name) for part in parts]
        if all(values is None or not values.ndim for values in arrays):
            continue
        # Only a mask may be missing from some parts.
        arrays = [torch.tensor(True) if values is None else values for values in arrays]
        first_rows = (values[row_index(values.shape, geometry.ndim, range(1))] for values in arrays)
        shape = list(np.broadcast_shapes((1, 1, 1), *(row.shape for row in first_rows)))
        for k, part in enumerate(parts):
            shape[axis] = part.sinogram.shape[axis]
            arrays[k] = arrays[k].expand(shape)
        fields[name] = torch.cat(arrays, axis)
    return parts[0].replace(geometry=geometry, **fields)


def _part(scan: Scan, rows: range | None, wide: range | None) -> Scan:
    """Return some `rows` of a scan that holds the `wide` ones."""
    if not rows or not wide or rows == wide:
        return scan
    return InMemory(scan).read(range(rows.start - wide.start, rows.stop - wide.start))


def _in_views(values: Tensor, views: np.ndarray, ndim: int) -> Tensor:
    if values.ndim < ndim or values.shape[-ndim] == 1:
        return values
    return values.index_select(-ndim, torch.from_numpy(views))
