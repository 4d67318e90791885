"""The training of Noise2Inverse, which looks at no truth."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from torch import Tensor

from ctlearn.methods.fbp import fbp_image
from ctlearn.methods.noise2inverse import Noise2Inverse
from ctlearn.physics import Scan
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import ScanDataModule
from ctlearn.training.measured import MeasuredDataModule
from ctlearn.training.phases.base import ImagePhase, Phase, Tensors


class Noise2InversePhase(ImagePhase):
    """Trains on patches from the FBP of all splits of the views but one, toward the FBP of that one."""

    method: Noise2Inverse
    needs = "scans"

    def __init__(self, method: Noise2Inverse, config: TrainingConfig) -> None:
        super().__init__(method, "noise2inverse", method.refiner, fbp_image, config=config)

    def datamodule(self, data: ScanDataModule, folder: Path | None) -> pl.LightningDataModule:
        if isinstance(data, MeasuredDataModule):
            data.held_out = 0  # it splits the views itself
        return super().datamodule(data, folder)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0, part: str = "val") -> None:
        """Judge the method by the truth or by the validation views, since its own loss is mostly noise."""
        whole = getattr(batch, "whole", batch)
        self.log_losses(part, Phase.losses(self, whole))
        self.log_quality(part, whole)

    def preprocess(self, scan: Scan, truth: Tensor | None) -> Tensors:
        inputs, targets = self.method.pairs(scan)
        field = scan.field.expand_as(inputs)
        images = {"input": inputs / scan.water * field, "target": targets / scan.water, "field": field}
        return {name: image.flatten(0, -3) for name, image in images.items()}
