"""FBP, then a residual U-Net."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ctlearn.errors import count, flag
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.refiner import MIRRORS, Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import fbp_image
from ctlearn.nets.layers import orient, run_padded, smooth
from ctlearn.nets.registry import build
from ctlearn.nets.unet import UNet
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Reconstruction, Scan

_STEP = 0.4  # of the smoothed residual. FBP of sparse views overshoots at high frequencies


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
        informed: Whether the U-Net also sees FBP of the residual that a smoothed image leaves. Otherwise it
            sees the FBP image alone, as a `network` always does.
        mirrored: Whether an informed U-Net's result is the mean over the image's four mirror images, outside
            training. That lowers the error a little, and runs the network four times.

    >>> import ctlearn as ct
    >>> method = ct.create("unet", width=8)  # untrained; ct.load("unet") is pretrained
    >>> method.reconstruct(ct.data.example_scan(views=20))
    Reconstruction(image (1, 48, 48), stages ['fbp'])
    """

    working_copies = (4, 2)
    slice_context = 0
    needs = Needs(long_object=False, noise=False)

    def __init__(
        self,
        width: int = 24,
        levels: int = 3,
        blocks: int = 1,
        filter: str = "ramp",
        network: Any = None,
        folded: bool = True,
        informed: bool = True,
        mirrored: bool = True,
    ) -> None:
        super().__init__()
        if network is not None and (width, levels, blocks) != (24, 3, 1):
            warnings.warn("width, levels and blocks are ignored beside network. Set its own.", stacklevel=2)
        shape: dict[str, Any] = {"width": width, "levels": levels, "blocks": blocks}
        if flag("folded", folded) and network is None:
            widest = count("width", width) * 2 ** max(count("levels", levels) - 1, 1)
            shape |= {"width": 2 * width, "levels": levels + 1, "widest": widest, "fold": 2}
        mirrored = flag("mirrored", mirrored)
        if flag("informed", informed) and network is None:
            self.refiner: Refiner = StreakRefiner(UNet(**shape, in_channels=4, out_channels=3), mirrored)
        else:
            self.refiner = Refiner(UNet(**shape) if network is None else build(network))
        self.filter = filter

    def forward(self, scan: Scan) -> Reconstruction:
        def reconstruct(batch: Scan) -> Reconstruction:
            fbp = fbp_image(batch, self.filter)
            return Reconstruction(self.refiner(fbp, batch), batch, {"fbp": fbp})

        return in_batches(reconstruct, scan)


class StreakRefiner(Refiner):
    """A refiner of FBP images that starts from an `estimate` with fewer streaks, and sees its `residual`.

    A streak may come from an edge that lies beyond the network's reach. Projecting a smoothed image and
    reconstructing the residual takes out the streaks of all that this image holds, however far away it is.
    The inputs and their scales are part of a checkpoint's format.
    """

    network: Any

    def __init__(self, network: UNet, mirrored: bool) -> None:
        super().__init__(network)
        self.mirrored = mirrored

    def hints(self, image: Tensor, scan: Scan) -> dict[str, Tensor]:
        beam, grid, field = scan.geometry, scan.grid, scan.field
        start = _smoothed(_smoothed(image * field)).clamp_min(0) * field
        residual = FBP(beam, grid)(scan.sinogram - Projector(beam, grid)(start)) * field
        return {"estimate": start + _STEP * _smoothed(residual), "residual": residual}

    def correct(self, images: Tensor, **hints: Tensor) -> Tensor:
        estimate, residual = hints.get("estimate", images), hints.get("residual", torch.zeros_like(images))
        detail, removed = estimate - smooth(estimate, 5), images - estimate
        x = torch.stack([2 * (estimate - 1), 10 * detail, 4 * removed, 5 * residual], 1)
        mirrors = range(MIRRORS if self.mirrored and not self.training else 1)
        outputs = [orient(run_padded(self.network, orient(x, k), self.network.multiple), k) for k in mirrors]
        own, more, back = torch.stack(outputs).mean(0).unbind(1)
        return estimate + own / 8 + (more * residual + back * removed) / 4


def _smoothed(image: Tensor) -> Tensor:
    return smooth(image.reshape(-1, *image.shape[-2:]), 3).reshape(image.shape)
