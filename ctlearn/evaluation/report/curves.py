"""Training's curves, from the logs that Lightning's CSV logger leaves."""

import csv
import math
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Curve = list[tuple[int, float]]  # steps taken, and the value

_QUALITY = {
    "val/psnr": "validation PSNR, dB",
    "val/ssim": "validation SSIM",
    "val/view_error": "error on held-out views, %",
    "val/filtered_error": "ramp-filtered error, %",
}
_SMOOTHED = 60  # points, beyond which the training loss also gets a running mean


def training_curves(logs: Path) -> dict[str, "Figure"]:
    """Return a figure of the losses and the validation's quality for each phase of training, by caption.

    Args:
        logs: The CSV logger's folder. It has a `version_N/metrics.csv` for each start of the run.

    >>> training_curves(Path("no/logs"))
    {}
    """
    return {
        f"Training curves{phase and f' of {phase}'}": _figure(own) for phase, own in read_curves(logs).items()
    }


def read_curves(logs: Path) -> dict[str, dict[str, Curve]]:
    """Return each phase's curves. A resumed run replaces what was logged after its checkpoint."""
    phases: dict[str, dict[str, Curve]] = defaultdict(lambda: defaultdict(list))
    for file in sorted(logs.glob("version_*/metrics.csv"), key=lambda file: (len(str(file)), file)):
        with file.open(newline="", encoding="utf-8", errors="replace") as lines:
            rows = [_numbers(row) for row in csv.DictReader(lines)]
        started = set()
        for row in rows:
            names = [name for name in ("train/loss", "val/loss", *_QUALITY) if name in row]
            if not names or "step" not in row:
                continue
            phase = next((name.rpartition("/")[0] for name in row if name.endswith(("/train", "/val"))), "")
            step, curves = int(row["step"]) + 1, phases[phase]
            if phase not in started:
                started.add(phase)
                for curve in curves.values():
                    curve[:] = [point for point in curve if point[0] < step]
            for name in names:
                curves[name].append((step, row[name]))
    return phases


def _numbers(row: dict[str, str]) -> dict[str, float]:
    """Leave out empty cells, and those of a line that a killed run left unfinished."""
    found = {}
    for name, text in row.items():
        try:
            if math.isfinite(value := float(text)):
                found[name] = value
        except (TypeError, ValueError):
            continue
    return found


def _figure(curves: dict[str, Curve]) -> "Figure":
    from matplotlib.figure import Figure  # slow to import
    from matplotlib.ticker import LogFormatter, MaxNLocator

    quality = {label: curves[name] for name, label in _QUALITY.items() if curves.get(name)}
    figure = Figure((4 * (1 + len(quality)), 2.9), layout="constrained")
    panels = figure.subplots(1, 1 + len(quality), sharex=True, squeeze=False)[0]
    training, validation = curves.get("train/loss", []), curves.get("val/loss", [])
    if len(training) > _SMOOTHED:
        _draw(panels[0], training, color="C0", alpha=0.25, linewidth=0.6)
        parts = np.array_split(np.array(training), _SMOOTHED // 2)
        training = [tuple(part.mean(0)) for part in parts]
    _draw(panels[0], training, color="C0", marker=".", label="training")
    _draw(panels[0], validation, color="C1", marker="o", markersize=4, label="validation")
    if losses := [value for _, value in training + validation]:
        panels[0].legend(frameon=False)
        if 0 < 10 * min(losses) < max(losses):
            panels[0].set_yscale("log")
            panels[0].yaxis.set_major_formatter("{x:g}")
            panels[0].yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    for axes, curve in zip(panels[1:], quality.values(), strict=True):
        _draw(axes, curve, color="C1", marker="o", markersize=4)
    for axes, label in zip(panels, ["loss", *quality], strict=True):
        axes.set(xlabel="step", ylabel=label)
        axes.set_xlim(left=0)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw(axes: "Axes", curve: Curve, **style: object) -> None:
    if curve:
        axes.plot(*zip(*curve, strict=True), **style)  # type: ignore[arg-type]
