"""A measured scan's stored values, and what its file says of the beam's level."""

import math
import numbers
from functools import cached_property
from pathlib import Path

import numpy as np

from ctlearn.errors import InputError, about, number
from ctlearn.geometry import Beam
from ctlearn.io.scans.axes import Axes
from ctlearn.io.scans.options import Layout, Options
from ctlearn.io.scans.stored import Stored, check_size, unpacked
from ctlearn.physics import Scan
from ctlearn.preprocessing.counts import Counts, Frames
from ctlearn.preprocessing.raw import RawSource
from ctlearn.preprocessing.shifts import sign_of_shifts, undo_shifts
from ctlearn.preprocessing.window import Window

_FEW_ROWS = 16  # that show the direction of a sample's shifts
_MARGIN = 64  # rows around a crop that corrections may read


class Measured(RawSource):
    """Line integrals or raw counts, in an array of any layout. `counts` is None for line integrals."""

    def __init__(
        self, path: Path, data: Stored, axes: Axes, geometry: Beam, options: Options, layout: Layout
    ) -> None:
        super().__init__(geometry, axes.shape[: -geometry.ndim])
        with about(data.path):  # not even one row may fit
            check_size([n for name, n in axes.sizes.items() if name not in ("slice", "row")])
        self.dtype = data.dtype
        self._data = data
        self._axes = axes
        self._recorded_shifts = layout.shifts
        self.findings += layout.findings
        self.reversed = [name.replace("slice", "row") for name in axes.reversed]
        self.aligned = bool(options.keys() & {"offset", "preset", "source"})
        if axes.adjacent_slices:
            self.slice_spacing = geometry.default_grid().spacing[-1]
        if axes.row_place and data.packed:
            kept = Window(self, options).rows
            self._copied = range(max(0, kept.start - _MARGIN), min(self.rows, kept.stop + _MARGIN))
            if "row" in self.reversed:
                self._copied = range(self.rows - self._copied.stop, self.rows - self._copied.start)
            row_bytes = math.prod(data.shape) // self.rows * data.unpacked_type.itemsize
            self.scratch_bytes = len(self._copied) * row_bytes
        self.counts = self._counts(options, layout.saturation)
        if "scale" in options:
            self.scale = number("scale", options["scale"])
        if isinstance(options.get("photons"), Stored):
            photons = self._frames("photons", options.pop("photons"))
            self.photons = sum(photons, np.zeros(1, np.float32)) / len(photons)

    def values(self, rows: range | None = None, views: np.ndarray | None = None) -> np.ndarray:
        """Return the stored values as float32 in a Scan's order: all, or some rows and rising views."""
        return self._axes.read(self._data, rows, views)

    def steadied(self, scan: Scan, views: np.ndarray | None = None) -> Scan:
        if self._shifts is None:
            return scan
        return undo_shifts(scan, self._shifts if views is None else self._shifts[views])

    def unpack(self, scratch: Path) -> None:
        if self._axes.row_place and self._data.packed:
            self._data = unpacked(self._data, scratch, self._axes.row_place, self._copied)

    def _counts(self, options: Options, saturation: float | None) -> Counts | None:
        if "darks" in options and "flats" not in options:
            raise InputError(
                "Raw counts need flats as well as darks. "
                "Set flats= to the flat images, or to the count without an object."
            )
        if "flats" not in options:
            return None
        flats = None if options["flats"] is False else self._frames("flats", options["flats"])
        darks = self._frames("darks", options["darks"]) if "darks" in options else None
        if saturation is None and self.dtype.kind in "iu":
            saturation = float(np.iinfo(self.dtype).max)
        facts = self._data.facts
        return Counts(flats, darks, facts.get("exposure"), facts.get("monitor"), saturation)

    def _frames(self, option: str, frames: object) -> Frames:
        count, each = self._axes.frames(option, frames)
        facts = dict(frames.facts) if isinstance(frames, Stored) else {}
        if isinstance(frames, Stored) and frames.path != self._data.path:
            facts.pop("position", None)  # they were not taken among these views
        return Frames(count, each, nominal=isinstance(frames, numbers.Real), **facts)

    @cached_property
    def _shifts(self) -> np.ndarray | None:
        """The sample's shift toward higher bins in each view. Beamlines differ in its sign."""
        if self._recorded_shifts is None:
            return None
        middle = range(self.rows)[max(0, self.rows // 2 - _FEW_ROWS // 2) :][:_FEW_ROWS]
        sign = sign_of_shifts(self.read(middle or None), self._recorded_shifts)
        if sign is None:
            raise InputError(
                "Its sample's translation changes during the scan, but the views do not show in which "
                "direction. Give a geometry= to read it as it is."
            )
        if not sign:
            return None
        self.findings.append(
            f"The sample's recorded shifts, over {np.ptp(self._recorded_shifts):.3g} bins, were undone."
        )
        return sign * self._recorded_shifts
