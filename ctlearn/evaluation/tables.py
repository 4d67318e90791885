"""Results as a table for the terminal or the report, and as JSON."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

from ctlearn.evaluation.metrics import COLUMNS
from ctlearn.io.atomic import atomic

_WITH_SPREAD = ("psnr", "rrmse", "hu_bias")  # the table would grow too wide with all


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 2  # how many of the columns are text

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if k < self.labels else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(line, widths, strict=True))
            )
            for line in lines
        )


def summary(rows: list[dict[str, Any]]) -> Table:
    columns = _columns(rows)
    cells = [[row["acquisition"], row["method"], *_figures(row, columns)] for row in rows]
    header = ["acquisition", "method", *(COLUMNS[name][0] for name in columns)]
    return Table(f"Means over {_subject(rows)}s", header, cells)


def per_patient(rows: list[dict[str, Any]]) -> Table:
    columns, subject = _columns(rows), _subject(rows)
    cells = [
        [row["acquisition"], row["method"], name, str(own["images"]), *_figures(own, columns)]
        for row in rows
        for name, own in row["patients"].items()
    ]
    header = ["acquisition", "method", subject, "images", *(COLUMNS[name][0] for name in columns)]
    return Table(f"Each {subject}", header, cells, labels=3)


def write_json(contents: Any, path: Path) -> None:
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(_finite(contents), indent=1, ensure_ascii=False), "utf-8")


def _subject(rows: list[dict[str, Any]]) -> str:
    return str(rows[0].get("subject", "patient")) if rows else "patient"


def _columns(rows: list[dict[str, Any]]) -> list[str]:
    return [name for name in COLUMNS if any(name in row for row in rows)]


def _figures(values: dict[str, Any], columns: list[str]) -> list[str]:
    def cell(name: str) -> str:
        value, style = values.get(name, math.nan), COLUMNS[name][1]
        spread = values.get("spread", {}).get(name, math.nan) if name in _WITH_SPREAD else math.nan
        beside = f" ± {spread:{style.lstrip('+')}}" if math.isfinite(spread) else ""
        return "" if math.isnan(value) else f"{value:{style}}{beside}"

    return [cell(name) for name in columns]


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
