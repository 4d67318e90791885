"""Which numbered image files belong together, and in which order."""

import glob
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.errors import InputError
from ctlearn.io.checks import notice

TIFF = (".tif", ".tiff")

_NUMBER = re.compile(r"(?:(?<![a-zA-Z\d])[-+])?\d+(?:\.\d+)?")  # in view-1, the hyphen is no sign
_ROLES = {
    "flats": r"flat|white|bright|gain|open|(?<![a-z])(ref|ff|ob|io|air|bg)(?![a-z])",
    "darks": r"dark|offset|(?<![a-z])(df|di|dc)(?![a-z])",
    "slices": r"slice|(?<![a-z])rec(on[a-z]*)?(?![a-z])",
}


def natural(path: Path) -> list[Any]:
    """Return a sorting key that puts 9 before 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path).lower()))]


def tiff_files(path: Path) -> list[Path]:
    """Return the TIFF files of a folder or of a pattern with *, in natural order."""
    pattern = path / "*" if path.is_dir() else path
    files = pattern.parent.glob(re.sub(r"(\[\*])+", "*", glob.escape(pattern.name)))
    return sorted(
        (file for file in files if file.suffix.lower() in TIFF and file.name[0] != "."), key=natural
    )


def kinds(files: list[Path]) -> dict[str, list[Path]]:
    """Group files whose names differ only in their numbers, as view_*.tif. The largest group is first."""
    groups = defaultdict(list)
    for file in files:
        groups[_NUMBER.sub("*", file.stem)].append(file)
    return {
        stem + (group[0].suffix if len({file.suffix for file in group}) == 1 else ".*"): group
        for stem, group in sorted(groups.items(), key=lambda item: -len(item[1]))
    }


def image_sequence(path: Path, role: str) -> tuple[list[Path], str]:
    """Return the files of a folder or a pattern that are meant as views, slices, flats or darks, in order.

    With them comes a sentence that says where their numbers skip, if they do.
    """
    files = tiff_files(path)
    groups = kinds(files)
    ordered = role in ("views", "slices")
    roles = {_role_of(kind) for kind in groups}
    # A pattern may gather flats of several names, if none of them is called something else.
    alike = roles == {role} or (roles == {"views"} and not path.is_dir())
    if len(groups) > 1 and (ordered or not alike):
        numbered = groups.get(path.name, [])
        if len(numbered) < 2:
            held = ", ".join(f"{len(group)} × {kind}" for kind, group in list(groups.items())[:4])
            likely = min(
                groups, key=lambda kind: (ordered and len(groups[kind]) == 1, _role_of(kind) != role)
            )
            folder = path if path.is_dir() else path.parent
            raise InputError(f"It holds several kinds of image: {held}. Name one, as in '{folder / likely}'.")
        strays = sorted(set(files) - set(numbered))
        notice(path, f"Only numbers stand for its *. Left out: {len(strays)}, such as {strays[0].name}.")
        files = numbered
    if not ordered or len(files) < 2:
        return files, ""
    key = _counter(files, role)
    files = [files[k] for k in key.argsort()]
    steps = np.diff(np.sort(key))
    gaps = np.flatnonzero(steps > 1.5 * np.quantile(steps, 0.5, method="lower"))
    return files, f"The numbers skip between {files[gaps[0]].name} and {files[gaps[0] + 1].name}." if len(
        gaps
    ) else ""


def _role_of(kind: str) -> str:
    return next((role for role, words in _ROLES.items() if re.search(words, kind.lower())), "views")


def _counter(files: list[Path], role: str) -> np.ndarray:
    """Return the number that orders names of one kind: one that counts them, or rises evenly, or else any."""
    numbers = np.array([[float(n) for n in _NUMBER.findall(file.stem)] for file in files])
    unique = [column for column in numbers.T if len(set(column)) == len(files)]
    steps = [np.diff(np.sort(column)) for column in unique]
    counters = [column for column, step in zip(unique, steps, strict=True) if np.median(step) == 1]
    even = [column for column, step in zip(unique, steps, strict=True) if np.ptp(step) <= 0.1 * step.min()]
    keys = counters or even or unique
    if len({tuple(key.argsort()) for key in keys}) != 1:
        one = re.sub(r"\d+(?=\D*$)", "*", files[0].name)
        raise InputError(
            f"No one number in names such as {files[0].name} and {files[-1].name} orders the {role}. Number "
            f"them anew, or if they are several scans, name one, as in '{files[0].with_name(one)}'."
        )
    return np.asarray(keys[0])
