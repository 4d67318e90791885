"""Dual-Net's LightningModule."""

import torch
from torch import Tensor

from ctlearn.data.datamodule import Examples
from ctlearn.geometry import Grid
from ctlearn.methods.dual_net.method import DualNet
from ctlearn.methods.training.image_stage import image_loss
from ctlearn.methods.training.interior_stage import InteriorStage
from ctlearn.operators import FBP
from ctlearn.physics import Scan


class DualStage(InteriorStage):
    """The paper's three losses: on the `noise`, on the `first` image and on the final `image`."""

    method: DualNet

    def __init__(self, method: DualNet) -> None:
        super().__init__(method, "dual_net", method if method.refine else method.projection)

    def inputs(self, scans: list[Scan], grid: Grid) -> Examples:
        sinograms, beams, measured = zip(*map(self.method.widen, scans), strict=True)
        return {
            "sinogram": torch.stack(sinograms),
            "measured": torch.stack(measured)[:, None],
            "fbp": FBP(beams[0], grid),
        }

    def losses(self, batch: Examples) -> dict[str, Tensor]:
        field, target, kind = batch["field"], batch["target"], self.recipe.loss
        y = self.method.complete(batch["sinogram"], batch["measured"])
        # In the paper, the noise head learns from its own loss alone.
        completed = y if self.method.guided else y.detach().where(batch["measured"], y)
        first = batch["fbp"](completed) / self.method.acquisition.water * field
        # Inside the measured region, h − (scan − clean) is clean − y. Its unit is a thousandth, as HU's is.
        terms = {"noise": image_loss(y, batch["clean"], batch["measured"].expand_as(y), kind)}
        terms["first"] = image_loss(first, target, field, kind)
        if self.method.refine:
            terms["image"] = image_loss(self.method.image.correct(first.detach()), target, field, kind)
        return terms
