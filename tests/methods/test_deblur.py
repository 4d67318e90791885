import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.data.augmentation import UNCHANGED
from ctlearn.data.spot_pairs import SpotPairs
from ctlearn.methods.common.loading import STARTER_WEIGHTS
from ctlearn.methods.deblur import motion
from ctlearn.preprocessing.deconvolution import deconvolve, estimate_blur
from ctlearn.training import TrainingConfig, training_phases
from ctlearn.training.phases.deblur import image_error
from tests.commands import run
from tests.exact import Ball, relative_error
from tests.polychromatic import turns
from tests.studies import TINY

GRID, SPOT = ct.Grid((96, 96), 0.1), 0.7
FAN = ct.FanBeam(turns(160), 104, 0.2, 50, 100, offset=0.25)
_places = np.random.default_rng(0).uniform(-2.6, 2.6, (9, 2))
DISCS = [Ball((0, 0), 4.5, 0.2), *(Ball(tuple(p), 0.2 + 0.08 * k, 0.15) for k, p in enumerate(_places))]
TRUTH = sum(disc.image(GRID) for disc in DISCS)


def through_spot(beam, shapes=DISCS, photons=1e5):
    """Exact chords from 21 points of a Gaussian spot, by a cone beam's flying source."""
    flat = beam.ndim == 2
    cone = (
        ct.ConeBeam(beam.angles, 1, beam.bins, 1, beam.bin_size, 50, 100, offset=beam.offset)
        if flat
        else beam
    )
    line = np.linspace(-3, 3, 21 if flat else 9)
    points = [(a, 0, up) for a in line for up in ([0] if flat else line)]
    passed = 0
    for point in np.array(points):
        moved = cone.replace(source_shift=np.tile(point * SPOT / 2.355, (len(beam), 1)))
        passed += np.exp(-point @ point / 2) * (-sum(s.exact_line_integrals(moved) for s in shapes)).exp()
    passed = passed.reshape(beam.shape) / np.exp(-np.square(points).sum(1) / 2).sum()
    return -(torch.poisson(photons * passed, torch.Generator().manual_seed(0)) / photons).log()


@pytest.fixture(scope="module")
def scan():
    return ct.Scan(through_spot(FAN), FAN, GRID, photons=1e5)


def decibels(method, scan, truth=TRUTH):
    return -20 * np.log10(relative_error(method.reconstruct(scan).image * scan.field, truth))


def test_the_starter_weights_beat_wiener_at_its_best_which_beats_fbp(scan):
    assert (STARTER_WEIGHTS / "deblur.ckpt").stat().st_size < 3e6
    wiener = max(decibels(ct.load("wiener", focal_spot=SPOT, strength=s), scan) for s in (0.1, 0.3, 1, 3))
    assert wiener > decibels(ct.load("fbp"), scan) + 2
    assert decibels(ct.load("deblur", focal_spot=SPOT), scan) > wiener + 1
    assert decibels(ct.load("deblur"), scan.replace(photons=None)) > wiener


def test_the_blur_is_estimated_within_a_fifth(scan):
    assert estimate_blur(scan) == pytest.approx(SPOT / 2.355 / 0.2, rel=0.2)


def test_the_order_of_the_views_does_not_matter(scan):
    order, method = torch.randperm(len(FAN)), ct.load("deblur", focal_spot=SPOT)
    shuffled = scan.replace(sinogram=scan.sinogram[order], geometry=FAN[order])
    assert relative_error(method.sharpen(shuffled).sinogram, method.sharpen(scan).sinogram[order]) < 1e-4


def test_what_is_nearer_to_the_source_is_more_blurred_and_moves_to_the_lower_bins():
    near = Ball((0, -FAN.field_radius), 0.3).exact_line_integrals(FAN[:2])
    slope, tilt = motion(FAN)
    assert (near @ torch.arange(104.0) / near.sum(1)).diff() == pytest.approx(-slope, rel=0.2)
    assert tilt == pytest.approx((50 + FAN.field_radius) / (50 - FAN.field_radius) - 1, rel=0.2)
    assert motion(ct.geometry.orbit(ct.ConeBeam(-FAN.angles, 2, 104, 0.2, 0.2, 50, 100)))[1] == pytest.approx(
        -tilt
    )


@pytest.mark.parametrize("name", ["wiener", "deblur"])
def test_a_panel_is_sharpened_along_its_rows_too(name):
    beam, balls = ct.ConeBeam(turns(24), 24, 32, 0.2, 0.2, 50, 100), [Ball((0.3, 0, 0), 0.7, 0.5)]
    scan, sharp = (
        ct.Scan(through_spot(beam, balls, 1e6), beam, photons=1e6),
        balls[0].exact_line_integrals(beam),
    )
    found = ct.load(name, focal_spot=SPOT).sharpen(scan).sinogram
    for across in ((0, 1), (0, 2)):
        assert (
            relative_error(found.sum(across), sharp.sum(across))
            < relative_error(scan.sinogram.sum(across), sharp.sum(across)) / 2
        )


def test_voi_sharpens_a_truncated_scan_first(scan):
    local = ct.Scan(scan.sinogram[:, 22:-22], FAN.replace(bins=60), ct.Grid((40, 40), 0.1), 1e5, water=0.2)
    prior = ct.Volume(5000 * sum(disc.image(ct.Grid((32, 32), 0.3)) for disc in DISCS) - 1000, 0.3)
    plain, sharp = (
        decibels(ct.load("voi", prior=prior, refine=False, deblur=d), local, TRUTH[28:-28, 28:-28])
        for d in (False, SPOT)
    )
    assert sharp > plain + 2


@given(st.floats(0, 4), st.floats(1e-4, 10), st.floats(0, 12))
def test_deconvolution_keeps_a_constant(width, damping, level):
    flat = torch.full((2, 5, 9), level)
    assert torch.allclose(deconvolve(flat, {-1: width, -2: width}, torch.tensor(damping)), flat, atol=1e-3)


def test_the_loss_weighs_waves_as_fbp_does():
    beam = ct.ParallelBeam(turns(256), 64, 1.0)
    fbp, field = ct.FBP(beam, grid := ct.Grid((64, 64))), beam.sees(grid)
    view, place = torch.arange(256.0)[:, None] * 2 * np.pi / 256, torch.arange(64.0) * 2 * np.pi / 64
    waves = torch.stack(
        [(n * view).cos() * (k * place + 1).cos() for n, k in ((2, 6), (2, 14), (32, 14), (90, 14))]
    )
    waves = waves + waves.roll(128, 1).flip(2)  # a line is measured twice, and this is what the two share
    waves = waves / waves.square().mean((1, 2), keepdim=True).sqrt()
    true, found = fbp(waves)[:, field].square().mean(1), image_error(waves, torch.full((4,), motion(beam)[0]))
    assert (found / found[0]).tolist() == pytest.approx((true / true[0]).tolist(), rel=0.2, abs=0.06)


@pytest.mark.parametrize(
    ("beam", "options", "cause"),
    [
        (FAN, {"focal_spot": 300}, "in mm, not µm"),
        (FAN, {"focal_spot": -1}, "at least 0"),
        (ct.ParallelBeam(FAN.angles, 104, 0.1), {"focal_spot": 0.3}, "without magnification"),
    ],
)
def test_a_bad_spot_names_its_fault(scan, beam, options, cause):
    with pytest.raises(ct.InputError, match=cause):
        ct.load("wiener", **options).reconstruct(scan.replace(geometry=beam))


@pytest.mark.parametrize(
    "scanner", [[], ["acquisition.focal_spot=40", "acquisition.spot_samples=3"]], ids=["random", "own"]
)
def test_the_command_trains_it(scanner, tmp_path):
    small = ["method.network={width:4}", "method.focal_spot=40", "acquisition.views=48"]
    run("train", "experiment=tiny", "method=deblur", *small, *scanner, f"out={tmp_path}")
    assert ct.load(tmp_path).network.head.weight.abs().sum() > 0


@pytest.mark.usefixtures("in_tmp_path")
def test_paired_tunes_the_starter_weights_to_a_spot_that_was_misjudged():
    beam = FAN[::2]
    for k in range(3):
        discs = [
            DISCS[0],
            *(Ball(tuple(np.roll(_places, k, 0)[n] * (-1) ** k), 0.7 - 0.05 * n, 0.15) for n in range(9)),
        ]
        sinograms = through_spot(beam, discs), sum(disc.exact_line_integrals(beam) for disc in discs)
        for folder, sinogram in zip(("blurred", "sharp"), sinograms, strict=True):
            ct.write_scan(ct.Scan(sinogram, beam, GRID, 1e5, water=0.2), f"{folder}/{k}.h5")
    data = "data.scans=blurred", "data.references=sharp", "data.val=[2]", "data.test=[]"
    settings = "training.batch_size=2", "trainer.max_steps=30", "trainer.enable_progress_bar=false"
    run("train", "experiment=paired", "method=deblur", "method.focal_spot=0.45", *data, *settings, "out=run")
    held_out, truth = ct.read_scan("blurred/2.h5"), ct.FBP(beam, GRID)(sinograms[1])
    before, after = (
        decibels(m, held_out, truth * held_out.field)
        for m in (ct.load("deblur", focal_spot=0.45), ct.load("run"))
    )
    assert after > before + 0.5


def test_random_scanners_include_cones_whose_spot_blurs_the_rows():
    item = SpotPairs([], TINY, 1, 0, UNCHANGED, generated=1)[3]
    noiseless = item.images._replace(acquisition=item.images.acquisition.replace(photons=None))
    scan, sharp, widths = item._replace(images=noiseless).simulate()
    assert widths[1] == pytest.approx(widths[0])
    assert scan.sinogram.diff(n=2, dim=-2).norm() < sharp.diff(n=2, dim=-2).norm()
    phase = training_phases(ct.create("deblur", acquisition=TINY, network={"width": 2}), TrainingConfig())[0]
    assert phase.prepare(item.simulate()).shape == (16, 14, len(scan.geometry), scan.geometry.bins)
