"""Finds the angles in a text file: a table, JSON, or a list as Python or MATLAB prints it."""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.errors import InputError, dims
from ctlearn.io.checks import notice
from ctlearn.io.tables import counts_rows, read_table
from ctlearn.io.text import read_text

_UNITS = {
    "degrees": r"((?<![a-z])deg(ree)?s?(?![a-z])|°)(?![ _]?(c|f|celsius)\b)",
    "radians": r"(?<![a-z])rad(ian)?s?(?![a-z])",
}
_ANGLE = r"(?<![a-z])ang(le|les|ular)?(?![a-z])|theta|θ|winkel"
_ROTATION = r"(?<![a-z])(rot|rotation|omega|phi|tilt)(?![a-z])|ω|φ"
_DERIVED = r"step|delta|err|speed|velocity|offset|/ ?s\b"  # about an angle, but not one
_OTHER = (
    r"(?<![a-z])(t|i|k|n|no|nr|id|idx|index|view|number|frame|image|proj|projection|time|timestamp|seconds"
    r"|exposure|current|ma|kv|temp|temperature|dose|intensity|monitor)s?(?![a-z])"
)
_LARGEST = 8 << 20  # characters

Columns = list[tuple[str, np.ndarray]]


def unit_in(label: str) -> str | None:
    """Return "degrees" or "radians" if the text names just one of them."""
    found = [unit for unit, pattern in _UNITS.items() if re.search(pattern, _words(label))]
    return found[0] if len(found) == 1 else None


def read_angle_list(path: Path, sizes: Collection[int] = ()) -> tuple[np.ndarray, str | None]:
    """Return a file's angles, and their unit if it states one. `sizes` are the likely numbers of views."""
    if len(text := read_text(path)) > _LARGEST:
        raise InputError(f"It has {len(text) >> 20} MB, which is no list of angles.")
    columns = _from_json(text) or _from_brackets(text) or _from_table(path, text, sizes)
    name, values = chosen = _choose(path, text, columns)
    for other in columns:  # whose units are not those of the angles
        text = text.replace(other[0], "") if other is not chosen and unit_in(other[0]) else text
    return values, unit_in(name) or unit_in(text)


def _words(name: str) -> str:
    return re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()


def _choose(path: Path, text: str, columns: Columns) -> tuple[str, np.ndarray]:
    def headed(pattern: str, among: Columns) -> Columns:
        return [column for column in among if re.search(pattern, _words(column[0]))]

    plain = [column for column in columns if not headed(_DERIVED, [column])]
    named = headed(_ANGLE, plain) or headed(_ROTATION, plain) or [c for c in plain if unit_in(c[0])]
    named = [column for column in named if np.ptp(column[1])] or named
    named = [column for column in named if not headed("index|number", [column])] or named
    unknown = [column for column in plain if not headed(_OTHER, [column]) or column[0].count(" ") > 2]
    if len(named) == 1:
        # A comment above the numbers may be a title with as many words as there are columns.
        titled = re.search(rf"(?m)^\s*[#%].*{re.escape(named[0][0])}", text)
        if titled and any(column is not named[0] and column[0].isalpha() for column in unknown):
            place = next(k for k, column in enumerate(columns, 1) if column is named[0])
            notice(path, f"The angles were taken from column {place}, which a comment calls {named[0][0]!r}.")
        return named[0]
    if not named and len(columns) == 1:
        if not unknown:
            raise InputError(
                f"Its only column of numbers is named {columns[0][0]!r}. It needs one named angle."
            )
        return columns[0]
    if (
        not named
        and len(columns) == 2
        and counts_rows(columns[0][1])
        and any(c is columns[1] for c in unknown)
    ):
        certain = _spans_a_turn(columns[1][1]) and not _spans_a_turn(columns[0][1])
        if not (certain or headed(_OTHER, columns[:1])):
            notice(path, "Its first column was taken to count the views, and its second as their angles.")
        return columns[1]
    if named:
        raise InputError(
            f"{' and '.join(c[0] for c in named[:4])} may each be the angles. Rename all but one."
        )
    shape = (len(columns[0][1]), len(columns))
    raise InputError(
        f"It is a table of {dims(shape)} numbers. List the angles alone, or name every column in the first "
        "line, one of them angle."
    )


def _spans_a_turn(values: np.ndarray) -> bool:
    """Return whether values rise evenly over a half or a whole turn, in either unit."""
    step, span = np.diff(values).mean(), np.ptp(values)
    turns = np.array([[180], [360], [np.pi], [2 * np.pi]])
    return bool(np.ptp(np.diff(values)) < 0.1 * step and np.isclose([span, span + step], turns, 1e-3).any())


def _from_table(path: Path, text: str, sizes: Collection[int]) -> Columns:
    if broken := re.search(r"(?m)(^|=)\s*(\w+\()?\[\s*[-+]?\.?\d", text):  # its first line is no title
        line = text.count("\n", 0, broken.end()) + 1
        raise InputError(f"The list that starts in line {line} is not closed, or holds more than numbers.")
    names, values = read_table(path, single=True)
    if len(values) == 1 and not any(re.search(_ANGLE, _words(name)) for name in names[1:]):
        return [(" ".join(names), values[0])]
    labels = re.findall(r"(?m)^\s*\"?([^\W\d][^,;\t\n\d]*)[,;\t ]\s*[-+]?\d", text)
    if len(labels) == len(values) < values.shape[1] and len(set(labels)) == len(labels):  # named rows
        return list(zip(labels, values, strict=True))
    if values.shape[1] == 1 and len(values) not in sizes and len(values) - 1 in sizes:
        first, *others = text.split()
        if first == str(len(others)) or (first == "0" and all("." in word for word in others)):
            notice(path, f"Its first line, {first}, was taken as a heading and not as an angle.")
            values = values[1:]
    return list(zip(names, values.T, strict=True))


def _from_json(text: str) -> Columns:
    try:
        value = json.loads(text) if text.lstrip()[:1] in ("[", "{") else None
    except (ValueError, RecursionError):
        return []
    with suppress(ValueError, TypeError, RecursionError):
        if (columns := list(_lists(value, ""))) or value is None:
            return columns
    raise InputError("It is JSON, but holds no list or table of numbers alone. Check each entry.")


def _lists(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the columns of numbers in JSON, whether it is laid out by rows or by columns."""
    if isinstance(value, dict) and value and all(key.isdecimal() for key in value):  # pandas' row numbers
        value = [value[key] for key in sorted(value, key=int)]
        value = value[0] if len(value) == 1 else value
    if isinstance(value, dict):
        if value.keys() >= {"columns", "data"}:
            value = {"": [dict(zip(map(str, value["columns"]), row, strict=True)) for row in value["data"]]}
        for key, item in value.items():
            yield from _lists(item, f"{name} {key}".strip())
    elif isinstance(value, list) and value:
        if all(isinstance(row, dict) for row in value):
            yield from _lists({key: [row.get(key) for row in value] for key in value[0]}, name)
        elif all(isinstance(row, list) for row in value):
            for column in value if len(value) == 1 else zip(*value, strict=True):
                yield from _lists(list(column), name if 1 in (len(value), len(value[0])) else "")
        elif all(isinstance(item, int | float | str | None) for item in value):
            try:
                yield name, np.array(value, float)  # null becomes NaN, which is refused if it is an angle
            except (ValueError, OverflowError):
                return


def _from_brackets(text: str) -> Columns:
    """Read lists such as `theta = [0 2 4];` or `array([0., 2.])`, however they are wrapped."""
    text = re.sub(r"(?:np|numpy)\.\w+\(([^()\[]*)\)", r"\1", text)
    text = re.sub(r"(?m)[#%].*|(?<=[\d,] )\.\.\.$", "", text)  # comments, and MATLAB's line continuation
    columns: Columns = []
    end = 0
    for found in re.finditer(r"\[[-+\d\s.,;eE°'\"\[\]]*\]|\([-+\d\s.,eE]*\)", text):
        name, end = text[end : found.start()].rpartition("\n")[2], found.end()
        rows = [re.findall(r"[^\s,°'\"\[\]()]+", row) for row in re.split(r"[;\]]", found[0])]
        if "..." in found[0]:
            raise InputError(
                "Its list was shortened with '...' when it was printed. Save it with np.savetxt."
            )
        if sum(map(len, rows)) > 1:
            columns += _lists([row for row in rows if row], name.strip(" =:(\"'"))
    if (
        len(columns) > 8 and len({len(values) for _, values in columns}) == 1
    ):  # a row in each pair of brackets
        return [("", column) for column in np.array([values for _, values in columns]).T]
    # Numbers on other lines make it a table whose title has brackets.
    outside = re.sub(r"\[[^\[\]]*\]|\([^()]*\)", "", text)
    return [] if re.search(r"(?m)^[\s,;]*[-+]?\.?\d", outside) else columns
