"""CGLS as a method."""

from ctlearn.methods.common.base import Method
from ctlearn.methods.common.iterative import solve_from_zero
from ctlearn.methods.common.registry import register
from ctlearn.physics import Reconstruction, Scan
from ctlearn.solvers.cgls import cgls
from ctlearn.solvers.stopping import Stopping


@register("cgls")
class CGLS(Method):
    """Least squares by conjugate gradients, for any geometry.

    It stops when an iteration changes the image by less than `tolerance` of its norm. More iterations give a
    sharper and noisier image.
    """

    working_copies = (4, 3)

    def __init__(self, iterations: int = 30, tolerance: float = 1e-3) -> None:
        super().__init__()
        self.stopping = Stopping(iterations, tolerance)

    def forward(self, scan: Scan) -> Reconstruction:
        return solve_from_zero(cgls, scan, self.stopping, self.name)
