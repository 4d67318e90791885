"""Volumes whose materials are known, and a digital Catphan 504."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ctlearn.geometry import Grid
from ctlearn.physics.spectral.materials import REFERENCE_KEV, attenuation
from ctlearn.physics.units import to_hu
from ctlearn.physics.volume import Volume

_DEGREES = {
    "delrin": 0,
    "acrylic": 60,
    "polystyrene": 120,
    "ldpe": 180,
    "pmp": 240,
    "air": 270,
    "teflon": 300,
}
# The (x, y) of each insert's axis, in mm. A second hole of air lies opposite the first.
INSERTS = {
    name: (58.7 * math.cos(math.radians(angle)), 58.7 * math.sin(math.radians(angle)))
    for name, angle in _DEGREES.items()
}


class Phantom(Volume):
    """`materials` holds, by material, the share of each (z, y, x) voxel that it fills. `hu` is at 70 keV."""

    materials: dict[str, Tensor]

    def __init__(self, materials: Mapping[str, Tensor], spacing: Any) -> None:
        mu: Any = sum(share * float(attenuation(name, REFERENCE_KEV)) for name, share in materials.items())
        super().__init__(to_hu(mu, float(attenuation("water", REFERENCE_KEV))), spacing)
        object.__setattr__(self, "materials", dict(materials))


def catphan() -> Phantom:
    """Water, 200 mm wide and 50 mm long. The half below z = 0 holds the inserts of the CTP404 module."""
    grid = Grid((20, 416, 416), (2.5, 0.5, 0.5))
    z, y, x = (p.float() for p in grid.positions())

    def rod(center: tuple[float, float], diameter: float) -> Tensor:
        depth = diameter / 2 - torch.hypot(x - center[0], y - center[1])
        return (depth / grid.spacing[-1] + 0.5).clamp(0, 1)

    inserts = {name: rod(center, 12.2) * (z < 0) for name, center in INSERTS.items()}
    inserts["air"] = inserts["air"] + inserts["air"].flip(-2)
    return Phantom({"water": rod((0, 0), 200) - sum(inserts.values()), **inserts}, grid.spacing)
