"""PICCS as a method, with a user's prior image."""

from typing import Any

from torch import Tensor

from ctlearn.errors import InputError, number
from ctlearn.methods.common.metal import MetalOption
from ctlearn.methods.common.penalised import solve
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.prior import LazyPrior, place_prior, read_prior, require_match
from ctlearn.methods.common.registry import register
from ctlearn.methods.tv import Penalised
from ctlearn.physics import Reconstruction, Scan

__all__ = ["PICCS", "solve"]


@register("piccs")
class PICCS(Penalised):
    """The method `piccs` is prior image constrained compressed sensing, for any geometry.

    Args:
        prior: A registered image of the same anatomy: a volume's path, a `Volume`, or an array of
            attenuation in 1/mm on the scan's grid.
        alpha: The prior's share of the penalty, from 0 to 1.
        strength: The whole penalty's weight, relative to a default that follows the dose and the geometry.
        iterations: The passes over all views. By default each slice or volume stops once it has converged.
        series: Which series to read, if the prior's path holds several, as in `read_volume`.
        spacing: The prior's voxel size as (z, y, x) in mm, if its file records none.
        metal: As for `tv`.

    >>> import ctlearn as ct
    >>> earlier = ct.load("fbp").reconstruct(ct.data.example_scan()).volume()
    >>> ct.load("piccs", prior=earlier).reconstruct(ct.data.example_scan(views=10))
    Reconstruction(image (1, 48, 48), stages ['prior'])
    """

    working_copies = (16, 6)

    def __init__(
        self,
        prior: Any = None,
        alpha: float = 0.71,
        strength: float = 1.0,
        iterations: int | None = None,
        series: int | str | None = None,
        spacing: Any = None,
        metal: MetalOption = "auto",
    ) -> None:
        super().__init__(strength, iterations, metal)
        if prior is None:
            raise InputError("piccs needs a prior image: set its option prior to a volume's path, or use tv.")
        self._prior = LazyPrior(read_prior(prior, series, spacing))
        self.alpha = number("alpha", alpha, 0, 1)
        self.needs = Needs(whole_projections=False, metal=self.metal, batches=True)

    def known_images(self, scan: Scan) -> dict[str, Tensor]:
        return {"prior": place_prior(self._prior.get(scan.sinogram.device), scan)}

    def forward(self, scan: Scan, prior: Tensor | None = None) -> Reconstruction:
        if prior is None:
            return self.reconstruct(scan)
        unknown = prior.isnan()
        if unknown.any():  # beyond the user's grid, the scan is its own prior
            prior = self.minimise(scan).image.where(unknown, prior)
        require_match(prior, scan)
        result = self.minimise(scan, prior=prior, alpha=self.alpha)
        result.stages["prior"] = prior
        return result
