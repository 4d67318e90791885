"""From a detector's raw counts to line integrals."""

from typing import NamedTuple

import numpy as np

from ctlearn.errors import InputError

_DEAD = 0.01  # a pixel with less than this share of the typical flat's signal is dead


class Repairs(NamedTuple):
    dead_pixels: int  # each is bad in every view
    zero_counts: int  # single readings at or below the dark level, or not finite


def to_line_integrals(counts: np.ndarray, flat: np.ndarray, dark: np.ndarray, view_axis: int) -> Repairs:
    """Overwrite `counts` with -log((counts - dark) / (flat - dark)), interpolated over all bad readings.

    Bins are the last axis. `flat` and `dark` broadcast against the counts.
    """
    with np.errstate(all="ignore"):
        varies = np.ptp(counts, view_axis, keepdims=True) != 0
        stuck = np.zeros_like(varies)
        # Among few views or few counts, a sound pixel too can repeat itself.
        if counts.shape[view_axis] >= 16:
            stuck[..., 1:-1] = ~varies[..., 1:-1] & varies[..., :-2] & varies[..., 2:]
        signal = np.nan_to_num(flat - dark, nan=0, posinf=0, neginf=0)
        lit = signal > _DEAD * np.median(signal.clip(0), -1, keepdims=True)
        counts -= dark
        counts /= signal
        np.negative(np.log(counts, out=counts), out=counts)
    bad = ~np.isfinite(counts)
    dead = stuck | ~lit | bad.all(view_axis, keepdims=True)
    zeros = np.count_nonzero(bad & ~dead)
    bad |= dead
    if (share := bad.mean()) > 0.5:
        raise InputError(
            f"In {share:.0%} of the readings, the count or the flat is no higher than the dark. "
            "Check that the scan holds raw counts, and that flats and darks are not swapped."
        )
    # Along the bins first. A whole line that is bad takes its values from other views, and then other rows.
    for axis in dict.fromkeys([counts.ndim - 1, view_axis % counts.ndim, *range(counts.ndim)[::-1]]):
        _interpolate(np.moveaxis(counts, axis, -1), np.moveaxis(bad, axis, -1))
    return Repairs(int(dead.sum()), int(zeros))


def _interpolate(values: np.ndarray, bad: np.ndarray) -> None:
    """Bridge each run of bad values on the last axis with a line, and clear `bad` where that worked."""
    if not bad.any():
        return
    length = values.shape[-1]
    *line, k = np.nonzero(bad & ~bad.all(-1, keepdims=True))
    if not len(k):
        return
    starts = (k == 0) | ~bad[*line, k - 1]
    run = starts.cumsum() - 1
    before = k[starts][run] - 1
    after = before + np.bincount(run)[run] + 1
    before, after = np.where(before < 0, after, before), np.where(after == length, before, after)
    share = (k - before) / np.maximum(after - before, 1)
    low, high = values[*line, before], values[*line, after]
    values[*line, k], bad[*line, k] = low + share * (high - low), False
