"""What a real detector adds to a scan after the photons have arrived."""

import numpy as np
import torch
from torch import Tensor

from ctlearn.devices import send
from ctlearn.physics.noise import FEWEST_COUNTS
from ctlearn.physics.simulation.blur import blur_cells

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
