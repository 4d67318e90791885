import json
import signal
import time
from datetime import timedelta

import pytest
import torch

import ctlearn as ct
from ctlearn.training import Phase, trainer
from tests.commands import failure, run, start_training
from tests.studies import TINY, write_study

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
    before = {path: path.read_bytes() for path in tmp_path.glob("[!.]*.*")}
    arguments = ["experiment=tiny", f"out={tmp_path}", *SMALL["unet"]]
    assert "differs in its acquisition" in failure("train", *arguments, "acquisition.views=8")
    assert "differs in its training.loss" in failure("train", *arguments, "training.loss=mse")
    assert "differs in its training.optimizer" in failure("train", *arguments, "training.optimizer=adam")
    assert before == {path: path.read_bytes() for path in tmp_path.glob("[!.]*.*")}
    assert train(tmp_path, "trainer.max_steps=6").history["stages"]["unet"]["steps"] == 6
    (tmp_path / "last.ckpt").unlink()
    assert "model.ckpt exists" in failure("train", *arguments)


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
