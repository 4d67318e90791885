"""VSR-Net, its ADMM driver and RFCAN."""

import math
from itertools import islice

import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool3d

import ctlearn as ct
from ctlearn.data.augmentation import Augmentation
from ctlearn.data.patients import Patients
from ctlearn.data.phantoms import Phantom
from ctlearn.data.simulated import draw_simulation, epoch_images
from ctlearn.methods.common import registry
from ctlearn.methods.vsr import networks as prior_module
from ctlearn.methods.vsr.method import summed
from ctlearn.methods.vsr.networks import Prior
from ctlearn.nets.rfcan import RFCAN
from ctlearn.physics import WATER, to_hu
from ctlearn.physics.noise import add_noise
from ctlearn.solvers.admm import Metric, admm
from tests.commands import failure, run
from tests.exact import Ball, Cylinder, relative_error
from tests.studies import TINY, TINY_CONE, write_patient

pytestmark = pytest.mark.filterwarnings("ignore:This scan is unlike")
GRID = ct.Grid((12, 48, 48), 2)
TURN = torch.arange(60) * math.tau / 60
CIRCLE = ct.ConeBeam(TURN, 20, 72, 3, 3, 600, 900)
HELIX = ct.ConeBeam(torch.arange(240) * math.tau / 60, 8, 72, 3, 3, 600, 900, feed=16, start_z=-32)
PARTS = [Cylinder((2.0, -3.0), 40.0, WATER), Ball((12.0, 8.0, 1.0), 9.0, 0.6 * WATER)]
TRAINING = [
    "experiment=tiny",
    "acquisition=tiny_cone",
    "method=vsr",
    "method.iterations=1",
    "method.prior.width=4",
]


def posed(beam):
    v = beam.vectors()
    return ct.PoseBeam(v.source, v.center, beam.bin_size * v.across, v.up, beam.rows, beam.bins)


def scan_of(beam, photons=1e4, grid=GRID):
    exact = sum(part.exact_line_integrals(beam) for part in PARTS)
    return ct.Scan(add_noise(exact, torch.tensor(photons), 0, 0), beam, grid, photons)


def error(image, scan):
    """In HU, inside the cylinder."""
    truth = sum(part.image(scan.grid) for part in PARTS)
    return float((to_hu(image) - to_hu(truth))[PARTS[0].interior(scan.grid)].square().mean().sqrt())


def test_admm_with_a_proximal_prior_reaches_the_minimum_that_dense_algebra_gives():
    """The prior ½ γ ‖x‖²_M has the proximal map v ρ / (ρ + γ)."""
    beam, grid = ct.ConeBeam(TURN[::6], 4, 12, 2, 2, 60, 90), ct.Grid((2, 6, 6), 1.5)
    A, W, y = ct.Projector(beam, grid), 1 + torch.rand(beam.shape), torch.rand(beam.shape)
    M, basis = Metric(A, W), torch.eye(72).reshape(72, *grid.shape)
    dense, metric = A(basis).flatten(1).double(), torch.stack([M(e) for e in basis]).flatten(1).double()
    weighted = dense * W.flatten()
    expected = torch.linalg.solve(weighted @ dense.T + 0.5 * metric, weighted @ y.flatten().double())
    steps = list(islice(admm(A, y, W, M, torch.zeros(grid.shape), lambda v, _: v * 2 / 2.5, 2.0, 2), 80))
    assert relative_error(steps[-1].z.flatten(), expected) < 1e-3
    assert steps[-1].primal < 1e-2 * steps[1].primal
    assert steps[-1].dual < 1e-2 * steps[1].dual


@pytest.mark.parametrize("photons", [1e3, 1e4])
def test_the_noise_map_predicts_the_noise_of_fdk(photons):
    scan, clean = scan_of(CIRCLE, photons), sum(part.exact_line_integrals(CIRCLE) for part in PARTS)
    noise = ct.FBP(CIRCLE, GRID)(scan.sinogram - clean)
    predicted = Metric(ct.Projector(CIRCLE, GRID), photons * (-clean).exp()).noise()
    assert 0.45 < (noise / predicted)[PARTS[0].interior(GRID)].std() < 1


@pytest.mark.parametrize("beam", [CIRCLE, HELIX, posed(CIRCLE)], ids=["circle", "helix", "poses"])
def test_the_starter_weights_clean_a_long_object_in_any_geometry(beam):
    scan = scan_of(beam)
    result = ct.load("vsr").reconstruct(scan)
    assert list(result.stages) == ["fbp", "admm", "rfcan"]
    # All three give a slice the same dose, so they have one bound. A helix's own FBP is a little smoother.
    fdk = ct.FBP(CIRCLE, GRID)(scan_of(CIRCLE).sinogram)
    assert error(result.stages["admm"], scan) < 0.4 * error(fdk, scan)
    water = PARTS[0].interior(GRID) & PARTS[1].exterior(GRID)
    for name in ("admm", "rfcan"):  # slice by slice, since what lies past the grid would pile up in its ends
        assert ((to_hu(result.stages[name]) * water).sum((1, 2)) / water.sum((1, 2))).abs().max() < 8
    assert len(result.info["primal residual, HU"]) == len(result.info["dual residual, HU"]) == 5


@pytest.mark.parametrize("photons", [1e4, 1e6])
def test_three_times_the_iterations_do_no_harm(photons):
    scan = scan_of(CIRCLE, photons)
    usual, longer = (ct.load("vsr", iterations=n, blend=0).reconstruct(scan) for n in (4, 12))
    assert error(longer.image, scan) < 1.15 * error(usual.image, scan)
    assert max(longer.info["dual residual, HU"][4:]) < usual.info["dual residual, HU"][-1]


def test_blend_is_the_share_of_the_texture():
    none, half, full = (
        ct.load("vsr", iterations=1, blend=b).reconstruct(scan_of(CIRCLE)) for b in (0, 0.5, 1)
    )
    assert torch.equal(none.image, none.stages["admm"])
    assert (full.image - none.image).std() > 0.005 * WATER
    torch.testing.assert_close(half.image, (none.image + full.image) / 2, atol=1e-7, rtol=0)


@pytest.mark.parametrize("helical", [False, True])
def test_slabs_match_the_unsplit_volume_within_2_hu(helical):
    helix = HELIX.replace(angles=torch.arange(720) * math.tau / 60, start_z=-96)
    scan = scan_of(helix if helical else CIRCLE.replace(rows=84), grid=ct.Grid((72, 48, 48), 2))
    whole, split = (ct.load("vsr", memory=memory).reconstruct(scan) for memory in (None, 0.04))
    assert whole.info["slabs"] == 1 < split.info["slabs"]
    for name, stage in whole.stages.items():
        assert (to_hu(split.stages[name]) - to_hu(stage)).square().mean().sqrt() < 2


@pytest.mark.parametrize("memory", [0.03, 0.035, 0.04])
def test_slabs_match_in_the_end_slices_of_an_object_that_ends_with_the_grid(memory):
    beam, grid = CIRCLE.replace(rows=84), ct.Grid((60, 48, 48), 2)
    lines = ct.Projector(beam, grid)(PARTS[0].image(grid).float())
    scan = ct.Scan(add_noise(lines, photons := torch.tensor(1e4), 0, 0), beam, grid, photons)
    whole, split = (ct.load("vsr", memory=m, iterations=0).reconstruct(scan) for m in (None, memory))
    assert split.info["slabs"] > 1
    assert (to_hu(split.image) - to_hu(whole.image)).square().mean((1, 2)).sqrt().max() < 2


def test_a_budget_that_is_too_small_names_one_that_works():
    with pytest.raises(ct.InputError, match=r"Raise method\.memory") as refused:
        ct.load("vsr", memory=1e-4)._slabs(scan_of(CIRCLE))
    enough = float(str(refused.value).split(" GB")[0].split()[-1])
    assert ct.load("vsr", memory=enough)._slabs(scan_of(CIRCLE))


def test_the_sliding_window_leaves_no_seams(monkeypatch):
    prior, volume = ct.load("vsr").prior, 1 + 0.05 * torch.randn(45, 90, 82)
    with torch.no_grad():
        whole = prior(volume, volume, noise := torch.full_like(volume, 0.07))
        monkeypatch.setattr(prior_module, "WINDOW", (32, 56, 56))
        difference = 1000 * (prior(volume, volume, noise) - whole)
    assert whole.std() < 0.5 * volume.std()
    for axes in [(0, 1), (0, 2), (1, 2)]:  # plane by plane, as a seam would lie
        assert difference.square().mean(axes).sqrt().max() < 1


def test_a_margin_keeps_a_prior_from_brightening_the_end_slices_in_every_iteration():
    class Brightening(Prior):
        def correct(self, volume, start, noise):
            result = start.clone()
            result[:, [0, -1]] += 0.05
            return result

    exact = Ball((0.0, 0.0, 0.0), 9.0, WATER).exact_line_integrals(CIRCLE).float()  # air at both ends
    ends = []
    for iterations, margin in ((1, 0), (4, 2), (4, 0)):
        method = ct.create("vsr", iterations=iterations, margin=margin)
        method.prior = Brightening(torch.nn.Identity())
        _, steps = method.iterates(ct.Scan(exact, CIRCLE, GRID, 1e4), torch.zeros(GRID.shape))
        ends.append(next(islice(steps, iterations, None)).z[[0, -1]].mean().item() / WATER)
    assert ends == pytest.approx([0.1, 0.1, 0.25])


def test_the_prior_sees_mirror_images_in_turn_and_its_results_are_mirrored_back():
    class Keeping(Prior):
        def correct(self, volume, start, noise):
            seen.append(start[0] / start.max())
            return start.clone()

    method, seen, start = ct.create("vsr", margin=0), [], WATER * torch.rand(GRID.shape)
    method.prior = Keeping(torch.nn.Identity())
    for step in islice(method.iterates(scan_of(CIRCLE), start)[1], 4):
        torch.testing.assert_close(step.z, start)
    for volume, axes in zip(seen, ((), (2,), (1,), (1, 2)), strict=True):
        torch.testing.assert_close(volume, start.flip(axes) / start.max())


def test_any_module_can_be_the_prior():
    class Smoothing(torch.nn.Module):
        def forward(self, volume, start, noise):
            return avg_pool3d(volume[None], 3, 1, 1, count_include_pad=False)[0]

    method, scan = ct.load("vsr", blend=0), scan_of(CIRCLE, 1e3)
    method.prior = Smoothing()
    result = method.reconstruct(scan)
    assert error(result.image, scan) < 0.5 * error(result.stages["fbp"], scan)


def test_a_monai_network_can_be_the_prior():
    method = registry.create("vsr", iterations=1, steps=1, prior={"name": "monai.SegResNet"})
    method(scan_of(CIRCLE)).image.square().sum().backward()
    (network,) = (part for part in method.modules() if type(part).__name__ == "SegResNet")
    assert all(
        weights.grad.isfinite().all() and weights.grad.any() for weights in network.conv_final.parameters()
    )


def test_rfcan_acts_alike_on_a_patch_and_on_a_large_slice_of_odd_size():
    network, x = RFCAN(), torch.randn(1, 3, 301, 255)
    torch.nn.init.normal_(network.layers[-1].weight)
    gates = []
    network.layers[1][0].gate.register_forward_hook(lambda _, inputs, __: gates.append(inputs[0]))
    with torch.no_grad():
        whole, patch = network(x)[..., 16:48, 16:48], network(x[..., :64, :64])[..., 16:48, 16:48]
    assert relative_error(gates[1], gates[0]) < 0.1
    assert relative_error(patch, whole) < 0.02


def spectral_scan(photons):
    spectral = {"kvp": 120, "detector": "counting", "thresholds": [20, 50, 65, 85]}
    volume, _ = Phantom(3, -0.5, GRID).read()
    return ct.Acquisition(CIRCLE, GRID, photons=photons, spectral=spectral).simulate(volume)


def test_summed_channels_are_the_scan_of_one_wide_channel():
    scan, volume = summed(spectral_scan(1e9)), Phantom(3, -0.5, GRID).read()[0]
    spectral = {"kvp": 120, "detector": "counting", "thresholds": [20]}
    wide = ct.Acquisition(CIRCLE, GRID, photons=1e9, spectral=spectral).simulate(volume)
    torch.testing.assert_close(scan.sinogram, wide.sinogram, atol=2e-3, rtol=0)
    torch.testing.assert_close(
        scan.spectrum.mean_kev().flatten(), wide.spectrum.mean_kev().flatten(), atol=0.1, rtol=0
    )


def test_the_summed_counts_improve_every_channel():
    reference = ct.load("vsr", blend=0, guide=False).reconstruct(spectral_scan(1e9)).image
    alone, guided = (
        (ct.load("vsr", blend=0, guide=guide).reconstruct(spectral_scan(5e3)).image - reference)
        .flatten(1)
        .norm(dim=1)
        for guide in (False, True)
    )
    assert (guided < 0.95 * alone).all()


def test_a_2d_scan_is_refused_with_a_way_out():
    with pytest.raises(ct.InputError, match="use universal"):
        ct.load("vsr").reconstruct(ct.Scan(torch.zeros(TINY.geometry.shape), TINY.geometry))


def test_voxel_size_scales_the_scanner_with_the_grid():
    ranged, rng = TINY_CONE.replace(voxel_size=[0.5, 3], photons=None), np.random.default_rng(0)
    image = torch.rand(TINY_CONE.grid.shape)
    usual = TINY_CONE.replace(photons=None).measure(image, rng).sinogram
    sizes = []
    for drawn in (ranged.draw(rng) for _ in range(20)):
        sizes.append(drawn.grid.spacing[0])
        assert relative_error(drawn.measure(image, rng).sinogram, usual * sizes[-1] / 11) < 1e-3
    assert 0.5 <= min(sizes) < 1 < 2.5 < max(sizes) <= 3


def test_training_scans_excerpts_from_all_along_a_series_and_mixes_in_phantoms(tmp_path):
    write_patient(tmp_path / "a/ct.nii", 0, slices=48)
    (series,) = Patients(str(tmp_path)).images(["a"], TINY_CONE.grid)["a"]
    epoch = epoch_images([series], TINY_CONE.grid, generated=0.2)
    assert [isinstance(image, Phantom) for image in epoch] == [False] * 16 + [True] * 4

    class Ramp:
        def read(self):
            return ct.Volume(10 * torch.arange(60.0)[:, None, None].expand(-1, 24, 24), (11, 11, 11)), None

    posed = Augmentation(pose=True)
    drawn = [draw_simulation([Ramp()], TINY_CONE, np.random.default_rng(k), posed) for k in range(12)]
    middles = [to_hu(one.ground_truth().truth)[0, 3, 12, 12] for one in drawn]
    assert max(middles) - min(middles) > 300


def test_each_network_can_be_trained_alone(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    assert "training.init" in failure("train", *TRAINING, "training.only=[rfcan]", f"out={second}")
    run("train", *TRAINING, "training.only=[vsr_net,vsr_net_1]", f"out={first}")
    assert "whom this run holds out" in failure(
        "train",
        *TRAINING,
        f"training.init={first}",
        "data.test=[phantom-000,phantom-001,phantom-002]",
        "data.val=[]",
        f"out={second}",
    )
    run("train", *TRAINING, "training.only=[rfcan]", f"training.init={first}", f"out={second}")
    before, after = (ct.load(folder) for folder in (first, second))
    for name, weights in before.state_dict().items():
        assert torch.equal(weights, after.state_dict()[name]) or name.startswith("texture")
    assert not before.texture.network.layers[-1].weight.any()
    assert after.texture.network.layers[-1].weight.any()
    assert [list(history["stages"]) for history in after.histories()] == [["rfcan"], ["vsr_net", "vsr_net_1"]]
