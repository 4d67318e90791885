"""Training and evaluation on polychromatic acquisitions."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import ctlearn as ct
from ctlearn.data.channels import channel_truth, mean_scan
from ctlearn.evaluation.lesions import Lesion, with_lesions
from ctlearn.training import Batch, TrainingConfig, training_phases
from tests.commands import run
from tests.exact import Disc
from tests.methods.test_learned import ACQUISITIONS, VARIANTS
from tests.polychromatic import WATER, mu
from tests.studies import TINY


def test_each_channels_truth_has_the_bone_of_its_own_energy():
    lines = ct.Spectrum([50, 100], np.eye(2))
    scan = ct.Scan(torch.zeros(2, 1, *TINY.geometry.shape), TINY.geometry, TINY.grid, spectrum=lines)
    nist = 0.192 * np.array([0.4242, 0.1855])  # cortical bone at 50 and 100 keV, in 1/mm
    bone = ct.physics.spectral.attenuation("bone", 70) / mu(WATER, 70)
    found = channel_truth(scan, scan.water * torch.tensor([[[1.0, bone]]])) / scan.water
    assert found[:, 0, 0].T.numpy() == pytest.approx(
        np.array([[1, 1], nist / mu(WATER, [50, 100])]), rel=0.01
    )


def test_the_mean_of_the_channels_states_its_own_noise():
    slab = ct.Acquisition(
        ct.ParallelBeam(np.zeros(4000), 1, 1.0),
        ct.Grid((2, 2), 100.0),
        photons=1e5,
        spectral={"kvp": [80, 140], "detector": "counting"},
    )
    scan = mean_scan(slab.measure(torch.full((1, 2, 2), slab.water), np.random.default_rng(0)))
    assert scan.sinogram.mean() == pytest.approx(200 * slab.water, rel=0.01)
    assert scan.sinogram.var() == pytest.approx(
        float(scan.sinogram.mean().exp() / scan.photons.mean()), rel=0.1
    )


@pytest.mark.parametrize(("name", "options"), dict(VARIANTS).items())
def test_every_learned_method_learns_from_two_channels(name, options):
    acquisition = ACQUISITIONS.get(name, TINY).replace(spectral={"kvp": [80, 140]})
    method, rng = ct.create(name, acquisition=acquisition, **options), np.random.default_rng(0)
    truth = 0.02 * torch.rand(1, *acquisition.grid.shape)
    phase = training_phases(method, TrainingConfig(patch_size=16, batch_size=2))[0]
    with torch.no_grad():
        prepared = phase.prepare(Batch(phase.acquisition().measure(truth, rng), truth))
    sum(phase.losses(phase.sample(prepared, rng)).values()).backward()
    assert 0 < sum(p.grad.abs().sum() for p in method.parameters() if p.grad is not None) < torch.inf


def test_the_lesion_test_finds_its_contrast_in_the_channels_mean():
    acquisition = TINY.replace(views=None, photons=None, spectral={"kvp": [80, 140]})
    scan = acquisition.measure(
        acquisition.water * Disc((0, 0), 120, 1).image(TINY.grid)[None], np.random.default_rng(0)
    )
    marked, fbp = with_lesions(scan, [[Lesion((0.0, 0.0), 90, 60)]], acquisition), ct.load("fbp")
    change = fbp.reconstruct(marked).volume().hu - fbp.reconstruct(scan).volume().hu
    assert change[0, 15:17, 15:17].mean() == pytest.approx(60, rel=0.1)


@pytest.mark.usefixtures("in_tmp_path")
def test_the_commands_train_on_two_voltages_and_score_away_from_an_implant():
    run("train", "experiment=tiny", "method.width=4", "acquisition.spectral.kvp=[80,140]", "out=run")
    assert ct.load("run").acquisition.spectral.kvp == (80, 140)
    cases = "cases=[{views:48},{views:48,inserts:[{material:titanium,diameter:30,center:[0,40]}]}]"
    methods = "methods=[run,fbp,nmar,{name:framelet,subsets:4,iterations:3}]"
    with pytest.warns(UserWarning, match="unlike unet's training"):
        run("evaluate", methods, cases, "data.phantoms=4", "slices=1", "out=scores")
    rows = json.loads(Path("scores/metrics.json").read_text("utf-8"))["results"]
    (_, fbp, nmar, framelet), (_, streaked, mended, _) = np.reshape([row["psnr"] for row in rows], (2, 4))
    assert fbp == nmar
    assert min(fbp, framelet) > 27  # a channel or an image out of place would leave about 15 dB
    assert mended > streaked + 3
