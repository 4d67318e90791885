"""ctlearn-evaluate scores what the user meant, and its tables and its figure say what that was."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy
import torch
import yaml
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import ctlearn as ct
from ctlearn.data.patients import Patients
from ctlearn.evaluation import running
from ctlearn.evaluation.compare import compare
from ctlearn.methods import LearnedMethod, Method, register
from tests.commands import failure, run
from tests.studies import TINY, write_study

pytestmark = pytest.mark.usefixtures("study")


class Gain(LearnedMethod):
    """FBP times one weight."""

    def __init__(self, filter="ramp", anywhere=False):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))
        self.fbp = ct.load("fbp", filter=filter)
        self.any_scanner = anywhere

    def forward(self, scan):
        return ct.Reconstruction(self.gain * self.fbp(scan).image, scan)


def largest_error(image, reference, scale=1):
    return scale * (image - reference).abs().max()


largest_error.higher_is_better = False


@pytest.fixture
def study(in_tmp_path, registries):
    register("gain")(Gain)
    write_study(Path("data"))


def trained(folder, gain=1.0, acquisition=TINY, split="ab c de", config=None, **options):
    """Write a run's folder, as ctlearn-train leaves it."""
    method = Gain(**options)
    method.gain.data.fill_(gain)
    method.acquisition = acquisition
    method.history = {"split": dict(zip(("train", "val", "test"), map(list, split.split()), strict=True))}
    ct.save(method, f"{folder}/model.ckpt")
    Path(folder, "split.json").write_text(json.dumps(method.history["split"]))
    Path(folder, "config.yaml").write_text(
        yaml.safe_dump({"out": folder, "method": options} | (config or {}))
    )


def evaluate(*arguments, root="data"):
    run("evaluate", f"data.root={root}", "out=out", "overwrite=true", *arguments)
    return {row["method"]: row for row in json.loads(Path("out/metrics.json").read_text("utf-8"))["results"]}


def lines(name):
    with Path("out", name).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_the_order_of_the_methods_changes_nothing():
    trained("one", split="a b cde")
    trained("other", 1.1, split="b c ade")
    with pytest.warns(UserWarning, match="trained on them: a, c"):
        forward, backward = (evaluate(f"methods={names}") for names in ("[one,other]", "[other,one]"))
    for label, row in forward.items():
        assert list(row["patients"]) == ["d", "e"]
        for key in ("acquisition", "psnr", "baseline", "paired"):
            assert row[key] == backward[label][key]


def test_checkpoints_that_disagree_are_refused_until_the_user_decides():
    trained("one")
    trained("other", acquisition=TINY.replace(views=24))
    trained("paired", config={"data": {"pairs": True}})
    trained("plain", config={"data": {"pairs": False}})
    assert "differ in their views" in failure("evaluate", "data.root=data", "methods=[one,other]")
    assert "giving data.pairs" in failure("evaluate", "data.root=data", "methods=[plain,paired]")
    assert "low-dose pairs" in failure("evaluate", "data.root=data", "methods=[paired]")
    rows = evaluate("methods=[other,paired,plain]", "acquisition.views=20", "data.pairs=false", "slices=1")
    assert rows["other"]["acquisition"].startswith("20 views")


def test_a_model_of_real_pairs_is_scored_on_the_low_dose_images_as_they_are():
    clean = np.where(np.hypot(*np.indices((24, 24)) - 11.5) < 10, 0.0, -1000)[None].repeat(2, 0)
    noise = np.random.default_rng(0).integers(0, 90, clean.shape)
    for name, pixel in (("u", 9), ("v", 10)):
        for dose, hu in (("full_3mm", clean), ("quarter_3mm", clean + noise)):
            ct.write_volume(ct.Volume(hu, (3, pixel, pixel)), f"pairs/{name}/{dose}")
    trained("run", acquisition=TINY.replace(views=None, photons=None), config={"data": {"pairs": True}})
    with pytest.warns(UserWarning, match="unlike gain's training"):
        rows = evaluate("methods=[run,fbp]", "lesions={diameters:40,contrasts:100}", root="pairs")
    assert rows["fbp"]["rmse"] == pytest.approx(np.sqrt(np.mean(noise**2, (1, 2))).mean(), rel=1e-4)
    assert rows["run"]["input"].startswith("the real low-dose images")
    for row in json.loads(Path("out/metrics.json").read_text())["lesions"]:
        assert row["recovered"] == pytest.approx(0.95, abs=0.1)


def test_every_patient_who_is_new_to_the_checkpoints_is_scored(capsys):
    trained("run", config={"data": {"exclude": ["g", "gone"]}})
    write_study(Path("cohort"), "uvwxyz")
    row = evaluate("methods=[run]", root="cohort")["run"]
    assert (list(row["patients"]), row["patient_count"], row["slice_count"]) == (list("uvwxyz"), 6, 18)
    assert "Scored on 6 patients and 18 slices. Input: simulated scans" in capsys.readouterr().out
    write_study(Path("data"), "fg")
    assert list(evaluate("methods=[run]", "slices=1")["run"]["patients"]) == ["d", "e", "f"]


def test_the_seeds_of_a_sweep_are_pooled_and_tested_over_patients():
    gains = {0: 0.9, 1: 1.0, 2: 1.2}
    for seed, gain in gains.items():
        for filter in ("ramp", "hann"):
            trained(f"sweep/{filter}{seed}", gain, split="a b cde", config={"seed": seed}, filter=filter)
    Path("sweep/failed").mkdir()
    Path("sweep/failed/outcome.json").write_text("{}")
    with pytest.warns(UserWarning, match="no model.ckpt: sweep/failed"):
        rows = evaluate("methods=[fbp,{name:sweep,label:Net (ours)},sweep/ramp*,sweep/ramp2]", "slices=2")
    assert list(rows) == [
        "fbp",
        "Net (ours) filter=hann",
        "Net (ours) filter=ramp",
        "sweep/ramp*",
        "sweep/ramp2",
    ]
    psnr = {
        label: np.array([float(line["psnr"]) for line in lines("slices.csv") if line["method"] == label])
        for label in rows
    }
    pooled, fbp = psnr["sweep/ramp*"].reshape(3, 3, 2), psnr["fbp"].reshape(3, 2)  # seed, patient, slice
    np.testing.assert_allclose(pooled[1], fbp)
    np.testing.assert_allclose(pooled[2].ravel(), psnr["sweep/ramp2"])
    each = pooled.mean((0, 2))
    test = scipy.stats.ttest_rel(each, fbp.mean(1))
    expected = {
        "psnr": each.mean(),
        "psnr_low": scipy.stats.ttest_1samp(each, 0).confidence_interval().low,
        "psnr_seed_sd": pooled.mean((1, 2)).std(ddof=1),
        "psnr_difference_high": test.confidence_interval().high,
        "psnr_p": test.pvalue,
        "seeds": 3,
        "slice_count": 6,
        "weights": 1,
    }
    line = lines("table.csv")[3]
    assert {name: float(line[name]) for name in expected} == pytest.approx(expected)
    assert line["baseline"] == "fbp"


def test_a_glob_names_separate_runs_by_their_folders_and_a_diverged_one_spoils_no_other():
    trained("runs/fine", filter="hann")
    trained("runs/diverged", float("nan"))
    with pytest.warns(UserWarning, match="runs/diverged gave values that are not finite"):
        rows = evaluate("methods=[runs/*,fbp_plain,{name:fbp,plain:true}]", "slices=1", "figure=true")
    assert list(rows) == ["runs/diverged", "runs/fine", "fbp_plain", "fbp plain=True"]
    assert rows["runs/diverged"]["psnr"] is None
    assert rows["fbp_plain"]["paired"]["psnr"] == {"difference": 0}
    assert rows["runs/fine"]["paired"]["psnr"]["p"] < 1


def test_labels_stay_text_in_a_spreadsheet_and_in_latex():
    rows = evaluate(
        "methods=[{name:fbp,label:=1+1},{name:fbp,filter:hann,label:[a_b] & 5% é},{name:cgls,label:1.10}]",
        "acquisition=tiny",
        "baseline=1.10",
        "slices=1",
    )
    assert list(rows) == ["=1+1", "[a_b] & 5% é", "1.10"]
    for name in ("table.csv", "slices.csv"):
        assert [line["method"] for line in lines(name)] == ["'=1+1", "[a_b] & 5% é", "1.10"]
    means = Path("out/table.tex").read_text("utf-8").split(r"\midrule")[1].split(r"\bottomrule")[0]
    cells = [re.split(r"(?<!\\)&", line) for line in means.strip().splitlines()]
    assert [row[0].strip() for row in cells] == ["=1+1", r"{[}a\_b] \& 5\% é", "1.10"]
    assert [r"\textbf" in row[1] for row in cells] == [False, False, True]
    assert "label of its own" in failure("evaluate", "methods=[fbp,{name:cgls,label:fbp}]")


def test_the_figure_and_the_metrics_follow_the_window_and_agree_with_the_stored_images():
    own = (
        f"metrics=[{{_target_:{__name__}.largest_error,scale:2,label:twice}},torchmetrics.MeanAbsoluteError]"
    )
    options = ["acquisition=tiny", "window=[-160,240]", own, "figure.patient=b", "figure.image=2"]
    row = evaluate("methods=[fbp,cgls]", "data.test=[a,b]", *options)["cgls"]
    files = json.loads(Path("out/metrics.json").read_text())["images"]
    truth, fbp, image = (ct.read_volume(f"out/{one['file']}").hu[0].numpy() for one in files)
    np.testing.assert_allclose(truth, ct.read_volume("data/b/ct.nii").hu[2], atol=0.01)
    grey = np.array(Image.open(f"out/{files[1]['picture']}"))
    seen = TINY.geometry.sees(TINY.grid).numpy()
    np.testing.assert_allclose(grey[seen], 255 * ((fbp + 160) / 400).clip(0, 1)[seen], atol=1)
    truth, image = (hu.clip(-160, 240)[seen] for hu in (truth, image))
    line = lines("slices.csv")[-1]
    assert (line["method"], line["patient"], line["image"]) == ("cgls", "b", "2")
    expected = {
        "psnr": peak_signal_noise_ratio(truth, image, data_range=400),
        "rmse": np.sqrt(np.mean((image - truth) ** 2)),
        "twice": 2 * abs(image - truth).max(),
        "MeanAbsoluteError": abs(image - truth).sum() / seen.size,
    }
    assert {name: float(line[name]) for name in expected} == pytest.approx(expected, rel=1e-3)
    assert row["own_metrics"] == {"twice": False, "MeanAbsoluteError": False}
    assert Path("out/figure.pdf").read_bytes().startswith(b"%PDF")
    assert Image.open("out/figure.png").width > 1500

    Path("out/figure_images/mine.txt").write_text("")
    evaluate("acquisition=tiny", "slices=1")
    assert [file.name for file in Path("out").glob("figure*/*")] == ["mine.txt"]
    assert not Path("out/figure.png").exists()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("window=[240,-160]", "the lowest and the highest HU"),
        ("baseline=tv", "Unknown baseline"),
        ("figure.patient=nobody", "Unknown figure.patient"),
        ("figure.image=7", "has 0 to 2"),
        ("methods=[data]", "holds no checkpoint"),
        ("methods=[runs/*]", "holds no checkpoint"),
    ],
)
def test_a_mistake_is_named(option, message):
    assert message in failure("evaluate", "data.root=data", "acquisition=tiny", option)


def test_the_time_is_that_of_a_warm_call_and_the_memory_that_of_its_tensors(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(running.time, "perf_counter", lambda: clock[0])

    class Hungry(Method):
        def forward(self, scan):
            clock[0] += 0.3 if clock[0] else 2.0
            noise = torch.randn(5_000_000)[0]  # 20 MB
            return ct.Reconstruction(ct.load("fbp")(scan).image + 1e-3 * noise, scan)

    images = Patients("data").images(["a"], TINY.grid)
    one, other = compare({"one": Hungry(), "other": Hungry()}, images, {"tiny": TINY}).rows
    assert one["seconds"] == pytest.approx(0.1)
    assert one["megabytes"] == pytest.approx(20, abs=1)
    assert one["psnr"] == other["psnr"]
