"""Training of a network that corrects an image."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctlearn.data.datamodule import Examples
from ctlearn.methods.base import LearnedMethod
from ctlearn.methods.refiner import Refiner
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
        field = scan.geometry.sees(scan.grid).to(truth.device).expand_as(truth)
        images = {
            "input": self.source(scan) / scan.water * field,
            "target": truth / scan.water,
            "field": field,
        }
        return {name: image.flatten(0, -3) for name, image in images.items()}

    def cut(self, examples: Examples, rng: np.random.Generator) -> Examples:
        if self.recipe.patch_size is None:
            return examples
        # Patches are centred in the field of view, and five times as often on the body as on air.
        shape = examples["field"].shape[-2:]
        height, width = (min(self.recipe.patch_size, n) for n in shape)
        odds = examples["field"][:, ::4, ::4] * (1 + 4 * (examples["target"][:, ::4, ::4] > 0.1)) + 1e-6
        odds = odds.cpu().double().numpy()
        centres = rng.choice(odds.size, self.recipe.batch_size, p=(odds / odds.sum()).ravel())
        windows = []
        for image, *centre in zip(*np.unravel_index(centres, odds.shape), strict=True):
            top, left = (
                int(np.clip(4 * c + rng.integers(4) - size // 2, 0, n - size))
                for c, size, n in zip(centre, (height, width), shape, strict=True)
            )
            windows.append((int(image), slice(top, top + height), slice(left, left + width)))
        batch = {name: torch.stack([images[w] for w in windows]) for name, images in examples.items()}
        if self.kept and self.recipe.augment and not self.method.acquisition.arc_degrees:
            # Kept examples come round again, and a whole turn has no direction to preserve.
            turns, flip = int(rng.integers(4)), [-1] * int(rng.integers(2))
            batch = {name: patches.rot90(turns, (-2, -1)).flip(flip) for name, patches in batch.items()}
        return batch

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
