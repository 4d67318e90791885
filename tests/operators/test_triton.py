"""What the shared tests leave open about the GPU kernels, and about choosing a backend."""

import json
import mmap
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch

from ctlearn.errors import InputError
from ctlearn.geometry import ConeBeam, FanBeam, Grid
from ctlearn.operators import FBP, Projector, backends
from ctlearn.operators.backends import first_use, reference, selection
from ctlearn.operators.backends.selection import select
from ctlearn.operators.plans import plan_rays
from tests.exact import relative_error
from tests.operators.cases import CASES, turn

gpu = pytest.importorskip("ctlearn.operators.backends.gpu", exc_type=ImportError)
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
GEOMETRY, GRID, _ = CASES["fan-arc"]


@pytest.fixture
def _unchecked():
    first_use._fault.cache_clear(), selection._fall_back.cache_clear()
    yield
    first_use._fault.cache_clear()


def test_every_kernel_compiles_for_nvidia_and_amd():
    targets = ["sm_80", "sm_90", "gfx942"]
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "tests.operators.compile_kernels", *targets]
    run = subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    sizes = json.loads(run.stdout)
    assert [sum(size > 1000 for size in sizes[target].values()) for target in targets] == [10, 10, 10]


@pytest.mark.parametrize(
    ("function", "geometry", "grid"),
    [
        ("project", FanBeam(turn(3, start=40), 200, 0.2, 40, 70), Grid((5, 6), 3.0)),
        ("project", ConeBeam([0.7], 35, 9, 0.3, 2.0, 40, 70), Grid((3, 4, 3), 2.0)),
        ("backproject", FanBeam(turn(2, start=40), 50, 1.5, 40, 70), Grid((11, 19))),
        ("backproject", ConeBeam([0.7], 9, 13, 2.0, 2.0, 40, 70), Grid((3, 9, 5))),
    ],
)
def test_problems_of_several_tiles_and_groups(function, geometry, grid):
    plan = plan_rays(geometry, grid) if function == "project" else FBP(geometry, grid)._recipe.views
    shapes = [plan.shape, plan.sinogram_shape][:: 1 if function == "project" else -1]
    for name, shape in zip([function, f"{function}_transpose"], shapes, strict=True):
        data = torch.randn(8, *shape)
        found = getattr(gpu, name)(data.to(DEVICE), plan)
        assert relative_error(found, getattr(reference, name)(data, plan)) < 2e-5


def test_a_distant_source_costs_no_precision():
    rays = plan_rays(FanBeam(turn(3, start=40), 21, 1.1, 1e6, 1.1e6), GRID)
    x = torch.randn(1, *GRID.shape)
    assert relative_error(gpu.project(x.to(DEVICE), rays), reference.project(x.double(), rays)) < 2e-5


@pytest.mark.skipif(DEVICE != "cpu", reason="needs memory that costs nothing until it is touched")
def test_a_volume_of_more_than_two_to_the_31_voxels():
    shape = (1024, 1200, 2048)
    try:
        memory = mmap.mmap(-1, 4 * 1024 * 1200 * 2048)
    except OSError:
        pytest.skip("needs 10 GB of address space")
    packed = torch.frombuffer(memory, dtype=torch.float32).view(1, *shape[1:], shape[0], 1)
    packed[0, 1195, 1023:1025, 511:513] = 3.0
    # One ray, up the last ten rows of y.
    rays = plan_rays(ConeBeam([0.0], 1, 1, 1.0, 1.0, 5, 10), Grid(shape, 1.0, (0, -595, 0)))
    sinogram = torch.empty(1, 1, 1, 1)
    gpu.joseph.walk(packed, sinogram, rays, transpose=False)
    assert sinogram.item() == pytest.approx(3.0)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_slab_visits_the_views_that_reach_it_and_few_more(direction):
    geometry = ConeBeam(
        turn(120, 3600), 4, 9, 2.0, 2.0, 25, 50, feed=direction * 4.0, start_z=direction * -20
    )
    views = FBP(geometry, Grid((32, 4, 5)))._recipe.views
    slabs = torch.eye(4).repeat_interleave(8, 1)[..., None, None].expand(-1, -1, 4, 5)
    reached = reference.backproject_transpose(slabs, views)
    for (first, end), sinogram in zip(gpu.backprojection._spans(views, 8).tolist(), reached, strict=True):
        needed = sinogram.flatten(1).any(1).nonzero()
        assert needed.min() - 6 <= first <= needed.min() <= needed.max() < end <= needed.max() + 7


@pytest.mark.usefixtures("_unchecked")
@pytest.mark.parametrize("function", ["project", "project_transpose", "backproject", "backproject_transpose"])
def test_the_first_use_check_passes_once_and_leaves_the_seed_alone(function):
    plan = plan_rays(GEOMETRY, GRID) if function.startswith("project") else FBP(GEOMETRY, GRID)._recipe.views
    state, data = torch.get_rng_state(), torch.empty(4, device=DEVICE)
    assert [select("triton", function, data, plan) for _ in "ab"] == [getattr(gpu, function)] * 2
    assert first_use._fault.cache_info().misses == 1
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.usefixtures("_unchecked")
@pytest.mark.parametrize("name", ["cone-flat", "cone-arc", "near-circle", "helix"])
def test_the_first_use_check_tries_the_variant_that_will_run(name, monkeypatch):
    def variant(views):
        return len(views.shape), views.arc, views.helical, backends.variants.is_upright(views)

    def spy(data, views):
        tried.append((len(data), *variant(views)))
        return reference.backproject(data, views)

    tried, views = [], FBP(*CASES[name][:2])._recipe.views
    monkeypatch.setattr(gpu, "backproject", spy)
    assert first_use.fault("triton", "backproject", torch.empty(6), views) is None
    assert tried == [(2, *variant(views))]


def mirrored(data, rays):
    return reference.project(data.flip(-1), rays)


def crashing(data, rays):
    raise RuntimeError("Failed to find C compiler")


@pytest.mark.usefixtures("_unchecked")
@pytest.mark.parametrize(("fault", "message"), [(mirrored, "differs"), (crashing, "C compiler")])
def test_a_faulty_kernel_gives_one_warning_and_the_right_answer(fault, message, monkeypatch):
    monkeypatch.setattr(gpu, "project", fault)
    A, x = Projector(GEOMETRY, GRID, "triton"), torch.randn(GRID.shape, device=DEVICE)
    with pytest.warns(RuntimeWarning, match=message):
        A(x)
    with warnings.catch_warnings(action="error"):
        assert relative_error(A(x), Projector(GEOMETRY, GRID)(x.cpu())) < 2e-5


def test_triton_refuses_cpu_data_outside_its_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(InputError, match=r"AMD GPU.*on cpu"):
        Projector(GEOMETRY, GRID, "triton")(torch.ones(GRID.shape))
