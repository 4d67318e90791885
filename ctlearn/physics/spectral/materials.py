"""Attenuation by energy: the tables of real materials, and the two bases that approximate them."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import InputError
from ctlearn.physics.spectrum import KEV_RANGE

REFERENCE_KEV = 70.0  # both bases are one here, and a conventional image is taken to show this energy

# A formula, or each element's share of the mass, and the density in g/cm³. Tissues follow ICRU Report 44.
MATERIALS: dict[str, tuple[str | dict[str, float], float]] = {
    "air": ({"N": 0.755, "O": 0.232, "Ar": 0.013}, 0.001205),
    "water": ("H2O", 1.0),
    "fat": ({"H": 0.114, "C": 0.598, "N": 0.007, "O": 0.278, "Na": 0.001, "S": 0.001, "Cl": 0.001}, 0.95),
    "bone": (
        {
            "H": 0.034,
            "C": 0.155,
            "N": 0.042,
            "O": 0.435,
            "Na": 0.001,
            "Mg": 0.002,
            "P": 0.103,
            "S": 0.003,
            "Ca": 0.225,
        },
        1.92,
    ),
    "pmp": ("C6H12", 0.83),
    "ldpe": ("C2H4", 0.92),
    "polystyrene": ("C8H8", 1.05),
    "acrylic": ("C5H8O2", 1.18),
    "delrin": ("CH2O", 1.42),
    "teflon": ("C2F4", 2.16),
    "titanium": ("Ti", 4.506),
    "steel": ({"Fe": 0.655, "Cr": 0.17, "Ni": 0.13, "Mo": 0.025, "Mn": 0.02}, 8.0),  # 316L, of implants
    "platinum": ("Pt", 21.45),
}


@on_host
def attenuation(material: str, kev: Any) -> Tensor:
    """In 1/mm, of one of MATERIALS or of an element such as "Al", from the tables of xraydb."""
    xraydb, grams = _xraydb(), density(material)
    shares: Any = MATERIALS[material][0] if material in MATERIALS else element(material)
    if isinstance(shares, str):
        shares = {e: atoms * xraydb.atomic_mass(e) for e, atoms in xraydb.chemparse(shares).items()}
    kev = torch.as_tensor(kev, dtype=torch.float64).clamp(*KEV_RANGE)
    per_gram = sum(share * xraydb.mu_elam(e, 1000 * kev.flatten().numpy()) for e, share in shares.items())
    return torch.as_tensor(per_gram).reshape(kev.shape) * (grams / 10 / sum(shares.values()))


def density(material: str) -> float:
    """Return the density of one of MATERIALS or of an element, in g/cm³."""
    if isinstance(material, str) and material in MATERIALS:
        return MATERIALS[material][1]
    if str(material).lower() not in _elements():
        raise InputError(
            f"Unknown material {material!r}. Give an element's symbol, such as Al, or one of: "
            f"{', '.join(MATERIALS)}."
        )
    return float(_xraydb().atomic_density(element(material)))


def element(name: Any) -> str:
    """Return an element's symbol, from that symbol or from its name, in any case."""
    if str(name).lower() not in _elements():
        raise InputError(f"Unknown element {name!r}. Give its symbol, such as I for iodine or Gd.")
    return _elements()[str(name).lower()]


def edges(symbol: str) -> dict[str, float]:
    """Return the energies of an element's K and L absorption edges, in keV."""
    known = _xraydb().xray_edges(symbol)
    return {name: known[name].energy / 1000 for name in ("K", "L1", "L2", "L3") if name in known}


@on_host
def bases(kev: Any, agents: Sequence[str] = (), bent: bool = False) -> Tensor:
    """Return the photoelectric basis (E₀ / E)³ and the Compton basis f(E) / f(E₀), along a new first axis.

    Each of the `agents` adds its element's attenuation, in 1/mm per mg/mL. The first two are then bent, by a
    few per cent at most, to be exact for water and for bone: what they missed would be taken for an agent.
    `bent` asks for that without any agent.
    """
    kev = torch.as_tensor(kev, dtype=torch.float64)
    if not agents and not bent:
        compton = _klein_nishina(kev) / _klein_nishina(kev.new_tensor(REFERENCE_KEV))
        return torch.stack([(REFERENCE_KEV / kev) ** 3, compton])
    mixing = kev.new_tensor([components(name) for name in ("water", "bone")]).inverse()
    tissue = torch.tensordot(mixing, torch.stack([attenuation(name, kev) for name in ("water", "bone")]), 1)
    return torch.stack([*tissue, *(attenuation(name, kev) / (1000 * density(name)) for name in agents)])


@functools.cache
@on_host
def components(material: str) -> tuple[float, float]:
    """The (φ, θ) in 1/mm that fit a material's table best over the energies that pass through a body."""
    kev = torch.arange(35.0, 121.0)
    relative = (bases(kev) / attenuation(material, kev)).T
    phi, theta = torch.linalg.lstsq(relative, relative.new_ones(len(kev), 1)).solution.flatten().tolist()
    return phi, theta


def tissues(hu: Tensor) -> dict[str, Tensor]:
    """How much water, fat and bone each voxel holds, guessed so that they give its HU at 70 keV.

    Lung and soft tissue are water of another density. Fat fades into it, and bone sets in at 100 HU.
    """
    density = (hu / 1000 + 1).clamp_min(0)
    water, fat, bone = (float(attenuation(name, REFERENCE_KEV)) for name in ("water", "fat", "bone"))
    fat, bone = fat / water, bone / water
    fatty = (1 - (density - fat).abs() / (1 - fat)).clamp_min(0)
    bony = bone_share(density, bone)
    return {
        "water": density * (1 - fatty - bony),
        "fat": density * fatty / fat,
        "bone": density * bony / bone,
    }


def bone_share(density: Tensor, bone: float) -> Tensor:
    """Bone's share of the attenuation of its mix with soft tissue. Both arguments are relative to water."""
    soft = 1.1
    filled = ((density - soft) / (bone - soft)).clamp_min(0)
    return (filled * bone / density.clamp_min(soft)).clamp_max(1)


def _xraydb() -> Any:
    with warnings.catch_warnings():  # importing it would override the user's warning filters
        import xraydb  # slow to import, and most scans have no spectrum
    return xraydb


@functools.cache
def _elements() -> dict[str, str]:
    """Return each symbol up to uranium's, by itself and by its element's name, in lower case."""
    xraydb = _xraydb()
    spellings = (xraydb.atomic_symbol, xraydb.atomic_name)
    return {spell(z).lower(): xraydb.atomic_symbol(z) for z in range(1, 93) for spell in spellings}


def _klein_nishina(kev: Tensor) -> Tensor:
    e = kev / 511
    log = (2 * e).log1p()
    return (
        (1 + e) / e**2 * (2 * (1 + e) / (1 + 2 * e) - log / e)
        + log / (2 * e)
        - (1 + 3 * e) / (1 + 2 * e) ** 2
    )
