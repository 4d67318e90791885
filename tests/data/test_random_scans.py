import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.data import Phantom
from ctlearn.data.excerpts import Subject
from ctlearn.data.random_scans import RandomScans

SUBJECT = Subject([Phantom(0, 0.0, ct.Grid((64, 64), 6.0))], [])
SCANS = RandomScans([SUBJECT], [1.0], width=64, generated=0.6, objects=2)


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_a_random_scan_is_a_scan_of_its_truth(index):
    scan, truth = SCANS[index]._replace(wide=False).simulate()
    expected = ct.Projector(scan.geometry, scan.grid)(truth)
    used = 1 if scan.mask is None else scan.mask
    assert scan.sinogram.isfinite().all()
    assert ((scan.sinogram - expected) * used).abs().mean() < 0.1 + 0.15 * expected.abs().mean()


def test_the_draws_cover_every_kind_of_scanner():
    setups = [SCANS[index] for index in range(400)]
    assert {type(setup.beam) for setup in setups} == {ct.ParallelBeam, ct.FanBeam, ct.ConeBeam}
    assert np.mean([setup.grid.ndim == 3 for setup in setups]) == pytest.approx(0.5, abs=0.08)
    assert min(setup.beam.arc for setup in setups) < 1.2
    assert min(setup.beam.field_radius / setup.grid.size[-1] for setup in setups) < 0.25
    assert {len(setup.objects) for setup in setups} == {2}


def test_a_wide_object_reaches_beyond_its_grid():
    setup = next(setup for setup in map(SCANS.__getitem__, range(400)) if setup.wide)
    scan, truth = setup.simulate()
    assert scan.sinogram.mean() > 1.1 * ct.Projector(scan.geometry, scan.grid)(truth).mean()
