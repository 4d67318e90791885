"""Two more estimates of the axis for half a turn of parallel rays, whose two ends may leave it in doubt.

The centre of mass of a sample that stays in view moves along a sinusoid about the axis. That uses every view,
which suits a faint sample.

A wrong axis shifts every view, which draws each detail out into a half circle. By the Fourier slice theorem,
that is a phase in the image's spectrum, so one FBP gives the image for every axis. The best is the one whose
gradient is sparsest, which suits a wide sample with fine detail.

Each function takes (view, bin), and returns the detector's offset and its standard error, or infinity.
"""

import math

import numpy as np
import scipy
import torch

from ctlearn.geometry import Grid, ParallelBeam
from ctlearn.geometry.detector import joined_bins
from ctlearn.operators import FBP

_PIXELS = 512  # across the image, at most
_PARTS = 8  # along each side of it
_TRIED = 13  # positions of the axis
_BLUR = 1.0  # in pixels, against the noise
_FINEST = 0.12  # pixels: the least standard error


def balanced_offset(y: np.ndarray, beam: ParallelBeam) -> tuple[float, float]:
    """Return the offset about which the views' centres of mass swing. Air must show on both sides."""
    views, bins = y.shape
    u = np.arange(bins) - (bins - 1) / 2
    shadow = scipy.ndimage.uniform_filter(y[:: math.ceil(views / 360)], (min(30, views // 12 + 1), 5)).max(0)
    shadow -= np.linspace(shadow[:3].mean(), shadow[-3:].mean(), bins)
    covered = np.flatnonzero(shadow > 0.15 * shadow.max())
    margin = max(2, bins // 48)
    if not len(covered) or covered[0] < 2 * margin or covered[-1] >= bins - 2 * margin:
        return beam.offset, math.inf
    inside = (np.arange(bins) >= covered[0] - margin) & (np.arange(bins) <= covered[-1] + margin)
    air = y[:, ~inside].mean(0)
    background = np.polyval(np.polyfit(u[~inside], air, 1), u)
    powers = np.stack([inside, inside * u], 1)
    masses, moments = (y @ powers.astype(y.dtype) - background @ powers).T
    angles = beam.angles.detach().numpy()
    sinusoids = np.stack([angles**0, np.cos(angles), np.sin(angles)], 1)
    inverse = np.linalg.pinv(sinusoids)
    fit = inverse @ moments
    # What stays in the air beyond a straight line, such as stripes, lies behind the sample too.
    noise = float(y[:, ~inside].var(0).mean())
    uneven = max(0.0, float(np.var(air - background[~inside])) - noise / views)
    residuals = moments - sinusoids @ fit
    slow = scipy.ndimage.uniform_filter1d(residuals, max(1, views // 8)).var() * max(1, views // 8)
    variance = max(residuals.var(), slow) * (inverse[0] @ inverse[0]) + 8 * uneven * np.sum(u[inside] ** 2)
    variance += (0.15 * (background[1] - background[0]) * np.sum(u[inside] ** 2)) ** 2  # it may also bend
    return -float(fit[0] / masses.mean()), 1.2 * math.sqrt(variance) / abs(float(masses.mean()))


def sharpest_offset(y: np.ndarray, beam: ParallelBeam, reach: float) -> tuple[float, float]:
    """Return the offset within `reach` bins of the beam's that gives the sharpest image."""
    factor = 2 if beam.bins > _PIXELS else 1
    coarse, grouped = joined_bins(beam, torch.from_numpy(y), factor)
    pixels = min(_PIXELS, int(coarse.bins - 2 * abs(coarse.detector_offset))) // _PARTS * _PARTS
    if pixels < 8 * _PARTS:
        return beam.offset, math.inf
    padding = coarse.bins // 4  # the image of a wide sample has no bright rim then
    padded = torch.nn.functional.pad(grouped.mean(-1), (padding, padding), "replicate")
    wide = coarse.replace(bins=coarse.bins + 2 * padding)
    image = FBP(wide, Grid((pixels, pixels), factor * beam.bin_size))(padded).numpy()

    ky, kx = scipy.fft.fftfreq(pixels)[:, None], scipy.fft.rfftfreq(pixels)
    middle = np.angle(np.exp(1j * beam.angles.detach().numpy()).sum())
    along_bins = (np.hypot(kx, ky) * np.sign(kx * math.cos(middle) + ky * math.sin(middle))).astype(
        np.float32
    )
    spectrum = scipy.fft.rfft2(image) * np.exp(-2 * (math.pi * _BLUR * along_bins) ** 2)
    parts = np.arange(_PARTS) - (_PARTS - 1) / 2
    inside = np.hypot(parts[:, None], parts) < _PARTS / 2 - 0.4
    shifts = np.linspace(-1, 1, _TRIED) * max(reach / factor, 2.0)
    spread = np.zeros((_TRIED, inside.sum()))
    for k, shift in enumerate(shifts.tolist()):
        moved = scipy.fft.irfft2(spectrum * np.exp(-1j * math.tau * shift * along_bins))
        squares = np.square(np.gradient(moved)).sum(0).reshape(_PARTS, -1, _PARTS, pixels // _PARTS)
        spread[k] = np.sqrt(squares).mean((1, 3))[inside] / np.sqrt(squares.mean((1, 3))[inside] + 1e-30)

    # The image's parts are resampled to tell the error.
    counts = np.random.default_rng(0).poisson(1.0, (inside.sum(), 100))
    curves = spread @ counts
    best = curves.argmin(0).clip(1, _TRIED - 2)
    before, least, after = (np.take_along_axis(curves, best[None] + k, 0)[0] for k in (-1, 0, 1))
    if np.mean((before < least) | (after < least)) > 0.05:  # the best lies at an end of the range
        return beam.offset, math.inf
    step = shifts[1] - shifts[0]
    found = shifts[best] + step * (before - after) / (2 * (before - 2 * least + after) + 1e-30)
    return beam.offset + factor * float(found.mean()), factor * math.hypot(found.std(), _FINEST, step / 10)
