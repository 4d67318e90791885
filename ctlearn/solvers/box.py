"""The set of images whose voxels lie between two bounds, and are zero outside a support."""

import math
from typing import NamedTuple

from torch import Tensor


class Box(NamedTuple):
    """`low` and `high` are in 1/mm. `support` is boolean and broadcasts against the images."""

    low: float = 0.0
    high: float = math.inf
    support: Tensor | None = None

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest images in the set."""
        x = x.clamp(self.low, self.high)
        return x if self.support is None else x.where(self.support, 0)
