"""What holds for every operator, on every geometry and backend."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from ctlearn.operators import FBP, Projector
from tests.exact import relative_error
from tests.operators.cases import BACKENDS, CASES

PAIRS = {f"{name}-projector": (case, Projector) for name, case in CASES.items()}
PAIRS |= {f"{name}-fbp": (case, FBP) for name, case in CASES.items() if case.analytic}
PLAIN_HELICES = {"flying-focus-fbp", "offset-helix-projector", "helix-projector"}  # which others cover
SOME = ["fan-arc-projector", "fan-arc-fbp", "cone-flat-projector", "cone-flat-fbp"]


def over(names, interpreted):
    """Every name on every backend. Triton's interpreter is slow, and gets only some of the names."""
    pairs = [(n, b) for n in names for b in BACKENDS if b != ("triton", "cpu") or n in interpreted]
    return pytest.mark.parametrize(("name", "backend"), pairs, ids=[f"{n}-{'-'.join(b)}" for n, b in pairs])


def build(name, backend):
    """An operator, and the shapes that go in and come out."""
    (geometry, grid, _), kind = PAIRS[name]
    shapes = (grid.shape, geometry.shape) if kind is Projector else (geometry.shape, grid.shape)
    return kind(geometry, grid, backend=backend), *shapes


def both_ways(operator, x, y):
    """The operator applied to x, and its transpose to y."""
    x = x.clone().requires_grad_()
    result = operator(x)
    return result.detach(), torch.autograd.grad(result, x, y)[0]


@over(PAIRS, interpreted=set(PAIRS) - PLAIN_HELICES)
def test_operator_and_transpose_match_each_other_and_the_reference(name, backend):
    operator, shape_in, shape_out = build(name, backend.name)
    x, y = torch.randn(1, *shape_in), torch.randn(1, *shape_out)  # zero-mean data hides no mismatch
    forward, backward = (t.cpu() for t in both_ways(operator, x.to(backend.device), y.to(backend.device)))
    assert forward.dtype == backward.dtype == torch.float32
    assert abs((forward * y).sum() - (x * backward).sum()) < 2e-6 * forward.norm() * y.norm()

    expected = both_ways(build(name, "torch")[0], x.double(), y.double())
    assert relative_error(forward, expected[0]) < 2e-5
    assert relative_error(backward, expected[1]) < 2e-5


@over(["fan-arc", "helix"], interpreted=["fan-arc"])
def test_the_adjoint_is_the_gradient(name, backend):
    A, shape_in, shape_out = build(f"{name}-projector", backend.name)
    x, y = torch.randn(shape_in, device=backend.device), torch.randn(shape_out, device=backend.device)
    forward, backward = both_ways(A, x, y)
    assert relative_error(A.T(y), backward) < 1e-6
    assert relative_error(both_ways(A.T, y, x)[1], forward) < 1e-6


@over(SOME, interpreted=SOME[:2])
@pytest.mark.parametrize("leading", [(), (0,), (2, 5), (9,)], ids=str)
def test_leading_dimensions_are_independent_items(name, leading, backend):
    operator, shape_in, shape_out = build(name, backend.name)
    x, y = torch.randn(*leading, *shape_in), torch.randn(*leading, *shape_out)
    forward, backward = both_ways(operator, x.to(backend.device), y.to(backend.device))
    assert (forward.shape, backward.shape) == (y.shape, x.shape)

    reference = build(name, "torch")[0]
    for index in torch.ones(leading).nonzero().tolist():
        alone = both_ways(reference, x[*index], y[*index])
        assert relative_error(forward[*index], alone[0]) < 2e-5
        assert relative_error(backward[*index], alone[1]) < 2e-5


@pytest.mark.parametrize(
    "backend", [b for b in BACKENDS if b.device != "mps" and b.name != "triton"], ids="-".join
)
@pytest.mark.parametrize("name", SOME)
def test_float64_gradients_of_first_and_second_order(name, backend):
    operator, shape_in, _ = build(name, backend.name)
    x = torch.randn(shape_in, dtype=torch.float64, device=backend.device, requires_grad=True)
    assert operator(x).dtype == torch.float64
    assert relative_error(operator(x), build(name, "torch")[0](x.cpu())) < 1e-6
    options = {"fast_mode": True, "nondet_tol": 1e-10}  # a GPU adds in any order
    assert gradcheck(operator, x, **options)
    assert gradgradcheck(lambda x: operator(x) ** 2, x, **options)


@over(SOME, interpreted=SOME[:1])
def test_the_layout_of_the_input_does_not_matter(name, backend):
    operator, shape, _ = build(name, backend.name)
    x = torch.randn(2, *shape, device=backend.device)
    expected = operator(x)
    transposed = x.mT.contiguous().mT
    strided = x.repeat_interleave(2, -1)[..., ::2]
    assert relative_error(operator(transposed), expected) < 1e-6
    assert relative_error(operator(strided), expected) < 1e-6
    assert relative_error(operator(x[:1].expand_as(x))[1], expected[0]) < 1e-6
