"""A scan as its file holds it, whose detector rows can be read a few at a time."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torch import Tensor

from ctlearn.geometry import Beam, Grid
from ctlearn.geometry.detector import detector_part
from ctlearn.physics import Scan


class Source(ABC):
    """The rows of a stack of 2D scans are its slices. A lone 2D scan has none."""

    geometry: Beam
    leading: tuple[int, ...]  # the sinogram's axes before the views
    rows: int
    grid: Grid | None = None  # if the file has one
    placement: Tensor | None = None
    spectral: bool = False
    reversed: Collection[str] = ()  # the axes that are stored backwards: "row", "bin"

    @abstractmethod
    def read(self, rows: range | None = None) -> Scan:
        """Return the line integrals of a stretch of rows, or of all, with their `beam_of`."""

    def check(self, rows: range) -> None:  # noqa: B027
        """Judge the values by some rows, as reading all of them at once would."""

    def unpack(self, scratch: Path) -> None:  # noqa: B027
        """Make a few rows as quick to read as they can be, if need be from a copy in the file `scratch`."""

    def beam_of(self, rows: range | None) -> Beam:
        return (
            detector_part(self.geometry, "row", rows) if rows and self.geometry.ndim == 3 else self.geometry
        )


class InMemory(Source):
    """A scan that has been read whole."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.geometry, self.leading = scan, scan.geometry, scan.leading
        self.grid, self.placement, self.spectral = scan.grid, scan.placement, scan.spectrum is not None
        self.rows = count_rows(scan.geometry, scan.leading, self.spectral)

    def read(self, rows: range | None = None) -> Scan:
        if rows is None:
            return self.scan
        ndim = self.geometry.ndim
        return self.scan.map_rays(lambda v: v[row_index(v.shape, ndim, rows)], geometry=self.beam_of(rows))


def count_rows(geometry: Beam, leading: tuple[int, ...], spectral: bool) -> int:
    """Return the number of a scan's detector rows, or of the slices in its stack."""
    if geometry.ndim == 3:
        return geometry.shape[1]
    return leading[-1] if len(leading) > spectral else 0


def row_axis(ndim: int) -> int:
    """Return the axis of a sinogram that holds its rows, counted from the end, for a 2D or 3D beam."""
    return -3 if ndim == 2 else -2


def row_index(shape: Any, ndim: int, rows: range | None) -> tuple[slice, ...]:
    """Return the index of some rows, in an array that broadcasts against a sinogram."""
    index, axis = [slice(None)] * len(shape), row_axis(ndim)
    if rows is not None and len(shape) >= -axis and shape[axis] > 1:
        index[axis] = slice(rows.start, rows.stop, rows.step)
    return tuple(index)
