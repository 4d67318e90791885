"""The patient is a set of discs or balls with exact line integrals. The prior lacks the finest of them."""

import math
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import ctlearn as ct
from ctlearn.geometry import orbit
from ctlearn.physics import WATER, to_hu
from ctlearn.physics.noise import add_noise
from ctlearn.physics.spectral import attenuation
from tests.exact import Ball

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# In the local scanner's frame, as (x, y, z), radius and attenuation. The first two overlap and make the skin.
BODY = [
    ((12, -5, 2), 44, WATER),
    ((40, 22, 12), 18, WATER),
    ((-15, -20, -4), 9, WATER),
    ((25, -28, 6), 6, -0.9 * WATER),
    ((-8, 20, -6), 5, 1.5 * WATER),
    ((4, 4, 0), 3, 0.5 * WATER),
]
DETAIL = ((-3, -2, 0), 2.2, 0.6 * WATER)
GRID, CUBE = ct.Grid((64, 64), 0.25), ct.Grid((28, 28, 28), 0.5)


def turn(views):
    return torch.arange(views) * math.tau / views


FAN = ct.FanBeam(turn(240), 112, 0.5, 200, 400)
CONE = ct.ConeBeam(turn(72), 56, 56, 1.0, 1.0, 200, 400)


def balls(ndim, parts):
    return [Ball(center[:ndim], radius, mu) for center, radius, mu in parts]


def scan_of(beam, grid=None, parts=(*BODY, DETAIL)):
    return ct.Scan(sum(ball.exact_line_integrals(beam) for ball in balls(beam.ndim, parts)), beam, grid)


def prior_of(shape, spacing, pose=None, parts=BODY):
    """A volume in whose LPS frame the local scanner has the 4 × 4 `pose`."""
    grid = ct.Grid(shape, spacing)
    mu = sum(ball.image(grid, 4 if len(shape) == 2 else 2) for ball in balls(len(shape), parts))
    volume = ct.Volume(to_hu(mu), (1.0, *grid.spacing)[-3:])
    return volume if pose is None else ct.Volume(volume.hu, affine=pose @ volume.affine)


def pose_of(shift, degrees, scale=1.0):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = scale * Rotation.from_rotvec(degrees, degrees=True).as_matrix(), shift
    return torch.from_numpy(matrix)


def hu_error(image, grid):
    """The worst mean error in water, in the insert and in the detail that only the local scan holds."""
    water, insert, detail = balls(grid.ndim, [BODY[0], BODY[-1], DETAIL])
    plain = water.interior(grid) & insert.exterior(grid) & detail.exterior(grid)
    regions = [(plain, 0), (insert.interior(grid, 2), 500), (detail.interior(grid, 1.5), 600)]
    return max(abs(float(to_hu(image)[region].mean()) - hu) for region, hu in regions)


def misplacement(result, pose):
    """In mm, of points 20 mm from the centre."""
    difference = torch.tensor(result.info["transform"], dtype=torch.float64) - pose
    return float((20 * difference[:3, : result.scan.grid.ndim]).abs().max() + difference[:3, 3].norm())


PRIOR, LOCAL = prior_of((128, 128), 1.0), scan_of(FAN, GRID)


@pytest.fixture(scope="module")
def volume():
    return prior_of((50, 80, 84), (2.0, 1.5, 1.5))


@pytest.mark.parametrize(
    "beam",
    [
        FAN,
        FAN.replace(detector="arc", offset=1.25),
        FAN[:160],
        ct.ParallelBeam(turn(240)[:120], 112, 0.25),
    ],
    ids=["flat", "arc", "short", "parallel"],
)
@pytest.mark.parametrize("refine", [False, True])
def test_compensation_restores_the_hu_that_truncation_shifts(beam, refine):
    result = ct.load("voi", prior=PRIOR, refine=refine).reconstruct(scan_of(beam, GRID))
    assert hu_error(result.image, GRID) < 8
    assert hu_error(result.stages["uncompensated"], GRID) > 500
    assert hu_error(result.stages["prior"], GRID) > 500


def test_the_default_grid_is_right_to_its_corners():
    result = ct.load("voi", prior=PRIOR).reconstruct(scan_of(FAN.replace(angles=turn(1200))))
    grid = result.scan.grid
    water = torch.stack([ball.exterior(grid, 8) for ball in balls(2, [*BODY[1:], DETAIL])]).all(0)
    assert not FAN.sees(grid)[water].all()
    assert to_hu(result.image)[water].abs().quantile(0.99) < 50


def test_a_given_voi_replaces_the_scans_grid():
    voi = {"shape": [56, 48], "spacing": 0.25, "center": [1, 0.5]}
    result = ct.load("voi", prior=PRIOR, voi=voi).reconstruct(LOCAL.replace(grid=ct.Grid((128, 128))))
    assert result.scan.grid == ct.Grid(**voi)
    assert hu_error(result.image, result.scan.grid) < 8


@pytest.mark.parametrize("solver", ["sirt", {"name": "cgls", "iterations": 12}, {"filter": "hann"}], ids=str)
def test_other_solvers_reconstruct_the_rest(solver):
    scan = LOCAL.replace(photons=1e6)
    assert hu_error(ct.load("voi", prior=PRIOR, solver=solver).reconstruct(scan).image, GRID) < 25


@settings(max_examples=8, phases=[Phase.generate])
@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(-5, 5), st.floats(0.8, 1.2))
def test_refinement_finds_shift_rotation_and_scale(x, y, degrees, scale):
    pose = pose_of((x, y, 0), (0, 0, degrees), scale)
    result = ct.load("voi", prior=prior_of((128, 128), 1.0, pose)).reconstruct(LOCAL)
    assert misplacement(result, pose) < 0.1
    assert result.info["refined shift (mm)"] == pytest.approx([x, y], abs=0.1)
    assert result.info["refined rotation (degrees)"] == pytest.approx(degrees, abs=0.1)
    assert hu_error(result.image, GRID) < 8
    assert result.volume().spacing[1:] == pytest.approx(GRID.spacing)
    middle = result.volume().affine @ torch.tensor([31.5, 31.5, 0, 1], dtype=torch.float64)
    assert middle[:2].tolist() == pytest.approx([x, y], abs=0.1)


def test_noise_an_implant_and_another_spectrum_leave_the_pose_alone():
    implant = ((3, -4, 0), 2.5, 4 * WATER)
    integrals = 1.1 * scan_of(FAN, parts=[*BODY, implant]).sinogram
    scan = ct.Scan(add_noise(integrals, torch.tensor(1e5), 0), FAN, GRID)
    pose = pose_of((3, -2, 0), (0, 0, 4))
    result = ct.load("voi", prior=prior_of((128, 128), 1.0, pose)).reconstruct(scan)
    assert misplacement(result, pose) < 0.15
    assert result.info["gain"] == pytest.approx(1.1, abs=0.003)


def test_energy_channels_are_registered_together_whatever_their_order():
    """The prior shows 70 keV. The denser balls are bone, whose contrast is far higher at 40 keV."""
    kev, bones = [40, 70, 110], [BODY[2], BODY[4], BODY[5]]
    soft, bone = (scan_of(FAN, parts=parts).sinogram for parts in ([*BODY[:2], BODY[3]], bones))
    water = attenuation("water", kev) / WATER
    excess = attenuation("bone", kev) / attenuation("water", kev) - 1
    sinogram = torch.stack([w * (soft + e / excess[1] * bone) for w, e in zip(water, excess, strict=True)])
    pose = pose_of((3, -2, 0), (0, 0, 4))
    method = ct.load("voi", prior=prior_of((128, 128), 1.0, pose))
    rising, falling = (
        method.reconstruct(ct.Scan(sinogram[k].float(), FAN, GRID, spectrum=ct.Spectrum(kev, np.eye(3)[k])))
        for k in ([0, 1, 2], [2, 1, 0])
    )
    assert misplacement(rising, pose) < 0.5
    for name in ("scale", "mismatch"):
        assert rising.info[name] == pytest.approx(falling.info[name], abs=1e-3)


def test_the_audit_allows_for_the_background():
    scan = ct.Scan(add_noise(LOCAL.sinogram, torch.tensor(1e4), 0), FAN, GRID, photons=1e4)
    method = ct.load("voi", prior=PRIOR, refine=False)
    found = method.reconstruct(scan).audit.summary()
    assert 0.5 < found["residual"] < 1.5
    assert found["flagged_regions"] == 0
    spoilt = method.reconstruct(scan)
    spoilt.image += Ball((3, -4), 0.8, 0.5 * WATER).image(GRID)
    assert spoilt.audit.flagged[16, 44]


def test_a_wrong_magnification_is_named():
    scan = LOCAL.replace(geometry=FAN.replace(source_to_center=200 / 1.1))
    with pytest.warns(UserWarning, match=r"magnification seems off: its mm measure 1\.(100|099|101)"):
        ct.load("voi", prior=PRIOR).reconstruct(scan)


def test_a_poor_match_is_refused_unless_the_user_fixed_the_pose():
    other = prior_of((128, 128), 1.0, parts=[((0, 0, 0), 50, WATER), ((20, 0, 0), 12, WATER)])
    with pytest.raises(ct.InputError, match="matches the local scan poorly"):
        ct.load("voi", prior=other).reconstruct(LOCAL)
    with pytest.warns(UserWarning, match="poorly.*refine=true"):
        ct.load("voi", prior=PRIOR, transform=pose_of((9, 0, 0), (0, 0, 0)), refine=False).reconstruct(LOCAL)


@pytest.mark.parametrize("bias", ["prior", {"center": [3, -4], "radius": 2, "hu": 0}], ids=str)
def test_bias_correction_removes_an_offset(bias):
    """The local scan also crosses a ring, which the prior lacks."""
    scan = scan_of(FAN, GRID, [*BODY, DETAIL, ((0, 0, 0), 90, WATER), ((0, 0, 0), 89, -WATER)])
    result = ct.load("voi", prior=PRIOR, refine=False, bias=bias).reconstruct(scan)
    offset = 1000 * 2 / (math.pi * FAN.field_radius)  # FBP of a constant 2 mm of water, at the centre
    assert result.info["bias removed (HU)"] == pytest.approx(offset, rel=0.2)
    assert hu_error(result.stages["compensated"], GRID) > 40
    assert hu_error(result.image, GRID) < 10


def test_the_prior_may_be_a_scan_or_a_file(tmp_path):
    whole = scan_of(ct.FanBeam(turn(240), 150, 2.0, 300, 600))
    ct.write_scan(whole, tmp_path / "scan.h5")
    for name in ("volume.h5", "volume.nii.gz", "dicom"):
        ct.write_volume(PRIOR, tmp_path / name)
    for prior in [whole, *tmp_path.iterdir()]:
        assert hu_error(ct.load("voi", prior=prior).reconstruct(LOCAL).image, GRID) < 10, prior


def test_each_slice_of_a_stack_has_its_own_prior():
    wider = [((12, -5, 0), 50, WATER), *BODY[1:]]
    prior = ct.Volume(torch.cat([PRIOR.hu, prior_of((128, 128), 1.0, parts=wider).hu]), (5, 1, 1))
    scan = LOCAL.replace(
        sinogram=torch.stack([LOCAL.sinogram, scan_of(FAN, parts=[*wider, DETAIL]).sinogram])
    )
    result = ct.load("voi", prior=prior).reconstruct(scan)
    assert max(hu_error(image, GRID) for image in result.image) < 8
    assert result.volume().spacing[0] == pytest.approx(5)


def test_landmarks_place_a_2d_scan(tmp_path):
    pose = pose_of((300, -120, 0), (0, 0, 130))
    local = torch.tensor([[-32.0, -5, 0, 1], [12, -49, 0, 1], [58, 22, 0, 1]], dtype=torch.float64)
    rows = torch.cat([local[:, :2], (local @ pose.T)[:, :2] + 0.5 * torch.randn(3, 2)], 1).tolist()
    lines = [";".join([str(k), *(f"{v:.2f}" for v in row)]) for k, row in enumerate(rows, 1)]
    (path := tmp_path / "marks.csv").write_text(
        "\r\n".join(["n;x;y;X;Y", *lines]).replace(".", ","), "utf-16"
    )
    result = ct.load("voi", prior=prior_of((128, 128), 1.0, pose), landmarks=path).reconstruct(LOCAL)
    assert misplacement(result, pose) < 0.1


def skin(ndim, count=1500):
    """Noisy points on the side of the body where its two balls meet."""
    rng, spheres = np.random.default_rng(0), balls(ndim, BODY[:2])
    directions = rng.normal(size=(2, count, ndim))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    shells = [ball.center + ball.radius * d for ball, d in zip(spheres, directions, strict=True)]
    outer = [
        p[np.linalg.norm(p - b.center, axis=1) > b.radius] for p, b in zip(shells, spheres[::-1], strict=True)
    ]
    points = np.concatenate(outer)
    return points[points[:, 0] > 0] + rng.normal(0, 0.2, points[points[:, 0] > 0].shape)


def test_a_contour_places_a_2d_scan():
    pose = pose_of((300, -120, 0), (0, 0, 130))
    method = ct.load("voi", prior=prior_of((128, 128), 1.0, pose), surface=skin(2), refine=False)
    assert misplacement(method.reconstruct(LOCAL), pose) < 0.5


def test_a_surface_finds_the_skin_from_any_pose(volume):
    """Two balls leave the turn about their common axis open, so only their centres are checked."""
    pose = pose_of((200, -90, 700), (70, -100, 40))
    prior = ct.Volume(volume.hu, affine=pose @ volume.affine)
    with warnings.catch_warnings(action="ignore"):
        result = ct.load("voi", prior=prior, surface=skin(3), refine=False).reconstruct(
            scan_of(CONE[::6], CUBE)
        )
    centers = torch.tensor([[*center, 1] for center, *_ in BODY[:2]], dtype=torch.float64)
    found = torch.tensor(result.info["transform"], dtype=torch.float64)
    assert (centers @ (found - pose).T).norm(dim=1).max() < 0.7
    assert result.info["surface distance (mm)"] < 0.4


@pytest.mark.parametrize("beam", [CONE, orbit(CONE, (1, 0, 0), (0.5, 0.2, 1))], ids=["cone", "tilted"])
def test_landmarks_and_refinement_in_3d(volume, beam):
    pose = pose_of((200, -90, 700), (70, -100, 40))
    local = 40 * torch.tensor([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [-1, -1, 0]], dtype=torch.float64)
    rough = pose @ pose_of((2, -3, 2), (3, -2, 4))
    marks = torch.cat([local, local @ rough[:3, :3].T + rough[:3, 3]], 1)
    prior = ct.Volume(volume.hu, affine=pose @ volume.affine)
    result = ct.load("voi", prior=prior, landmarks=marks).reconstruct(scan_of(beam, CUBE))
    assert misplacement(result, pose) < 0.3
    assert hu_error(result.image, CUBE) < 30


def test_a_prior_from_a_tilted_gantry_is_not_taken_for_a_box():
    """Shearing the slices along y leaves a cylinder along y as it was."""
    mu = Ball((0, 0), 30).image(ct.Grid((40, 40), 2.0))[:, None].expand(40, 70, 40)
    affine = ct.Volume(mu, 2.0).affine
    affine[1, 2:] += torch.tensor([0.8, -0.8 * 19.5])
    beam = orbit(CONE, axis=(0, 1, 0))
    scan = ct.Scan(Ball((0, 0), 30).exact_line_integrals(CONE), beam, CUBE)
    result = ct.load("voi", prior=ct.Volume(to_hu(mu), affine=affine), refine=False).reconstruct(scan)
    assert result.image.mean() == pytest.approx(0.02, rel=0.005)


def test_a_scan_that_misses_the_voi_says_so():
    with pytest.raises(ct.InputError, match=r"does not cover the volume of interest.*28 × 28 mm.*\(30, 0\)"):
        ct.load("voi", prior=PRIOR, voi=ct.Grid((32, 32), 0.25, (0, 30))).reconstruct(LOCAL)
    with pytest.warns(UserWarning, match="does not cover the volume of interest.*holds (48|49|50)%"):
        ct.load("voi", prior=PRIOR, voi=ct.Grid((80, 80), 0.5)).reconstruct(LOCAL)


def test_a_prior_that_misses_the_field_says_so(volume):
    warnings.filterwarnings("ignore", "The prior matches")
    with pytest.raises(ct.InputError, match=r"prior does not cover the local field.*\(100, 0, 0\)"):
        ct.load("voi", prior=PRIOR, transform=[[1, 0, 100], [0, 1, 0]]).reconstruct(LOCAL)
    with pytest.raises(ct.InputError, match=r"prior does not cover.*wider field"):
        ct.load("voi", prior=prior_of((70, 70), 1.0), refine=False).reconstruct(LOCAL)
    with pytest.raises(ct.InputError, match=r"prior does not cover.*longer prior"):
        ct.load("voi", prior=ct.Volume(volume.hu[21:29], volume.spacing), refine=False).reconstruct(
            scan_of(CONE[::6], CUBE)
        )
    with pytest.raises(ct.InputError, match="own scan is truncated"):
        ct.load("voi", prior=LOCAL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": np.zeros((4, 4))}, "Volume\\(hu, spacing\\)"),
        ({"prior": "nowhere.h5"}, "nowhere.h5: There is no such file"),
        ({"prior": ct.Volume(torch.zeros(3, 8, 8), 1.0)}, "1 slices and the prior 3"),
        ({"refine": "no"}, "true or false"),
        ({"solver": "sart"}, "Did you mean 'sirt'"),
        ({"solver": "voi"}, "another method"),
        ({"voi": CUBE}, "voi: FanBeam is 2D"),
        ({"bias": True}, "bias is prior or"),
        ({"bias": {"center": [0, 0], "radius": 1}}, "needs a value for: hu"),
        ({"bias": {"center": [50, 0], "radius": 1, "hu": 0}}, "holds no voxel"),
        ({"transform": np.eye(2)}, "must be 4 × 4"),
        ({"transform": pose_of((1, 2, 3), (0, 0, 0)).T}, "last column"),
        ({"transform": pose_of((0, 0, 0), (20, 0, 0))}, "tilted"),
        ({"transform": np.eye(3), "landmarks": np.eye(4)}, "Leave one out"),
        ({"landmarks": np.ones((3, 4))}, "leave the rotation open"),
        ({"landmarks": np.eye(6)}, "2D scan needs 4"),
        ({"landmarks": [[1, 2], [3]]}, "rows of numbers"),
        ({"surface": np.full((20, 2), np.nan)}, "NaN"),
        ({"surface": np.ones((3, 2))}, "10 points or more"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ct.InputError, match=message):
        ct.load("voi", **{"prior": PRIOR} | options).reconstruct(LOCAL)


def test_a_real_slice_is_recovered_from_a_misplaced_start(real_data):
    patient = ct.read_volume(real_data / "patients" / "LIDC-IDRI-0002")
    warnings.filterwarnings("ignore", "The prior does not cover")  # the shoulders reach the edge
    acquisition = ct.Acquisition(
        ct.FanBeam(turn(360), 128, 0.7, 600, 1200), ct.Grid((512, 512), patient.spacing[1:])
    )
    affine = patient.affine.clone()
    affine[:, 3] += 3 * affine[:, 2]
    scan = acquisition.simulate(ct.Volume(patient.hu[3], affine=affine))
    start, voi = scan.placement @ pose_of((4, -3, 0), (0, 0, 4)), ct.Grid((32, 32), patient.spacing[1:])
    result = ct.load("voi", prior=patient, voi=voi, transform=start).reconstruct(scan)
    assert misplacement(result, scan.placement) < 0.05
    error = result.volume().hu - patient.hu[3, 240:272, 240:272]
    assert torch.nn.functional.avg_pool2d(error, 8).abs().max() < 3  # the scan blurs the slice's own noise


def test_the_study_meets_the_papers_figures(tmp_path):
    script = Path(__file__).parents[2] / "examples" / "micro_ct.py"
    subprocess.run([sys.executable, script, "--quick", "--out", tmp_path], check=True)
    text = (tmp_path / "tables.md").read_text("utf-8")
    assert float(text.split(" is ")[1].split()[0]) <= 1.07
    assert [float(cell) <= 1.3 for cell in text.split("**")[1::2]] == [True] * 3
    assert [float(line.split("|")[3]) > 200 for line in text.splitlines() if "dip" in line] == [True] * 2


@pytest.mark.parametrize("solver", ["tv", "sirt"])
def test_a_solver_leaves_no_dark_line_at_the_rim(solver):
    voi = ct.Grid((32, 32), 0.25)
    ours, fbp = (ct.load("voi", prior=PRIOR, voi=voi, refine=False, solver=name) for name in (solver, "fbp"))
    difference = ours.reconstruct(LOCAL).volume().hu[0] - fbp.reconstruct(LOCAL).volume().hu[0]
    assert torch.cat([difference[[0, -1]], difference.T[[0, -1]]]).mean().abs() < 15
