"""Undoes part of a detector's blur, whose width the correlation of the scan's noise gives away."""

from torch.nn.functional import pad

from ctlearn.physics.noise import scan_noise
from ctlearn.physics.scan import Scan

_HARMLESS = 0.35  # the correlation from a blur of about half a bin, which only damps aliasing
_GAIN = 1.1  # at a blur of one bin, the filter then takes out most of the blur's variance


def sharpen(scan: Scan, spared: float = 0.0) -> Scan:
    """Return the scan less a multiple of its second difference, or as it is if its noise is white.

    `spared` is the variance, in bins², of the blur that is to remain.
    """
    y, amount = scan.sinogram, (_GAIN * (scan_noise(scan).correlation - _HARMLESS) - spared / 2).clamp_min(0)
    return scan if y.shape[-1] < 3 else scan.replace(sinogram=y - amount * pad(y.diff(n=2), (1, 1)))
