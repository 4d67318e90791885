"""What the informed networks are given, and Dual-Net's coarse estimate of the body."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.methods.common.informed import InformedRefiner
from ctlearn.methods.common.interior import antialiased
from ctlearn.methods.dual_net.outline import CoarseScan, continued
from ctlearn.physics import WATER
from ctlearn.physics.noise import add_noise
from ctlearn.preprocessing.extrapolation import extrapolate_sinogram, matching_bins
from ctlearn.training import TrainingConfig, training_phases
from tests.commands import run
from tests.exact import Disc
from tests.studies import TINY

pytestmark = pytest.mark.filterwarnings("ignore:This scan is unlike")
GRID = ct.Grid((64, 64), 4.0)
FULL = ct.FanBeam(torch.arange(120) * math.tau / 120, 200, 3, 600, 1000)
BODY = Disc((10.0, -5.0), 100.0, WATER)


@pytest.mark.parametrize(("views", "photons"), [(60, 1e4), (240, 1e4), (240, 1e6)])
def test_the_noise_map_is_about_half_of_fbp_s_noise_at_any_dose(views, photons):
    beam = ct.ParallelBeam(torch.arange(views) * math.pi / views, 66, 4)
    clean = BODY.exact_line_integrals(beam).float()
    noisy = add_noise(clean.expand(64, -1, -1), torch.tensor(photons), 0, 0)
    measured = ct.FBP(beam, GRID)(noisy).std(0)
    scan = ct.Scan(noisy[:1], beam, GRID, photons)
    share = InformedRefiner(width=4).hints(measured[None], scan)["noise"][0] / measured
    assert 0.35 < share[BODY.interior(GRID)].quantile(0.05) < share[BODY.interior(GRID)].quantile(0.95) < 0.65


def test_the_residual_shows_a_lesion_that_the_image_lacks():
    image, lesion = BODY.image(GRID).float()[None], Disc((30.0, 20.0), 12.0, 0.1 * WATER)
    y = ct.Projector(FULL, GRID)(image) + lesion.exact_line_integrals(FULL).float()
    residual = InformedRefiner(width=4).hints(image, ct.Scan(y, FULL, GRID, 1e6))["residual"][0]
    assert (residual - lesion.image(GRID)).norm() < 0.4 * lesion.image(GRID).norm()


@pytest.mark.parametrize("grid", [GRID, GRID.part([slice(20, 44)] * 2)], ids=["whole", "a part of the body"])
def test_the_u_net_s_estimate_keeps_the_attenuation_and_loses_the_streaks_of_a_distant_bone(grid):
    beam, bone = FULL[::5], Disc((-20.0, 15.0), 14.0, 2 * WATER)
    scan = ct.Scan((BODY.exact_line_integrals(beam) + bone.exact_line_integrals(beam)).float(), beam, grid)
    result = ct.create("unet", width=2).reconstruct(scan)  # untrained, so its image is the estimate
    water = BODY.interior(grid) & bone.exterior(grid)
    ours, fbp = (image[water] / WATER - 1 for image in (result.image, result.stages["fbp"]))
    assert ours.mean().abs() < 0.01
    assert ours.std() < 0.5 * fbp.std()


@pytest.mark.parametrize("mirrored", [True, False])
@pytest.mark.parametrize("axis", [-1, -2])
def test_a_mirrored_u_net_treats_an_image_and_its_mirror_image_alike(mirrored, axis):
    torch.manual_seed(0)
    refiner = ct.create("unet", width=2, mirrored=mirrored).refiner.eval()
    for parameter in refiner.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    image = torch.rand(1, 21, 30)
    difference = refiner.correct(image.flip(axis)).flip(axis) - refiner.correct(image)
    assert (difference.abs().max() < 1e-5) == mirrored


def test_a_u_net_for_truncated_scans_is_given_in_training_what_it_is_given_later():
    acquisition = ct.Acquisition(FULL, GRID, truncation=0.6)
    method, truth = ct.create("unet", acquisition, width=2), BODY.image(GRID).float()[None]
    (phase,), rng = training_phases(method, TrainingConfig()), np.random.default_rng(0)
    loss = phase.losses(
        phase.validation_batch(phase.preprocess(phase.acquisition().measure(truth, rng), truth), rng)
    )
    scan = acquisition.measure(truth, rng)
    error = (method.reconstruct(scan).image - truth)[:, scan.field] * 1000 / WATER
    assert loss["image"].item() == pytest.approx(error.square().mean().sqrt().item(), rel=1e-3)


def test_antialiasing_brings_fbp_nearer_to_the_pixels_and_keeps_each_view_s_sum():
    y, fbp = BODY.exact_line_integrals(FULL).float(), ct.FBP(FULL, GRID)
    noisy = add_noise(y, torch.tensor(1e4), 0, 0)
    before, after = ((fbp(v) - BODY.image(GRID)).norm() for v in (noisy, antialiased(noisy, FULL, GRID)))
    assert after < 0.7 * before
    torch.testing.assert_close(antialiased(y, FULL, GRID).sum(-1), y.sum(-1))


@given(st.integers(1, 200), st.floats(-1, 1))
def test_a_guess_is_bent_to_meet_the_measured_bins(bins, offset):
    y = torch.full((1, 120, bins), 2.0)
    wide = extrapolate_sinogram(ct.Scan(y, FULL.replace(bins=bins), GRID), 200)
    completed = continued(wide, torch.full_like(wide.sinogram, 2 + offset), GRID)
    start, stop = wide.span
    assert torch.allclose(completed[..., max(start - 1, 0) : stop + 1], torch.tensor(2.0))
    assert completed.diff().abs().max() <= 0.12 * abs(offset) + 1e-6
    assert bins > 100 or float(completed[0, 0, 0]) == pytest.approx(2 + offset, abs=0.01)


@pytest.mark.parametrize(("bin_size", "bins"), [(3, 200), (1.5, 400), (6, 100)])
def test_the_completed_detector_is_as_wide_as_in_training_whatever_its_bins(bin_size, bins):
    assert matching_bins(FULL.replace(bins=41, bin_size=bin_size, offset=0.25), FULL) == bins


def test_the_true_body_completes_a_scan_without_cupping_and_an_error_s_cupping_is_foreseen():
    narrow = FULL.replace(bins=80)
    scan = ct.Scan(BODY.exact_line_integrals(narrow).float()[None], narrow, GRID)
    coarse = CoarseScan(scan, ct.Acquisition(FULL, GRID))
    body, wrong = (d.image(GRID).float()[None] / WATER for d in (BODY, Disc((0.0, 0.0), 80.0, WATER)))
    right, cupped = (coarse.fbp(continued(coarse.wide, coarse.project(b), GRID)) for b in (body, wrong))
    inside = torch.hypot(*GRID.positions()) < 60
    assert (right[0, inside] - 1).abs().max() < 0.01
    assert (cupped[0, inside] - 1).abs().max() > 0.05
    torch.testing.assert_close(
        coarse.cupping(wrong - body)[0, inside], cupped[0, inside] - 1, atol=0.01, rtol=0
    )


def test_most_of_the_informed_methods_doses_are_low():
    acquisition = TINY.replace(views=None, truncation=[0, 0.5, 0.83], photons=[1e5, 1e5, 1e8])
    (phase,) = training_phases(ct.create("wnet", acquisition, width=2, levels=2), TrainingConfig())
    rng = np.random.default_rng(0)
    decades = np.log10([phase.draw(rng).photons.nominal for _ in range(300)])
    assert np.quantile(decades, [0, 0.5, 1]) == pytest.approx([5, 5 + 3 / 8, 8], abs=0.2)


@pytest.mark.parametrize("name", ["unet", "dl_piccs", "dual_net", "wnet"])
def test_a_released_checkpoint_is_fine_tuned_and_then_resumed_with_its_own_networks(name, tmp_path):
    old = ct.load(path := Path(__file__).parent / "checkpoints" / f"{name}_v1.ckpt")
    options = ["acquisition=tiny_interior"] * (name in ("dual_net", "wnet"))
    for more in ([f"training.init={path}"], ["trainer.max_steps=8"]):
        run("train", "experiment=tiny", f"method={name}", *options, *more, f"out={tmp_path}")
    assert ct.load(tmp_path).options == old.options
    assert not ct.load(tmp_path).options["informed"]


def test_dl_piccs_gives_back_a_faint_lesion_that_u2_erased_and_leaves_air_alone():
    image, lesion = BODY.image(GRID).float()[None], Disc((30.0, 20.0), 8.0, 0.05 * WATER)
    y = ct.Projector(FULL, GRID)(image) + lesion.exact_line_integrals(FULL).float()
    share, kept = lesion.image(GRID), []
    for restore in (0, 0.5):
        method = ct.create("dl_piccs", u1={"width": 2}, iterations=1, start_iterations=1, restore=restore)
        method.denoise = lambda *_: image
        change = method.reconstruct(ct.Scan(y, FULL, GRID, 1e6)).image - image
        kept.append(float((change * share).sum() / share.square().sum()))
        assert not change[image == 0].any()
    assert kept[0] == 0
    assert 0.5 < kept[1] < 1
