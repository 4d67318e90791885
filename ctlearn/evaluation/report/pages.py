"""One self-contained HTML page about a comparison or a reconstruction."""

import base64
import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from ctlearn._version import __version__
from ctlearn.evaluation import tables
from ctlearn.evaluation.compare import Comparison
from ctlearn.evaluation.report import pictures
from ctlearn.evaluation.report.packing import Reduction, pack
from ctlearn.evaluation.report.scenes import Scene, Streamed, example_scene, reconstruction_scene
from ctlearn.evaluation.tables import Table
from ctlearn.io.atomic import atomic
from ctlearn.physics import Reconstruction
from ctlearn.physics.audit import THRESHOLD

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BYTES = 24_500_000  # of a page, which is promised to stay under 25 MB
_VOXELS = 64_000_000  # of a page. A browser holds four bytes for each
_PICTURES = 0.15  # the share of a page that its figures may take, and likewise its still slices
_FOLDER = Path(__file__).parent
_SCRIPTS = ("volume.js", "pane.js", "viewer.js")


def write_comparison_report(
    path: str | os.PathLike[str],
    comparison: Comparison,
    title: str,
    facts: Mapping[str, Any],
    more: Sequence[Table] = (),
    figures: Mapping[str, "Figure"] = {},
) -> None:
    """Write a comparison of methods as one HTML file: its tables, and a viewer for each example.

    Args:
        path: The file to write.
        comparison: What `compare` returns. Without a ground truth, its `rows` are empty and each example's
            `reference` is None.
        title: The page's heading.
        facts: Numbers, lists and text to list at the end, by name.
        more: Further tables, which follow the means over patients.
        figures: Matplotlib figures, by caption.

    >>> import tempfile
    >>> from ctlearn.evaluation.compare import Comparison
    >>> from ctlearn.evaluation.tables import Table
    >>> errors = Table("Error on held-out views", ["method", "%"], [["fbp", "6.5"]], labels=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_comparison_report(page := Path(folder, "report.html"), Comparison(), "Tooth", {}, [errors])
    ...     "held-out views" in page.read_text("utf-8")
    True
    """
    rows, scenes = comparison.rows, [example_scene(example) for example in comparison.examples]
    leading = [tables.summary(rows), *tables.differences(rows), *more] if rows else more
    folded = tables.per_patient(rows) if rows else None
    _write(Path(path).expanduser(), scenes, figures, facts, title=title, tables=leading, folded=folded)


def write_reconstruction_report(
    path: str | os.PathLike[str], result: Reconstruction, title: str, streamed: Streamed | None = None
) -> None:
    """Write a reconstruction as one HTML file: a viewer of its image, stages, companions and audit.

    Args:
        path: The file to write.
        result: What a method's `reconstruct` returns. Its `figures()` and `info` follow the viewer.
        title: The page's heading.
        streamed: The whole of a result that `ctlearn-infer` made in slabs, of which `result` is a sample.

    >>> import tempfile, torch, ctlearn as ct
    >>> scan = ct.Scan(torch.ones(32, 24), ct.ParallelBeam(torch.arange(32) * torch.pi / 32, 24, 1.0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_reconstruction_report(page := Path(folder, "a.html"), ct.load("fbp").reconstruct(scan), "A")
    ...     "Audit: residual" in page.read_text("utf-8")
    True
    """
    scene = reconstruction_scene(result, streamed)
    facts = {"scan": result.scan.geometry, "grid": result.scan.grid, **result.info}
    _write(Path(path).expanduser(), [scene], result.figures(), facts, title=title, tables=[], folded=None)


@dataclass
class _Viewer:
    scene: Scene
    stills: dict[str, list[pictures.Picture]]
    reduced: str = ""  # what the page leaves out, in words
    data: dict[str, Any] = field(default_factory=dict)  # for viewer.js


def _write(
    path: Path, scenes: list[Scene], figures: Mapping[str, "Figure"], facts: Mapping[str, Any], **parts: Any
) -> None:
    """The voxels get the room that the rest of the page leaves."""
    plots = [pictures.plot(caption, figure) for caption, figure in figures.items()]
    viewers = [_Viewer(scene, pictures.stills(scene)) for scene in scenes]
    stills = [still for viewer in viewers for column in viewer.stills.values() for still in column]
    for group in (plots, stills):
        pictures.embed(group, int(_PICTURES * _BYTES))
    script = "\n".join((_FOLDER / name).read_text("utf-8") for name in _SCRIPTS)
    parts |= {"viewers": viewers, "plots": plots, "facts": {name: _brief(v) for name, v in facts.items()}}
    parts |= {"script": script, "digest": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(_FOLDER), autoescape=True)

    def render() -> bytes:
        page = environment.get_template("page.html").render(parts, threshold=THRESHOLD, version=__version__)
        return page.encode("utf-8", errors="replace")

    room = _BYTES - len(render())
    for done, viewer in enumerate(viewers):
        reduction, packed = pack(viewer.scene, room / (len(viewers) - done), _VOXELS / len(viewers))
        viewer.reduced, viewer.data = (
            _reduced(viewer.scene, reduction),
            _data(viewer.scene, reduction, packed),
        )
        room -= len(str(viewer.data))
    with atomic(path) as temporary:
        temporary.write_bytes(render())


def _data(scene: Scene, reduction: Reduction, packed: list[dict[str, Any]]) -> dict[str, Any]:
    """Return what viewer.js needs. Its indices and spacings are those of the reduced volume."""
    factors = (reduction.step, reduction.binning, reduction.binning)
    layers = [layer._asdict() | voxels for layer, voxels in zip(scene.layers, packed, strict=True)]
    for layer in layers:
        del layer["read"]
        if layer["role"] == "audit":
            layer["worst"] = [
                k // by for k, by in zip(scene.findings[layer["name"]].worst, factors, strict=True)
            ]
    return {
        "shape": reduction.shape(scene.shape),
        "spacing": [step * by for step, by in zip(scene.spacing, factors, strict=True)],
        "whole": scene.shape,
        "slices": reduction.slices(scene.shape[0]),
        "binning": reduction.binning,
        "affine": scene.affine[:3].tolist(),
        "planes": scene.planes(),
        "layers": layers,
        **{name: getattr(scene, name) for name in ("window", "water", "hounsfield", "beside", "reference")},
    }


def _reduced(scene: Scene, reduction: Reduction) -> str:
    (step, binning), depth = reduction, scene.shape[0]
    kept = [f"{len(reduction.slices(depth))} of the {depth} slices, one in {step}"] if step > 1 else []
    kept += [f"means of {binning} × {binning} pixels"] if binning > 1 else []
    return (
        f"To keep this file small, the viewer holds {', as '.join(kept)}. "
        "The audit shows the largest deviation among the voxels that each one stands for."
        if kept
        else ""
    )


def _brief(value: Any) -> str:
    """A long list of numbers, such as an objective's history, shows its ends."""
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_brief(entry)}" for name, entry in value.items())
    if isinstance(value, list | tuple):
        long = len(value) > 16 and not isinstance(value[0], str)
        return "[" + ", ".join(map(_brief, [*value[:3], "…", *value[-3:]] if long else value)) + "]"
    return f"{value:.5g}" if isinstance(value, float) else str(value)
