"""A CT volume and where it lies in the patient."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import InputError, dims
from ctlearn.geometry import Grid
from ctlearn.operators.library import as_tensor


@dataclass(frozen=True, eq=False, init=False)
class Volume:
    """A volume is a CT image in Hounsfield units, together with its position in the patient.

    Args:
        hu: The values in HU, of shape (z, y, x), or (y, x) for one slice.
        spacing: The voxel size as (z, y, x) in mm, which centres the volume on the origin.
        affine: In place of `spacing`, the 4 × 4 matrix from an (x, y, z, 1) index to LPS millimetres.
        source: The DICOM attributes, by keyword, that tie a derived series to its study. They never reach a
            checkpoint.

    >>> import numpy as np
    >>> import ctlearn as ct
    >>> ct.Volume(np.zeros((10, 64, 64)), spacing=(2.5, 0.7, 0.7))
    Volume(10 × 64 × 64 voxels of 2.5 × 0.7 × 0.7 mm)
    """

    hu: Tensor
    affine: Tensor
    source: dict[str, str]

    def __init__(
        self, hu: Any, spacing: Any = None, affine: Any = None, *, source: Mapping[str, str] | None = None
    ) -> None:
        hu = as_tensor(hu).float()
        hu = hu[None] if hu.ndim == 2 else hu
        if hu.ndim != 3 or hu.numel() == 0:
            raise InputError(f"A volume is (z, y, x) with a voxel or more, but this one is {dims(hu.shape)}.")
        check_finite("The volume", hu)
        if (spacing is None) == (affine is None):
            raise InputError("A volume needs either its (z, y, x) spacing in mm or its affine.")
        affine = grid_affine(Grid(hu.shape, spacing)) if affine is None else as_affine("affine", affine)
        for name, value in (("hu", hu), ("affine", affine), ("source", dict(source or {}))):
            object.__setattr__(self, name, value)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The voxel size as (z, y, x), in mm."""
        return tuple(self.affine[:3, :3].norm(dim=0).flip(0).tolist())

    def __repr__(self) -> str:
        return f"Volume({dims(self.hu.shape)} voxels of {' × '.join(f'{s:.4g}' for s in self.spacing)} mm)"


@on_host
def grid_affine(grid: Grid) -> Tensor:
    """Return the matrix from an (x, y, z, 1) index to a position on the grid. A 2D grid leaves z as it is."""
    affine = torch.eye(4, dtype=torch.float64)
    for axis, (step, origin) in enumerate(zip(grid.spacing[::-1], grid.origin[::-1], strict=True)):
        affine[axis, axis], affine[axis, 3] = step, origin
    return affine


def as_affine(name: str, values: Any) -> Tensor:
    affine = as_tensor(values).detach().cpu().to(torch.float64, copy=True)
    if affine.shape != (4, 4):
        raise InputError(f"{name} must be 4 × 4, but is {dims(affine.shape)}.")
    if not affine.isfinite().all() or affine[:3, :3].det() == 0:
        raise InputError(f"{name} must be finite, with three independent axes, but is {affine.tolist()}.")
    return affine


def as_boolean(name: str, values: Any) -> Tensor:
    """Return a mask as a boolean tensor. It may hold numbers, if they are zero and one other value."""
    if isinstance(values, Tensor) and values.dtype == torch.bool:
        return values
    numbers = as_tensor(values)
    mask = numbers != 0
    if not (numbers[mask] == numbers[mask][:1].abs()).all():
        raise InputError(
            f"{name} must be true or false throughout, but holds numbers from {float(numbers.min()):g} to "
            f"{float(numbers.max()):g}. Compare them with a threshold first."
        )
    return mask


def check_finite(what: str, values: Tensor) -> None:
    # The extremes show a NaN or an infinity without a second array as large as the first.
    if values.numel() == 0 or torch.stack(values.detach().aminmax()).isfinite().all():
        return
    bad = ~values.isfinite()
    first = [int(i) for i in torch.unravel_index(bad.flatten().byte().argmax(), bad.shape)]
    raise InputError(
        f"{what} holds {int(bad.sum())} NaN or infinite values, the first at index {first}. Replace them."
    )
