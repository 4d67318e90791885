import h5py
import numpy as np
import pytest
import scipy
import tifffile
import torch

import ctlearn as ct
from ctlearn.physics.noise import estimate_photons, inverse_variance, robust_sigma
from ctlearn.physics.noise_spectrum import estimate_noise
from tests.exact import Ball, Disc
from tests.operators.cases import turn

PLACES = np.random.default_rng(0).uniform(-55, 55, (30, 2))
BODY = [Disc((5, -3), 95, 0.0192), *(Disc(tuple(at), 5, 0.01) for at in PLACES)]


def exact(beam):
    """Return the chords of a parallel beam through the body's discs."""
    t, u = beam.angles.numpy()[:, None], (np.arange(beam.bins) - (beam.bins - 1) / 2) * beam.bin_size
    misses = ((u - disc.center[0] * np.cos(t) - disc.center[1] * np.sin(t), disc) for disc in BODY)
    return sum(2 * disc.mu * np.sqrt((disc.radius**2 - miss**2).clip(0)) for miss, disc in misses)


def measured(y, photons, blur, axes=(-1,)):
    counts = np.random.default_rng(1).poisson(photons * np.exp(-y)).astype(float)
    return -np.log(scipy.ndimage.gaussian_filter(counts, blur, axes=axes).clip(0.5) / photons)


@pytest.mark.parametrize("views", [16, 120, 2000])
@pytest.mark.parametrize("bins", [160, 320], ids=["truncated", "whole"])
def test_the_dose_is_found_under_a_blur(views, bins):
    beam = ct.ParallelBeam(turn(views), bins, 0.7)
    y = exact(beam)
    noise = estimate_noise(ct.Scan(np.stack([measured(y, 1e4, blur) for blur in (0, 0.5, 1)]), beam))
    assert noise.photons.flatten().tolist() == pytest.approx([1e4] * 3, rel=0.4 if views == 16 else 0.25)
    white = np.random.default_rng(0).normal(size=100_000)
    blurred = [scipy.ndimage.gaussian_filter(white, blur) for blur in (0, 0.5, 1)]
    correlations = [np.corrcoef(values[1:], values[:-1])[0, 1] for values in blurred]
    assert noise.correlation.flatten().tolist() == pytest.approx(correlations, abs=0.15)
    assert noise.variance.flatten().tolist() == pytest.approx([v.var() for v in blurred], rel=0.3)


def test_a_blur_over_the_rows_counts_too():
    beam = ct.ConeBeam(turn(60), 16, 96, 2.0, 2.0, 400, 700)
    y = Ball((3, -4, 1), 45).exact_line_integrals(beam).numpy()
    found = estimate_photons(ct.Scan(np.stack([measured(y, 1e4, s, (-2, -1)) for s in (0, 0.8)]), beam))
    assert found.shape == (2, 1, 1, 1)
    assert found.flatten().tolist() == pytest.approx([1e4, 1e4], rel=0.3)


@pytest.mark.parametrize("views", [16, 500])
def test_a_scan_without_noise_has_a_high_dose(views):
    beam = ct.ParallelBeam(turn(views), 320, 0.7)
    assert estimate_photons(ct.Scan(exact(beam), beam)) > 1e6


@pytest.mark.parametrize("center", [(0, 0), (5, 0)])
def test_a_smooth_object_without_noise_is_not_sharpened(center):
    beam, disc = ct.ParallelBeam(turn(90, 180), 96, 1.0), Disc(center, 40, 0.02)
    scan = ct.Scan(disc.exact_line_integrals(beam), beam)
    assert estimate_noise(scan).correlation == 0
    result = ct.load("tv").reconstruct(scan)
    assert result.image.max() < 1.2 * disc.mu
    assert result.audit.verdict().sound


def test_anatomy_is_not_taken_for_blurred_noise(real_data):
    volume = ct.read_volume(real_data / "patients" / "RIDER-0117")
    beam, grid = ct.ParallelBeam(turn(24), 700, volume.spacing[-1]), ct.Grid((512, 512), volume.spacing[-1])
    y = ct.Projector(beam, grid)(ct.physics.to_attenuation(volume.hu[10]))
    assert estimate_photons(ct.Scan(y, beam)) > 1e6
    assert estimate_photons(ct.Scan(measured(y.numpy(), 1e5, 0.8), beam)) == pytest.approx(1e5, rel=0.3)


@pytest.mark.parametrize("flaw", ["gains", "zingers", "clipped air", "masked views"])
def test_other_flaws_are_not_taken_for_noise(flaw):
    beam, rng = ct.ParallelBeam(turn(120), 400, 0.7), np.random.default_rng(2)
    y = measured(exact(beam), 1e5, 0)
    y = {
        "gains": y + rng.normal(0, 0.02, 400),
        "zingers": y - (rng.random(y.shape) < 0.002),
        "clipped air": y.clip(0),
    }.get(flaw, y)
    mask = np.arange(120)[:, None] % 2 == 0 if flaw == "masked views" else None
    assert estimate_photons(ct.Scan(y, beam, mask=mask)) == pytest.approx(1e5, rel=0.25)


@pytest.mark.parametrize("shape", [(1, 1), (1, 8), (2, 9), (3, 40)])
def test_tiny_and_empty_scans_have_a_finite_dose(shape):
    beam = ct.ParallelBeam(turn(shape[0]), shape[1], 1.0)
    for y in (torch.zeros(shape), torch.rand(shape)):
        assert all(field.isfinite().all() for field in estimate_noise(ct.Scan(y, beam)))


def test_the_audit_expects_blurred_noise_to_be_weaker():
    beam, grid = ct.ParallelBeam(turn(120), 200, 1.1), ct.Grid((200, 200), 1.1)
    truth = Disc((5, -3), 95, 0.0192).image(grid)
    y = measured(ct.Projector(beam, grid)(truth).numpy(), 3e3, 1.0)
    for photons in (None, 3e3):
        found = ct.Reconstruction(truth, ct.Scan(y, beam, grid, photons)).audit
        assert found.residual == pytest.approx(1, abs=0.15)
        assert not found.flagged.any()


def test_robust_sigma_leaves_out_nans():
    values = torch.tensor([[1.0, torch.nan, -3, 2], [torch.nan] * 4])
    assert robust_sigma(values).tolist() == pytest.approx([2 / scipy.stats.norm.ppf(0.75), 0], rel=1e-4)


def test_choosing_the_quietest_windows_does_not_bias_a_blurred_scan_s_dose():
    beam = ct.ParallelBeam(turn(240), 448, 0.5)
    y = measured(np.stack([exact(beam)] * 8), 5e3, 0.8)
    noise = estimate_noise(ct.Scan(y, beam))
    assert float(noise.photons.mean()) == pytest.approx(5e3, rel=0.1)
    # A Gaussian of 0.8 bins correlates neighbours by exp(−1 / (4 × 0.8²)), nearly.
    assert float(noise.correlation.mean()) == pytest.approx(np.exp(-1 / (4 * 0.8**2)), abs=0.04)


def test_a_clean_scan_that_is_stored_in_coarse_steps_keeps_its_dose():
    beam = ct.ParallelBeam(turn(120), 320, 0.7)
    y = np.round(measured(exact(beam) / 3, 2e5, 0) * 512) / 512
    assert estimate_photons(ct.Scan(y, beam)) == pytest.approx(1 / (1 / 2e5 + 1 / 512**2 / 12), rel=0.2)


def test_a_truncated_scan_at_a_high_dose_is_not_taken_for_a_noisy_one():
    beam = ct.ParallelBeam(turn(720), 160, 0.7)
    assert estimate_photons(ct.Scan(measured(exact(beam), 1e7, 0), beam)) == pytest.approx(1e7, rel=0.3)


@pytest.mark.parametrize("factor", [1, 0.03, 3])
@pytest.mark.parametrize("counted", [True, False], ids=["photons", "even noise"])
def test_each_ray_gets_its_variance_in_any_unit(factor, counted):
    beam = ct.ParallelBeam(turn(200), 320, 0.7)
    y = exact(beam)
    variance = np.exp(y) / 1e4 if counted else np.full_like(y, 1e-4)
    noisy = y + np.random.default_rng(0).normal(size=y.shape) * np.sqrt(variance)
    ratio = inverse_variance(ct.Scan(factor * noisy, beam)).numpy() * factor**2 * variance
    bound = 1.5 if counted else 2
    assert 1 / bound < ratio.min() < ratio.max() < bound


def test_the_noise_of_measured_scans_is_that_of_their_air(real_data):
    with h5py.File(real_data / "measured/walnut_cone/walnut_cone.h5") as file:
        walnut = file["line_integrals"][:, 128].astype("f4")
    neutron = -np.log(
        tifffile.imread(real_data / "measured/rings/sinogram_360_neutron_image.tif").clip(1) / 46900
    )
    for y, air in ((walnut, slice(0, 22)), (neutron, slice(5, 80))):
        for step in (1, 9):
            beam = ct.ParallelBeam(turn(len(y)), y.shape[1], 1.0)[::step]
            noise = estimate_noise(ct.Scan(y[::step], beam))
            found = float(noise.variance / noise.photons) / (np.diff(y[:, air], axis=0).var() / 2)
            assert 1 / 1.5 < found < 1.5
