"""FBP, then a residual U-Net."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from ctlearn.methods.common.base import LearnedMethod, in_batches
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import fbp_image
from ctlearn.nets.registry import build
from ctlearn.nets.unet import UNet
from ctlearn.physics import Reconstruction, Scan

if TYPE_CHECKING:
    from ctlearn.methods.training.stage import Stage


@register("unet")
class PostProcessing(LearnedMethod):
    """Removes noise, streaks or cupping from the FBP image, which is the stage `fbp`.

    `network` names another one to take the place of ours, as in {name: plain_unet, width: 64}.
    """

    def __init__(
        self,
        width: int = 24,
        levels: int = 3,
        blocks: int = 1,
        filter: str = "ramp",
        network: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.refiner = Refiner(UNet(width, levels, blocks) if network is None else build(network))
        self.filter = filter

    def forward(self, scan: Scan) -> Reconstruction:
        def reconstruct(batch: Scan) -> Reconstruction:
            fbp = fbp_image(batch, self.filter)
            return Reconstruction(self.refiner(fbp, batch), batch, {"fbp": fbp})

        return in_batches(reconstruct, scan)

    def training_stages(self) -> list["Stage"]:
        from ctlearn.methods.training.image_stage import ImageStage
        from ctlearn.methods.training.interior_stage import CascadeStage

        if self.acquisition.truncation.high and self.acquisition.grid.ndim == 2:
            return [CascadeStage(self, "unet", {"image": self.refiner}, self.filter)]
        return [ImageStage(self, "unet", self.refiner, partial(fbp_image, filter=self.filter))]
