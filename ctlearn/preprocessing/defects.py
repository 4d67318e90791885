"""Detector pixels that are wrong beyond any calibration.

Each function takes (..., view, bin), and looks at every sinogram by itself.
"""

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

FEWEST_VIEWS = 16  # among fewer, a sound pixel too can repeat itself, and the object can look like a stripe

_END = 0.05  # of the bins: a longer constant stretch at an end of the detector is overexposed or padded air
_GAP = 4  # bins
_RIM, _RIM_SLOPE = 24, 0.01  # the most bins in the rim of a defect, and its least slope per bin
_ERRATIC = 2.5  # how many times as rough as its surroundings a defective pixel is
_STRONGEST_STRIPES = 0.03  # a larger lasting bend of the profile is the object's
_VIEWS = 64  # that are looked at for erratic pixels, at least


def stuck_pixels(values: Tensor) -> Tensor:
    """Return (..., 1, bin), true for each run of pixels that never change, between ones that keep changing.

    `values` are counts or line integrals.
    """
    views, bins = values.shape[-2:]
    constant = (values[..., :: max(1, views // 4), :] == values[..., :1, :]).all(-2, keepdim=True)
    if views < FEWEST_VIEWS or not constant.any():
        return torch.zeros_like(constant)
    constant = values.amin(-2, keepdim=True) == values.amax(-2, keepdim=True)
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
    if not bad.any():
        return bad
    runs = scipy.ndimage.grey_opening(bad.cpu().numpy(), _GAP, mode="constant", axes=[-1])
    return torch.from_numpy(runs).to(bad.device) & ~bad.all(-1, keepdim=True)


def with_rims(y: Tensor, gaps: Tensor) -> Tensor:
    """Return the `gaps`, (..., 1, bin), widened over the half-blind pixels around a scintillator's defect.

    Such a rim is steep, and unlike the object's own slopes, it rises or falls toward the gap from both sides.
    """
    if not gaps.any():
        return gaps
    wider = gaps.cpu().numpy().copy()
    profiles = y.detach().mean(-2, keepdim=True).cpu().numpy()
    for *line, run in scipy.ndimage.find_objects(scipy.ndimage.label(wider, _along_bins(wider.ndim))[0]):
        profile = profiles[*line].ravel()
        steep = max(4 * float(np.median(abs(np.diff(profile)))), _RIM_SLOPE)
        sides = np.diff(profile[: run.start][::-1][: _RIM + 1]), np.diff(profile[run.stop :][: _RIM + 1])
        for sign in (-1, 1):
            before, after = (int(np.cumprod(sign * side > steep).sum()) for side in sides)
            if before and after:
                wider[*line, max(run.start - before - 1, 0) : run.stop + after + 1] = True
    return torch.from_numpy(wider).to(gaps.device)


def erratic_pixels(y: np.ndarray, axis: float) -> np.ndarray:
    """Return (row, 1, bin), true for pixels that flicker or respond nonlinearly, alone or in pairs.

    Such a pixel strays from its neighbours by a different amount in each view, and they agree without it.
    A thin wire near the bin `axis`, or a wall around it, does so too, but it moves out of its bin.
    """
    rows, views, bins = y.shape
    lines = y[:, :: max(1, views // _VIEWS)]
    spread = np.pad(_spread(np.diff(lines, 2)), [(0, 0), (1, 1)], "edge")
    around = np.pad(spread, [(0, 0), (4, 4)], "reflect")
    rough = spread > _ERRATIC * (np.minimum(around[:, :-8], around[:, 8:]) + 1e-3)
    peaks = rough & (spread == scipy.ndimage.maximum_filter1d(spread, 3))
    stripes = np.minimum(5 * np.quantile(abs(np.diff(lines.mean(1), 2)), 0.2, -1), _STRONGEST_STRIPES)
    bad = np.zeros((rows, 1, bins), bool)
    row, k = np.nonzero(peaks)
    mirror = (np.round(2 * axis - k).astype(int)[:, None] + np.arange(-2, 3)).clip(0, bins - 1)
    open_ = (abs(k - axis) > 2.5) & (spread[row[:, None], mirror].max(-1, initial=0) < spread[row, k] / 2)
    for before, after in ((0, 0), (0, 1), (1, 0)):
        beside = k[:, None] + [-before - 2, -before - 1, after + 1, after + 2]
        values = lines[row[:, None], :, beside.clip(0, bins - 1)]
        slopes = np.diff(values, axis=1) / np.array([[1], [before + after + 2], [1]], np.float32)
        bends = np.diff(slopes, axis=1).swapaxes(1, 2)
        smooth = _spread(bends).max(-1) < spread[row, k] / (1.5 * _ERRATIC)
        smooth &= abs(bends.mean(1)).max(-1) < spread[row, k] / 3 + stripes[row]  # as no edge is
        found = open_ & smooth & (beside[:, 0] >= 0) & (beside[:, -1] < bins)
        bad[row[found], 0, k[found] - before] = bad[row[found], 0, k[found] + after] = True
        open_ &= ~found
    return bad


def _along_bins(ndim: int) -> np.ndarray:
    """Return the structure for `scipy.ndimage.label` that joins neighbours on the last axis alone."""
    return np.pad(np.ones((*[1] * (ndim - 1), 3)), [(1, 1)] * (ndim - 1) + [(0, 0)])


def _spread(values: np.ndarray) -> np.ndarray:
    """Return the standard deviation over the views, without the largest deviation, which may be a zinger."""
    squares = np.square(values - values.mean(-2, keepdims=True))
    return np.asarray(np.sqrt((squares.sum(-2) - squares.max(-2)).clip(0) / values.shape[-2]))
