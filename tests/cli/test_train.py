import json
import signal
import time
from datetime import timedelta

import pytest
import pytorch_lightning as pl
import torch

import ctlearn as ct
from ctlearn.evaluation.report.curves import read_curves
from ctlearn.io.run_folder import RunFolder
from ctlearn.training import Phase, trainer
from tests.commands import failure, run, start_training
from tests.studies import TINY, write_patient, write_study

SMALL = {
    "unet": ["method.width=4"],
    "dl_piccs": ["method=dl_piccs", "method.u1.width=4", "method.u2.width=4"],
}
SMALL["dl_piccs"] += ["method.iterations=2", "method.start_iterations=2", "method.unrolled=false"]


def train(out, *arguments, method="unet"):
    run("train", "experiment=tiny", f"out={out}", *SMALL[method], *arguments)
    return ct.load(out / "model.ckpt")


def same(a, b):
    return all(
        torch.equal(x, y) for x, y in zip(a.state_dict().values(), b.state_dict().values(), strict=True)
    )


def test_training_beats_fbp_and_its_checkpoint_needs_no_config(tmp_path):
    method = train(tmp_path, "method.width=8", "training.batch_size=8", "trainer.max_steps=60")
    fbp, unet = json.loads((tmp_path / "metrics.json").read_text())["results"]
    assert unet["psnr"] > fbp["psnr"] + 1
    assert method.acquisition == TINY
    assert method.options["width"] == 8
    assert not set(unet["patients"]) & set(method.history["split"]["train"])
    assert {"torch", "ctlearn"} <= set(method.history["versions"])
    assert {"config.yaml", "split.json", "report.html", "last.ckpt"} <= {p.name for p in tmp_path.iterdir()}
    with pytest.warns(UserWarning, match="48 views, not 16"):
        method.reconstruct(ct.Scan(torch.zeros(48, 56), TINY.scanner, TINY.grid))


def test_the_seed_decides_the_weights(tmp_path):
    first, again, other = (train(tmp_path / str(k), f"seed={seed}") for k, seed in enumerate((1, 1, 2)))
    assert same(first, again)
    assert not same(first, other)


@pytest.mark.parametrize(
    ("method", "stage", "step"), [("unet", "unet", 11), ("dl_piccs", "u1", 5), ("dl_piccs", "u2", 3)]
)
def test_an_interrupted_run_ends_with_the_weights_of_an_unbroken_one(
    tmp_path, monkeypatch, capsys, method, stage, step
):
    unbroken = train(tmp_path / "unbroken", "trainer.max_steps=20", method=method)
    original = Phase.training_step

    def interrupted(self, *arguments):
        if (self.name, self.global_step) == (stage, step):
            raise MemoryError
        return original(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(trainer, "SAVE_EVERY", timedelta(microseconds=1))
        patch.setattr(Phase, "training_step", interrupted)
        with pytest.raises(SystemExit):
            train(tmp_path / "broken", "trainer.max_steps=20", method=method)
    assert ct.load(tmp_path / "broken/last.ckpt").name == method
    resumed = train(tmp_path / "broken", "trainer.max_steps=20", method=method)
    assert f"Resuming from {tmp_path / 'broken/last.ckpt'}, at step {step}" in capsys.readouterr().out
    assert same(resumed, unbroken)
    assert resumed.history["stages"] == unbroken.history["stages"]


def test_a_killed_run_resumes_and_max_time_still_leaves_its_results(tmp_path, capsys):
    endless = ["trainer.max_steps=1000000", *SMALL["unet"]]
    with start_training("experiment=tiny", f"out={tmp_path}", *endless) as process:
        while not list(tmp_path.glob("logs/*/metrics.csv")) and process.poll() is None:
            time.sleep(0.1)
        process.kill()
    method = train(tmp_path, *endless, "trainer.max_time=00:00:00:01")
    assert "Resuming from" in capsys.readouterr().out
    assert 0 < method.history["stages"]["unet"]["steps"] < 1000000
    assert (tmp_path / "report.html").exists()


def test_a_terminated_run_does_not_pass_for_a_finished_one(tmp_path, monkeypatch):
    monkeypatch.setattr(Phase, "on_train_batch_end", lambda *_: signal.raise_signal(signal.SIGTERM))
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit) as ended:
        train(tmp_path)
    signal.signal(signal.SIGTERM, before)
    assert ended.value.code == 143


def test_the_last_weights_are_validated_however_seldom_the_others_are(tmp_path):
    method = train(tmp_path, "trainer.check_val_every_n_epoch=1000")
    assert 0 < method.history["stages"]["unet"]["validation"] < 1e4


def test_a_later_stage_leaves_an_earlier_network_s_statistics_alone(tmp_path):
    options = ["method.u1.name=plain_unet", "method.u1.levels=2"]
    first = train(tmp_path / "a", *options, "training.only=[u1]", method="dl_piccs")
    later = ["training.only=[u2]", f"training.init={tmp_path / 'a/model.ckpt'}"]
    assert any(values.any() for name, values in first.u1.state_dict().items() if "running_mean" in name)
    assert same(train(tmp_path / "b", *options, *later, method="dl_piccs").u1, first.u1)


def test_another_run_is_neither_resumed_nor_overwritten(tmp_path):
    train(tmp_path)
    described = [tmp_path / name for name in ("model.ckpt", "config.yaml", "split.json")]
    before = {path: path.read_bytes() for path in described}
    arguments = ["experiment=tiny", f"out={tmp_path}", *SMALL["unet"]]
    assert "differs in its acquisition" in failure("train", *arguments, "acquisition.views=8")
    for change in ("training.loss=mse", "training.learning_rate=1e-5", "data.variety=0.5", "method.width=2"):
        assert f"differs in its {change.split('=')[0]}" in failure("train", *arguments, change)
    assert "trainer.gradient_clip_val" in failure("train", *arguments, "trainer.gradient_clip_val=1")
    train(tmp_path, "trainer.max_steps=2")  # the weights have had more steps, so config.yaml stays
    assert before == {path: path.read_bytes() for path in described}
    assert train(tmp_path, "trainer.max_steps=6").history["stages"]["unet"]["steps"] == 6
    assert "max_steps: 6" in (tmp_path / "config.yaml").read_text()
    (tmp_path / "last.ckpt").unlink()
    assert "model.ckpt exists" in failure("train", *arguments)


def test_other_images_under_the_same_names_are_not_resumed_but_a_moved_run_is(tmp_path):
    train(tmp_path / "run", f"data.root={write_study(tmp_path / 'data')}")
    out, root = (tmp_path / "run").rename(tmp_path / "moved"), (tmp_path / "data").rename(tmp_path / "new")
    assert train(out, f"data.root={root}", "trainer.max_steps=5").history["stages"]["unet"]["steps"] == 5
    write_patient(root / ct.load(out).history["split"]["val"][0] / "ct.nii", 99)
    assert "differs in its images" in failure("train", "experiment=tiny", f"out={out}", f"data.root={root}")


@pytest.mark.parametrize("name", ["config.yaml", "report.html", "best/mine.ckpt", "last.ckpt"])
def test_a_file_that_is_in_the_way_is_left_alone(tmp_path, name):
    ct.save(ct.create("unet", width=2), tmp_path / name)
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    assert name.split("/")[0] in failure("train", "experiment=tiny", f"out={tmp_path}")
    assert before == {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}


def test_a_run_shares_a_folder_with_the_user_s_files_but_not_with_another_run(tmp_path):
    (tmp_path / "examples").mkdir()
    (tmp_path / "examples/mine.py").write_text("mine")
    train(tmp_path, method="dl_piccs")
    assert (tmp_path / "examples/mine.py").exists()
    again = ["experiment=tiny", f"out={tmp_path}", *SMALL["dl_piccs"]]
    with RunFolder(tmp_path).claimed():
        assert "Another run" in failure("train", *again)
    (tmp_path / "metrics.json").write_text("mine")
    assert "metrics.json, which this run did not write" in failure("train", *again)


def test_the_limit_that_is_given_ends_the_run_which_validates_several_times(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/brief.yaml").write_text(
        "# @package _global_\ndefaults: [tiny]\ntrainer: {max_epochs: 1}"
    )
    brief = ["experiment=brief", f"hydra.searchpath=[file://{tmp_path}]", "trainer.max_steps=24"]
    assert train(tmp_path / "run", *brief).history["stages"]["unet"]["steps"] == 24
    assert [step for step, _ in read_curves(tmp_path / "run/logs")["unet"]["val/loss"]] == [6, 12, 16, 18, 24]


@pytest.mark.parametrize(("monitor", "mode", "best"), [("val/psnr", "auto", max), ("val/ssim", "min", min)])
def test_any_logged_metric_chooses_the_weights(tmp_path, monitor, mode, best):
    method = train(tmp_path, f"training.monitor={monitor}", f"training.mode={mode}", "trainer.max_steps=15")
    curves = read_curves(tmp_path / "logs")["unet"]
    _, value = best(curves[monitor], key=lambda point: point[1])
    assert method.history["stages"]["unet"][monitor] == pytest.approx(value)
    data = ct.training.SimulatedDataModule(None, TINY, phantoms=4, validation_images=2)
    checker = pl.Trainer(logger=False, enable_progress_bar=False, accelerator="cpu")
    (scores,) = checker.validate(ct.training.ReconstructionModule(method), data, verbose=False)
    assert scores[monitor] == pytest.approx(value, rel=1e-4)


def test_with_no_validation_patient_the_last_weights_are_kept(tmp_path):
    assert same(train(tmp_path, "data.phantoms=2"), ct.load(tmp_path / "last.ckpt"))
    assert "val/loss" not in read_curves(tmp_path / "logs").get("unet", {})


def test_awkward_paths_and_names_work_as_typed(tmp_path):
    root, out = write_study(tmp_path / "café [v=1], new", ["007", "b c", "d"]), tmp_path / "run (1,2)"
    split = train(out, f"data.root={root}", "data.test=[007]", "data.val=[b c]").history["split"]
    assert split == {"train": ["d"], "val": ["b c"], "test": ["007"]}
    run("evaluate", f"data.root={root}", f"methods=[fbp,{out}/model.ckpt]", f"out={out}/é")
    assert (out / "é/report.html").exists()


@pytest.mark.parametrize(
    ("argument", "named"),
    [
        ("data.root=nowhere", "nowhere: there is no such folder"),
        ("data.root=empty", "holds no patients"),
        ("data.root=blank", "no CT images in"),
        ("data.phantoms=1", "one to hold out"),
        ("data.rot=x", "Did you mean 'root'"),
        ("method.widht=3", "Did you mean 'width'"),
        ("trainer.max_step=3", "Did you mean 'max_steps'"),
        ("trainer.max_time=soon", "DD:HH:MM:SS"),
        ("training.batch_size=0", "at least 1"),
        ("training.augment=no", "true or false"),
        ("acquisition.photon=3", "Did you mean 'photons'"),
        ("acquisition.grid.shape=[900000,900000]", "needs about"),
        ("acquisition=few", "Choose from"),
        ("sed=3", "Did you mean 'seed'"),
        ("method=fbp", "nothing to train"),
        ("training.monitor=val/pnsr", "Did you mean 'val/psnr'"),
        ("training.held_out=0.3", "no effect"),
        ("method._target_=torch.nn.Conv2d", "subclass of ct.methods.Method"),
        ("quickly", "key=value"),
    ],
)
def test_a_mistake_is_named(tmp_path, monkeypatch, argument, named):
    monkeypatch.chdir(tmp_path)
    for folder in ("empty", "blank/a", "blank/b"):
        (tmp_path / folder).mkdir(parents=True)
    assert named in failure("train", "experiment=tiny", argument)


def test_a_run_that_the_clock_ends_between_validations_validates_its_last_step(tmp_path):
    limits = ["trainer.max_steps=null", "trainer.max_time=0.01", "trainer.check_val_every_n_epoch=100"]
    run("train", "experiment=tiny", "method.width=2", *limits, f"out={tmp_path}")
    assert ct.load(tmp_path).history["stages"]["unet"]["validation"] < 1e4
