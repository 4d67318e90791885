"""Gradients with respect to the scanner."""

import pytest
import torch
from torch.linalg import cross
from torch.nn.functional import normalize

from ctlearn.errors import InputError
from ctlearn.geometry import Grid, beam_to_dict
from ctlearn.geometry.detector import detector_part
from ctlearn.operators import Projector
from ctlearn.operators.backends import reference
from tests.exact import Ball, relative_error
from tests.operators.cases import CASES, every_backend, orbit, turn


def numbers_of(beam):
    """Return each real number of a beam as a tensor that takes a gradient."""
    fields = beam_to_dict(beam).items()
    real = {name: value for name, value in fields if isinstance(value, float | torch.Tensor)}
    return {
        name: torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()
        for name, value in real.items()
    }


def assert_matches_finite_differences(loss, numbers):
    """Check the default backend's gradient by each number against the definition, in a random direction."""
    gradients = torch.autograd.grad(loss(None, **numbers), list(numbers.values()))
    for (name, value), gradient in zip(numbers.items(), gradients, strict=True):
        step = 1e-8 * torch.randn_like(value)
        with torch.no_grad():
            after, before = (loss("torch", **numbers | {name: value + way * step}) for way in (1, -1))
        assert (gradient * step).sum().item() == pytest.approx((after - before).item() / 2, rel=1e-3, abs=0)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    "case", ["parallel", "fan-flat", "fan-arc", "fan-inside", "flying-focus", "free-poses"]
)
def test_the_gradient_by_every_number_matches_finite_differences(case, transpose):
    beam, grid, _ = CASES[case]
    x = torch.randn(2, *grid.shape, dtype=torch.float64)
    y = torch.randn(2, *beam.shape, dtype=torch.float64)

    def loss(backend, **numbers):
        A = Projector(beam.replace(**numbers), grid, backend)
        return (A.T(y) * x if transpose else A(x) * y).sum()

    # Round numbers put rays on voxel centres and diagonals, where the derivative jumps.
    numbers = {name: value + 0.01 * torch.rand_like(value) for name, value in numbers_of(beam).items()}
    assert_matches_finite_differences(loss, numbers)


@every_backend
@pytest.mark.parametrize("case", ["one-bin", "fan-arc", "cone-steep", "free-poses"])
def test_each_backend_gives_the_gradient_of_the_definition(case, backend, monkeypatch):
    beam, grid, _ = CASES[case]
    image, weights = torch.randn(5, *grid.shape), torch.randn(5, *beam.shape)
    numbers = numbers_of(beam)

    def gradient(image, backend, **options):
        loss = (Projector(beam.replace(**numbers), grid, backend)(image).cpu() * weights).sum()
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(numbers.values()), **options)])

    expected = gradient(image.double(), "torch", create_graph=True)  # which is autograd's own
    monkeypatch.setattr(reference, "_ENTRIES", 20000)
    assert relative_error(gradient(image.to(backend.device), backend.name), expected) < 2e-5


def test_scalars_keep_their_gradient_in_the_beams_that_follow_from_theirs():
    beam, grid, _ = CASES["cone-flat"]
    image = torch.rand(grid.shape, dtype=torch.float64)

    def loss(backend, offset, distance):
        learned = beam.replace(offset=offset, source_to_center=distance)
        part = detector_part(learned[::2].scaled(1.1), "bin", range(1, 13), 2).replace(row_offset=0.2)
        return Projector(part, grid, backend)(image).square().sum()

    offset, distance = torch.tensor([[0.4], [40]], dtype=torch.float64, requires_grad=True)
    assert_matches_finite_differences(loss, {"offset": offset, "distance": distance})
    learned = beam.replace(offset=offset)
    assert (learned, len(learned), type(learned.offset)) == (beam, len(beam), float)
    assert learned.requires_grad
    assert not learned.detach().requires_grad


def test_the_items_of_a_batch_may_each_have_their_own_angles():
    beam, grid, _ = CASES["fan-arc"]
    angles = (beam.angles + torch.rand(3, 1)).requires_grad_()
    beams = [beam.replace(angles=own) for own in angles]
    A = Projector(beams, grid)
    x, y = torch.randn(3, 2, *grid.shape), torch.randn(3, 2, *beam.shape)
    for k, own in enumerate(beams):
        assert torch.equal(A(x)[k], Projector(own, grid)(x[k]))
        assert torch.equal(A.T(y)[k], Projector(own, grid).T(y[k]))
    A(x)[1].square().sum().backward()
    assert angles.grad.any(1).tolist() == [False, True, False]

    with pytest.raises(InputError, match=r"3 beams.*2 × 11 × 14"):
        A(x[0])
    with pytest.raises(InputError, match="3 × 19 and 7 × 19"):
        Projector([beam, beam[:3]], grid)
    with pytest.raises(InputError, match="list of beams"):
        beam.replace(angles=angles)


def test_a_detector_shift_and_tilt_are_recovered_from_exact_data():
    nominal, grid = orbit(turn(7, start=10), 24, 28, 2.6, 2.6, 100, 200), Grid((28, 28, 28), 1.0)
    balls = [Ball((7, -3, 6), 6.0), Ball((-7, 4, -6), 6.5), Ball((-3, -7, 4), 4.5)]
    image = sum(ball.image(grid) for ball in balls)
    across, up = normalize(nominal.bin_step), normalize(nominal.row_step)

    def misaligned(error):
        """Shifted along the bins and the rows, in millimetres, and tilted in its plane, in degrees."""
        cos, sin, normal = error[2].deg2rad().cos(), error[2].deg2rad().sin(), cross(across, up)
        steps = {
            k: cos * getattr(nominal, k) + sin * cross(normal, getattr(nominal, k))
            for k in ("bin_step", "row_step")
        }
        return nominal.replace(
            detector_center=nominal.detector_center + error[0] * across + error[1] * up, **steps
        )

    truth = torch.tensor([2.5, -1.5, 3.0], dtype=torch.float64)
    measured = sum(ball.exact_line_integrals(misaligned(truth)) for ball in balls)
    error = torch.zeros_like(truth, requires_grad=True)
    optimizer = torch.optim.LBFGS([error], max_iter=25, line_search_fn="strong_wolfe")

    def misfit():
        optimizer.zero_grad()
        loss = (Projector(misaligned(error), grid)(image) - measured).square().sum()
        loss.backward()
        return loss

    optimizer.step(misfit)
    assert error.tolist() == pytest.approx(truth.tolist(), abs=0.15)
