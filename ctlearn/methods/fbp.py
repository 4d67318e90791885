"""Filtered back-projection as a method."""

from torch import Tensor

from ctlearn.errors import choice
from ctlearn.methods.common.base import Method, in_batches
from ctlearn.methods.common.registry import register
from ctlearn.operators import FBP
from ctlearn.operators.fbp.filters import WINDOWS
from ctlearn.physics import Reconstruction, Scan


def fbp_image(scan: Scan, filter: str = "ramp") -> Tensor:
    """Return FBP of all of a scan's slices or volumes at once, as the first step of another method."""
    image: Tensor = FBP(scan.geometry, scan.grid, filter)(scan.sinogram)
    return image


@register("fbp")
class FilteredBackProjection(Method):
    """The method `fbp` is filtered back-projection: FBP, FDK or helical FBP, as the geometry calls for.

    Args:
        filter: From sharp to smooth, "ramp", "shepp-logan", "cosine", "hamming" or "hann".

    >>> import ctlearn as ct
    >>> image = ct.load("fbp", filter="hann").reconstruct(ct.data.example_scan()).image
    >>> round(image[0, 20:28, 20:28].mean().item(), 4)  # water, in 1/mm
    0.0192
    """

    def __init__(self, filter: str = "ramp") -> None:
        super().__init__()
        self.filter = choice("filter", str(filter).lower(), WINDOWS)

    def forward(self, scan: Scan) -> Reconstruction:
        fbp = FBP(scan.geometry, scan.grid, self.filter)
        return in_batches(lambda batch: Reconstruction(fbp(batch.sinogram), batch), scan)
