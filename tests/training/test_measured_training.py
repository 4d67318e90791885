import itertools
import json
import math

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import ctlearn as ct
from ctlearn.evaluation.held_out_views import view_errors
from tests.commands import failure, run
from tests.measured import BEAM, GRID, measure, write_pairs
from tests.studies import write_study

pytestmark = pytest.mark.usefixtures("in_tmp_path")
QUICK = ["out=out", "trainer.enable_progress_bar=false", "training.validation_images=2", "slices=1"]
SMALL = {
    "universal": ["method.iterations=2", "method.network.width=4", "training.patch_size=16"],
    "unet": ["method.width=4"],
    "dual_net": ["method.width=4", "method.levels=2"],
    "dl_piccs": [
        "method.u1.width=4",
        "method.u2.width=4",
        "method.iterations=2",
        "method.start_iterations=2",
    ],
    "lpd": ["method.width=4", "method.iterations=2"],
    "noise2inverse": ["method.network.width=4"],
}


def train(experiment, method, *more, steps=2):
    run(
        "train",
        f"experiment={experiment}",
        f"method={method}",
        *SMALL[method],
        *QUICK,
        f"trainer.max_steps={steps}",
        *more,
    )
    with open("out/metrics.json") as file:  # noqa: PTH123
        metrics = json.load(file)
    return metrics, {row["method"]: row for row in metrics["results"]}


def batches(data, count):
    return list(itertools.islice(data.stream(0), count))


def write_noisy(slices=4, views=80):
    beam = BEAM.replace(angles=torch.arange(views) * math.tau / views)
    y, truth = map(np.stack, zip(*(measure(k, beam, photons=300) for k in range(slices)), strict=True))
    ct.write_scan(scan := ct.Scan(y, beam, GRID), "scan.h5")
    return scan, torch.from_numpy(truth)


def test_training_never_sees_a_validation_view():
    write_noisy(2)
    data = ct.training.MeasuredDataModule("scan.h5")
    validated = {a for batch in data.val_dataloader() for a in batch.reference.geometry.angles.tolist()}
    seen = set()
    for batch in batches(data, 40):
        given, held = (set(part.geometry.angles.tolist()) for part in (batch.scan, batch.reference))
        assert held
        assert not given & held
        seen |= given | held
    assert (len(validated), len(seen), len(validated | seen)) == (8, 72, 80)


@pytest.mark.parametrize(
    ("method", "options", "share"),
    [  # A folded U-Net needs more than these few steps.
        ("unet", ["method.folded=false", "method.informed=false"], 0.8),
        ("unet", ["method.folded=false"], 0.9),  # untrained, it smooths already
        ("noise2inverse", [], 0.8),
    ],
)
def test_learning_from_scans_alone_brings_the_image_nearer_to_the_truth(method, options, share):
    scan, truth = write_noisy()
    train("self_supervised", method, "data.scans=scan.h5", "training.learning_rate=1e-2", *options, steps=80)
    trained = ct.load("out/model.ckpt")
    fresh = ct.create(method, **trained.options)
    before, after = (((m.reconstruct(scan).image - truth) * scan.field).norm() for m in (fresh, trained))
    assert after < share * before
    assert after < 0.8 * ((ct.load("fbp").reconstruct(scan).image - truth) * scan.field).norm()


def test_universal_adapts_to_an_unfamiliar_object_from_scans_alone():
    y, x = GRID.positions()
    walls = torch.stack(
        [((x * math.cos(a) + y * math.sin(a)) % 8 < 2.5).flatten() for a in (0.2, 0.6, 1, 1.3)]
    )
    truth = 0.06 * walls.reshape(4, 32, 32) * (torch.hypot(x, y) < 28)
    beam = BEAM.replace(angles=torch.arange(60) * math.tau / 60)
    scan = ct.Acquisition(beam, GRID, photons=1e3).measure(truth, np.random.default_rng(0))
    ct.write_scan(scan, "scan.h5")
    options = [
        "training.patch_size=32",
        "training.batch_size=4",
        "training.init_rate=0.5",
        "trainer.max_steps=30",
    ]
    run("train", "experiment=self_supervised", "data.scans=scan.h5", *QUICK, *options)
    before, after = (
        (ct.load(m).reconstruct(scan).image - truth).norm() for m in ("universal", "out/model.ckpt")
    )
    assert after < 0.9 * before


def test_a_dense_object_beyond_its_grid_is_learned_from_whole_and_as_water():
    y, _ = measure(0, photons=1e7)
    ct.write_scan(ct.Scan(5 * y, BEAM, ct.Grid((12, 12), 2.0)), "scan.h5")
    data = ct.training.MeasuredDataModule("scan.h5")
    for batch in (*batches(data, 1), *data.val_dataloader()):
        image = ct.load("cgls")(batch.scan).image
        assert image[image > 0.5 * batch.scan.water].median() == pytest.approx(batch.scan.water, rel=0.35)
        assert view_errors(image, batch.reference)["view_error"] < 8
    data.record(method := ct.create("unet", width=2))
    ct.save(method, "model.ckpt")
    assert ct.load("model.ckpt").tissue == ct.load("unet").tissue


def test_the_starting_weights_are_kept_if_nothing_beats_them(capsys):
    write_noisy(1)
    run(
        "train",
        "experiment=self_supervised",
        "data.scans=scan.h5",
        *QUICK,
        "trainer.max_steps=2",
        "training.init_rate=30",
        "training.schedule=step",
    )
    assert "starting ones, so those were kept" in capsys.readouterr().out
    for kept, starter in zip(
        *(ct.load(name).parameters() for name in ("out/model.ckpt", "universal")), strict=True
    ):
        assert kept.equal(starter)


@pytest.mark.parametrize("method", ["universal", "unet"])
def test_a_cone_beam_is_learned_from_in_slabs(method):
    beam = ct.ConeBeam(BEAM.angles[::2], 24, 24, 4.0, 6.0, 150, 300)
    volume = torch.from_numpy(measure(0, grid=GRID.with_shape((16, 16)))[1]).expand(20, 16, 16)
    grid = ct.Grid((20, 16, 16), (2.0, 4.0, 4.0))
    ct.write_scan(ct.Scan(ct.Projector(beam, grid)(volume), beam, grid, photons=1e5), "scan.h5")
    assert batches(ct.training.MeasuredDataModule("scan.h5"), 1)[0].scan.grid.shape[0] < 20
    _, rows = train("self_supervised", method, "data.scans=scan.h5")
    assert rows["tv"]["view_error"] < 5
    assert rows[method]["view_error"] < 50


def test_simulated_pairs_take_their_share_beside_the_scans(tmp_path):
    write_noisy(2)
    data = ct.training.MeasuredDataModule("scan.h5")
    data.mix(write_study(tmp_path / "patients"), share=0.25)
    simulated = [batch for batch in batches(data, 12) if batch.truth is not None]
    assert len(simulated) == 3
    assert simulated[0].scan.geometry == data.acquisition.scanner
    assert float(simulated[0].scan.sinogram[..., 22:26].mean()) == pytest.approx(
        0.0192 * 400 * 22 / 32, rel=0.15
    )
    metrics, _ = train("self_supervised", "unet", "data.scans=scan.h5", "data.root=patients", steps=4)
    assert (len(metrics["split"]["train"]), metrics["scans"]) == (3, ["scan"])


@pytest.mark.parametrize("method", ["universal", "unet", "dual_net", "dl_piccs", "lpd"])
def test_any_method_trains_on_pairs_and_is_not_scored_on_them(tmp_path, method):
    write_pairs(tmp_path)
    paths = ["data.scans=scans", "data.references=images"]
    metrics, rows = train("paired", method, *paths, "acquisition.views=20", "data.test=[d]")
    assert list(rows[method]["patients"]) == ["d"]
    assert len(ct.load("out/model.ckpt").acquisition.geometry) == 20
    assert "every object" in failure("evaluate", *paths, "methods=[out/model.ckpt]", "split=train")
    assert "d" not in metrics["scans"]


def test_a_run_resumes_but_not_with_other_scans(tmp_path, capsys):
    write_pairs(tmp_path)
    train("self_supervised", "unet", "data.scans=scans")
    assert train("self_supervised", "unet", "data.scans=scans", steps=3)[0]["stages"]["unet"]["steps"] == 3
    assert "Resuming from" in capsys.readouterr().out
    arguments = ["experiment=self_supervised", "method=unet", *SMALL["unet"], *QUICK, "data.scans=scans"]
    assert "differs in its scans" in failure("train", *arguments, "data.exclude=[d]")


@pytest.mark.parametrize(("references", "logged"), [("images", "test/psnr"), (None, "test/filtered_error")])
def test_a_plain_trainer_fits_tests_and_predicts(tmp_path, references, logged):
    write_pairs(tmp_path)
    data = ct.training.MeasuredDataModule("scans", references=references, batch_size=2)
    module = ct.training.ReconstructionModule(ct.create("unet", width=4))
    trainer = pl.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(module, data)
    assert trainer.global_step == (2 if references else 4)
    assert math.isfinite(trainer.test(module, data, verbose=False)[0][logged])
    assert trainer.predict(module, data)[0].image.shape == (1, *GRID.shape)
    ct.save(module.method, "model.ckpt")
    assert ct.load("model.ckpt").acquisition.grid == GRID
