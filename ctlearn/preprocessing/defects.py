"""Detector pixels and single readings that are wrong beyond any calibration.

Each function takes (..., view, bin), and looks at every sinogram by itself.
"""

import math

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctlearn.geometry import ParallelBeam
from ctlearn.physics.noise_spectrum import estimate_noise
from ctlearn.physics.scan import Scan

FEWEST_VIEWS = 16  # among fewer, a sound pixel too can repeat itself, and the object can look like a stripe

_END = 0.05  # of the bins: a longer constant stretch at an end of the detector is overexposed or padded air
_GAP = 4  # bins
_RIM, _RIM_SLOPE = 24, 0.01  # the most bins in the rim of a defect, and its least slope per bin
_ERRATIC = 2.5  # how many times as rough as its surroundings a defective pixel is
_ZINGER = 4.0  # in standard deviations of the noise
_TEXTURE = 3.0  # how many times as deep as the dips in the views beside it a zinger is
_FAINTEST = 0.06  # the smallest relative rise of a reading that is taken for a zinger


def stuck_pixels(values: Tensor) -> Tensor:
    """Return (..., 1, bin), true for each run of pixels that never change, between ones that keep changing.

    `values` are counts or line integrals.
    """
    views, bins = values.shape[-2:]
    low, high = values.aminmax(dim=-2, keepdim=True)
    constant = low == high
    if views < FEWEST_VIEWS or not constant.any():
        return torch.zeros_like(constant)
    some = values[..., :: max(1, views // 64), :]
    lively = (some[..., 1:, :] != some[..., :-1, :]).float().mean(-2, keepdim=True) > 0.5
    index = torch.arange(bins, device=values.device)
    before = index.where(~constant, -1).cummax(-1).values
    after = index.where(~constant, bins).flip(-1).cummin(-1).values.flip(-1)
    left, right = (pad(lively, (1, 1)).gather(-1, side + 1) for side in (before, after))
    at_an_end = ((before < 0) | (after == bins)) & (after - before - 1 <= max(3, _END * bins))
    return constant & ((left & right) | (at_an_end & (left | right)))


def wide_runs(bad: Tensor) -> Tensor:
    """Return the bad pixels in runs too wide to interpolate well, but for whole rows, which have to be."""
    runs = scipy.ndimage.grey_opening(bad.cpu().numpy(), _GAP, mode="constant", axes=[-1])
    return torch.from_numpy(runs).to(bad.device) & ~bad.all(-1, keepdim=True)


def with_rims(y: Tensor, gaps: Tensor) -> Tensor:
    """Return the `gaps`, (..., 1, bin), widened over the half-blind pixels around a scintillator's defect.

    Such a rim is steep, and unlike the object's own slopes, it rises or falls toward the gap from both sides.
    """
    wider, profiles = gaps.cpu().numpy().copy(), y.detach().mean(-2, keepdim=True).cpu().numpy()
    for *line, run in scipy.ndimage.find_objects(scipy.ndimage.label(wider, _along_bins(wider.ndim))[0]):
        profile = profiles[*line].ravel()
        steep = max(4 * float(np.median(abs(np.diff(profile)))), _RIM_SLOPE)
        sides = np.diff(profile[: run.start][::-1][: _RIM + 1]), np.diff(profile[run.stop :][: _RIM + 1])
        for sign in (-1, 1):
            before, after = (int(np.cumprod(sign * side > steep).sum()) for side in sides)
            if before and after:
                wider[*line, max(run.start - before - 1, 0) : run.stop + after + 1] = True
    return torch.from_numpy(wider).to(gaps.device)


def erratic_pixels(y: Tensor) -> Tensor:
    """Return (..., 1, bin), true for pixels that flicker or respond nonlinearly, alone or in pairs.

    Such a pixel strays from its neighbours by a different amount in each view, and they agree without it.
    """
    lines = y.detach().cpu().numpy()
    curvature = np.diff(lines, 2)
    deviations = curvature - np.median(curvature[..., :: max(1, y.shape[-2] // 64), :], -2, keepdims=True)
    spread = np.pad(_size(deviations), [(0, 0)] * (y.ndim - 2) + [(1, 1)], "edge")
    usual = scipy.ndimage.median_filter(spread, 15, axes=[-1], mode="mirror") + 1e-4
    bad = np.zeros(spread.shape, bool)
    peaks = (spread > _ERRATIC * usual) & (spread == scipy.ndimage.maximum_filter1d(spread, 3))
    for *row, k in zip(*peaks.nonzero(), strict=True):
        for first, last in ((k, k), (k, k + 1), (k - 1, k)):
            if first < 2 or last > y.shape[-1] - 3:
                continue
            around = lines[*row].T[[first - 2, first - 1, last + 1, last + 2]]
            slopes = np.diff(around, axis=0) / np.array([[1], [last - first + 2], [1]])
            if _size(np.diff(slopes, axis=0).T).max() < spread[*row, k] / _ERRATIC / 1.5:
                bad[*row, first : last + 1] = True
                break
    return torch.from_numpy(bad[..., None, :]).to(y.device)


def find_zingers(y: Tensor, step: float) -> Tensor:
    """Return a mask like the line integrals `y`, true where a stray photon has brightened a reading.

    A zinger is a dip of up to four bins that the views before and after it lack. A thin gap in the object
    is a dip too, but it moves on by no more than the angle between views, `step` radians, allows.
    """
    views, bins = y.shape[-2:]
    closed = -_running_max(-_running_max(y, 2), 2)
    dips = closed - y
    near = _running_max(dips, min(math.ceil(step * bins / 2), bins // 8) + 1)
    earlier, later = [1, *range(views - 1)], [*range(1, views), views - 2]
    expected = near[..., earlier, :].minimum(near[..., later, :])
    drop = y[..., earlier, :].minimum(y[..., later, :]) - y
    sigma = reading_noise(y, closed)
    least = (_ZINGER * sigma).clamp_min(_FAINTEST)
    hits = (dips > _TEXTURE * expected + least) & (drop > least)
    return hits | (_running_max(hits.float(), 1).bool() & (dips > 3 * sigma))  # a blur spreads a hit


def reading_noise(y: Tensor, expected: Tensor) -> Tensor:
    """Return the standard deviation of each of the line integrals `y`, where they should be as `expected`."""
    noise = estimate_noise(Scan(y, ParallelBeam(torch.zeros(y.shape[-2]), y.shape[-1], 1.0)))
    return (expected.clamp(0, 30).exp() * noise.variance / noise.photons).sqrt()


def _along_bins(ndim: int) -> np.ndarray:
    """Return the structure for `scipy.ndimage.label` that joins neighbours on the last axis alone."""
    return np.pad(np.ones((*[1] * (ndim - 1), 3)), [(1, 1)] * (ndim - 1) + [(0, 0)])


def _size(values: np.ndarray) -> np.ndarray:
    """Return the root mean square over the views, without the largest few, which may be zingers."""
    kept = values.shape[-2] - max(1, values.shape[-2] // 32)
    size: np.ndarray = np.sqrt(np.partition(values**2, kept, -2)[..., :kept, :].mean(-2))
    return size


def _running_max(values: Tensor, reach: int) -> Tensor:
    """Return the largest value within `reach` bins of each one."""
    lines = values.detach().cpu().numpy()
    return torch.from_numpy(scipy.ndimage.maximum_filter1d(lines, 2 * reach + 1)).to(values.device)
