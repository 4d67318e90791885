"""What a user tells of a measured scan: a geometry, and options that add to it or override it."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.errors import InputError, about, choice
from ctlearn.geometry import Beam, ConeBeam, PoseBeam, beam_to_dict, grid_to_dict
from ctlearn.geometry.scanners import SCANNERS
from ctlearn.io.checks import reading
from ctlearn.io.scans.names import tiff_files
from ctlearn.io.yaml_files import read_yaml, unquote
from ctlearn.physics import Acquisition

Options = dict[str, Any]  # none of its values is None

_EVEN = ("views", "arc_degrees", "start_degrees")  # they stand for evenly spaced angles
_FILES = ("angles", "flats", "darks", "photons", "spectrum")  # these may name a file
_WORDS = ("type", "preset", "detector", "rotation_axis")  # in any letter case
BEAM = {
    "type",
    "preset",
    *_EVEN,
    *(f.name for beam in (ConeBeam, PoseBeam) for f in dataclasses.fields(beam)),
}
CORRECTIONS = (
    "air",
    "rotation_axis",
    "rings",
    "zingers",
    "tilt",
    "lean",
    "hardening",
    "calibrate",
    "phase",
    "scatter",
)
ANY_SCAN = {
    *CORRECTIONS,
    "grid",
    "photons",
    "electronic_noise",
    "water",
    "spectrum",
    "slices",
    "crop",
    "binning",
    "slice_spacing",
}
KNOWN = BEAM | ANY_SCAN | {"dataset", "axes", "angle_unit", "flats", "darks", "scale", "z_range"}


class MissingGeometry(InputError):
    """Neither the file nor the options say what kind of beam it was."""


@dataclass
class Layout:
    """What a file says of its own scan."""

    options: Options  # as a user would give them, or None where it is silent
    turntable: tuple[int, float] = (1, 0)  # the sign, and the start in degrees, that make its angles ours
    views: np.ndarray | None = None  # which of its frames are views
    shifts: np.ndarray | None = None  # of the sample across the beam in each view, in bins of either sign
    saturation: float | None = None
    findings: list[str] = dataclasses.field(default_factory=list)


@dataclass(frozen=True)
class Radians:
    """A beam's own angles, to which angle_unit does not apply."""

    values: tuple[float, ...]


@dataclass(frozen=True)
class Named:
    """The name of a file or of an array. A path in a YAML file starts at that file's folder."""

    text: str
    folder: Path

    def locate(self) -> tuple[Path, str | None]:
        """Return the path, and in FILE:NAME the array's name."""
        file, _, inside = self.text.rpartition(":")
        # Path.expanduser fails on a name such as ~$angles.csv.
        path, container = (self.folder / os.path.expanduser(text) for text in (self.text, file))  # noqa: PTH111
        if not path.exists() and container.is_file():
            return container, inside
        return path, None


def collect(geometry: Any, options: Mapping[str, Any]) -> Options:
    """Return one flat set of options, from `read_scan`'s arguments."""
    return overlay(_described(geometry), _checked(options))


def overlay(below: Mapping[str, Any], above: Options) -> Options:
    """Merge two sets of options. `above` wins, also over options that say the same thing in another way."""
    hidden = [*_EVEN] if "angles" in above else ["angles"] if "arc_degrees" in above else []
    hidden += ["rotation_axis"] if "offset" in above or "preset" in above else []
    merged = {
        name: value for name, value in below.items() if name not in hidden and value is not None
    } | above
    if isinstance(below.get("grid"), Mapping) and isinstance(above.get("grid"), Mapping):
        # A shape or a spacing alone divides the same box anew, so the grid below must be built first.
        merged["grid"] = (below["grid"], above["grid"])
    if isinstance(below.get("crop"), Mapping) and isinstance(above.get("crop"), Mapping):
        merged["crop"] = {
            **below["crop"],
            **{k: ends for k, ends in above["crop"].items() if ends is not None},
        }
    return merged


def named_files(options: Options) -> set[Path]:
    """Return the files and folders that the options name, resolved."""
    with reading("A file's name among the options"):
        paths = [value.locate()[0] for value in options.values() if isinstance(value, Named)]
    return {
        Path(os.path.realpath(file))
        for path in paths
        for file in (tiff_files(path) if "*" in path.name else [path])
    }


def _described(geometry: Any) -> Options:
    if isinstance(geometry, Acquisition):
        own = {"offset": getattr(geometry.measured, "offset", None), "water": geometry.water}
        return _described(geometry.measured) | _checked(own) | {"grid": grid_to_dict(geometry.grid)}
    if isinstance(geometry, Beam):
        options = beam_to_dict(geometry)
        if "angles" in options:
            options["angles"] = Radians(tuple(options["angles"].tolist()))
        if not options.get("offset"):  # the constructor's default says nothing of the axis
            options.pop("offset", None)
        return options
    if geometry is None or isinstance(geometry, Mapping):
        return _checked(geometry or {})
    if not isinstance(geometry, str | os.PathLike):
        raise InputError(f"geometry is a scanner's name, a YAML file or a beam, but is {geometry!r}.")
    path = Path(geometry).expanduser()
    with reading(path):
        if str(geometry).isidentifier() and not path.is_file():
            return {"preset": choice("scanner", str(geometry).lower(), SCANNERS)}
        return _checked(read_yaml(path), path.parent)


def _checked(options: Mapping[str, Any], folder: Path = Path()) -> Options:
    checked = {}
    for key, value in options.items():
        name = choice("option", str(key).lower(), KNOWN)
        if name != "dataset" and not (name in _FILES and isinstance(value, str)):
            with about(name):
                value = unquote(value)
        if name in _FILES and isinstance(value, str | os.PathLike):
            value = Named(os.fspath(value), folder)
        elif name in _WORDS and isinstance(value, str):
            value = value.strip().lower()
        if value is not None:
            checked[name] = value
    if checked.get("type") == "laminography":
        if "lean" not in checked:
            raise InputError(
                "Laminography needs lean: the degrees by which its axis leans toward the source."
            )
        checked["type"] = "cone"
    return checked
