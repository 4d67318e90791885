"""What the shared tests leave open about the GPU kernels, and about choosing a backend."""

import gc
import json
import math
import mmap
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ctlearn.errors import InputError
from ctlearn.geometry import ConeBeam, FanBeam, Grid, ParallelBeam
from ctlearn.operators import FBP, Projector, backends
from ctlearn.operators.backends import first_use, reference, selection
from ctlearn.operators.backends.selection import select
from ctlearn.operators.backends.variants import ray_variant
from ctlearn.operators.plans import plan_rays
from tests.exact import relative_error
from tests.fake_gpu import FakeGPU
from tests.operators.cases import CASES, orbit, turn

gpu = pytest.importorskip("ctlearn.operators.backends.gpu", exc_type=ImportError)
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
GEOMETRY, GRID, _ = CASES["fan-arc"]


@pytest.fixture
def _unchecked():
    first_use._fault.cache_clear(), selection._fall_back.cache_clear()
    yield
    first_use._fault.cache_clear()


def test_every_kernel_compiles_without_barriers_in_its_inner_loops():
    """A barrier there means that Triton moves values between threads at each step."""
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "tests.operators.compile_kernels", "sm_90", "gfx942"]
    run = subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    kernels = [json.loads(line) for line in run.stdout.splitlines()]
    assert sum(kernel["bytes"] > 1000 for kernel in kernels) == 2 * 19
    loops = [(kernel["call"], *loop) for kernel in kernels for loop in kernel.get("loops", [])]
    assert len(loops) >= 12
    assert not [call for call, _, _, barriers in loops if barriers]
    assert {k["widest"] for k in kernels if " fan-flat 4 " in k["call"] and k.get("loops")} == {16}


def assert_matches_the_reference(function, plan, batch):
    shapes = [plan.shape, plan.sinogram_shape][:: 1 if function == "project" else -1]
    for name, shape in zip([function, f"{function}_transpose"], shapes, strict=True):
        data = torch.randn(batch, *shape)
        found = getattr(gpu, name)(data.to(DEVICE), plan).cpu()
        expected = getattr(reference, name)(data.double(), plan)
        assert (found - expected).abs().max() <= 5e-5 * (1 + expected.abs().max())


@pytest.mark.usefixtures("sanitizer")
@pytest.mark.parametrize(
    ("function", "geometry", "grid", "batch"),
    [
        ("project", FanBeam(turn(5, start=40), 66, 1.9, 40, 70), Grid((17, 3)), 5),
        ("project", ConeBeam([0.7], 19, 18, 1.3, 1.0, 40, 70), Grid((18, 3, 9), 0.8), 2),
        ("project", ConeBeam([0.8], 131, 5, 1.1, 2.0, 400, 700), Grid((130, 5, 3), (0.6, 1, 1)), 1),
        ("project", ConeBeam(turn(4, 720), 3, 4, 2, 2, 40, 70, feed=20), Grid((35, 3, 3), 1, (15, 0, 0)), 1),
        ("project", orbit(turn(2), 9, 9, 2.3, 2.9, 40, 70, wobble=2.0), Grid((3, 4, 3), 3.0), 5),
        ("backproject", FanBeam(turn(2, start=40), 50, 1.5, 40, 70), Grid((19, 11)), 5),
        ("backproject", ConeBeam([0.7], 9, 13, 2.0, 2.0, 40, 70), Grid((5, 5, 9)), 2),
    ],
    ids=["fan", "short", "tall", "helix", "poses", "fbp", "fdk"],
)
def test_problems_of_several_tiles_and_groups(function, geometry, grid, batch, monkeypatch):
    monkeypatch.setattr(gpu.joseph, "_LEAST_VIEWS", 2)
    plan = plan_rays(geometry, grid) if function == "project" else FBP(geometry, grid)._recipe.views
    assert_matches_the_reference(function, plan, batch)


@st.composite
def scans(draw):
    """Scans whose source or detector may lie in the grid, whose fan may be wide, and which may miss it."""
    rng = np.random.default_rng(draw(st.integers(0, 1 << 30)))
    kind = draw(st.sampled_from(["parallel", "fan", "cone"]))
    ndim = 3 if kind == "cone" else 2
    grid = Grid(rng.integers(1, 10, ndim), rng.uniform(0.5, 2, ndim), rng.uniform(-3, 3, ndim))
    angles = rng.choice([rng.uniform(0, 7), math.pi / 4 * rng.integers(8)], 2, replace=False)
    bins, offset = rng.integers(1, 14), rng.uniform(-3, 3)
    if kind == "parallel":
        return ParallelBeam(angles, bins, rng.uniform(0.2, 3), offset), grid
    near = math.exp(rng.uniform(0, 5))
    far = near * rng.uniform(1, 3)
    fan = near, far, rng.choice(["flat", "arc"]), offset
    bin_size = min(math.exp(rng.uniform(-1, 2)), 1.5 * far / (bins / 2 + 3))
    if kind == "fan":
        return FanBeam(angles, bins, bin_size, *fan), grid
    rows = rng.integers(1, 9), bins, math.exp(rng.uniform(-2, 1))
    shift = rng.normal(0, 0.1, (2, 3))
    return ConeBeam(angles, *rows, bin_size, *fan, *rng.uniform(-1, 1, 3), source_shift=shift), grid


@pytest.mark.usefixtures("sanitizer", "large_tiles")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(scans())
def test_any_scan_matches_the_reference_and_stays_in_bounds(scan):
    assert_matches_the_reference("project", plan_rays(*scan), 1)


def test_only_steep_rays_and_free_poses_are_scattered():
    free = {name for name, case in CASES.items() if ray_variant(plan_rays(*case[:2])) == "free"}
    assert free == {"cone-steep", "near-circle", "free-poses"}


@pytest.mark.skipif(DEVICE == "cpu", reason="the interpreter adds in one order anyway")
@pytest.mark.parametrize("feed", [0, 40])
def test_the_adjoint_is_deterministic_and_can_be_captured_in_a_graph(feed):
    beam = ConeBeam(turn(90, 720), 70, 96, 2, 2, 300, 600, feed=feed, start_z=-feed)
    A = Projector(beam, Grid((80, 64, 64)), "triton")
    x, other = torch.randn(2, 80, 64, 64, device=DEVICE)
    expected = A.T(A(other))
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = A.T(A(x))
    x.copy_(other)
    for _ in range(3):
        graph.replay()
        assert torch.equal(found, expected)


@pytest.mark.parametrize("case", ["parallel", "helix"])
def test_tables_are_built_once_for_equal_geometries_and_without_waiting(case):
    geometry, grid, _ = CASES[case]
    beam = geometry.replace(offset=0.123)
    with FakeGPU() as fake:
        tables = [gpu.columns.columns_of(plan_rays(b, grid), fake.device) for b in (beam, beam.replace())]
        assert {table.device for table in tables[0]} == {fake.device}
    assert tables[0] is tables[1]
    assert (fake.copies.total(), fake.waits.total()) == (2, 0)
    del tables, beam
    gc.collect()
    assert fake.held == 0


def test_a_distant_source_costs_no_precision():
    rays = plan_rays(FanBeam(turn(3, start=40), 21, 1.1, 1e6, 1.1e6), GRID)
    assert_matches_the_reference("project", rays, 1)


@pytest.mark.skipif(DEVICE != "cpu", reason="needs memory that costs nothing until it is touched")
@pytest.mark.parametrize("variant", ["short", "free"])
def test_a_volume_of_more_than_two_to_the_31_voxels(variant, monkeypatch):
    try:
        memory = mmap.mmap(-1, 4 * 1204 * 2052 * 1028)
    except OSError:
        pytest.skip("needs 10 GB of address space")
    packed = torch.frombuffer(memory, dtype=torch.float32).view(1, 1204, 2052, 1028, 1)
    packed[0, 1197, 1025:1027, 513:515] = 3.0
    monkeypatch.setattr(gpu, "ray_variant", lambda _: variant)
    for module in (gpu.joseph, gpu.poses):
        monkeypatch.setattr(module, "pack", lambda _: packed)
    # One ray, up the last ten rows of y.
    rays = plan_rays(ConeBeam([0.0], 1, 1, 1.0, 1.0, 5, 10), Grid((1024, 1200, 2048), 1.0, (0, -595, 0)))
    assert gpu.project(torch.empty(1), rays).item() == pytest.approx(3.0)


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
@pytest.mark.usefixtures("large_tiles")
@pytest.mark.parametrize("function", gpu.__all__)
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
    assert tried == [(4, *variant(views))]


@pytest.mark.parametrize("variant", ["short", "tall", "free"])
def test_the_first_use_check_has_a_scan_for_each_variant_of_the_projector(variant):
    assert ray_variant(plan_rays(*first_use._scan(3, variant, "flat"))) == variant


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
