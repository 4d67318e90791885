"""Training through Lightning on a stand-in GPU."""

import multiprocessing
import sys

import pytest
import pytorch_lightning as pl
import torch

import ctlearn as ct
from ctlearn.training import SimulatedDataModule, TrainingConfig, training_phases
from tests.fake_gpu import FakeGPU
from tests.methods.test_learned import ACQUISITIONS, VARIANTS
from tests.studies import TINY, experiment

pytestmark = pytest.mark.filterwarnings("ignore:This scan is unlike")
INTERIOR_UNET = ("unet", {"width": 4, "levels": 2}, ACQUISITIONS["wnet"])
RUNS = [*((name, options, ACQUISITIONS.get(name, TINY)) for name, options in VARIANTS), INTERIOR_UNET]


class SecondStep(pl.Callback):
    """Counts from the end of the first step to the end of the second, so the loader's work is included."""

    def __init__(self, gpu):
        self.gpu = gpu

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.loss, self.waits, self.copies = outputs["loss"], self.gpu.waits, self.gpu.copies
        assert not self.gpu.on_cpu
        self.gpu.reset()


@pytest.mark.parametrize(("name", "options", "acquisition"), RUNS, ids=[run[0] for run in RUNS])
def test_every_phase_trains_on_the_gpu_and_only_a_solver_waits_for_new_scans(name, options, acquisition, gpu):
    method = ct.create(name, acquisition=acquisition, **options)
    config = TrainingConfig(patch_size=16, batch_size=2, images=2, reuse=1)
    quiet = dict.fromkeys(
        ["logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"], False
    )
    for phase in training_phases(method, config):
        data = SimulatedDataModule(None, acquisition, 2, workers=0, phantoms=6, variety=0.2, lesions=3)
        limits = {"max_steps": 2, "limit_val_batches": 0}
        before = [weight.clone() for weight in method.parameters()]
        with gpu:
            trainer = pl.Trainer(**quiet, **limits, callbacks=[step := SecondStep(gpu)])
            trainer.fit(phase, phase.datamodule(data, None))
            assert step.loss.device == gpu.device
        assert step.loss.isfinite()
        assert not all(map(torch.equal, before, method.parameters()))
        if gpu.kind == "cuda" and not (phase.cached or name == "universal"):  # Apple's draws noise on the CPU
            assert not step.waits
        assert not [line for line in step.waits if gpu.kind == "cuda" and line.startswith("data/aug")]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, workers are too slow to start")
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_workers_feed_a_gpu_by_default(device, monkeypatch):
    monkeypatch.setattr(SimulatedDataModule, "device", torch.device(device))
    workers = experiment("unet")["training"]["workers"]
    data = SimulatedDataModule(None, TINY, 1, augment=False, workers=workers, phantoms=6)
    with FakeGPU():
        others = set(multiprocessing.active_children())
        batches = iter(data.train_dataloader())
        assert next(batches).truth.device.type == device
        assert bool(set(multiprocessing.active_children()) - others) == (device == "cuda")
        batches.close()
        data.teardown("fit")
