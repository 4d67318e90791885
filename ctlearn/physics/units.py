"""Hounsfield units and attenuation."""

from torch import Tensor

WATER = 0.0192  # 1/mm, near 70 keV
BODY_HU = -500  # voxels above this belong to the body, and those below to air or lung


def to_hu(attenuation: Tensor, water: float = WATER) -> Tensor:
    return attenuation * (1000 / water) - 1000


def to_attenuation(hu: Tensor, water: float = WATER) -> Tensor:
    """Values below -1000 HU, such as the padding outside a scan circle, are air."""
    return ((hu + 1000) * (water / 1000)).clamp_min(0)
