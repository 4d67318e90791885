"""The training of Noise2Inverse, which looks at no truth."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ctlearn.methods.fbp import fbp_image
from ctlearn.methods.noise2inverse import Noise2Inverse
from ctlearn.physics import Scan
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import ScanDataModule
from ctlearn.training.measured import MeasuredItems
from ctlearn.training.phases.base import ImagePhase, Tensors


class Noise2InversePhase(ImagePhase):
    """Trains on patches from the FBP of all splits of the views but one, toward the FBP of that one.

    That loss is mostly noise, so the truth or the validation views judge the method.
    """

    method: Noise2Inverse
    needs = "scans"

    def __init__(self, method: Noise2Inverse, config: TrainingConfig) -> None:
        super().__init__(method, "noise2inverse", method.refiner, fbp_image, last=True, config=config)

    def ignores(self, data: ScanDataModule) -> set[str]:
        return super().ignores(data) | {"training.held_out"}

    def items(self, data: ScanDataModule, seed: int) -> Any:
        items = super().items(data, seed)  # no views are held out, since it splits them itself
        return replace(items, held_out=0) if isinstance(items, MeasuredItems) else items

    def preprocess(self, scan: Scan, truth: Tensor | None) -> Tensors:
        inputs, targets = self.method.pairs(scan)
        field = scan.field.expand_as(inputs)
        images = {"input": inputs / scan.water * field, "target": targets / scan.water, "field": field}
        return {name: image.flatten(0, -3) for name, image in images.items()}
