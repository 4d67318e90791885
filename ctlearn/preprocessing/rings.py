"""The stripes in a sinogram, which become rings in the image.

A pixel with a wrong gain adds the same offset s to every view. So the second difference along the bins,
averaged over the views, is d = ∇²s + e, where e is what remains of the object. The scatter of d between
ranges of views tells how large e is in each bin, and s is the most probable solution of

    min Σ (∇²s − d)² / var(e) + Σ s² / var(s).

Both variances are raised, in turn, wherever the solution needs it, so that a few pixels may be far off. An
edge that stays in its bins, as a centred cylinder's does, differs from a stripe in that the profile's slope
is not the same on its two sides. Such bins are found from a first solution, and left alone in a second.

A synchrotron's beam also drifts during a scan, and its stripes are wider than a pixel. So the same is done
for an offset that grows with the view's number, and again with wider bins.
"""

from itertools import product

import numpy as np
import scipy
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

_VIEWS = 128  # neighbouring views are averaged until no more are left
_WIDTHS = (1, 1, 2, 4)  # of the bins in each pass. The second corrects the first for the drift
_RANGES = 8  # of views
_ROUNDS = 5
_TAILS = 3.0  # the degrees of freedom of the offsets' Student distribution
_EDGE_BINS = 5  # over which a change of slope is measured, and around which it protects
_JUMP = 5.0  # in standard deviations: the jump that ends a band
_EDGE = 4.0  # in standard deviations: the change of slope that marks an edge


def find_stripes(y: Tensor) -> Tensor:
    """Return what the detector's pixels add to the line integrals `y`, which are (..., view, bin)."""
    views, bins = y.shape[-2:]
    rows = y.detach().reshape(-1, views, bins).cpu().float()
    ramp = torch.linspace(-1, 1, views)[:, None]
    lines, times = (adaptive_avg_pool2d(v, (min(views, _VIEWS), None)).numpy() for v in (rows, ramp[None]))
    found = np.zeros((2, len(lines), 1, bins), np.float32)  # the offsets, and their drift
    found[0, :, 0] = [_bands(line) for line in lines]
    for width, power in product((w for w in _WIDTHS if w == 1 or bins >= 24 * w), (0, 1)):
        rest = lines - found[0] - found[1] * times
        coarse = np.mean([rest[..., k : bins // width * width : width] for k in range(width)], 0)
        pattern = _pattern(coarse, times[0] ** power, outliers=width == 1 and power == 0)
        found[power, :, 0] += pattern if width == 1 else _stretched(pattern, width, bins)
    offsets, drift = torch.from_numpy(found)
    return offsets.addcmul(drift, ramp).to(y).reshape(y.shape)


def _bands(y: np.ndarray) -> np.ndarray:
    """Return the offsets of whole bands of pixels, such as a detector's modules, for one sinogram.

    A band ends in a jump from one bin to the next, with the same slope on both sides. No object does that.
    """
    slopes = np.diff(y)
    slope = np.median(slopes, 0)
    around = sliding_window_view(np.pad(slope, 4, "edge"), 9)
    left, right = np.median(around[:, 1:4], -1), np.median(around[:, 5:8], -1)
    excess = around - scipy.ndimage.median_filter(slope, 21, mode="nearest")[:, None]
    jumps, levels = excess[:, 4], np.pad(excess, [(0, 0), (1, 0)]).cumsum(-1)
    # A band's jump lasts, unlike that beside one or two bad pixels.
    lasting = np.median(levels[:, 5:], -1) - np.median(levels[:, :5], -1)
    scatter = 2 * np.median(abs(slopes - slope), 0) / min(len(y), 4 * _RANGES) ** 0.5
    doubt = _JUMP * (scatter + np.median(abs(jumps)) / 0.6745)
    irregular = 3 * np.abs([excess[:, 3], excess[:, 5], left - right, lasting - jumps]).max(0)
    steps = np.pad(jumps * (abs(jumps) > np.maximum(doubt, irregular)), (1, 0)).cumsum()
    # Which side of a lone jump is right cannot be told, so it becomes a slow rise.
    level = scipy.ndimage.median_filter(steps, len(steps) // 4 | 1, mode="nearest")
    offsets: np.ndarray = steps - scipy.ndimage.gaussian_filter1d(level, len(steps) / 32, mode="nearest")
    return offsets


def _pattern(lines: np.ndarray, course: np.ndarray, outliers: bool) -> np.ndarray:
    """Return (sinogram, bin): the s that, times `course` (view, 1), explains the stripes in the sinograms."""
    parts = zip(*(_mean_curvature(line, course) for line in lines), strict=True)
    d, scatter = (np.stack(part).astype(float) for part in parts)
    # The median of a squared normal variable is 0.455, and a third difference has 20 times the variance.
    typical = (np.median(np.diff(d) ** 2, -1) / 0.455 - 3 * np.median(scatter, -1)).clip(1e-10)[:, None] / 20
    error = 2 * scatter + 0.01 * typical
    first = _offsets(d, error, typical, np.full_like(d, outliers))
    kinks = (_EDGE_BINS * scipy.ndimage.uniform_filter1d(d - np.diff(first, 2), _EDGE_BINS)) ** 2
    excess = (kinks - _EDGE**2 * (typical + _EDGE_BINS * scatter)).clip(0)
    edges = scipy.ndimage.maximum_filter1d(excess, _EDGE_BINS)
    return _offsets(d, error + edges / 2, typical, (edges == 0) * outliers)


def _stretched(pattern: np.ndarray, width: int, bins: int) -> np.ndarray:
    """Interpolate a pattern whose samples are `width` bins wide onto all bins."""
    centers = (np.arange(pattern.shape[-1]) + 0.5) * width - 0.5
    values: np.ndarray = scipy.interpolate.CubicSpline(centers, pattern, 1)(
        np.arange(bins).clip(*centers[[0, -1]])
    )
    return values


def _mean_curvature(y: np.ndarray, course: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return d and the variance of its error, for one sinogram. Rays through smooth parts count most."""
    curvature = np.diff(y, 2)
    usual = np.median(curvature[:: max(1, len(y) // 48)], 0)
    roughness = scipy.ndimage.uniform_filter((curvature - usual) ** 2, (max(3, len(y) // 32), 7))
    weights = course / (roughness.clip(0) + 1e-10)
    weights /= (weights * course).sum(0)
    d = (weights * curvature).sum(0)
    starts = np.unique(np.arange(_RANGES) * len(y) // _RANGES)
    errors, shares = (np.add.reduceat(weights * v, starts) for v in (curvature - course * d, course))
    scatter = (errors**2 / (1 - shares).clip(0.05)).sum(0)
    return d, scipy.ndimage.uniform_filter1d(scatter, 7).clip(1e-12)


def _offsets(d: np.ndarray, error: np.ndarray, typical: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return s, given the least var(e) and the typical var(s). Only `free` bins may be far off."""
    outliers, free = (np.pad(v, [(0, 0), (1, 1)], "edge") for v in ((d**2 - 12 * error).clip(0) / 4, free))
    spread, remains = typical + free * outliers, error
    for _ in range(_ROUNDS):
        s = _solve(d, 1 / remains, 1 / spread)
        spread = (_TAILS * typical + free * s**2) / (_TAILS + 1)
        remains = error + scipy.ndimage.uniform_filter1d((np.diff(s, 2) - d) ** 2, 3).clip(0)
    return s


def _solve(d: np.ndarray, w: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the s that minimises Σ w (∇²s − d)² + Σ p s² in each row. All rows make one banded system."""
    w, pull = (np.pad(v, [(0, 0), (2, 2)]) for v in (w, w * d))
    before, own, after = w[:, :-2], w[:, 1:-1], w[:, 2:]
    bands = np.stack([p + before + 4 * own + after, -2 * (own + after), after]).reshape(3, -1)
    s: np.ndarray = scipy.linalg.solveh_banded(bands, np.diff(pull, 2).ravel(), lower=True)
    return s.reshape(p.shape)
