"""Whether a scan has a flaw that an option would correct. Each test looks at a sample, and errs toward no."""

import math

import numpy as np
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.geometry.beam import bin_positions
from ctlearn.physics.inpainting import inpaint_
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing.corrections import FEWEST_BINS, by_rows, opposite_images, pixel_aspect, view_step
from ctlearn.preprocessing.defects import (
    FEWEST_VIEWS,
    erratic_pixels,
    find_zingers,
    reading_noise,
    stuck_pixels,
)
from ctlearn.preprocessing.hardening import find_hardening
from ctlearn.preprocessing.rings import find_stripes
from ctlearn.preprocessing.tilt import find_tilt

_READINGS = 1 << 19  # the sample has as many rows as fit in this, from one to three
_VIEWS, _MANY_VIEWS = 2048, 120  # the most that are looked at, and enough to follow any detail
_GAIN, _BAD_GAIN = 0.002, 0.04  # the gain errors that are worth a warning: of most pixels, and of one
_ZINGERS, _DEPTH = 3, 0.2  # a warning takes this many zingers, each lowering its line integral by this much
_CUPPING = 0.025  # the least unevenness of a material that is worth a warning


def describe_rings(scan: Scan) -> str | None:
    """Return a sentence about the scan's stripes and defective pixels, if it has any."""
    if (y := _sample(scan)) is None:
        return None
    bad = stuck_pixels(y)
    bad |= erratic_pixels(inpaint_(y, bad, [-1]))
    if bad.any():
        bins = bad.any(0).flatten().nonzero().flatten().tolist()
        listed = ", ".join(map(str, bins[:6])) + (f" and {len(bins) - 6} more" if len(bins) > 6 else "")
        return f"Its detector has stuck or erratic pixels, in the bins {listed}."
    stripes = find_stripes(y).mean(1).abs()
    sigmas = reading_noise(y, y).square().mean(1).div(y.shape[1]).sqrt()
    usual = float(stripes.median()) / 0.6745
    if usual > max(_GAIN, 1.5 * float(sigmas.median())):
        return f"Its pixels' gains differ by about {usual:.1%}, which makes rings."
    # What lies on the axis stays in one bin too.
    aside = bin_positions(y.shape[-1], 1.0, scan.geometry.detector_offset).abs() > 2
    if (worst := stripes * aside * (stripes > 8 * sigmas)).max() > _BAD_GAIN:
        return (
            f"The gain of bin {int(worst.amax(0).argmax())} is off by {worst.max():.0%}, which makes a ring."
        )
    return None


def describe_zingers(scan: Scan) -> str | None:
    """Return a sentence about the scan's zingers, if it has any."""
    if (y := _sample(scan)) is None:
        return None
    depths = inpaint_(y.clone(), find_zingers(y, view_step(scan)), [-1]) - y
    # Among few views, thin gaps in the object look alike, but none is brighter than the open beam.
    sure = y.shape[1] >= _MANY_VIEWS or (y[depths > _DEPTH] < -_DEPTH / 2).any()
    if (hits := int((depths > _DEPTH).sum())) < _ZINGERS or not sure:
        return None
    return f"About one reading in {y.numel() // hits} is a zinger, which makes a streak."


def describe_hardening(scan: Scan) -> str | None:
    """Return a sentence about the cupping of an object of one material, if a polynomial removes it."""
    if scan.spectrum is not None or _sample(scan) is None:
        return None
    try:
        found = find_hardening(scan, pixels=56, backend="torch")  # which compiles no kernel
    except InputError:
        return None
    if found.before < max(_CUPPING, 2.5 * found.after) or found.coefficients[0] > 1:
        return None
    return f"Its object seems to be of one material, which beam hardening makes uneven by {found.before:.0%}."


def describe_tilt(scan: Scan) -> str | None:
    """Return a sentence about the tilt of the rotation axis, if it moves rays by half a pixel or more."""
    try:
        images, aspect = opposite_images(scan), pixel_aspect(scan)
        found = find_tilt(images, aspect, bins=256)
    except InputError:
        return None
    shift = abs(math.radians(found.degrees)) * max(images.shape[1] * aspect, images.shape[2] / aspect) / 2
    if shift < 0.5 or found.upright_misfit < max(4 * found.misfit, 1e-5):
        return None
    return f"Its rotation axis leans by about {found.degrees:.1f}° on the detector."


def _sample(scan: Scan) -> Tensor | None:
    """Return a copy of a few rows, (row, view, bin), or None if the scan is too small to judge."""
    rows = by_rows(scan.sinogram.detach(), scan)[..., :_VIEWS, :]
    *leading, views, bins = rows.shape
    if views < 2 * FEWEST_VIEWS or bins < 3 * FEWEST_BINS:
        return None
    total = math.prod(leading)
    count = min(total, 3, max(1, _READINGS // (views * bins)))
    places = np.unravel_index((2 * np.arange(count) + 1) * total // (2 * count), (1, *leading))
    return rows[None][places].cpu().float()
