"""FBP, then a residual U-Net."""

import warnings
from typing import Any

from ctlearn.methods.common.base import LearnedMethod, in_batches
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import fbp_image
from ctlearn.nets.registry import build
from ctlearn.nets.unet import UNet
from ctlearn.physics import Reconstruction, Scan


@register("unet")
class PostProcessing(LearnedMethod):
    """A U-Net that removes noise, streaks or cupping from the FBP image, which is the stage `fbp`.

    `network` takes the place of ours: any nn.Module, or a registered one, like {name: plain_unet, width: 64}.
    """

    def __init__(
        self,
        width: int = 24,
        levels: int = 3,
        blocks: int = 1,
        filter: str = "ramp",
        network: Any = None,
    ) -> None:
        super().__init__()
        if network is not None and (width, levels, blocks) != (24, 3, 1):
            warnings.warn("width, levels and blocks are ignored beside network. Set its own.", stacklevel=2)
        self.refiner = Refiner(UNet(width, levels, blocks) if network is None else build(network))
        self.filter = filter

    def forward(self, scan: Scan) -> Reconstruction:
        def reconstruct(batch: Scan) -> Reconstruction:
            fbp = fbp_image(batch, self.filter)
            return Reconstruction(self.refiner(fbp, batch), batch, {"fbp": fbp})

        return in_batches(reconstruct, scan)
