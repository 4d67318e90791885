"""A Scan from plain arrays, and from the options that say what they are."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.errors import InputError, about, dims, number
from ctlearn.geometry import Beam, ConeBeam, beam_from_dict
from ctlearn.geometry.scanners import SCANNERS
from ctlearn.io.checks import notice
from ctlearn.io.scans.angles import read_angles
from ctlearn.io.scans.arrays import SUFFIXES, choose, open_arrays
from ctlearn.io.scans.axes import Axes
from ctlearn.io.scans.layouts import open_layout
from ctlearn.io.scans.nexus import frames_of
from ctlearn.io.scans.options import BEAM, MissingGeometry, Named, Options, Radians, overlay
from ctlearn.io.scans.plausibility import FLATS_ADVICE, check_line_integrals, check_raw_values
from ctlearn.io.scans.source import Source, row_axis, row_index
from ctlearn.io.scans.stored import Stored, check_size, unpacked
from ctlearn.physics import Scan
from ctlearn.preprocessing.counts import FULL_SCALE, to_line_integrals

_MARGIN = 32  # rows that are read at a time in search of the far side of a gap


class Measured(Source):
    """Line integrals or raw counts, in an array of any layout."""

    def __init__(self, path: Path, data: Stored, axes: Axes, geometry: Beam, options: Options) -> None:
        if "darks" in options and "flats" not in options:
            raise InputError(f"Raw counts need flats as well as darks. {FLATS_ADVICE}")
        self._path, self._data, self._axes, self.geometry = path, data, axes, geometry
        self.leading = axes.shape[: -geometry.ndim]
        self.rows = 0 if axes.row_place is None else axes.shape[row_axis(geometry.ndim)]
        self.reversed = [name.replace("slice", "row") for name in axes.reversed]
        with about(data.path):  # not even one row may fit
            check_size([n for name, n in axes.sizes.items() if name not in ("slice", "row")])
        self._fields = [
            axes.read_mean(k, options.get(k, 0)) for k in ("flats", "darks") if "flats" in options
        ]
        photons = options.pop("photons") if isinstance(options.get("photons"), Stored) else None
        self._photons = photons and axes.read_mean("photons", photons)
        self._repairs_told = False

    def read(self, rows: range | None = None) -> Scan:
        values, gaps = self._read_whole(None) if rows is None else self._read_part(rows)
        photons = None if self._photons is None else self._part(self._photons, rows)
        return Scan(values, self.beam_of(rows), photons=photons, mask=~gaps if gaps.any() else None)

    def check(self, rows: range) -> None:
        self._read_whole(rows)

    def unpack(self, scratch: Path) -> None:
        if self._axes.row_place and self._data.packed:
            self._data = unpacked(self._data, scratch)

    def _read_whole(self, rows: range | None) -> tuple[np.ndarray, np.ndarray]:
        """Return line integrals that have been checked, and the wide gaps in the detector."""
        values, ndim = self._axes.read(self._data, rows), self.geometry.ndim
        if not self._fields:
            check_raw_values(self._path, values, self._data.dtype, ndim)
            return values, np.array(False)
        flat, dark = (self._part(field, rows) for field in self._fields)
        dead, zeros, gaps = to_line_integrals(values, flat, dark, view_axis=-ndim)
        if dead or zeros:
            where = (
                "" if rows is None or len(rows) == self.rows else f", in {len(rows)} of its {self.rows} rows"
            )
            wide = f" Solvers ignore the {gaps.sum()} that lie in wide gaps." if gaps.any() else ""
            notice(
                self._path,
                f"Repaired from their neighbours{where}: dead pixels {dead}, zero counts {zeros}.{wide}",
            )
            self._repairs_told = True
        check_line_integrals(self._path, values, ndim, from_counts=True)
        return values, gaps

    def _read_part(self, rows: range) -> tuple[np.ndarray, np.ndarray]:
        """Return some rows as they are in the whole. A dead row is filled from the sound ones around it."""
        ndim, wide = self.geometry.ndim, rows
        if not self._fields:
            return self._axes.read(self._data, rows), np.array(False)
        while True:
            values = self._axes.read(self._data, wide)
            flat, dark = (self._part(field, wide) for field in self._fields)
            low, high = (self._may_be_dead(values, flat, dark, range(len(wide))[end]) for end in (0, -1))
            wider = range(max(0, wide.start - _MARGIN * low), min(self.rows, wide.stop + _MARGIN * high))
            if wider == wide or len(wide) > len(rows) + 8 * _MARGIN:
                break
            wide = wider
        dead, zeros, gaps = to_line_integrals(values, flat, dark, view_axis=-ndim, most_bad=1)
        if (dead or zeros) and not self._repairs_told:
            notice(self._path, "Some dead pixels or zero counts were repaired from their neighbours.")
            self._repairs_told = True
        inner = range(rows.start - wide.start, rows.stop - wide.start)
        return self._part(values, inner), self._part(gaps, inner)

    def _may_be_dead(self, counts: np.ndarray, flat: np.ndarray, dark: np.ndarray, row: int) -> bool:
        """Return whether a row has no signal, or is at one level in the views and the flat alike."""
        counts, flat, dark = (self._part(values, range(row, row + 1)) for values in (counts, flat, dark))
        full = (counts == flat).all() and flat.max() > FULL_SCALE * np.median(self._fields[0])
        return bool(full or not ((counts > dark) & (flat > dark)).any())

    def _part(self, values: np.ndarray, rows: range | None) -> np.ndarray:
        return values[row_index(values.shape, self.geometry.ndim, rows)]


def open_measured(path: Path, given: Options) -> tuple[Measured, Options]:
    """Return the scan's source, and the options that are left to apply to it."""
    arrays, own = open_layout(path, given)
    views = own.pop("frames", None)  # which of a NeXus file's frames are views
    sign, start = own.pop("turntable", (1, 0))
    if "preset" in given or given.get("type", own.get("type")) != own.get("type"):
        own = {name: value for name, value in own.items() if name == "angles" or name not in BEAM}
    options = overlay(own, given)
    if not isinstance(data := own.get("dataset"), Stored):
        data = choose(arrays, options.get("dataset"), "dataset=NAME")
    if "type" not in options and "preset" not in options:
        raise MissingGeometry(
            f"{path}: It holds {dims(data.shape)} values but no type of beam. Set geometry= to a YAML file "
            f"that gives one, or to a scanner: {', '.join(SCANNERS)}."
        )
    for name in options.keys() & {"angles", "flats", "darks", "photons"}:
        with about(name):
            options[name] = _find(name, options[name], arrays)
    if isinstance(angles := options.get("angles"), Radians):
        options["angles"] = angles.values
    elif angles is not None:
        options["angles"] = read_angles(angles, options.get("angle_unit"), data.shape)
    if views is not None and len(options.get("angles", ())) == len(views):
        options["angles"] = options["angles"][views]

    axes = Axes(data, options)
    if "type" in own and not options.keys() & {"bin_size", "preset"}:
        notice(path, "It records no pixel size, so 1 mm stands in, and HU mean nothing. Set bin_size, in mm.")
        options["bin_size"] = 1.0
    beam = _beam(path, options, axes.sizes)
    if (sign, start) != (1, 0) and isinstance(beam, ConeBeam) and not isinstance(angles, Radians):
        beam = beam.replace(angles=sign * beam.angles + np.radians(start))
    if "bin" in axes.reversed and (axis := options.get("rotation_axis", "auto")) != "auto":
        last = beam.bins - 1
        options["rotation_axis"] = last - number("rotation_axis, unless auto,", axis, 0, last)
    options.pop("slices", None)
    return Measured(path, data, axes, beam, options), options


def _find(option: str, value: Any, arrays: dict[str, Stored]) -> Any:
    """Return what an option names: a file, FILE:NAME, or an array in the scan's own file.

    Other values stay as they are.
    """
    if not isinstance(value, Named):
        return value
    path, name = value.locate()
    if not path.exists():
        if value.text.strip("/") in arrays:
            found = arrays[value.text.strip("/")].present()
            return frames_of(arrays, found, option) if option in ("flats", "darks") else found
        with suppress(ValueError):  # the command line gives every name as text
            return float(value.text)
    if option == "angles" and path.suffix.lower() not in SUFFIXES:
        return path
    with about(path):
        found = choose(arrays := open_arrays(path, option), name, f"{option}=FILE:NAME", ndim=1)
        return frames_of(arrays, found, option) if option in ("flats", "darks") else found


def _beam(path: Path, options: Options, sizes: dict[str, int]) -> Beam:
    beam = {name: value for name, value in options.items() if name in BEAM}
    beam |= {f"{name}s": sizes[name] for name in ("row", "bin") if name in sizes}
    if "angles" in beam or "source" in beam:
        if (views := beam.pop("views", sizes["view"])) != sizes["view"]:
            raise InputError(f"views is {views}, but there are {sizes['view']} angles. Leave views out.")
        if spare := beam.keys() & {"arc_degrees", "start_degrees"}:
            raise InputError(f"The angles are listed, so leave out {' and '.join(sorted(spare))}.")
        return beam_from_dict(beam)
    built = beam_from_dict(beam | {"views": sizes["view"]})
    if not beam.keys() & {"views", "arc_degrees"}:
        arc = 180 if beam.get("type") == "parallel" else 360
        notice(path, f"No angles are given, so its {len(built)} views are spread evenly over {arc}°.")
    return built
