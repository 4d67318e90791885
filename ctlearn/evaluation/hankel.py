"""The Dual-Net paper's analysis of rank: the singular values of a feature map's Hankel matrix."""

import torch
from torch import Tensor
from torch.nn.functional import pad, unfold

from ctlearn.errors import InputError, count, dims
from ctlearn.methods import Method
from ctlearn.nets.plain_unet import PlainUNet
from ctlearn.nets.unet import UNet
from ctlearn.physics import Scan


def hankel_spectrum(method: Method, scan: Scan, window: int = 3) -> Tensor:
    """Return the `singular_values` of the last feature maps of a method's first U-Net, on the first slice."""
    networks = [module for module in method.modules() if isinstance(module, PlainUNet | UNet)]
    if not networks or not len(networks[0].decoders):
        raise InputError(
            f"{method.name} has no U-Net of two or more levels, whose features could be analysed."
        )
    found: list[Tensor] = []
    with networks[0].decoders[0].register_forward_hook(lambda *call: found.append(call[-1][0])):
        method.reconstruct(next(scan.batches(1)))
    return singular_values(found[0], window)


def singular_values(features: Tensor, window: int = 3) -> Tensor:
    """Return the singular values of the wrap-around Hankel matrix of (channel, y, x) maps, over the largest.

    The matrix has a row for each pixel, which holds the window × window values around it in every channel.
    """
    if features.ndim != 3 or min(features.shape[1:]) < count("window", window):
        raise InputError(
            f"Features are (channel, y, x) and no smaller than the window, but are {dims(features.shape)}."
        )
    wrapped = pad(features.detach().cpu().double()[None], (0, window - 1, 0, window - 1), "circular")
    size = len(features) * window**2
    gram = torch.zeros(size, size, dtype=torch.float64)
    for first in range(0, features.shape[1], 16):  # the whole matrix may not fit in memory
        rows = unfold(wrapped[:, :, first : first + 15 + window], window)[0]
        gram += rows @ rows.T
    values: Tensor = torch.linalg.eigvalsh(gram).flip(0).clamp_min(0).sqrt()
    return values / values[0].clamp_min(1e-300)
