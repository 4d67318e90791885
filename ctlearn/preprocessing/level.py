"""The beam's level in each view, from the air beside the object, and the views that are of no use.

The margins of the detector count as air where they are flat, and as low as any other margin of that view. A
sample or a holder that is wider than the detector has margins that slope, or that differ from each other.

Each function takes line integrals as (row, view, bin), with the views in the order in which they were taken.
"""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

FEWEST_VIEWS, FEWEST_BINS = 8, 24

_MARGINS = (1 / 16, 1 / 48)  # of the detector's width. The second is for a sample that leaves little air
_ALIKE = 0.05  # by which the air may differ between two margins of a view
_FAINTEST = 0.003  # the least level, or change of it, that is worth a correction
_NO_BEAM = math.log(5)  # the jump of a view's line integrals at which its beam counts as lost
_EMPTY = 0.15  # the share of the usual shadow below which a view has no sample


def views_without_beam(y: np.ndarray) -> np.ndarray:
    """Return a mask of the views that got under a fifth of the beam.

    A plate that is seen edge-on darkens views too, but little by little, and not all of their pixels.
    """
    if y.shape[1] < FEWEST_VIEWS:
        return np.zeros(y.shape[1], bool)
    some = y[..., :: max(1, y.shape[-1] // 64)]
    brightest = np.quantile(some, 0.1, (0, 2))
    dark = brightest - np.quantile(brightest, 0.25) > _NO_BEAM
    runs = np.cumsum(np.diff(dark, prepend=False))
    edges = np.flatnonzero(np.diff(dark))
    jumps = abs(np.diff(brightest))
    sudden = edges[jumps[edges] > np.maximum(_NO_BEAM / 2, 8 * np.median(jumps))]
    return np.asarray(dark & np.isin(runs, [runs[sudden], runs[sudden + 1]]))


def views_without_sample(y: np.ndarray) -> np.ndarray:
    """Return a mask of the few views that show nothing, as flats or blank frames among the views do."""
    rows, views, bins = y.shape
    none = np.zeros(views, bool)
    if views < FEWEST_VIEWS or bins < FEWEST_BINS // 2:
        return none
    group = max(1, bins // 24)
    coarse = y[..., : bins // group * group].reshape(rows, views, -1, group).mean(-1)
    shadows = coarse - np.quantile(coarse, 0.02, (0, 2), keepdims=True)
    spread = coarse.std(-1).mean(0)
    empty = spread <= _EMPTY * np.median(spread)
    if not 0 < empty.mean() < 0.4 or (spread[~empty] < 2.5 * _EMPTY * np.median(spread)).any():
        return none
    # A small object may simply leave the field of view, across its edge.
    lasting = shadows[:, ~empty].min(1).max() > 0.1 * shadows.max()
    inside = shadows[:, ~empty][..., [0, -1]].max() < 0.1 * shadows.max()
    blank = not np.ptp(y[:, empty], axis=-1).any() and np.ptp(y[:, ~empty, :3], axis=-1).all()
    return empty if lasting or inside or blank else none


def air_levels(y: np.ndarray, highest: float) -> np.ndarray | None:
    """Return the line integral that air has in each view, or None if the scan shows no air.

    A level above `highest` is taken for a holder's. A level or a flicker that noise can explain is zero.
    """
    views, bins = y.shape[1:]
    if views < FEWEST_VIEWS or bins < FEWEST_BINS:
        return None
    for half in dict.fromkeys(max(2, round(bins * share / 2)) for share in _MARGINS):
        levels = _air_levels(y, highest, half)
        if levels is not None:
            return levels
    return None


def _air_levels(y: np.ndarray, highest: float, half: int) -> np.ndarray | None:
    """Return the levels that margins of twice `half` bins show."""
    views = y.shape[1]
    # Each row has two margins, which run from the detector's edge inward.
    margins = np.concatenate([y[..., : 2 * half], y[..., : -2 * half - 1 : -1]]).astype(float)
    means = margins.mean(-1)
    slopes = margins[..., half:].mean(-1) - margins[..., :half].mean(-1)
    steps = np.diff(margins)
    noise = float(np.quantile(np.median(abs(np.diff(steps, axis=1)), (1, 2)), 0.25)) / 1.35
    doubt = 1.5 * noise / math.sqrt(2 * half)  # of a margin's mean. Neighbours share some noise
    some = slice(None, None, math.ceil(views / 32))
    lowest = means[:, some].reshape(2, len(y), -1).min(0)
    peak = float(np.median((y[:, some].max(-1) - lowest).max(0)))
    steepest = min(0.01 * peak, 0.02) * min(1.0, 32 * half / y.shape[-1])
    span = math.ceil(views / 16)  # views over which the noise is averaged
    above = uniform_filter1d(means - means.mean(0), span)
    air = above < above.min(0) + _ALIKE + 5 * doubt / math.sqrt(span)
    air &= abs(uniform_filter1d(slopes, span)) < steepest + 8 * doubt / math.sqrt(span)
    if air.any(0).mean() < 0.3 or peak < 10 * _FAINTEST:
        return None
    texture = np.median(abs(steps - np.median(steps[:, some], 1, keepdims=True))[air]) / 0.95

    usual, levels = _usual_and_levels(means, air)
    residuals = means - levels - usual[:, None]
    apart = uniform_filter1d(residuals * air, span)[air].std()  # how differently the margins change
    if texture > 1.5 * noise + _FAINTEST or apart > 1.5 * doubt / math.sqrt(span) + 2 * _FAINTEST:
        return None
    air &= abs(residuals) <= 4 * doubt + _FAINTEST
    seen = air.any(0)
    counts = air.sum(1)
    middle = float(np.average(usual, weights=counts))
    levels = ((means - usual[:, None]) * air).sum(0)[seen] / air.sum(0)[seen] + middle
    level = float(np.median(levels))

    slope = abs(float(slopes[air].mean()))
    bends = np.diff(np.median(steps[counts > 0][:, some], 1))
    stripes = float(np.median(abs(bends))) / math.sqrt(half * len(bends))
    chance = 3 * (2 * doubt / math.sqrt(air.sum()) + stripes)
    # The glare of a scintillator makes air rise toward the object too, but only by a little.
    if level > _ALIKE:
        steepest = max(0.1 * level, 0.01) * 2 * half / y.shape[-1]
    flat = slope < chance + steepest
    if not flat or level > min(highest, peak) or np.quantile(levels, 0.9) > 2 * highest:
        return None

    flicker = levels - level
    error = doubt / 1.5 / np.sqrt(air.sum(0)[seen])
    if np.mean(flicker**2) < 2.5 * np.mean(error**2) + _FAINTEST**2:
        flicker *= abs(flicker) > 8 * error + 3 * _FAINTEST
    flicker = np.interp(np.arange(views), np.flatnonzero(seen), flicker)
    # The beam changes all of a view alike, but what a sample adds to the margins, it takes from the rest.
    whole = y.mean((0, 2), dtype=float)
    trend = np.polyval(np.polyfit(np.arange(views), flicker, 1), np.arange(views))
    slow = trend + uniform_filter1d(flicker - trend, 2 * span + 1)
    on_both_sides = air.reshape(2, -1, views).any(1).all(0).mean() > 0.3
    if np.ptp(slow) > _ALIKE and np.var(whole - slow) > (1 if on_both_sides else 0.1) * np.var(whole):
        return None
    share = 0.8 if on_both_sides else 0.3
    if np.var(np.diff(whole - flicker)) > share * np.var(np.diff(whole)):
        flicker = slow * (np.var(whole - slow) < share * np.var(whole))
    uneven = math.sqrt(np.average((usual - middle) ** 2, weights=counts))
    if abs(level) < _FAINTEST + noise**2 + 2 * uneven + 2 * slope + chance:
        level = 0.0
    return np.asarray(level + flicker, np.float32)


def _usual_and_levels(means: np.ndarray, air: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split the `means` of the margins in `air`, (margin, view), into each margin's part and each view's."""
    usual = np.zeros(len(means))
    for _ in range(3):
        ordered = np.sort(np.where(air, means - usual[:, None], math.inf), 0)
        medians = np.take_along_axis(ordered, ((air.sum(0) - 1) // 2).clip(0)[None], 0)[0]
        levels = np.where(air.any(0), medians, 0)
        usual = ((means - levels) * air).sum(1) / air.sum(1).clip(1)
    return usual, levels
