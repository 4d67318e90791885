"""The residual encoder-decoder of Chen et al. (IEEE Trans. Med. Imaging 36:2524, 2017)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from ctlearn.errors import count
from ctlearn.nets.layers import zeroed


class REDCNN(nn.Module):
    """RED-CNN is ten layers of 5 × 5 with shortcuts, from (batch, 1, y, x) to a correction of that shape.

    The paper's encoder shrinks the image and its transposed convolutions enlarge it again. Here every layer
    is padded, which gives the same function away from the border, and lets all of a patch teach all layers.
    The outermost shortcut is the caller's, who adds the correction to the image.

    Args:
        width: The channels of every layer. The paper has 96.
    """

    multiple = 1  # to which `Refiner` pads an image's sides

    def __init__(self, width: int = 96) -> None:
        super().__init__()
        width = count("width", width)
        self.encoder = nn.ModuleList(_conv(inputs, width) for inputs in (1, width, width, width, width))
        self.decoder = nn.ModuleList(_conv(width, width) for _ in range(4))
        self.head = zeroed(_conv(width, 1))
        # The first filters start with no mean. Otherwise the step from air to tissue would drown the noise.
        filters, bias = self.encoder[0].parameters()
        with torch.no_grad():
            filters.sub_(filters.mean((2, 3), keepdim=True)).mul_(3)
            bias.zero_()

    def forward(self, x: Tensor) -> Tensor:
        encoder, decoder = self.encoder, self.decoder
        outer = relu(encoder[1](relu(encoder[0](x))))
        inner = relu(encoder[3](relu(encoder[2](outer))))
        x = relu(decoder[0](relu(encoder[4](inner))) + inner)
        x = relu(decoder[2](relu(decoder[1](x))) + outer)
        correction: Tensor = self.head(relu(decoder[3](x)))
        return correction


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 5, padding=2)
