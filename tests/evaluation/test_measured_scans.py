import json
import math

import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio

import ctlearn as ct
from ctlearn.data.views import hold_out
from ctlearn.evaluation.held_out_views import view_errors
from ctlearn.evaluation.metrics import score
from tests.commands import failure, run
from tests.measured import BEAM, GRID, measure, write_pairs
from tests.reports import scenes, voxels

pytestmark = pytest.mark.usefixtures("in_tmp_path")
FULL = BEAM.replace(angles=torch.arange(200) * math.tau / 200)


def results(out="out"):
    with open(f"{out}/metrics.json") as file:  # noqa: PTH123
        return {(row["acquisition"], row["method"]): row for row in json.load(file)["results"]}


def test_the_error_on_held_out_views_ranks_tvs_strengths_as_the_truth_does():
    y, truth = map(np.stack, zip(*(measure(k, FULL, photons=300) for k in range(4)), strict=True))
    scan = ct.Scan(y, FULL, GRID, photons=300)
    batch = hold_out(scan, np.arange(200) % 4 == 0)
    images = [ct.load("tv", strength=s).reconstruct(batch.scan).image for s in (0.03, 1, 30)]
    true = [np.linalg.norm(image.numpy() - truth) for image in images]
    found = [view_errors(image, batch.reference)["filtered_error"] for image in images]
    assert np.argmin(found) == np.argmin(true) == 1


def test_psnr_over_an_images_own_range_is_scikit_images():
    truth = torch.rand(24, 24) + 0.5
    image, low = truth + 0.05 * torch.randn(24, 24), float(truth.min())
    expected = peak_signal_noise_ratio(truth.numpy(), image.numpy(), data_range=float(truth.max()) - low)
    assert score(image, truth, truth > 0, 1.0, low)["psnr"] == pytest.approx(expected, abs=1e-4)


def test_measured_scans_are_scored_against_references_in_each_case(tmp_path):
    truths = write_pairs(tmp_path, "ab")
    run(
        "evaluate",
        "data.scans=scans",
        "data.references=images",
        "split=all",
        "cases=[{},{views:10}]",
        "out=out",
    )
    rows, scan = results(), ct.read_scan("scans/a.h5")
    error = np.linalg.norm(
        (ct.load("fbp").reconstruct(scan).image.numpy() - truths["a"]) * scan.field.numpy(), axis=(1, 2)
    )
    expected = 100 * (error / np.linalg.norm(truths["a"], axis=(1, 2))).mean()
    assert rows["measured", "fbp"]["patients"]["a"]["rrmse"] == pytest.approx(expected, rel=1e-3)
    assert rows["views=10", "fbp"]["psnr"] < rows["measured", "fbp"]["psnr"] - 3


def test_a_sweep_chooses_a_strength_on_one_scan_with_no_truth(tmp_path):
    ct.write_scan(ct.Scan(measure(0, FULL, photons=1000)[0], FULL, GRID), "scan.h5")
    options = ["method.strength=100,1", "figure.zoom=2"]
    run("evaluate", "-m", "data.scans=scan.h5", "methods=[fbp,tv]", *options, "out=out")
    assert (tmp_path / "out/ranking.txt").read_text().splitlines()[1].split()[1] == "1"
    (scene,) = scenes(tmp_path / "out/report.html")
    names = [layer["name"] for layer in scene["layers"] if layer["role"] == "image"]
    assert names == ["fbp", "tv strength=1", "tv strength=100"]
    sharp, smooth = (np.nanmean(abs(np.diff(voxels(scene, name)))) for name in names[1:])
    assert sharp > smooth
    assert "Side by side" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("lesions=true", "lesions is for simulated scans"),
        ("acquisition.photons=1e4", "only views and arc_degrees"),
        ("acquisition.views=99", "only 40 to choose from"),
        ("data.read.ringz=true", "Did you mean 'rings'"),
    ],
)
def test_an_option_that_cannot_apply_to_measured_scans_is_named(tmp_path, option, message):
    write_pairs(tmp_path, "a")
    assert message in failure("evaluate", "data.scans=scans", option)
