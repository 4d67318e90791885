"""What a real scanner adds to a scan: scatter, and the flaws of its detector."""

import math

import numpy as np
import torch
from torch import Tensor

from ctlearn.devices import send
from ctlearn.physics.noise import FEWEST_COUNTS
from ctlearn.physics.simulation.blur import blur_cells

SCATTER_WIDTH = 0.2  # of the object's scatter, as a share of the detector's width

_TAILS = ((0.25, 0.5), (0.45, 1.0), (0.3, 2.0))  # a scatter kernel's Gaussians: shares and relative widths
_ZINGER = (0.2, 2.0)  # the range of a stray hit's signal, in open beams
_FULL_SCALE = 65535.0  # the counts of an open beam, where a scan is free of noise


def add_flaws(
    integrals: Tensor,
    ndim: int,
    photons: Tensor | None,
    rng: np.random.Generator,
    noise_blur: float = 0.0,
    gain_error: float = 0.0,
    zingers: float = 0.0,
    dead_pixels: float = 0.0,
) -> Tensor:
    """Return line integrals with the flaws that `Acquisition` describes. A flaw of zero draws nothing.

    The last `ndim` axes are one sinogram, and each sinogram has a detector of its own.
    """

    def sent(values: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        return send(torch.from_numpy(values), integrals.device, dtype)

    if noise_blur:
        integrals = blur_cells(integrals, [noise_blur] * (ndim - 1))
    pixels = (*integrals.shape[:-ndim], 1, *integrals.shape[1 - ndim :])
    if gain_error:
        integrals = integrals - sent(rng.normal(0, gain_error, pixels), integrals.dtype)
    if zingers:
        hits = rng.choice(integrals.numel(), rng.binomial(integrals.numel(), zingers), replace=False)
        signals = sent(rng.uniform(*_ZINGER, len(hits)), integrals.dtype)
        flat, hit = integrals.flatten(), sent(hits)
        integrals = flat.index_put((hit,), -((-flat[hit]).exp() + signals).log()).reshape(integrals.shape)
    if dead_pixels:
        dead = sent(rng.random(pixels) < dead_pixels)
        open_beam = integrals.new_full((), _FULL_SCALE) if photons is None else photons
        integrals = integrals.where(
            ~dead, send((open_beam / FEWEST_COUNTS).log(), integrals.device, integrals.dtype)
        )
    return integrals


def add_scatter(integrals: Tensor, ndim: int, strength: float) -> Tensor:
    """Return noise-free line integrals with the scatter of the object added to their readings.

    Each ray scatters `strength` times its transmission times its line integral onto the detector. The last
    `ndim` axes are one sinogram.
    """
    if not strength:
        return integrals
    return -((-integrals).exp() + strength * scattered(integrals, ndim - 1, SCATTER_WIDTH)).log()


def scattered(integrals: Tensor, axes: int, width: float) -> Tensor:
    """Return what rays scatter forward, for a strength of one, on a detector of one or two `axes`."""
    return spread(integrals.clamp_min(0) * (-integrals).exp(), axes, width)


def spread(values: Tensor, axes: int, width: float) -> Tensor:
    """Blur the last `axes` with a long-tailed kernel whose `width` is a share of the bins. Pixels are square.

    The kernel is a sum of Gaussians, so that it is a few small matrix products. What it spreads beyond the
    detector is lost.
    """
    total = torch.zeros_like(values)
    for share, factor in _TAILS:
        sigma = factor * width * values.shape[-1]
        part = values
        for axis in range(-axes, 0):
            pixels = torch.arange(values.shape[axis], device=values.device, dtype=values.dtype)
            kernel = (-(((pixels[:, None] - pixels) / sigma) ** 2) / 2).exp() / (sigma * math.sqrt(math.tau))
            part = part @ kernel if axis == -1 else kernel @ part
        total += share * part
    return total
