"""Runs that earlier releases left half done still resume. The files beside this one were made by them."""

import json
import shutil
from pathlib import Path

import pytest

import ctlearn as ct
from tests.commands import run

HERE = Path(__file__).parent
RUNS = json.loads((HERE / "runs.json").read_text("utf-8"))


@pytest.mark.parametrize("name", RUNS)
def test_a_half_trained_run_resumes_and_ends_as_it_would_have(name, tmp_path, capsys):
    released = RUNS[name]
    shutil.copy(HERE / f"{name}_last_v1.ckpt", tmp_path / "last.ckpt")
    assert ct.load(tmp_path / "last.ckpt").name == name
    run("train", *released["arguments"].split(), f"out={tmp_path}")
    assert f"at step {released['step']}" in capsys.readouterr().out
    phases = ct.load(tmp_path).history["stages"]
    assert phases == {name: pytest.approx(ending, rel=0.01) for name, ending in released["stages"].items()}
