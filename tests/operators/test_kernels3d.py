"""The numba kernels for volumes against the reference, where their blocks, bands and parts come into play."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctlearn.geometry import ConeBeam, Grid
from ctlearn.operators import FBP, Projector
from ctlearn.operators.fbp import layer
from tests.exact import relative_error
from tests.operators.cases import CASES, orbit, turn


def both_ways(operator, x, y):
    x = x.clone().requires_grad_()
    result = operator(x)
    return result.detach(), torch.autograd.grad(result, x, y)[0]


def assert_matches_the_reference(kind, geometry, grid, batch=1):
    shapes = (grid.shape, geometry.shape) if kind is Projector else (geometry.shape, grid.shape)
    x, y = (torch.randn(batch, *shape) for shape in shapes)
    found, expected = (both_ways(kind(geometry, grid, backend=name), x, y) for name in ("numba", "torch"))
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() <= 1e-4 * b.norm() + 1e-6


@st.composite
def scans(draw):
    """From fifty rows in a slice to twenty slices in a row, with the grid in the cone or far beyond it."""
    shape = draw(st.integers(1, 40)), draw(st.integers(1, 11)), draw(st.integers(1, 11))
    grid = Grid(
        shape, (draw(st.sampled_from([0.1, 0.6, 1.0, 2.7])), 1.1, 0.9), (draw(st.integers(-9, 9)), 0.7, -1)
    )
    rows, bins, row_size = (
        draw(st.integers(1, 33)),
        draw(st.integers(1, 17)),
        draw(st.sampled_from([0.1, 1.3, 4.1])),
    )
    angles, path = (
        turn(draw(st.integers(9, 70)), draw(st.sampled_from([-720, 720])), 3),
        draw(st.integers(0, 3)),
    )
    if path == 3:
        poses = orbit(angles, rows, bins, row_size, 1.9, 30, 55, wobble=2e-4 * rows * row_size)
        return poses.replace(row_step=poses.row_step * draw(st.sampled_from([-1, 1]))), grid
    detector, feed = draw(st.sampled_from(["flat", "arc"])), 0.35 * path * rows * row_size
    return ConeBeam(
        angles, rows, bins, row_size, 1.9, 30, 55, detector, 0.3, draw(st.integers(-2, 2)), feed
    ), grid


@pytest.mark.parametrize("kind", [Projector, FBP])
@given(scan=scans())
def test_any_scan_matches_the_reference(kind, scan):
    assert_matches_the_reference(kind, *scan)


@given(
    st.lists(st.integers(1, 30), min_size=3, max_size=3),
    st.sampled_from([0.05, 2.0]),
    st.sampled_from([7, 60]),
    st.integers(1, 3),
)
def test_rays_of_any_direction_match_the_reference(shape, wobble, distance, batch):
    """From outside the grid, or from a source and to a detector within it."""
    poses = orbit(turn(9, start=3), 11, 13, 2.3, 2.9, distance, 2.3 * distance, wobble)
    assert_matches_the_reference(Projector, poses, Grid(shape, (0.8, 1.1, 0.9), (1, 0.7, -1)), batch)


@pytest.mark.parametrize("kind", [Projector, FBP])
@pytest.mark.parametrize("case", ["cone-arc", "helix", "near-circle"])
def test_several_bands_and_batches(kind, case):
    geometry, grid, _ = CASES[case]
    assert_matches_the_reference(kind, geometry, grid.with_shape((3, 131, 5)), batch=5)


@pytest.mark.parametrize(("slices", "rows"), [(37, 41), (14, 16), (3, 4)])
def test_several_tiles_and_blocks(slices, rows):
    """A thick slab and a thin one by columns, and too few rows for that."""
    beam = ConeBeam(turn(7, start=3), rows, 31, 1.7, 4.1, 90, 160)
    assert_matches_the_reference(Projector, beam, Grid((slices, 70, 50), 1.0), batch=2)


@pytest.mark.parametrize("case", ["cone-arc", "helix", "near-circle"])
def test_threads_and_parts_do_not_change_a_result(case, monkeypatch):
    geometry, grid, _ = CASES[case]
    grid, threads = grid.with_shape((20, 70, 9)), torch.get_num_threads()
    x, y = torch.randn(grid.shape), torch.randn(geometry.shape)

    def results(count):
        torch.set_num_threads(count)
        try:
            return *both_ways(Projector(geometry, grid), x, y), *both_ways(FBP(geometry, grid), y, x)
        finally:
            torch.set_num_threads(threads)

    expected = results(1)
    for name, value in {"_SAMPLES": 500, "_LEAST_SAMPLES": 1, "_LEAST_VIEWS": 3}.items():
        monkeypatch.setattr(layer, name, value)
    assert max(map(relative_error, results(3), expected)) < 1e-5
