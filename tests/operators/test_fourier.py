"""FBP of parallel beams through the Fourier domain."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.operators.backends import fourier, reference
from ctlearn.operators.fbp import layer
from ctlearn.operators.fbp.plane import recipe_for
from tests.exact import Disc, relative_error

BEAM = ct.ParallelBeam(0.1 + torch.arange(360) * math.pi / 360, 256, 1.0, offset=1.3)
GRID = ct.Grid((256, 251), 1.0, (2.0, 1.0))
DISCS = [Disc((3, -2), 110), Disc((40, 25), 12, 0.01), Disc((-30, -50), 3, 0.02), Disc((-5, 60), 9, -0.01)]


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(layer, "_fourier_is_faster", lambda *_: True)


@pytest.mark.parametrize("window", ["ramp", "hann"])
def test_it_is_as_accurate_as_the_direct_sum(window):
    y = sum(disc.exact_line_integrals(BEAM) for disc in DISCS)
    truth, seen = sum(disc.image(GRID) for disc in DISCS), BEAM.sees(GRID)
    flat = seen & torch.stack([disc.interior(GRID) | disc.exterior(GRID) for disc in DISCS]).all(0)
    found, direct = (ct.FBP(BEAM, GRID, window, backend)(y) for backend in (None, "numba"))
    assert 1e-5 < relative_error(found, direct) < 0.01  # so it did take the other path
    for region in (seen, flat):
        assert (found - truth)[region].norm() < 1.002 * (direct - truth)[region].norm()


@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.tuples(st.floats(0.3, 3), st.floats(0.3, 3)),
    st.floats(-8, 8),
    st.integers(1, 11),
    st.sampled_from([1, 3]),
)
def test_any_grid_gets_the_reference_s_sum_and_its_exact_transpose(shape, spacing, shift, slices, threads):
    beam = ct.ParallelBeam(torch.cat([torch.arange(4) * math.pi / 2, 6 * torch.rand(9)]), 48, 1.0, shift / 2)
    views = recipe_for(beam, ct.Grid(shape, spacing, (shift, -shift / 3)), "ramp").views
    places = torch.linspace(-1, 1, views.bins)
    lines = (-8 * (places - 0.1 * torch.rand(slices, len(beam), 1)) ** 2).exp() * (1 - places**2)
    images = torch.rand(slices, *shape)
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        found, transposed = fourier.backproject(lines, views), fourier.backproject_transpose(images, views)
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(found, reference.backproject(lines, views), rtol=0, atol=3e-3 * len(beam))
    torch.testing.assert_close(
        (found * images).sum((1, 2)), (lines * transposed).sum((1, 2)), rtol=1e-4, atol=0
    )


@pytest.mark.usefixtures("always")
def test_the_layer_stays_linear_and_differentiable():
    fbp = ct.FBP(BEAM[::40].replace(bins=10), ct.Grid((7, 8)))
    y = torch.rand(3, 9, 10, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(fbp, y, fast_mode=True, check_forward_ad=True, check_batched_grad=True)
    torch.testing.assert_close(fbp(y[0] - 2 * y[1]), fbp(y)[0] - 2 * fbp(y)[1])


@pytest.mark.usefixtures("always")
def test_a_gpu_keeps_its_own_kernels(gpu):
    beam, grid = BEAM[::20].replace(bins=24), ct.Grid((16, 16))
    y = torch.rand(beam.shape)
    with gpu:
        found = ct.FBP(beam, grid)(y.to(gpu.kind)).cpu()
    torch.testing.assert_close(found, ct.FBP(beam, grid, backend="numba")(y), rtol=0, atol=1e-4)


def test_a_geometry_that_takes_a_gradient_is_warned_of():
    beam = ct.ParallelBeam(torch.arange(4.0, requires_grad=True) * math.pi / 4, 8, 1.0)
    with pytest.warns(UserWarning, match="geometry as constant"):
        ct.FBP(beam, ct.Grid((8, 8)))(torch.ones(beam.shape))
