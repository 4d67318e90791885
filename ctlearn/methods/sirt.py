"""SIRT as a method."""

import math
from functools import partial
from typing import Any

from ctlearn.errors import count, flag
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.constraints import Constraints
from ctlearn.methods.common.iterative import solve_from_zero
from ctlearn.methods.common.registry import register
from ctlearn.physics import Reconstruction, Scan
from ctlearn.solvers.sirt import sirt
from ctlearn.solvers.stopping import Stopping


@register("sirt")
class SIRT(Method):
    """SIRT with ordered subsets, for any geometry.

    An iteration is one pass over all views. It stops when a pass changes the image by less than `tolerance`
    of its norm. By default the number of subsets follows the number of views; 1 gives plain SIRT.
    `bounds` is [low, high] in 1/mm, and `support` says where the object is, as in `Constraints`.
    """

    working_copies = (3, 3)

    def __init__(
        self,
        iterations: int = 30,
        subsets: int | None = None,
        tolerance: float = 1e-3,
        nonnegative: bool = True,
        bounds: Any = None,
        support: Any = None,
    ) -> None:
        super().__init__()
        self.stopping, self.nonnegative = Stopping(iterations, tolerance), flag("nonnegative", nonnegative)
        self.subsets = None if subsets is None else count("subsets", subsets)
        self.constraints = Constraints(bounds, support, low=0.0 if nonnegative else -math.inf)

    def forward(self, scan: Scan) -> Reconstruction:
        solver = partial(sirt, subsets=self.subsets, nonnegative=self.nonnegative)
        return solve_from_zero(solver, scan, self.stopping, self.name, self.constraints)
