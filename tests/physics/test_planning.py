"""The figures are those of Li et al., IEEE Access (2020), Section II and Appendix I."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.geometry import beam_from_dict, orbit
from ctlearn.physics import planning
from ctlearn.physics.simulation.blur import blur
from ctlearn.physics.simulation.tube import kramers
from ctlearn.physics.spectral.materials import attenuation
from tests.exact import Ball, rays

FWHM = 2.3548
CONE = ct.ConeBeam([0, 1, 4], 41, 51, 0.2, 0.1, 100, 400, offset=2.5, row_offset=-1, feed=3)


def test_resolution_lies_between_the_papers_bars_and_has_the_right_limits():
    assert 0.05 < planning.resolution(0.05, 0.11, 2) < 0.075
    assert planning.resolution(0.05, 0.11, 1) == pytest.approx(0.11)  # a contact image has no penumbra
    assert planning.resolution(0.05, 0.11, 1e6) == pytest.approx(0.05, rel=1e-4)
    with pytest.raises(ct.InputError, match="magnification must be at least 1"):
        planning.resolution(0.05, 0.11, 0.5)


def test_field_of_view():
    assert [round(planning.field_of_view(70.4, M)) for M in (2.67, 2, 1.6)] == [26, 35, 44]
    assert 2 * beam_from_dict({"preset": "widepix_5x5"}).field_radius == pytest.approx(35, abs=0.1)


@pytest.mark.parametrize(("tissue", "counts"), [(188, 474.3), (94, 3185.0)])
def test_photon_budget(tissue, counts):
    intensity = planning.source_intensity(1.03e4, 0.11, 272)
    assert intensity == pytest.approx(6.30e10, rel=1e-3)
    kev = torch.arange(10.0, 121, dtype=torch.float64)
    spectrum = kramers(kev, 120) * (-1.96 * attenuation("Al", kev)).exp()
    passed = (-12 * attenuation("bone", kev) - tissue * 1.04 * attenuation("water", kev)).exp()
    share = float((spectrum * passed).sum() / spectrum.sum())
    found = planning.photon_budget(
        intensity, 0.11, 400, current_ratio=500 / 19, spot_ratio=50 / 75, transmission=share
    )
    # The paper's spectrum and tissue density are not given, and 4 % of density alone makes 15 % of counts.
    assert found == pytest.approx(counts, rel=0.25)


@pytest.mark.parametrize(
    "beam", [CONE, orbit(CONE.replace(offset=0, row_offset=0, feed=0), (5, 6, 7), (1, 2, 3))], ids=str
)
@given(st.floats(0, 0.2), st.floats(0, 0.5))
def test_a_pinholes_image_has_the_width_of_spot_and_detector(beam, spot, detector):
    integrals = torch.full(beam.shape, 60.0, dtype=torch.float64)
    integrals[:, 20, 25] = 0
    image = (-blur(integrals, beam, spot, detector)[0]).exp()
    assert image.sum() == pytest.approx(1, rel=1e-6)
    for profile, pitch in ((image.sum(0), 0.1), (image.sum(1), 0.2)):
        position = pitch * (torch.arange(len(profile)) - len(profile) // 2)
        width = FWHM * (profile * position**2).sum().sqrt()
        assert width == pytest.approx(math.hypot(3 * spot, detector), rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("spectral", [None, {"kvp": 120}], ids=["mono", "poly"])
def test_the_simulator_blurs_as_a_wide_source_does(spectral):
    """The variance that a wire's shadow gains is that of the shadows cast from each point of the spot."""
    beam, grid = ct.FanBeam([0.0], 101, 0.2, 100, 300), ct.Grid((64, 64), 0.05)
    wire = ct.Volume(Ball((0, 0), 0.4, 1000).image(grid) - 1000, 0.05)
    variances = []
    for spot in (0, 1.0):
        acquisition = ct.Acquisition(beam, grid, focal_spot=spot, spectral=spectral)
        shadow = ct.Acquisition.from_dict(acquisition.to_dict()).simulate(wire).sinogram.flatten()
        variances.append(float((shadow * (0.2 * (torch.arange(101) - 50)) ** 2).sum() / shadow.sum()))
    assert variances[1] - variances[0] == pytest.approx((1.0 / FWHM * 200 / 100) ** 2, rel=0.03)


@given(st.lists(st.integers(-3, 3), min_size=3, max_size=3).filter(any))
def test_an_orbit_is_the_cone_beam_about_another_axis(axis):
    center, unit = np.array([5.0, -6, 7]), np.array(axis) / np.linalg.norm(axis)
    before, after = (
        np.concatenate(rays(b))[:, ::20, ::25].reshape(-1, 3) for b in (CONE, orbit(CONE, center, axis))
    )
    after = after - center
    assert after @ unit == pytest.approx(before[:, 2], abs=1e-9)
    assert after @ after.T == pytest.approx(before @ before.T, abs=1e-6)
    assert np.linalg.det(after.T @ before) > 0


def test_an_orbit_refuses_what_a_panel_cannot_do():
    with pytest.raises(ct.InputError, match="flat detector"):
        orbit(CONE.replace(detector="arc"))
    with pytest.raises(ct.InputError, match="direction"):
        orbit(CONE, axis=(0, 0, 0))
