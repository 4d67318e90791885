"""Wiener deconvolution of the projections, then FBP."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ctlearn.errors import InputError, about, positive
from ctlearn.methods.common.base import Method
from ctlearn.methods.common.loading import load
from ctlearn.methods.common.preparation import Needs
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import FilteredBackProjection
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.audit import Audit, audit
from ctlearn.physics.noise import with_dose
from ctlearn.physics.simulation.blur import blur_cells
from ctlearn.preprocessing.deconvolution import Blur, damping, deconvolve
from ctlearn.preprocessing.extrapolation import ray_spacing

_LARGEST_ESTIMATE = 4.0  # bins, of the standard deviation of a blur that is not given


class Sharpening(Method):
    """What `wiener` and `deblur` share: FBP of the scan that `sharpen` gives.

    The stages are the sharpened `sinogram`, and plain FBP as `blurred`.
    """

    needs = Needs(whole_object=False, long_object=False)
    blur: Blur
    fbp: FilteredBackProjection

    def sharpen(self, scan: Scan, widths: list[float] | None = None) -> Scan:
        """Return the scan with sharpened projections. `widths` are the blur's, in bins and in rows."""
        raise NotImplementedError

    def reconstruct(self, scan: Scan) -> Reconstruction:
        """Return the reconstruction. Metal is sharpened apart, or its edges would set the filter."""
        result = super().reconstruct(scan)
        if "tissue" in result.stages:
            with_metal = copy.copy(self)
            with_metal.needs = dataclasses.replace(self.needs, metal=False)
            tissue = result.stages["tissue"]
            result.image = tissue.where(tissue == result.image, with_metal.reconstruct(scan).image)
        return result

    def forward(self, scan: Scan) -> Reconstruction:
        scan = with_dose(scan.with_sinogram(scan.sinogram, mask=None))
        widths = self.blur.widths(scan)
        if not self.blur.known and widths[0] > _LARGEST_ESTIMATE:
            raise InputError(
                f"The scan shows no edge that is sharper than {widths[0]:.1f} bins, so its blur cannot be "
                "told from a smooth object. Give focal_spot or detector_blur."
            )
        sharp = self.sharpen(scan, widths)
        stages = {"blurred": self.fbp(scan).image, "sinogram": sharp.sinogram}
        info = {
            "blur's standard deviation (bins)": widths[0],
            "blur": "given" if self.blur.known else "estimated",
        }
        return Sharpened(self.fbp(sharp).image, scan, stages, info, widths[0] * ray_spacing(scan.geometry))


@register("wiener")
class Wiener(Sharpening):
    """The method `wiener` undoes a focal spot's blur with a linear filter, as the baseline of `deblur`.

    Args:
        focal_spot: The spot's full width at half maximum, in mm. By default the blur is estimated.
        detector_blur: The same for any blur on the detector.
        strength: The filter follows the scan's noise and detail. Above 1 the image is smoother.
        filter: FBP's window.

    >>> import torch, ctlearn as ct
    >>> scan = ct.Scan(torch.ones(4, 16), ct.FanBeam(torch.arange(4.0), 16, 0.1, 100, 200), photons=1e5)
    >>> ct.load("wiener", focal_spot=0.2).sharpen(scan).sinogram.mean().round(decimals=4)
    tensor(1.)
    """

    working_copies = (2, 4)

    def __init__(
        self,
        focal_spot: float | None = None,
        detector_blur: float | None = None,
        strength: float = 1.0,
        filter: str = "ramp",
    ) -> None:
        super().__init__()
        self.blur, self.strength = Blur(focal_spot, detector_blur), positive("strength", strength)
        self.fbp = FilteredBackProjection(filter)

    def sharpen(self, scan: Scan, widths: list[float] | None = None) -> Scan:
        dosed = with_dose(scan)
        widths = widths or self.blur.widths(dosed)
        along = dict(zip((-1, -2), widths, strict=False))
        sinogram = deconvolve(scan.sinogram, along, self.strength * damping(dosed, widths[0]))
        return scan.replace(sinogram=sinogram, validate=False)


@dataclass(eq=False, repr=False)
class Sharpened(Reconstruction):
    """An image that is sharper than its scan, by a Gaussian of standard deviation `blur` in mm."""

    blur: float = 0.0

    @cached_property
    def audit(self) -> Audit:
        """Whether the measurements support the image, once its slices are blurred again."""
        return audit(
            blur_cells(self.image, [self.blur / s for s in self.scan.grid.spacing[:-3:-1]]), self.scan
        )


def sharpener(option: Any) -> Any:
    """Return the method that another's option `deblur` asks for, or None.

    The option is a flag, the focal spot's size, or options with a `name`, which is "deblur" by default.
    """
    if option is None or option is False:
        return None
    options = {} if option is True else option
    options = dict(options) if isinstance(options, Mapping) else {"focal_spot": option}
    with about("deblur"):
        method = load(options.pop("name", "deblur"), **options)
        if not hasattr(method, "sharpen"):
            raise InputError(f"{method.name} sharpens no projections. Name deblur, wiener or a checkpoint.")
    return method
