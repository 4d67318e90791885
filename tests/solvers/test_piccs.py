from itertools import islice

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctlearn.geometry import Grid
from ctlearn.operators import Projector
from ctlearn.solvers.piccs import Penalty, Steps, lowest_so_far, piccs, piccs_in_subsets
from ctlearn.solvers.variation import dual_step, gradient, gradient_transpose, variation
from tests.operators.cases import CASES, every_case

ALPHA, BETA = 0.6, 0.8


def problem(case):
    """A block that touches zero, a prior with a fault, and rays of very unequal weight."""
    A = Projector(case.geometry, case.grid)
    truth = torch.zeros(case.grid.shape, dtype=torch.float64)
    truth[..., 2:7] = 1
    prior = truth.clone()
    prior[..., 4] = 0.5
    W = torch.empty_like(A(truth)).uniform_(-2, 2).exp()
    return A, A(truth) + torch.randn_like(W) / W.sqrt(), W, prior


def iterates(A, y, W, prior, subsets=1):
    one = torch.ones([1] * prior.ndim, dtype=torch.float64)
    problem = (
        A,
        y,
        W,
        torch.zeros_like(prior),
        Penalty(A.grid, BETA * one, one, prior, ALPHA),
        Steps(head_start=7),
    )
    return piccs(*problem) if subsets == 1 else piccs_in_subsets(*problem, subsets)


def objective(x, A, y, W, prior, rounding=0.0):
    """From the definition, with its corners rounded for an optimiser that needs a gradient."""

    def tv(image):
        squares = rounding**2
        for axis, step in enumerate(A.grid.spacing):
            ahead = np.minimum(np.arange(image.shape[axis]) + 1, image.shape[axis] - 1)
            difference = image.index_select(axis, torch.from_numpy(ahead)) - image
            squares = squares + (difference / step * min(A.grid.spacing[-2:])) ** 2
        return squares.sqrt().sum()

    negative = ((x**2 + rounding**2).sqrt() - x).sum() / 2
    penalty = ALPHA * tv(x - prior) + (1 - ALPHA) * tv(x) + 4 * negative
    return (W * (A(x) - y) ** 2).sum() / 2 + BETA * penalty


@pytest.mark.parametrize("name", ["fan-flat", "cone-flat"])
def test_it_finds_the_minimum_that_scipy_finds(name):
    data = problem(CASES[name])
    shape = data[0].grid.shape

    def value_and_gradient(flat):
        x = torch.from_numpy(flat).reshape(shape).requires_grad_()
        value = objective(x, *data, rounding=1e-3)
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    start, options = np.zeros(np.prod(shape)), {"maxiter": 600}
    theirs = scipy.optimize.minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
    theirs = torch.from_numpy(theirs.x).reshape(shape)
    ours = next(islice(iterates(*data), 400, None))
    assert ours.objective == pytest.approx(objective(ours.x, *data).item(), rel=1e-9)
    assert ours.objective <= objective(theirs, *data)
    assert (ours.x - theirs).norm() < 0.01 * theirs.norm()
    in_subsets = next(islice(iterates(*data, subsets=3), 200, None))
    assert (in_subsets.x - theirs).norm() < 0.01 * theirs.norm()


@every_case
def test_it_settles_monotonically_in_every_geometry(case):
    data = problem(case)
    raw = list(islice(iterates(*data), 61))
    steps = list(lowest_so_far(iter(raw)))
    values = torch.stack([step.objective for step in steps])
    assert (values.diff() <= 0).all()
    assert values[-1] == pytest.approx(objective(steps[-1].x, *data).item(), rel=1e-9)
    assert values[-1] < 0.7 * values[0]
    assert raw[-1].objective < 1.01 * values[-1]  # the iteration itself is stable
    in_subsets = next(islice(iterates(*data, subsets=2), 60, None)).x
    assert objective(in_subsets, *data) < 1.05 * values[-1]


@given(st.lists(st.tuples(st.integers(1, 5), st.floats(0.2, 5)), min_size=2, max_size=3))
def test_the_gradient_and_its_transpose_match(axes):
    grid = Grid(*zip(*axes, strict=True))
    x, z = torch.randn(2, 3, *grid.shape, dtype=torch.float64)
    slopes = gradient(z, grid)
    assert (gradient(x, grid) * slopes).sum() == pytest.approx(
        float((x * gradient_transpose(slopes, grid)).sum())
    )


@given(st.lists(st.tuples(st.integers(1, 19), st.floats(0.2, 5)), min_size=2, max_size=3), st.integers(1, 3))
def test_the_kernels_of_total_variation_match_the_tensor_operations(axes, batch):
    """An image that needs gradients takes the tensor operations."""
    grid = Grid(*zip(*axes, strict=True))
    x, z, g = torch.randn(3, batch, *grid.shape, dtype=torch.float64)
    u, rho = gradient(z, grid), torch.rand(batch, *[1] * grid.ndim, dtype=torch.float64)

    def results(image):
        sums = [variation(image, grid, squared) for squared in (False, True)]
        return *sums, *dual_step(u.clone(), image, rho, 0.3, g.clone(), grid)

    for found, expected in zip(results(x), results(x.clone().requires_grad_()), strict=True):
        torch.testing.assert_close(found, expected.detach())
