"""framelet fits a tube's own filtration. The scans come from xraydb's tables, and not from the two bases."""

import numpy as np
import pytest
import torch

import ctlearn as ct
from tests.exact import Disc
from tests.polychromatic import WATER, mu, turns

KEV = np.arange(8.0, 80.0)
BEAM, GRID = ct.FanBeam(turns(90), 96, 0.6, 100, 200), ct.Grid((48, 48), 0.6)
BODY, BONE, TISSUE = Disc((0, 0), 12, 1), Disc((5, 2), 2.5, 1), Disc((-4, 3), 3, 1)
KNOWN = {"material": "water", "center": [-4, -3], "radius": 3}


def tube(voltages, aluminium):
    return ct.Spectrum(
        KEV, [np.maximum(v - KEV, 0) * np.exp(-aluminium * mu(("Al", 2.7), KEV)) for v in voltages]
    )


def scan_of(voltages, true, guess):
    """Return a scan of a mouse's size, through `true` mm of aluminium, whose spectrum has a `guess`."""
    beams = [BEAM.replace(offset=part) for part in (-1 / 3, 0, 1 / 3)]
    body, bone = (np.mean([disc.exact_line_integrals(beam) for beam in beams], 0) for disc in (BODY, BONE))
    exponents = (body - bone / 3)[..., None] * mu(WATER, KEV) + bone[..., None] * mu(("Ca5P3O13H", 0.8), KEV)
    signal = np.moveaxis(np.exp(-exponents) @ tube(voltages, true).weights.numpy().T, -1, 0)
    counts = np.random.default_rng(0).poisson(2e5 * signal)
    return ct.Scan(torch.tensor(-np.log(counts / 2e5)).float(), BEAM, GRID, 2e5, tube(voltages, guess))


def tissue_at_40_kev(scan, **options):
    return float(
        ct.load("framelet", **options).reconstruct(scan).volume_at(40).hu[0, TISSUE.interior(GRID, 0)].mean()
    )


@pytest.mark.parametrize(("true", "guess"), [(1.0, 0.3), (0.3, 1.0)])
@pytest.mark.parametrize(
    ("voltages", "known"), [((35, 50, 80), None), ((35, 50, 80), KNOWN), ((50, 80), KNOWN)]
)
def test_soft_tissue_comes_within_20_hu_whatever_the_guess(voltages, known, true, guess):
    scan = scan_of(voltages, true, guess)
    assert abs(tissue_at_40_kev(scan, filtration=False)) > 35
    assert abs(tissue_at_40_kev(scan, known=known)) < 20


def test_a_right_spectrum_stays_and_a_stated_thickness_is_added():
    right = scan_of((35, 50, 80), 1.0, 1.0)
    assert ct.load("framelet", iterations=1).reconstruct(right).scan.spectrum == right.spectrum
    stated = ct.load("framelet", iterations=1, filtration=0.7).reconstruct(scan_of((35, 50, 80), 1.0, 0.3))
    torch.testing.assert_close(stated.scan.spectrum.weights, right.spectrum.weights, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filtration": True}, "takes 3 channels, or else a known region"),
        ({"known": KNOWN | {"material": "titanium"}}, "No filtration makes the region"),
        ({"known": KNOWN, "filtration": 0.5}, "Leave one of the two out"),
        ({"known": {"centre": [0, 0]}}, "Did you mean 'center'"),
    ],
)
def test_a_fit_that_cannot_be_made_says_why(options, message):
    with pytest.raises(ct.InputError, match=message):
        ct.load("framelet", **options).reconstruct(scan_of((50, 80), 1.0, 0.3))
