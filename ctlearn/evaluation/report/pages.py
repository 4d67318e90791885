"""One self-contained HTML page about a comparison or a reconstruction."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import numpy as np
from torch import Tensor

from ctlearn._version import __version__
from ctlearn.evaluation import tables
from ctlearn.evaluation.compare import Comparison, Example
from ctlearn.evaluation.report import pictures
from ctlearn.evaluation.report.pictures import Picture
from ctlearn.evaluation.tables import Table
from ctlearn.io.atomic import atomic
from ctlearn.physics import Reconstruction, to_hu
from ctlearn.physics.audit import THRESHOLD, Audit, audit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIFFERENCE = 100.0  # HU, at either end of the colours
_SIGMAS = 2 * THRESHOLD  # likewise, for the audit's map
_AUDIT_NOTE = (
    f"The audit shows where the scan contradicts the image, from -{_SIGMAS:g} standard deviations (blue, too "
    f"dark) to +{_SIGMAS:g} (red), and flags all beyond {THRESHOLD:g}. The true image has a residual near 1."
)


class Section(NamedTuple):
    title: str
    note: str
    columns: dict[str, list[Picture]]  # by heading


def write_comparison_report(
    path: Path,
    comparison: Comparison,
    title: str,
    facts: Mapping[str, Any],
    more: Sequence[Table] = (),
    figures: Mapping[str, "Figure"] = {},
) -> None:
    """The tables, then each example's images with zooms and difference maps.

    Without a ground truth, the examples' `reference` is None, `rows` is empty, and `more` holds the tables.
    """
    sections, rows = [*_plots(figures), *map(_example, comparison.examples)], comparison.rows
    leading = [tables.summary(rows), *more] if rows else list(more)
    _write(path, title, leading, sections, facts, tables.per_patient(rows) if rows else None)


def write_reconstruction_report(path: str | os.PathLike[str], result: Reconstruction, title: str) -> None:
    """The image and its stages in three orthogonal views, the audit, and whatever else the method shows."""
    scan, volume = result.scan, result.volume()
    views = pictures.planes(volume.hu.shape, volume.spacing)
    window = pictures.window_for(views[0].of(volume.hu))
    stages = [name for name, image in result.image_stages().items() if not image.equal(result.image)]
    columns = {
        name or "image": _views(result.volume(name).hu if name else volume.hu, views, window)
        for name in [*stages, None]
    }
    if not stages:  # a lone image has room for its views side by side
        columns = {picture.caption: [picture] for picture in columns["image"]}
    facts = {"scan": scan.geometry, "grid": scan.grid, **result.info}
    sections = [Section("Images", _window_note(window), columns)]
    sections.append(_audit_section(result.audit, volume.spacing))
    _write(Path(path), title, [], [*sections, *_plots(result.figures())], facts)


def _plots(figures: Mapping[str, "Figure"]) -> list[Section]:
    plots = {caption: [Picture("", pictures.plot(figure))] for caption, figure in figures.items()}
    return [Section("Figures", "", plots)] if plots else []


def _audit_section(found: Audit, spacing: tuple[float, ...]) -> Section:
    """Through the point of worst disagreement."""
    deviations = found.map.cpu().reshape(-1, *found.map.shape[-2:])
    worst = [int(k) for k in np.unravel_index(int(deviations.abs().argmax()), deviations.shape)]
    views = pictures.planes(deviations.shape, spacing, worst)
    columns = {
        view.name: [
            Picture("", pictures.signed(view.of(deviations), _SIGMAS), view.aspect(view.of(deviations)))
        ]
        for view in views
    }
    where = f"These views pass through the largest deviation, at index (z, y, x) = {tuple(worst)}."
    return Section(f"Audit: {_verdict(found)}", f"{_AUDIT_NOTE} {where}", columns)


def _verdict(found: Audit) -> str:
    summary = found.summary()
    return f"residual {summary['residual']:.3g}, regions flagged: {summary['flagged_regions']}"


def _example(example: Example) -> Section:
    scan = example.scan
    seen = scan.geometry.sees(scan.grid)

    def hu(image: Tensor) -> Tensor:
        return to_hu(image * seen, scan.water).reshape(-1, *image.shape[-2:])

    known = example.reference is not None
    reference = hu(example.reference if known else [*example.images.values()][-1])
    views = pictures.planes(reference.shape, (1.0, *scan.grid.spacing)[-3:])
    axial = views[0]
    window = pictures.window_for(axial.of(reference))
    zoom = pictures.busiest(axial.of(reference), window)
    columns = {"reference": _views(reference, views, window, zoom)} if known else {}
    for label, image in example.images.items():
        shown = hu(image)
        difference = axial.of(shown) - axial.of(reference)
        columns[label] = _views(shown, views, window, zoom)
        if known:
            columns[label].append(
                Picture("difference", pictures.signed(difference, _DIFFERENCE), axial.aspect(difference))
            )
        found = audit(image.to(scan.sinogram.device), scan)
        deviations = axial.of(found.map.cpu().reshape(reference.shape))
        caption = f"audit: {_verdict(found)}"
        columns[label].append(
            Picture(caption, pictures.signed(deviations, _SIGMAS), axial.aspect(deviations))
        )
    note = (
        f"{_window_note(window)} Differences run from -{_DIFFERENCE:g} HU (blue) to +{_DIFFERENCE:g} (red)."
    )
    return Section(f"{example.patient}, {example.acquisition}", f"{note} {_AUDIT_NOTE}", columns)


def _views(
    hu: Tensor,
    views: list[pictures.Plane],
    window: tuple[float, float],
    zoom: tuple[slice, slice] | None = None,
) -> list[Picture]:
    images = [(view.name, view, view.of(hu)) for view in views]
    axial = images[0][2]
    images.append(("zoom", views[0], axial[zoom or pictures.busiest(axial, window)]))
    return [Picture(name, pictures.grey(image, window), view.aspect(image)) for name, view, image in images]


def _window_note(window: tuple[float, float]) -> str:
    return f"Window: level {window[0]:.4g} HU, width {window[1]:.4g} HU."


def _write(
    path: Path,
    title: str,
    leading: list[Table],
    sections: list[Section],
    facts: Mapping[str, Any],
    folded: Table | None = None,
) -> None:
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    shown = {name: _brief(value) for name, value in facts.items()}
    page = environment.get_template("page.html").render(
        title=title, tables=leading, sections=sections, facts=shown, folded=folded, version=__version__
    )
    with atomic(path) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")


def _brief(value: Any) -> str:
    """A long list of numbers, such as an objective's history, shows its ends."""
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_brief(entry)}" for name, entry in value.items())
    if isinstance(value, list | tuple):
        long = len(value) > 16 and not isinstance(value[0], str)
        return "[" + ", ".join(map(_brief, [*value[:3], "…", *value[-3:]] if long else value)) + "]"
    return f"{value:.5g}" if isinstance(value, float) else str(value)
