"""Tables of numbers and lists of names, as people and spreadsheets save them."""

import csv
import os
import re
import unicodedata
from collections import Counter
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ctlearn.errors import InputError, about
from ctlearn.io.text import read_text

_NUMBER = re.compile(r"[-+]?[.,]?[0-9][0-9.,]*([eE][-+]?[0-9]+)?°?")
_SHEET_ERROR = r"#N/A|#[A-Z/0]+[!?]"
# What is meant as a number, even if it is not a usable one.
_ENTRY = re.compile(
    rf"[-+(]?([.,]?[0-9][0-9., ]*(e[-+]?[0-9]+)?°?[-)]?|nan|inf(inity)?|n/?a|{_SHEET_ERROR})", re.I
)
_UNIT = re.compile(r"[(\[].*[)\]]|[^\d\s]{0,3}|degrees?|radians?|seconds?|counts|photons|units?")
_GROUPED = r"[-+]?[1-9][0-9]{0,2}(%s[0-9]{3})+"  # a whole number with a mark between its thousands


class Table(NamedTuple):
    names: list[str]  # the header's name for each column; empty strings where there is none
    values: np.ndarray  # (row, column), float64


def read_rows(path: str | os.PathLike[str]) -> list[list[str]]:
    """Return the trimmed cells between tabs, semicolons or commas, without blank rows and # comments."""
    lines = _lines(path)
    delimiter = _delimiter(lines) or "\t"
    with about(path):
        return [cells for line in lines.values() if (cells := _cells(line, delimiter))]


def read_table(path: str | os.PathLike[str], *, single: bool = False, complete: bool = False) -> Table:
    """Return the columns of numbers below any title and header, with decimal points or decimal commas.

    Lines such as 12,5 can be one column or two. Where nothing in the file tells, `single` makes them one.
    The header may be a comment, as NumPy writes it. The unnamed row numbers that pandas adds are left out.
    With `complete`, a column that has a name but no values is refused.
    """
    lines = {n: unicodedata.normalize("NFKC", line) for n, line in _lines(path).items()}
    with about(path):
        delimiter = _table_delimiter(lines, single)
        rows = {n: cells for n, line in lines.items() if (cells := _cells(line, delimiter))}
        columns, first, above = _find_body(rows)
        body = {n: cells for n, cells in rows.items() if n >= first}
        mark = decimal_mark([cells[k] for cells in body.values() for k in columns], delimiter)
        values = np.array([[parse_number(cells[k], mark, n) for k in columns] for n, cells in body.items()])
        comments = re.findall(r"(?m)^\s*#(.*)", "\n".join(read_text(path).split("\n")[above:first]))
        headings = ([lines[above]] if above else []) + comments[-1:]
        header = next(filter(None, (_names(h, delimiter, len(rows[first]), columns) for h in headings)), [])
        earlier = rows.get(above - 1, [])
        if len(earlier) == len(rows[first]) > 1 and all(map(_UNIT.fullmatch, rows[above])):  # a row of units
            header = [
                f"{name} {unit}".strip() for name, unit in zip_longest(earlier, rows[above], fillvalue="")
            ]
        filled = {k for cells in body.values() for k, cell in enumerate(cells) if cell}
        if complete and (empty := [name for k, name in enumerate(header) if name and k not in filled]):
            raise InputError(f"Its column {empty[0]!r} has no values. Fill it in, or remove it.")
    names = [header[k] if header else "" for k in columns]
    if len(names) > 1 and not names[0] and all(names[1:]) and counts_rows(values[:, 0]):
        return Table(names[1:], values[:, 1:])
    return Table(names, values)


def counts_rows(column: np.ndarray) -> bool:
    """Return whether a column runs 0, 1, 2, … or 1, 2, 3, …."""
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def decimal_mark(cells: list[str], delimiter: str | None) -> str:
    """Return the point or the comma, by the first cell whose mark cannot stand between thousands."""
    for cell in cells:
        marks = re.findall("[.,]", cell)
        if marks and not re.fullmatch(_GROUPED % re.escape(marks[-1]), cell):
            return str(marks[-1])
    unclear = next((cell for cell in cells if "," in cell), None)
    if unclear and delimiter != ";":
        raise InputError(f"The comma in {unclear} may mark decimals or thousands. Use decimal points only.")
    return "," if unclear else "."


def parse_number(cell: str, mark: str, line: int) -> float:
    """Return the number in a cell, given the decimal `mark`. An error names the `line`."""
    other = "." if mark == "," else ","
    whole, point, fraction = cell.removesuffix("°").partition(mark)
    if re.fullmatch(_GROUPED % f"[{other} ]", whole):
        whole = re.sub(f"[{other} ]", "", whole)
    plain = whole + "." * len(point) + fraction
    if other in whole + fraction or not _NUMBER.fullmatch(plain) or plain.count(".") > 1:
        style = f" with a decimal {'comma' if mark == ',' else 'point'}, like the others" * (other in cell)
        raise InputError(f"Line {line} holds {cell[:40]!r}, which is not a number{style}.")
    if not np.isfinite(value := float(plain.removesuffix("°"))):
        raise InputError(f"Line {line} holds {cell[:40]!r}, which is too large a number.")
    return value


def _find_body(rows: dict[int, list[str]]) -> tuple[tuple[int, ...], int, int]:
    """Return the columns that hold numbers, the first line of them, and the line above that, or zero."""
    kinds = {n: tuple(k for k, c in enumerate(cells) if _ENTRY.fullmatch(c)) for n, cells in rows.items()}
    # What most rows look like, and among equals the later ones, is the body. Its other columns hold text.
    if not (common := Counter(filter(None, reversed(kinds.values()))).most_common(1)):
        raise InputError("It has no row of numbers.")
    columns, alike = common[0][0], [n for n, kind in kinds.items() if kind == common[0][0]]
    first, top = alike[0], next(iter(rows))
    # One row of settings under names of its own may come before the table's header.
    between = [rows[n] for n in rows if first < n < alike[1] and not kinds[n]] if len(alike) > 2 else []
    if between and top < first and rows[top] != between[-1] and len(between[-1]) == len(rows[first]) > 1:
        first = alike[1]
    above = [n for n in rows if n < first]
    numbered = above == [top] and rows[top] == ["", *map(str, range(len(rows[top]) - 1))]  # by pandas
    while above and not numbered and _is_broken_row(above, rows, kinds, len(rows[first])):
        first = above.pop()
    for n, cells in rows.items():
        if n >= first and (len(cells) <= columns[-1] or (kinds[n] and kinds[n][-1] > columns[-1])):
            raise InputError(f"Line {n} has {len(cells)} columns, but others have {columns[-1] + 1}.")
    return columns, first, above[-1] if above else 0


def _names(line: str, delimiter: str | None, width: int, columns: tuple[int, ...]) -> list[str]:
    """Split a header into one name for each column, or return none if that cannot be done."""
    line = line.lstrip("% ")
    if delimiter and len(cells := _cells(line, delimiter)) > columns[-1]:
        return cells
    # Names may hold spaces, as in "angle (deg)", and need not be parted as the numbers are.
    for gap in (r"\s*[,;\t]\s*", r"\s{2,}", r"\s+(?![(\[/]|in\b)(?<!/ )(?<!\bin )"):
        if len(cells := re.split(gap, line.strip())) == width:
            return [cell.strip('"') for cell in cells]
    return [line.strip()] if columns == (0,) else []


def _lines(path: str | os.PathLike[str]) -> dict[int, str]:
    """Return the lines by their numbers, without blank lines, comments and Excel's sep= line."""
    lines = enumerate(read_text(path).split("\n"), 1)
    skipped = re.compile(rf'[\s,;"]*|\s*(?!{_SHEET_ERROR})#.*|"?sep=.?"?\s*')
    return {n: line for n, line in lines if not skipped.fullmatch(line)}


def _table_delimiter(lines: dict[int, str], single: bool) -> str | None:
    """Return the mark between a table's columns, or None for spaces."""
    numeric = {n: line for n, line in lines.items() if not re.search(r"[^\W\deE]", line)}
    above = [line for n, line in lines.items() if n < min(numeric, default=0)]
    named = above and re.fullmatch(r"[^,]*,[^\s,][^,]*", above[-1])  # two columns' names
    delimiter = _delimiter(numeric or lines)
    if delimiter == "," and numeric and not named and _commas_are_decimal(list(numeric.values()), single):
        return None
    return delimiter


def _is_broken_row(
    above: list[int], rows: dict[int, list[str]], kinds: dict[int, tuple[int, ...]], width: int
) -> bool:
    """Whether the last line above the body is a row with a bad cell, which must not pass for a header."""
    cells, numbers = rows[above[-1]], kinds[above[-1]]
    if len(numbers) == sum(map(bool, cells)) and len(cells) > 1:  # a lone number may count the rows
        return True
    headed = any(len(rows[n]) == width for n in above[:-1])
    return headed and bool(numbers) and (len(cells) == width or len(numbers) == len(cells))


def _delimiter(lines: dict[int, str]) -> str | None:
    """Return the delimiter that most lines hold, if any. A title alone may hold any of them."""
    bare = [re.sub('"[^"]*"', "q", line).strip() for line in lines.values()]
    return next((mark for mark in ";\t|," if 2 * sum(mark in line for line in bare) > len(bare)), None)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.strip(",;\t ").split()]
    try:
        cells = [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise InputError(f"It is not a table: {error}.") from error
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _commas_are_decimal(lines: list[str], single: bool) -> bool:
    words = [line.split() for line in lines]
    if not all(re.fullmatch(r"[-+]?[0-9]+(,[0-9]+)?([eE][-+]?[0-9]+)?°?", w) for line in words for w in line):
        return False
    if any(len(line) > 1 or not re.fullmatch(r"[-+]?[0-9]+,(0|[1-9][0-9]*)", line[0]) for line in words):
        return True  # spaces part the columns, or some line cannot be two whole numbers
    if not single:
        return False
    before, after = np.diff([[float(part) for part in line.split(",")] for line in lines], axis=0).T
    if len(lines) < 2 or not ((before == 1).all() and ((after > 0).all() or (after < 0).all())):
        return True
    if len(lines) <= 10:  # a numbered list, but decimals too can rise for up to ten lines
        raise InputError(f"{lines[1].strip()} may be one number or two. Use decimal points or semicolons.")
    return False
