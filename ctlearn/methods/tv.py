"""Total variation as a method."""

from contextlib import suppress
from typing import Any

from ctlearn.errors import InputError, count, positive
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.constraints import Constraints
from ctlearn.methods.common.metal import around_metal, metal_option
from ctlearn.methods.common.registry import register
from ctlearn.methods.nmar import NMAR
from ctlearn.methods.piccs import reconstruct
from ctlearn.physics import Reconstruction, Scan


@register("tv")
class TotalVariation(Method):
    """The method `tv` is penalised weighted least squares with a total-variation (TV) penalty.

    Args:
        strength: The penalty's weight, relative to a default that follows the dose, the views and the voxel
            size. Above 1, the image is smoother.
        iterations: The number of iterations. Limited-angle and truncated scans need 100 or more.
        bounds: The lowest and highest attenuation as [low, high], in 1/mm.
        support: Where the object may be: a boolean image, its file, or a cylinder's diameter in mm.
        metal: Whether to find any metal, leave out its rays and put it back. A number is its threshold in HU.

    >>> import ctlearn as ct
    >>> image = ct.load("tv").reconstruct(ct.data.example_scan(views=15, photons=1e5)).image
    >>> round(image[0, 20:28, 20:28].mean().item(), 3)  # water, in 1/mm
    0.019
    """

    working_copies = (20, 5)

    def __init__(
        self,
        strength: float = 1.0,
        iterations: int = 25,
        bounds: Any = None,
        support: Any = None,
        metal: bool | float = False,
    ) -> None:
        super().__init__()
        self.strength, self.iterations = positive("strength", strength), count("iterations", iterations)
        self.constraints, self.metal = Constraints(bounds, support), metal_option(metal)

    def forward(self, scan: Scan) -> Reconstruction:
        def solve(used: Scan) -> Reconstruction:
            options: dict[str, Any] = {"strength": self.strength, "iterations": self.iterations}
            if used is not scan:  # the solver is slow to mend what few rays see, so it starts from NMAR
                nmar = NMAR(None if self.metal is True else self.metal, filter="hann")
                with suppress(InputError):  # FBP has no formula for this geometry
                    options |= {"prior": nmar(scan).stages["tissue"], "alpha": 0}
            return reconstruct(used, constraints=self.constraints, **options)

        return around_metal(solve, scan, self.metal)
