"""Filtered back-projection as a method."""

import functools

from torch import Tensor

from ctlearn.errors import choice, flag
from ctlearn.geometry import Beam, Grid
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.preparation import FORMULA, NOTHING
from ctlearn.methods.common.registry import register
from ctlearn.operators import FBP
from ctlearn.operators.fbp.filters import WINDOWS
from ctlearn.physics import Reconstruction, Scan


@functools.lru_cache(maxsize=2)
def _layer(geometry: Beam, grid: Grid, filter: str) -> FBP:
    """Return FBP, which all batches of a scan share."""
    return FBP(geometry, grid, filter)


def fbp_image(scan: Scan, filter: str = "ramp") -> Tensor:
    """Return FBP of all of a scan's slices or volumes at once, as the first step of another method."""
    image: Tensor = FBP(scan.geometry, scan.grid, filter)(scan.sinogram)
    return image


@register("fbp")
class FilteredBackProjection(Method):
    """The method `fbp` is filtered back-projection: FBP, FDK or helical FBP, as the geometry calls for.

    Args:
        filter: From sharp to smooth, "ramp", "shepp-logan", "cosine", "hamming" or "hann".
        plain: Whether it is the linear formula alone. Otherwise truncated views are completed first, and the
            voxels that the scan did not measure are set to air.

    >>> import ctlearn as ct
    >>> image = ct.load("fbp", filter="hann").reconstruct(ct.data.example_scan()).image
    >>> round(image[0, 20:28, 20:28].mean().item(), 4)  # water, in 1/mm
    0.0192
    """

    slice_context, cone_context = 0, 0

    def __init__(self, filter: str = "ramp", plain: bool = False) -> None:
        super().__init__()
        self.needs = NOTHING if flag("plain", plain) else FORMULA
        self.filter = choice("filter", str(filter).lower(), WINDOWS)

    def forward(self, scan: Scan) -> Reconstruction:
        fbp = _layer(scan.geometry, scan.grid, self.filter)
        return in_batches(lambda batch: Reconstruction(fbp(batch.sinogram), batch), scan)
