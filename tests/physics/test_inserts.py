"""Implants, agents and a focal spot of several source positions, against exact chords."""

import numpy as np
import pytest
import torch
import xraydb
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.physics.simulation.blur import source_positions
from ctlearn.physics.simulation.inserts import Insert, coverage
from ctlearn.physics.spectral import Phantom, attenuation
from tests.exact import Ball, Cylinder, relative_error
from tests.polychromatic import WATER, mu, turns

GRID, FAN = ct.Grid((48, 48), 3.0), ct.FanBeam(turns(6), 301, 1.0, 300, 600)
BODY = Cylinder((0, 0), 60, 1)
VOLUME = ct.Volume(1000 * BODY.image(GRID) - 1000, 3.0)
TUBE = {"kvp": 120}
FWHM = 2.3548


def through(spectrum, *layers):
    """The sinogram behind pairs of chords and attenuation tables."""
    total = sum(chords.double()[..., None] * torch.as_tensor(table) for chords, table in layers)
    return -((-total).exp() @ spectrum.weights[0]).log()


@pytest.mark.parametrize(
    ("material", "formula", "diameter"),
    [
        ("titanium", ("Ti", 4.506), 16),
        ("steel", ("Fe66Cr18Ni12Mo1.5Mn2", 8.0), 6),
        ("platinum", ("Pt", 21.45), 0.8),
    ],
)
def test_an_implant_replaces_tissue_and_hardens_the_beam(material, formula, diameter):
    rod, inserts = (
        Cylinder((20, -10), diameter / 2, 1),
        {"material": material, "diameter": diameter, "center": [-10, 20]},
    )
    plain, scan = (
        ct.Acquisition(FAN, GRID, spectral=TUBE, inserts=i).simulate(VOLUME) for i in (None, inserts)
    )
    water, metal = (mu(m, scan.spectrum.kev) for m in (WATER, formula))
    body = BODY.exact_line_integrals(FAN), water
    added = through(scan.spectrum, body, (rod.exact_line_integrals(FAN), metal - water)) - through(
        scan.spectrum, body
    )
    assert relative_error((scan.sinogram - plain.sinogram)[0, 0], added) < 0.04


def test_an_agent_is_added_in_mg_per_ml_by_an_insert_or_by_a_map():
    vial, insert = Cylinder((20, -10), 15, 1), Insert("Gd", 30, (-10, 20), concentration=6)
    acquisition = ct.Acquisition(FAN, GRID, spectral=TUBE)
    plain = acquisition.simulate(VOLUME)
    kev = plain.spectrum.kev.numpy()
    body = BODY.exact_line_integrals(FAN), mu(WATER, kev)
    agent = vial.exact_line_integrals(FAN), 6e-4 * xraydb.mu_elam("Gd", 1000 * kev)
    added = through(plain.spectrum, body, agent) - through(plain.spectrum, body)
    by_map = acquisition.simulate(Phantom.of(VOLUME).with_agent("Gd", 6 * vial.image(GRID)))
    for scan, error in ((acquisition.replace(inserts=[insert]).simulate(VOLUME), 0.02), (by_map, 0.05)):
        assert relative_error((scan.sinogram - plain.sinogram)[0, 0], added) < error


def test_a_later_insert_displaces_an_earlier_one_and_a_length_ends_it():
    beam, line = ct.ConeBeam([0.0], 3, 1, 40, 1, 1e4, 2e4), {"table": ct.Spectrum([60], [1])}
    tube = [Insert("titanium", 20), Insert("air", 12, (20, 0, 0), length=10)]
    acquisition = ct.Acquisition(beam, ct.Grid((6, 8, 8), 10), spectral=line, inserts=tube)
    found = acquisition.simulate(ct.Volume(torch.full((6, 8, 8), -1000), 10)).sinogram.flatten()
    assert (found / mu(("Ti", 4.506), 60)).tolist() == pytest.approx([20, 20, 8], abs=0.1)


def test_thick_platinum_starves_the_detector():
    acquisition = ct.Acquisition(FAN, GRID, photons=1e5, spectral=TUBE, inserts=Insert("platinum", 10))
    scan = acquisition.simulate(VOLUME)
    assert (scan.photons * (-scan.sinogram).exp())[..., 148:153].max() < 1
    assert ct.Acquisition.from_dict(acquisition.to_dict()) == acquisition


@given(st.floats(0.05, 40), st.floats(-30, 30))
def test_an_insert_of_any_size_keeps_its_area_on_a_grid(diameter, x):
    area = coverage(Insert("steel", diameter, (1.0, x)), GRID).sum() * 9
    assert area == pytest.approx(np.pi * diameter**2 / 4, rel=0.01)


def test_the_metals_attenuate_as_nist_says():
    per_gram = [float(attenuation(m, 100)) * 10 / d for m, d in (("titanium", 4.506), ("platinum", 21.45))]
    assert per_gram == pytest.approx([0.2721, 4.993], rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"spectral": None, "inserts": {"material": "steel", "diameter": 2}}, "spectral.kvp=120"),
        ({"inserts": "titanium"}, "a list such as"),
        ({"inserts": {"material": "titan", "diameter": 2}}, "Unknown material 'titan'"),
        ({"inserts": {"material": "steel", "radius": 2}}, "Unknown insert option 'radius'"),
        ({"inserts": {"material": "steel", "diameter": 2, "concentration": 5}}, "Unknown element"),
        ({"inserts": {"material": "steel", "diameter": 2, "center": [256, 256]}}, "outside the grid"),
        ({"inserts": {"material": "steel", "diameter": 2, "length": 5}}, "in every slice"),
        ({"spot_samples": 0}, "spot_samples must be at least 1"),
    ],
)
def test_a_bad_setting_names_its_fault(options, cause):
    with pytest.raises(ct.InputError, match=cause):
        ct.Acquisition(FAN, GRID, **{"spectral": TUBE} | options)


@pytest.mark.parametrize("spectral", [None, TUBE], ids=["plain", "spectral"])
@pytest.mark.parametrize("depth", [-40, 0, 40])
def test_the_spot_blurs_a_wire_by_its_own_magnification(depth, spectral):
    beam, grid = ct.FanBeam([0.0], 121, 0.1, 100, 200), ct.Grid((32, 32), 0.05, (depth, 0))
    wire, variances = ct.Volume(Ball((0, 0), 0.4, 1000).image(ct.Grid((32, 32), 0.05)) - 1000, 0.05), []
    for spot in (0, 1.0):
        scan = ct.Acquisition(beam, grid, focal_spot=spot, spot_samples=9, spectral=spectral).simulate(wire)
        shadow = -(-scan.sinogram.flatten().double()).expm1()
        shadow -= shadow[0].clone()
        variances.append(float((shadow * (0.1 * (torch.arange(121) - 60)) ** 2).sum() / shadow.sum()))
    assert variances[1] - variances[0] == pytest.approx(
        (1 / FWHM * (100 - depth) / (100 + depth)) ** 2, rel=0.03
    )


def test_a_moved_source_is_that_of_a_flying_focal_spot():
    beam, grid = ct.ConeBeam(turns(4), 12, 16, 2, 2, 60, 120), ct.Grid((12, 12, 12))
    image, positions = torch.rand(grid.shape), list(source_positions(beam, 3.0, 3))
    shifts = np.array([[moved.across, 0, moved.up] for _, moved in positions])
    assert np.array([weight for weight, _ in positions]) @ shifts**2 == pytest.approx(
        np.array([1, 0, 1]) * (3 / FWHM) ** 2, rel=1e-3
    )
    flying = beam.replace(source_shift=np.tile(shifts[0], (4, 1)))
    assert (
        relative_error(ct.Projector(positions[0][1], grid)(image), ct.Projector(flying, grid)(image)) < 1e-5
    )
