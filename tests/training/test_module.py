"""Training from Python, with a plain Lightning Trainer."""

import json
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.tuner import Tuner
from skimage.metrics import peak_signal_noise_ratio
from torch import nn
from torch.optim import AdamW
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau

import ctlearn as ct
from ctlearn.training import ReconstructionModule, SimulatedDataModule, TrainingConfig, training_phases
from tests.commands import run
from tests.methods.test_learned import ACQUISITIONS, VARIANTS
from tests.studies import TINY, write_study

pytestmark = pytest.mark.usefixtures("in_tmp_path")


class Mine(nn.Sequential):
    def __init__(self, width=4):
        super().__init__(nn.Conv2d(1, width, 3, padding=1), nn.BatchNorm2d(width), nn.Conv2d(width, 1, 1))


def plain(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(**{"accelerator": "cpu", "enable_checkpointing": False, **quiet, **options})


def phantoms(acquisition=TINY):
    return SimulatedDataModule(None, acquisition, phantoms=4, validation_images=2)


def small():
    return ct.create("unet", width=4)


def test_the_manual_s_program_runs_as_written(tmp_path):
    write_study(tmp_path / "data")
    acquisition, my_net = TINY, Mine()

    method = ct.create("unet", acquisition=acquisition, network=my_net)
    module = ct.training.ReconstructionModule(
        method, loss=F.l1_loss, optimizer=partial(AdamW, lr=1e-4), scheduler=partial(ExponentialLR, gamma=0.9)
    )
    data = ct.training.SimulatedDataModule("data/", acquisition)
    trainer = pl.Trainer(callbacks=[EarlyStopping("val/loss")], max_epochs=3)
    trainer.fit(module, data)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-4 * 0.9**3)
    assert {"train/loss", "val/loss", "val/psnr", "val/ssim"} <= set(trainer.callback_metrics)
    (scores,) = trainer.test(module, data)
    results = trainer.predict(module, data)
    ct.save(method, "model.ckpt")

    batches, seen = list(data.test_dataloader()), results[0].scan.field
    pairs = [
        (b.truth[0][seen].numpy(), r.image[0][seen].numpy()) for b, r in zip(batches, results, strict=True)
    ]
    psnrs = [peak_signal_noise_ratio(truth, image, data_range=truth.max()) for truth, image in pairs]
    assert scores["test/psnr"] == pytest.approx(sum(psnrs) / 3, abs=1e-3)
    assert scores["test/loss"] > 0
    with pytest.raises(ct.InputError, match=r"Mine, which has no registered name.*network="):
        ct.load("model.ckpt")
    again = ct.load("model.ckpt", network=Mine())
    for one in (again, method):  # which is still in training mode, where BatchNorm would differ
        torch.testing.assert_close(one.reconstruct(batches[0].scan).image, results[0].image)
    fresh = ct.create("unet", network=Mine())
    restored = ReconstructionModule.load_from_checkpoint(
        trainer.checkpoint_callback.best_model_path, method=fresh
    )
    torch.testing.assert_close(restored.state_dict(), module.state_dict())


def test_a_datamodule_yields_fresh_typed_batches_with_no_trainer():
    loader = phantoms().train_dataloader()
    first, second = next(iter(loader)), next(iter(loader))
    assert (first.scan.sinogram.shape, first.truth.shape) == ((4, 16, 56), (4, 32, 32))
    assert not torch.equal(first.truth, second.truth)
    assert torch.equal(next(iter(phantoms().train_dataloader())).scan.sinogram, first.scan.sinogram)
    assert len(list(loader)) == len(loader) == 8


@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_every_learned_method_trains_end_to_end(name, options):
    method = ct.create(name, **options)
    before = [weight.clone() for weight in method.parameters()]
    plain(max_steps=2, num_sanity_val_steps=1).fit(
        ReconstructionModule(method), phantoms(ACQUISITIONS.get(name, TINY))
    )
    moved = [not torch.equal(old, new) for old, new in zip(before, method.parameters(), strict=True)]
    assert sum(moved) > len(moved) / 2


def test_a_method_that_has_only_a_forward_learns_without_being_registered():
    class Scaled(ct.methods.LearnedMethod):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(torch.tensor(0.5))

        def forward(self, scan):
            return ct.Reconstruction(self.gain * ct.FBP(scan.geometry, scan.grid)(scan.sinogram), scan)

    module = ReconstructionModule(Scaled(), optimizer=partial(torch.optim.Adam, lr=0.05), scheduler="cosine")
    plain(max_steps=40, enable_checkpointing=True).fit(module, phantoms(TINY.replace(views=None)))
    assert module.method.gain.item() == pytest.approx(1, abs=0.05)


def test_the_best_checkpoint_stays_the_best_and_serves_every_command(tmp_path):
    class Sabotage(pl.Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == 2:
                nn.init.normal_(module.method.refiner.network.head.weight)

    data, best = (
        SimulatedDataModule(write_study(tmp_path / "data"), TINY),
        ModelCheckpoint(monitor="val/loss"),
    )
    trainer = plain(max_epochs=3, enable_checkpointing=True, callbacks=[best, Sabotage()])
    trainer.fit(ReconstructionModule(small(), loss="l1"), data)
    (scores,) = plain().validate(ReconstructionModule.load_from_checkpoint(best.best_model_path), data)
    assert scores["val/loss"] == pytest.approx(float(best.best_model_score))
    assert scores["val/loss"] < trainer.callback_metrics["val/loss"] / 2
    run("evaluate", "data.root=data", f"methods=[{best.best_model_path}]", "out=scores")
    (row,) = json.loads((tmp_path / "scores/metrics.json").read_text())["results"]
    assert list(row["patients"]) == data.patients.parts["test"]


def test_a_checkpoint_from_one_s_own_batches_is_evaluated_with_a_warning():
    plain(max_steps=1).fit(module := ReconstructionModule(small()), iter(phantoms().train_dataloader()))
    ct.save(module.method, "model.ckpt")
    with pytest.warns(UserWarning, match="does not say whom it trained on"):
        run("evaluate", "methods=[model.ckpt]", "acquisition=tiny", "data.phantoms=3", "slices=1")


def test_fine_tuning_remembers_the_earlier_patients(tmp_path):
    method = small()
    for names in ("abcde", "vwxyz"):
        data = SimulatedDataModule(
            write_study(tmp_path / names, names), TINY, val=[names[3]], test=[names[4]]
        )
        plain(max_steps=1).fit(ReconstructionModule(method), data)
    assert method.training_patients() == set("abcvwx")


def test_lr_find_sets_the_rate_that_training_then_uses():
    module, trainer = ReconstructionModule(small()), plain(max_steps=2)
    found = Tuner(trainer).lr_find(module, datamodule=phantoms(), num_training=20, early_stop_threshold=None)
    trainer.fit(module, phantoms())
    assert trainer.optimizers[0].param_groups[0]["lr"] == module.learning_rate == found.suggestion() > 0


def test_a_scheduler_steps_as_it_is_told_and_a_plateau_follows_validation():
    optimizer = partial(AdamW, lr=1e-5)
    module = ReconstructionModule(small(), "l2", optimizer, partial(ExponentialLR, gamma=0.5), "step")
    (trainer := plain(max_steps=3)).fit(module, phantoms())
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-5 / 8)
    module = ReconstructionModule(
        small(), "l2", optimizer, partial(ReduceLROnPlateau, patience=0, threshold=0.5)
    )
    (trainer := plain(max_epochs=2, limit_train_batches=1)).fit(module, phantoms())
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-6)


@pytest.mark.usefixtures("registries")
def test_an_instance_of_a_registered_network_is_rebuilt_with_its_arguments():
    ct.nets.register_network("mine", Mine)
    ct.save(ct.create("dl_piccs", u1=Mine(7), u2=ct.nets.UNet(5, levels=2)), "model.ckpt")
    method = ct.load("model.ckpt")
    assert (method.u1[0].network[0].out_channels, method.u2.network.stem.out_channels) == (7, 5)


def test_a_phase_takes_any_datamodule_and_any_trainer():
    method = ct.create("unet", TINY, width=4)
    (phase,) = training_phases(method, TrainingConfig(patch_size=16))
    (trainer := plain(max_epochs=1)).fit(phase, phantoms())
    assert method.refiner.network.head.weight.any()
    assert trainer.test(phase, phantoms())[0]["test/psnr"] > 15


@pytest.mark.parametrize("precision", ["64", "bf16-true"])
def test_a_precision_that_the_projectors_lack_is_refused(precision):
    with pytest.raises(ct.InputError, match="precision"):
        plain(max_steps=1, precision=precision).fit(ReconstructionModule(small()), phantoms())
