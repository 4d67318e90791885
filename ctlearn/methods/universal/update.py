"""The learned step: what the network sees of a reconstruction in progress, and how it changes the image.

The features, their order and their scales are part of a checkpoint's format. New inputs and outputs go last,
so that a network with fewer of them goes without.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from ctlearn.methods.universal.pyramid import Level
from ctlearn.nets.layers import compress, enlarge, expand, orient, run_padded, smooth

HIDDEN = 8  # channels that the network hands to its own next step
INPUTS, OUTPUTS = 32 + HIDDEN, 6 + HIDDEN  # a network may have just the first 20 and 4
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
    memory: Tensor  # a running mean of the corrected images
    hidden: Tensor  # (slice, HIDDEN, y, x)
    misfit: Tensor  # of each sinogram, in units of its noise's variance

    @property
    def slices(self) -> int:
        return self.image.shape[:-2].numel()

    def features(self, index: Tensor) -> Tensor:
        """Return (slice, channel, y, x) for some slices: the image, its local scale, and the inputs.

        The scale is about the size of the changes that are still to come. Small details are given in that
        unit, and the output is multiplied by it, so that easy and hard scans look alike to the network.
        """
        grid = self.level.grid

        def own(values: Tensor) -> Tensor:
            return values.expand_as(self.image).flatten(0, -3)[index]

        z, d, change = own(self.image), own(self.correction), own(self.last_change)
        maps = enlarge(self.level.maps.flatten(0, -4)[index], grid.shape)
        noise, density, one_sided, cos, sin = maps.unbind(1)
        power = smooth(avg_pool2d((d.square() + 0.5 * change.square()).detach(), 4, ceil_mode=True), 5)
        scale = (enlarge(power, grid.shape) + (0.004 + 0.04 * one_sided) ** 2).sqrt().clamp_max(0.3)
        blurred = smooth(z, 3)
        smoothed = smooth(blurred, 9)
        shading = enlarge(smooth(avg_pool2d(z, 4, ceil_mode=True), 7), grid.shape)
        nearness = min(grid.spacing[-1] / grid.spacing[0], 1.5) if grid.ndim == 3 else 0.0

        def relative(*details: Tensor) -> list[Tensor]:
            return [compress(detail / scale) for detail in details]

        def neighbours(distance: int) -> list[Tensor]:
            if grid.ndim == 2:
                return [torch.zeros_like(z)] * 4
            details, place = [], index % grid.shape[0]
            for side in (-distance, distance):
                beside = index - place + (place + side).clamp(0, grid.shape[0] - 1)
                details += [self.image.flatten(0, 1)[beside] - z, self.correction.flatten(0, 1)[beside]]
            return relative(*details)

        inputs = [
            2 * cos,
            2 * sin,
            *relative(d, change, own(self.last_correction), z - blurred, blurred - smoothed),
            *neighbours(1),
            compress(2 * (z - 1)),
            (10 * (z - 1)).tanh(),
            z / (z.abs() + 4 * scale),
            scale.log() + 4,
            (noise + 4) / 1.5,
            (density + 1) / 1.5,
            2 * one_sided,
            torch.full_like(z, 2 / (self.step + 1)),
            torch.full_like(z, nearness),
            *neighbours(2),
            *neighbours(3),
            *relative(own(self.memory) - z, (smoothed - shading) / 2),
            own(self.misfit.clamp(1e-2, 1e3).log() / 2),
            own(2 * self.level.negativity),
        ]
        return torch.cat([torch.stack([z, scale, *inputs], 1), self.hidden[index]], 1)


class Update(NamedTuple):
    """The parts of the next image, each (slice, y, x)."""

    matter: Tensor  # what is below zero here mostly means air
    negative: Tensor  # the values below air that the scan calls for, such as phase-contrast fringes
    hidden: Tensor  # (slice, HIDDEN, y, x)

    @property
    def image(self) -> Tensor:
        return self.matter.clamp_min(0) + self.negative


def update(network: nn.Module, features: Tensor) -> Update:
    """Return the next image.

    The network gives a change of its own, and how much to take of the correction and of the last change. Its
    inputs are compressed, so it may also take what that cut off the correction, which a dense pin needs. And
    it says how much to keep of negative values: those of the corrected image, and its own.
    """
    outputs = run_padded(network, features[:, 2 : 2 + getattr(network, "in_channels", 20)], _MULTIPLE)
    outputs = pad(outputs, (0, 0, 0, 0, 0, OUTPUTS - outputs.shape[1]))
    own, data, momentum, kept, signed, bold = outputs[:, :-HIDDEN].unbind(1)
    image, scale, _, _, correction, change = features[:, :6].unbind(1)
    step = own + (0.5 + data) * correction + momentum * change
    matter = image + scale * (step + 1.5 * bold.tanh() * (expand(correction) - correction))
    negative = kept * (image + scale * correction).clamp_max(0) + signed.clamp(-1, 1) * matter.clamp_max(0)
    return Update(matter, negative, compress(outputs[:, -HIDDEN:]))


def orient_features(features: Tensor, orientation: int) -> Tensor:
    """Like `orient`, but the rays' directions turn with the image."""
    features = orient(features, orientation)
    features[:, _COS] *= -1 if orientation & 4 else 1
    features[:, _SIN] *= -1 if orientation & 3 in (1, 2) else 1
    return features
