"""FBP, then a residual U-Net."""

from typing import Any

import torch
from torch import Tensor

from ctlearn.errors import count
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.options import follows, refuse_beside
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.refiner import MIRRORS, Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import fbp_image
from ctlearn.nets.layers import orient, run_padded, smooth
from ctlearn.nets.registry import build
from ctlearn.nets.unet import UNet
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Reconstruction, Scan

# A checkpoint stores None for an option that was not set, so these are part of its format.
_FOLDED, _UNFOLDED = {"width": 48, "levels": 4, "fold": 2}, {"width": 24, "levels": 3}
_STEP = 0.4  # of the smoothed residual. FBP of sparse views overshoots at high frequencies


@register("unet")
class PostProcessing(LearnedMethod):
    """The method `unet` is FBP followed by a residual U-Net, which removes noise, streaks or cupping.

    Args:
        width: The channels of the U-Net's first level: 48 by default, or 24 if it is not folded.
        levels: The number of its resolutions: 4 by default, or 3 if it is not folded.
        blocks: The residual blocks of each level, one by default.
        filter: The filter of the FBP image, which the result keeps as the stage `fbp`.
        network: A network in place of the U-Net: any `nn.Module` from (batch, 1, y, x) to a correction of
            that shape, or a registered one, such as {"name": "plain_unet", "width": 64}.
        folded: Whether the U-Net works on squares of 2 × 2 pixels, as it does by default. For the same cost,
            it then sees four times as far.
        informed: Whether the U-Net also sees FBP of the residual that a smoothed image leaves, as it does by
            default. A `network` sees the FBP image alone.
        mirrored: Whether an informed U-Net's result is the mean over the image's four mirror images, outside
            training. That is the default, lowers the error a little, and runs the network four times.
        widest: The most channels of any level. Each has twice as many as the last, up to this. By default a
            folded U-Net stops at twice `width`.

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
        width: int | None = None,
        levels: int | None = None,
        blocks: int | None = None,
        filter: str = "ramp",
        network: Any = None,
        folded: bool | None = None,
        informed: bool | None = None,
        mirrored: bool | None = None,
        widest: int | None = None,
    ) -> None:
        super().__init__()
        folded = follows("folded", folded, network is None, "network")
        informed = follows("informed", informed, network is None, "network")
        mirrored = follows("mirrored", mirrored, informed, "a network that is not informed")
        given = {"width": width, "levels": levels, "blocks": blocks, "widest": widest}
        shape = (_FOLDED if folded else _UNFOLDED) | {k: v for k, v in given.items() if v is not None}
        if folded:
            shape.setdefault("widest", 2 * count("width", shape["width"]))
        if network is not None:
            refuse_beside("network, which has arguments of its own", **given)
            self.refiner = Refiner(build(network))
        elif informed:
            self.refiner = StreakRefiner(UNet(**shape, in_channels=4, out_channels=3), mirrored)
        else:
            self.refiner = Refiner(UNet(**shape))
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
