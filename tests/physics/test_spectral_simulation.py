import sys

import numpy as np
import pytest
import torch

import ctlearn as ct
from ctlearn.physics.simulation.polychromatic import Polychromatic
from ctlearn.physics.spectral import Phantom, attenuation, catphan
from ctlearn.physics.spectral.materials import tissues
from ctlearn.physics.spectral.phantom import INSERTS
from tests.exact import relative_error
from tests.polychromatic import BODY, DENSE, LIGHT, WATER, exact_scan, mu, turns

GRID = ct.Grid((64, 64), 3.0)
FAN = ct.FanBeam(turns(12), 65, 5.5, 500, 900, "arc")
# The photons' mean energy behind 8 mm of aluminium, from spekpy 2.5.4 with a 12° anode.
SPEKPY = {80: 49.60, 100: 56.26, 120: 61.72, 140: 66.59}


def mean_kev(**options):
    return Polychromatic(**options).spectrum(FAN).mean_kev()


def test_the_built_in_tube_is_as_hard_as_spekpys():
    assert mean_kev(kvp=list(SPEKPY), detector="counting").tolist() == pytest.approx(
        [*SPEKPY.values()], abs=0.5
    )


def test_spekpys_tube():
    spekpy = pytest.importorskip("spekpy")
    expected = spekpy.Spek(kvp=90, th=12).filter("Cu", 0.3).get_emean()
    found = mean_kev(kvp=90, tube="spekpy", filters={"Cu": 0.3}, detector="counting")
    assert found.item() == pytest.approx(expected, abs=0.1)


def test_a_missing_spekpy_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "spekpy", None)
    with pytest.raises(ct.InputError, match="pip install spekpy"):
        mean_kev(kvp=90, tube="spekpy")


def test_detectors_weight_two_lines_by_energy_by_number_or_apart():
    table = ct.Spectrum([40, 120], [1, 1])
    assert mean_kev(table=table).item() == pytest.approx(100)
    assert mean_kev(table=table, detector="counting").item() == pytest.approx(80)
    assert mean_kev(table=table, detector="counting", thresholds=[20, 70]).tolist() == pytest.approx(
        [40, 120]
    )


def test_the_bowtie_dims_and_hardens_the_edge_of_the_fan():
    spectral = {"table": ct.Spectrum([40, 100], [1, 1]), "detector": "counting", "bowtie": 20}
    scan = ct.Acquisition(FAN, GRID, photons=1e4, spectral=spectral).simulate(
        ct.Volume(torch.zeros(4, 4), 1.0)
    )
    passed = np.exp(-20 * np.array([0.5685, 0.1704]) * 0.27)  # NIST's aluminium
    assert scan.photons.flatten()[[0, 32]].tolist() == pytest.approx([1e4 * passed.mean(), 1e4], rel=3e-3)
    assert scan.spectrum.weights[0, 0].numpy() == pytest.approx(passed / passed.sum(), rel=3e-3)


def test_a_phantoms_scan_matches_exact_chords_through_the_full_tables():
    body, dense, light = (c.image(ct.Grid((1, 128, 128), 1.5)) for c in (BODY, DENSE, LIGHT))
    phantom = Phantom({"water": body - dense - light, "teflon": dense, "pmp": light}, 1.5)
    scan = ct.Acquisition(FAN, GRID, spectral={"kvp": [80, 140]}).simulate(phantom)
    assert relative_error(scan.sinogram[:, 0], exact_scan(FAN, GRID, scan.spectrum).sinogram) < 5e-3


def test_a_k_edge_shows_that_the_bases_are_not_used():
    phantom = Phantom({"I": 1e-3 * BODY.image(GRID)[None]}, 3.0)
    scan = ct.Acquisition(FAN, GRID, spectral={"table": ct.Spectrum([33, 34], np.eye(2))}).simulate(phantom)
    below, above = scan.sinogram[:, 0, 0, 32]
    assert above / below > 4.5


@pytest.mark.parametrize("detector", ["integrating", "counting"])
def test_the_noise_is_that_of_photons_drawn_energy_by_energy(detector):
    kev, beam = np.array([40.0, 120.0]), ct.ParallelBeam(np.zeros(20000), 1, 1.0)
    spectral = {"table": ct.Spectrum(kev, [3, 1]), "detector": detector}
    slab = ct.Acquisition(beam, ct.Grid((2, 2), 50.0), photons=2e4, spectral=spectral)
    found = (-slab.simulate(ct.Volume(torch.zeros(2, 2), 50.0)).sinogram).exp()
    sent, gain = np.array([15000, 5000]), kev if detector == "integrating" else np.ones(2)
    drawn = (
        np.random.default_rng(0).poisson(sent * np.exp(-100 * mu(WATER, kev)), (20000, 2))
        @ gain
        / (sent @ gain)
    )
    assert found.mean().item() == pytest.approx(drawn.mean(), rel=2e-3)
    assert found.std().item() == pytest.approx(drawn.std(), rel=0.02)


def test_a_patients_tissues_give_back_its_hu_at_70_kev():
    hu = torch.linspace(-1000, 3000, 801)
    shares = tissues(hu)
    total = sum(share * attenuation(name, 70) for name, share in shares.items())
    assert (1000 * (total / attenuation("water", 70) - 1) - hu).abs().max() < 0.01
    assert min(share.min() for share in shares.values()) > -1e-6
    assert shares["bone"][hu <= 100].max() < 1e-6


def test_the_catphans_inserts_lie_in_the_manufacturers_ranges():
    ranges = {
        "air": (-1046, -986),
        "pmp": (-220, -172),
        "ldpe": (-121, -87),
        "polystyrene": (-65, -25),  # to -29 for a density of 1.03
        "acrylic": (92, 137),
        "delrin": (344, 387),
        "teflon": (939, 1060),  # from 941 in a polychromatic beam
    }
    hu = catphan().hu
    for name, (x, y) in INSERTS.items():
        assert ranges[name][0] < hu[0, round(2 * y + 207.5), round(2 * x + 207.5)] < ranges[name][1]
    assert hu[-1, 80:-80, 80:-80].abs().max() < 0.01


def test_an_acquisition_keeps_its_spectral_setting_in_plain_containers(tmp_path):
    spectral = {"table": ct.Spectrum([40, 100], [1, 2]), "filters": {"Cu": 0.1}, "bowtie": 5}
    acquisition = ct.Acquisition(FAN, GRID, spectral=spectral)
    torch.save(acquisition.to_dict(), tmp_path / "a.pt")
    assert ct.Acquisition.from_dict(torch.load(tmp_path / "a.pt", weights_only=True)) == acquisition


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs a tube voltage"),
        ({"kvp": 120000}, "in kV"),
        ({"kv": 120}, "Did you mean 'kvp'"),
        ({"kvp": 120, "filters": {"Alu": 2}}, "symbol, such as Al"),
        ({"kvp": 120, "filters": 6}, "millimetres by material"),
        ({"kvp": 120, "thresholds": [20, 60]}, "detector=counting"),
        ({"kvp": 80, "detector": "counting", "thresholds": [20, 90]}, "channel from 90 keV"),
        ({"kvp": [80, 140], "table": ct.Spectrum([60], [1])}, "channels is 1 .* but 2"),
    ],
)
def test_a_bad_setting_names_its_fault(options, cause):
    with pytest.raises(ct.InputError, match=cause):
        Polychromatic.of(options).spectrum(FAN)
