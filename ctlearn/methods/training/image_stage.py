"""Training of a network that corrects an image."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctlearn.data.datamodule import Examples
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.training.patches import windows
from ctlearn.methods.training.stage import Stage
from ctlearn.physics import Scan


class ImageStage(Stage):
    """Trains `refiner` on patches of the images that `source` makes of scans. The loss is in HU."""

    def __init__(
        self, method: LearnedMethod, name: str, refiner: Refiner, source: Callable[[Scan], Tensor], **how: Any
    ) -> None:
        super().__init__(method, name, refiner, **how)
        # Bound methods: as a submodule, the refiner's weights would be stored twice.
        self.correct, self.source = refiner.correct, source

    def examples(self, scan: Scan, truth: Tensor) -> Examples:
        field = scan.field.expand_as(truth)
        images = {
            "input": self.source(scan) / scan.water * field,
            "target": truth / scan.water,
            "field": field,
        }
        return {name: image.flatten(0, -3) for name, image in images.items()}

    def cut(self, examples: Examples, rng: np.random.Generator) -> Examples:
        if self.recipe.patch_size is None:
            return examples
        side = self.recipe.patch_size
        boxes = windows(examples["field"], examples["target"], (1, side, side), self.recipe.batch_size, rng)
        batch = {name: torch.cat([images[box] for box in boxes]) for name, images in examples.items()}
        return self.augmented(batch, rng)

    def losses(self, batch: Examples) -> dict[str, Tensor]:
        return {
            "image": image_loss(
                self.correct(batch["input"]), batch["target"], batch["field"], self.recipe.loss
            )
        }


def image_loss(image: Tensor, target: Tensor, field: Tensor, kind: str) -> Tensor:
    """The error within the field, in HU, of images in units of water. `kind` is the recipe's loss."""
    error, pixels = 1000 * (image - target) * field, field.sum().clamp_min(1)
    mean = (error.abs() if kind == "l1" else error.square()).sum() / pixels
    return (mean + 1e-6).sqrt() if kind == "l2" else mean
