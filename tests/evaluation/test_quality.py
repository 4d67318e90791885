"""FBP of a parallel beam has a known TTF, NPS and detectability, which the measured ones are held against."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import scipy

import ctlearn as ct
from ctlearn.evaluation.quality import REFERENCE, QualityTest
from ctlearn.methods import Method
from tests.commands import failure, run

VIEWS, BIN, PHOTONS, RADIUS, WATER = 256, 1.0, 2e3, 72, 0.002  # so thin that the noise is alike everywhere
BEAM = ct.ParallelBeam(np.arange(VIEWS) * math.pi / VIEWS, 232, BIN)
ACQUISITION = ct.Acquisition(BEAM, ct.Grid((160, 160), 1.0), photons=PHOTONS, water=WATER)
DIAMETER, CONTRAST = 5, 100
WINDOWS = {"ramp": np.ones_like, "hann": lambda f: np.cos(math.pi * f * BIN) ** 2}
# The variance of a ray is exp(line integral) / photons. This is its mean over the views, at a typical place.
CHORD = 2 * np.sqrt(RADIUS**2 - (0.55 * RADIUS * np.sin(np.linspace(0, math.pi, 100))) ** 2)
VARIANCE = np.exp(WATER * CHORD).mean() / PHOTONS


class HalfTheViews(Method):
    def forward(self, scan):
        half = ct.FBP(scan.geometry[::2], scan.grid, "hann")(scan.sinogram[:, ::2])
        return ct.Reconstruction(half, scan)


@pytest.fixture(scope="module")
def rows():
    test = QualityTest(DIAMETER, CONTRAST, repeats=16, patients=0, phantom=2 * RADIUS, doses=[4])
    methods = {name: ct.load("fbp", filter=name, plain=True) for name in WINDOWS}
    test.run(methods | {"half": HalfTheViews()}, {}, {"case": ACQUISITION})
    return {row["method"]: row for row in test.rows()}


def transfer(f, window):
    """The filter's window, and the back-projection's linear interpolation."""
    return WINDOWS[window](f) * np.sinc(f * BIN) ** 2


def noise_power(f, window):
    """π σ² Δ / views × |f| H(f)², in HU² mm², without aliases."""
    return math.pi * VARIANCE * BIN / VIEWS * f * transfer(f, window) ** 2 * (1000 / WATER) ** 2


@pytest.mark.parametrize("window", WINDOWS)
def test_the_ttf_is_the_filter_s_window_times_the_interpolation_s(rows, window):
    f = np.array(rows[window]["ttf_frequencies"])
    assert rows[window]["ttf"][:-1] == pytest.approx(transfer(f, window)[:-1], abs=0.04)
    half = scipy.optimize.brentq(lambda f: transfer(f, window) - 0.5, 0, 0.5)
    assert rows[window]["ttf_50"] == pytest.approx(half, rel=0.06)


def test_the_nps_is_the_ramp_times_the_square_of_that(rows):
    row = rows["hann"]
    expected = noise_power(np.array(row["frequencies"]), "hann")
    assert row["nps"][2:] == pytest.approx(expected[2:], abs=0.1 * expected.max())
    variance, _ = scipy.integrate.quad(lambda f: math.tau * f * noise_power(f, "hann"), 0, 0.5)
    assert row["noise"] == pytest.approx(math.sqrt(variance), rel=0.03)


@pytest.mark.parametrize("window", WINDOWS)
def test_the_detectability_follows_from_those_two(rows, window):
    f = np.linspace(1e-6, 0.5, 2000)
    disc = CONTRAST * DIAMETER / 2 * scipy.special.j1(math.pi * DIAMETER * f) / f
    # A Laguerre-Gauss function is its own Fourier transform, up to a factor.
    u = math.tau * (1.25 * DIAMETER * f) ** 2
    channels = np.stack([np.exp(-u / 2) * scipy.special.eval_laguerre(n, u) for n in range(4)])
    area = math.tau * f * (f[1] - f[0])
    change = channels @ (disc * transfer(f, window) * area)
    covariance = (channels * noise_power(f, window) * area) @ channels.T
    expected = math.sqrt(change @ np.linalg.solve(covariance, change))
    row = rows[window]
    assert row["detectability"] == pytest.approx(expected, rel=0.08)
    samples = row["lesions"] * row["repeats"]
    assert row["detectability_error"] == pytest.approx(expected / math.sqrt(2 * samples), rel=0.5)
    assert row["detectabilities"][1] == pytest.approx(2 * expected, rel=0.08)


def test_fbp_needs_the_full_dose_and_twice_that_if_it_wastes_half(rows):
    assert rows["hann"]["detectability"] == pytest.approx(rows[REFERENCE]["detectability"], rel=1e-3)
    assert rows["hann"]["matching_dose"] == pytest.approx(1, abs=0.01)
    assert (rows["half"]["matching"], rows["half"]["matching_dose"]) == ("=", pytest.approx(2, rel=0.2))


def test_the_command_measures_lesions_in_patients_too(in_tmp_path, capsys):
    y, x = 2 * np.indices((96, 96)) - 95
    hu = np.where(np.hypot(1.3 * y, x) < 90, 40.0, -1000)[None]
    hu[:, 40:56, 40:56] = 600
    ct.write_volume(ct.Volume(hu, 2), "data/a/ct.nii")
    scanner = "acquisition.scanner={views:120,bins:128,bin_size:3.6}"
    common = [
        "data.root=data",
        "split=all",
        "acquisition=tiny",
        scanner,
        "acquisition.grid={shape:[96,96],spacing:2}",
    ]
    assert "2D scan with noise" in failure("evaluate", *common, "acquisition.photons=null", "quality=true")
    run("evaluate", *common, "acquisition.views=60", "quality={repeats:4,doses:[1],filter:ramp}", "out=.")
    found = {
        (row["object"], row["method"]): row for row in json.loads(Path("metrics.json").read_text())["quality"]
    }
    for subject in ("phantom", "patients"):
        sparse, full = found[subject, "fbp"], found[subject, REFERENCE]
        assert (sparse["dose"], sparse["doses"]) == (0.5, [0.5, 1])
        assert sparse["noise"] / full["noise"] == pytest.approx(2**0.5, rel=0.1)
        assert sparse["ttf"][1] == pytest.approx(1, abs=0.1)
    assert found["patients", "fbp"]["matching"] == ">"  # the bone's streaks hide lesions at any dose
    assert "matching dose" in capsys.readouterr().out
    assert "Task-based image quality" in Path("table.tex").read_text("utf-8")
