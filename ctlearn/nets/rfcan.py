"""Residual Fourier channel attention, with the block of Qiao et al. (Nature Methods 18:194, 2021)."""

import torch
from torch import Tensor, nn

from ctlearn.errors import count
from ctlearn.nets.layers import Residual, channels_last, zeroed


class RFCAN(nn.Module):
    """A residual Fourier channel attention network, from (batch, 3, y, x) of any size to one channel.

    As a denoiser it takes the image alone. Qiao et al. use a width of 64, with 4 groups of 4 blocks.
    """

    multiple = 1  # to which `Refiner` pads an image's sides

    def __init__(self, width: int = 16, groups: int = 2, blocks: int = 2) -> None:
        super().__init__()
        c, blocks = count("width", width), count("blocks", blocks)
        self.layers = nn.Sequential(
            _conv(3, c),  # the image, what the prior removed from it, and the noise
            *(
                Residual(*(_Block(c) for _ in range(blocks)), _conv(c, c))
                for _ in range(count("groups", groups))
            ),
            zeroed(_conv(c, 1)),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(channels_last(x.expand(-1, 3, -1, -1)))  # type: ignore[no-any-return]


class _Block(nn.Module):
    """Weighs each feature by what its spectrum shows."""

    def __init__(self, c: int) -> None:
        super().__init__()
        narrow = max(4, c // 16)
        self.features = nn.Sequential(_conv(c, c), nn.GELU(), _conv(c, c), nn.GELU())
        self.spectral = nn.Sequential(_conv(c, c), nn.ReLU(inplace=True))
        self.gate = nn.Sequential(nn.Linear(c, narrow), nn.ReLU(), nn.Linear(narrow, c), nn.Sigmoid())

    def forward(self, x: Tensor) -> Tensor:
        f: Tensor = self.features(x)
        # Orthonormal, so that a texture gives the same values at any size. Its other half is a mirror image.
        spectrum = torch.fft.rfft2(f.float(), norm="ortho")
        power = spectrum.real.square() + spectrum.imag.square() + 1e-8
        size = torch.fft.fftshift((0.4 * power.log()).exp(), -2)  # faster than a power on a CPU
        gate: Tensor = self.gate(self.spectral(channels_last(size)).mean((-2, -1)))
        return x + f * gate[..., None, None]


def _conv(a: int, b: int) -> nn.Conv2d:
    return nn.Conv2d(a, b, 3, padding=1)
