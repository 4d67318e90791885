"""Which patients a folder holds, which of their series are meant, and their low-dose pairs."""

import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import scipy
from pydicom import Dataset, dcmread

from ctlearn.data.split import linked
from ctlearn.errors import InputError
from ctlearn.io.volumes import Series, list_series
from ctlearn.physics import Volume

_VOLUME = re.compile(r"\.(nii(\.gz)?|nrrd|nhdr|mh[ad])$", re.IGNORECASE)
_DOSE_FOLDER = re.compile(r"(full|quarter)_\dmm", re.IGNORECASE)  # AAPM puts these above or below patients
_MAYO = re.compile(r"[CLN]\d{3}")  # the names of the patients in AAPM's and TCIA's low-dose sets
_IDENTIFIERS = ("PatientID", "StudyInstanceUID")
_NOBODY = re.compile(r"^(anon\w*?(?<!\d)|unknown|none|n/?a|removed|patient|0+|\W*)$", re.IGNORECASE)
_FULL = re.compile(r"full[ _-]?(dose|\dmm)|_FD_", re.IGNORECASE)
_LOW = re.compile(r"(low|quarter)[ _-]?(dose|\dmm)|_QD_", re.IGNORECASE)
_NEAR = 0.06  # mm: more than the rounding of positions, and less than half of any clinical slice step


def find_patients(root: Path) -> dict[str, list[Path]]:
    """Return each patient's folders or file, by name. Not by header: its PatientID may be a placeholder."""
    if not root.is_dir():
        raise InputError(f"{root}: there is no such folder.")
    patients = defaultdict(list)
    for child in _visible(root):
        if child.is_dir() and _DOSE_FOLDER.match(child.name):
            paths = list(filter(Path.is_dir, _visible(child)))
        else:
            paths = _mayo_patients(child)
            if len(paths) < 2:
                paths = [child]
        for path in paths:
            if path.is_dir() or _VOLUME.search(path.name):
                patients[_VOLUME.sub("", path.name)].append(path)
    if not patients:
        raise InputError(
            f"{root} holds no patients. It needs one folder, or one NIfTI, NRRD or MetaImage file, for each."
        )
    return dict(sorted(patients.items()))


def _mayo_patients(folder: Path) -> list[Path]:
    """Return the patients at any depth of a download of Mayo's, which is sorted by kernel or dose first."""
    if _MAYO.fullmatch(folder.name):
        return [folder]
    _, subfolders, _ = next(os.walk(folder), ("", [], []))
    return [found for name in sorted(filter(_shown, subfolders)) for found in _mayo_patients(folder / name)]


def find_people(patients: dict[str, list[Path]]) -> list[list[str]]:
    """Return the groups of patients who are one person, by the identifiers in their DICOM headers."""
    marks = {
        name: {mark for path in paths for mark in _identifiers(path)} for name, paths in patients.items()
    }
    counts = Counter(mark for own in marks.values() for mark in own if mark[0] == "PatientID")
    # An anonymiser gives the same ID to everyone, while UIDs stay unique.
    placeholders = {mark for mark, n in counts.items() if n == len(patients) or _NOBODY.search(mark[1])}
    return linked({name: own - placeholders for name, own in marks.items()})


def _identifiers(path: Path) -> Iterator[tuple[str, str]]:
    """Yield the identifiers in the first, middle and last file of each folder."""
    for top, _, names in os.walk(path, followlinks=True):
        files = sorted(filter(_shown, names))
        for name in {*files[:: max(len(files) // 2, 1)], *files[-1:]}:
            header = Dataset()
            # Other files are no DICOM, or are named as damaged when their images are read.
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                header = dcmread(Path(top, name), stop_before_pixels=True, specific_tags=[*_IDENTIFIERS])
            yield from ((key, str(header.get(key))) for key in _IDENTIFIERS if header.get(key))


def find_series(paths: list[Path], wanted: str | None) -> tuple[list[Series], list[Series]]:
    """A patient's series to learn from, and the low-dose pairs that were set aside.

    `wanted` keeps only the series with that text in their description or in their path below the patient.
    """
    top = os.path.commonpath([path.parent for path in paths])
    named = [
        (series, f"{series.description} {Path(series.files[0]).relative_to(top)}")
        for path in paths
        for series in list_series(path)
        if series.axial  # reformats show the same anatomy again, and no scanner sees it so
    ]
    full = [(series, name) for series, name in named if _FULL.search(name)]
    low = [series for series, name in named if full and _LOW.search(name)]
    if wanted is not None:
        return [series for series, name in named if str(wanted).lower() in name.lower()], low
    return [series for series, _ in full or named], low


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if _shown(path.name))


def _shown(name: str) -> bool:
    return not name.startswith((".", "__MACOSX"))


def find_low_dose(full: Series, candidates: Sequence[Series]) -> Series | None:
    """Of the low-dose series with the same slice thickness and kernel, the one that shares most positions."""
    shared = {low: len(_matches(full, low)) for low in candidates if low.protocol == full.protocol}
    return max(shared, key=shared.__getitem__) if any(shared.values()) else None


def pair_slices(full: Series, low: Series) -> Iterator[tuple[Volume, Volume]]:
    """The full-dose and the low-dose slice of each position that both series hold."""
    names = f"{full.files[0].parent} and {low.files[0].parent}"
    matches = _matches(full, low)
    if not matches:
        raise InputError(f"{names} share no slice position, so they are not two doses of one scan.")
    alone = len(full) + len(low) - 2 * len(matches)
    if alone:
        warnings.warn(
            f"{names}: {alone} slices have no pair at their position, and were left out.", stacklevel=2
        )
    truths, lows = (
        _pick(series, wanted) for series, wanted in zip((full, low), zip(*matches, strict=True), strict=True)
    )
    for truth, paired in zip(truths, lows, strict=True):
        if truth.hu.shape != paired.hu.shape or not np.allclose(
            truth.affine[:3, :2], paired.affine[:3, :2], atol=1e-4
        ):
            raise InputError(f"{names} differ in their pixels: {truth} and {paired}. Reconstruct both alike.")
        yield truth, paired


def _matches(full: Series, low: Series) -> list[tuple[int, int]]:
    """Indices into each series, both rising. No slice is used twice."""
    distances, nearest = scipy.spatial.KDTree(low.centers).query(full.centers, distance_upper_bound=_NEAR)
    matches: list[tuple[int, int]] = []
    for index in np.flatnonzero(np.isfinite(distances)).tolist():
        if not matches or nearest[index] > matches[-1][1]:
            matches.append((index, int(nearest[index])))
    return matches


def _pick(series: Series, indices: Sequence[int]) -> Iterator[Volume]:
    wanted = set(indices)
    return (
        volume for index, volume in enumerate(islice(series.slices(), max(wanted) + 1)) if index in wanted
    )
