"""Adapts `universal` to one scan in some minutes, by teaching it to predict views that it is not given."""

import copy
import dataclasses
import math
import tempfile
import warnings
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment

from ctlearn.data.views import hold_out, validation_views
from ctlearn.evaluation.held_out_views import view_errors
from ctlearn.io.scans import write_scan
from ctlearn.methods.common.preparation import prepare
from ctlearn.methods.universal import Universal
from ctlearn.methods.universal.calibration import middle_part, middle_rays
from ctlearn.physics import Scan
from ctlearn.physics.long_object import as_slice
from ctlearn.training.config import TrainingConfig
from ctlearn.training.measured import MeasuredDataModule
from ctlearn.training.phases import training_phases
from ctlearn.training.trainer import AveragedWeights, quiet_lightning

_CONFIG = TrainingConfig(learning_rate=2e-4, batch_size=12, patch_size=64, images=2)
_SLICES = 16  # of a stack, that are learned from


class Gain(NamedTuple):
    """The ramp-filtered error on views that were never trained on, in % of those views."""

    before: float
    after: float

    def __str__(self) -> str:
        if self.after >= self.before:
            return "Adaptation did not predict held-out views any better, so the starting weights were kept."
        removed = math.sqrt(self.before**2 - self.after**2)  # the views' own noise cancels
        return (
            f"Adaptation removed an error of {removed:.2g} % of the held-out views. With their own noise, "
            f"the error fell from {self.before:.4g} to {self.after:.4g} %."
        )


def adapt(method: Universal, scan: Scan, minutes: float) -> tuple[Universal, Gain]:
    """Return a copy of the method that has learned from the scan, or the method itself if that is better."""
    adapted = copy.deepcopy(method)
    adapted.needs = dataclasses.replace(method.needs, constraints=None)  # which fit the whole scan only
    with torch.no_grad():
        scan = prepare(scan.water_corrected().flattened().to("cpu"), adapted.needs).scan
    before = _error(adapted, scan)
    with tempfile.TemporaryDirectory() as folder, quiet_lightning():
        write_scan(scan, Path(folder, "scan.h5"), identity=False)
        data = MeasuredDataModule(Path(folder, "scan.h5"), slices=_SLICES, cache=folder, workers=0)
        _fit(adapted, data, minutes)
    gain = Gain(before, _error(adapted, scan))
    adapted.needs = method.needs
    return adapted if gain.after < gain.before else method, gain


def _fit(method: Universal, data: MeasuredDataModule, minutes: float) -> None:
    device = next(method.parameters()).device
    (phase,) = training_phases(method, _CONFIG)
    trainer = pl.Trainer(
        accelerator=device.type,
        devices=1 if device.index is None else [device.index],
        max_time=timedelta(minutes=minutes),
        max_epochs=-1,
        limit_val_batches=0,
        gradient_clip_val=1,
        callbacks=[AveragedWeights()],
        plugins=[LightningEnvironment()],  # it trains alone, even if several processes share the scan
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(phase, datamodule=phase.datamodule(data, None))
    method.eval().to(device)


def _error(method: Universal, scan: Scan) -> float:
    """Return the error of a few slices, as they are reconstructed without the views of validation."""
    unseen = validation_views(scan)
    if scan.grid.ndim == 3:
        unseen = unseen[as_slice(middle_rays(scan)[0])]
    batch = hold_out(middle_part(scan), unseen)
    assert batch.reference is not None
    with warnings.catch_warnings(action="ignore"):  # the result's own will do
        image = method.reconstruct(batch.scan).image.cpu()
    return float(view_errors(image, batch.reference)["filtered_error"])
