import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.physics.noise import add_noise
from ctlearn.physics.resample import resample
from ctlearn.physics.simulation.distribution_shift import differences
from tests.studies import TINY


def water_disc(radius=100.0, size=96, pixel=3.0):
    y, x = (np.indices((size, size)) - (size - 1) / 2) * pixel
    inside = np.clip((radius - np.hypot(x, y)) / pixel + 0.5, 0, 1)
    return ct.Volume(1000 * inside[None] - 1000, spacing=(5, pixel, pixel))


def test_a_disc_of_water_gives_its_chords_and_comes_back_at_zero_hu():
    beam = ct.ParallelBeam(np.arange(120) * math.pi / 120, 128, 2.5)
    scan = ct.Acquisition(beam, ct.Grid((100, 100), 2.7)).simulate(water_disc())
    position = (np.arange(128) - 63.5) * 2.5
    middle = np.abs(position) < 85
    chords = 0.0192 * 2 * np.sqrt(100**2 - position[middle] ** 2)
    np.testing.assert_allclose(scan.sinogram[0, 17, middle], chords, rtol=0.01)
    assert ct.load("fbp").reconstruct(scan).volume().hu[0, 35:65, 35:65].mean() == pytest.approx(0, abs=2)


@pytest.mark.parametrize(("photons", "electronic"), [(1e5, 0), (4e3, 30)])
def test_counts_have_the_variance_of_poisson_plus_electronic_noise(photons, electronic):
    noisy = add_noise(torch.full((200_000,), 2.0), torch.tensor(photons), electronic)
    counts, expected = photons * (-noisy.double()).exp(), photons * math.exp(-2)
    assert counts.mean() == pytest.approx(expected, rel=1e-3)
    assert counts.var() == pytest.approx(expected + electronic**2, rel=0.02)


def test_rays_without_a_count_stay_finite():
    assert add_noise(torch.full((1000,), 30.0), torch.tensor(100.0), 5.0).isfinite().all()


def test_views_arc_and_truncation_select_from_the_scanner():
    measured = TINY.replace(views=4, arc_degrees=120, truncation=0.5).measured
    np.testing.assert_allclose(measured.angles.rad2deg(), [0, 30, 60, 90])
    assert measured.bins == 28


@given(st.integers(0, 2**32))
def test_draws_stay_within_their_ranges(seed):
    ranges = TINY.replace(views=[8, 24], photons=[1e3, 1e5], truncation=[0.1, 0.5], pixel_size=[8, 12])
    rng = np.random.default_rng(seed)
    scan = ranges.draw(rng).measure(torch.zeros(3, 8, 8), rng)
    assert 8 <= len(scan.geometry) <= 24
    assert 28 <= scan.geometry.bins <= 50
    assert 8 <= scan.grid.spacing[0] <= 12
    assert len(scan.photons.unique()) == 3
    assert ((scan.photons >= 1e3) & (scan.photons <= 1e5)).all()
    assert differences(scan, ranges) == []


def test_the_seed_alone_decides_the_noise():
    first, again, other = (TINY.simulate(water_disc(), seed).sinogram for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_a_simulated_scan_is_not_the_projection_that_a_solver_inverts():
    clean, volume = TINY.replace(photons=None), water_disc()
    own = ct.Projector(clean.geometry, clean.grid)(clean.attenuation(volume))
    assert 1e-3 < (clean.simulate(volume).sinogram - own).norm() / own.norm() < 3e-2


def test_a_marker_keeps_its_place_in_the_patient():
    hu = np.full((2, 40, 50), -1000.0)
    hu[1, 9:12, 30:33] = 1000
    affine = np.array([[4, 0, 0, -31], [0, 5, 0, 77], [0, 0, 2.5, 300], [0, 0, 0, 1]])
    acquisition = ct.Acquisition(ct.ParallelBeam(np.arange(90) * math.pi / 90, 128, 3), ct.Grid((80, 80), 3))
    back = ct.load("fbp").reconstruct(acquisition.simulate(ct.Volume(hu, affine=affine))).volume()
    centre = np.argwhere(back.hu.numpy() > 0).mean(0)
    np.testing.assert_allclose(back.affine.numpy() @ [*centre[::-1], 1], affine @ [31, 10, 1, 1], atol=1)


@given(st.floats(0.4, 2.5), st.floats(-3, 3))
def test_resampling_keeps_a_ramp(spacing, shift):
    source, target = ct.Grid((40, 40), 1.0), ct.Grid((6, 7), spacing, (shift, 0))
    ramp = [2 * y - x for y, x in (source.positions(), target.positions())]
    np.testing.assert_allclose(resample(ramp[0], source, target), ramp[1], atol=0.12)


def test_an_acquisition_survives_as_plain_containers():
    ranges = TINY.replace(views=[8, 24], truncation=[0, 0.2, 0.5])
    assert ct.Acquisition.from_dict(ranges.to_dict()) == ranges


@pytest.mark.parametrize(
    ("change", "named"),
    [({"views": 48}, "48 views"), ({"photons": 1e3}, "1000 photons"), ({"truncation": 0.5}, "field of view")],
)
def test_a_scan_unlike_the_training_is_told_apart(change, named):
    (found,) = differences(TINY.replace(**change).simulate(water_disc()), TINY)
    assert named in found


@pytest.mark.parametrize(
    ("change", "named"),
    [({"views": 49}, "only 48"), ({"photons": -1}, "above zero"), ({"photons": [9, 3]}, "low, high")],
)
def test_impossible_settings_are_named(change, named):
    with pytest.raises(ct.InputError, match=named):
        TINY.replace(**change)
