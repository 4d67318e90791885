"""The report of a sweep of evaluations, which shows what its jobs made of one scan side by side."""

import json
from collections.abc import Mapping
from pathlib import Path

from ctlearn.evaluation.compare import Comparison, Example
from ctlearn.evaluation.figure import IMAGES, Layout, draw_figure
from ctlearn.evaluation.metrics import Metrics
from ctlearn.evaluation.report import write_comparison_report
from ctlearn.evaluation.tables import Table
from ctlearn.io import read_scan, read_volume
from ctlearn.physics import to_attenuation

SCAN = f"{IMAGES}/scan.h5"  # in a job's folder: the scan of its figure's last acquisition
_TITLE = "A sweep of evaluations"
_MOST_JOBS = 11


def write_sweep_report(path: Path, jobs: Mapping[Path, str], ranking: Table) -> bool:
    """Write the ranking and the images of the best jobs that had the same scan. Return whether there are any.

    `jobs` are the folders from the best to the worst, each with the settings that tell it from the others.
    A file that no sweep wrote is left as it is.
    """
    folders = [folder for folder in jobs if (folder / SCAN).is_file()]
    if not folders or (path.exists() and f"<title>{_TITLE}</title>".encode() not in path.read_bytes()):
        return False
    scan = read_scan(folders[0] / SCAN)
    folders = [folder for folder in folders if read_scan(folder / SCAN).sinogram.equal(scan.sinogram)]
    made, reference = {}, None
    for folder in folders[:_MOST_JOBS]:
        results = json.loads((folder / "metrics.json").read_text("utf-8"))
        last = results["images"][-1]
        for entry in (one for one in results["images"] if one["acquisition"] == last["acquisition"]):
            image = to_attenuation(read_volume(folder / entry["file"]).hu, scan.water).reshape(
                scan.grid.shape
            )
            if entry["method"] is None:
                reference = image
            else:
                made[entry["method"], jobs[folder]] = image
    images = {}
    for (method, settings), image in made.items():
        is_unaffected = all(other.equal(image) for (name, _), other in made.items() if name == method)
        images[method if is_unaffected else f"{method} ({settings})"] = image
    example = Example(last["acquisition"], last["patient"], scan, reference, images)
    metrics = Metrics(results["results"][0]["window"])
    figure = draw_figure([example], Layout(**results["figure"]), metrics)
    comparison = Comparison(examples=[example])
    write_comparison_report(path, comparison, _TITLE, {}, [ranking], {"Side by side, best first": figure})
    return True
