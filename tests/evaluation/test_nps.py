import json

import pytest
import torch
from scipy.ndimage import gaussian_filter

import ctlearn as ct
from ctlearn.evaluation.nps import FULL_DOSE, NoiseSpectra
from ctlearn.physics import WATER
from tests.commands import run

GRID = ct.Grid((128, 128), 0.5)
BEAM = ct.ParallelBeam([0.0], 100, 1.0)
SCAN = ct.Scan(torch.zeros(8, 1, 100), BEAM, GRID)


def rows(reference, errors):
    spectra = NoiseSpectra()
    spectra.add("case", SCAN, reference, {name: reference + hu * WATER / 1000 for name, hu in errors.items()})
    assert len(spectra.figures()["case"].axes[0].lines) == len(errors)
    return {row["method"]: row for row in spectra.rows()}


def test_white_noise_has_its_variance_times_the_pixel_s_area_and_edges_are_left_out():
    reference, noise = torch.full((8, 128, 128), WATER), torch.randn(8, 128, 128)
    reference[..., 64::4] *= 2
    streaks = 500 * (reference > WATER)
    found = rows(reference, {FULL_DOSE: 20 * noise + streaks, "half the power": 3 + 20 * noise / 2**0.5})
    assert found[FULL_DOSE]["nps"] == pytest.approx([20**2 * 0.5**2] * 8, rel=0.08)
    assert found[FULL_DOSE]["noise"] == pytest.approx(20, rel=0.01)
    assert found["half the power"]["distance"] == pytest.approx(0.5, abs=1e-3)
    assert found["half the power"]["bias"] == pytest.approx(3, abs=0.2)


def test_blurred_noise_follows_the_square_of_the_blur_s_transfer_function():
    noise = torch.from_numpy(gaussian_filter(torch.randn(8, 128, 128).numpy(), (0, 0.8, 0.8), mode="wrap"))
    row = rows(torch.full((8, 128, 128), WATER), {FULL_DOSE: 20 * noise})[FULL_DOSE]
    expected = 100 * (-((2 * torch.pi * 0.4 * torch.tensor(row["frequencies"])) ** 2)).exp()
    assert row["nps"] == pytest.approx(expected.tolist(), abs=10)  # a square's edges spread the power


def test_the_command_compares_3d_cases_with_the_full_dose(tmp_path):
    y, x = ct.Grid((40, 40), 4).positions()
    water = torch.where(torch.hypot(x, y) < 76, 0.0, -1000.0).expand(6, -1, -1)
    ct.write_volume(ct.Volume(water, (4, 4, 4)), tmp_path / "root/a/ct.nii")
    scans = [
        "acquisition=tiny_cone",
        "acquisition.grid={shape:[6,40,40],spacing:4}",
        "acquisition.photons=1e3",
    ]
    scans += ["acquisition.scanner={views:128,bins:56,bin_size:6,row_size:6}", "acquisition.views=64"]
    run("evaluate", f"data.root={tmp_path}/root", "split=all", *scans, "nps=true", f"out={tmp_path}")
    half, full = json.loads((tmp_path / "metrics.json").read_text())["nps"]
    assert (half["method"], full["method"]) == ("fbp", FULL_DOSE)
    assert half["noise"] / full["noise"] == pytest.approx(2**0.5, rel=0.1)
    assert "Figures" in (tmp_path / "report.html").read_text()
