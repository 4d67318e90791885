"""A Scan from plain arrays, and from the options that say what they are."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.errors import InputError, about, dims
from ctlearn.geometry import Beam, beam_from_dict
from ctlearn.geometry.scanners import SCANNERS
from ctlearn.io.scans.angles import read_angles
from ctlearn.io.scans.arrays import SUFFIXES, choose, open_arrays
from ctlearn.io.scans.axes import Axes
from ctlearn.io.scans.layouts import open_layout
from ctlearn.io.scans.nexus import frames_of
from ctlearn.io.scans.options import BEAM, MissingGeometry, Named, Options, Radians, overlay
from ctlearn.io.scans.plausibility import FLATS_ADVICE, check_line_integrals, check_raw_values
from ctlearn.io.scans.stored import Stored
from ctlearn.io.series import notice
from ctlearn.physics import Scan
from ctlearn.preprocessing.counts import to_line_integrals


def read_measured(path: Path, given: Options) -> tuple[Scan, Options]:
    """The scan, and the options that are left to apply to it."""
    arrays, own = open_layout(path, given)
    views, _ = own.pop("frames", None), own.pop("roll", None)  # which of a NeXus file's frames are views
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
    sinogram, mask = _line_integrals(path, data, axes, options, beam.ndim)
    if isinstance(options.get("photons"), Stored):
        options["photons"] = axes.read_mean("photons", options["photons"])
    if "bin" in axes.reversed and isinstance(options.get("rotation_axis"), int | float):
        options["rotation_axis"] = beam.bins - 1 - options["rotation_axis"]
    options.pop("slices", None)
    return Scan(sinogram, beam, mask=mask), options


def _find(option: str, value: Any, arrays: dict[str, Stored]) -> Any:
    """A name is a file, FILE:NAME, or an array in the scan's own file. Other values stay as they are."""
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


def _line_integrals(
    path: Path, data: Stored, axes: Axes, options: Options, ndim: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the sinogram, and the mask of the rays to use if the detector has gaps."""
    if "darks" in options and "flats" not in options:
        raise InputError(f"Raw counts need flats as well as darks. {FLATS_ADVICE}")
    if "flats" in options:
        flat, dark = (axes.read_mean(name, options.get(name, 0)) for name in ("flats", "darks"))
        dead, zeros, gaps = to_line_integrals(values := axes.read(data), flat, dark, view_axis=-ndim)
        if dead or zeros:
            wide = f" Solvers ignore the {gaps.sum()} that lie in wide gaps." if gaps.any() else ""
            notice(path, f"Repaired from their neighbours: dead pixels {dead}, zero counts {zeros}.{wide}")
        check_line_integrals(path, values, ndim, from_counts=True)
        return values, ~gaps if gaps.any() else None
    check_raw_values(path, values := axes.read(data), data.dtype, ndim)
    return values, None
