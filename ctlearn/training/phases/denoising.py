"""The training of denoisers: on pairs of images, real or simulated, or by Noise2Inverse without any truth."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ctlearn.data.pairs import PairDataset, PairedSlices, keeps_images
from ctlearn.data.simulated import Batch
from ctlearn.methods.fbp import fbp_image
from ctlearn.methods.noise2inverse import Noise2Inverse
from ctlearn.methods.red_cnn import Denoiser
from ctlearn.physics import Scan
from ctlearn.training.config import TrainingConfig
from ctlearn.training.datamodule import ScanDataModule, SimulatedDataModule
from ctlearn.training.measured import MeasuredItems
from ctlearn.training.phases.base import ImagePhase, Tensors
from ctlearn.training.pipeline import Item


class DenoisingPhase(ImagePhase):
    """Trains on patches of real low-dose slices where the data has them, and else on FBP of its scans."""

    def __init__(self, method: Denoiser, config: TrainingConfig) -> None:
        super().__init__(method, method.name, method.refiner, fbp_image, last=True, config=config)

    def ignores(self, data: ScanDataModule) -> set[str]:
        changes = {"data.variety", "data.lesions", "data.generated"} if _has_real_pairs(data) else set()
        return super().ignores(data) | changes

    def items(self, data: ScanDataModule, seed: int) -> Any:
        if not (isinstance(data, SimulatedDataModule) and _has_real_pairs(data)):
            return super().items(data, seed)
        images = [image for own in data.training.values() for image in own]
        return PairDataset(images, data.batch_size, seed, data.augmentation.pose)

    def validation_items(self, data: ScanDataModule) -> Sequence[Item]:
        if not _has_real_pairs(data):
            return super().validation_items(data)
        return [PairedSlices.of([image], [0]) for image in data.validation]

    def prepare(self, batch: Batch | Tensors) -> Any:
        return super().prepare(batch) if isinstance(batch, Batch) else batch

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0, part: str = "val") -> None:
        if isinstance(batch, Batch) or isinstance(batch.whole, Batch):
            super().validation_step(batch, batch_idx, dataloader_idx, part)
            return
        pair = batch.whole
        image = self.correct(pair["input"])
        self.log_losses(part, {"image": self.image_loss(image, pair["target"], pair["field"])})
        self.log_scores(part, image, pair["target"], pair["field"][0].cpu(), water=1.0)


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


def _has_real_pairs(data: ScanDataModule) -> bool:
    return isinstance(data, SimulatedDataModule) and data.patients.pairs and keeps_images(data.acquisition)
