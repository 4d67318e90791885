"""Cones against the exact chords of balls and cylinders."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from ctlearn.errors import InputError
from ctlearn.geometry import ConeBeam, Grid, PoseBeam, leaning
from ctlearn.operators import FBP, Projector
from tests.exact import Ball, Cylinder, rays, relative_error
from tests.operators.cases import orbit, turn

BALL, GRID = Ball((6.0, -4.0, 2.0), 24.0), Grid((48, 56, 62), (1.2, 1.1, 1.0), (1.0, -2.0, 3.0))
CIRCLE = ConeBeam(turn(120), 56, 96, 2.3, 1.7, 200, 400)
POSES = orbit(turn(120), 56, 96, 2.3, 1.7, 200, 400)
FOCUS = np.array([[0.4, 0, 0], [-0.4, 0, 0], [0.4, -5.45, 0.66], [-0.4, -5.45, 0.66]])  # a clinical tube's
WATER = Cylinder((20.0, -10.0), 100.0, mu=0.0192)


def moved(beam, rotation_vector, shift=(0, 0, 0)):
    """The whole scanner, turned about the origin and then shifted."""
    rotate = Rotation.from_rotvec(rotation_vector).apply
    source, center, *steps = (
        rotate(p.numpy()) for p in (beam.source, beam.detector_center, beam.bin_step, beam.row_step)
    )
    return PoseBeam(source + shift, center + shift, *steps, beam.rows, beam.bins)


def tilted(beam, about, degrees):
    """Each view's panel, turned about one of that view's own vectors."""
    axes = torch.nn.functional.normalize(getattr(beam, about)).numpy()
    rotate = Rotation.from_rotvec(np.radians(degrees) * axes).apply
    return beam.replace(bin_step=rotate(beam.bin_step.numpy()), row_step=rotate(beam.row_step.numpy()))


def as_poses(beam):
    start, end = rays(beam)
    steps = end[:, 0, 1] - end[:, 0, 0], end[:, 1, 0] - end[:, 0, 0]
    return PoseBeam(start[:, 0, 0], end.mean((1, 2)), *steps, beam.rows, beam.bins)


def helix(pitch, views=240, turns=3, **options):
    """Eight rows, which are 16 mm high at the axis."""
    angles = turn(views * abs(turns), 360 * turns, 37)
    return ConeBeam(angles, 8, 200, 3.5, 2.5, 400, 700, feed=16 * pitch, **options)


FEW = CIRCLE[::17]
SCANS = {
    "flat": FEW.replace(offset=3.3, row_offset=-2.6),
    "arc": FEW.replace(detector="arc", offset=-1.25),
    "helix": FEW.replace(rows=16, feed=-40, start_z=20),
    "flying-focus": FEW.replace(table=np.linspace(-9, 9, 8), source_shift=5 * np.tile(FOCUS, (2, 1))),
    "steep": ConeBeam(turn(5), 40, 40, 5.0, 5.0, 40, 80),
    "source-inside": ConeBeam(turn(5), 20, 20, 2.0, 2.0, 12, 80),
    "one-view": CIRCLE[13],
    "one-row": FEW.replace(rows=1),
    "tilted-panel": tilted(POSES[::17], "bin_step", 25),
    "free-poses": orbit(turn(8), 56, 96, 2.3, 1.7, 200, 400, wobble=2.0),
}


@pytest.mark.parametrize("geometry", SCANS.values(), ids=list(SCANS))
def test_projections_are_the_chords_of_a_ball(geometry):
    A, image, exact = Projector(geometry, GRID), BALL.image(GRID, 2), BALL.exact_line_integrals(geometry)
    assert relative_error(A(image), exact) < 0.03
    assert min(relative_error(A(image.flip(axis)), exact) for axis in (1, 2)) > 0.03


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_voxel_lands_on_the_documented_cell(backend):
    image = torch.zeros(9, 9, 9)
    image[7, 4, 6] = 1  # x = 2, y = 0, z = 3; magnified twice at angle zero
    sinogram = Projector(ConeBeam([0.0], 21, 31, 1.0, 1.0, 100, 200), Grid((9, 9, 9)), backend)(image)
    assert np.unravel_index(int(sinogram.argmax()), (21, 31)) == (10 + 6, 15 + 4)


@pytest.mark.parametrize("pose", [False, True])
def test_unequal_voxels_and_cells_keep_a_ball_round(pose):
    ball, grid = Ball((3.0, -2.0, 0.5), 14.0), Grid((12, 40, 56), (3.0, 1.0, 0.7))
    geometry = ConeBeam(turn(90), 31, 48, 2.6, 1.7, 300, 600)
    geometry = moved(as_poses(geometry), (0.3, -0.2, 0.1)) if pose else geometry
    exact, truth = ball.exact_line_integrals(geometry), ball.image(grid)
    assert relative_error(Projector(geometry, grid)(truth), exact) < 0.07  # the radius is under five slices
    image = FBP(geometry, grid)(exact) * ball.interior(grid, -1)
    for position, center in zip(grid.positions(), ball.center[::-1], strict=True):
        assert (image * position).sum() / image.sum() == pytest.approx(center, abs=0.1)
        spread = (image * (position - center) ** 2).sum() / image.sum()
        assert spread == pytest.approx(ball.radius**2 / 5, rel=0.03)


ORBITS = {
    "full": CIRCLE,
    "arc": CIRCLE.replace(detector="arc", offset=1.25, row_offset=2.5),
    "few-views": CIRCLE[::2],
    "both-0-and-360": CIRCLE.replace(angles=np.linspace(0, math.tau, 121)),
    "two-turns": CIRCLE.replace(angles=turn(121, 720)),
    "short": CIRCLE.replace(angles=turn(80, 205, 37)),
    "short-backward": CIRCLE.replace(angles=turn(80, -205, 37)),
    "short-wrapping": CIRCLE.replace(angles=turn(80, 205, 300) % math.tau),
    "offset": CIRCLE.replace(angles=turn(180), bins=100, bin_size=1.0, offset=30),
    "offset-other-side": CIRCLE.replace(angles=turn(180, -360), bins=100, bin_size=1.0, offset=-30),
    "flying-focus": CIRCLE.replace(detector="arc", source_shift=np.tile(FOCUS, (30, 1))),
    "poses": POSES,
    "poses-wobbling": orbit(turn(120), 56, 96, 2.3, 1.7, 200, 400, wobble=0.02),
    "poses-oval": POSES.replace(source=POSES.source * torch.tensor([1.05, 0.95, 1])),
    "poses-short": as_poses(CIRCLE.replace(angles=turn(80, -205, 37))),
    "poses-offset": as_poses(CIRCLE.replace(angles=turn(180), bins=100, bin_size=1.0, offset=-30)),
    "poses-mirrored": POSES.replace(bin_step=-POSES.bin_step),
    "poses-upside-down": POSES.replace(row_step=-POSES.row_step),
    "poses-sideways": POSES.replace(bin_step=POSES.row_step, row_step=POSES.bin_step, rows=96, bins=56),
    "poses-turned": tilted(POSES, "row_step", 15),
    "poses-leaning": tilted(POSES, "bin_step", 15),
    "poses-leaning-far": tilted(POSES.replace(rows=112), "bin_step", 60),
    "poses-rolled": tilted(POSES, "source", 3),
}


@pytest.mark.parametrize("geometry", ORBITS.values(), ids=list(ORBITS))
def test_fdk_recovers_a_ball_near_the_mid_plane(geometry):
    grid = Grid((7, *GRID.shape[1:]), GRID.spacing, (0, *GRID.center[1:]))
    image = FBP(geometry, grid)(BALL.exact_line_integrals(geometry)) / BALL.mu
    assert (image[BALL.interior(grid)] - 1).abs().max() < 0.01
    assert abs(image[BALL.exterior(grid) & geometry.sees(grid)].mean()) < 0.01


@pytest.mark.parametrize(
    "change", [{"angles": [0.3]}, {"rows": 1}, {"bins": 1}, {"rows": 1, "feed": 1.0}], ids=str
)
@pytest.mark.parametrize("slices", [1, 3])
def test_one_view_row_bin_or_slice(change, slices):
    geometry, grid = CIRCLE.replace(**change), Grid((slices, 5, 7), 0.2, (0.5, 0, 0))
    image = FBP(geometry, grid)(BALL.exact_line_integrals(geometry))
    assert image.shape == grid.shape
    assert image.isfinite().all()
    if "rows" in change:
        assert image[slices // 2].mean() == pytest.approx(BALL.mu, rel=0.01)


@pytest.mark.parametrize("rotation", [(0, math.pi / 2, 0), (0.5, -0.7, 2.0)])
def test_fdk_about_any_point_and_axis(rotation):
    center = (300.0, -120.0, 75.0)
    geometry, ball = moved(POSES, rotation, center), Ball((303.0, -122.0, 76.0), 24.0)
    grid = geometry.default_grid().with_shape((48, 48, 48))
    assert grid.center == pytest.approx(center[::-1])
    image = FBP(geometry, grid)(ball.exact_line_integrals(geometry)) / ball.mu
    assert (image[ball.interior(grid, 2)] - 1).abs().max() < 0.02
    assert geometry.sees(grid)[ball.interior(grid, 0)].all()


@pytest.mark.parametrize("lean", [35, -60])
def test_a_laminography_recovers_what_does_not_change_along_the_axis(lean):
    geometry, rod = leaning(CIRCLE, lean), Cylinder((4.0, -3.0), 14.0, mu=0.02)
    grid = Grid((3, 48, 48), 1.0)
    image = FBP(geometry, grid)(rod.exact_line_integrals(geometry)) / rod.mu
    assert (image[rod.interior(grid)] - 1).abs().max() < 0.02
    assert abs(image[rod.exterior(grid) & geometry.sees(grid)].mean()) < 0.01


_STEADY = helix(1)
HELICES = {
    f"{kind}-{pitch}": helix(pitch, detector=kind) for kind in ("flat", "arc") for pitch in (0.5, 1, 1.4)
}
HELICES |= {
    "backward": helix(1, turns=-3),
    "downward": helix(-1, offset=1.25, row_offset=1.5),
    "shuffled": _STEADY[np.random.default_rng(0).permutation(720)],
    "uneven-table": _STEADY.replace(
        angles=_STEADY.angles % math.tau, feed=0, table=_STEADY.heights() + 2.5 * (_STEADY.angles / 3).sin()
    ),
    "flying-focus": helix(1, detector="arc", source_shift=np.tile(FOCUS, (180, 1))),
}


@pytest.mark.parametrize("geometry", HELICES.values(), ids=list(HELICES))
def test_a_helix_recovers_water_everywhere_in_its_field(geometry):
    whole = geometry.default_grid()
    grid = whole.with_shape((whole.shape[0], 64, 64))
    hu = 1000 * (FBP(geometry, grid)(WATER.exact_line_integrals(geometry)) / WATER.mu - 1)
    inside = WATER.interior(grid, 2)  # nearer the surface, rays of no width alias as they do in a plane
    assert hu[inside & geometry.sees(grid)].abs().max() < 3
    assert geometry.sees(grid)[2:-2][inside[2:-2]].all()


@pytest.mark.parametrize(
    ("pitch", "options"),
    [
        (0.5, {"offset": 45}),
        (1, {"offset": -45, "detector": "arc"}),
        (-0.8, {"offset": 30, "row_offset": 1.5}),
    ],
)
def test_a_helix_with_an_offset_detector_recovers_water_that_no_view_holds_whole(pitch, options):
    geometry = helix(pitch, turns=4, start_z=-34 * pitch, **options).replace(bins=130)
    rays = [geometry.replace(offset=geometry.offset + k / 3) for k in (-1, 0, 1)]
    sinogram, grid = sum(map(WATER.exact_line_integrals, rays)) / 3, Grid((8, 64, 64), (2, 4, 4))
    assert sinogram[..., [0, -1]].amax(-1).min() > 2
    hu = 1000 * (FBP(geometry, grid, "hann")(sinogram) / WATER.mu - 1)
    assert hu[WATER.interior(grid, 2)].abs().max() < 3


def test_a_window_and_bins_of_some_width_make_water_right_up_to_its_surface():
    geometry, grid = helix(1.4, turns=2, start_z=-22), Grid((8, 180, 180), 1.4)
    sinogram = sum(WATER.exact_line_integrals(geometry.replace(offset=k / 3)) for k in (-1, 0, 1)) / 3
    hu = 1000 * (FBP(geometry, grid, "hann")(sinogram) / WATER.mu - 1)
    assert hu[WATER.interior(grid, 3)].abs().max() < 3


@pytest.mark.parametrize(("pitch", "offset"), [(0.5, 0), (1, 0), (1.4, 0), (0.7, 28)])
def test_a_helix_puts_a_ball_in_its_place(pitch, offset):
    turns = math.ceil(5 / pitch)
    geometry = ConeBeam(turn(90 * turns, 360 * turns, -180 * turns), 16, 80, 2, 2, 200, 400, feed=16 * pitch)
    geometry = geometry.replace(offset=offset)
    image, truth = FBP(geometry, GRID)(BALL.exact_line_integrals(geometry)), BALL.image(GRID, 2)
    # With an offset, most lines have no opposite ray whose cone-beam error would cancel theirs.
    assert (image[BALL.interior(GRID)] / BALL.mu - 1).abs().max() < (0.02 if offset else 0.01)
    seen = geometry.sees(GRID)
    assert (
        relative_error(image[seen], truth[seen]) < 0.08 < relative_error(image[seen], truth.roll(1, 0)[seen])
    )


def test_a_slower_helix_uses_its_extra_dose():
    def noise(pitch):
        geometry = helix(pitch, views=60, turns=8, start_z=-64 * pitch)
        return FBP(geometry, Grid((16, 48, 48), 2.0))(torch.randn(geometry.shape)).std()

    assert noise(0.5) / noise(1) == pytest.approx(0.5**0.5, rel=0.1)


@pytest.mark.parametrize("pose", [False, True])
@pytest.mark.parametrize("feed", [0, 30])
def test_the_field_of_view_is_where_a_long_cylinder_is_measured(feed, pose):
    cone = ConeBeam(turn(108, 1080), 16, 64, 4, 4, 200, 400, row_offset=3, feed=feed, start_z=50)
    geometry, grid = as_poses(cone) if pose else cone, Grid((100, 25, 25), (2, 6, 6), (100, 0, 0))
    z, y, x = (p.expand(grid.shape).numpy()[..., None] for p in grid.positions())
    t = cone.angles.numpy()
    height = (z - 50 - feed * t / math.tau) * 400 / (200 - x * np.sin(t) + y * np.cos(t))
    views = torch.from_numpy((abs(height / 4 - 3) <= 8).sum(-1))
    seen, distance = geometry.sees(grid), torch.from_numpy(np.hypot(x, y)[..., 0])
    assert views[seen].min() >= (18 if feed else 108)  # half a turn, or all
    assert seen[(distance < 60) & (views >= (36 if feed else 108))].float().mean() > 0.97
    assert distance[seen].max() == pytest.approx(200 * math.sin(math.atan(128 / 400)), abs=1)


_LINE = np.linspace(-50, 50, 120)[:, None] * [1, 0, 0] + [0, -200, 0]


@pytest.mark.parametrize(
    ("geometry", "reason"),
    [
        (helix(2), "pitch reaches 2.00"),
        (helix(0, table=np.linspace(0, 50, 720)).replace(angles=np.zeros(720)), "turns 0°"),
        (helix(1.2, offset=60), "offset by 60 bins, and its pitch reaches 1.20"),
        (helix(1, offset=60)[:200], "offset by 60 bins, and its gantry turns 29"),
        (helix(1, offset=-110), "misses the axis"),
        (helix(1, views=3), "120° between two views"),
        (helix(0, table=np.repeat([0, 10, 20], 240)), "table jumps by 10 mm"),
        (as_poses(helix(1, views=20)), "along its axis"),
        (SCANS["free-poses"], "nearest circle"),
        (
            POSES.replace(
                source=_LINE,
                **{k: getattr(POSES, k)[[0] * 120] for k in ("detector_center", "bin_step", "row_step")},
            ),
            "along a line",
        ),
        (tilted(POSES, "source", 20), "rolled by 20°"),
        (tilted(POSES, "row_step", 60), "faces 60° away"),
        (SCANS["source-inside"], "holds the source"),
    ],
)
def test_fbp_refuses_what_it_has_no_formula_for(geometry, reason):
    with pytest.raises(InputError, match=f"{reason}.*sirt.*cgls"):
        FBP(geometry, GRID)
