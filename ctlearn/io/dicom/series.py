"""Sorts CT images into series, and makes a volume of each."""

import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ctlearn.errors import InputError, about, dims, listing
from ctlearn.io.checks import notice
from ctlearn.io.dicom.frames import PASSES, STUDY, Frame, read_images
from ctlearn.io.hounsfield import check_hu
from ctlearn.io.series import LONGEST_STEP, Series
from ctlearn.io.stacking import affine_of, drift, evenly_stepped, in_lps_order, is_axial, normal_of, stack
from ctlearn.physics import Volume


class DicomSeries(Series):
    """Parallel images of one size. Their order comes from their positions, never from names or numbers."""

    def __init__(self, frames: list[Frame], label: str = "") -> None:
        first = frames[0]
        self._steps, self._normal = first.steps, normal_of(first.steps)
        self._places = _by_position(frames)
        self._origins = np.array([place[0].origin for place in self._places])
        self._depths = self._origins @ self._normal
        self._source = {key: first.tags[key] for key in STUDY if key in first.tags}
        self._frames = [same[0] for place in self._places for same in _group(place, _tag("SOPInstanceUID"))]
        self.files = tuple(dict.fromkeys(frame.path for place in self._places for frame in place))
        self._where = Path(os.path.commonpath(self.files))

        number = first.tags.get("SeriesNumber", "")
        self.number = int(number) if number.isdecimal() else None
        self.uid = first.tags.get("SeriesInstanceUID")
        self.centers = np.array([frame.center for frame in self._frames])
        self.sized = first.sized
        self.protocol = f"{first.thickness:g} mm {first.tags.get('ConvolutionKernel', '')}".strip()
        self.axial = is_axial(self._normal)
        self.description = " ".join(f"{first.tags.get('SeriesDescription', '')} {label}".split()) or "unnamed"
        self.contiguous = (
            len(self._frames) == len(self._places) >= 3
            and evenly_stepped(self._depths)
            and bool(self._depths[1] - self._depths[0] <= LONGEST_STEP)
        )

    def read(self) -> Volume:
        with about(self._where):
            self._check_duplicates()
            frames = [place[0] for place in self._places]
            step = self._choose_step(frames)
            images = read_images(frames)
            hu, affine = stack(images, frames[0].shape, self._steps, self._origins, step)
            if drift(self._steps, self._origins).any():
                travel = self._origins[-1] - self._origins[0]
                tilt = np.degrees(np.arccos(min(1, travel @ self._normal / np.linalg.norm(travel))))
                notice(
                    self._where,
                    f"The slices are sheared, as by a gantry tilt of {tilt:.1f}°. "
                    f"They were resampled onto a rectangular grid of {dims(hu.shape)}.",
                )
            self._check_meaning(hu)
            return in_lps_order(hu, affine, self._source)

    def slices(self) -> Iterator[Volume]:
        for frame, hu in zip(self._frames, read_images(self._frames), strict=True):
            if frame is self._frames[len(self) // 2]:
                self._check_meaning(hu)
            affine = affine_of(frame.steps, frame.thickness * self._normal, frame.origin)
            with about(frame.path):
                if self.axial:
                    yield in_lps_order(hu[None], affine, self._source)
                else:
                    yield Volume(hu, affine=affine, source=self._source)

    def _check_duplicates(self) -> None:
        copies = []
        for first, *others in (place for place in self._places if len(place) > 1):
            images = read_images([first, *others])
            kept = next(images)
            for other, image in zip(others, images, strict=True):
                if not np.array_equal(kept, image):
                    raise InputError(
                        f"{self._name(first)} and {other} are different images of the same position. "
                        "Move one of the duplicates away."
                    )
                copies.append(f"{other} repeats {first}")
        if copies:
            notice(self._where, f"Duplicate slices were left out: {listing(copies)}.")

    def _choose_step(self, frames: list[Frame]) -> float:
        """Return the volume's slice spacing, and warn if the images do not fill its slices one for one."""
        gaps = np.diff(self._depths)
        if not len(gaps):
            return frames[0].thickness
        far = max(LONGEST_STEP, 2 * frames[0].thickness)
        if evenly_stepped(self._depths):
            if gaps[0] > far:
                notice(self._where, f"Slices may be missing: {len(frames)} lie {gaps[0]:.4g} mm apart.")
            return float(gaps.mean())
        single = gaps[gaps < 1.25 * gaps.min()].mean()
        spans = np.round(gaps / single)
        between = [f"between {self._name(a)} and {self._name(b)}" for a, b in pairwise(frames)]
        # Whole steps are missing, unless the protocol changed to thicker slices there.
        whole = np.abs(gaps / single - spans).max() < 0.2 and len({frame.thickness for frame in frames}) == 1
        if whole and len(gaps) < spans.sum() < 2 * len(frames):
            holes = [f"{span - 1:.0f} {text}" for span, text in zip(spans, between, strict=True) if span > 1]
            raise InputError(f"Slices are missing: {listing(holes)}. Copy the whole series.")
        if gaps[gaps > far].sum() > gaps.sum() / 2:
            holes = [between[k] for k in np.flatnonzero(gaps > far)]
            raise InputError(
                f"Most slices are missing: {listing(holes)}. Copy the whole series, or name one file."
            )
        # The finest step loses nothing, but one close pair must not multiply the volume's size.
        step = gaps.sum() / round(gaps.sum() / max(gaps.min(), gaps.mean() / 4))
        notice(
            self._where,
            f"The slices are unevenly spaced, from {gaps.min():.3g} mm to {gaps.max():.3g} mm "
            f"{between[gaps.argmax()]}. They were resampled to steps of {step:.3g} mm.",
        )
        return float(step)

    def _name(self, frame: Frame) -> str:
        return f"{frame} (at {frame.origin @ self._normal:.6g} mm)"

    def _check_meaning(self, hu: np.ndarray) -> None:
        if not self._frames[0].placed:
            notice(self._where, "Its headers lack a position or an orientation. Axial slices were assumed.")
        for doubt in dict.fromkeys(doubt for frame in self._frames for doubt in frame.doubts):
            notice(self._where, doubt)
        unscaled = [str(frame) for frame in self._frames if not frame.rescale]
        if unscaled and any(frame.rescale not in (None, (1, 0)) for frame in self._frames):
            raise InputError(
                f"Unlike the others, these have no rescale to HU: {listing(unscaled)}. Export them again."
            )
        unit = self._frames[0].tags.get("RescaleType", "HU")
        # Some scanners write US, "unspecified", on ordinary images. Only multi-frame files mean it.
        if (unit == "US" and self._frames[0].index is None) or unit.upper().startswith(("HU", "HOUN")):
            check_hu(self._where, hu)
        else:
            notice(self._where, f"Its values are not HU: the header's RescaleType is {unit!r}.")


def sort_into_series(frames: Iterable[Frame]) -> list[Series]:
    found: list[Series] = []
    for named in map(_separated, _rejoined(_group(frames, _identity))):
        while named:
            alike = np.abs([frame.steps - named[0].steps for frame in named]).max((1, 2))
            alike = alike <= 1e-3 * np.abs(named[0].steps).max()
            found += _passes([frame for frame, same in zip(named, alike, strict=True) if same])
            named = [frame for frame, same in zip(named, alike, strict=True) if not same]
    return found


def _identity(frame: Frame) -> Hashable:
    series = frame.tags.get("SeriesInstanceUID") or (frame.path.parent, frame.tags.get("SeriesNumber"))
    return frame.tags.get("StudyInstanceUID"), series, frame.shape


def _rejoined(groups: list[list[Frame]]) -> list[list[Frame]]:
    """Join the series of one image that form a stack: some anonymisers give each file UIDs of its own."""

    def likeness(frame: Frame) -> Hashable:
        tags = map(frame.tags.get, ("SeriesNumber", "SeriesDescription", "ConvolutionKernel"))
        return frame.shape, frame.thickness, *frame.steps.round(4).flat, *tags

    stacks: dict[Frame, list[Frame]] = {}  # by each of their frames
    for alike in _group((group[0] for group in groups if len(group) == 1), likeness):
        for part in filter(
            _is_stack, [alike] if _is_stack(alike) else _group(alike, lambda f: f.path.parent)
        ):
            doubt = (
                f"Its {len(part)} slices each have their own series UID. They form a stack, and were joined."
            )
            stacks |= {frame: [] for frame in part}
            stacks[part[0]] = [replace(frame, doubts=(*frame.doubts, doubt)) for frame in part]
    return list(filter(None, (stacks.get(group[0], group) for group in groups)))


def _is_stack(frames: list[Frame]) -> bool:
    origins = np.array([place[0].origin for place in _by_position(frames)])
    gaps = np.diff(origins @ normal_of(frames[0].steps))
    even = len(frames) - 1 == len(gaps) >= 2 and np.mean(abs(gaps / np.median(gaps) - 1) < 0.1) > 0.7
    # In lone slices of different scans, the first pixels do not lie on one line.
    return bool(
        even and np.median(gaps) <= LONGEST_STEP and np.linalg.matrix_rank(origins - origins[0], 0.5) <= 1
    )


def _separated(frames: list[Frame]) -> list[Frame]:
    """Stack single images that all claim one position, if it is zero or SliceLocation contradicts it."""
    first = frames[0]
    if len(frames) < 3 or any(f.index is not None or (f.origin != first.origin).any() for f in frames):
        return frames
    locations, numbers, steps = np.array([frame.ordinals for frame in frames], float).T
    if len(set(locations[np.isfinite(locations)])) == len(frames):
        depths, source = locations - locations.min(), "their SliceLocation"
    elif first.origin.any():  # one slice, imaged again and again
        return frames
    elif len(set(numbers[np.isfinite(numbers)])) == len(frames):
        depths, source = numbers * steps[0], f"their InstanceNumber, {steps[0]:g} mm apart"
    else:
        depths, source = np.arange(len(frames)) * steps[0], f"their file names, {steps[0]:g} mm apart"
    doubt = f"Its slices have no positions of their own, and were stacked by {source}."
    normal = normal_of(first.steps)
    return [
        replace(frame, origin=first.origin + depth * normal, doubts=(*frame.doubts, doubt))
        for frame, depth in zip(frames, depths, strict=True)
    ]


def _passes(frames: list[Frame], label: str = "") -> list[DicomSeries]:
    """Return one series, or one for each phase, energy or folder if most positions were imaged repeatedly."""
    places = _by_position(frames)
    if 2 * sum(len(place) > 1 for place in places) > len(places):
        keys = {"folder": lambda frame: frame.path.parent} | {name: _tag(name) for name in PASSES}
        for name, key in keys.items():
            parts = _group(frames, key)
            # A number that merely counts along the patient makes parts that share no position.
            if len(parts) > 1 and 2 * sum(len(_group(place, key)) > 1 for place in places) > len(places):
                labels = [label if name == "folder" else f"{label} ({name} {key(part[0])})" for part in parts]
                return [series for pair in zip(parts, labels, strict=True) for series in _passes(*pair)]
    return [DicomSeries(frames, label)]


def _by_position(frames: list[Frame]) -> list[list[Frame]]:
    """Return the frames at each position, in order along their normal."""
    normal, near = normal_of(frames[0].steps), 0.01 * np.abs(frames[0].steps).max()
    places: list[list[Frame]] = []
    for frame in sorted(frames, key=lambda frame: frame.origin @ normal):
        if not places or (frame.origin - places[-1][0].origin) @ normal > near:
            places.append([])
        places[-1].append(frame)
    return places


def _tag(keyword: str) -> Callable[[Frame], Hashable]:
    return lambda frame: frame.tags.get(keyword)


def _group(frames: Iterable[Frame], key: Callable[[Frame], Hashable]) -> list[list[Frame]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())
