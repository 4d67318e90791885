"""What the networks share."""

from typing import TypeVar

import torch
from torch import Tensor, nn

M = TypeVar("M", bound=nn.Module)


def channels_last(x: Tensor) -> Tensor:
    """Laid out for torch's faster convolutions. With one channel, only explicit strides tell it so."""
    return x.movedim(1, -1).clone(memory_format=torch.contiguous_format).movedim(-1, 1)


def zeroed(layer: M) -> M:
    """As a network's last layer, this starts training from no correction."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)  # type: ignore[no-any-return]
