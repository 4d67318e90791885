"""The photons that leave a tungsten anode, before any filter."""

import torch
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.physics.spectral.materials import attenuation

_K_EDGE = 69.5  # keV
_K_LINES = {58.0: 0.29, 59.3: 0.50, 67.2: 0.16, 69.1: 0.05}  # keV, and each one's share
# Both were fitted to spekpy 2.5's spectra of a 12° anode at 80 to 140 kV.
_ANODE_PATH = 0.013  # mm of tungsten on the way out
_K_YIELD = 0.0725


def kramers(kev: Tensor, kvp: float) -> Tensor:
    """Return relative photon numbers per keV: Kramers's law and the K lines, less what the anode absorbs."""
    photons = (kvp / kev - 1).clamp_min(0)
    for line, share in _K_LINES.items():
        photons[(kev - line).abs().argmin()] += share * _K_YIELD * kvp * max(kvp / _K_EDGE - 1, 0) ** 1.65
    return photons * (-_ANODE_PATH * attenuation("W", kev)).exp()


def spekpy(kev: Tensor, kvp: float) -> Tensor:
    """Return relative photon numbers per keV from spekpy's model of a 12° anode."""
    try:
        from spekpy import Spek
    except ImportError as error:
        raise InputError("tube=spekpy needs spekpy: pip install spekpy, or set tube=kramers.") from error
    fine, photons = (torch.as_tensor(v.copy()) for v in Spek(kvp=kvp, th=12, dk=0.5).get_spectrum())
    nearest = (fine[:, None] - kev).abs().argmin(1)
    return torch.zeros_like(kev).index_add(0, nearest, photons * (fine > kev[0] - 0.5))


TUBES = {"kramers": kramers, "spekpy": spekpy}
