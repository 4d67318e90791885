import numpy as np
import pytest
import scipy
import torch

import ctlearn as ct
from ctlearn.physics.simulation.flaws import add_scatter
from tests.preprocessing.situations import balls, chords, degrees, loaded, noisy, opened

BEAM = ct.ConeBeam(degrees(0, 360, 6), 64, 64, 2.0, 2.0, 200, 400)
HOLLOW = chords(BEAM, [(1, -2, 0, 24, 0.05), (6, 3, 0, 9, -0.05), (-10, -8, 2, 5, 0.03)])


def with_scatter(y):
    """Another model than the simulator's: an exponential kernel, and a power of the line integral."""
    offsets = np.arange(-63, 64)
    kernel = np.exp(-np.hypot(offsets, offsets[:, None]) / 8)
    sources = 0.15 * np.exp(-0.9 * y) * y**0.9
    return -np.log(np.exp(-y) + scipy.signal.fftconvolve(sources, kernel[None] / kernel.sum(), "same"))


def test_the_simulator_scatters_no_more_than_the_object_takes():
    y = torch.from_numpy(HOLLOW[:2])
    added = (-add_scatter(y, 3, 0.1)).exp() - (-y).exp()
    assert added.min() > 0
    assert 0.5 < added.sum() / (0.1 * y * (-y).exp()).sum() < 1  # the rest misses the detector
    assert add_scatter(0 * y, 3, 0.1).abs().max() == 0


def test_an_acquisition_scatters_before_it_draws_the_noise():
    volume = ct.Volume(np.zeros((8, 24, 24)), spacing=4.0)
    beam, grid = BEAM[:2].replace(bin_size=4.0), ct.Grid((8, 24, 24), 4.0)
    plain, scattered = (ct.Acquisition(beam, grid, scatter=v).simulate(volume).sinogram for v in (0, 0.1))
    torch.testing.assert_close(scattered, add_scatter(plain, 3, 0.1))
    assert (plain - scattered).max() > 0.03


@pytest.mark.parametrize("known", [False, True])
def test_scatter_is_taken_out(known, read):
    y = noisy(add_scatter(torch.from_numpy(HOLLOW), 3, 0.15).numpy() if known else with_scatter(HOLLOW), 1e6)
    found = read(y, BEAM, scatter=0.15 if known else "auto", hardening=False)
    assert "Scatter added" in found.told
    assert np.linalg.norm(found.y - HOLLOW) < 0.25 * np.linalg.norm(y - HOLLOW)


def test_a_scan_without_scatter_stays_as_it_is(read):
    np.testing.assert_allclose(read(noisy(HOLLOW), BEAM, scatter="auto").y, noisy(HOLLOW), atol=0.02)


def test_the_walnuts_cavities_become_empty(real_data):
    facts = {"type": "cone", "dataset": "line_integrals", "axes": ["view", "-row", "bin"], "binning": 2}
    facts |= {"angles": "angles_degrees", "angle_unit": "degrees", "bin_size": 0.4, "row_size": 0.4}
    facts |= {"source_to_center": 210.66, "source_to_detector": 553.74, "rings": False, "zingers": False}
    scans = [
        ct.read_scan(real_data / "measured/walnut_cone/walnut_cone.h5", **facts, scatter=v)
        for v in (False, "auto")
    ]
    images = [ct.FBP(scan.geometry, ct.Grid((1, 128, 128), 0.3))(scan.sinogram)[0].numpy() for scan in scans]
    solid = images[0] > 0.02
    inside = scipy.ndimage.binary_fill_holes(scipy.ndimage.binary_closing(solid, iterations=2))
    cavities = scipy.ndimage.binary_erosion(inside & (images[0] < 0.012), iterations=2)
    before, after = (image[cavities].mean() / image[solid].mean() for image in images)
    assert before > 0.05
    assert abs(after) < 0.02


def test_slabs_of_a_calibrated_scan_without_scatter_are_those_of_the_whole(tmp_path):
    shapes = [(x, y, z, r, 2 * mu) for x, y, z, r, mu in balls()]
    y = noisy(with_scatter(chords(ct.geometry.leaning(BEAM.replace(offset=2.0), 1.0, 1.0), shapes)))
    options = {"calibrate": True, "scatter": "auto", "hardening": False}
    whole = loaded(opened(tmp_path, y, BEAM, **options)).scan
    file = opened(tmp_path, y, BEAM, **options)
    file.prepare(tmp_path / "scratch.npy")
    slab = file.read(range(20, 31))
    assert isinstance(whole.geometry, ct.PoseBeam)
    torch.testing.assert_close(slab.sinogram, whole.sinogram[:, 20:31])
    torch.testing.assert_close(
        slab.geometry.vectors().rays()[1], whole.geometry.vectors().rays()[1][:, 20:31]
    )
