"""Hounsfield units and attenuation."""

from torch import Tensor

WATER = 0.0192  # 1/mm, near 70 keV
BODY_HU = -500  # voxels above this belong to the body, and those below to air or lung


def to_hu(attenuation: Tensor, water: float = WATER) -> Tensor:
    """Return Hounsfield units for an attenuation in 1/mm, where `water` is that of 0 HU."""
    return attenuation * (1000 / water) - 1000


def to_attenuation(hu: Tensor, water: float = WATER) -> Tensor:
    """Return the attenuation in 1/mm. Values below -1000 HU, such as a scan circle's padding, become air."""
    return ((hu + 1000) * (water / 1000)).clamp_min(0)
