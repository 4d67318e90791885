"""FBP, then a residual U-Net."""

import warnings
from typing import Any, ClassVar

from ctlearn.errors import count, flag
from ctlearn.methods.common.base import LearnedMethod, in_batches
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import fbp_image
from ctlearn.nets.registry import build
from ctlearn.nets.unet import UNet
from ctlearn.physics import Reconstruction, Scan


@register("unet")
class PostProcessing(LearnedMethod):
    """The method `unet` is FBP followed by a residual U-Net, which removes noise, streaks or cupping.

    Args:
        width: The channels of the U-Net's first level. Each further level has twice as many.
        levels: The number of resolutions.
        blocks: The residual blocks of each level.
        filter: The filter of the FBP image, which the result keeps as the stage `fbp`.
        network: A network in place of the U-Net: any `nn.Module` from (batch, 1, y, x) to a correction of
            that shape, or a registered one, such as {"name": "plain_unet", "width": 64}.
        folded: Whether the U-Net works on squares of 2 × 2 pixels, with twice the channels and one more
            level. That costs about the same, and sees four times as far.

    >>> import ctlearn as ct
    >>> method = ct.create("unet", width=8)  # untrained; ct.load("unet") is pretrained
    >>> method.reconstruct(ct.data.example_scan(views=20))
    Reconstruction(image (1, 48, 48), stages ['fbp'])
    """

    former_defaults: ClassVar = {"folded": False}

    def __init__(
        self,
        width: int = 24,
        levels: int = 3,
        blocks: int = 1,
        filter: str = "ramp",
        network: Any = None,
        folded: bool = True,
    ) -> None:
        super().__init__()
        if network is not None and (width, levels, blocks) != (24, 3, 1):
            warnings.warn("width, levels and blocks are ignored beside network. Set its own.", stacklevel=2)
        if flag("folded", folded) and network is None:
            widest = count("width", width) * 2 ** max(count("levels", levels) - 1, 1)
            network = UNet(2 * width, levels + 1, blocks, widest, fold=2)
        self.refiner = Refiner(UNet(width, levels, blocks) if network is None else build(network))
        self.filter = filter

    def forward(self, scan: Scan) -> Reconstruction:
        def reconstruct(batch: Scan) -> Reconstruction:
            fbp = fbp_image(batch, self.filter)
            return Reconstruction(self.refiner(fbp, batch), batch, {"fbp": fbp})

        return in_batches(reconstruct, scan)
