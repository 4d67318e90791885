import numpy as np
import pytest
import scipy
import torch

import ctlearn as ct
from ctlearn.physics.noise import inverse_variance
from tests.exact import Disc
from tests.preprocessing.situations import chords, degrees, noisy

BEAM = ct.ParallelBeam(degrees(180), 200, 1.0)
DRILLED = [(8, -5, 70, 1), (30, 10, 15, -1), (-20, -20, 20, -1)]


def hardened(paths):
    """Through a material that attenuates the two halves of a beam by 0.05 and 0.015 per mm."""
    return -np.log(np.exp(-0.05 * paths) / 2 + np.exp(-0.015 * paths) / 2)


@pytest.mark.parametrize(
    "beam",
    [
        BEAM,
        BEAM.replace(bins=146),
        ct.FanBeam(degrees(0, 360, 3), 150, 2.0, 400, 600, offset=2.5),
        ct.FanBeam(degrees(0, 360, 3), 104, 2.0, 400, 600),
        BEAM[:30],
        ct.FanBeam(degrees(0, 90, 1.5), 300, 1.0, 400, 600, offset=2.5),
    ],
    ids=["parallel", "truncated", "fan", "truncated fan", "narrow arc", "narrow arc of a fan"],
)
def test_hardening_is_undone_if_asked(beam, read):
    paths = chords(beam, DRILLED)
    y = noisy(hardened(paths))
    linear = read(y, beam, hardening="auto", offset=beam.offset)
    assert "linearised by the polynomial" in linear.told
    after, before = (np.linalg.norm(values - paths * y.sum() / paths.sum()) for values in (linear.y, y))
    assert after < 0.25 * before


def test_hardening_is_named_unasked(read):
    y = noisy(hardened(chords(BEAM, DRILLED)))
    assert "Set hardening=auto" in read(y, BEAM).warned
    assert not read(y, BEAM, hardening=False).warned


@pytest.mark.parametrize(
    ("beam", "shapes", "message"),
    [
        (BEAM[:90], [(40, 0, 35, 1), (-40, 0, 35, 1)], "half a turn or more, or else a round object"),
        (BEAM.replace(bins=70), DRILLED, "within the field of view"),
    ],
)
def test_a_scan_that_cannot_show_its_hardening_is_refused(beam, shapes, message, read):
    with pytest.raises(ct.InputError, match=message):
        read(hardened(chords(beam, shapes)), beam, hardening="auto", offset=0)


def test_a_polynomial_changes_the_values_and_their_noise(read):
    y = noisy(np.full(BEAM.shape, 2.0), 1e4)
    scan = read(y, BEAM, photons=1e4, hardening=[0.9, 0.2]).scan
    torch.testing.assert_close(scan.sinogram, torch.from_numpy(0.9 * y + 0.2 * y**2))
    assert (1 / inverse_variance(scan)).mean() == pytest.approx(float(scan.sinogram.var()), rel=0.05)


def test_the_measured_disc_loses_its_cupping(real_data):
    path, grid = real_data / "measured/htc2022_ta_full.mat", ct.Grid((128, 128), 0.6)
    scans = [ct.read_scan(path, grid=grid, hardening=value) for value in (False, "auto")]
    images = [ct.FBP(scan.geometry, grid)(scan.sinogram).numpy() for scan in scans]
    material = scipy.ndimage.binary_erosion(images[0] > 0.016, iterations=2)
    rim = material & Disc((0, 0), 30).exterior(grid, 0).numpy()
    middle = material & Disc((0, 0), 15).interior(grid, 0).numpy()
    before, after = (image[rim].mean() / image[middle].mean() - 1 for image in images)
    assert abs(after) < 0.2 * before
