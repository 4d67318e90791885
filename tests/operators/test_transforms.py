"""Forward mode and torch.func. A linear operator's derivatives follow from plain calls of it."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad

from ctlearn.geometry import PoseBeam
from ctlearn.operators import FBP, Projector
from tests.operators.cases import CASES

close = torch.testing.assert_close


def operator(case, name, backend=None):
    geometry, grid, _ = CASES[case]
    A = Projector(geometry, grid, backend)
    return {"A": A, "A.T": A.T, "FBP": FBP(geometry, grid, backend=backend)}[name]


@pytest.fixture(params=[(c, n) for c in ("fan-arc", "cone-flat") for n in ("A", "A.T", "FBP")], ids="-".join)
def linear(request):
    """An operator, a point and a direction."""
    case, name = request.param
    shape = CASES[case].grid.shape if name == "A" else CASES[case].geometry.shape
    return operator(case, name), *torch.randn(2, *shape, dtype=torch.float64)


def test_forward_mode(linear):
    f, x, v = linear
    close(func.jvp(f, (x,), (v,)), (f(x), f(v)))
    with forward_ad.dual_level():
        close(tuple(forward_ad.unpack_dual(f(forward_ad.make_dual(x, v)))), (f(x), f(v)))
        assert forward_ad.unpack_dual(f(x)).tangent is None


def test_reverse_mode_and_jacobians(linear):
    f, x, v = linear
    w = torch.randn_like(f(x))
    close((func.vjp(f, x)[1](w)[0] * v).sum(), (w * f(v)).sum())
    close((func.grad(lambda x: (f(x) * w).sum())(x) * v).sum(), (w * f(v)).sum())
    plane = torch.stack([x, v], -1)
    close(func.jacfwd(lambda t: f(plane @ t))(x.new_ones(2)), torch.stack([f(x), f(v)], -1))
    close(func.jacrev(lambda x: f(x).flatten()[40:43])(x).flatten(1) @ v.flatten(), f(v).flatten()[40:43])


@pytest.mark.parametrize("outer", [func.jacfwd, func.jacrev])
@pytest.mark.parametrize("inner", [func.jacfwd, func.jacrev])
def test_second_derivatives(linear, outer, inner):
    f, x, v = linear
    plane, images = torch.stack([x, v], -1), torch.stack([f(x), f(v)]).flatten(1)
    # Of |f(x t₀² + v t₁²)|² at t = (1, 1), so that the operator's own argument has a curvature too.
    found = outer(inner(lambda t: f(plane @ t**2).square().sum()))(x.new_ones(2))
    gram = images @ images.T
    close(found, 8 * gram + 4 * gram.sum(1).diag())


def test_forward_mode_through_a_backward_pass(linear):
    f, x, v = linear
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(x.requires_grad_(), v)
        (gradient,) = torch.autograd.grad(f(dual).square().sum() / 2, dual)
        close((forward_ad.unpack_dual(gradient).tangent * v).sum(), f(v).square().sum())


def test_vmap_and_functionalize(linear):
    f, x, v = linear
    both = torch.stack([x, v])
    close(func.vmap(f, -1)(both.movedim(0, -1)), f(both))
    close(func.vmap(func.functionalize(f))(both), f(both))
    each = func.vmap(func.grad(lambda x: f(x).square().sum() / 2))(both)
    close((each * both).flatten(1).sum(1), f(both).square().flatten(1).sum(1))


@pytest.mark.parametrize("case", ["parallel", "fan-arc", "cone-flat", "flying-focus", "near-circle"])
def test_operators_can_be_made_inside_a_transform(case):
    def f(x):
        return operator(case, "FBP")(operator(case, "A")(x))

    x, v = torch.rand(2, *CASES[case].grid.shape)
    close(func.jvp(f, (x,), (v,))[1], f(v))
    close((func.grad(lambda x: f(x).sum())(x) * v).sum(), f(v).sum(), rtol=1e-4, atol=0)


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr")  # torch's, for any constant tensor
@pytest.mark.parametrize("name", ["A.T", "FBP"])
def test_linearize(name):
    f, (y, v) = operator("fan-arc", name), torch.randn(2, *CASES["fan-arc"].geometry.shape)
    close(func.linearize(f, y)[1](v), f(v))


def test_a_compiled_function_keeps_its_tangent():
    A, (x, v) = operator("fan-arc", "A"), torch.randn(2, *CASES["fan-arc"].grid.shape)
    close(torch.compile(lambda x, v: func.jvp(A, (x,), (v,))[1], backend="aot_eager")(x, v), A(v))


@pytest.mark.parametrize("transpose", [False, True])
def test_derivatives_by_the_poses_match_finite_differences(transpose):
    beam, grid, _ = CASES["near-circle"]
    x = torch.rand(beam.shape if transpose else grid.shape, dtype=torch.float64)
    zero, step = x.new_zeros(3), x.new_tensor([0.3, -0.5, 0.8])

    def f(shift, x=x):
        poses = beam.source + shift, beam.detector_center, beam.bin_step, beam.row_step
        A = Projector(PoseBeam(*poses, beam.rows, beam.bins), grid, "torch")
        return A.T(x) if transpose else A(x)

    def difference(f):
        return (f(1e-7 * step) - f(-1e-7 * step)) / 2e-7

    def mixed(shift):
        return func.grad(lambda x: f(shift, x).square().sum())(x)

    loose = {"atol": 1e-4, "rtol": 1e-5}
    close(func.jacfwd(f)(zero) @ step, difference(f), **loose)
    close(func.grad(lambda shift: f(shift).sum())(zero) @ step, difference(f).sum(), **loose)
    close(func.jvp(mixed, (zero,), (step,))[1], difference(mixed), **loose)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(f(forward_ad.make_dual(zero, step))).tangent, difference(f), **loose)
