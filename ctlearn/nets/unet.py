"""A residual U-Net."""

from itertools import pairwise

from torch import Tensor, nn

from ctlearn.errors import count
from ctlearn.nets.layers import Residual, zeroed


class UNet(nn.Module):
    """The correction to add to a (batch, channel, y, x) image, whose sides are multiples of 2^(levels - 1).

    It has residual blocks, strided convolutions and summed skips. It has no normalisation, so that weights
    trained on patches act alike on whole slices, and a pixel's value never depends on distant ones.
    """

    def __init__(self, width: int = 24, levels: int = 3, blocks: int = 1) -> None:
        super().__init__()
        widths = [count("width", width) * 2**level for level in range(count("levels", levels))]

        def level(c: int) -> nn.Sequential:
            return nn.Sequential(*(_block(c) for _ in range(count("blocks", blocks))))

        self.stem = nn.Conv2d(1, widths[0], 3, padding=1)
        self.encoders = nn.ModuleList(level(c) for c in widths)
        self.downs = nn.ModuleList(nn.Conv2d(a, b, 2, stride=2) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, stride=2) for a, b in pairwise(widths))
        self.decoders = nn.ModuleList(level(c) for c in widths[:-1])
        self.head = zeroed(nn.Conv2d(widths[0], 1, 3, padding=1, bias=False))

    def forward(self, x: Tensor) -> Tensor:
        x, skips = self.encoders[0](self.stem(x)), []
        for down, encoder in zip(self.downs, list(self.encoders)[1:], strict=True):
            skips.append(x)
            x = encoder(down(x))
        for up, decoder in zip(reversed(self.ups), reversed(self.decoders), strict=True):
            x = decoder(up(x) + skips.pop())
        correction: Tensor = self.head(x)
        return correction


def _block(c: int) -> Residual:
    return Residual(nn.Conv2d(c, c, 3, padding=1), nn.ReLU(inplace=True), nn.Conv2d(c, c, 3, padding=1))
