"""RFCAN, applied to slices. Images and their noise are in units of water."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from ctlearn.methods.vsr.prior import level

_MEAN = 15  # pixels: the texture has no mean over squares of this side, so that HU stay as they are
_SHARE = 0.5  # of a scan's noise, that is in the mean of it and another like it. RFCAN corrects this


class Texture(nn.Module):
    """What to add to a refined image for the look of a full dose.

    It is made of `removed`, what the prior took for noise, so it is the scan's own and not invented.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor, removed: Tensor, noise: Tensor) -> Tensor:
        """All are (image, y, x)."""
        x = torch.stack([images.clamp_max(2) - 1, 2 * removed / noise, level(noise)], 1).float()
        texture: Tensor = _SHARE * removed + noise * self.network(x)[:, 0].to(images.dtype)
        wider = pad(texture, [_MEAN // 2] * 4, "replicate")
        return texture - avg_pool2d(avg_pool2d(wider, (1, _MEAN), 1), (_MEAN, 1), 1)
