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


def image_sequence(path: Path, role: str) -> list[Path]:
    """Return the files of a folder or a pattern that are meant as views, slices, flats or darks, in order.

    Whatever the names leave open is refused, or decided with a warning.
    """
    groups, ordered = kinds(files := tiff_files(path)), role in ("views", "slices")
    if len(groups) > 1:
        held = ", ".join(f"{len(group)} × {kind}" for kind, group in list(groups.items())[:4])
        if path.is_dir() and (ordered or not all(_role_of(kind) == role for kind in groups)):
            likely = min(groups, key=lambda kind: _unlikeliness(kind, groups[kind], role))
            raise InputError(f"It holds several kinds of image: {held}. Name one, as in '{path / likely}'.")
        if len(numbered := groups.get(path.name, [])) > 1 and (ordered or _mixes_roles(groups, role)):
            strays = [file.name for file in files if file not in set(numbered)]
            notice(path, f"Only numbers stand for its *. Left out: {len(strays)}, such as {strays[0]}.")
            files = numbered
        elif ordered or _mixes_roles(groups, role):
            notice(path, f"It matches several kinds of image, and all were taken as {role}: {held}.")
            return files
    return _in_order(path, files, role) if ordered and len(files) > 1 else files


def _role_of(kind: str) -> str:
    return next((role for role, words in _ROLES.items() if re.search(words, kind.lower())), "views")


def _mixes_roles(groups: dict[str, list[Path]], role: str) -> bool:
    return len({_role_of(kind) for kind in groups} | {role}) > 1


def _unlikeliness(kind: str, files: list[Path], role: str) -> tuple[bool, bool]:
    """Rank a group for a role. A lone view or slice is a stray, whatever its name."""
    fits = _role_of(kind) == role or (role, _role_of(kind)) == ("slices", "views")
    return len(files) == 1 and role in ("views", "slices"), not fits


def _in_order(path: Path, files: list[Path], role: str) -> list[Path]:
    """Sort names of one kind by the number that counts them, and warn where another order is possible."""
    numbers = np.array([[float(n) for n in _NUMBER.findall(file.stem)] for file in files])
    varying = [column for column in numbers.T if np.ptp(column)]
    unique = [column for column in varying if len(set(column)) == len(files)]
    counters = [column for column in unique if (np.diff(np.sort(column)) == 1).all()]
    even = [column for column in unique if np.ptp(steps := np.diff(np.sort(column))) <= 0.1 * steps.min()]
    key = next(iter(counters or even or unique), None)
    steady = all((np.diff(column) >= 0).all() or (np.diff(column) <= 0).all() for column in varying)
    if key is not None and (counters or even or len(varying) == 1) and (np.diff(key) < 0).any():
        files, key, steady = [files[k] for k in key.argsort()], np.sort(key), False
    order = ", ".join(file.name for file in files[:3]) + f", … {files[-1].name}" * (len(files) > 3)
    if key is None:
        one = re.sub(r"\d+(?=\D*$)", "*", files[0].name)
        notice(
            path,
            f"No number in the names counts the {role}, so they were read as {order}. Check their order. "
            f"If they are several scans, name one, as in '{files[0].with_name(one)}'.",
        )
    elif not steady or any(len(set(column)) < len(files) / 8 for column in varying):
        notice(path, f"The names can be read in several ways, and were read as {order}. Check their order.")
    if key is not None and len(gaps := np.flatnonzero((steps := np.diff(key)) > 1.5 * np.median(steps))):
        advice = "If views are missing, list the angles." if role == "views" else "Slices may be missing"
        ends = f" between {files[gaps[0]].name} and {files[gaps[0] + 1].name}." * (role != "views")
        notice(path, f"The numbers skip after {files[gaps[0]].name}. {advice}{ends}")
    return files
