"""The power spectrum of noise."""

import functools

import torch
from torch import Tensor

from ctlearn.devices import on_host, resident


def radial_power(images: Tensor, bands: int) -> Tensor:
    """(..., band): each image's mean power in rings of equal width, from zero to the Nyquist frequency.

    The image's mean is left out. White noise gives its variance in every ring that holds a frequency.
    """
    power = torch.view_as_real(torch.fft.fft2(images, norm="ortho")).square().sum(-1)
    return _ring_means(power, bands)


def ring_frequencies(side: int, bands: int) -> Tensor:
    """The mean frequency in each ring, in cycles for each pixel."""
    return _ring_means(_frequencies(side, side), bands)


def _ring_means(values: Tensor, bands: int) -> Tensor:
    members = resident(_rings(*values.shape[-2:], bands), values.device, values.dtype)
    return (values.flatten(-2)[..., None] * (members / members.sum(0).clamp_min(1))).sum(-2)


@functools.lru_cache(maxsize=4)
@on_host
def _rings(height: int, width: int, bands: int) -> Tensor:
    """Return whether each frequency lies in each ring."""
    ring = (_frequencies(height, width) * (2 * bands) - 1e-4).floor().flatten()
    return ring[:, None] == torch.arange(bands)


@on_host
def _frequencies(height: int, width: int) -> Tensor:
    return torch.hypot(torch.fft.fftfreq(height)[:, None], torch.fft.fftfreq(width))
