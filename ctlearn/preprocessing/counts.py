"""From a detector's raw counts to line integrals."""

from typing import NamedTuple

import numpy as np
import torch

from ctlearn.errors import InputError
from ctlearn.physics.inpainting import inpaint_
from ctlearn.preprocessing.defects import stuck_pixels, wide_runs

_DEAD = 0.01  # a pixel with less than this share of the typical flat's signal is dead
FULL_SCALE = 1.1  # times the typical flat's signal, above which a constant row is a gap in the detector
_ODD = 0.2  # the share by which a flat may differ from the others, as a source drifts
_DARK_COUNTS = 10.0  # by which a dark may differ from the others, beyond their own level


class Repairs(NamedTuple):
    dead_pixels: int  # each is bad in every view
    zero_counts: int  # single readings at or below the dark level, or not finite
    gaps: np.ndarray  # true for the dead pixels in wide runs; it broadcasts against the counts


def to_line_integrals(
    counts: np.ndarray, flat: np.ndarray, dark: np.ndarray, view_axis: int, most_bad: float = 0.5
) -> Repairs:
    """Overwrite `counts` with -log((counts - dark) / (flat - dark)), interpolated over all bad readings.

    Bins are the last axis. `flat` and `dark` broadcast against the counts. A share of bad readings above
    `most_bad` is refused.
    """
    with np.errstate(all="ignore"):
        stuck = stuck_pixels(torch.from_numpy(counts).movedim(view_axis, -2)).movedim(-2, view_axis).numpy()
        signal = np.nan_to_num(flat - dark, nan=0, posinf=0, neginf=0)
        lit = signal > _DEAD * np.median(signal.clip(0), -1, keepdims=True)
        level = (counts.take([0, counts.shape[view_axis] // 2], view_axis) == flat).all(
            (view_axis, -1), keepdims=True
        )
        # A gap between modules can fill whole rows with full scale.
        lit = lit & ~(
            (np.ptp(signal, -1, keepdims=True) == 0) & (signal > FULL_SCALE * np.median(signal)) & level
        )
        counts -= dark
        counts /= signal
        np.negative(np.log(counts, out=counts), out=counts)
    bad = ~np.isfinite(counts)
    dead = stuck | ~lit | bad.all(view_axis, keepdims=True)
    zeros = np.count_nonzero(bad & ~dead)
    bad |= dead
    if (share := bad.mean()) > most_bad:
        raise InputError(
            f"In {share:.0%} of the readings, the count or the flat is no higher than the dark. "
            "Check that the scan holds raw counts, and that flats and darks are not swapped."
        )
    # Along the bins first. A whole line that is bad takes its values from other views, and then other rows.
    axes = dict.fromkeys([counts.ndim - 1, view_axis % counts.ndim, *range(counts.ndim)[::-1]])
    inpaint_(torch.from_numpy(counts), torch.from_numpy(bad), axes)
    return Repairs(int(dead.sum()), int(zeros), wide_runs(torch.from_numpy(dead)).numpy())


def odd_frames(levels: np.ndarray, flats: bool) -> np.ndarray:
    """Return which of several flats or darks are unlike the others, given the mean count of each.

    A flat is odd if the beam was off or something stood in it, and a dark if the beam was on.
    """
    finite = np.isfinite(levels)
    if not finite.any():
        return finite
    usual = np.quantile(levels[finite], 0.7 if flats else 0.3, method="nearest")
    allowed = _ODD * abs(usual) if flats else abs(usual) + _DARK_COUNTS
    return ~(abs(levels - usual) <= allowed)
