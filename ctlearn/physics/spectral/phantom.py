"""Volumes whose materials are known, and a digital Catphan 504."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ctlearn.errors import InputError, dims, number
from ctlearn.geometry import Grid
from ctlearn.operators.library import as_tensor
from ctlearn.physics.spectral.materials import REFERENCE_KEV, attenuation, density, element, tissues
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
    """A volume whose materials are known, so that a polychromatic scan of it can be simulated.

    Args:
        materials: By material, the share of each (z, y, x) voxel that it fills. `hu` is then at 70 keV.
        spacing: (z, y, x), in mm.
        placement: In place of `spacing`, the `affine` and `source` that Volume takes.

    >>> patient = Phantom.of(Volume(torch.zeros(1, 1, 3), 1.0))
    >>> patient.with_agent("I", [0, 10, 0]).with_implant("titanium", [0, 0, 1]).hu.round(decimals=-2).abs()
    tensor([[[    0.,   300., 11500.]]])
    """

    materials: dict[str, Tensor]

    def __init__(self, materials: Mapping[str, Tensor], spacing: Any = None, **placement: Any) -> None:
        mu: Any = sum(share * float(attenuation(name, REFERENCE_KEV)) for name, share in materials.items())
        super().__init__(to_hu(mu, float(attenuation("water", REFERENCE_KEV))), spacing, **placement)
        shares = {name: share.float().expand(self.hu.shape) for name, share in materials.items()}
        object.__setattr__(self, "materials", shares)

    @classmethod
    def of(cls, volume: Volume) -> "Phantom":
        """Return a CT volume divided into water, fat and bone by its HU."""
        if isinstance(volume, Phantom):
            return volume
        return cls(tissues(volume.hu), affine=volume.affine, source=volume.source)

    def with_agent(self, agent: str, concentration: Any) -> "Phantom":
        """Return the phantom with an element dissolved in it, by a (z, y, x) map in mg/mL."""
        agent = element(agent)
        share = self._map("concentration", concentration, math.inf) / (1000 * density(agent))
        return self._with(self.materials, agent, share)

    def with_implant(self, material: str, share: Any) -> "Phantom":
        """Return the phantom with a material in place of a share of each voxel, given as a (z, y, x) map."""
        share = self._map("share", share, 1)
        return self._with({name: old * (1 - share) for name, old in self.materials.items()}, material, share)

    def _with(self, materials: dict[str, Tensor], name: str, share: Tensor) -> "Phantom":
        materials = materials | {name: materials.get(name, 0) + share}
        return Phantom(materials, affine=self.affine, source=self.source)

    def _map(self, name: str, values: Any, high: float) -> Tensor:
        values = as_tensor(values).to(self.hu)
        pairs = zip(values.shape[::-1], self.hu.shape[::-1], strict=False)
        if values.ndim > 3 or any(n not in (1, wanted) for n, wanted in pairs):
            raise InputError(f"{name} is {dims(values.shape)}, but the volume is {dims(self.hu.shape)}.")
        for end in values.aminmax():
            number(name, end, 0, high)
        return values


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
