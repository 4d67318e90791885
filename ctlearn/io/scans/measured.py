"""A measured scan's stored values, and what its file says of the beam's level."""

import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctlearn.errors import InputError, about
from ctlearn.geometry import Beam
from ctlearn.io.scans.axes import Axes
from ctlearn.io.scans.options import Options
from ctlearn.io.scans.source import Source
from ctlearn.io.scans.stored import Stored, check_size, unpacked


@dataclass(frozen=True)
class Frames:
    """Flat or dark frames. Each covers the whole detector, and broadcasts against the scan's values."""

    count: int
    each: Callable[[], Iterator[np.ndarray]]
    position: np.ndarray | None = None  # when each was taken, counted in views: -0.5 is before the first
    exposure: np.ndarray | None = None  # in the unit of the views'
    monitor: np.ndarray | None = None  # likewise
    nominal: bool = False  # one number, such as a header's white level

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.each()


@dataclass(frozen=True)
class Counts:
    """What is known of the beam's level in a scan of raw counts."""

    flats: Frames | None  # None if a scanner's header gives no level
    darks: Frames | None
    exposure: np.ndarray | None = None  # of each view
    monitor: np.ndarray | None = None  # the reading of a beam monitor in each view
    saturation: float | None = None  # the count at which the detector or the file's type is full


class Measured(Source):
    """Line integrals or raw counts, in an array of any layout. `counts` is None for line integrals."""

    finished = False

    def __init__(self, path: Path, data: Stored, axes: Axes, geometry: Beam, options: Options) -> None:
        super().__init__(geometry, axes.shape[: -geometry.ndim])
        with about(data.path):  # not even one row may fit
            check_size([n for name, n in axes.sizes.items() if name not in ("slice", "row")])
        self.path = path
        self.options = options
        self.dtype = data.dtype
        self._data = data
        self._axes = axes
        self.reversed = [name.replace("slice", "row") for name in axes.reversed]
        self.aligned = bool(options.keys() & {"offset", "preset", "source"})
        if axes.adjacent_slices:
            self.slice_spacing = geometry.default_grid().spacing[-1]
        if axes.row_place and data.packed:
            self.scratch_bytes = math.prod(data.shape) * data.unpacked_type.itemsize
        self.counts = self._counts()
        self.photons: np.ndarray | None = None  # of each pixel
        if isinstance(options.get("photons"), Stored):
            photons = self._frames("photons", options.pop("photons"))
            self.photons = sum(photons, np.zeros(1, np.float32)) / len(photons)

    def values(self, rows: range | None = None) -> np.ndarray:
        """Return a copy of the stored values of some rows, or of all, as float32 in a Scan's order."""
        return self._axes.read(self._data, rows)

    def unpack(self, scratch: Path) -> None:
        if self.scratch_bytes:
            self._data = unpacked(self._data, scratch)

    def _counts(self) -> Counts | None:
        options = self.options
        if "darks" in options and "flats" not in options:
            raise InputError(
                "Raw counts need flats as well as darks. "
                "Set flats= to the flat images, or to the count without an object."
            )
        if "flats" not in options:
            return None
        flats = self._frames("flats", options["flats"])
        darks = self._frames("darks", options["darks"]) if "darks" in options else None
        saturation = float(np.iinfo(self.dtype).max) if self.dtype.kind in "iu" else None
        return Counts(flats, darks, saturation=saturation)

    def _frames(self, option: str, frames: object) -> Frames:
        count, each = self._axes.frames(option, frames)
        return Frames(count, each, nominal=isinstance(frames, numbers.Real))
