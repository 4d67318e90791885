"""What all beams share: they are frozen values, select views by index, and lower to per-view vectors."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import InputError, dims, number, positive
from ctlearn.geometry.coverage import view_gaps
from ctlearn.geometry.degrees import tolerating_degrees
from ctlearn.geometry.grid import Grid


class Vectors(NamedTuple):
    """Any beam as vectors for each view: float64, in millimetres, with points as (x, y) or (x, y, z).

    Cell (row, bin) of a view lies at

        center + cells[bin, 0] * across + cells[bin, 1] * outward + (row - (rows - 1) / 2) * up

    and its ray starts at `source`. Parallel rays run along `outward` instead, and have no ends.
    """

    source: Tensor  # (view, ndim)
    center: Tensor  # (view, ndim): on the detector, level with its middle row
    across: Tensor  # (view, ndim): the unit vector along the bins
    outward: Tensor  # (view, ndim): the detector's unit normal, away from the source
    up: Tensor  # (view, ndim): one row's step; zero in 2D
    cells: Tensor  # (bin, 2): the second column is zero on a flat detector
    rows: int = 1
    parallel: bool = False

    @on_host
    def rays(self) -> tuple[Tensor, Tensor]:
        """Return two points on each ray, its start and its cell, both (view, row, bin, ndim)."""
        source, center, across, outward, up = (v[:, None, None] for v in self[:5])
        row = torch.arange(self.rows, dtype=torch.float64)[:, None, None] - (self.rows - 1) / 2
        end = center + self.cells[:, :1] * across + self.cells[:, 1:] * outward + row * up
        return (end - outward if self.parallel else source.expand_as(end)), end


class Beam(ABC):
    """A beam describes a scan's geometry. This is the base class of the four kinds.

    Beams are immutable. `len(beam)` is the number of views, and `beam[::8]` keeps every eighth.

    Any length, offset, angle or pose may be given as a tensor that requires a gradient, which a `Projector`
    then passes back to it. The beam copies its values, so build a new one after each step of an optimiser.

    >>> import torch
    >>> import ctlearn as ct
    >>> offset = torch.tensor(0.25, requires_grad=True)
    >>> beam = ct.ParallelBeam([0.0], bins=1, bin_size=1.0, offset=offset)
    >>> ct.Projector(beam, ct.Grid((1, 2)))(torch.tensor([[1.0, 4.0]])).sum().backward()
    >>> beam.offset, offset.grad
    (0.25, tensor(3.))
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    ndim: ClassVar[int]
    bins: int
    # The scalars that were given as tensors. Their fields hold plain numbers all the same.
    _scalars: Mapping[str, Tensor] = {}
    _like_degrees = False  # whether it was built although its angles look like degrees

    @abstractmethod
    def vectors(self) -> Vectors:
        """Return the per-view vectors that every operator works from."""

    @abstractmethod
    def default_grid(self) -> Grid:
        """Return a grid that spans the field of view at the detector's resolution."""

    @property
    def shape(self) -> tuple[int, ...]:
        """A sinogram's last axes: (view, bin) or (view, row, bin)."""
        return (len(self), self.bins)

    def sees(self, grid: Grid) -> Tensor:
        """Return the field-of-view mask: a boolean image that is true where the scan determines the grid."""
        y, x = grid.positions()[-2:]
        return (torch.hypot(x, y) <= self.field_radius).expand(grid.shape)

    @property
    @abstractmethod
    def field_radius(self) -> float:
        """The radius of the field of view: how far from its centre the outermost rays pass."""

    @property
    def arc(self) -> float:
        """The angle that the views span, in radians. Free poses count as a full turn."""
        angles = self._values().get("angles", ())
        return float(view_gaps(angles.detach())[0].sum()) if len(angles) > 1 else math.tau

    @property
    def detector_offset(self) -> float:
        """The detector's shift from the central ray, in bins. Free poses have none."""
        return float(self._values().get("offset", 0.0))

    @property
    def orbit_radius(self) -> float:
        """The source's distance from the axis in mm, or infinity where it follows no orbit."""
        return float(self._values().get("source_to_center", math.inf))

    @property
    def requires_grad(self) -> bool:
        """Whether any of the beam's numbers takes a gradient."""
        return any(isinstance(value, Tensor) and value.requires_grad for value in self._arguments().values())

    def detach(self) -> Self:
        """Return the same beam as constants."""
        values = self._values().items()
        return self.replace(**{name: v.detach() if isinstance(v, Tensor) else v for name, v in values})

    def scalar(self, name: str) -> Any:
        """Return a scalar field, as a tensor that passes gradients back if it was given as one."""
        return self._scalars.get(name, getattr(self, name))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other values for some of the constructor's arguments."""
        with tolerating_degrees(self._like_degrees):
            return dataclasses.replace(self, **{**self._scalars, **changes})

    def __len__(self) -> int:
        return len(next(v for v in self._values().values() if isinstance(v, Tensor)))

    def __getitem__(self, views: Any) -> Self:
        """Return the beam with only some views, chosen by an int, a slice, a list of ints or a mask."""
        if isinstance(views, Tensor):
            index = torch.arange(len(self), device="cpu")[views.cpu()]
        else:
            chosen = np.arange(len(self))[views if isinstance(views, slice) else np.asarray(views)]
            index = torch.from_numpy(np.array(chosen))
        return self.replace(
            **{k: v[index.reshape(-1)] for k, v in self._values().items() if isinstance(v, Tensor)}
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Beam) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        plain = (f"{k}={v!r}" for k, v in self._values().items() if not isinstance(v, Tensor | None))
        return f"{type(self).__name__}({len(self)} views, {', '.join(plain)})"

    def _values(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _arguments(self) -> dict[str, Any]:
        return {**self._values(), **self._scalars}

    def _key(self) -> tuple[Any, ...]:
        values = self._values().values()
        return type(self), *(tuple(v.flatten().tolist()) if isinstance(v, Tensor) else v for v in values)

    def _check(self, **checks: Callable[[str, Any], Any]) -> None:
        """Replace each named field by its checked and converted value."""
        for name, check in checks.items():
            value = getattr(self, name)
            if check in (number, positive) and isinstance(value, Tensor) and value.numel() == 1:
                value = value.reshape(())
                if value.is_floating_point():
                    scalars = {**self._scalars, name: value.cpu().to(torch.float64, copy=True)}
                    object.__setattr__(self, "_scalars", scalars)
            object.__setattr__(self, name, check(name, value))


def per_view(name: str, values: Any, *tail: int) -> Tensor:
    """Return a checked float64 copy on the CPU, of shape (view, *tail). Gradients pass through it."""
    try:
        if not isinstance(values, Tensor):
            values = torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if values.ndim != 1 + len(tail) or values.shape[1:] != tail or len(values) == 0:
        wanted = " × ".join(["views", *map(str, tail)])
        hint = " For a batch, give the Projector a list of beams." * (values.ndim == 2 + len(tail))
        raise InputError(
            f"{name} must have the shape ({wanted}), with a view or more, but is {dims(values.shape)}.{hint}"
        )
    if not values.isfinite().all():
        raise InputError(f"{name} holds NaN or infinite values.")
    return values.cpu().to(torch.float64, copy=True)


@on_host
def bin_positions(bins: int, bin_size: float | Tensor, offset: float | Tensor) -> Tensor:
    """Return where each bin lies along the detector, measured from the central ray."""
    return (torch.arange(bins, dtype=torch.float64) - (bins - 1) / 2 + offset) * bin_size


def turning_axes(angles: Tensor) -> tuple[Tensor, Tensor]:
    """Return the unit vectors along the bins and along the central ray, both (view, 2)."""
    cos, sin = angles.cos(), angles.sin()
    return torch.stack([cos, sin], -1), torch.stack([-sin, cos], -1)


def square_grid(radius: float, spacing: float) -> Grid:
    """Return the centred square around a circle."""
    return Grid((max(1, math.ceil(2 * radius / spacing - 1e-6)),) * 2, spacing)
