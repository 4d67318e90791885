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
from ctlearn.io.scans.counts import Normalised
from ctlearn.io.scans.layouts import open_layout
from ctlearn.io.scans.nexus import frames_of
from ctlearn.io.scans.options import BEAM, MissingGeometry, Named, Options, Radians, overlay
from ctlearn.io.scans.stored import Stored


def open_measured(path: Path, given: Options) -> tuple[Normalised, Options]:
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
    return Normalised(path, data, axes, beam, options), options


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
