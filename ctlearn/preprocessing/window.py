"""Which part of the detector is read, how coarsely, and where its image lies."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ctlearn.errors import InputError, choice, count, positive
from ctlearn.geometry import Beam, Grid
from ctlearn.geometry.detector import detector_part
from ctlearn.physics import Scan, Spectrum
from ctlearn.preprocessing.source import Source, row_axis

_GRID = ("shape", "spacing", "center")


class Window:
    """`rows` and `bins` are those kept of a source, in a Scan's order. They fill whole binned pixels."""

    def __init__(self, source: Source, options: Mapping[str, Any]) -> None:
        rows, bins = _kept_pixels(source, options)
        self.binning = count("binning", options.get("binning", 1))
        if self.binning > len(bins):
            raise InputError(f"binning is {self.binning}, but there are only {len(bins)} bins.")
        self.row_binning = max(1, min(self.binning, len(rows)))
        self.height = len(rows) // self.row_binning
        self.rows = rows[: self.height * self.row_binning]
        self.bins = bins[: len(bins) - len(bins) % self.binning]
        self._source = source
        self._grid_options = options.get("grid", {})
        self._own_grid = self._source_grid()
        self._given_spacing = None
        if "slice_spacing" in options:
            self._given_spacing = positive("slice_spacing", options["slice_spacing"])
        spacing = self._given_spacing or source.slice_spacing
        is_stack = spacing and source.geometry.ndim == 2 and source.rows
        self.slice_spacing = spacing * self.row_binning if spacing and is_stack else None
        self._placement = self._first_placement()

    def stored_rows(self, rows: range) -> range:
        """Return the source's rows that make up some binned ones."""
        return self.rows[rows.start * self.row_binning : rows.stop * self.row_binning]

    def bin_of(self, position: float) -> float:
        """Return where a position on the source's detector lies in the window, in bins."""
        return (position - self.bins.start + 0.5) / self.binning - 0.5

    def beam(self) -> Beam:
        beam = detector_part(self._source.geometry, "bin", self.bins, self.binning)
        return detector_part(beam, "row", self.rows, self.row_binning) if beam.ndim == 3 else beam

    def grid(self, beam: Beam) -> Grid:
        """Return the grid that the options ask for, given the window's beam once its axis is known."""
        return _regrid(self._own_grid or beam.default_grid(), self._grid_options)

    def place(self, scan: Scan, rows: range | None = None) -> Scan:
        """Return some binned rows, or all, with the placement and the slice spacing that they have."""
        placement = self._placement
        spacing = self.slice_spacing
        if placement is None and spacing and not math.isclose(spacing, scan.grid.spacing[-1]):
            placement = _stacked(spacing)  # without one, voxels count as cubes
        if rows and scan.geometry.ndim == 2:
            placement = _stacked(spacing or scan.grid.spacing[-1]) if placement is None else placement.clone()
            placement[:, 3] += rows.start * placement[:, 2]
            placement[:, 2] *= rows.step
            if rows.step > 1:  # a sample's rows are no neighbours
                spacing = None
        return scan.replace(placement=placement, slice_spacing=spacing)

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

    def _source_grid(self) -> Grid | None:
        """Return the file's grid, if it has one: as much coarser, and no taller than the rows reach."""
        grid = self._source.grid
        if grid is None:
            return None
        if grid.ndim == 3 and len(self.rows) <= self._source.rows - self.row_binning:
            seen = self.beam().default_grid()
            z = grid.positions()[0].flatten()
            inside = ((z - seen.center[0]).abs() <= seen.size[0] / 2).nonzero()
            if len(inside):
                grid = grid.part([slice(int(inside[0]), int(inside[-1]) + 1)])
        if self.binning == 1:
            return grid
        return grid.with_shape(tuple(max(1, n // self.binning) for n in grid.shape))

    def _first_placement(self) -> Tensor | None:
        """Return the placement of a stack's first slice, and of the steps to the others."""
        source = self._source
        # Only a file with a frame of its own keeps its slices where they lay.
        first = self.rows.start + (self.row_binning - 1) / 2 if source.grid else 0
        if source.geometry.ndim == 3 or not (first or self._given_spacing or source.placement is not None):
            return source.placement
        if source.placement is None:
            grid = source.grid or source.geometry.default_grid()
            placement = _stacked(source.slice_spacing or grid.spacing[-1])
        else:
            placement = source.placement.clone()
        if self._given_spacing:
            placement[:, 2] *= self._given_spacing / placement[:, 2].norm()
        placement[:, 3] += first * placement[:, 2]
        placement[:, 2] *= self.row_binning
        return placement


def _stacked(spacing: float) -> Tensor:
    return torch.tensor([1, 1, spacing, 1], dtype=torch.float64).diag()


def _kept_pixels(source: Source, options: Mapping[str, Any]) -> tuple[range, range]:
    """Return the rows and the bins that `crop` and `slices` choose."""
    crop = options.get("crop", {})
    if not isinstance(crop, Mapping):
        raise InputError(f"crop is given as {{rows: [first,last], bins: [first,last]}}, but is {crop!r}.")
    crop = {choice("crop option", k, ("rows", "bins")): ends for k, ends in crop.items() if ends is not None}
    if "rows" in crop and "slices" in options:
        raise InputError("slices and crop.rows choose the same thing. Leave one out.")
    if "rows" in crop and not source.rows:
        raise InputError("crop.rows needs a detector with rows, but this scan has one line. Crop its bins.")
    if "slices" in options and (source.geometry.ndim == 3 or not source.rows):
        raise InputError(
            "slices chooses from a stack of 2D scans, which this is not. Narrow the grid instead."
        )
    name = "slices" if "slices" in options else "crop.rows"
    rows = _span(name, options.get("slices", crop.get("rows")), source.rows, "row" in source.reversed)
    bins = _span("crop.bins", crop.get("bins"), source.geometry.bins, "bin" in source.reversed)
    return rows, bins


def _span(name: str, ends: object, total: int, backwards: bool) -> range:
    """Return the pixels from the stored first to the stored last."""
    if ends is None:
        return range(total)
    listed = [count(name, end, low=0) for end in (ends if isinstance(ends, list | tuple) else [ends])]
    if len(listed) not in (1, 2) or not listed[0] <= listed[-1] < total:
        raise InputError(f"{name} is {ends}, but must be [first,last], between 0 and {total - 1}.")
    stored = range(listed[0], listed[-1] + 1)
    return range(total - stored.stop, total - stored.start) if backwards else stored


def _select(scan: Scan, name: str, part: range, binning: int) -> Scan:
    def select(values: Tensor, axis: int) -> Tensor:
        if values.shape[axis] == 1:
            return values
        groups = values.narrow(axis, part.start, len(part)).unflatten(axis, (-1, binning))
        return groups.mean(axis) if values.is_floating_point() else groups.all(axis)

    beam = scan.geometry
    axis = -1 if name == "bin" else row_axis(beam.ndim)
    if binning == 1 and len(part) == scan.sinogram.shape[axis]:
        return scan
    spectrum = scan.spectrum
    if name == "bin" and spectrum is not None and spectrum.weights.ndim == 3:
        spectrum = Spectrum(spectrum.kev, select(spectrum.weights, -2))
    if name == "bin" or beam.ndim == 3:
        beam = detector_part(beam, name, part, binning)
    if scan.photons is not None:
        scan = scan.replace(photons=scan.photons * binning)
    noise = scan.electronic_noise * binning**0.5
    return scan.map_rays(
        lambda values: select(values, axis), geometry=beam, spectrum=spectrum, electronic_noise=noise
    )


def _regrid(grid: Grid, wanted: Any) -> Grid:
    """With only its shape or only its spacing, a grid fills the same box. One number is meant for y and x."""
    if isinstance(wanted, Grid):
        return wanted
    if isinstance(wanted, tuple) and len(wanted) == 2 and isinstance(wanted[0], Mapping):
        return _regrid(_regrid(grid, wanted[0]), wanted[1])
    if not isinstance(wanted, Mapping):
        raise InputError(f"A grid is given as {{shape: [512, 512], spacing: 0.7}}, but is {wanted!r}.")
    given = {choice("grid option", str(k).lower(), _GRID): v for k, v in wanted.items() if v is not None}
    for name, value in given.items():
        values = list(value) if isinstance(value, list | tuple) else [value] * 2
        if not 2 <= len(values) <= grid.ndim:
            raise InputError(f"The grid has {grid.ndim} axes, but its {name} has {len(values)}.")
        given[name] = [*getattr(grid, name)[: -len(values)], *values]
    new = Grid(*(given.get(name, getattr(grid, name)) for name in _GRID))
    if "shape" in given and "spacing" not in given:
        return Grid(new.shape, grid.with_shape(new.shape).spacing, new.center)
    if "spacing" in given and "shape" not in given:
        shape = [
            math.ceil(size / step - 1e-6) or 1 for size, step in zip(grid.size, new.spacing, strict=True)
        ]
        return Grid(shape, new.spacing, new.center)
    return new
