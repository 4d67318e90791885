"""`universal` with its starter weights, on exact line integrals of simple objects."""

import math
from functools import partial

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.methods.universal.pyramid import Level, Rays
from ctlearn.methods.universal.update import orient_features
from ctlearn.nets.layers import orient
from ctlearn.physics.noise import add_noise
from ctlearn.solvers.consistency import DataConsistency
from tests.commands import run
from tests.exact import Ball, Disc
from tests.operators.cases import every_case, turn
from tests.studies import write_study

GRID = ct.Grid((64, 64), 4.0)
DISCS = [Disc((5, -3), 100, 0.02), Disc((-30, 25), 24, 0.015), Disc((40, -30), 16, -0.012)]
TRUTH = sum(disc.image(GRID) for disc in DISCS)
FAN = ct.FanBeam(turn(20), 150, 4.0, 500, 1000)


@pytest.fixture(scope="module")
def universal():
    return ct.load("universal")


def scan_of(beam, grid=GRID, photons=None):
    y = sum(disc.exact_line_integrals(beam) for disc in DISCS)
    return ct.Scan(y if photons is None else add_noise(y, torch.tensor(photons), 0, 0), beam, grid)


def error(image, truth=TRUTH):
    return float((image - truth).norm() / truth.norm())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("beam", "photons"),
    [
        (FAN, None),
        (ct.ParallelBeam(turn(200) / 2, 100, 3.0), 3e3),
        (FAN.replace(angles=turn(60), offset=45), 1e5),
    ],
    ids=["sparse", "noisy", "offset"],
)
def test_it_beats_tv_with_no_option_dose_or_warning(universal, beam, photons):
    scan = scan_of(beam, photons=photons)
    slack = 1.1 if beam.offset else 1  # uniform discs from many precise views are TV's best case
    assert error(universal.reconstruct(scan).image) < slack * error(ct.load("tv").reconstruct(scan).image)


@every_case
def test_every_geometry_gets_an_image_that_explains_its_scan(case):
    image = (
        0.02
        * sum(
            -(((p - p.mean()) / n * 4) ** 2)
            for p, n in zip(case.grid.positions(), case.grid.size, strict=True)
        ).exp()
    )
    A = ct.Projector(case.geometry, case.grid)
    result = ct.load("universal", iterations=3).reconstruct(
        ct.Scan(A(image.float()), case.geometry, case.grid, 1e8)
    )
    assert result.image.shape == case.grid.shape
    # Training has 10 views or more, and the starter weights fit a single one only loosely.
    explained = A(result.image) if result.outside is None else A(result.image) + result.outside
    assert error(explained, result.scan.sinogram) < (0.1 if len(case.geometry) > 1 else 0.3)


@pytest.mark.parametrize("length", [1e-4, 1e3])
def test_neither_the_unit_of_length_nor_water_matters(universal, length):
    scan = scan_of(FAN, photons=1e5)
    beam = FAN.replace(bin_size=4 * length, source_to_center=500 * length, source_to_detector=1000 * length)
    scaled = ct.Scan(scan.sinogram.double(), beam, ct.Grid(GRID.shape, 4 * length), water=7.0)
    assert error(universal.reconstruct(scaled).image * length, universal.reconstruct(scan).image) < 2e-3


def test_bfloat16_gives_nearly_the_same_image(universal):
    scan = scan_of(FAN, photons=1e5)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = universal.reconstruct(scan).image
    assert error(mixed, universal.reconstruct(scan).image) < 0.2 * error(mixed)


def test_a_slice_is_reconstructed_as_if_alone_and_an_empty_one_stays_empty(universal):
    scan = scan_of(FAN, ct.Grid((60, 115), (4.0, 2.5)))
    stack = universal.reconstruct(
        scan.replace(sinogram=torch.stack([k * scan.sinogram for k in (1, 0, 0.1)]))
    )
    assert error(stack.image[0], universal.reconstruct(scan).image) < 2e-3
    assert stack.image[1].abs().max() < 1e-6
    assert error(stack.image[2], 0.1 * sum(disc.image(scan.grid) for disc in DISCS)) < 0.06


def test_what_lies_beyond_a_small_grid_does_not_pile_up_in_it(universal):
    small, beam = GRID.part([slice(16, 48), slice(12, 44)]), FAN.replace(angles=turn(90))
    assert error(universal.reconstruct(scan_of(beam, small)).image, TRUTH[16:48, 12:44]) < 0.03


def test_ignored_rays_bounds_and_a_support_are_honoured():
    scan, used = scan_of(FAN.replace(angles=turn(60))), torch.rand(60, 150) > 0.3
    scan = scan.replace(sinogram=scan.sinogram.where(used, 50.0), mask=used)
    image = ct.load("universal", bounds=[0, 0.034], support=230).reconstruct(scan).image
    assert error(image) < 0.04
    assert image.max() <= 0.034
    assert not image[torch.hypot(*GRID.positions()) > 115].any()


def test_slabs_give_the_whole_volume(universal):
    beam, grid = ct.ConeBeam(turn(24), 64, 44, 8, 8, 2000, 4000), ct.Grid((56, 32, 32), 4.0)
    balls = [Ball((0, 0, z), 50, 0.02) for z in (-55, 55)]
    scan = ct.Scan(sum(ball.exact_line_integrals(beam) for ball in balls), beam, grid)
    truth, whole = sum(ball.image(grid) for ball in balls), universal.reconstruct(scan).image
    split = ct.load("universal", memory=0.016).reconstruct(scan).image
    assert 0 < (split - whole).norm() < 0.3 * (whole - truth).norm()
    assert error(whole, truth) < error(ct.load("tv").reconstruct(scan).image, truth)


def noisy_stack(slices, photons=2e3):
    y = scan_of(FAN.replace(angles=turn(45))).sinogram.expand(slices, -1, -1)
    noisy = add_noise(y, torch.tensor(photons), 0, 0)
    return ct.Scan(noisy, FAN.replace(angles=turn(45)), GRID, photons, slice_spacing=4.0)


def test_a_stack_gains_from_its_neighbours(universal):
    stack = noisy_stack(8)
    together, apart = (
        universal.reconstruct(scan).image for scan in (stack, stack.replace(slice_spacing=None))
    )
    truth = TRUTH.expand_as(together)
    assert 20 * math.log10(error(apart, truth) / error(together, truth)) > 0.8


def test_a_stack_in_slabs_is_nearly_the_same(tmp_path):
    ct.write_scan(noisy_stack(24), tmp_path / "scan.h5")
    for slab in (8, False):
        output = tmp_path / f"{slab}.npy"
        ct.reconstruct_file(
            tmp_path / "scan.h5", "universal", output, slab=slab, units="attenuation", report=False
        )
    split, whole = (torch.from_numpy(np.load(tmp_path / f"{slab}.npy")) for slab in (8, False))
    assert (split - whole).norm() < 0.1 * (whole - TRUTH).norm()


def test_a_stack_is_calibrated_where_it_holds_matter(universal):
    stack = noisy_stack(10, photons=1e3).replace(photons=1e5)
    filled = (torch.arange(10) < 3)[:, None, None]
    result = universal.reconstruct(stack.replace(sinogram=stack.sinogram * filled))
    assert 1.5 < result.info["strength"] < 5.9
    assert error(result.image[:2], TRUTH.expand(2, -1, -1)) < 0.06


HELIX = ct.ConeBeam(torch.arange(240) * math.tau / 48, 8, 44, 10, 8, 500, 1000, feed=45, start_z=-112)


def test_tv_does_not_win_a_helix_by_fitting_what_voxels_cannot_show(universal):
    grid, balls = ct.Grid((40, 32, 32), 5.0), [Ball((0, 0, 0), 60, 0.02), Ball((20, 10, 4), 14, 0.02)]
    y = add_noise(sum(ball.exact_line_integrals(HELIX) for ball in balls).float(), torch.tensor(1e5), 0, 0)
    scan, truth = ct.Scan(y, HELIX, grid, 1e5), sum(ball.image(grid) for ball in balls)
    ours, tv = (error(method.reconstruct(scan).image, truth) for method in (universal, ct.load("tv")))
    assert ours < tv


def test_a_plate_off_the_orbits_plane_stays_in_its_own_slices(universal):
    grid, beam = ct.Grid((24, 32, 32), 4.0), ct.ConeBeam(turn(25), 40, 48, 6.0, 6.0, 300, 450)
    truth = Ball((0, 0, 0), 28, 0.02).image(grid).float()
    truth[2:4] = 0.02 * (torch.hypot(*grid.positions()[1:]) < 52)
    scan = ct.Scan(ct.Projector(beam, grid)(truth), beam, grid, 1e6)
    images = [method.reconstruct(scan).image for method in (universal, ct.load("universal", anchor=False))]
    anchored, alone = (error(image.mean((1, 2)), truth.mean((1, 2))) for image in images)
    assert anchored < 0.03 < alone


def test_a_batch_of_volumes_is_cut_into_slabs_too():
    y = Ball((0, 0, 0), 60, 0.02).exact_line_integrals(HELIX[::4]).float()
    scan = ct.Scan(torch.stack([y, y]), HELIX[::4], ct.Grid((40, 32, 32), 5.0), 1e5)
    result = ct.load("universal", iterations=2, memory=0.012).reconstruct(scan)
    assert result.info["slabs"] > 1
    torch.testing.assert_close(result.image[0], result.image[1])


def test_a_dose_that_is_stated_far_too_high_is_found_out(universal):
    scan = noisy_stack(1, photons=1e3).replace(photons=1e5)
    result, trusting = universal.reconstruct(scan), ct.load("universal", strength=1).reconstruct(scan)
    assert result.info["strength"] > 1.5
    assert error(result.image[0]) < error(trusting.image[0])


def test_a_network_that_loses_gives_way_to_tv_and_says_so():
    scan = scan_of(FAN.replace(angles=turn(48)), photons=1e4)
    untrained = ct.create("universal", network={"width": 4, "levels": 2})
    with pytest.warns(UserWarning, match="mostly TV's"):
        image = untrained.reconstruct(scan).image
    untrained.strength = 1
    assert error(image) < 0.8 * error(untrained.reconstruct(scan).image)


def test_negative_values_and_a_dense_pin_keep_their_values(universal):
    beam = ct.ParallelBeam(turn(120) / 2, 100, 3.0)
    pore, pin = Disc((-30, 25), 24, -0.03), Disc((40, -30), 10, 0.08)
    y = sum(disc.exact_line_integrals(beam) for disc in (DISCS[0], pore, pin))
    scan = ct.Scan(add_noise(y, torch.tensor(1e5), 0, 0), beam, GRID)
    image = universal.reconstruct(scan).image
    assert ct.load("universal", bounds=[0, None], strength=1).reconstruct(scan).image.min() == 0
    assert image[pore.interior(GRID, 2)].mean() == pytest.approx(-0.01, abs=0.001)
    assert image[pin.interior(GRID, 1)].mean() == pytest.approx(0.1, rel=0.05)


def test_adapt_learns_from_the_scan_and_reports_its_gain(tmp_path, capsys, monkeypatch):
    # Steps end the training, so that the machine's speed does not decide what is learned.
    monkeypatch.setattr(pl, "Trainer", partial(pl.Trainer, max_steps=15))
    y, x = ct.Grid((96, 96), 0.5).positions()
    u, v = 0.955 * x + 0.296 * y, 0.955 * y - 0.296 * x
    walls = ((u % 7 < 1.5) | (v % 7 < 1.5)) & (torch.hypot(x, y) < 22)
    lattice = ct.Volume(2000.0 * walls - 1000, spacing=0.5)
    bench = ct.Acquisition(ct.ParallelBeam(turn(60) / 2, 68, 1.0), ct.Grid((48, 48), 1.0), photons=2e3)
    scan, truth = bench.simulate(lattice), bench.attenuation(lattice)
    ct.write_scan(scan, tmp_path / "scan.h5")
    starter = ct.load("universal", strength=1)
    options = {"units": "attenuation", "report": False}
    ct.reconstruct_file(tmp_path / "scan.h5", starter, tmp_path / "x.npy", adapt=60, **options)
    assert "Adaptation removed an error of" in capsys.readouterr().out
    adapted = torch.from_numpy(np.load(tmp_path / "x.npy"))
    assert error(adapted, truth) < 0.96 * error(starter.reconstruct(scan).image, truth)
    assert starter.network.head.weight.equal(ct.load("universal").network.head.weight)
    with pytest.raises(ct.InputError, match="adapt is for universal"):
        ct.reconstruct_file(tmp_path / "scan.h5", "tv", tmp_path / "y.npy", adapt=1)


def test_the_uncertainty_is_high_where_the_error_is_and_reaches_the_files(tmp_path):
    ct.write_scan(scan := scan_of(FAN, photons=1e4), tmp_path / "scan.h5")
    result = ct.load("universal", uncertainty=True).reconstruct(scan)
    wrong, doubted = (result.image - TRUTH).abs(), result.uncertainty > result.uncertainty.quantile(0.9)
    assert wrong[doubted].mean() > 3 * wrong[~doubted].mean()
    options = ["method=universal", "method.uncertainty=true", f"output={tmp_path}/x.npy"]
    run("infer", f"input={tmp_path}/scan.h5", *options)
    stored = np.load(tmp_path / "x_uncertainty.npy").squeeze()
    np.testing.assert_allclose(stored, result.uncertainty * 1000 / 0.0192, atol=0.05)
    assert "Uncertainty" in (tmp_path / "x.npy.html").read_text()


@given(st.integers(0, 7))
def test_the_rays_directions_turn_with_the_image(orientation):
    """The maps of a narrow arc, turned, are those of the turned arc."""
    angles, grid = 0.3 + torch.linspace(0, 0.5, 8), ct.Grid((16, 16))

    def directions(angles):
        rays = Rays(ct.ParallelBeam(angles, 40, 1.0), torch.ones(1, 8, 40), torch.ones(1, 8, 40))
        return Level(rays, grid, torch.ones(1, 1, 1)).maps[:, [0, 1, 3, 4]]

    turned = -angles if orientation & 3 in (1, 2) else angles
    turned = math.pi / 2 - turned if orientation & 4 else turned
    found = orient_features(directions(angles), orientation)
    torch.testing.assert_close(found[:, 2:], directions(turned)[:, 2:], atol=0.02, rtol=0)
    image = torch.rand(3, 5)
    assert torch.equal(orient(orient(image, orientation), orientation, inverse=True), image)


def test_the_data_consistency_step_solves_its_normal_equations():
    A = ct.Projector(ct.FanBeam(turn(9), 16, 2.0, 30, 60), ct.Grid((10, 12)))
    matrix = A(torch.eye(120).reshape(120, 10, 12)).flatten(1).T.double().numpy()
    y, W, z = torch.rand(1, 9, 16), 1 + 9 * torch.rand(1, 9, 16), torch.rand(1, 10, 12)
    weighted = matrix.T * W.flatten().numpy()
    right = weighted @ (y.flatten().numpy() - matrix @ z.flatten().numpy())
    expected = np.linalg.solve(weighted @ matrix + np.eye(120) / 0.2**2, right)
    found = DataConsistency(A, y, W, A.T(W), torch.tensor(9.0), 0.2)(z, 20)
    np.testing.assert_allclose(found.flatten(), expected, atol=2e-3)


def test_its_experiment_trains_resumes_and_keeps_further_patients_out_of_the_split(tmp_path, capsys):
    data = [f"data.root={write_study(tmp_path / 'a')}", f"data.more={write_study(tmp_path / 'b', 'xyz')}"]
    options = ["experiment=tiny", "method=universal", "method.network.width=4", "method.iterations=2", *data]
    options += [
        "data.exclude=[z]",
        "data.generated=0.3",
        "training.random_scanners=true",
        f"out={tmp_path}/run",
    ]
    run("train", *options)
    run("train", *options, "trainer.max_steps=6")
    assert "at step 4" in capsys.readouterr().out
    method, alone = ct.load(tmp_path / "run"), ct.data.Patients(str(tmp_path / "a")).parts
    assert method.history["split"] == alone | {"train": [*alone["train"], "x", "y"]}
    assert method.network.head.weight.any()
