"""Undoes part of a detector's blur, whose width the correlation of the scan's noise gives away."""

from torch import Tensor
from torch.nn.functional import pad

from ctlearn.physics.noise import scan_noise
from ctlearn.physics.scan import Scan

_HARMLESS = 0.35  # the correlation from a blur of about half a bin, which only damps aliasing
_GAIN = 1.1  # at a blur of one bin, the filter then takes out most of the blur's variance


def sharpen(scan: Scan, spared: float = 0.0) -> Scan:
    """Return the scan less a multiple of its second difference, or as it is if its noise is white.

    `spared` is the variance, in bins², of the blur that is to remain.
    """
    return sharpen_by(scan, scan_noise(scan).correlation, spared)


def sharpen_by(scan: Scan, correlation: Tensor, spared: float = 0.0) -> Scan:
    """Like `sharpen`, for a known correlation of the noise in neighbouring bins."""
    y = scan.sinogram
    amount = (_GAIN * (correlation - _HARMLESS) - spared / 2).clamp_min(0)
    if y.shape[-1] < 3 or (y.is_cpu and not amount.any()):
        return scan
    return scan.with_sinogram(y - amount * pad(y.diff(n=2), (1, 1)))
