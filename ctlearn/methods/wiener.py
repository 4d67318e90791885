"""Wiener deconvolution of the projections, then FBP."""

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


@register("wiener")
class Wiener(Method):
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
    needs = Needs(whole_object=False, long_object=False, metal=False)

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
        """Return the scan with sharpened projections. `widths` are the blur's, in bins and in rows."""
        dosed = with_dose(scan)
        widths = widths or self.blur.widths(dosed)
        along = dict(zip((-1, -2), widths, strict=False))
        sinogram = deconvolve(scan.sinogram, along, self.strength * damping(dosed, widths[0]))
        return scan.replace(sinogram=sinogram, validate=False)

    def forward(self, scan: Scan) -> Reconstruction:
        return sharpened_fbp(self, scan)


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
    options = (
        dict(option) if isinstance(option, Mapping) else {} if option is True else {"focal_spot": option}
    )
    with about("deblur"):
        method = load(options.pop("name", "deblur"), **options)
        if not hasattr(method, "sharpen"):
            raise InputError(f"{method.name} sharpens no projections. Name deblur, wiener or a checkpoint.")
    return method


def sharpened_fbp(method: Any, scan: Scan) -> Reconstruction:
    """Return FBP of the scan that a method's `sharpen` gives, with the stages `sinogram` and `blurred`."""
    widths = method.blur.widths(dosed := with_dose(scan))
    sharp = method.sharpen(dosed, widths)
    stages = {"blurred": method.fbp(scan).image, "sinogram": sharp.sinogram}
    info = {
        "blur's standard deviation (bins)": widths[0],
        "blur": "given" if method.blur.known else "estimated",
    }
    return Sharpened(method.fbp(sharp).image, scan, stages, info, widths[0] * ray_spacing(scan.geometry))
