"""The offset that a misplaced background leaves in the whole volume of interest."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy import ndimage
from torch import Tensor

from ctlearn.errors import InputError, number, positive
from ctlearn.geometry import Grid
from ctlearn.physics.resample import resample


@dataclass(frozen=True)
class KnownRegion:
    """A disc or ball of known mean HU. `center` is (x, y) or (x, y, z) in the local scanner's mm."""

    center: Any
    radius: float
    hu: float

    def __post_init__(self) -> None:
        if isinstance(self.center, str) or not hasattr(self.center, "__len__"):
            raise InputError(f"The known region's center is [x, y] or [x, y, z], but is {self.center!r}.")
        object.__setattr__(self, "center", [number("The known region's center", c) for c in self.center])
        positive("The known region's radius", self.radius)
        number("The known region's hu", self.hu)

    def mask(self, grid: Grid, seen: Tensor) -> Tensor:
        if len(self.center) != grid.ndim:
            raise InputError(
                f"The known region's center has {len(self.center)} axes, but the scan has {grid.ndim}."
            )
        squares = [(p - c).float() ** 2 for p, c in zip(grid.positions(), self.center[::-1], strict=True)]
        mask = seen & (sum(squares) <= self.radius**2)
        if not mask.any():
            raise InputError(
                f"The known region at {self.center} holds no voxel of the volume of interest, which is "
                f"centred at {list(grid.center[::-1])}. Give its center in the local scanner's mm."
            )
        return mask


def offset_from_prior(image: Tensor, prior: Tensor, grid: Grid, seen: Tensor, voxel: float) -> float:
    """Return the median of image minus prior where both are flattest, since a shift matters least there.

    `voxel` is the prior's voxel size in mm, at which they are compared.
    """
    coarse = grid.with_shape(
        tuple(min(n, math.ceil(s / voxel)) for n, s in zip(grid.shape, grid.size, strict=True))
    )
    ours, theirs, share = resample(torch.stack([image, prior, seen.float()]), grid, coarse)
    roughness = torch.as_tensor(sum(ndimage.morphological_gradient(x.numpy(), 3) for x in (ours, theirs)))
    usable = share >= min(0.99, float(share.max()))
    flattest = roughness[usable].argsort()[: max(1, int(usable.sum()) // 4)]
    return float((ours - theirs)[usable][flattest].median())
