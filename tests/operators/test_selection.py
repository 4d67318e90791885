"""Which backend runs a GPU's data, and the operators under a default device."""

import sys
import warnings

import pytest
import torch

import ctlearn as ct
from ctlearn.compat import torch_radon
from ctlearn.operators import backends
from ctlearn.operators.backends import first_use, reference, selection
from ctlearn.operators.plans import plan_rays
from tests.exact import relative_error
from tests.fake_gpu import FakeGPU
from tests.operators.cases import CASES

GEOMETRY, GRID, _ = CASES["fan-arc"]
RAYS = plan_rays(GEOMETRY, GRID)


@pytest.fixture(autouse=True)
def _unchecked():
    first_use._fault.cache_clear(), selection._fall_back.cache_clear()
    yield
    first_use._fault.cache_clear()


def test_triton_is_the_default_where_it_works(monkeypatch):
    monkeypatch.setattr(first_use, "fault", lambda *_: None)
    with FakeGPU(), warnings.catch_warnings(action="error"):
        assert (
            selection.choose("auto", "project", torch.ones(1, *GRID.shape, device="cuda"), RAYS) == "triton"
        )


@pytest.mark.parametrize(
    ("kind", "dtype", "cause"),
    [
        ("cuda", torch.float32, "ModuleNotFoundError"),
        ("cuda", torch.float64, "float32 only"),
        ("mps", torch.float32, "no kernels"),
    ],
)
def test_without_a_gpu_kernel_the_cpus_stands_in_and_says_so_once(kind, dtype, cause, monkeypatch):
    monkeypatch.setitem(sys.modules, f"{backends.__name__}.gpu", None)
    x = torch.rand(2, *GRID.shape, dtype=dtype)
    with FakeGPU(kind) as gpu, pytest.warns(RuntimeWarning, match=f"on the CPU.*numba.*{cause}") as caught:  # noqa: PT031
        data = x.to(kind)
        project = selection.select("auto", "project", data, RAYS)
        transpose = selection.select("auto", "project_transpose", data, RAYS)
        gpu.reset()
        found = transpose(project(data, RAYS), RAYS)
        assert (found.device, gpu.copies.total()) == (gpu.device, 4)
    assert len(caught) == 1
    assert relative_error(found, reference.project_transpose(reference.project(x, RAYS), RAYS)) < 2e-5


@pytest.mark.parametrize("case", ["fan-arc", "helix"])
def test_the_torch_backend_runs_on_the_gpu(case, gpu):
    geometry, grid, _ = CASES[case]
    rays, views, x = (
        plan_rays(geometry, grid),
        ct.FBP(geometry, grid)._recipe.views,
        torch.rand(1, *grid.shape),
    )

    def round_trips(x):
        y = reference.project_transpose(reference.project(x, rays), rays)
        return reference.backproject(reference.backproject_transpose(y, views), views)

    with gpu:
        found = round_trips(x.to(gpu.device)).cpu()
    assert relative_error(found, round_trips(x)) < 1e-4


@pytest.mark.parametrize("case", ["parallel", "fan-arc", "cone-flat", "flying-focus", "near-circle"])
def test_the_default_device_and_an_index_on_the_gpu_change_nothing(case, gpu):
    geometry, grid, _ = CASES[case]

    def round_trip(x):
        beam = geometry.replace()[torch.arange(len(geometry)) < len(geometry) - 1]
        A, seen = ct.Projector(beam, grid), beam.sees(beam.default_grid())
        return (ct.FBP(beam, grid)(A(x)) + A.T(A(x))).cpu(), seen

    x = torch.rand(grid.shape)
    with gpu, gpu.device:
        found = round_trip(x.to(gpu.device))
    torch.testing.assert_close(found, round_trip(x))


def test_the_torch_radon_classes_under_a_default_device(gpu):
    def round_trip(x):
        radon = torch_radon.Radon(16, torch.linspace(0, 3, 9), clip_to_circle=True)
        return radon.backprojection(radon.filter_sinogram(radon.forward(x))).cpu()

    x = torch.rand(2, 16, 16)
    with gpu, gpu.device:
        found = round_trip(x.to(gpu.device))
    torch.testing.assert_close(found, round_trip(x))
