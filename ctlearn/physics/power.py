"""The power spectrum of noise."""

import torch
from torch import Tensor


def radial_power(images: Tensor, bands: int) -> Tensor:
    """(..., band): each image's mean power in rings of equal width, from zero to the Nyquist frequency.

    The image's mean is left out. White noise gives its variance in every ring that holds a frequency.
    """
    fy, fx = (torch.fft.fftfreq(n) for n in images.shape[-2:])
    ring = (torch.hypot(fy[:, None], fx) * (2 * bands) - 1e-4).floor().flatten()
    members = (ring[:, None] == torch.arange(bands)).to(images)
    power = torch.view_as_real(torch.fft.fft2(images, norm="ortho")).square().sum(-1).flatten(-2)
    return (power[..., None] * (members / members.sum(0).clamp_min(1))).sum(-2)
