"""What a real detector adds to a scan after the photons have arrived."""

import numpy as np
import torch
from torch import Tensor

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
    if noise_blur:
        integrals = blur_cells(integrals, [noise_blur] * (ndim - 1))
    pixels = (*integrals.shape[:-ndim], 1, *integrals.shape[1 - ndim :])
    if gain_error:
        integrals = integrals - torch.from_numpy(rng.normal(0, gain_error, pixels)).to(integrals)
    if zingers:
        hits = rng.choice(integrals.numel(), rng.binomial(integrals.numel(), zingers), replace=False)
        signals = torch.from_numpy(rng.uniform(*_ZINGER, len(hits))).to(integrals)
        flat, hit = integrals.flatten(), torch.from_numpy(hits).to(integrals.device)
        integrals = flat.index_put((hit,), -((-flat[hit]).exp() + signals).log()).reshape(integrals.shape)
    if dead_pixels:
        dead = torch.from_numpy(rng.random(pixels) < dead_pixels).to(integrals.device)
        open_beam = integrals.new_tensor(_FULL_SCALE) if photons is None else photons
        integrals = integrals.where(~dead, (open_beam / FEWEST_COUNTS).log().to(integrals))
    return integrals
