"""Total variation as a method."""

from typing import Any

from torch import Tensor

from ctlearn.errors import count, positive
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.constraints import Constraints
from ctlearn.methods.common.metal import MetalOption, metal_option
from ctlearn.methods.common.penalised import Statistics, converge, statistics
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.registry import register
from ctlearn.physics import Reconstruction, Scan
from ctlearn.solvers.box import Box


class Penalised(Method):
    """What `tv` and `piccs` share. `info` holds the iterations, and the lowest objective up to each."""

    working_copies = (11, 5)

    def __init__(self, strength: float, iterations: int | None, metal: MetalOption) -> None:
        super().__init__()
        self.strength = positive("strength", strength)
        self.iterations = None if iterations is None else count("iterations", iterations)
        self.metal = metal_option(metal)
        self.fixed: Statistics | None = None

    def calibrate(self, sample: Scan) -> None:
        self.fixed = statistics(sample.flattened())

    def joined_info(self, infos: list[dict[str, Any]]) -> dict[str, Any]:
        """Return the sum of the batches' objectives. One that has settled stays at its last value."""
        objectives = [info["objective"] for info in infos]
        length = max(map(len, objectives))
        total = [sum(values[min(k, len(values) - 1)] for values in objectives) for k in range(length)]
        return {"iterations": length - 1, "objective": total}

    def minimise(
        self, scan: Scan, box: Box | None = None, prior: Tensor | None = None, alpha: float = 0.0
    ) -> Reconstruction:
        """Return the minimum of the objective for a scan with one leading axis."""
        image, objective = converge(
            scan,
            prior,
            alpha=alpha,
            strength=self.strength,
            iterations=self.iterations,
            box=box,
            fixed=self.fixed,
        )
        info = {"iterations": len(objective) - 1, "objective": objective.sum(1).tolist()}
        return Reconstruction(image, scan, info=info)


@register("tv")
class TotalVariation(Penalised):
    """The method `tv` is penalised weighted least squares with a total-variation (TV) penalty.

    Args:
        strength: The penalty's weight, relative to a default that follows the dose, the views and the voxel
            size. Above 1, the image is smoother.
        iterations: The passes over all views. By default each slice or volume stops once it has converged.
        bounds: The lowest and highest attenuation as [low, high], in 1/mm.
        support: Where the object may be: a boolean image, its file, or a cylinder's diameter in mm.
        metal: Whether the rays through metal are left out, and the metal is put back. "auto" does so where
            it streaks the image, and a number is the HU above which a voxel is metal.

    >>> import ctlearn as ct
    >>> image = ct.load("tv").reconstruct(ct.data.example_scan(views=15, photons=1e5)).image
    >>> round(image[0, 20:28, 20:28].mean().item(), 3)  # water, in 1/mm
    0.019
    """

    slice_context: int | None = 0
    cone_context: int | None = 4

    def __init__(
        self,
        strength: float = 1.0,
        iterations: int | None = None,
        bounds: Any = None,
        support: Any = None,
        metal: MetalOption = "auto",
    ) -> None:
        super().__init__(strength, iterations, metal)
        constraints = Constraints(bounds, support)
        self.needs = Needs(whole_projections=False, metal=self.metal, constraints=constraints, batches=True)
        if constraints.varies_along_z:
            self.slice_context = self.cone_context = None

    def forward(self, scan: Scan, box: Box | None = None) -> Reconstruction:
        if len(scan.leading) == 1 and scan.spectrum is None:
            return self.minimise(scan, box)
        return in_batches(lambda batch: self.minimise(batch, box), scan)
