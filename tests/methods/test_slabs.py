"""The planner's slabs hold all that they need, and a solver's join without seams."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.geometry.detector import detector_part
from ctlearn.methods.common import sweep
from ctlearn.methods.common.slabs import Budget, Planner, gaps
from ctlearn.physics.long_object import select_rays
from ctlearn.physics.noise import add_noise
from tests.exact import Ball, Cylinder
from tests.fake_gpu import FakeGPU

N = 48
GRID = ct.Grid((N, N, N))
ORBIT = N / 2 / math.tan(math.radians(12))
CONE = ct.ConeBeam(torch.arange(32) * math.tau / 32, N, N, 2, 2, ORBIT, 2 * ORBIT)
PARTS = [Cylinder((1.0, -1.0), 20.0, 0.05)]
PARTS += [Ball((11 * math.cos(z), 11 * math.sin(z), z), 4.0, 0.04 * (-1) ** z) for z in range(-26, 27, 3)]


def scan_of(beam, parts=PARTS, grid=GRID):
    lines = sum(part.exact_line_integrals(beam) for part in parts)
    return ct.Scan(add_noise(lines, torch.tensor(1e5), 0, 0), beam, grid, 1e5)


def in_slabs(method, scan, thickness, device="cpu"):
    planner = Planner(method, scan.geometry, scan.grid, scan.leading)
    slabs = sweep.Sweep(method, planner, partial(select_rays, scan), Budget(1e9), torch.device(device))
    return sweep._joined(slabs, scan, slabs.planner.plan(slabs.budget, thickness)).image


def slice_errors(image, scan, counted=True):
    """The RMS error of each slice that is mostly seen."""
    seen = scan.field & counted
    squares = ((image - sum(part.image(scan.grid, 2) for part in PARTS)).square() * seen).sum((1, 2))
    pixels = seen.sum((1, 2))
    return (squares / pixels).sqrt()[pixels > pixels.max() / 2]


@given(
    st.integers(1, 300), st.floats(1e5, 1e8), st.integers(1, 5), st.sampled_from(["fbp", "tv"]), st.booleans()
)
def test_a_plan_tiles_the_slices_within_its_budget(depth, memory, processes, name, stack):
    beam, grid = (CONE.fan, ct.Grid((N, N))) if stack else (CONE, ct.Grid((depth, N, N), (N / depth, 1, 1)))
    planner = Planner(ct.load(name), beam, grid, (depth,) if stack else ())
    cores = planner.plan(Budget(memory), processes=processes)
    assert [z for core in cores for z in core] == list(range(depth))
    assert (
        sorted((core for k in range(processes) for core in planner.share(cores, k, processes)), key=min)
        == cores
    )
    if planner.least_need().fits(Budget(memory)):
        assert all(planner.need(planner.slab(core)).fits(Budget(memory)) for core in cores)
    if planner.context:
        assert all(planner.slab(core).slices.start % 4 == 0 for core in cores)
    assert gaps(cores[1:-1], depth) == ([cores[0], cores[-1]] if len(cores) > 2 else [range(depth)])


@settings(max_examples=6)
@given(
    st.sampled_from([0, 6, 14]),
    st.sampled_from(["flat", "arc"]),
    st.sampled_from([0.0, 5.0]),
    st.floats(-3, 3),
    st.sampled_from([0.6, 1.0, 2.5]),
)
def test_fbp_of_any_circle_or_helix_is_the_same_in_slabs(feed, detector, offset, height, spacing):
    angles = torch.arange(120 if feed else 24) * math.tau / 24
    beam = ct.ConeBeam(angles, 16, 20, 2, 2, 40, 80, detector, offset, 1.0, feed, -2.5 * feed)
    scan = ct.Scan(torch.rand(beam.shape), beam, ct.Grid((14, 12, 12), (spacing, 1, 1), (height, 1, -2)))
    fbp = ct.load("fbp", plain=True)
    whole = fbp.reconstruct(scan).image
    # A helix's weights fade out at its ends along a table, which a slab samples at other angles.
    tolerance = (0.1 if feed else 1e-3) * float(whole.std())
    torch.testing.assert_close(in_slabs(fbp, scan, 4), whole, rtol=0, atol=tolerance)


def test_fbp_of_a_tilted_panel_is_the_same_in_slabs():
    v = CONE.vectors()
    beam = ct.PoseBeam(v.source, v.center, 2 * v.across + 0.02 * v.up, v.up - 0.04 * v.across, N, N)
    scan, fbp = scan_of(beam), ct.load("fbp")
    whole = fbp.reconstruct(scan).image
    assert (in_slabs(fbp, scan, 12) - whole)[6:-6, PARTS[0].interior(GRID)[0]].abs().max() < 0.01 * 0.05


HELIX = ct.ConeBeam(torch.arange(160) * math.tau / 32, 16, N, 2, 2, 100, 200, feed=16, start_z=-40)
CASES = {
    "circle": (CONE, GRID),
    "helix": (HELIX, GRID),
    "zoomed": (CONE, ct.Grid((N, 24, 24))),
    "truncated": (detector_part(CONE, "bin", range(8, 40)), ct.Grid((N, 32, 32))),
}


@pytest.mark.parametrize("case", CASES)
def test_no_slice_of_a_solver_s_slabs_is_much_worse_than_in_one_piece(case):
    scan, tv = scan_of(CASES[case][0], grid=CASES[case][1]), ct.load("tv", iterations=20)
    whole, slabs = (
        slice_errors(image, scan) for image in (tv.reconstruct(scan).image, in_slabs(tv, scan, 12))
    )
    assert slabs.norm() < 1.1 * whole.norm()
    assert (slabs / whole).max() < 1.2


def test_metal_in_one_slab_leaves_no_streaks_in_the_next():
    """If each slab judges by itself whether it has metal, the worst slice has 4.4 times the error."""
    metal, tv = Ball((-6.0, 4.0, 14.0), 2.5, 1.5), ct.load("tv", iterations=20)
    scan = scan_of(CONE, [*PARTS, metal])
    scan = scan.replace(sinogram=scan.sinogram - 0.04 * metal.exact_line_integrals(CONE) ** 2)
    images = tv.reconstruct(scan).image, in_slabs(tv, scan, 12)
    whole, slabs = (slice_errors(image, scan, metal.exterior(GRID)) for image in images)
    assert (slabs / whole).max() < 1.5


def test_a_coarse_image_that_is_too_large_is_made_in_slabs_too(monkeypatch):
    scan, tv = scan_of(CONE), ct.load("tv", iterations=20)
    expected, solved, forward = slice_errors(in_slabs(tv, scan, 12), scan), [], sweep._Rough.forward
    monkeypatch.setattr(sweep, "_SMALL", 8000)
    monkeypatch.setattr(sweep._Rough, "working_copies", (50_000, 6))
    monkeypatch.setattr(sweep._Rough, "forward", lambda *given: solved.append(1) or forward(*given))
    assert slice_errors(in_slabs(tv, scan, 12), scan).norm() < 1.05 * expected.norm()
    assert len(solved) > 2


def test_slabs_fit_the_memory_that_a_gpu_has_free():
    scan, tv = scan_of(CONE), ct.load("tv", iterations=2)
    planner = Planner(tv, scan.geometry, scan.grid)
    with FakeGPU() as gpu:
        assert len(planner.plan(Budget.free(torch.device("cuda")))) == 1
        gpu.free = planner.need_at_once().device / 1.5
        cores = planner.plan(Budget.free(torch.device("cuda")))
        image = in_slabs(tv, scan, len(cores[0]), "cuda").cpu()
    assert len(cores) > 1
    assert not gpu.on_cpu
    torch.testing.assert_close(image, in_slabs(tv, scan, len(cores[0])), rtol=0, atol=1e-4)
