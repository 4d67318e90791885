"""The commands on a stand-in GPU, which they find by themselves."""

import json

import numpy as np
import pytest
import torch

import ctlearn as ct
from ctlearn.evaluation import self_check
from ctlearn.operators.backends import first_use
from tests.commands import failure, run
from tests.fake_gpu import FakeGPU
from tests.studies import TINY


def test_train_infer_and_evaluate(gpu, tmp_path):
    scan = ct.Scan(torch.rand(2, *TINY.geometry.shape), TINY.geometry, TINY.grid, 1e5)
    ct.write_scan(scan, tmp_path / "scan.h5")
    model, device = tmp_path / "run/model.ckpt", f"device={gpu.kind}"
    with gpu:
        run("train", "experiment=tiny", "method.width=4", "trainer.accelerator=auto", f"out={model.parent}")
        run("infer", f"input={tmp_path}/scan.h5", f"ckpt={model}", f"output={tmp_path}/a.npy", device)
        run(
            "evaluate",
            f"methods=[tv,{model}]",
            "data.phantoms=4",
            "slices=1",
            f"out={tmp_path}/scores",
            device,
        )
    assert not gpu.on_cpu
    np.testing.assert_allclose(
        np.load(tmp_path / "a.npy"), ct.load(model).reconstruct(scan).volume().hu, atol=0.1
    )
    assert len(json.loads((tmp_path / "scores/metrics.json").read_text())["results"]) >= 2


@pytest.fixture
def _small_checks(monkeypatch, tmp_path):
    ct.save(ct.create("unet", acquisition=TINY, width=4), tmp_path / "unet.ckpt")
    monkeypatch.setattr("ctlearn.methods.common.loading.STARTER_WEIGHTS", tmp_path)
    monkeypatch.setattr(self_check, "STARTER_WEIGHTS", tmp_path)
    monkeypatch.setattr(self_check, "_WIDTHS", {"fan": 24})
    monkeypatch.setattr(first_use, "fault", lambda *_: None)


@pytest.mark.usefixtures("_small_checks")
@pytest.mark.filterwarnings("ignore:Data on mps")
def test_check_names_the_device_and_the_backend(gpu, capsys):
    with gpu:
        run("check")
    lines = capsys.readouterr().out.splitlines()
    assert f"torch {torch.__version__}" in lines[1]
    assert lines[3].startswith(f"Device: {gpu.kind}")
    assert sum({"cuda": " triton ", "mps": " numba "}[gpu.kind] in line for line in lines[4:]) == 5
    assert lines[-3].startswith("unet")
    assert lines[-1] == "All passed."


class FaultyGPU(FakeGPU):
    """Its back-projection is 1 % off, and it has no convolution."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        if str(function) == "ctlearn.project" and args[2] and hasattr(result.untyped_storage(), "stands_on"):
            result *= 1.01
        if function is torch.conv2d and hasattr(result.untyped_storage(), "stands_on"):
            raise RuntimeError("no kernel image is available")
        return result


@pytest.mark.usefixtures("_small_checks")
def test_check_fails_on_a_wrong_result_and_on_a_crash(capsys):
    with FaultyGPU():
        assert "failed on cuda:0: fan A.T, unet." in failure("check")
    output = capsys.readouterr().out
    assert "1.0e-02" in output
    assert "no kernel image" in output
