"""FBP of a truncated scan whose projections are continued as cosines."""

import dataclasses

from ctlearn.errors import choice, positive
from ctlearn.methods.common.base import PATIENTS, Method
from ctlearn.methods.common.interior import INTERIOR, interior
from ctlearn.methods.common.registry import register
from ctlearn.operators import FBP
from ctlearn.operators.fbp.filters import WINDOWS
from ctlearn.physics import Reconstruction, Scan
from ctlearn.preprocessing.extrapolation import REACH, extra_bins, extrapolate_sinogram

_DARKEST = 10.0  # the line integral whose whole fall the wider detector has room for


@register("extrapolation")
class Extrapolation(Method):
    """The method `extrapolation` is FBP of a truncated scan whose projections are continued as cosines.

    Args:
        reach: The length over which each projection falls to zero, as a multiple of the thickness of water
            that would attenuate as much as its outermost ray.
        filter: The filter of FBP.

    >>> import ctlearn as ct
    >>> image = ct.load("extrapolation").reconstruct(ct.data.example_scan(truncation=0.5)).image
    >>> round(image[0, 20:28, 20:28].mean().item(), 2)  # water is 0.0192/mm
    0.02
    """

    working_copies = (2, 4)
    slice_context = 0
    needs = dataclasses.replace(INTERIOR, tissue=PATIENTS)  # the fall is as long as that of a body of water

    def __init__(self, reach: float = REACH, filter: str = "ramp") -> None:
        super().__init__()
        self.reach, self.filter = positive("reach", reach), choice("filter", str(filter).lower(), WINDOWS)

    def forward(self, scan: Scan) -> Reconstruction:
        beam = scan.geometry
        longest = self.reach * _DARKEST / scan.water
        bins = beam.bins + 2 * min(extra_bins(beam, longest), 4 * beam.bins)
        field = scan.field

        def reconstruct(batch: Scan) -> Reconstruction:
            y, wide, _ = extrapolate_sinogram(batch, bins, self.reach)
            return Reconstruction(FBP(wide, scan.grid, self.filter)(y) * field, batch, {"sinogram": y})

        return interior(reconstruct, scan)
