"""SIRT as a method."""

from ctlearn.errors import count, flag
from ctlearn.methods.common.base import Method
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
    """

    working_copies = (3, 3)

    def __init__(
        self,
        iterations: int = 30,
        subsets: int | None = None,
        tolerance: float = 1e-3,
        nonnegative: bool = True,
    ) -> None:
        super().__init__()
        self.stopping, self.nonnegative = Stopping(iterations, tolerance), flag("nonnegative", nonnegative)
        self.subsets = None if subsets is None else count("subsets", subsets)

    def forward(self, scan: Scan) -> Reconstruction:
        return solve_from_zero(
            lambda A, y, x: sirt(A, y, x, self.subsets, self.nonnegative), scan, self.stopping, self.name
        )
