"""A residual U-Net."""

import math
from itertools import pairwise

from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle

from ctlearn.errors import count
from ctlearn.nets.layers import Residual, zeroed


class UNet(nn.Module):
    """A U-Net with residual blocks, strided convolutions and summed skips, from (batch, channel, y, x).

    It has no normalisation, so that weights trained on patches act alike on whole slices, and a pixel's value
    never depends on distant ones. The image's sides are multiples of fold × 2^(levels - 1).

    Args:
        width: The channels of the first level. Each further level has twice as many, up to `widest`.
        levels: The number of resolutions.
        blocks: The residual blocks of each level, in the encoder and again in the decoder.
        widest: The most channels of any level.
        fold: The stride of the first layer. At 2, the network costs a quarter as much.
        in_channels: The channels of the input.
        out_channels: The channels of the output, which is zero before training.
    """

    def __init__(
        self,
        width: int = 24,
        levels: int = 3,
        blocks: int = 1,
        widest: int | None = None,
        fold: int = 1,
        in_channels: int = 1,
        out_channels: int = 1,
    ) -> None:
        super().__init__()
        widths = [count("width", width) * 2**level for level in range(count("levels", levels))]
        widths = widths if widest is None else [min(c, count("widest", widest)) for c in widths]
        self.in_channels = in_channels
        self.fold = count("fold", fold)
        self.stride = self.fold * 2 ** (len(widths) - 1)  # of its lowest level
        self.multiple = math.lcm(16, self.stride)  # to which `Refiner` pads an image's sides

        def level(c: int) -> nn.Sequential:
            return nn.Sequential(*(_block(c) for _ in range(count("blocks", blocks))))

        self.stem = nn.Conv2d(in_channels, widths[0], fold + 2, fold, padding=1)
        self.encoders = nn.ModuleList(level(c) for c in widths)
        self.downs = nn.ModuleList(nn.Conv2d(a, b, 2, stride=2) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, stride=2) for a, b in pairwise(widths))
        self.decoders = nn.ModuleList(level(c) for c in widths[:-1])
        self.head = zeroed(nn.Conv2d(widths[0], out_channels * fold**2, 3, padding=1, bias=False))

    def forward(self, x: Tensor) -> Tensor:
        x, skips = self.encoders[0](self.stem(x)), []
        for down, encoder in zip(self.downs, list(self.encoders)[1:], strict=True):
            skips.append(x)
            x = encoder(down(x))
        for up, decoder in zip(reversed(self.ups), reversed(self.decoders), strict=True):
            x = decoder(up(x) + skips.pop())
        return pixel_shuffle(self.head(x), self.fold)


def _block(c: int) -> Residual:
    return Residual(nn.Conv2d(c, c, 3, padding=1), nn.ReLU(inplace=True), nn.Conv2d(c, c, 3, padding=1))
