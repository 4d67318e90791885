"""Files that earlier releases wrote still open, and their half-done runs resume. They lie beside this one."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import LambdaCallback

import ctlearn as ct
from ctlearn.geometry import beam_from_dict, beam_to_dict
from tests.commands import run
from tests.studies import TINY

HERE = Path(__file__).parent
RUNS = json.loads((HERE / "runs.json").read_text("utf-8"))
EXPECTED = dict(np.load(HERE / "expected_v1.npz"))


def resume(name, out, *more):
    shutil.copy(HERE / f"{name}_last_v1.ckpt", out / "last.ckpt")
    run("train", *RUNS[name]["arguments"].split(), *more, f"out={out}")
    return ct.load(out)


@pytest.mark.parametrize("name", RUNS)
def test_a_half_trained_run_resumes_and_ends_as_it_would_have(name, tmp_path, capsys):
    phases = resume(name, tmp_path).history["stages"]
    assert f"at step {RUNS[name]['step']}" in capsys.readouterr().out
    for phase, ending in RUNS[name]["stages"].items():
        assert phases[phase]["steps"] == ending["steps"]
        if name != "universal":  # which refills its buffer
            assert phases[phase]["validation"] == pytest.approx(ending["validation"], rel=0.02)


def test_a_half_trained_run_keeps_its_best_weights(tmp_path):
    best = torch.load(HERE / "unet_validated_last_v1.ckpt")["best"]
    method = resume("unet_validated", tmp_path, f"trainer.callbacks=[{{_target_:{__name__}.spoiling}}]")
    torch.testing.assert_close(method.state_dict(), best["weights"])


def spoiling():
    return LambdaCallback(
        on_train_start=lambda _, module: module.method.refiner.network.head.weight.data.add_(0.3)
    )


@pytest.mark.parametrize("name", ["lpd", "itnet", "noise2inverse"])
def test_a_checkpoint_gives_the_image_that_it_gave(name):
    method = ct.load(HERE / f"{name}_v1.ckpt")
    assert method.acquisition == TINY
    scan = ct.Scan(EXPECTED["sinogram"], TINY.measured, TINY.grid, photons=1e5)
    with torch.no_grad():
        np.testing.assert_allclose(method(scan).image, EXPECTED[name], atol=2e-5)


def test_a_masked_scan_opens_whole():
    scan, kept = ct.read_scan(HERE / "masked_scan_v1.h5"), np.arange(56) != 20
    assert (scan.mask.numpy() == kept).all()
    np.testing.assert_array_equal(scan.sinogram[..., kept], EXPECTED["sinogram"][..., kept])


@pytest.mark.filterwarnings("ignore:.*unusual in radians")
@pytest.mark.parametrize("turn", [180, 360])
def test_files_whose_angles_were_given_in_degrees_open_although_no_such_beam_can_be_built(turn, tmp_path):
    degrees = np.arange(len(TINY.measured)) * turn / len(TINY.measured)
    with pytest.raises(ct.InputError, match="are degrees"):
        TINY.measured.replace(angles=degrees)

    with h5py.File(shutil.copy(HERE / "masked_scan_v1.h5", tmp_path), "r+") as file:
        file["geometry/angles"][:] = degrees
    with pytest.warns(UserWarning, match="unusual in radians"):
        scan = ct.read_scan(tmp_path / "masked_scan_v1.h5")
    np.testing.assert_array_equal(scan.geometry.angles, degrees)
    assert ct.load("tv", iterations=2).reconstruct(scan).audit.summary()["residual"] > 0

    stored = torch.load(HERE / "lpd_v1.ckpt")
    stored["acquisition"]["scanner"]["angles"] = torch.from_numpy(degrees)
    torch.save(stored, tmp_path / "model.ckpt")
    np.testing.assert_array_equal(ct.load(tmp_path / "model.ckpt").acquisition.scanner.angles, degrees)


@pytest.mark.filterwarnings("ignore:.*unusual in radians")
def test_a_stored_cone_with_such_angles_has_a_fan_and_parts():
    beam = ct.ConeBeam(np.radians(np.arange(360)), 4, 8, 1, 1, 50, 100)
    stored = beam_from_dict(beam_to_dict(beam) | {"angles": torch.arange(360.0)})
    assert stored[:180].fan.replace(offset=1).angles.tolist() == list(range(180))
    with pytest.raises(ct.InputError, match="are degrees"):
        beam_from_dict(beam_to_dict(beam) | {"angles": list(range(360))})
