"""Simulation, scans and the audit on a stand-in GPU."""

import pytest
import torch

import ctlearn as ct
from ctlearn.physics.noise import add_noise
from tests.exact import Disc
from tests.fake_gpu import FakeGPU
from tests.operators.cases import turn
from tests.studies import TINY, TINY_CONE

BODY = ct.Volume(Disc((10, -5), 100, 1000).image(TINY.grid).expand(6, -1, -1) - 1000, 11.0)
FLAWS = {"noise_blur": 0.5, "gain_error": 0.01, "zingers": 0.01, "dead_pixels": 0.05, "focal_spot": 2.0}


@pytest.mark.parametrize("photons", [30.0, 1e5, 1e10])
def test_noise_has_the_mean_and_the_variance_of_its_dose(photons, gpu):
    with gpu:
        y = add_noise(torch.zeros(40_000, device=gpu.device), torch.tensor(photons).to(gpu.device), 0, 1)
        assert y.device == gpu.device
    excess = photons * (-y.double()).expm1()
    assert excess.mean() == pytest.approx(0, abs=0.03 * photons**0.5)
    assert excess.var() == pytest.approx(photons, rel=0.03)


@pytest.mark.parametrize("spectral", [None, {"kvp": [80, 140], "bowtie": 5}], ids=["plain", "spectral"])
@pytest.mark.parametrize("acquisition", [TINY, TINY_CONE], ids=["fan", "cone"])
def test_a_volume_on_the_gpu_is_scanned_there(acquisition, spectral, gpu):
    acquisition = acquisition.replace(spectral=spectral, photons=1e9, electronic_noise=5, **FLAWS)
    with gpu, gpu.device:
        scan = acquisition.simulate(ct.Volume(BODY.hu.to(gpu.device), affine=BODY.affine))
        assert scan.sinogram.device == scan.photons.device == gpu.device
    assert not gpu.on_cpu
    torch.testing.assert_close(scan.sinogram, acquisition.simulate(BODY).sinogram, atol=5e-3, rtol=0)


def test_a_scan_waits_once_for_its_check_and_never_for_its_parts():
    y = torch.rand(4, *TINY.geometry.shape)
    with FakeGPU() as gpu:
        y = y.cuda()
        gpu.reset()
        scan = ct.Scan(y, TINY.geometry, photons=1e5)
        assert len([part.replace(water=0.02).to("cuda").field for part in scan.batches(1)]) == 4
        assert gpu.waits.total() == 1
        for changes in ({"sinogram": y / 0}, {"photons": -y}, {"photons": 0}):
            with pytest.raises(ct.InputError, match=r"infinite|above zero"):
                scan.replace(**changes)


@pytest.mark.parametrize(
    ("beam", "grid", "leading"),
    [
        (ct.ConeBeam(turn(90), 64, 96, 2.0, 2.0, 400, 700), ct.Grid((48, 80, 80), 1.2), ()),
        (ct.FanBeam(turn(360), 192, 2.0, 400, 700), ct.Grid((128, 128), 1.6), (8,)),
        (ct.FanBeam(turn(360), 192, 0.6, 400, 700), ct.Grid((128, 128), 1.6), (8,)),
    ],
    ids=["cone", "stack", "truncated"],
)
def test_fbp_with_its_audit_holds_six_sinograms_at_most(beam, grid, leading):
    y = ct.Projector(beam, grid)(Disc((0, 0), 45).image(grid).float()).expand(*leading, *beam.shape)
    with FakeGPU() as gpu:
        result = ct.load("fbp").reconstruct(ct.Scan(y.cuda(), beam, grid, 1e5))
        assert result.audit.summary()["residual"] > 0
    assert gpu.peak <= 6 * y.nbytes
