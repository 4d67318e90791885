"""Normalised metal artefact reduction (Meyer et al., Med. Phys. 37:5482, 2010)."""

import dataclasses
from typing import Any

from ctlearn.errors import count
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.metal import metal_option
from ctlearn.methods.common.preparation import FORMULA
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import FilteredBackProjection
from ctlearn.methods.wiener import sharpener
from ctlearn.physics import Reconstruction, Scan


@register("nmar")
class NMAR(Method):
    """The method `nmar` is FBP with normalised metal artefact reduction, in 2D or in a cone beam.

    It divides the sinogram by that of a tissue-class prior, interpolates across the metal's trace, multiplies
    back, and puts the metal into the result. A scan without metal gets plain FBP.

    Args:
        threshold: The HU above which a voxel is metal. By default 3000, or more for a dense object.
        passes: How often the prior is made from an interpolated sinogram. A prior from the uncorrected image
            takes its place where that fits the other rays better.
        filter: FBP's window.
        deblur: Sharpens the projections once they are free of metal: true, the focal spot's size in mm, or
            `deblur`'s options.

    >>> import torch, ctlearn as ct
    >>> beam, grid = ct.ParallelBeam(torch.arange(60) * torch.pi / 60, 32, 1.0), ct.Grid((32, 32))
    >>> radius = torch.hypot(*grid.positions()).float()
    >>> scan = ct.Scan(ct.Projector(beam, grid)(0.02 * (radius < 14) + 0.5 * (radius < 2)), beam, grid)
    >>> ct.load("nmar").reconstruct(scan).stages["tissue"][16, 16].round(decimals=2)
    tensor(0.0200)
    """

    working_copies = (6, 6)
    slice_context = 0

    def __init__(
        self, threshold: float | None = None, passes: int = 2, filter: str = "ramp", deblur: Any = False
    ) -> None:
        super().__init__()
        metal = True if threshold is None else metal_option(threshold)
        self.fbp, self.deblur = FilteredBackProjection(filter), sharpener(deblur)
        self.needs = dataclasses.replace(
            FORMULA, noise=self.deblur is not None, metal=metal, metal_passes=count("passes", passes)
        )
        if self.deblur is not None:
            self.slice_context = self.deblur.slice_context

    def forward(self, scan: Scan) -> Reconstruction:
        filled = scan.with_sinogram(scan.sinogram, mask=None)
        image = self.fbp(filled if self.deblur is None else self.deblur.sharpen(filled)).image
        return Reconstruction(image, scan, {"sinogram": scan.sinogram})
