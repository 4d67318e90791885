"""What holds for every learned method, and for every training phase of each."""

from pathlib import Path

import numpy as np
import pytest
import torch

import ctlearn as ct
from ctlearn.methods import LearnedMethod
from ctlearn.methods.common import registry
from ctlearn.methods.common.loading import STARTER_WEIGHTS
from ctlearn.nets.unet import UNet
from ctlearn.training import TrainingConfig, training_phases
from tests.studies import TINY, TINY_CONE

LIGHT = {"u1": {"width": 4}, "u2": {"width": 4}, "iterations": 2, "start_iterations": 2}
VARIANTS = [
    ("unet", {"width": 4}),
    ("dl_piccs", LIGHT | {"unrolled": False}),
    ("dl_piccs", LIGHT | {"unrolled": True}),
    ("wnet", {"width": 4, "levels": 2}),
    ("dual_net", {"width": 4, "levels": 2}),
    ("vsr", {"iterations": 1, "prior": {"width": 4}, "rfcan": {"width": 4}}),
    ("universal", {"iterations": 2, "network": {"width": 4}}),
    ("lpd", {"iterations": 2, "width": 4, "memory": 2}),
    ("itnet", {"iterations": 2, "network": {"width": 4}}),
    ("deblur", {"focal_spot": 40, "network": {"width": 4}}),
    ("noise2inverse", {"network": {"width": 4}}),
    ("red_cnn", {"width": 4}),
]
INTERIOR = TINY.replace(truncation=[0, 0.5, 0.7], views=None)
ACQUISITIONS = {"wnet": INTERIOR, "dual_net": INTERIOR, "vsr": TINY_CONE}
LEARNED = [name for name in registry.names() if issubclass(registry.find(name), LearnedMethod)]
PRETRAINED = [name for name in LEARNED if name not in ("lpd", "itnet", "noise2inverse", "red_cnn")]
INFORMED = ["unet", "dl_piccs", "dual_net", "wnet"]


def steps(name, options, device):
    method = registry.create(name, **options).to(device)
    method.acquisition = ACQUISITIONS.get(name, TINY)
    grid = method.acquisition.grid
    truth = 0.02 * torch.rand(2 if grid.ndim == 2 else 1, *grid.shape, device=device)
    for phase in training_phases(method, TrainingConfig(patch_size=16, batch_size=2)):
        scan = phase.acquisition().measure(truth, np.random.default_rng(0))
        with torch.no_grad():
            examples = phase.preprocess(scan, truth)
        yield phase, phase.sample(examples, np.random.default_rng(0))


def learning(phase):
    return list(phase._trained[0].parameters())


def test_the_variants_here_cover_every_learned_method():
    assert {name for name, _ in VARIANTS} == set(LEARNED)


@pytest.mark.parametrize(("name", "options"), [v for v in VARIANTS if v[0] != "lpd"])
def test_bfloat16_autocast_leaves_the_physics_in_float32(name, options):
    """A fresh network corrects nothing, so any change in the loss would come from the physics."""
    torch.manual_seed(0)
    exact = [sum(phase.losses(batch).values()).item() for phase, batch in steps(name, options, "cpu")]
    torch.manual_seed(0)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = [(phase, sum(phase.losses(batch).values())) for phase, batch in steps(name, options, "cpu")]
    assert [loss.item() for _, loss in mixed] == pytest.approx(exact, rel=1e-5)
    for phase, loss in mixed:
        loss.backward()
        assert sum(parameter.grad.abs().sum() for parameter in learning(phase)) > 0


LEAST_GAIN_OVER_TV = {
    "dl_piccs": 1.5,
    "dual_net": 1.5,
    "unet": -0.5,
    "universal": 1,
    "vsr": 1,
    "wnet": -1.2,
}  # dB


@pytest.mark.parametrize("name", [name for name in PRETRAINED if name != "deblur"])
def test_starter_weights_are_small_and_hold_their_own_against_tv_on_a_test_patient(name, real_data):
    assert (STARTER_WEIGHTS / f"{name}.ckpt").stat().st_size < (12e6 if name == "universal" else 6e6)
    method, whole = ct.load(name), ct.read_volume(real_data / "patients/C3L-00189")
    assert "C3L-00189" in method.history["split"]["test"]
    volume, acquisition = (
        whole if name == "vsr" else ct.Volume(whole.hu[17], affine=whole.affine),
        method.acquisition.replace(pixel_size=None),
    )
    scan, truth = acquisition.simulate(volume), acquisition.attenuation(volume)
    seen = scan.geometry.sees(scan.grid)
    results = [m.reconstruct(scan) for m in (method, ct.load("tv"))]
    ours, tv = (((r.stages.get("admm", r.image) - truth) * seen).norm() for r in results)
    assert 20 * (tv / ours).log10() > LEAST_GAIN_OVER_TV[name]


def test_the_starter_weights_of_deblur_beat_wiener_on_a_test_patient(real_data):
    """It ends in FBP, so it mends no streaks."""
    method, whole = ct.load("deblur"), ct.read_volume(real_data / "patients/C3L-00189")
    assert "C3L-00189" in method.history["split"]["test"]
    volume = ct.Volume(whole.hu[17], affine=whole.affine)
    acquisition = method.acquisition.replace(focal_spot=15, spot_samples=7, photons=2e5)
    scan, truth = acquisition.simulate(volume), acquisition.attenuation(volume)
    names = ("deblur", "wiener", "fbp")
    results = [
        ct.load(name, **{"focal_spot": 15} if name != "fbp" else {}).reconstruct(scan) for name in names
    ]
    ours, wiener, fbp = (20 * ((r.image - truth) * scan.field).norm().log10() for r in results)
    assert ours + 1 < wiener < fbp - 1


@pytest.mark.parametrize(
    ("name", "design"),
    [*((name, "") for name in PRETRAINED), *((name, "_informed") for name in INFORMED)],
)
def test_a_checkpoint_of_format_1_opens_whole(name, design):
    folder = Path(__file__).parent / "checkpoints"
    method = ct.load(folder / f"{name}{design}_v1.ckpt")
    acquisition = ACQUISITIONS.get(name, TINY)
    assert method.acquisition == acquisition
    assert method.history["split"]["train"]
    with (
        np.load(folder / "expected_v1.npz") as stored,
        np.load(folder / f"expected{design}_v1.npz") as images,
    ):
        sinogram = stored.get(f"{name}_sinogram", stored["sinogram"])
        scan = ct.Scan(sinogram, acquisition.measured, acquisition.grid, photons=1e5)
        np.testing.assert_allclose(method.reconstruct(scan).image, images[name], atol=2e-5)


def test_options_that_change_the_network_are_named():
    with pytest.raises(ct.InputError, match="do not fit the options width"):
        ct.load("unet", width=3)


def test_a_network_acts_alike_on_a_patch_and_on_the_whole_slice():
    net, x = UNet(4, levels=2), torch.randn(1, 1, 96, 96)
    torch.nn.init.normal_(net.head.weight)
    torch.testing.assert_close(net(x[..., 16:80, 16:80])[..., 16:48, 16:48], net(x)[..., 32:64, 32:64])


@pytest.mark.parametrize("network", [{"levels": 6}, {"levels": 5, "fold": 2}, {"fold": 3}], ids=str)
def test_a_deep_or_folded_u_net_takes_images_of_any_size(network):
    """Untrained, it corrects nothing."""
    network, scan = network | {"width": 2}, ct.data.example_scan(photons=1e5)
    scan = scan.replace(grid=ct.Grid((10, 10), 4.0))
    result = ct.create("unet", network=network).reconstruct(scan)
    torch.testing.assert_close(result.image, result.stages["fbp"])
    few = scan.map_rays(lambda values: values[..., :40, :], geometry=scan.geometry[:40])
    deep, shallow = (ct.create("deblur", focal_spot=4, network=one) for one in (network, {"width": 2}))
    torch.testing.assert_close(deep.sharpen(few).sinogram, shallow.sharpen(few).sinogram)


def test_a_network_may_have_no_weights():
    result = ct.create("unet", network=torch.nn.Hardshrink(1e9)).reconstruct(scan := ct.data.example_scan())
    torch.testing.assert_close(result.image, result.stages["fbp"] * scan.field)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("itnet", {"iterations": 2.5}, "iterations must be a whole number"),
        ("lpd", {"width": "wide"}, "width must be a finite number"),
        ("lpd", {"memory": 1}, "memory must be at least 2"),
        ("dual_net", {"width": 2}, "detector that it is trained for"),
    ],
)
def test_a_mistake_in_a_new_method_is_named(name, options, message):
    with pytest.raises(ct.InputError, match=message):
        ct.create(name, **options).reconstruct(ct.data.example_scan())
