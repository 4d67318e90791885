"""NeXus files, such as NXtomo: one stack of frames, which `image_key` sorts into views, flats and darks."""

import math
import re
from pathlib import Path

import h5py
import numpy as np

from ctlearn.errors import InputError, positive
from ctlearn.geometry.degrees import spans_a_turn
from ctlearn.io.checks import decoding
from ctlearn.io.scans.angles import unit_in
from ctlearn.io.scans.arrays import choose
from ctlearn.io.scans.options import Layout, Options
from ctlearn.io.scans.stored import Stored, from_array
from ctlearn.io.units import millimetres

_KEYS = {"views": 0, "flats": 1, "darks": 2}  # 3 marks a frame to skip
_ROTATION = r"(?i)(?<![a-z])(theta|omega|angles?|rot|rotation)(?![a-z])"
_PARALLEL = 50  # detector widths between the source and the detector, beyond which rays count as parallel
_STEADY = 0.25  # pixels, by which the sample may move unheeded
_LEAST_TURN, _MOST_ROLL = 0.01, 10  # degrees of the detector

Arrays = dict[str, Stored]


def nexus_layout(path: Path, arrays: Arrays, given: Options) -> Layout | None:
    """Return what a file with an `image_key` says of its scan, or None for any other file."""
    detector = _detector(arrays, given.get("dataset"))
    if detector is None:
        return None
    entry = _Entry(path, arrays, detector)
    views = entry.keys == _KEYS["views"]
    if not views.any():
        raise InputError(
            "Its image_key marks no frame as a view. If it holds flats or darks, give it as those."
        )
    layout = Layout({"type": "parallel", "dataset": entry.frames("views")}, views=views)
    layout.options |= {role: entry.frames(role) for role in ("flats", "darks") if _KEYS[role] in entry.keys}
    if not given.keys() & {"angles", "arc_degrees", "source"}:
        layout.options["angles"] = entry.angles(layout, "angle_unit" in given)
    flipped = set() if "axes" in given else entry.flips(layout)
    entry.describe_beam(layout, given)
    if layout.options["type"] == "cone":  # seen from the source with the top row first, the sample turns left
        flipped ^= {"row"}
        layout.turntable = (-1, 0)
    names = ["view", "row", "bin"] if len(entry.data.shape) > 2 else ["view", "bin"]
    layout.options["axes"] = [f"-{name}" if name in flipped else name for name in names]
    return layout


def find_frames(arrays: Arrays, name: str | None, role: str) -> Stored | None:
    """Return the flats or darks of a NeXus file, or None if `name` is not a stack with an `image_key`."""
    detector = _detector(arrays, name)
    if detector is None:
        return None
    entry = _Entry(arrays[f"{detector}data"].path, arrays, detector)
    if _KEYS[role] in entry.keys:
        return entry.frames(role)
    if np.isin(entry.keys, [1, 2]).any() or not (entry.keys == 0).any():
        raise InputError(f"Its image_key marks no frame as one of the {role}.")
    return entry.frames("views")  # they were recorded as a scan of their own


def _detector(arrays: Arrays, dataset: object) -> str | None:
    """Return the group with the frames and their keys, ending in a slash. NXtomo's own goes before links."""

    def identity(stored: Stored) -> object:
        return stored.attributes.get("identity", id(stored))

    groups = [name.removesuffix("image_key") for name in arrays if name.rpartition("/")[2] == "image_key"]
    groups.sort(key=lambda group: ("instrument/detector" not in group, "instrument/" not in group))
    stacks = {group: arrays[f"{group}data"] for group in groups if f"{group}data" in arrays}
    stacks = {group: data for group, data in stacks.items() if data.missing or len(data.shape) > 1}
    if not stacks:
        return None
    if dataset is not None:
        named = choose(arrays, dataset, "dataset=NAME")
        return next((group for group, data in stacks.items() if identity(data) == identity(named)), None)
    # A missing stack may be the very scan that is meant, unless another group of its entry has the frames.
    present = {identity(data): group for group, data in reversed(stacks.items()) if not data.missing}
    entries = {group.partition("/")[0] for group in present.values()}
    for group, data in stacks.items():
        if group.partition("/")[0] not in entries:
            others = f" To read another scan, set dataset={min(present.values())}data." if present else ""
            raise InputError(data.missing + others)
    if len(present) > 1:
        names = ", ".join(sorted(f"{group}data" for group in present.values())[:8])
        raise InputError(f"It holds several scans. Set dataset=NAME with one of these names: {names}.")
    return present.popitem()[1]


class _Entry:
    """One scan of a NeXus file."""

    def __init__(self, path: Path, arrays: Arrays, detector: str) -> None:
        self.path = path
        self.arrays = arrays
        self.detector = detector
        self.root = detector.partition("instrument/")[0]
        self.data = arrays[f"{detector}data"]
        # ESRF's image_key_control also tells the views that were only taken for alignment, as -1.
        self.keys = arrays.get(f"{detector}image_key_control", arrays[f"{detector}image_key"]).read().ravel()
        if len(self.keys) != self.data.shape[0]:
            raise InputError(
                f"Its image_key has {len(self.keys)} entries, but there are {self.data.shape[0]} frames. The "
                "scan may have been stopped: cut both to the frames that were taken."
            )
        unknown = np.setdiff1d(self.keys, [-1, 0, 1, 2, 3])
        if len(unknown):
            raise InputError(
                f"Its image_key holds {unknown[0]:g}, where NXtomo knows 0 to 3. Export it again."
            )
        with decoding(path, "NeXus"), h5py.File(path) as file:
            attributes = file[self.root or "/"].attrs
            version = attributes.get("version", 2)
            esrf = "NeXus_Coordinate_System" not in attributes and isinstance(version, float) and version < 2
        # NeXus has z along the beam and y up. ESRF's older files have x along the beam and z up.
        self.across, self.up, self.along = "yzx" if esrf else "xyz"

    def frames(self, role: str) -> Stored:
        """Return the views, flats or darks, with each one's place in the scan, exposure and monitor."""
        facts = {"position": np.cumsum(self.keys == _KEYS["views"]) - 0.5}
        exposure = self._per_frame(f"{self.detector}count_time")
        if exposure is not None and (exposure > 0).all():
            in_ms = self.arrays[f"{self.detector}count_time"].attributes.get("units") == "ms"
            facts["exposure"] = exposure / 1000 if in_ms else exposure
        monitor = self._per_frame(f"{self.root}control/data")
        lit = np.isin(self.keys, [0, 1]) & (monitor is not None and monitor > 0)
        if monitor is not None and lit.any():
            # The standard asks for each frame's total, but beamlines also store a rate, such as a current.
            rates = (monitor, monitor / facts.get("exposure", 1))
            facts["monitor"] = min(rates, key=lambda rate: np.log(rate[lit]).std().round(9))
        return self.data._replace(facts=facts).take(np.flatnonzero(self.keys == _KEYS[role]))

    def angles(self, layout: Layout, unit_given: bool) -> Stored:
        """Return the views' angles: NXtomo's rotation_angle, or else the one motor that is named like it."""
        own = {name: array for name, array in self.arrays.items() if name.startswith(self.root)}
        named = [name for name in own if name.endswith("/rotation_angle")]
        standard = [name for name in named if own[name].shape] or [n for n in named if own[n].present().shape]
        views = self.keys == _KEYS["views"]
        if standard:
            name = min(standard, key=lambda name: ("sample/" not in name, len(name)))
        else:
            motors = [name for name in own if re.search(_ROTATION, name.removeprefix(self.root))]
            moves = {name: own[name].read()[views] for name in motors if own[name].shape == views.shape}
            moves = {name: angles for name, angles in moves.items() if np.ptp(angles)}
            name = next(iter(moves), "")
            if not name or any(np.ptp(angles - moves[name]) > 0.5 for angles in moves.values()):
                held = f" with one of these names: {', '.join(list(moves)[:6])}" if moves else ""
                raise InputError(f"It has no rotation_angle. Set angle_unit, and angles=NAME{held}.")
            layout.findings.append(f"The angles are those of the motor {name}.")
        angles = own[name].read(dtype=float).ravel()
        if len(angles) == len(views):
            angles = angles[views]
        unit = own[name].attributes.get("units", "")
        if not unit and not unit_given:
            if spans_a_turn(angles, math.pi):
                unit = "radians"
            elif np.ptp(angles) > 2 * math.tau:
                unit = "degrees"
        return from_array(self.path, angles).with_unit(unit)

    def flips(self, layout: Layout) -> set[str]:
        """Return the axes that the detector's flags and transformations reverse."""
        flags = {"bin": f"{self.detector}x_flipped", "row": f"{self.detector}y_flipped"}
        flagged = {axis for axis, name in flags.items() if name in self.arrays and self.arrays[name].first()}
        half_turns = {self.up: {"bin"}, self.across: {"row"}, self.along: {"bin", "row"}}
        turned: set[str] = set()
        for name, stored in self.arrays.items():
            is_rotation = stored.attributes.get("transformation_type") == "rotation"
            if not is_rotation or not name.startswith(f"{self.detector}transformations/"):
                continue
            in_radians = unit_in(stored.attributes.get("units", "")) == "radians"
            degrees = abs(math.remainder(np.degrees(stored.first()) if in_radians else stored.first(), 360))
            vector = stored.attributes.get("vector", "").split(":")
            about = "".join(axis for axis, part in zip("xyz", vector, strict=False) if part.strip("-0."))
            if about in half_turns and degrees > 180 - _LEAST_TURN:
                turned ^= half_turns[about]
            elif about == self.along and _LEAST_TURN < degrees < _MOST_ROLL:
                layout.options["tilt"] = "auto"  # writers differ in its sign
            elif degrees > _LEAST_TURN:
                raise InputError(
                    f"Its detector is turned by {degrees:g}° ({name}), which cannot be applied. "
                    "Set axes= to say how the frames lie, as in axes=[view,bin,row]."
                )
        flipped = flagged | turned
        if flipped:
            layout.findings.append(
                f"The detector's {'s and '.join(sorted(flipped))}s were flipped, as it records."
            )
        return flipped

    def describe_beam(self, layout: Layout, given: Options) -> None:
        """Add the pixel's size, a cone's distances and the sample's shifts."""
        own_geometry = not given.keys() & {"type", "preset"}
        near = self._length(f"{self.root}instrument/source/distance")
        behind = self._length(f"{self.detector}distance")
        magnification = 1 + behind / near if near and behind else 1
        sizes = {}  # at the sample
        for axis in "xy":
            on_detector = self._length(f"{self.detector}{axis}_pixel_size")
            sizes[axis] = self._length(f"{self.root}sample/{axis}_pixel_size")
            if on_detector and not sizes[axis]:
                sizes[axis] = on_detector / magnification if own_geometry else on_detector
        width = sizes["x"]
        height = sizes["y"] or width
        layout.options |= {"bin_size": width, "slice_spacing": sizes["y"]}
        if not own_geometry:
            return
        if near and width and height and near < _PARALLEL * width * self.data.shape[-1]:
            if not behind:
                raise InputError(
                    f"Its source is {near:g} mm away, but its detector has no distance. Give a geometry=."
                )
            layout.options |= {"type": "fan", "source_to_center": near, "source_to_detector": near + behind}
            layout.options["bin_size"] = width * magnification
            if len(self.data.shape) > 2:
                layout.options |= {"type": "cone", "row_size": height * magnification, "slice_spacing": None}
        elif "bin_size" in given:
            width = height = positive("bin_size", given["bin_size"])
        layout.shifts = self._translation(self.across, width)
        for axis in self.up if layout.options["type"] == "parallel" else self.up + self.along:
            if self._translation(axis, height) is not None:
                raise InputError(
                    f"Its {axis}_translation changes, which cannot be applied. Give a geometry=."
                )

    def _translation(self, axis: str, pixel: float | None) -> np.ndarray | None:
        """Return the sample's position in each view in pixels, or None if it stands still."""
        name = f"{self.root}sample/{axis}_translation"
        views = self.keys == _KEYS["views"]
        positions = self._per_frame(name)
        if positions is None:
            return None
        scale = millimetres(self.arrays[name].attributes.get("units")) or 1
        shifts = scale * (positions[views] - np.median(positions[views])) / (pixel or 1)
        return shifts if np.ptp(shifts) > _STEADY else None

    def _per_frame(self, name: str) -> np.ndarray | None:
        """Return a setting that is stored for every frame or once, if it is there and finite."""
        stored = self.arrays.get(name)
        if stored is None or stored.missing or math.prod(stored.shape) not in (1, len(self.keys)):
            return None
        values = np.broadcast_to(stored.read(dtype=float).ravel(), self.keys.shape)
        return values if np.isfinite(values).all() else None

    def _length(self, name: str) -> float | None:
        return self.arrays[name].millimetres() if name in self.arrays else None
