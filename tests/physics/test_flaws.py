import numpy as np
import pytest
import torch

import ctlearn as ct
from tests.operators.cases import turn

CLEAN = ct.Acquisition(ct.ParallelBeam(turn(200), 500, 1.0), ct.Grid((8, 8)), photons=1e4)


def scanned(**flaws):
    return CLEAN.replace(**flaws).detect(torch.ones(200, 500), np.random.default_rng(0)).sinogram


def test_a_blur_after_the_noise_correlates_it_and_keeps_its_sums():
    white, blurred = scanned() - 1, scanned(noise_blur=0.8) - 1
    assert np.corrcoef(blurred[:, 1:].flatten(), blurred[:, :-1].flatten())[0, 1] > 0.5
    assert blurred.sum(-1).std() == pytest.approx(float(white.sum(-1).std()), rel=0.02)


def test_gain_errors_are_the_same_in_every_view():
    added = scanned(gain_error=0.02) - scanned()
    assert added[0].std() == pytest.approx(0.02, rel=0.1)
    assert added.std(0).max() < 1e-6


def test_zingers_are_bright_and_dead_pixels_dark():
    hits = scanned(zingers=0.01) - scanned()
    assert (hits < -0.3).float().mean() == pytest.approx(0.01, rel=0.1)
    assert hits.max() == 0
    dead = scanned(dead_pixels=0.1) > 9
    assert dead.all(0).equal(dead.any(0))
    assert dead.float().mean() == pytest.approx(0.1, rel=0.3)


def test_flaws_are_stored():
    flawed = CLEAN.replace(noise_blur=[0, 1])
    assert ct.Acquisition.from_dict(flawed.to_dict()) == flawed
