"""What the networks share."""

from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from ctlearn.errors import InputError, dims

M = TypeVar("M", bound=nn.Module)


def channels_last(x: Tensor) -> Tensor:
    """Return a copy in channels-last layout, which convolves faster. One channel needs explicit strides."""
    return x.movedim(1, -1).clone(memory_format=torch.contiguous_format).movedim(-1, 1)


def padding(network: nn.Module) -> tuple[int, int]:
    """Return the multiple and the least size of the sides that a network takes.

    The multiple is its attribute `multiple`, or else 16. Others' networks often normalise their lowest level,
    which needs two pixels there.
    """
    multiple = getattr(network, "multiple", 32 if type(network).__name__ == "SwinUNETR" else 16)
    return multiple, 0 if type(network).__module__.startswith("ctlearn.") else 2 * multiple


def run(network: nn.Module, x: Tensor) -> Tensor:
    """Return a network's output, or the first of its several. One that does not fit the input is named."""
    advice = f"{type(network).__name__} must map {dims(x.shape)} to one channel of that size"
    try:
        y = network(x)
    except (RuntimeError, ValueError) as error:
        if type(network).__module__.startswith("ctlearn.") or "memory" in str(error):
            raise
        raise InputError(f"{advice}, but failed: {str(error).splitlines()[0]}") from error
    y = y if isinstance(y, Tensor) else y[0]
    if y.shape[2:] != x.shape[2:]:
        raise InputError(f"{advice}, but gave {dims(y.shape)}.")
    return y.as_subclass(Tensor)


def run_padded(network: nn.Module, x: Tensor, multiple: int) -> Tensor:
    """Return a 2D network's channels in x's size and precision. Its input is padded with zeros."""
    height, width = x.shape[-2:]
    y: Tensor = network(channels_last(pad(x, (0, -width % multiple, 0, -height % multiple))))
    return y[..., :height, :width].to(x.dtype)


def enlarge(maps: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Interpolate smooth maps within their slices, whatever their leading axes."""
    large = interpolate(maps.reshape(1, -1, *maps.shape[-2:]), tuple(shape[-2:]), mode="bilinear")
    return large.reshape(*maps.shape[:-2], *shape[-2:])


def smooth(images: Tensor, side: int) -> Tensor:
    """Return the means over squares of this odd side, of (slice, y, x)."""
    wider = pad(images, [side // 2] * 4, "replicate")
    return wider.unfold(-1, side, 1).sum(-1).unfold(-2, side, 1).sum(-1) / side**2


def orient(images: Tensor, orientation: int, inverse: bool = False) -> Tensor:
    """Apply one of the square's eight symmetries: the bits mirror x, mirror y and exchange the two."""
    mirrored = [axis for bit, axis in ((1, -1), (2, -2)) if orientation & bit]
    if not orientation & 4:
        return images.flip(mirrored)
    return images.mT.flip(mirrored) if inverse else images.flip(mirrored).mT


def compress(x: Tensor) -> Tensor:
    """Linear near zero and a square root far from it, so that a sharp edge does not swamp the rest."""
    return x * (1 + 0.5 * x.abs()).rsqrt()


def expand(x: Tensor) -> Tensor:
    """Return the inverse of `compress`."""
    return x * (x.abs() / 4 + (1 + x.square() / 16).sqrt())


def zeroed(layer: M) -> M:
    """Zero a layer's weights. As a network's last layer, it then starts training from no correction."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)  # type: ignore[no-any-return]
