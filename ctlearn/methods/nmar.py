"""Normalised metal artefact reduction (Meyer et al., Med. Phys. 37:5482, 2010)."""

from typing import Any

from torch import Tensor

from ctlearn.errors import count
from ctlearn.methods.common.base import Method, in_batches
from ctlearn.methods.common.metal import (
    bulk_attenuation,
    direct_image,
    find_metal,
    metal_option,
    project_long_object,
    restore_metal,
    without_metal,
)
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import FilteredBackProjection
from ctlearn.methods.wiener import sharpener
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.inpainting import inpaint_

_AIR, _SOFT, _BONE = 0.1, 0.65, 1.3  # where each class ends or begins, relative to the object's bulk
_LAG = 3  # bins, over which a slope is taken
_OFFSET = 0.1  # on both sinograms, so that their ratio is defined in air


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

    def __init__(
        self, threshold: float | None = None, passes: int = 2, filter: str = "ramp", deblur: Any = False
    ) -> None:
        super().__init__()
        self.threshold = True if threshold is None else metal_option(threshold)
        self.passes, self.fbp = count("passes", passes), FilteredBackProjection(filter)
        self.deblur = sharpener(deblur)

    def forward(self, scan: Scan) -> Reconstruction:
        metal = find_metal(scan, self.threshold) if self.threshold else None
        if metal is None:
            return Reconstruction(self._fbp(scan), scan, info={"metal (voxels)": 0})
        masked = without_metal(scan, metal)
        plain = masked.water_corrected().replace(grid=metal.grid)
        raw, linear = scan.water_corrected().sinogram, plain.sinogram
        sinogram, misfit = interpolate(plain, tissue_prior(raw, metal.voxels, plain))
        for _ in range(self.passes):
            linear, other = interpolate(plain, tissue_prior(linear, metal.voxels, plain))
        filled = plain.replace(sinogram=sinogram.where(misfit < other, linear), mask=None, validate=False)
        image = self._fbp(filled.replace(grid=scan.grid))
        return restore_metal(Reconstruction(image, masked, {"sinogram": filled.sinogram}), scan, metal)

    def _fbp(self, scan: Scan) -> Tensor:
        return self.fbp(scan if self.deblur is None else self.deblur.sharpen(scan)).image  # type: ignore[no-any-return]


def tissue_prior(sinogram: Tensor, metal: Tensor, scan: Scan) -> Tensor:
    """Return the sinogram's image with air at zero, and soft tissue and metal at one value."""
    scan = scan.replace(sinogram=sinogram, mask=None, validate=False)
    image = (
        in_batches(lambda batch: Reconstruction(direct_image(batch, "hann"), batch), scan).image * scan.field
    )
    bulk = bulk_attenuation(image, scan)
    soft = ((image > _SOFT * bulk) & (image < _BONE * bulk)) | metal
    return image.where(image > _AIR * bulk, 0).where(~soft, bulk)


def interpolate(scan: Scan, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Return a masked scan's sinogram, with its gaps filled in proportion to the projections of a prior.

    The second result is the misfit of each prior: how far its slopes are from those of the sound rays.
    """
    assert scan.mask is not None
    expected, axes = project_long_object(prior, scan) + _OFFSET, tuple(range(-1, -1 - scan.grid.ndim, -1))
    ratio = inpaint_((scan.sinogram + _OFFSET) / expected, ~scan.mask, axes)
    sound = scan.mask[..., _LAG:] & scan.mask[..., :-_LAG]
    error = scan.sinogram - expected
    misfit = ((error[..., _LAG:] - error[..., :-_LAG]) * sound).square().sum(axes, keepdim=True)
    return scan.sinogram.where(scan.mask, ratio * expected - _OFFSET), misfit
