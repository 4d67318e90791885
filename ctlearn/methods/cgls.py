"""CGLS as a method."""

from ctlearn.methods.common.base import Method
from ctlearn.methods.common.iterative import run_solver
from ctlearn.methods.common.metal import MetalOption, metal_option
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.registry import register
from ctlearn.physics import Reconstruction, Scan
from ctlearn.solvers.cgls import cgls
from ctlearn.solvers.stopping import Stopping


@register("cgls")
class CGLS(Method):
    """The method `cgls` solves the least-squares problem by conjugate gradients, for any geometry.

    Args:
        iterations: The most iterations. More give a sharper and noisier image.
        tolerance: It stops once two iterations in a row each change the image by less than this fraction of
            its norm. With 0, it never stops early.
        metal: As for `tv`.

    >>> import ctlearn as ct
    >>> ct.load("cgls", iterations=10, tolerance=0).reconstruct(ct.data.example_scan()).info["iterations"]
    10
    """

    working_copies = (4, 3)
    slice_context, cone_context = 0, 4

    def __init__(self, iterations: int = 30, tolerance: float = 1e-3, metal: MetalOption = "auto") -> None:
        super().__init__()
        self.stopping = Stopping(iterations, tolerance)
        self.needs = Needs(whole_projections=False, noise=False, metal=metal_option(metal))

    def forward(self, scan: Scan) -> Reconstruction:
        return run_solver(cgls, scan, self.stopping, self.name)
