"""A scan whose detector rows can be read a few at a time, from a file or from memory."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from ctlearn.geometry import Beam, Grid
from ctlearn.geometry.detector import detector_part
from ctlearn.physics import Scan


class Source(ABC):
    """Where a scan comes from. The rows of a stack are its slices, and a lone 2D scan has none."""

    grid: Grid | None = None  # if the file has one
    placement: Tensor | None = None
    slice_spacing: float | None = None  # if the slices are adjacent rows
    reversed: Collection[str] = ()  # the axes that are stored backwards: "row", "bin"
    aligned = True  # the geometry states where the axis is
    finished = True  # the values need no correction that was not asked for
    scratch_bytes = 0  # that `unpack` writes

    def __init__(self, geometry: Beam, leading: tuple[int, ...], spectral: bool = False) -> None:
        self.geometry = geometry
        self.leading = leading  # the sinogram's axes before the views
        self.spectral = spectral
        self.findings: list[str] = []  # what was found and done, in a sentence each
        if geometry.ndim == 3:
            self.rows = geometry.shape[1]
        else:
            self.rows = leading[-1] if len(leading) > spectral else 0

    @abstractmethod
    def read(self, rows: range | None = None) -> Scan:
        """Return the line integrals of a stretch of rows, or of all, with their `beam_of`."""

    def check(self, rows: range) -> None:  # noqa: B027
        """Judge the values by some rows, as reading all of them at once would."""

    def unpack(self, scratch: Path) -> None:  # noqa: B027
        """Make a few rows as quick to read as they can be, if need be from a copy in the file `scratch`."""

    def steadied(self, scan: Scan, views: np.ndarray | None = None) -> Scan:
        """Return unbinned rows, of all views or of those named, with the sample's recorded shifts undone."""
        return scan

    def beam_of(self, rows: range | None) -> Beam:
        if rows and self.geometry.ndim == 3:
            return detector_part(self.geometry, "row", rows)
        return self.geometry


class InMemory(Source):
    """A scan that has been read whole."""

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan.geometry, scan.leading, scan.spectrum is not None)
        self.scan = scan
        self.grid = scan.grid
        self.placement = scan.placement
        self.slice_spacing = scan.slice_spacing

    def read(self, rows: range | None = None) -> Scan:
        if rows is None:
            return self.scan
        ndim = self.geometry.ndim
        return self.scan.map_rays(lambda v: v[row_index(v.shape, ndim, rows)], geometry=self.beam_of(rows))


def row_axis(ndim: int) -> int:
    """Return the axis of a sinogram that holds its rows, counted from the end, for a 2D or 3D beam."""
    return -3 if ndim == 2 else -2


def row_index(shape: Sequence[int], ndim: int, rows: range | None) -> tuple[slice, ...]:
    """Return the index of some rows, in an array that broadcasts against a sinogram."""
    index = [slice(None)] * len(shape)
    axis = row_axis(ndim)
    if rows is not None and len(shape) >= -axis and shape[axis] > 1:
        index[axis] = slice(rows.start, rows.stop, rows.step)
    return tuple(index)
