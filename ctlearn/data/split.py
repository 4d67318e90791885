"""Patients, never slices, are divided into training, validation and test."""

import hashlib
import os
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, TypeVar
from unicodedata import normalize

from scipy.cluster.hierarchy import DisjointSet

from ctlearn.errors import InputError, about, choice, listing
from ctlearn.io.tables import read_rows
from ctlearn.io.yaml_files import read_yaml

T = TypeVar("T")
PARTS = ("train", "val", "test")
Split = dict[str, list[str]]
Names = str | int | Sequence[str | int]  # one or several. YAML reads some names as numbers
_SHARES = {"test": 0.15, "val": 0.10}
_SPELLINGS = {"training": "train", "valid": "val", "validation": "val", "testing": "test"}


def split_patients(
    names: Collection[str],
    seed: int,
    listed: Mapping[str, object],
    people: Iterable[Sequence[str]] = (),
    more: Collection[str] = (),
) -> Split:
    """The parts in `listed` stand as given. The others are drawn from the remaining patients.

    Patients are ranked by a hash of the seed and their name, so the split is the same on every machine, and
    a new patient moves few others. Each group of `people` stays together, and `more` are for training.
    """
    first = {name: name for name in names}  # each person goes by one of their names
    for group in people:
        first |= dict.fromkeys(group, min(group, key=lambda name: (name in more, name)))
    chosen: dict[str, tuple[str, str]] = {}
    for part, members in listed.items():
        choice("part", part, PARTS)
        for name in (_known(name, names) for name in as_names(members)):
            other_part, other = chosen.setdefault(first[name], (part, name))
            if other_part != part:
                who = f"{name} has" if other == name else f"{other} and {name} are one person and have"
                raise InputError(f"A patient belongs to one part of the split only, but {who} two.")
    parts = {person: part for person, (part, _) in chosen.items()}
    drawn = {person for person in first.values() if person not in more} | set(parts)
    rest = sorted(drawn - set(parts), key=lambda name: hashlib.sha256(os.fsencode(f"{seed} {name}")).digest())
    for part, share in _SHARES.items():
        if part not in listed:
            size = min(max(1, round(share * len(drawn))), max(0, len(rest) - ("train" not in listed)))
            parts |= dict.fromkeys(rest[:size], part)
            rest = rest[size:]
    parts |= {person: "train" for person in first.values() if person not in drawn}
    if "train" not in listed:
        parts |= dict.fromkeys(rest, "train")
    return {part: sorted(name for name in names if parts.get(first[name]) == part) for part in PARTS}


def linked(marks: Mapping[str, Iterable[Hashable]]) -> list[list[str]]:
    """Return the groups of names that share a mark, directly or through others."""
    groups, owners = DisjointSet(marks), {}  # type: ignore[var-annotated]
    for name, own in marks.items():
        for mark in own:
            groups.merge(name, owners.setdefault(mark, name))
    return [sorted(group) for group in groups.subsets() if len(group) > 1]


def check_apart(marks: Mapping[str, Mapping[str, Iterable[Hashable]]]) -> None:
    """Raise if patients of different parts share an image. `marks` are its hashes, by part and patient."""
    parts = {name: part for part, own in marks.items() for name in own}
    for group in linked({name: marks[part][name] for name, part in parts.items()}):
        if len({parts[name] for name in group}) > 1:
            raise InputError(
                f"{listing(group)} share images, so they are one person, but lie in different parts of the "
                "split. Put them into one folder, or leave the copies out with data.exclude."
            )


def listed_parts(options: Any, names: Collection[str]) -> dict[str, Names]:
    """Return the parts that the options `split`, `train`, `val` and `test` spell out."""
    lists = {part: getattr(options, part) for part in PARTS if getattr(options, part) is not None}
    return (read_split(Path(options.split), names) if options.split else {}) | lists


def without_excluded(found: Mapping[str, T], exclude: object, subject: str) -> dict[str, T]:
    """Return the patients or objects that `data.exclude` does not name, by itself or by a pattern with *."""
    names: set[str] = set()
    for entry in as_names(exclude or []):
        matches = [name for name in found if "*" in entry and fnmatchcase(name, entry)]
        names.update(matches or [choice(f"{subject} in data.exclude", entry, found)])
    return {name: own for name, own in found.items() if name not in names}


def as_names(members: object) -> list[str]:
    """Return one name, or a list of them, as a list of text."""
    return [str(name) for name in (members if isinstance(members, list | tuple) else [members])]


def read_split(path: Path, names: Collection[str]) -> dict[str, Any]:
    """From JSON or YAML with a list per part, as a run's split.json is, or from rows of patient and part."""
    with about(path):
        if path.suffix.lower() in (".json", ".yaml", ".yml"):
            return {_part(str(part)): members or [] for part, members in read_yaml(path).items()}
        split: dict[str, Any] = {}
        for row in read_rows(path):
            cells = [cell.strip() for cell in row if cell.strip()]
            parts = [cell for cell in cells if _part(cell) in PARTS]
            if len(parts) == 1 and len(cells) > 1:
                split.setdefault(_part(parts[0]), []).append(next(c for c in cells if c != parts[0]))
            elif split or set(cells) & set(names):  # other rows before the first are titles or headers
                raise InputError(f"The row {cells} is not a patient and one of train, val or test.")
        if not split:
            raise InputError("It has no row with a patient and one of train, val or test.")
        return split


def _part(text: str) -> str:
    return _SPELLINGS.get(text.lower(), text.lower())


def _known(name: str, names: Collection[str]) -> str:
    """As the folder spells it. macOS stores an accent as a character of its own."""
    for known in [name] if name in names else names:
        if normalize("NFC", known) == normalize("NFC", name):
            return known
    raise InputError(f"The split names {name!r}, but there is no such patient or object in the data.")
