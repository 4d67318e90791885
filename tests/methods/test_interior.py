"""Dual-Net and its baselines."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.evaluation.hankel import hankel_spectrum, singular_values
from ctlearn.methods.common import registry
from ctlearn.physics import WATER, to_hu
from ctlearn.preprocessing.extrapolation import extrapolate_sinogram
from ctlearn.training import TrainingConfig, training_phases
from tests.commands import run
from tests.exact import Disc, rays
from tests.studies import TINY, experiment

pytestmark = pytest.mark.filterwarnings("ignore:This scan is unlike")
INTERIOR = TINY.replace(views=None, truncation=[0, 0.5, 0.83], photons=[1e5, 1e5, 1e8])
BODY = Disc((10.0, -5.0), 150.0, WATER)
LIGHT = {"width": 4, "levels": 2}
PLAIN = {"informed": False}


def phase_and_examples(name="dual_net", images=4, **options):
    method = registry.create(name, **LIGHT | options)
    method.acquisition = INTERIOR
    *_, phase = training_phases(method, TrainingConfig(batch_size=images))
    clean = BODY.exact_line_integrals(INTERIOR.geometry).expand(images, -1, -1)
    truth = BODY.image(TINY.grid).expand(images, -1, -1)
    return phase, phase.preprocess(ct.Scan(clean, INTERIOR.geometry, TINY.grid), truth)


def awake(module):
    """Without the zeros in its last layers, which stop every gradient."""
    for parameter in module.parameters():
        torch.nn.init.normal_(parameter, std=0.05)


def reached(loss, module):
    gradients = torch.autograd.grad(loss, list(module.parameters()), retain_graph=True, allow_unused=True)
    return any(g is not None and g.abs().sum() > 0 for g in gradients)


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("interior_unet_paper", [22_050_369]),
        ("wnet_paper", [5_514_017, 5_514_017]),
        ("dual_net_paper", [5_532_546, 5_514_017]),
    ],
)
def test_the_published_experiments_have_the_published_parameter_counts(name, published):
    options = experiment(name)["method"]
    with torch.device("meta"):
        method = registry.create(options.pop("name"), **options)
    assert [sum(p.numel() for p in net.parameters()) for net in method.children()] == published


@pytest.mark.parametrize("guided", [True, False])
def test_the_first_image_s_loss_reaches_the_extrapolation_head_and_the_last_loss_stops_short(guided):
    phase, examples = phase_and_examples(guided=guided, **PLAIN)
    awake(method := phase.method)
    losses = phase.losses(phase.validation_batch(examples, np.random.default_rng(0)))
    noise_head, extrapolation_head = method.projection.heads
    assert list(losses) == ["noise", "first", "image"]
    assert reached(losses["first"], extrapolation_head)
    assert reached(losses["noise"], noise_head)
    assert reached(losses["first"], noise_head) == guided
    assert not reached(losses["noise"], extrapolation_head)
    assert reached(losses["image"], method.image)
    assert not reached(losses["image"], method.projection)


def test_wnet_s_second_loss_does_not_reach_its_first_network():
    phase, examples = phase_and_examples("wnet", **PLAIN)
    awake(phase.method)
    losses = phase.losses(phase.validation_batch(examples, np.random.default_rng(0)))
    assert reached(losses["first"], phase.method.first)
    assert not reached(losses["image"], phase.method.first)


@pytest.mark.parametrize(
    ("name", "options"), [("dual_net", {}), ("dual_net", PLAIN), ("wnet", {}), ("wnet", PLAIN), ("unet", {})]
)
def test_training_scores_what_inference_returns_and_only_in_the_field(name, options):
    phase, examples = phase_and_examples(name, images=1, **options)
    awake(method := phase.method.eval())  # as in validation
    method.acquisition = INTERIOR.replace(photons=None)
    scan = ct.Scan(BODY.exact_line_integrals(INTERIOR.measured), INTERIOR.measured, TINY.grid)
    inside = torch.hypot(*TINY.grid.positions()) <= scan.geometry.field_radius
    error = to_hu(method.reconstruct(scan).image) - to_hu(examples["truth"][0])
    examples["truth"] = examples["truth"].where(inside, 1.0)
    loss = phase.losses(phase.validation_batch(examples, np.random.default_rng(0)))["image"]
    assert loss.item() == pytest.approx(float(error[inside].square().mean().sqrt()), rel=1e-3)


def test_each_sample_draws_its_own_dose_and_one_of_the_paper_s_truncations():
    phase, examples = phase_and_examples(images=280, **PLAIN)
    batch = phase.sample(examples, np.random.default_rng(0))
    cut = 1 - batch["measured"][:, 0].float().mean(1)
    shares = [
        float(((cut > low) & (cut < high)).float().mean()) for low, high in [(-1, 0.01), (0.55, 1), (0.8, 1)]
    ]
    assert shares == pytest.approx([1 / 7, 5 / 7, 1.25 / 7], abs=0.07)
    middle = (batch["sinogram"] - batch["clean"])[..., 26:30] * (-batch["clean"][..., 26:30] / 2).exp()
    decades = -middle.var((1, 2)).log10()
    assert decades.quantile(torch.tensor([0.1, 0.5, 0.9])).tolist() == pytest.approx(
        [5.3, 6.5, 7.7], abs=0.25
    )


@given(st.integers(1, 40), st.integers(1, 60), st.floats(-12, 12), st.sampled_from(["flat", "arc"]))
def test_widening_leaves_every_measured_ray_where_it_was(bins, wanted, offset, detector):
    beam = ct.FanBeam([0.3, 2.0], bins, 4, 600, 1000, detector, offset)
    scan = ct.Scan(torch.rand(2, bins), beam, TINY.grid)
    extrapolated = extrapolate_sinogram(scan, wanted)
    y, wide, measured = extrapolated.sinogram, extrapolated.geometry, extrapolated.measured
    assert wide.bins == max(bins, wanted)
    assert torch.equal(y[:, measured], scan.sinogram)
    np.testing.assert_allclose(rays(wide)[1][:, measured.numpy()], rays(beam)[1], atol=1e-6)


@pytest.mark.parametrize(
    "beam",
    [
        ct.ParallelBeam(torch.arange(90) * math.pi / 90, 61, 4),
        ct.FanBeam(torch.arange(120) * math.tau / 120, 60, 7, 600, 1000, "arc", 0.25),
        ct.ConeBeam(torch.arange(120) * math.tau / 120, 3, 60, 7, 7, 600, 1000),
    ],
    ids=lambda beam: type(beam).__name__,
)
def test_extrapolation_removes_most_of_the_cupping_and_marks_the_field(beam):
    scan = ct.Scan(BODY.exact_line_integrals(beam), beam, ct.Grid((1, 64, 64)[-beam.ndim :], 5))
    # At this reach, the cosine has the area of the disc's segment that the detector misses.
    radius, half_chord = beam.field_radius, math.sqrt(150**2 - beam.field_radius**2)
    reach = (150**2 * math.acos(radius / 150) - radius * half_chord) * math.pi / (8 * half_chord**2)
    result, fbp = (
        ct.load("extrapolation", reach=reach).reconstruct(scan),
        ct.load("fbp", plain=True).reconstruct(scan),
    )
    inside = (torch.hypot(*scan.grid.positions()[-2:]) < beam.field_radius).expand(scan.grid.shape)
    assert to_hu(result.image)[inside].abs().mean() < 0.25 * to_hu(fbp.image)[inside].abs().mean()
    assert torch.equal(result.field, inside)
    assert not result.image[~inside].any()


@pytest.mark.parametrize("bins", [121, 302, 303, 720])
def test_the_starter_weights_take_a_detector_of_any_width(bins):
    method, body = ct.load("dual_net"), Disc((10.0, -5.0), 200.0, WATER)
    beam = method.acquisition.geometry.replace(bins=bins)
    scan = ct.Scan(body.exact_line_integrals(beam), beam, method.acquisition.grid)
    result = method.reconstruct(scan)
    assert result.stages["sinogram"].shape == (360, 720)
    inside = result.field & body.interior(scan.grid)
    assert to_hu(result.image)[inside].abs().mean() < (250 if bins < 300 else 60)


def test_infer_stores_the_stages_the_completed_sinogram_and_the_field(tmp_path):
    model = ["experiment=tiny", "acquisition=tiny_interior", "method=dual_net", "method.width=4"]
    run("train", *model, "trainer.log_every_n_steps=1", f"out={tmp_path}")
    header = next(tmp_path.glob("logs/**/metrics.csv")).read_text().splitlines()[0]
    assert all(f"dual_net/train_{loss}" in header for loss in ("noise", "first", "image"))
    beam = TINY.scanner.replace(bins=21)
    ct.write_scan(ct.Scan(BODY.exact_line_integrals(beam), beam, TINY.grid), tmp_path / "scan.h5")
    run("infer", f"input={tmp_path}/scan.h5", f"ckpt={tmp_path}", "stages=true", f"output={tmp_path}/x.npy")
    assert np.load(tmp_path / "x_sinogram.npy").shape == (48, 56)
    field = np.load(tmp_path / "x_field.npy").astype(bool)
    assert field.sum() == pytest.approx(math.pi * (600 * math.sin(math.atan(0.168)) / 11) ** 2, rel=0.05)
    alone = ct.load(tmp_path, refine=False).reconstruct(ct.read_scan(tmp_path / "scan.h5"))
    np.testing.assert_allclose(np.load(tmp_path / "x_first.npy").squeeze(), alone.volume().hu[0], atol=0.01)


def test_a_cone_beam_scan_is_refused_with_a_way_out():
    beam = ct.ConeBeam([0.0, 1.0], 2, 8, 1, 1, 100, 200)
    with pytest.raises(ct.InputError, match="use universal or extrapolation"):
        ct.load("dual_net").reconstruct(ct.Scan(torch.zeros(beam.shape), beam))


def test_slice_width_enlarges_the_patient_and_keeps_their_frame():
    volume = ct.Volume(to_hu(Disc((0.0, 0.0), 40.0, WATER).image(ct.Grid((50, 50), 2))), (1, 2, 2))
    scan = TINY.replace(photons=None, slice_width=300).simulate(volume)
    assert float(scan.sinogram.max()) == pytest.approx(3 * 80 * WATER, rel=0.02)
    assert float(scan.affine()[0, 0]) == pytest.approx(11 / 3)


def test_the_hankel_matrix_s_rank_is_the_number_of_fourier_components():
    y, x = torch.arange(40.0, dtype=torch.float64)[:, None] / 40, torch.arange(24.0, dtype=torch.float64) / 24
    waves = 1 + (math.tau * (3 * x + 5 * y)).cos() + (math.tau * (7 * x - 11 * y)).sin()
    assert (singular_values(waves[None], window=4) > 1e-6).sum() == 5


def test_the_singular_values_are_those_of_the_matrix_written_out():
    maps = np.random.default_rng(0).normal(size=(2, 19, 7))
    shifted = [
        np.roll(channel, (-i, -j), (0, 1)).ravel() for channel in maps for i in range(3) for j in range(3)
    ]
    expected = np.linalg.svd(np.stack(shifted), compute_uv=False)
    np.testing.assert_allclose(singular_values(torch.from_numpy(maps)), expected / expected[0])


def test_the_hankel_spectrum_is_of_a_method_s_first_network():
    phase, examples = phase_and_examples()
    before = hankel_spectrum(phase.method, examples["scan"])
    awake(phase.method.image)
    assert before.shape == (2 * 9,)
    assert torch.equal(hankel_spectrum(phase.method, examples["scan"]), before)
    with pytest.raises(ct.InputError, match="no U-Net"):
        hankel_spectrum(ct.load("fbp"), examples["scan"])


def test_each_volume_of_a_batch_has_the_measured_field():
    beam, grid = ct.ConeBeam(torch.arange(8) * math.tau / 8, 8, 8, 2, 2, 100, 200), ct.Grid((2, 12, 12))
    result = ct.load("extrapolation").reconstruct(ct.Scan(torch.zeros(3, *beam.shape), beam, grid))
    within = torch.hypot(*grid.positions()[1:]) < 4  # mm: half of the detector, at a magnification of 2
    assert result.companions()["field"].hu.equal(within.float().expand(6, -1, -1))
