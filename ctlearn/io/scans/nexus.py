"""NeXus files, such as NXtomo: one stack of frames, which `image_key` sorts into views, flats and darks."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.errors import InputError
from ctlearn.io.checks import notice
from ctlearn.io.scans.arrays import choose
from ctlearn.io.scans.stored import Stored, from_array

_KEYS = {"views": 0, "flats": 1, "darks": 2}  # 3 marks a frame to skip
_ROTATION = r"(?i)(?<![a-z])(theta|omega|angles?|rot|rotation)(?![a-z])"

Arrays = dict[str, Stored]


def nexus_options(path: Path, arrays: Arrays, given: dict[str, Any]) -> dict[str, Any]:
    """Return the options that a file with an `image_key` stands for, or none for any other file."""
    if not (detector := _detector(path, arrays, given.get("dataset"))):
        return {}
    frames, keys = arrays[f"{detector}data"], _keys(arrays, detector)
    parts = {role: np.flatnonzero(keys == key) for role, key in _KEYS.items()}
    if not len(parts["views"]):
        raise InputError(
            "Its image_key marks no frame as a view. If it holds flats or darks, give it as those."
        )
    options: dict[str, Any] = {
        "type": "parallel",
        "dataset": frames.take(parts["views"]),
        "axes": ["view", "row", "bin"][:: 1 if len(frames.shape) > 2 else 2],
        "rotation_axis": "auto",
        "frames": keys == 0,
        **{role: frames.take(parts[role]) for role in ("flats", "darks") if len(parts[role])},
    }
    entry = detector.partition("instrument/")[0]
    if not given.keys() & {"angles", "arc_degrees", "source"}:
        options["angles"] = _angles(path, arrays, entry, keys == 0, "angle_unit" in given)

    def length(name: str) -> float | None:
        return arrays[name].millimetres() if name in arrays else None

    for option, name in {"bin_size": "x_pixel_size", "slice_spacing": "y_pixel_size"}.items():
        options[option] = length(f"{entry}sample/{name}") or length(detector + name)
    source, width = length(f"{entry}instrument/source/distance"), options["bin_size"]
    if source and width and source < 50 * width * frames.shape[-1] and not given.keys() & {"type", "preset"}:
        notice(
            path,
            f"Its source is {source:g} mm away, but its rays are taken as parallel. Give a cone's geometry=.",
        )
    return options


def frames_of(arrays: Arrays, frames: Stored, role: str) -> Stored:
    """Return the flats or darks among some frames, or all of them if no `image_key` marks any."""
    for detector in _detectors(arrays):
        if (
            _same(arrays[f"{detector}data"], frames)
            and (found := _keys(arrays, detector) == _KEYS[role]).any()
        ):
            return frames.take(np.flatnonzero(found))
    return frames


def _detectors(arrays: Arrays) -> list[str]:
    """List the groups with frames and keys, each ending in a slash. NXtomo's own comes before its links."""
    groups = [name.removesuffix("image_key") for name in arrays if name.rpartition("/")[2] == "image_key"]
    groups = [g for g in groups if (data := arrays.get(f"{g}data")) and (data.missing or len(data.shape) > 1)]
    return sorted(groups, key=lambda g: ("instrument/detector" not in g, "instrument/" not in g))


def _same(a: Stored, b: Stored) -> bool:
    return a.attributes.get("identity", 0) == b.attributes.get("identity", 1)


def _detector(path: Path, arrays: Arrays, dataset: Any) -> str | None:
    if not (groups := _detectors(arrays)):
        return None
    if dataset is not None:
        named = choose(arrays, dataset, "dataset=NAME")
        return next((group for group in groups if _same(arrays[f"{group}data"], named)), None)
    present = [group for group in groups if not arrays[f"{group}data"].missing]
    first = arrays[f"{(present or groups)[0]}data"].present()
    if others := [g for g in present if g != present[0] and not _same(arrays[f"{g}data"], first)]:
        names = ", ".join(f"{group}data" for group in [present[0], *others][:8])
        raise InputError(f"It holds several scans. Set dataset=NAME with one of these names: {names}.")
    if absent := [group for group in groups if group not in present]:
        notice(path, f"The frames of {absent[0][:-1]} are missing, so those of {present[0][:-1]} were read.")
    return present[0]


def _keys(arrays: Arrays, detector: str) -> np.ndarray:
    """Read the keys. ESRF's `image_key_control` also tells the views that were only taken for alignment."""
    keys = arrays.get(f"{detector}image_key_control", arrays[f"{detector}image_key"]).read().ravel()
    if len(keys) != (count := arrays[f"{detector}data"].shape[0]):
        raise InputError(
            f"Its image_key has {len(keys)} entries, but there are {count} frames. The scan may have been "
            "stopped: cut both to the frames that were taken."
        )
    if len(unknown := np.setdiff1d(keys, [-1, 0, 1, 2, 3])):
        raise InputError(f"Its image_key holds {unknown[0]:g}, where NXtomo knows 0 to 3. Export it again.")
    return keys


def _angles(path: Path, arrays: Arrays, entry: str, views: np.ndarray, unit_given: bool) -> Stored:
    """Return the views' angles: NXtomo's rotation_angle, or else the one motor that is named like it."""
    own = {name: array for name, array in arrays.items() if name.startswith(entry)}
    names = [name for name in own if name.endswith("/rotation_angle") and own[name].shape != ()]
    names = sorted(names, key=lambda name: ("sample/" not in name, len(name)))
    if not (names := names[:1]):
        for name in (name for name in own if name.endswith("/rotation_angle")):
            own[name].present()
        motors = [
            n for n in own if own[n].shape == views.shape and re.search(_ROTATION, n.removeprefix(entry))
        ]
        names = [name for name in motors if np.ptp(own[name].read()[views])]
        if not names or any(np.ptp(own[n].read()[views] - own[names[0]].read()[views]) > 0.5 for n in names):
            held = f" with one of these names: {', '.join(names[:6])}" * bool(names)
            raise InputError(f"It has no rotation_angle. Set angle_unit, and angles=NAME{held}.")
        notice(path, f"It has no rotation_angle, so the angles were taken from {names[0]}.")
    angles, unit = own[names[0]].read(dtype=float).ravel(), own[names[0]].attributes.get("units")
    angles = angles[views] if len(angles) == len(views) else angles
    if not unit and not unit_given:
        unit = "degrees" if np.ptp(angles) > math.tau + 0.01 else "radians"
        notice(path, f"Its angles span {np.ptp(angles):.4g} and have no unit. They were taken as {unit}.")
    return from_array(path, angles).with_unit(unit or "")
