import numpy as np
import pytest
import torch

import ctlearn as ct
from ctlearn.data.patients import Patients
from ctlearn.data.simulated import ground_truth
from ctlearn.methods import dl_piccs as module
from ctlearn.methods.common import registry
from ctlearn.training import TrainingConfig, training_phases
from tests.commands import run
from tests.studies import TINY

SMALL = {"u1": {"width": 4}, "u2": {"width": 4}, "iterations": 3, "start_iterations": 3}
ARGUMENTS = [
    "method=dl_piccs",
    "method.u1.width=4",
    "method.u2.width=4",
    "method.iterations=2",
    "method.unrolled=false",
]


def sample(acquisition=TINY):
    images = Patients().images(["phantom-000"], acquisition.grid)["phantom-000"][:2]
    return ground_truth(images, acquisition).scan(np.random.default_rng(0))


def untrained(**options):
    method = registry.create("dl_piccs", **SMALL | options)
    method.acquisition = TINY
    return method


def test_the_data_step_takes_back_what_u1_invents():
    scan, truth = sample()
    method, blob = untrained(iterations=40), torch.zeros(32, 32)
    blob[12:17, 12:17] = 0.005
    method.u1[0].forward = lambda image, scan: truth + blob
    stages = method.reconstruct(scan).stages
    assert list(stages) == ["fbp", "tv", "u1", "piccs", "u2"]
    assert (stages["piccs"] - truth)[:, blob > 0].mean().abs() < 0.2 * 0.005


@pytest.mark.filterwarnings("ignore:This scan is unlike")
@pytest.mark.parametrize("feed", [0, 60])
def test_cone_beam_and_helical_scans_get_the_3d_solver(feed):
    angles = torch.arange(96 if feed else 32) * torch.pi / 16
    beam = ct.ConeBeam(angles, 8, 56, 20, 16, 600, 1000, feed=feed, start_z=-1.5 * feed)
    scan, truth = sample(ct.Acquisition(beam, ct.Grid((6, 32, 32), 11.0), photons=1e5))
    result = untrained(start="fbp", iterations=20).reconstruct(scan)
    assert (result.image - truth).norm() < 0.8 * (result.stages["fbp"] - truth).norm()


def test_u2_trains_on_the_images_and_hints_of_each_of_its_calls():
    (scan, truth), method, calls = sample(), untrained(repeats=2, restore=0), []
    torch.nn.init.normal_(method.u2.network.head.weight, std=0.1)
    with torch.no_grad():
        examples = training_phases(method, TrainingConfig())[1].preprocess(scan, truth)
    correct = method.u2.correct
    method.u2.correct = lambda image, **hints: (
        calls.append({"input": image} | hints) or correct(image, **hints)
    )
    method.reconstruct(scan)
    assert len(calls) == 3 * len(truth)
    assert not torch.allclose(calls[0]["input"], calls[-2]["input"], atol=1e-3)
    mirrors = [axes for axes in ((), (-1,), (-2,)) for _ in truth]
    for name in ("input", "residual", "noise"):
        seen = [call[name].flip(axes) for call, axes in zip(calls, mirrors, strict=True)]
        torch.testing.assert_close(examples[name], torch.cat(seen))


def test_unrolled_gradients_pass_through_the_data_steps_as_finite_differences_do():
    method = untrained(unrolled=True, rounds=2)
    stage = training_phases(method, TrainingConfig())[-1]
    examples = stage.preprocess(*sample())
    batch = examples | {"images": examples["images"][:1]}
    stage.losses(batch)["image"].backward()
    weight = method.u1[0].network.head.weight
    step, losses = 2e-3 * weight.grad / weight.grad.norm(), []
    with torch.no_grad():
        for sign in (1, -2):
            weight += sign * step
            losses.append(stage.losses(batch)["image"])
    assert float(losses[0] - losses[1]) / 4e-3 == pytest.approx(float(weight.grad.norm()), rel=0.1)


def test_the_solver_meets_each_training_scan_once(tmp_path, monkeypatch):
    solved, solve = [], module.solve
    monkeypatch.setattr(module, "solve", lambda scan, *a, **k: solved.append(scan) or solve(scan, *a, **k))
    steps = ["method.start=fbp", "training.images=16", "training.passes=6", "trainer.max_steps=48"]
    run("train", "experiment=tiny", *ARGUMENTS, *steps, f"out={tmp_path}")
    # Two patients of 16 slices, twice over, for U2's 12 steps. Other calls are validation and the report.
    drawn = [scan.sinogram for scan in solved if len(scan.sinogram) == 16]
    assert len(drawn) == len(torch.stack(drawn).unique(dim=0)) == 4


@pytest.mark.parametrize(
    ("variant", "stages"),
    [
        (["method.rounds=2"], ["u1", "u1_2", "u2"]),
        (["method.unrolled=true"], ["u1", "u2", "unrolled"]),
        (["method.unrolled=true", "training.shares=[1,1]"], ["u1", "unrolled"]),
        (["method.unrolled=true", "method.informed=false"], ["u1", "unrolled"]),
        (["~method.u1", "method.u1={name:monai.UNet,channels:[4,8],strides:[2]}"], ["u1", "u2"]),
    ],
)
def test_one_command_trains_every_network_of_a_variant(tmp_path, variant, stages):
    run("train", "experiment=tiny", *ARGUMENTS, *variant, "trainer.max_steps=8", f"out={tmp_path}")
    trained = ct.load(tmp_path / "model.ckpt")
    assert list(trained.history["stages"]) == stages
    torch.manual_seed(0)
    fresh = registry.create("dl_piccs", **trained.options)
    for new, old in zip([*trained.u1, trained.u2], [*fresh.u1, fresh.u2], strict=True):
        assert not torch.equal(list(new.parameters())[-1], list(old.parameters())[-1])


def test_a_checkpoint_cannot_name_an_arbitrary_class():
    with pytest.raises(ct.InputError, match="Unknown network"):
        untrained(u1={"name": "collections.OrderedDict"})
