"""Sweeps, wandb and several processes."""

import contextlib
import json
import sqlite3
import subprocess

import pytest
import torch

import ctlearn as ct
from tests.commands import failure, run, start_training
from tests.studies import TINY, write_study

UNET = ["experiment=tiny", "method.width=4"]
DL_PICCS = [
    "experiment=tiny",
    "method=dl_piccs",
    "method.u1.width=4",
    "method.u2.width=4",
    "method.iterations=2",
]
TWO = ["trainer=ddp", "trainer.devices=2"]


def ranking(out):
    return [line.split() for line in (out / "ranking.txt").read_text().splitlines()]


def finished(*arguments):
    with start_training(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        output = process.communicate()[0]
    assert process.returncode == 0, output
    return output


def test_a_sweep_outlives_a_failed_job_ranks_the_rest_and_skips_them_next_time(tmp_path, capsys):
    sweep = ["-m", *UNET, "training.learning_rate=1e-9,-1,1e-2", f"out={tmp_path}"]
    assert "1 of 3 runs" in failure("train", *sweep)
    header, *rows = ranking(tmp_path)
    assert header == ["run", "training.learning_rate", "score"]
    assert [row[1] for row in rows] == ["0.01", "1e-09", "-1"]
    assert rows[-1][-1] == "failed"
    capsys.readouterr()
    failure("train", *sweep)
    assert capsys.readouterr().out.count("Skipping") == 2


def test_jobs_with_different_losses_are_ranked_by_psnr(tmp_path):
    run("train", "-m", *UNET, "training.loss=l1,mse", "training.learning_rate=0.1", f"out={tmp_path}")
    header, first, second = ranking(tmp_path)
    assert header[-1] == "val/psnr"
    assert 40 > float(first[-1]) > float(second[-1]) > 15


def test_an_optuna_search_ends_in_the_same_table(tmp_path, capsys):
    search = [
        "-m",
        *UNET,
        "sweep=optuna",
        "hydra.sweeper.n_trials=3",
        "trainer.max_steps=16",
        f"out={tmp_path}",
    ]
    run("train", *search)
    scores = [float(row[-1]) for row in ranking(tmp_path)[1:]]
    assert len(set(scores)) == 3
    assert scores == sorted(scores)
    run("train", *search)
    assert capsys.readouterr().out.count("Skipping") == 3


def test_an_optuna_study_goes_on_in_its_database(tmp_path):
    url = f"sqlite:///{tmp_path.as_posix()}/study.db"
    study = [f"hydra.sweeper.storage='{url}'", "hydra.sweeper.study_name=mine", "hydra.sweeper.n_trials=1"]
    for seed in (0, 1):
        run(
            "train",
            "-m",
            *UNET,
            "sweep=optuna",
            *study,
            f"hydra.sweeper.sampler.seed={seed}",
            f"out={tmp_path}",
        )
    with contextlib.closing(sqlite3.connect(tmp_path / "study.db")) as database:
        stored = sorted(value for (value,) in database.execute("SELECT value FROM trial_values"))
    assert len(stored) == 2
    assert stored == pytest.approx([float(row[-1]) for row in ranking(tmp_path)[1:]], rel=1e-4)


def test_a_solver_option_is_swept_through_evaluation(tmp_path):
    scans = ["acquisition=tiny", "data.phantoms=3", "slices=1"]
    run("evaluate", "-m", *scans, "methods=[fbp,cgls]", "method.iterations=1,8", f"out={tmp_path}")
    assert [row[1] for row in ranking(tmp_path)] == ["method.iterations", "8", "1"]


def test_submitit_runs_a_job(tmp_path):
    run("train", "-m", *UNET, "hydra/launcher=submitit_local", f"out={tmp_path}")
    assert ct.load(tmp_path / ranking(tmp_path)[1][0]).options["width"] == 4


def test_wandb_gets_one_run_per_job_and_continues_it(tmp_path, monkeypatch):
    for name, value in {"MODE": "offline", "ERROR_REPORTING": "false", "CACHE_DIR": tmp_path / "w"}.items():
        monkeypatch.setenv(f"WANDB_{name}", str(value))
    monkeypatch.setenv("WANDB_DATA_DIR", str(tmp_path / "w"))
    options = [*UNET, "logger=wandb", "data.test=[phantom-001]", "trainer.log_every_n_steps=1"]
    run("train", "-m", *options, "seed=1,2", f"out={tmp_path / 'my-sweep'}")
    logs = sorted(tmp_path.glob("my-sweep/*/wandb/offline-run-*/*.wandb"))
    assert len({log.name for log in logs}) == 2
    for logged in (b"my-sweep", b"learning_rate", b"unet/train", b"unet/val", b"results"):
        assert logged in logs[0].read_bytes()
    assert b"example 0" not in logs[0].read_bytes()
    assert not [
        file for file in logs[0].parent.rglob("*") if file.is_file() and b"phantom-0" in file.read_bytes()
    ]
    job = logs[0].parents[2]
    seed = json.loads((job / "metrics.json").read_text())["seed"]
    run("train", *options, f"seed={seed}", "trainer.max_steps=6", "logger.images=true", f"out={job}")
    assert any(b"example 0" in log.read_bytes() for log in job.glob("wandb/offline-run-*/*.wandb"))
    assert [log.name for log in job.glob("wandb/offline-run-*/*.wandb")] == [logs[0].name] * 2


@pytest.mark.parametrize(
    "method",
    [
        UNET,
        [*DL_PICCS, "method.unrolled=false"],
        [*DL_PICCS, "method.unrolled=true"],
        [*UNET, "acquisition=tiny_interior", "method=wnet"],
        [*UNET, "acquisition=tiny_interior", "method=dual_net"],
        [
            "experiment=tiny",
            "acquisition=tiny_cone",
            "method.iterations=1",
            "method.prior.width=4",
            "method=vsr",
        ],
    ],
    ids=lambda m: m[-1],
)
def test_two_processes_train_every_module_and_validate_as_one_does(tmp_path, method):
    """The rate is too low to move the weights far, so both runs validate almost the same ones."""
    data = [f"data.root={write_study(tmp_path / 'root')}", f"data.cache={tmp_path / 'cache'}"]
    options = [*method, *data, "training.learning_rate=1e-9"]
    finished(*options, *TWO, f"out={tmp_path / 'two'}")
    run("train", *options, f"out={tmp_path / 'one'}")
    one, two = (ct.load(tmp_path / name) for name in ("one", "two"))
    for name, stage in one.history["stages"].items():
        assert two.history["stages"][name] == pytest.approx(stage, rel=1e-5)
    assert not torch.equal(list(one.parameters())[-1], list(two.parameters())[-1])  # the ranks' data differ
    assert len(list(tmp_path.glob("cache/*/voxels"))) == 5


def test_a_sweep_of_ddp_jobs_runs_each_once(tmp_path):
    output = finished("-m", *UNET, *TWO, "seed=1,2", f"out={tmp_path}")
    assert output.count("The report is") == 2
    assert [row[-1] for row in ranking(tmp_path)].count("failed") == 0


def test_a_folder_of_scans_is_shared_out_among_the_ranks(tmp_path, monkeypatch):
    for name in "abc":
        ct.write_scan(ct.Scan(torch.rand(16, 56), TINY.geometry, TINY.grid), tmp_path / f"in/{name}.h5")
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank, expected in enumerate(["ac", "abc"]):
        monkeypatch.setenv("RANK", str(rank))
        run(
            "infer",
            f"input={tmp_path}/in",
            "method=fbp",
            f"output={tmp_path}/out",
            "format=npy",
            "report=false",
        )
        assert sorted(file.stem for file in (tmp_path / "out").iterdir()) == list(expected)
