"""The standard U-Net of the Dual-Net paper."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, pixel_shuffle, pixel_unshuffle

from ctlearn.errors import choice, count
from ctlearn.nets.layers import channels_last, zeroed


class PlainUNet(nn.Module):
    """A standard U-Net, from (batch, channel, y, x) of any size to one map for each head.

    The defaults are the published ones. `widest`, `fold` and `norm` make it affordable on a CPU.

    Args:
        width: The channels of the first level. Each further level has twice as many, up to `widest`.
        levels: The number of resolutions.
        widest: The most channels of any level.
        fold: The side of the squares of pixels that are moved into channels first.
        norm: "batch", or "none", since a batch of one has no statistics to speak of.
        channels: The channels of the input.
        heads: The number of output maps, each with convolutions of its own.
    """

    def __init__(
        self,
        width: int = 32,
        levels: int = 5,
        widest: int | None = None,
        fold: int = 1,
        norm: str = "batch",
        channels: int = 1,
        heads: int = 1,
    ) -> None:
        super().__init__()
        widths = [count("width", width) * 2**level for level in range(count("levels", levels, low=2))]
        *outer, bottom = widths if widest is None else [min(c, count("widest", widest)) for c in widths]
        self.fold, normalised = count("fold", fold), choice("norm", norm, ("batch", "none")) == "batch"

        def units(a: int, b: int, c: int) -> nn.Sequential:
            return nn.Sequential(*_unit(a, b, normalised), *_unit(b, c, normalised))

        inputs, first = [channels * self.fold**2, *outer], outer[0]
        self.encoders = nn.ModuleList(units(a, c, c) for a, c in zip(inputs, outer, strict=False))
        self.bottom = units(outer[-1], bottom, outer[-1])
        self.decoders = nn.ModuleList(
            units(2 * c, c, a) for a, c in zip([first, *outer], outer, strict=False)
        )
        self.heads = nn.ModuleList(
            units(first, first, first).append(zeroed(nn.Conv2d(first, self.fold**2, 1))) for _ in range(heads)
        )
        nn.init.kaiming_normal_(next(self.parameters()))  # the input has signs, which ReLU would cut off

    def forward(self, x: Tensor) -> Tensor:
        features = self.features(x)
        maps = torch.cat([pixel_shuffle(head(features), self.fold) for head in self.heads], 1)
        return maps[..., : x.shape[-2], : x.shape[-1]]

    def features(self, x: Tensor) -> Tensor:
        """Return the backbone's last feature maps."""
        multiple = self.fold * 2 ** len(self.encoders)
        x = pad(x, (0, -x.shape[-1] % multiple, 0, -x.shape[-2] % multiple), "replicate")
        x, skips = channels_last(pixel_unshuffle(x, self.fold)), []
        for encoder in self.encoders:
            skips.append(x := encoder(x))
            x = avg_pool2d(x, 2)
        x = self.bottom(x)
        for decoder in reversed(self.decoders):
            x = decoder(torch.cat([skips.pop(), interpolate(x, scale_factor=2)], 1))
        return x


def _unit(a: int, b: int, normalised: bool) -> list[nn.Module]:
    """Return a convolution and its ReLU.

    It starts half way to the identity, so that a deep stack trains quickly without normalisation.
    """
    conv = nn.Conv2d(a, b, 3, padding=1)
    with torch.no_grad():
        nn.init.kaiming_normal_(conv.weight).mul_(0.5).add_(nn.init.dirac_(conv.weight.clone()), alpha=0.8)
        conv.bias.zero_()  # type: ignore[union-attr]
    return [conv, *[nn.BatchNorm2d(b, affine=False)] * normalised, nn.ReLU(inplace=True)]
