import sys

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

import ctlearn as ct
from ctlearn.methods.common.prior import place_prior
from ctlearn.methods.piccs import solve
from ctlearn.physics import to_hu
from ctlearn.physics.noise import add_noise
from tests.exact import Ball, Disc, relative_error
from tests.operators.cases import CASES, orbit, turn

GRID = ct.Grid((64, 64), 3.0)
BEAM = ct.FanBeam(turn(31), 128, 3.0, 400, 700, offset=0.25)
BODY = [Disc((5, -3), 80, 0.0192), Disc((30, 10), 15, 0.01), Disc((-30, -20), 20, -0.012)]
LESION = Disc((-10, 40), 10, 0.002)


def image_of(shapes, grid=GRID):
    return sum(shape.image(grid) for shape in shapes)


def scan_of(shapes=BODY, photons=1e5, beam=BEAM, grid=GRID):
    y = sum(shape.exact_line_integrals(beam) for shape in shapes)
    return ct.Scan(add_noise(y, torch.tensor(photons), 0) if photons else y, beam, grid, photons)


@pytest.mark.parametrize(("photons", "stated"), [(1e3, True), (1e3, False), (1e5, True), (None, False)])
def test_tv_halves_the_error_of_fbp_and_keeps_water_at_any_dose(photons, stated):
    scan, truth = scan_of(photons=photons), image_of(BODY)
    scan = scan if stated else scan.replace(photons=None)
    tv, fbp = (ct.load(name).reconstruct(scan) for name in ("tv", "fbp"))
    assert relative_error(tv.image, truth) < 0.5 * relative_error(fbp.image, truth)
    assert tv.image[Disc((0, 40), 25).interior(GRID, 0)].mean() == pytest.approx(0.0192, rel=0.02)
    assert len(tv.info["objective"]) == tv.info["iterations"] + 1
    assert tv.info["objective"] == sorted(tv.info["objective"], reverse=True)


@pytest.mark.parametrize(
    "beam",
    [
        ct.ConeBeam(turn(25), 24, 40, 4.0, 4.0, 300, 500),
        ct.ConeBeam(turn(75, 1080), 10, 40, 4.0, 4.0, 300, 500, feed=25.0, start_z=-37.0),
        orbit(turn(25), 40, 40, 4.0, 4.0, 300, 500, wobble=2.0),
    ],
    ids=["cone", "helix", "poses"],
)
def test_tv_recovers_a_ball_in_oblong_voxels(beam):
    grid, ball = ct.Grid((14, 32, 28), (4.0, 2.5, 2.8)), Ball((3, -4, 1), 22)
    image = ct.load("tv").reconstruct(scan_of([ball], 1e5, beam, grid)).image
    assert image[ball.interior(grid, 1.5)].mean() == pytest.approx(0.02, rel=0.01)
    assert relative_error(image, ball.image(grid)) < 0.11


def test_noisy_rays_count_for_less():
    photons = torch.full((31, 1), 1e6)
    photons[::3] = 300
    y = add_noise(scan_of(photons=None).sinogram, photons, 0)
    knowing, blind = (solve(ct.Scan(y, BEAM, GRID, dose)).image for dose in (photons, 1e6))
    assert relative_error(knowing, image_of(BODY)) < 0.5 * relative_error(blind, image_of(BODY))


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_unit_of_length_changes_nothing(unit):
    scan = scan_of()
    beam = BEAM.replace(bin_size=3 * unit, source_to_center=400 * unit, source_to_detector=700 * unit)
    other = scan.replace(geometry=beam, grid=ct.Grid(GRID.shape, 3 * unit))
    assert relative_error(solve(other).image * unit, solve(scan).image) < 1e-3


def test_an_image_does_not_depend_on_its_batch():
    scans = [scan_of(photons=1e3), scan_of(BODY[:1], 1e6), scan_of([Disc((0, 0), 150)])]
    y = torch.stack([scan.sinogram for scan in scans] + [torch.zeros(BEAM.shape)])
    together = solve(ct.Scan(y, BEAM, GRID, torch.tensor([1e3, 1e6, 1e5, 1e5])[:, None, None]), iterations=8)
    for k, scan in enumerate(scans):
        assert relative_error(together.image[k], solve(scan, iterations=8).image) < 1e-3
    assert not together.image[3].any()


def test_gradients_reach_the_prior_and_the_settings():
    beam, grid, _ = CASES["fan-flat"]
    prior = 0.02 * torch.rand(grid.shape, dtype=torch.float64)
    scan = ct.Scan(ct.Projector(beam, grid)(prior.flip(0)), beam, grid, 1e4)

    def steps(prior, alpha, strength):
        return solve(scan, prior, alpha=alpha, strength=strength, iterations=3, monotone=False).image

    inputs = [t.double().requires_grad_() for t in (prior, torch.tensor(0.6), torch.tensor(1.3))]
    assert torch.autograd.gradcheck(steps, inputs, eps=1e-8, fast_mode=True)
    flat = torch.zeros_like(prior).requires_grad_()  # where the total variation has its corner
    assert torch.autograd.grad(steps(flat, 0.6, 1.0).sum(), flat)[0].isfinite().all()


def test_a_prior_helps_and_the_data_overrule_it():
    texture = [Disc(tuple(at), 4, 0.008) for at in np.random.default_rng(0).uniform(-50, 25, (40, 2))]
    ghost = Disc((40, 40), 10, 0.002)
    truth, scan = image_of([*BODY, *texture, LESION]), scan_of([*BODY, *texture, LESION], 1e4)
    image = ct.load("piccs", prior=image_of([*BODY, *texture, ghost]).numpy()).reconstruct(scan).image
    assert relative_error(image, truth) < 0.8 * relative_error(ct.load("tv").reconstruct(scan).image, truth)
    assert image[LESION.interior(GRID, 1)].mean() > 0.0192 + 0.5 * LESION.mu
    assert image[ghost.interior(GRID, 1)].mean() < 0.0192 + 0.5 * ghost.mu


def test_each_slice_of_a_stack_gets_its_own_prior_from_a_file(tmp_path):
    stack = [[*BODY, Disc((8 * k - 40, 45), 8, 0.01)] for k in range(10)]
    truth = torch.stack([image_of(shapes) for shapes in stack])
    ct.write_volume(ct.Volume(to_hu(truth), (5.0, 3.0, 3.0)), tmp_path / "prior.nii.gz")
    scan = ct.Scan(ct.Projector(BEAM, GRID)(truth), BEAM, GRID)
    result = ct.load("piccs", prior=str(tmp_path / "prior.nii.gz"), alpha=1, iterations=2).reconstruct(scan)
    assert relative_error(result.image, truth) < 1e-3


def test_a_prior_is_placed_by_patient_position():
    affine = torch.diag(torch.tensor([3.0, 3.0, 2.0, 1.0]))
    affine[:3, 3] = torch.tensor([-70.0, 20.0, -300.0])
    truth = torch.stack([image_of([*BODY, Disc((15 * k, 45), 8, 0.01)]) for k in range(5)])
    scan = ct.Acquisition(BEAM, GRID).simulate(ct.Volume(to_hu(truth), affine=affine))
    # A longer volume that starts two slices lower and three columns further left.
    affine[:3, 3] -= torch.tensor([9.0, 0.0, 4.0])
    longer = to_hu(torch.nn.functional.pad(truth, (3, 0, 0, 0, 2, 1)))
    assert relative_error(place_prior(ct.Volume(longer, affine=affine), scan), truth) < 1e-4
    with pytest.raises(ct.InputError, match="does not reach 1 of the scan's 5"):
        place_prior(ct.Volume(longer[:6], affine=affine), scan)
    affine[2, 3] = 500
    with pytest.raises(ct.InputError, match="do not overlap"):
        place_prior(ct.Volume(longer, affine=affine), scan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a prior"),
        ({"prior": np.zeros((60, 64))}, "60 × 64, but the scan's image is 64 × 64"),
        ({"prior": to_hu(image_of(BODY))}, "must hold attenuation"),
        ({"prior": np.full((64, 64), np.nan)}, "NaN"),
        ({"prior": image_of(BODY), "alpha": 71}, "between 0 and 1"),
        ({"prior": image_of(BODY), "strength": 0}, "above zero"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ct.InputError, match=message):
        ct.load("piccs", **options).reconstruct(scan_of())


def test_a_misplaced_prior_is_refused():
    with pytest.raises(ct.InputError, match="Register it"):
        ct.load("piccs", prior=image_of(BODY).roll(10, 1), iterations=1).reconstruct(scan_of())


def test_the_default_strength_suits_blurred_noise_of_an_unknown_dose():
    beam, grid = ct.ParallelBeam(turn(90, 180), 128, 1.5), ct.Grid((128, 128), 1.5)
    shapes = [
        *BODY,
        *(Disc(tuple(at), 4, 0.008) for at in np.random.default_rng(0).uniform(-50, 50, (40, 2))),
    ]
    counts = gaussian_filter1d((-scan_of(shapes, 3e3, beam, grid).sinogram).exp().numpy(), 1.0)
    scan, truth = ct.Scan(-np.log(counts), beam, grid), image_of(shapes, grid)
    errors = [relative_error(ct.load("tv", strength=s).reconstruct(scan).image, truth) for s in (1, 0.5, 2)]
    assert errors[0] < 0.95 * relative_error(solve(scan).image, truth)  # which does not sharpen the scan
    assert 20 * np.log10(errors[0] / min(errors)) < 0.75  # uniform discs favour more smoothing than patients


@pytest.mark.parametrize("unsound", [False, True], ids=["as it is", "with a metric that is too small"])
def test_tv_is_stable_in_subsets_of_sparse_views(unsound, monkeypatch):
    if unsound:
        monkeypatch.setattr(sys.modules["ctlearn.solvers.piccs"], "_SUBSET_RELAXATION", 4.0)
    beam, grid = ct.FanBeam(turn(123), 184, 2.1, 270, 470), ct.Grid((160, 160), 1.2)
    result = ct.load("tv", iterations=25).reconstruct(scan_of(photons=5e5, beam=beam, grid=grid))
    assert relative_error(result.image, image_of(BODY, grid)) < 0.03
