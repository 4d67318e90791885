"""SIRT as a method."""

import math
from functools import partial
from typing import Any

from ctlearn.errors import count, flag
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.constraints import Constraints
from ctlearn.methods.common.initial import has_narrow_arc
from ctlearn.methods.common.iterative import run_solver
from ctlearn.methods.common.metal import MetalOption, metal_option
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.registry import register
from ctlearn.physics import Reconstruction, Scan
from ctlearn.solvers.box import Box
from ctlearn.solvers.sirt import sirt
from ctlearn.solvers.stopping import Stopping


@register("sirt")
class SIRT(Method):
    """The method `sirt` is the simultaneous iterative reconstruction technique, with ordered subsets.

    Args:
        iterations: The most passes over all views. More give a sharper and noisier image.
        subsets: The number of ordered subsets. By default it follows the number of views, and a narrow arc
            gets momentum too. With 1, it is plain SIRT.
        tolerance: It stops once two passes in a row each change the image by less than this fraction of its
            norm. With 0, it never stops early.
        nonnegative: Whether the attenuation is clamped at zero after each step.
        bounds: The lowest and highest attenuation as [low, high], in 1/mm.
        support: Where the object may be: a boolean image, its file, or a cylinder's diameter in mm.
        metal: As for `tv`.

    >>> import ctlearn as ct
    >>> ct.load("sirt", bounds=[0, 0.03]).reconstruct(ct.data.example_scan()).image.max()
    tensor(0.0300)
    """

    working_copies = (3, 3)
    slice_context: int | None = 0
    cone_context: int | None = 4

    def __init__(
        self,
        iterations: int = 30,
        subsets: int | None = None,
        tolerance: float = 1e-3,
        nonnegative: bool = True,
        bounds: Any = None,
        support: Any = None,
        metal: MetalOption = "auto",
    ) -> None:
        super().__init__()
        self.stopping, self.nonnegative = Stopping(iterations, tolerance), flag("nonnegative", nonnegative)
        self.subsets = None if subsets is None else count("subsets", subsets)
        constraints = Constraints(bounds, support, low=0.0 if nonnegative else -math.inf)
        self.needs = Needs(
            whole_projections=False,
            noise=False,
            metal=metal_option(metal),
            constraints=constraints,
            batches=True,
        )
        if constraints.varies_along_z:
            self.slice_context = self.cone_context = None

    def forward(self, scan: Scan, box: Box | None = None) -> Reconstruction:
        # A narrow arc's image is still improving when others have begun to fit the noise.
        momentum = self.subsets is None and has_narrow_arc(scan)
        solver = partial(sirt, subsets=self.subsets, nonnegative=self.nonnegative, box=box, momentum=momentum)
        return run_solver(solver, scan, self.stopping, self.name)
