"""A light network for volumes."""

from torch import Tensor, nn

from ctlearn.errors import count
from ctlearn.nets.layers import Residual, channels_last, zeroed

_PLANE = (1, 3, 3)


class VSRNet(nn.Module):
    """A residual encoder-decoder from (batch, 4, z, y, x), whose sides 4 divides, to one channel.

    It works on cubes of 2³ voxels, shuffled into channels, and its lower level stays within the slices. It
    has no normalisation, so that weights trained on patches act alike on whole volumes.
    """

    multiple = 4

    def __init__(self, width: int = 32, blocks: int = 1) -> None:
        super().__init__()
        c, blocks = count("width", width), count("blocks", blocks)
        self.encoder = nn.Sequential(_conv(8 * 4, c, _PLANE), *(_block(c, 3) for _ in range(blocks)))
        self.lower = nn.Sequential(
            nn.Conv3d(c, 2 * c, (1, 2, 2), (1, 2, 2)),
            *(_block(2 * c, 1) for _ in range(2 * blocks)),
            nn.ConvTranspose3d(2 * c, c, (1, 2, 2), (1, 2, 2)),
        )
        self.decoder = nn.Sequential(*(_block(c, 3) for _ in range(2 * blocks)), zeroed(_conv(c, 8, _PLANE)))

    def forward(self, x: Tensor) -> Tensor:
        batch, _, depth, height, width = x.shape
        cubes = x.reshape(batch, -1, depth // 2, 2, height // 2, 2, width // 2, 2)
        x = self.encoder(channels_last(cubes.permute(0, 1, 3, 5, 7, 2, 4, 6).flatten(1, 4)))
        cubes = self.decoder(x + self.lower(x)).unflatten(1, (2, 2, 2))
        return cubes.permute(0, 4, 1, 5, 2, 6, 3).reshape(batch, 1, depth, height, width)


def _block(c: int, depth: int) -> Residual:
    return Residual(_conv(c, c, (depth, 3, 3)), nn.ReLU(inplace=True), _conv(c, c, _PLANE))


def _conv(a: int, b: int, size: tuple[int, int, int]) -> nn.Conv3d:
    return nn.Conv3d(a, b, size, padding=(size[0] // 2, 1, 1))
