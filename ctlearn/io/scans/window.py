"""The options `slices`, `crop` and `binning`: which part of the detector is read, and how coarsely."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ctlearn.errors import InputError, choice, count
from ctlearn.geometry import Beam, Grid
from ctlearn.geometry.detector import detector_part
from ctlearn.io.scans.options import Options, index_range, slice_range
from ctlearn.io.scans.source import Source, row_axis
from ctlearn.physics import Scan, Spectrum


class Window:
    """`rows` and `bins` are those kept of a source, in a Scan's order. They fill whole binned pixels."""

    def __init__(self, source: Source, options: Options) -> None:
        if not isinstance(crop := options.get("crop", {}), Mapping):
            raise InputError(f"crop is given as {{rows: [first,last], bins: [first,last]}}, but is {crop!r}.")
        crop = {
            choice("crop option", k, ("rows", "bins")): ends for k, ends in crop.items() if ends is not None
        }
        if "rows" in crop and not source.rows:
            raise InputError(
                "crop.rows needs a detector with rows, but this scan has one line. Crop its bins."
            )
        rows = _span("rows", crop.get("rows"), source.rows, "row" in source.reversed)
        if "slices" in options:
            rows = range(source.rows)[
                slice_range(options["slices"], source.rows * (source.geometry.ndim == 2))
            ]
        bins = _span("bins", crop.get("bins"), source.geometry.bins, "bin" in source.reversed)
        self.binning = count("binning", options.get("binning", 1))
        if self.binning > len(bins):
            raise InputError(f"binning is {self.binning}, but there are only {len(bins)} bins.")
        self.row_binning = max(1, min(self.binning, len(rows)))
        self.rows, self.bins = (
            part[: len(part) - len(part) % n] for part, n in ((rows, self.row_binning), (bins, self.binning))
        )
        self.height = len(self.rows) // self.row_binning
        self._source = source

    def stored_rows(self, rows: range) -> range:
        """Return the source's rows that make up some binned ones."""
        return self.rows[rows.start * self.row_binning : rows.stop * self.row_binning]

    def bin_of(self, position: float) -> float:
        """Return where a position on the source's detector lies in the window, in bins."""
        return (position - self.bins.start + 0.5) / self.binning - 0.5

    def beam(self) -> Beam:
        beam = detector_part(self._source.geometry, "bin", self.bins, self.binning)
        return detector_part(beam, "row", self.rows, self.row_binning) if beam.ndim == 3 else beam

    def own_grid(self) -> Grid | None:
        """Return the file's grid, if it has one: as much coarser, and no taller than the rows reach."""
        if (grid := self._source.grid) is None:
            return None
        if grid.ndim == 3 and len(self.rows) <= self._source.rows - self.row_binning:
            seen, z = self.beam().default_grid(), grid.positions()[0].flatten()
            if len(inside := ((z - seen.center[0]).abs() <= seen.size[0] / 2).nonzero()):
                grid = grid.part([slice(int(inside[0]), int(inside[-1]) + 1)])
        return (
            grid.with_shape(tuple(max(1, n // self.binning) for n in grid.shape))
            if self.binning > 1
            else grid
        )

    def crop(self, scan: Scan) -> Scan:
        """Return some rows of the source with only the window's bins."""
        return _select(scan, "bin", self.bins, 1)

    def bin(self, scan: Scan) -> Scan:
        """Return cropped rows with their pixels joined. The line integrals are averaged, and doses add up."""
        scan = _select(scan, "bin", range(scan.geometry.bins), self.binning)
        if self.row_binning > 1:
            rows = range(scan.sinogram.shape[row_axis(scan.geometry.ndim)])
            scan = _select(scan, "row", rows, self.row_binning)
        return scan


def _span(name: str, ends: Any, total: int, backwards: bool) -> range:
    """Return the pixels from the stored first to the stored last."""
    if ends is None:
        return range(total)
    stored = index_range(f"crop.{name}", ends, total)
    return range(total - stored.stop, total - stored.start) if backwards else stored


def _select(scan: Scan, name: str, part: range, binning: int) -> Scan:
    def select(values: Tensor, axis: int) -> Tensor:
        if values.shape[axis] == 1:
            return values
        groups = values.narrow(axis, part.start, len(part)).unflatten(axis, (-1, binning))
        return groups.mean(axis) if values.is_floating_point() else groups.all(axis)

    beam, spectrum = scan.geometry, scan.spectrum
    axis = -1 if name == "bin" else row_axis(beam.ndim)
    if binning == 1 and len(part) == scan.sinogram.shape[axis]:
        return scan
    if name == "bin" and spectrum is not None and spectrum.weights.ndim == 3:
        spectrum = Spectrum(spectrum.kev, select(spectrum.weights, -2))
    return scan.replace(photons=None if scan.photons is None else scan.photons * binning).map_rays(
        lambda values: select(values, axis),
        geometry=detector_part(beam, name, part, binning) if name == "bin" or beam.ndim == 3 else beam,
        spectrum=spectrum,
        electronic_noise=scan.electronic_noise * binning**0.5,
    )
