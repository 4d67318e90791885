"""Results as tables for the terminal, the report, a paper or a spreadsheet, and as JSON."""

import csv
import io
import json
import math
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tabulate import LATEX_ESCAPE_RULES, tabulate

from ctlearn.evaluation.metrics import COLUMNS, Column
from ctlearn.evaluation.scores import CONFIDENCE, Row, Scored
from ctlearn.io.atomic import atomic

_COSTS = {"weights": Column("weights", ",.0f"), "megabytes": Column("memory, MB", ",.1f")}
_WITH_SPREAD = ("psnr", "rmse", "rrmse", "hu_bias")  # the table would grow too wide with all
_TESTED = ("psnr", "ssim", "rmse", "view_error", "filtered_error")  # likewise. The files hold every test
_NOT_IN_PRINT = ("rrmse", "nmse", "hu_bias")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run a cell that starts so
_LATEX = str.maketrans(
    LATEX_ESCAPE_RULES
    | {"|": r"\textbar{}", "±": r"$\pm$", "°": r"$^\circ$", "′": "$'$", "[": "{[}", "*": "{*}", "\n": " "}
)


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 2  # how many of the columns are text
    note: str = ""
    best: Collection[tuple[int, int]] = ()  # the row and column of each cell to mark

    def __str__(self) -> str:
        table = tabulate(self.rows, self.header, "plain", disable_numparse=True, colalign=self._alignment())
        return f"{table}\n{self.note}".rstrip()

    def latex(self) -> str:
        """Return a float for a document that uses the package booktabs."""
        cells = [[cell.translate(_LATEX) for cell in row] for row in self.rows]
        for row in cells:
            row[self.labels :] = [cell.replace("-", "$-$") for cell in row[self.labels :]]
        for row_index, column in self.best:
            cells[row_index][column] = rf"\textbf{{{cells[row_index][column]}}}"
        header = [cell.translate(_LATEX) for cell in self.header]
        body = tabulate(cells, header, "latex_raw", disable_numparse=True, colalign=self._alignment())
        for rule in ("toprule", "midrule", "bottomrule"):
            body = body.replace(r"\hline", f"\\{rule}", 1)
        caption = f"{self.title}. {self.note}{' The best values are bold.' * bool(self.best)}"
        caption = rf"\caption{{{caption.translate(_LATEX)}}}"
        style = r"\centering\footnotesize\setlength{\tabcolsep}{3pt}"
        return "\n".join([r"\begin{table*}", style, caption, body, r"\end{table*}", ""])

    def _alignment(self) -> list[str]:
        return ["left" if k < self.labels else "right" for k in range(len(self.header))]


def summary(rows: list[Row], omitted: Collection[str] = ()) -> Table:
    """Return each method's means, with a note on what was scored."""
    columns = {name: column for name, column in _columns(rows).items() if name not in omitted}
    cells = [[row["acquisition"], _label(row), *_figures(row, columns)] for row in rows]
    header = ["acquisition", "method", *(column.heading for column in columns.values())]
    best = [
        (k, 2 + place)
        for place, (name, column) in enumerate(columns.items())
        for k, row in enumerate(rows)
        if _is_best(row, rows, name, column)
    ]
    return Table(f"Means over {_subject(rows)}s", header, cells, note=_scope(rows), best=best)


def differences(rows: list[Row]) -> list[Table]:
    """Return the table of the paired differences from the baseline, or none for a single method."""
    tested = [row for row in rows if row["paired"]]
    if not tested:
        return []
    every = _columns(rows)
    columns = {name: every[name] for name in every if name in (*_TESTED, *rows[0]["own_metrics"])}
    header = ["acquisition", "method", "baseline"]
    for column in columns.values():
        header += [column.heading, "p"]
    cells = []
    for row in tested:
        cells.append([row["acquisition"], row["method"], row["baseline"]])
        for name, column in columns.items():
            cells[-1] += _test_cells(row["paired"][name], column.style)
    note = (
        f"Each is the mean difference over {_subject(rows)}s, with its {100 * CONFIDENCE:g} % confidence "
        "interval and the p-value of a two-sided paired t-test, not corrected for multiple tests."
    )
    if rows[0]["patient_count"] < 2:
        note = f"Intervals and tests need two {_subject(rows)}s or more."
    return [Table("Differences from the baseline", header, cells, 3, note)]


def per_patient(rows: list[Row]) -> Table:
    columns = {name: column for name, column in _columns(rows).items() if name not in _COSTS}
    cells = [
        [row["acquisition"], row["method"], name, str(own["images"]), *_figures(own, columns)]
        for row in rows
        for name, own in row["patients"].items()
    ]
    header = ["acquisition", "method", _subject(rows), "images", *(c.heading for c in columns.values())]
    return Table(f"Each {_subject(rows)}", header, cells, labels=3)


def write_latex(rows: list[Row], more: Sequence[Table], path: Path) -> None:
    """Write the means, the paired differences and any further tables, each as a float."""
    floats = [summary(rows, _NOT_IN_PRINT), *differences(rows), *more]
    _write("\n".join(_without_single_acquisition(table).latex() for table in floats), path)


def write_means(rows: list[Row], path: Path) -> None:
    """Write a line of CSV for each row, with each statistic in a column of its own."""
    records = []
    for row in rows:
        facts = ("acquisition", "method", "baseline", "input", "patient_count", "slice_count", "seeds")
        record = {name: row[name] for name in facts}
        for name in _columns(rows):
            record[name] = row.get(name)
            if name in row["interval"]:
                low, high = row["interval"][name]
                record |= {f"{name}_sd": row["spread"][name], f"{name}_low": low, f"{name}_high": high}
            if name in row["seed_spread"]:
                record[f"{name}_seed_sd"] = row["seed_spread"][name]
            for key, value in row["paired"].get(name, {}).items():
                if key == "interval":
                    record |= {f"{name}_difference_low": value[0], f"{name}_difference_high": value[1]}
                else:
                    record[f"{name}_{key}"] = value
        records.append(record)
    _write_csv(records, path)


def write_slices(scored: Iterable[Scored], path: Path) -> None:
    """Write a line of CSV for each image, method and seed."""
    records = [one._asdict() | one.scores for one in scored]
    _write_csv([{key: value for key, value in one.items() if key != "scores"} for one in records], path)


def write_json(contents: Any, path: Path) -> None:
    _write(json.dumps(_finite(contents), indent=1, ensure_ascii=False), path)


def _write_csv(records: list[Row], path: Path) -> None:
    text = io.StringIO()
    names = dict.fromkeys(name for record in records for name in record)
    writer = csv.DictWriter(text, names, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow({name: _as_text(name) for name in names})
    writer.writerows({name: _as_text(value) for name, value in record.items()} for record in records)
    mark = "" if text.getvalue().isascii() else "\ufeff"  # without which Excel does not expect UTF-8
    _write(mark + text.getvalue(), path)


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell


def _write(text: str, path: Path) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8")


def _without_single_acquisition(table: Table) -> Table:
    """Return the table with its first column in the title, if that is the same in every row."""
    if len({row[0] for row in table.rows}) != 1:
        return table
    return table._replace(
        title=f"{table.title} ({table.rows[0][0]})",
        header=table.header[1:],
        rows=[row[1:] for row in table.rows],
        labels=table.labels - 1,
        best=[(row, column - 1) for row, column in table.best],
    )


def _scope(rows: list[Row]) -> str:
    """Return what was scored, and what the table's signs mean."""
    first, subject = rows[0], _subject(rows)
    counts = {(row["patient_count"], row["slice_count"]): None for row in rows}
    sizes = " or ".join(f"{_counted(n, subject)} and {_counted(slices, 'slice')}" for n, slices in counts)
    sentences = [f"Scored on {sizes}.", f"Input: {' or '.join(dict.fromkeys(r['input'] for r in rows))}."]
    if first["window"]:
        sentences.append(
            "PSNR, SSIM and RMSE are in the window from {:g} to {:g} HU.".format(*first["window"])
        )
    if first["spread"]:
        sentences.append(f"± is the standard deviation over {subject}s.")
    if any(row["paired"] for row in rows):
        sentences.append(f"Baseline: {' or '.join(dict.fromkeys(row['baseline'] for row in rows))}.")
    return " ".join(sentences)


def _counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'s' * (n != 1)}"


def _subject(rows: list[Row]) -> str:
    return str(rows[0].get("subject", "patient"))


def _label(row: Row) -> str:
    return f"{row['method']} ({row['seeds']} seeds)" if row["seeds"] > 1 else str(row["method"])


def _columns(rows: list[Row]) -> dict[str, Column]:
    own = {name: Column(name, ".4g", higher) for name, higher in rows[0]["own_metrics"].items()}
    metrics = {name: column for name, column in COLUMNS.items() if name != "seconds"}
    every = metrics | own | _COSTS | {"seconds": COLUMNS["seconds"]}
    return {name: column for name, column in every.items() if any(name in row for row in rows)}


def _is_best(row: Row, rows: list[Row], name: str, column: Column) -> bool:
    """Return whether no method of the same acquisition does better. Stages and references do not compete."""
    rivals = [
        r[name] for r in rows if r["acquisition"] == row["acquisition"] and "weights" in r and name in r
    ]
    rivals = [value for value in rivals if not math.isnan(value)]
    if column.higher_is_better is None or "weights" not in row or len(rivals) < 2:
        return False
    return bool(row.get(name) == (max(rivals) if column.higher_is_better else min(rivals)))


def _figures(values: Row, columns: dict[str, Column]) -> list[str]:
    cells = []
    for name, (_, style, _) in columns.items():
        value = values.get(name, math.nan)
        spread = values.get("spread", {}).get(name, math.nan)
        cells.append("" if math.isnan(value) else f"{value:{style}}")
        if name in _WITH_SPREAD and math.isfinite(spread):
            cells[-1] += f" ± {spread:{style.lstrip('+')}}"
    return cells


def _test_cells(test: Row, style: str) -> list[str]:
    difference = f"{test['difference']:+{style}}"
    if not math.isfinite(test.get("p", math.nan)):
        return [difference, ""]
    low, high = test["interval"]
    return [
        f"{difference} [{low:{style}}, {high:{style}}]",
        "< 0.001" if test["p"] < 1e-3 else f"{test['p']:.3f}",
    ]


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
