"""The numba projector for slices against the reference, where its shears, bands and tables come into play."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctlearn.geometry import FanBeam, Grid, ParallelBeam
from ctlearn.operators import Projector
from ctlearn.operators.backends.cpu import joseph2d
from tests.operators.cases import turn
from tests.operators.test_kernels3d import assert_matches_the_reference


@st.composite
def scans(draw):
    """Rays of every slope, from outside the grid or from a source and to a detector within it."""
    grid = Grid(
        (draw(st.integers(1, 45)), draw(st.integers(1, 45))), (1.1, 0.9), (0.7, draw(st.integers(-9, 9)))
    )
    angles, pitch = (
        turn(draw(st.integers(1, 40)), start=draw(st.integers(0, 90))),
        draw(st.sampled_from([0.3, 2.9])),
    )
    distance = draw(st.sampled_from([None, 4.3, 13.1, 70]))
    if distance is None:
        return ParallelBeam(angles, 23, pitch, 0.3), grid
    return FanBeam(angles, 23, pitch, distance, 2.3 * distance), grid


@given(scan=scans(), batch=st.sampled_from([1, 3, 7, 9]))
def test_any_scan_matches_the_reference(scan, batch):
    assert_matches_the_reference(Projector, *scan, batch)


@pytest.mark.parametrize("distance", [190, 900], ids=["source-inside", "source-outside"])
def test_several_bands_and_tables(distance, monkeypatch):
    monkeypatch.setattr(joseph2d, "_RAYS", 40)
    beam = FanBeam(turn(8, start=1), 13, 3.1, distance, 2.1 * distance)
    assert_matches_the_reference(Projector, beam, Grid((531, 21), 1.0), batch=15)


def test_no_weight_is_negative_even_where_a_shear_changes():
    slopes = torch.tensor([0, 1 / 7, 1 / 5, 1 / 3, 3 / 7, 3 / 5, 5 / 7, 1], dtype=torch.float64)
    A = Projector(ParallelBeam(torch.cat([slopes.atan(), -slopes.atan()]), 41, 0.5), Grid((16, 15), 1.0))
    assert A(torch.eye(240).reshape(-1, 16, 15)).min() == 0


def test_threads_do_not_change_a_bit():
    A, threads = Projector(FanBeam(turn(30), 50, 2.0, 200, 400), Grid((70, 45))), torch.get_num_threads()
    x, y = torch.randn(9, 70, 45), torch.randn(9, 30, 50)
    try:
        torch.set_num_threads(1)
        expected = A(x), A.T(y)
        torch.set_num_threads(3)
        assert all(map(torch.equal, (A(x), A.T(y)), expected))
    finally:
        torch.set_num_threads(threads)


def test_kept_tables_follow_a_change_of_spacing_or_pose():
    """The second grid differs from the first in its unit alone, so the two have the same tables."""
    for unit, start in [(1, 0), (2, 0), (2, 1)]:
        beam = FanBeam(turn(5, start=start), 13, 2 * unit, 32 * unit, 64 * unit)
        assert_matches_the_reference(Projector, beam, Grid((9, 11), unit))
