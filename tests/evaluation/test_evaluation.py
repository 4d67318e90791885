import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from skimage import metrics

import ctlearn as ct
from ctlearn.evaluation.metrics import score
from tests.commands import failure, run
from tests.studies import write_patient, write_study


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def evaluate(out, *arguments):
    run("evaluate", f"out={out}", *arguments)
    return json.loads((out / "metrics.json").read_text("utf-8"))["results"]


def test_metrics_agree_with_scikit_image():
    truth = 0.02 + 0.01 * torch.rand(48, 40)
    image = truth + 0.001 * torch.randn(48, 40) + 0.0192 * 7 / 1000
    ours = score(image, truth, torch.ones(48, 40, dtype=torch.bool), 0.0192)
    a, b, peak = truth.double().numpy(), image.double().numpy(), float(truth.max())
    _, ssim = metrics.structural_similarity(
        a, b, data_range=peak, gaussian_weights=True, use_sample_covariance=False, full=True
    )
    assert ours["psnr"] == pytest.approx(metrics.peak_signal_noise_ratio(a, b, data_range=peak))
    assert ours["rrmse"] == pytest.approx(100 * metrics.normalized_root_mse(a, b))
    assert ours["ssim"] == pytest.approx(ssim.mean(), abs=1e-3)
    assert ours["hu_bias"] == pytest.approx(7, abs=2.5)


def test_only_the_field_counts_and_bias_only_the_body():
    truth, field = torch.zeros(32, 32), torch.zeros(32, 32, dtype=torch.bool)
    truth[12:20, 12:20], field[4:28, 4:28] = 0.0192, True
    image = torch.where(field, truth * 1.01, 5.0)
    assert score(image, truth, field, 0.0192)["rrmse"] == pytest.approx(1, rel=1e-4)
    assert score(image + 1e-3 * (truth == 0), truth, field, 0.0192)["hu_bias"] == pytest.approx(10, rel=1e-4)


def test_every_patient_weighs_the_same_and_keeps_their_own_noise(tmp_path):
    write_patient(tmp_path / "root/few.nii", 0, slices=1)
    write_patient(tmp_path / "root/many.nii", 1, slices=9)
    common = [f"data.root={tmp_path / 'root'}", "acquisition=tiny", "cases=[{photons:1e3},{photons:1e6}]"]
    noisy, clean = evaluate(tmp_path / "both", *common, "split=all")
    assert [own["images"] for own in noisy["patients"].values()] == [1, 9]
    assert noisy["psnr"] == pytest.approx(np.mean([own["psnr"] for own in noisy["patients"].values()]))
    one, other = (own["psnr"] for own in noisy["patients"].values())
    assert noisy["spread"]["psnr"] == pytest.approx(abs(one - other) / 2**0.5)
    assert clean["psnr"] > noisy["psnr"]
    alone, _ = evaluate(tmp_path / "one", *common, "data.test=[many]")
    assert alone["psnr"] == pytest.approx(noisy["patients"]["many"]["psnr"], abs=1e-3)
    assert "already holds results" in failure("evaluate", f"out={tmp_path / 'one'}", *common)


def test_trained_patients_are_left_out_even_under_another_name(tmp_path):
    root = write_study(tmp_path / "root")
    run(
        "train",
        "experiment=tiny",
        f"data.root={root}",
        "data.test=[c]",
        "data.val=[d]",
        f"out={tmp_path}/run",
    )
    common = [f"data.root={root}", f"methods=[fbp,{tmp_path}/run/model.ckpt]"]
    assert list(evaluate(tmp_path / "recorded", *common)[1]["patients"]) == ["c"]
    shutil.copytree(root / "a", root / "copy")
    with pytest.warns(UserWarning, match="trained on them: a, b, copy, e"):
        assert list(evaluate(tmp_path / "all", *common, "split=all")[0]["patients"]) == ["c", "d"]
    assert "include_trained" in failure("evaluate", *common, "split=train", f"out={tmp_path}/none")
    assert len(evaluate(tmp_path / "told", *common, "split=all", "include_trained=true")[0]["patients"]) == 6


def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    name = "<script>alert(1) & $x$"
    write_patient(tmp_path / "root" / name / "ct.nii", 0)
    evaluate(tmp_path / "out", f"data.root={tmp_path / 'root'}", "acquisition=tiny", "split=all")
    page = Page(tmp_path / "out/report.html")
    assert name in page.text
    assert [attributes["type"] for tag, attributes in page.tags if tag == "script"] == [
        "application/json",
        "module",
    ]
    assert all(a[key].startswith("data:") for _, a in page.tags for key in a.keys() & {"src", "href"})
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert all(image["src"].startswith("data:image/png") for image in images)
    assert {"fbp axial", "fbp difference", "fbp audit, axial"} <= {image["alt"] for image in images}


def test_volumes_are_scored_whole_and_shown_in_three_views(tmp_path):
    scanner = "{type:cone,rows:10,row_size:24}"
    grid = ["acquisition.grid.shape=[6,32,32]", f"acquisition.scanner={scanner}"]
    (row,) = evaluate(
        tmp_path, "acquisition=tiny", *grid, "acquisition.views=48", "data.phantoms=3", "figure=true"
    )
    assert ct.read_volume(tmp_path / "figure_images/1-1-fbp.nii.gz").hu.shape == (6, 32, 32)
    assert row["rrmse"] < 25
    assert {"fbp coronal", "fbp sagittal"} <= {a.get("alt") for _, a in Page(tmp_path / "report.html").tags}
