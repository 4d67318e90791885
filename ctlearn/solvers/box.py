"""The set of images whose voxels lie between two bounds, and are zero outside a support."""

import math
from typing import NamedTuple

from torch import Tensor

from ctlearn.geometry import Grid
from ctlearn.physics.resample import resample


class Box(NamedTuple):
    """`low` and `high` are in 1/mm. `support` is boolean and broadcasts against the images."""

    low: float = 0.0
    high: float = math.inf
    support: Tensor | None = None

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest images in the set."""
        x = x.clamp(self.low, self.high)
        return x if self.support is None else x.where(self.support, 0)

    def flattened(self, leading: tuple[int, ...], grid: Grid) -> "Box":
        """Return the box of images with these leading axes, once those are one."""
        if self.support is None or self.support.ndim <= grid.ndim:
            return self
        return self._replace(support=self.support.expand(*leading, *grid.shape).reshape(-1, *grid.shape))

    def select(self, index: slice | Tensor, ndim: int) -> "Box":
        """Return the box of some images of a batch, each of which has `ndim` axes."""
        if self.support is None or self.support.ndim <= ndim:
            return self
        return self._replace(support=self.support[index])

    def resampled(self, grid: Grid, coarser: Grid) -> "Box":
        """Return the box on a coarser grid, where a voxel that holds a part of the support belongs to it."""
        if self.support is None or coarser == grid:
            return self
        return self._replace(support=resample(self.support.float(), grid, coarser) > 0.01)
