import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.data import Phantom
from ctlearn.data.random_scans import RandomScans

GRID = ct.Grid((64, 64), 6.0)
SCANS = RandomScans([[Phantom(0, 0.0, GRID)]], [], GRID, generated=0.6)


@settings(max_examples=60)
@given(st.integers(0, 2**32))
def test_a_random_scan_is_a_scan_of_its_truth(seed):
    scan, truth = SCANS.draw(np.random.default_rng(seed))
    expected = ct.Projector(scan.geometry, scan.grid)(truth)
    used = 1 if scan.mask is None else scan.mask
    assert truth.min() >= 0
    assert ((scan.sinogram - expected) * used).abs().mean() < 0.05 + 0.1 * expected.mean()


def test_the_draws_cover_every_kind_of_scanner():
    scans = [SCANS.draw(np.random.default_rng(seed)).scan for seed in range(120)]
    assert {type(scan.geometry) for scan in scans} == {ct.ParallelBeam, ct.FanBeam, ct.ConeBeam}
    assert {scan.photons is None for scan in scans} == {scan.mask is None for scan in scans} == {True, False}
    assert min(scan.geometry.arc for scan in scans) < 1.2
    assert min(scan.geometry.field_radius / scan.grid.size[-1] for scan in scans) < 0.25
