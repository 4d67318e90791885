"""Implants and contrast agents that an acquisition puts into whatever it scans."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctlearn.devices import on_host, send
from ctlearn.errors import InputError, about, call, number, positive
from ctlearn.geometry import Grid
from ctlearn.physics.resample import resample
from ctlearn.physics.spectral.materials import REFERENCE_KEV, attenuation, density, element

_CELLS, _MOST_CELLS = 32, 256  # across an insert's own grid
_METAL = 4.0  # times the attenuation of water
_MARGIN = 5.0  # mm around metal that are not scored, or a fortieth of a small grid's width


class Layer(NamedTuple):
    """The share of each voxel that each material fills. Layers add up, so a share may be negative."""

    shares: Mapping[str, Tensor]
    grid: Grid


@dataclass(frozen=True)
class Insert:
    """A cylinder along z, of a solid material or of a dissolved contrast agent.

    Args:
        material: "titanium", "steel" (316L), "platinum", "bone", "water", "air", a plastic of the Catphan, or
            an element's symbol. It replaces the tissue and any earlier insert.
        diameter: In mm. It may be far less than a voxel.
        center: [y, x] or [z, y, x] in the scanner's frame, in mm. Without z, it is level with the grid.
        length: In mm. By default it has no ends.
        concentration: In mg/mL. With it, the element is added to the tissue there, and does not replace it.

    >>> Insert("gd", diameter=20, center=[0, 35], concentration=6).material
    'Gd'
    """

    material: str
    diameter: float
    center: Any = (0.0, 0.0)
    length: float | None = None
    concentration: float | None = None

    def __post_init__(self) -> None:
        density(self.material)
        if not isinstance(self.center, list | tuple) or len(self.center) not in (2, 3):
            raise InputError(f"center is [y, x] or [z, y, x] in mm, but is {self.center!r}.")
        self.__dict__.update(
            diameter=positive("diameter", self.diameter),
            center=tuple(number("center", value) for value in self.center),
            length=None if self.length is None else positive("length", self.length),
        )
        if self.concentration is not None:
            concentration = number("concentration, in mg/mL,", self.concentration, 0)
            self.__dict__.update(material=element(self.material), concentration=concentration)

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"center": list(self.center)}

    def check(self, grid: Grid) -> None:
        """Refuse a grid that cannot show the insert."""
        if grid.ndim == 2 and (self.length or len(self.center) == 3):
            raise InputError("In a 2D scan an insert is in every slice. Leave out its length and its z.")
        if any(abs(self.center[k] - grid.center[k]) > grid.size[k] / 2 for k in (-2, -1)):
            raise InputError(
                f"The {self.material} insert at {list(self.center)} lies outside the grid, which is "
                f"{grid.size[-1]:g} mm wide. Its center is in mm from the scanner's axis, as [y, x]."
            )

    def own_grid(self, grid: Grid, pitch: float = math.inf) -> Grid:
        """Return the box around the insert, at least as fine as `grid`, and as rays `pitch` mm apart."""
        step = min(self.diameter / _CELLS, max(pitch, self.diameter / _MOST_CELLS), *grid.spacing[-2:])
        width = math.ceil(self.diameter / step) + 2
        if grid.ndim == 2:
            return Grid((width, width), step, self.center)
        if self.length is None:
            depth, thickness, z = grid.shape[0], grid.spacing[0], grid.center[0]
        else:
            thickness = min(self.length / 8, grid.spacing[0])
            depth, z = math.ceil(self.length / thickness) + 2, self._z(grid)
        return Grid((depth, width, width), (thickness, step, step), (z, *self.center[-2:]))

    @on_host
    def coverage(self, grid: Grid) -> Tensor:
        """Return the share of each voxel of the insert's own grid that lies within it."""
        *z, y, x = (p - c for p, c in zip(grid.positions(), grid.center, strict=True))
        share = ((self.diameter / 2 - torch.hypot(y, x)) / grid.spacing[-1] + 0.5).clamp(0, 1)
        if self.length:
            share = share * ((self.length / 2 - z[0].abs()) / grid.spacing[0] + 0.5).clamp(0, 1)
        return share.float().expand(grid.shape)

    def _z(self, grid: Grid) -> float:
        return float(self.center[0] if len(self.center) == 3 else grid.center[0])


def as_inserts(inserts: Any, grid: Grid) -> tuple[Insert, ...]:
    """Return checked inserts from none, one or a list, each an Insert or its options."""
    listed = inserts if isinstance(inserts, list | tuple) else [] if inserts is None else [inserts]
    with about("inserts"):
        if not all(isinstance(one, Insert | Mapping) for one in listed):
            example = "[{material: titanium, diameter: 16, center: [0, 60]}]"
            raise InputError(f"They are a list such as {example}, but are {inserts!r}.")
        found = tuple(one if isinstance(one, Insert) else call("insert", Insert, one) for one in listed)
        for one in found:
            one.check(grid)
    return found


def insert_layers(inserts: Sequence[Insert], body: Layer, grid: Grid, pitch: float) -> list[Layer]:
    """Return what each insert adds to a body and to the inserts before it, on a grid of its own.

    So a wire stays sharp in a body of coarse voxels. `grid` is the one that the body is scanned on.
    """
    layers, like = [body], next(iter(body.shares.values()))
    for insert in inserts:
        own = insert.own_grid(grid, pitch)
        inside = send(insert.coverage(own), like.device).expand(*like.shape[: -grid.ndim], *own.shape)
        if insert.concentration is not None:
            layers.append(Layer({insert.material: inside * _share(insert)}, own))
            continue
        shares = {insert.material: inside}
        for layer in filter(lambda layer: _overlap(layer.grid, own), layers):
            for name, share in layer.shares.items():
                shares[name] = shares.get(name, 0) - inside * resample(share, layer.grid, own)
        layers.append(Layer(shares, own))
    return layers[1:]


def with_inserts(inserts: Sequence[Insert], image: Tensor, grid: Grid, water: float) -> Tensor:
    """Return the truth of a scan of these images: with the inserts at 70 keV, but without any metal."""
    for insert in inserts:
        if not _is_metal(insert):
            inside, solid = send(coverage(insert, grid), image.device), water * _relative(insert.material)
            image = image + inside * (
                solid - image if insert.concentration is None else solid * _share(insert)
            )
    return image


def away_from_metal(inserts: Sequence[Insert], grid: Grid) -> Tensor:
    """Return a boolean image on the CPU, of what lies beyond a margin around every metal insert."""
    away = torch.ones(grid.shape, dtype=torch.bool, device="cpu")
    for insert in filter(_is_metal, inserts):
        margin = min(_MARGIN, min(grid.size[-2:]) / 40)
        sizes = {
            "diameter": insert.diameter + 2 * margin,
            "length": insert.length and insert.length + 2 * margin,
        }
        away &= coverage(dataclasses.replace(insert, **sizes), grid) < 0.5  # type: ignore[arg-type]
    return away


@on_host
def coverage(insert: Insert, grid: Grid) -> Tensor:
    """Return the share of each voxel of any grid that lies within an insert."""
    own = insert.own_grid(grid)
    share = insert.coverage(own)
    for axis in range(grid.ndim):
        new, old = (g.positions()[axis].flatten() for g in (grid, own))
        wide, narrow = grid.spacing[axis], own.spacing[axis]
        overlap = ((wide + narrow) / 2 - (new[:, None] - old).abs()).clamp(0, narrow) / wide
        share = (share.movedim(axis, -1) @ overlap.T.float()).movedim(-1, axis)
    return share


def _relative(material: str) -> float:
    return float(attenuation(material, REFERENCE_KEV) / attenuation("water", REFERENCE_KEV))


def _is_metal(insert: Insert) -> bool:
    return insert.concentration is None and _relative(insert.material) > _METAL


def _share(agent: Insert) -> float:
    """Return the share of the volume that the agent would fill as the pure element."""
    return (agent.concentration or 0.0) / (1000 * density(agent.material))


def _overlap(a: Grid, b: Grid) -> bool:
    return all(abs(a.center[k] - b.center[k]) < (a.size[k] + b.size[k]) / 2 for k in range(a.ndim))
