"""Tables of numbers and lists of names, as people and spreadsheets save them."""

import csv
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ctlearn.errors import InputError, about
from ctlearn.io.text import read_text

ENERGY = re.compile(r"(?i)\W*(e|energy|kev)\W*(kev)?\W*")  # the name of a column
_NUMBER = re.compile(r"[-+]?[.,]?[0-9][0-9., ]*([eE][-+]?[0-9]+)?°?")
_MISTYPED = re.compile(r"(?i:nan|inf|n/?a|null|none)$|#|[-+(.,]*[OoIl.,]*[0-9]|[Oo]$")  # at a cell's start
_WORD = re.compile(r"[^\W\d_]{2}")
_GROUPED = r"[-+]?[1-9][0-9]{0,2}(%s[0-9]{3})+"  # a whole number with a mark between its thousands
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%)")  # a spreadsheet's #DIV/0! is a broken row


class NumberTable(NamedTuple):
    names: list[str]  # the header's name for each column; empty strings where there is none
    values: np.ndarray  # (row, column), float64


def read_rows(path: str | os.PathLike[str]) -> list[list[str]]:
    """Return the trimmed cells between tabs, semicolons or commas, without blank rows and # comments."""
    lines = [line for line in read_text(path).split("\n") if _has_content(line)]
    delimiter = _delimiter(lines) or "\t"
    with about(path):
        return [_cells(line, delimiter) for line in lines]


def read_table(path: str | os.PathLike[str], *, complete: bool = False) -> NumberTable:
    """Return a file's columns of numbers, as `parse_table` finds them."""
    with about(path):
        return parse_table(read_text(path), complete=complete)


def parse_table(text: str, *, single: bool = False, complete: bool = False) -> NumberTable:
    """Return the columns of numbers below any title and header, with decimal points or decimal commas.

    Lines such as 12,5 can be one column or two. Where nothing in the text tells, `single` makes them one.
    The header may be a comment, as NumPy writes it. The unnamed row numbers that pandas adds are left out.
    With `complete`, a column that has a name but no values is refused.
    """
    everything = unicodedata.normalize("NFKC", text).split("\n")
    lines = {n: line for n, line in enumerate(everything, 1) if _has_content(line)}
    delimiter = _table_delimiter(list(lines.values()), single)
    rows = {n: _cells(line, delimiter) for n, line in lines.items()}
    columns, first = _find_body(rows, delimiter)
    body = {n: cells for n, cells in rows.items() if n >= first}
    mark = _decimal_mark([cells[k] for cells in body.values() for k in columns], delimiter)
    values = np.array([[_number(cells[k], mark, n) for k in columns] for n, cells in body.items()])

    above = max((n for n in rows if n < first), default=0)
    comments = [line for line in everything[above:first] if _COMMENT.match(line)]
    headings = ([lines[above]] if above else []) + comments[-1:]
    header = next(filter(None, (_names(line, delimiter, len(rows[first]), columns) for line in headings)), [])
    filled = {k for cells in body.values() for k, cell in enumerate(cells) if cell}
    empty = [name for k, name in enumerate(header) if name and k not in filled]
    if complete and empty:
        raise InputError(f"Its column {empty[0]!r} has no values. Fill it in, or remove it.")
    names = [header[k] if header else "" for k in columns]
    if len(names) > 1 and not names[0] and all(names[1:]) and counts_rows(values[:, 0]):
        return NumberTable(names[1:], values[:, 1:])
    return NumberTable(names, values)


def counts_rows(column: np.ndarray) -> bool:
    """Return whether a column runs 0, 1, 2, … or 1, 2, 3, …."""
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _find_body(rows: dict[int, list[str]], delimiter: str | None) -> tuple[tuple[int, ...], int]:
    """Return the columns that hold numbers in most rows, and the first line of those rows."""
    numeric = {n: tuple(k for k, c in enumerate(cells) if _NUMBER.fullmatch(c)) for n, cells in rows.items()}
    common = Counter(filter(None, reversed(numeric.values()))).most_common(1)  # among equals, the later ones
    if not common:
        raise InputError("It has no row of numbers.")
    columns = common[0][0]
    first = next(n for n in rows if numeric[n] == columns)
    width = len(rows[first])
    above = [n for n in rows if n < first]
    for n in reversed(above):
        below_header = len(columns) == 1 and n > above[0] and len(rows[n]) - 1 in numeric[n]  # "about 4"
        if _is_heading(rows[n], columns if len(rows[n]) == width else None, delimiter) and not below_header:
            break
        first = n
    for n, cells in rows.items():
        if n >= first and (len(cells) <= columns[-1] or not set(numeric[n]) <= set(columns)):
            raise InputError(
                f"Line {n} has {len(numeric[n])} numbers, but others have {len(columns)}. "
                "Mend it, or put a # before it if it is no row of the table."
            )
    return columns, first


def _is_heading(cells: list[str], columns: tuple[int, ...] | None, delimiter: str | None) -> bool:
    """Tell a title or a header from a row with a bad cell. `columns` is None for a line of another width."""
    own = [cells[k] for k in columns] if columns else cells
    if cells == ["", *map(str, range(len(cells) - 1))] or ENERGY.fullmatch(own[0]):
        return True  # channels that are named by numbers
    if columns and (_MISTYPED.match(own[0]) or (delimiter and any(map(_NUMBER.fullmatch, own)))):
        return False
    return any(map(_WORD.search, own)) or not any(map(_MISTYPED.match, own))


def _names(line: str, delimiter: str | None, width: int, columns: tuple[int, ...]) -> list[str]:
    """Split a header into one name for each column, or return none if that cannot be done."""
    line = line.lstrip("#% ")
    if delimiter and len(_cells(line, delimiter)) > columns[-1]:
        return _cells(line, delimiter)
    # Names may hold spaces, as in "angle (deg)", and need not be parted as the numbers are.
    for gap in (r"\s*[,;\t]\s*", r"\s{2,}", r"\s+(?![(\[/]|in\b)(?<!/ )(?<!\bin )"):
        cells = re.split(gap, line.strip())
        if len(cells) == width:
            return [cell.strip('"') for cell in cells]
    return [line.strip()] if columns == (0,) else []


def _has_content(line: str) -> bool:
    return not (re.fullmatch(r'[\s,;|"]*', line) or _COMMENT.match(line))


def _table_delimiter(lines: list[str], single: bool) -> str | None:
    """Return the mark between a table's columns, or None for spaces."""
    numeric = [line for line in lines if re.search(r"\d", line) and not re.search(r"[^\W\deE]", line)]
    delimiter = _delimiter(numeric or lines)
    if delimiter != "," or not numeric:
        return delimiter
    above = lines[: lines.index(numeric[0])]
    two_names = above and re.fullmatch(r"[^,]*,[^\s,][^,]*", above[-1])
    return None if not two_names and _commas_are_decimal(numeric, single) else delimiter


def _delimiter(lines: Collection[str]) -> str | None:
    """Return the delimiter that most lines hold, if any. A title alone may hold any of them."""
    bare = [re.sub('"[^"]*"', "q", line).strip() for line in lines]
    return next((mark for mark in ";\t|," if 2 * sum(mark in line for line in bare) > len(bare)), None)


def _commas_are_decimal(lines: list[str], single: bool) -> bool:
    words = [word for line in lines for word in line.split()]
    if not all(re.fullmatch(r"[-+]?[0-9]+(,[0-9]+)?([eE][-+]?[0-9]+)?°?", word) for word in words):
        return False
    if len(words) > len(lines) or not all(re.fullmatch(r"[-+]?[0-9]+,(0|[1-9][0-9]*)", w) for w in words):
        return True  # spaces part the columns, or some line cannot be two whole numbers
    if not single:
        return False
    before, after = np.diff([[float(part) for part in word.split(",")] for word in words], axis=0).T
    numbered = len(words) > 1 and (before == 1).all() and ((after > 0).all() or (after < 0).all())
    if numbered and len(words) <= 10:  # decimals too can rise for up to ten lines
        raise InputError(f"{words[1]} may be one number or two. Use decimal points or semicolons.")
    return not numbered


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.strip(",;\t ").split()]
    try:
        cells = next(csv.reader([line.rstrip(f"{delimiter} ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"It is not a table: {error}.") from error
    return [cell.strip() for cell in cells]


def _decimal_mark(cells: list[str], delimiter: str | None) -> str:
    """Return the point or the comma, by the first cell whose mark cannot stand between thousands."""
    for cell in cells:
        marks = re.findall("[.,]", cell)
        if marks and not re.fullmatch(_GROUPED % re.escape(marks[-1]), cell):
            return str(marks[-1])
    unclear = next((cell for cell in cells if "," in cell), None)
    if unclear and delimiter != ";":
        raise InputError(f"The comma in {unclear} may mark decimals or thousands. Use decimal points only.")
    return "," if unclear else "."


def _number(cell: str, mark: str, line: int) -> float:
    other = "." if mark == "," else ","
    whole, point, fraction = cell.removesuffix("°").partition(mark)
    if re.fullmatch(_GROUPED % f"[{other} ]", whole):
        whole = re.sub(f"[{other} ]", "", whole)
    plain = f"{whole}.{fraction}" if point else whole
    if not _NUMBER.fullmatch(cell) or re.search("[., ]", whole + fraction) or np.isinf(float(plain)):
        style = f" with a decimal {'comma' if mark == ',' else 'point'}, like the others" * (other in cell)
        raise InputError(f"Line {line} holds {cell[:40]!r}, which is not a finite number{style}.")
    return float(plain)
