"""A paper's figure: the methods side by side, with a zoomed inset and error maps, and its images as files."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy
from torch import Tensor

from ctlearn.errors import InputError, count, positive
from ctlearn.evaluation.compare import Example
from ctlearn.evaluation.metrics import Metrics, hu_range
from ctlearn.evaluation.report.pictures import windowed
from ctlearn.evaluation.report.scenes import SOFT_TISSUE, window_for
from ctlearn.io import write_volume
from ctlearn.io.atomic import atomic
from ctlearn.physics import Reconstruction, to_hu

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure, SubFigure

IMAGES = "figure_images"  # the folder of the figure's images
_PANEL = 2.1  # inches
_ACROSS = 6  # panels at most in a row
_INSET = 0.4  # of a panel's width
_MARK = "#ffd166"


@dataclass
class Layout:
    """How the figure shows its images.

    Args:
        window: The HU that are black and white. By default they suit soft tissue, or the object's values.
        error: The error in HU that gets the full colour. By default it is a quarter of the window's width.
        center: The row and column of the inset's centre. By default it is where the reference has the most
            detail, so that the choice favours no method.
        zoom: The inset's magnification.
    """

    window: tuple[float, float] | None = None
    error: float | None = None
    center: Sequence[int] | None = None
    zoom: float = 3

    def __post_init__(self) -> None:
        self.zoom = positive("figure.zoom", self.zoom)
        if self.window is not None:
            self.window = hu_range("figure.window", self.window)
        if self.error is not None:
            self.error = positive("figure.error", self.error)
        if self.center is not None:
            if not isinstance(self.center, list | tuple) or len(self.center) != 2:
                raise InputError(f"figure.center is a row and a column, but is {self.center!r}.")
            self.center = [count("figure.center", index, low=0) for index in self.center]


def draw_figure(examples: Sequence[Example], layout: Layout, metrics: Metrics) -> "Figure":
    """Return a figure with each example's images in a row, and their errors below them."""
    from matplotlib.figure import Figure  # slow to import

    panels = max(len(example.images) + (example.reference is not None) for example in examples)
    lines = math.ceil(panels / _ACROSS)
    columns = math.ceil(panels / lines)
    height, width = examples[0].scan.grid.size[-2:]
    rows = lines * _rows_per_line(examples[0])
    size = (_PANEL * columns + 0.8, (_PANEL * height / width * rows + 0.35 * lines + 0.3) * len(examples))
    figure = Figure(size, layout="constrained")
    parts = figure.subfigures(len(examples), squeeze=False)[:, 0]
    for example, part in zip(examples, parts, strict=True):
        _draw_example(part, example, layout, metrics, (rows, columns))
    return figure


def write_figure(figure: "Figure", folder: Path) -> None:
    import matplotlib

    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default Type 3 fonts
        for name in ("figure.png", "figure.pdf"):
            with atomic(folder / name) as temporary:
                figure.savefig(temporary, dpi=300)


def write_images(examples: Sequence[Example], layout: Layout, folder: Path) -> list[dict[str, str | None]]:
    """Write each image as NIfTI in HU and as PNG. Return what each file shows. A reference has no method."""
    written: list[dict[str, str | None]] = []
    for number, example in enumerate(examples, 1):
        low, high = _window(example, layout)
        for place, (label, image) in enumerate(_images(example).items()):
            words = re.sub(r"[^\w=]+", "_", label or "reference").strip("_")[-60:]
            stem = f"{IMAGES}/{number}-{place}-{words}"
            volume = Reconstruction(image, example.scan).volume()
            write_volume(volume, folder / f"{stem}.nii.gz", overwrite=True)
            with atomic(folder / f"{stem}.png") as temporary:
                windowed(_slice(image, example), ((low + high) / 2, high - low)).save(temporary)
            written.append(
                {"acquisition": example.acquisition, "patient": example.patient, "method": label}
                | {"file": f"{stem}.nii.gz", "picture": f"{stem}.png"}
            )
    return written


def _draw_example(
    part: "SubFigure", example: Example, layout: Layout, metrics: Metrics, shape: tuple[int, int]
) -> None:
    slices = {label: _slice(image, example) for label, image in _images(example).items()}
    base_label = next(iter(slices))  # the reference, or else the first method
    base = slices[base_label]
    low, high = _window(example, layout)
    limit = layout.error or (high - low) / 4
    box = _zoomed_box(np.clip(base, low, high), layout)
    aspect = example.scan.grid.spacing[-2] / example.scan.grid.spacing[-1]
    step = _rows_per_line(example)
    panels = part.subplots(*shape, squeeze=False)
    for axes in panels.flat:
        axes.set_axis_off()
    for k, (label, hu) in enumerate(slices.items()):
        line, column = divmod(k, shape[1])
        axes = panels[step * line, column]
        _draw_image(axes, hu, box, cmap="gray", vmin=low, vmax=high, aspect=aspect)
        axes.set_title(textwrap.fill(label or "Reference", 28), fontsize=9, parse_math=False)
        if label == base_label:
            continue
        below = panels[step * line + 1, column]
        _draw_image(below, hu - base, box, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect=aspect)
        if label is not None and example.reference is not None:
            seen = example.scan.geometry.sees(example.scan.grid)
            scores = Metrics(metrics.window)(
                example.images[label], example.reference, seen, example.scan.water
            )
            text = f"{scores['psnr']:.2f} dB, SSIM {scores['ssim']:.3f}"
            backing = {"facecolor": "black", "linewidth": 0, "pad": 1.5}
            axes.text(
                0.02, 0.98, text, color="white", size=7, va="top", transform=axes.transAxes, bbox=backing
            )
    titles = ["attenuation", "error" if base_label is None else "difference from the first"]
    for row, title in enumerate(titles[:step]):
        shown = next(axes.images[0] for axes in panels[row::step].flat if axes.images)
        bar = part.colorbar(shown, ax=panels[row], shrink=0.85, pad=0.01, aspect=25)
        if layout.window or ((low + high) / 2, high - low) == SOFT_TISSUE:
            bar.set_label(f"{title}, HU", size=8)
        else:  # HU mean nothing for other matter
            bar.set_label(f"{title}, 1/mm", size=8)
            _mark_attenuation(bar, example.scan.water, is_difference=row > 0)
        bar.ax.tick_params(labelsize=7)
    part.suptitle(f"{example.patient}: {example.acquisition}", fontsize=9, parse_math=False)


def _draw_image(axes: "Axes", values: np.ndarray, box: tuple[slice, slice], **style: object) -> None:
    """Draw an image with the enlarged `box` in the lower corner that is farther from it."""
    from matplotlib.patches import Rectangle

    rows, columns = box
    axes.imshow(values, **style)  # type: ignore[arg-type]
    corner = (columns.start - 0.5, rows.start - 0.5)
    height, width = values[box].shape
    axes.add_patch(Rectangle(corner, width, height, fill=False, edgecolor=_MARK, linewidth=0.7))
    is_left = columns.start + columns.stop < values.shape[1]
    inset = axes.inset_axes((1 - _INSET if is_left else 0, 0, _INSET, _INSET), xticks=[], yticks=[])
    inset.imshow(values[box], interpolation="nearest", **style)  # type: ignore[arg-type]
    inset.spines[:].set_color(_MARK)


def _mark_attenuation(bar: "Colorbar", water: float, is_difference: bool) -> None:
    """Give a colour bar of HU its ticks at round values in 1/mm."""
    from matplotlib.ticker import MaxNLocator

    zero = 0 if is_difference else -1000
    low, high = (np.array(bar.ax.get_ylim()) - zero) * water / 1000
    ticks = [tick for tick in MaxNLocator(6).tick_values(low, high) if low <= tick <= high]
    bar.set_ticks([zero + 1000 * tick / water for tick in ticks], labels=[f"{tick:.3g}" for tick in ticks])


def _zoomed_box(image: np.ndarray, layout: Layout) -> tuple[slice, slice]:
    """Return the rows and columns that the inset shows."""
    sides = [min(n, max(2, round(n * _INSET / layout.zoom))) for n in image.shape]
    center: Sequence[int] | None = layout.center
    if center is None:
        edges = scipy.ndimage.gaussian_gradient_magnitude(image, 1)
        body = scipy.ndimage.binary_fill_holes(image > image.min())
        # Without this weight the outline would always win.
        inside = scipy.ndimage.uniform_filter(body.astype(float), np.multiply(sides, 2), mode="constant")
        detail = scipy.ndimage.uniform_filter(edges, sides) * inside**8
        center = [int(k) for k in np.unravel_index(detail.argmax(), image.shape)]
    starts = np.clip(np.subtract(center, np.floor_divide(sides, 2)), 0, np.subtract(image.shape, sides))
    return slice(starts[0], starts[0] + sides[0]), slice(starts[1], starts[1] + sides[1])


def _images(example: Example) -> dict[str | None, Tensor]:
    """Return the example's images by label, after any reference, whose label is None."""
    images = dict([(None, example.reference), *example.images.items()])
    return {label: image for label, image in images.items() if image is not None}


def _rows_per_line(example: Example) -> int:
    return min(len(_images(example)), 2)


def _slice(image: Tensor, example: Example) -> np.ndarray:
    """Return the image's middle slice in HU, with air outside the field of view."""
    scan = example.scan
    hu = to_hu(image.cpu() * scan.geometry.sees(scan.grid), scan.water).reshape(-1, *image.shape[-2:])
    return hu[len(hu) // 2].numpy()


def _window(example: Example, layout: Layout) -> tuple[float, float]:
    if layout.window:
        return layout.window
    level, width = window_for(_slice(next(iter(_images(example).values())), example))
    return level - width / 2, level + width / 2
