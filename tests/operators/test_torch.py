"""The operators among PyTorch's own machinery, and with the input that users hand them."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

from ctlearn.errors import InputError
from ctlearn.geometry import Grid
from ctlearn.operators import FBP, Projector
from ctlearn.operators.backends import reference
from ctlearn.operators.plans import plan_rays
from tests.exact import relative_error
from tests.operators.cases import CASES, every_backend

GEOMETRY, GRID, _ = CASES["fan-arc"]


class RoundTrip(torch.nn.Module):
    def __init__(self, case="fan-arc", backend=None):
        super().__init__()
        geometry, grid, _ = CASES[case]
        self.A, self.fbp = Projector(geometry, grid, backend), FBP(geometry, grid, backend=backend)

    def forward(self, x):
        y = self.A(x)
        return self.fbp(y) + 0.01 * self.A.T(y)


@pytest.mark.parametrize("case", ["fan-arc", "cone-flat"])
def test_compiles_as_one_graph_with_gradients(case):
    model, x = RoundTrip(case), torch.randn(2, *CASES[case].grid.shape, requires_grad=True)
    found, expected = torch.compile(model, fullgraph=True, backend="aot_eager")(x), model(x)
    assert relative_error(found, expected) < 1e-5
    assert relative_error(*(torch.autograd.grad(t.square().sum(), x)[0] for t in (found, expected))) < 1e-5


@pytest.mark.parametrize("transpose", [False, True])
def test_registration_passes_opcheck(transpose):
    data = torch.randn(2, *(GEOMETRY.shape if transpose else GRID.shape), requires_grad=True)
    arguments = (data, "numba", transpose, *plan_rays(GEOMETRY, GRID))
    assert set(torch.library.opcheck(torch.ops.ctlearn.project, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize("case", ["fan-arc", "cone-flat"])
def test_meta_tensors_give_shapes(case):
    x = torch.empty(3, 1, *CASES[case].grid.shape, device="meta")
    result = RoundTrip(case)(x)
    assert (result.shape, result.device) == (x.shape, x.device)


def test_vmap_and_jacobians():
    A, x = Projector(GEOMETRY, GRID), torch.randn(3, *GRID.shape)
    assert relative_error(torch.vmap(A, in_dims=2)(x.movedim(0, 2)), A(x)) < 1e-6
    matrix = torch.autograd.functional.jacobian(A, x[0], vectorize=True)
    assert relative_error((matrix * x[1]).sum((-2, -1)), A(x[1])) < 1e-5


@every_backend
def test_half_precision_and_autocast(backend):
    model, x = RoundTrip(backend=backend.name), torch.rand(GRID.shape, device=backend.device)
    expected = model(x)
    assert relative_error(copy.deepcopy(model).half()(x.half()), expected) < 1e-3
    with torch.autocast(backend.device, torch.bfloat16):
        low = x.bfloat16().requires_grad_()
        found = model(low)
    found.sum().backward()
    assert relative_error(found, expected) < 1e-2
    assert low.grad.dtype == torch.bfloat16


@every_backend
def test_inference_mode_and_training_mix(backend):
    x = torch.rand(GRID.shape, device=backend.device, requires_grad=True)
    expected = RoundTrip(backend=backend.name)(x)
    with torch.inference_mode():  # Lightning validates in this mode before it trains
        model = RoundTrip(backend=backend.name)
        assert relative_error(model(x), expected) < 1e-6
    assert relative_error(*(torch.autograd.grad(t.sum(), x)[0] for t in (model(x), expected))) < 1e-5


@every_backend
def test_a_result_may_be_changed_in_place(backend):
    A = Projector(GEOMETRY, GRID, backend.name)
    x = torch.rand(1, *GRID.shape, device=backend.device, requires_grad=True)
    A.T(A(x).mul_(2)).mul_(3).sum().backward()
    assert relative_error(x.grad, 6 * A.T(A(torch.ones_like(x)))) < 1e-5


def test_copies_give_the_same_result_and_store_no_state():
    model, x = RoundTrip(), torch.randn(GRID.shape)
    expected = model(x)
    assert not model.state_dict()
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.to("cpu", torch.float64)):
        assert torch.equal(other(x), expected)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_project_after_their_parent_has(start, two_threads):
    A, images = Projector(GEOMETRY, GRID), np.random.default_rng(0).random((4, *GRID.shape), np.float32)
    options = {"num_workers": 2, "multiprocessing_context": start, "timeout": 300}
    expected = A(images)
    assert torch.allclose(torch.cat(list(DataLoader(images, 2, collate_fn=A, **options))), expected)


def test_the_number_of_threads_does_not_change_a_result(two_threads):
    grid = GRID.with_shape((150, 131))
    A, x = Projector(GEOMETRY, grid), torch.randn(3, *grid.shape)
    threaded = A.T(A(x))
    torch.set_num_threads(1)
    assert torch.equal(A.T(A(x)), threaded)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_numpy_arrays_of_any_kind():
    A, x = Projector(GEOMETRY, GRID), np.random.default_rng(0).integers(0, 200, GRID.shape)
    expected = A(torch.tensor(x, dtype=torch.float32))
    flipped = np.flip(np.flip(x).astype(np.float32))
    read_only = np.broadcast_to(x.astype(np.float32), x.shape)
    for array in (x, x.astype(np.uint8), x.astype(">f4"), x.astype(float), x.tolist(), flipped, read_only):
        assert relative_error(A(array), expected) < 1e-6


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Projector(GEOMETRY, GRID)(torch.ones(14, 11)), "14 × 11.*11 × 14"),
        (lambda: Projector(GEOMETRY, GRID).T(torch.ones(19, 7)), "7 views × 19 bins.*another order"),
        (lambda: FBP(GEOMETRY, GRID)(torch.ones(19)), "7 views × 19 bins"),
        (lambda: Projector(GEOMETRY, GRID)(np.ones(GRID.shape, complex)), "real numbers"),
        (lambda: Projector(GRID, GEOMETRY), "a beam and then a Grid"),
        (lambda: Projector(GEOMETRY, Grid((4, 4, 4))), "2D.*3D"),
        (lambda: Projector(GEOMETRY, GRID, "numbo"), "Did you mean 'numba'"),
        (lambda: FBP(GEOMETRY, GRID, "han"), "Did you mean 'hann'"),
        (lambda: FBP(*CASES["fan-inside"][:2]), "holds the source"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.elements = max(self.elements, result.numel() if torch.is_tensor(result) else 0)
        return result


@pytest.mark.parametrize("case", ["cone-flat", "helix"])
@pytest.mark.parametrize("function", ["project", "project_transpose", "backproject", "backproject_transpose"])
def test_the_torch_backend_works_in_bounded_pieces(function, case, monkeypatch):
    geometry, grid, _ = CASES[case]
    plan = plan_rays(geometry, grid) if function.startswith("project") else FBP(geometry, grid)._recipe.views
    x = torch.randn(
        2, *(plan.shape if function in ("project", "backproject_transpose") else plan.sinogram_shape)
    )
    with LargestTensor() as whole:
        expected = getattr(reference, function)(x, plan)
    monkeypatch.setattr(reference, "_ENTRIES", 8000)
    with LargestTensor() as pieces:
        assert relative_error(getattr(reference, function)(x, plan), expected) < 1e-6
    assert pieces.elements <= 8000 < whole.elements / 2
