"""The learned step: what the network sees of a reconstruction in progress, and how it changes the image.

The features and their scales are part of a checkpoint's format.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from ctlearn.methods.universal.pyramid import Level
from ctlearn.nets.layers import compress, enlarge, orient, run_padded, smooth

CHANNELS = {"in_channels": 20, "out_channels": 4}
_MULTIPLE = 16  # of the sides that go into the network
_COS, _SIN = 2, 3  # the features that change their sign when the image is mirrored


class Iterate(NamedTuple):
    """A reconstruction in progress. The images are (batch, *level.grid.shape), in `level.unit`."""

    level: Level
    step: int  # counted from zero on each level
    image: Tensor
    correction: Tensor  # what the data-consistency step asks for
    last_correction: Tensor
    last_change: Tensor

    @property
    def slices(self) -> int:
        return self.image.shape[:-2].numel()

    def features(self, index: Tensor) -> Tensor:
        """Return (slice, channel, y, x) for some slices: the image, its local scale, and the inputs.

        The scale is about the size of the changes that are still to come. Small details are given in that
        unit, and the output is multiplied by it, so that easy and hard scans look alike to the network.
        """
        grid = self.level.grid
        z, d, last_d, change = (x.flatten(0, -3)[index] for x in self[2:])
        noise, density, one_sided, cos, sin = enlarge(
            self.level.maps.flatten(0, -4)[index], grid.shape
        ).unbind(1)
        power = smooth(avg_pool2d(d.square() + 0.5 * change.square(), 4, ceil_mode=True), 5)
        scale = (enlarge(power, grid.shape) + (0.004 + 0.04 * one_sided) ** 2).sqrt().clamp_max(0.3)
        blurred = smooth(z, 3)
        details = [d, change, last_d, z - blurred, blurred - smooth(blurred, 9)]
        if grid.ndim == 3:
            depth, nearness = grid.shape[0], min(grid.spacing[-1] / grid.spacing[0], 1.5)
            for side in (-1, 1):
                beside = index + (index % depth + side).clamp(0, depth - 1) - index % depth
                details += [self.image.flatten(0, 1)[beside] - z, self.correction.flatten(0, 1)[beside]]
        else:
            details, nearness = details + [torch.zeros_like(z)] * 4, 0.0
        inputs = [
            *(compress(detail / scale) for detail in details),
            compress(2 * (z - 1)),
            (10 * (z - 1)).tanh(),
            z / (z.abs() + 4 * scale),
            scale.log() + 4,
            (noise + 4) / 1.5,
            (density + 1) / 1.5,
            2 * one_sided,
            torch.full_like(z, 2 / (self.step + 1)),
            torch.full_like(z, nearness),
        ]
        return torch.stack([z, scale, 2 * cos, 2 * sin, *inputs], 1)


class Update(NamedTuple):
    """The two parts of the next image, each (slice, y, x)."""

    matter: Tensor  # what is below zero here means air
    negative: Tensor  # the values below air, such as phase-contrast fringes, that a real scan may call for

    @property
    def image(self) -> Tensor:
        return self.matter.clamp_min(0) + self.negative


def update(network: nn.Module, features: Tensor) -> Update:
    """Return the next image.

    The network gives a change of its own, how much to take of the correction and of the last change, and how
    much to keep of the negative values that the scan asks for. Only measured views teach the last.
    """
    own, data, momentum, kept = run_padded(network, features[:, 2:], _MULTIPLE).unbind(1)
    image, scale, _, _, correction, change = features[:, :6].unbind(1)
    return Update(
        image + scale * (own + (0.5 + data) * correction + momentum * change),
        kept * (image + scale * correction).clamp_max(0),
    )


def orient_features(features: Tensor, orientation: int) -> Tensor:
    """Like `orient`, but the rays' directions turn with the image."""
    features = orient(features, orientation)
    features[:, _COS] *= -1 if orientation & 4 else 1
    features[:, _SIN] *= -1 if orientation & 3 in (1, 2) else 1
    return features
