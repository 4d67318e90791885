"""Total variation as a method."""

from typing import Any

from ctlearn.errors import count, positive
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.constraints import Constraints
from ctlearn.methods.common.registry import register
from ctlearn.methods.piccs import reconstruct
from ctlearn.physics import Reconstruction, Scan


@register("tv")
class TotalVariation(Method):
    """Statistically weighted least squares with a total-variation penalty: PICCS without a prior.

    `strength` follows the dose, the views and the voxel size. Above 1 the image is smoother.
    `bounds` is [low, high] in 1/mm, and `support` says where the object is, as in `Constraints`.
    """

    working_copies = (20, 5)

    def __init__(
        self, strength: float = 1.0, iterations: int = 25, bounds: Any = None, support: Any = None
    ) -> None:
        super().__init__()
        self.strength, self.iterations = positive("strength", strength), count("iterations", iterations)
        self.constraints = Constraints(bounds, support)

    def forward(self, scan: Scan) -> Reconstruction:
        return reconstruct(
            scan, constraints=self.constraints, strength=self.strength, iterations=self.iterations
        )
