"""Patients, never slices, are divided into training, validation and test."""

import hashlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar
from unicodedata import normalize

from ctlearn.errors import InputError, about, choice
from ctlearn.io.tables import read_rows
from ctlearn.io.yaml_files import read_yaml

T = TypeVar("T")
PARTS = ("train", "val", "test")
Split = dict[str, list[str]]
_SHARES = {"test": 0.15, "val": 0.10}
_SPELLINGS = {"training": "train", "valid": "val", "validation": "val", "testing": "test"}


def split_patients(names: Collection[str], seed: int, listed: Mapping[str, Any]) -> Split:
    """The parts in `listed` stand as given. The others are drawn from the remaining patients.

    Patients are ranked by a hash of the seed and their name, so the split is the same on every machine, and
    a new patient moves few others.
    """
    split: Split = {}
    for part, members in listed.items():
        split[choice("part", part, PARTS)] = sorted({_known(name, names) for name in as_names(members)})
    taken = [name for members in split.values() for name in members]
    if twice := sorted({name for name in taken if taken.count(name) > 1}):
        raise InputError(f"A patient belongs to one part of the split only, but {', '.join(twice)} has two.")
    rest = sorted(
        set(names) - set(taken), key=lambda name: hashlib.sha256(f"{seed} {name}".encode()).digest()
    )
    for part, share in _SHARES.items():
        if part not in split:
            size = min(max(1, round(share * len(names))), max(0, len(rest) - ("train" not in split)))
            split[part], rest = sorted(rest[:size]), rest[size:]
    return {part: split.get(part, sorted(rest)) for part in PARTS}


def listed_parts(options: Any, names: Collection[str]) -> dict[str, Any]:
    """Return the parts that the options `split`, `train`, `val` and `test` spell out."""
    lists = {part: getattr(options, part) for part in PARTS if getattr(options, part) is not None}
    return (read_split(Path(options.split), names) if options.split else {}) | lists


def without_excluded(found: Mapping[str, T], exclude: Any, subject: str) -> dict[str, T]:
    """Return the patients or objects that `data.exclude` does not name."""
    names = {choice(f"{subject} in data.exclude", name, found) for name in as_names(exclude or [])}
    return {name: own for name, own in found.items() if name not in names}


def as_names(members: Any) -> list[str]:
    """Return one name, or a list of them, as a list of text. YAML reads some names as numbers."""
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
