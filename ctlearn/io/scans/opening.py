"""Opens a measured scan, from what its file says and the options that add to it."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from ctlearn.errors import InputError, about, dims, number, positive
from ctlearn.geometry import Beam, ConeBeam, beam_from_dict
from ctlearn.geometry.scanners import SCANNERS
from ctlearn.io.checks import notice
from ctlearn.io.scans.angles import read_angles
from ctlearn.io.scans.arrays import SUFFIXES, choose, open_arrays
from ctlearn.io.scans.axes import Axes
from ctlearn.io.scans.layouts import open_layout
from ctlearn.io.scans.measured import Measured
from ctlearn.io.scans.nexus import find_frames
from ctlearn.io.scans.options import BEAM, Layout, MissingGeometry, Named, Options, Radians, overlay
from ctlearn.io.scans.stored import Stored


def open_measured(path: Path, given: Options) -> tuple[Measured, Options]:
    """Return the scan's source, and the options that are left to apply to it."""
    arrays, layout = open_layout(path, given)
    own = layout.options
    if "preset" in given or given.get("type", own.get("type")) != own.get("type"):
        own = {name: value for name, value in own.items() if name == "angles" or name not in BEAM}
    if (
        "bin_size" in given and own.get("bin_size") and own.get("slice_spacing")
    ):  # the pixels keep their shape
        own["slice_spacing"] *= positive("bin_size", given["bin_size"]) / own["bin_size"]
    options = overlay(own, given)
    data = own.get("dataset")
    if not isinstance(data, Stored) or ("dataset" in given and arrays and layout.views is None):
        data = choose(arrays, options.get("dataset"), "dataset=NAME")
    if "type" not in options and "preset" not in options:
        raise MissingGeometry(
            f"{path}: It holds {dims(data.shape)} values but no type of beam. Set geometry= to a YAML file "
            f"that gives one, or to a scanner: {', '.join(SCANNERS)}."
        )
    for name in options.keys() & {"angles", "flats", "darks", "photons"}:
        with about(name):
            options[name] = _find(name, options[name], arrays)
    angles = options.get("angles")
    if isinstance(angles, Radians):
        options["angles"] = angles.values
    elif angles is not None:
        options["angles"] = read_angles(angles, options.get("angle_unit"))
    elif data.gap and "source" not in options:
        raise InputError(f"{data.gap} Copy the missing views, or list the angles of those that are there.")
    if layout.views is not None and len(options.get("angles", ())) == len(layout.views):
        options["angles"] = options["angles"][layout.views]

    axes = Axes(data, options)
    if "type" in own and not options.keys() & {"bin_size", "preset"}:
        notice(path, "It records no pixel size, so 1 mm stands in, and HU mean nothing. Set bin_size, in mm.")
        options["bin_size"] = 1.0
    beam = _beam(options, axes.sizes, layout)
    sign, start = layout.turntable
    if (sign, start) != (1, 0) and isinstance(beam, ConeBeam) and not isinstance(angles, Radians):
        beam = beam.replace(angles=sign * beam.angles + np.radians(start))
    if "bin" in axes.reversed and not isinstance(options.get("rotation_axis", "auto"), str | bool):
        last = beam.bins - 1
        options["rotation_axis"] = last - number(
            "rotation_axis, unless auto,", options["rotation_axis"], 0, last
        )
    return Measured(path, data, axes, beam, options, layout), options


def _find(option: str, value: object, arrays: dict[str, Stored]) -> object:
    """Return what an option names: a file, FILE:NAME, or an array in the scan's own file.

    Other values stay as they are.
    """
    if not isinstance(value, Named):
        return value
    path, name = value.locate()
    if not path.exists():
        if value.text.strip("/") in arrays:
            return _array(option, arrays, value.text)
        with suppress(ValueError):  # the command line gives every name as text
            return float(value.text)
    if option == "angles" and path.suffix.lower() not in SUFFIXES:
        return path
    with about(path):
        return _array(option, open_arrays(path, option), name)


def _array(option: str, arrays: dict[str, Stored], name: str | None) -> Stored:
    frames = find_frames(arrays, name, option) if option in ("flats", "darks") else None
    if frames:
        return frames
    exchange = {"flats": "exchange/data_white", "darks": "exchange/data_dark", "angles": "exchange/theta"}
    if name is None and exchange.get(option) in arrays:
        name = exchange[option]
    return choose(arrays, name, f"{option}=FILE:NAME", ndim=1)


def _beam(options: Options, sizes: dict[str, int], layout: Layout) -> Beam:
    beam = {name: value for name, value in options.items() if name in BEAM}
    beam |= {f"{name}s": sizes[name] for name in ("row", "bin") if name in sizes}
    if "angles" in beam or "source" in beam:
        views = beam.pop("views", sizes["view"])
        if views != sizes["view"]:
            raise InputError(f"views is {views}, but there are {sizes['view']} angles. Leave views out.")
        spare = sorted(beam.keys() & {"arc_degrees", "start_degrees"})
        if spare:
            raise InputError(f"The angles are listed, so leave out {' and '.join(spare)}.")
        return beam_from_dict(beam)
    if not beam.keys() & {"views", "arc_degrees"}:
        if "preset" not in beam:
            raise InputError(
                f"Its {sizes['view']} views have no angles. Give angles=, or arc_degrees for even steps."
            )
        layout.findings.append(f"Its {sizes['view']} views were spread evenly over the scanner's full turn.")
    return beam_from_dict(beam | {"views": sizes["view"]})
