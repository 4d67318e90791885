"""View angles from numbers, an array or a text file. Their unit is always stated, never guessed."""

import json
import math
import re
import warnings
from pathlib import Path

import numpy as np

from ctlearn.errors import InputError, about, choice
from ctlearn.geometry.beam import per_view
from ctlearn.geometry.degrees import look_like_degrees, spans_a_turn
from ctlearn.io.scans.stored import Stored
from ctlearn.io.tables import NumberTable, counts_rows, parse_table
from ctlearn.io.text import read_text

_UNITS = {
    "degrees": r"(\bdeg(ree)?s?\b|°)(?! ?(c|f|celsius)\b)",
    "radians": r"\brad(ian)?s?\b",
}
# The names of the angles' column, from the best to the least telling.
_NAMES = (r"\bang(le|les|ular)?\b|theta|θ|winkel", r"\b(rot|rotation|omega|phi|tilt)\b|ω|φ", *_UNITS.values())
_DERIVED = r"step|delta|err|speed|velocity|offset|index|number|/ ?s\b"  # about an angle, but not one
_OTHER = r"(t|i|no|id|index|view|frame|time|timestamp|exposure|current|temperature|monitor)s?( \(.*\))?"
# One list, as in theta = [0 2 4]; or array([0., 2.], dtype=float32)
_PRINTED = r"(?:\w+\s*=\s*)?(?:[\w.]+\()?[\[(]([-+\d\s.,;eE]*)[\])](?:,\s*dtype=[\w.]+)?\)?;?"


def read_angles(source: object, unit: str | None) -> np.ndarray:
    """Return radians, from a text file's Path, a Stored array or numbers. A header may state the unit."""
    stated = None
    with about(source if isinstance(source, Path) else "angles"):
        if isinstance(source, Path):
            source, stated = parse_angles(read_text(source))
        elif isinstance(source, Stored):
            stated = unit_in(source.attributes.get("units", ""))
            source = source.read(dtype=float).squeeze()
        angles = per_view("The list of angles", source).detach().numpy()
        extent = f"The angles run from {angles.min():g} to {angles.max():g}"
        if unit is not None:
            stated = unit_in(str(unit)) or choice("angle_unit", unit, _UNITS)
        if stated is None:
            raise InputError(f"{extent}. Set angle_unit to degrees or radians.")
        in_degrees = stated == "degrees"
        if spans_a_turn(angles, math.pi) if in_degrees else look_like_degrees(angles):
            other = "radians" if in_degrees else "degrees"
            raise InputError(f"{extent}, which is no scan in {stated}. Set angle_unit={other}.")
    return np.radians(angles) if in_degrees else angles


def unit_in(label: str) -> str | None:
    """Return "degrees" or "radians" if the text names just one of them."""
    found = [unit for unit, pattern in _UNITS.items() if re.search(pattern, _words(label))]
    return found[0] if len(found) == 1 else None


def parse_angles(text: str) -> tuple[np.ndarray, str | None]:
    """Return the angles in a table, in JSON or in a printed list, and their unit if the text states one."""
    names, values = _from_json(text) or _from_printed_list(text) or parse_table(text, single=True)
    if len(values) == 1 and not any(names[1:]):  # all in one line
        return values[0], unit_in(text)
    column = _choose(names, values)
    for other in names[:column] + names[column + 1 :]:
        if unit_in(other):  # which is not that of the angles
            text = text.replace(other, "")
    return values[:, column], unit_in(names[column]) or unit_in(text)


def _words(name: str) -> str:
    return re.sub("(?<=[a-z])(?=[A-Z])|_|(?<=[0-9])(?=[a-z])", " ", name).lower()


def _choose(names: list[str], values: np.ndarray) -> int:
    """Return the column that holds the angles."""
    for pattern in _NAMES:
        named = [
            k
            for k, name in enumerate(map(_words, names))
            if re.search(pattern, name) and not re.search(_DERIVED, name)
        ]
        named = [k for k in named if np.ptp(values[:, k])] or named
        if len(named) > 1:
            raise InputError(
                f"{' and '.join(names[k] for k in named[:4])} may each be the angles. Rename all but one."
            )
        # A title with as many words as there are columns may call the row numbers an angle.
        numbers_rows = (
            named and counts_rows(values[:, named[0]]) and not spans_a_turn(values[:, named[0]], 180)
        )
        if named and not (numbers_rows and any(spans_a_turn(column, 180) for column in values.T)):
            return named[0]
    if not re.fullmatch(_OTHER, _words(names[-1])):
        if len(names) == 1:
            return 0
        if len(names) == 2 and counts_rows(values[:, 0]) and not spans_a_turn(values[:, 0], 180):
            if not any(spans_a_turn(values[:, 1], half_turn) for half_turn in (180, math.pi)):
                warnings.warn("The angles were taken from the second of two unnamed columns.", stacklevel=1)
            return 1
    raise InputError(
        f"None of its {len(names)} columns of numbers is named angle. List the angles alone, or name every "
        "column in the first line."
    )


def _from_json(text: str) -> NumberTable | None:
    """Read a list, a list of records, or an object whose entries are columns."""
    try:
        value = json.loads(text) if text.lstrip()[:1] in ("[", "{") else None
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("{"):
            raise InputError(f"It is not valid JSON: {error}.") from error
        return None
    if value is None:
        return None
    if isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
        value = {name: [row.get(name) for row in value] for name in value[0]}
    entries = value if isinstance(value, dict) else {"": value}
    columns = {name: column for name, column in entries.items() if isinstance(column, list)}
    named = [name for name in columns if any(re.search(pattern, _words(name)) for pattern in _NAMES)]
    try:
        values = np.array([np.ravel(columns[name]) for name in named or columns], float).T
        if values.size and len(values) == len(next(iter(columns[name] for name in named or columns))):
            return NumberTable(named or list(columns), values)
    except (ValueError, TypeError, OverflowError):
        pass
    raise InputError('It is JSON, but holds no list of numbers alone. Save it as {"angles": [0, 1.5, …]}.')


def _from_printed_list(text: str) -> NumberTable | None:
    text = re.sub(r"(?m)[#%].*|(?<=[\d,] )\.\.\.$", "", text)  # comments, and MATLAB's line continuation
    text = re.sub(r"np\.float\d+\(([^()]*)\)", r"\1", text).strip()
    match = re.fullmatch(_PRINTED, text)
    if match and not (";" in match[1] and re.search(r"\d[ ,]+[-+.\d]", match[1])):  # that is a matrix
        return parse_table("\n".join(re.split(r"[\s,;]+", match[1])))
    if re.search(r"(?m)(^|=)\s*([\w.]+\()?\[\s*[-+]?\.?\d", text):
        raise InputError("Its list is not closed, or holds more than numbers. Save it with np.savetxt.")
    return None
