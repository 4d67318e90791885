"""From a detector's raw counts to line integrals."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ctlearn.errors import InputError
from ctlearn.physics.inpainting import inpaint_
from ctlearn.preprocessing.defects import stuck_pixels, wide_runs

FULL_SCALE = 1.1  # times the typical flat's signal, above which a constant row is a gap in the detector

_DEAD = 0.01  # a pixel with less than this share of the typical flat's signal is dead
_ODD = 0.2  # the share by which a flat may differ from the others of its group, as a source drifts
_WEAK = 0.2  # the share of the usual beam below which a view or a group of flats had none
_DARK_COUNTS = 10.0  # by which a dark may differ from the others, beyond their own level
_NEAR_AIR = 0.03  # a saturated reading whose line integral is as near to zero is right as it is


@dataclass(frozen=True)
class Frames:
    """Flat or dark frames. Each covers the whole detector, and broadcasts against the scan's values."""

    count: int
    each: Callable[[], Iterator[np.ndarray]]
    position: np.ndarray | None = None  # when each was taken, counted in views: -0.5 is before the first
    exposure: np.ndarray | None = None  # in seconds
    monitor: np.ndarray | None = None  # a beam monitor's rate
    nominal: bool = False  # one number, such as a header's white level

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.each()


@dataclass(frozen=True)
class Counts:
    """What is known of the beam's level in a scan of raw counts."""

    flats: Frames | None  # None if a scanner's header gives no level
    darks: Frames | None
    exposure: np.ndarray | None = None  # of each view
    monitor: np.ndarray | None = None  # likewise
    saturation: float | None = None  # the count at which the detector or the file's type is full


class Repairs(NamedTuple):
    dead_pixels: int  # each is bad in every view
    zero_counts: int  # single readings at or below the dark level, or not finite
    gaps: np.ndarray  # true for the dead pixels in wide runs; it broadcasts against the counts
    dark_views: np.ndarray  # true for each view in which most readings are such


class Fields:
    """The dark field and the open beam of each view, from all that a file records of them.

    `sample` holds the counts of a few rows. `notes` says in sentences what was left out or followed.
    """

    def __init__(self, counts: Counts, sample: np.ndarray, views: int) -> None:
        self.notes: list[str] = []
        self.dark = np.zeros([1] * sample.ndim, np.float32)
        if counts.darks is not None:
            self.dark = self._mean_dark(counts.darks)
        self.changes: list[tuple[np.ndarray, np.ndarray]] = []  # to add: weights of the views, and an image
        self.levels = np.zeros(views, np.float32)  # to add: the log of each view's beam over the flat's
        self.clipped = np.zeros(self.dark.shape, bool)  # the pixels whose flats are saturated
        self.saturation = _saturation(sample, counts)
        if counts.flats is None:
            self.flat = np.full_like(self.dark, np.nanquantile(sample, 0.99))
        else:
            self._follow(counts, counts.flats, views)

    def _mean_dark(self, darks: Frames) -> np.ndarray:
        odd = self._odd("darks", _levels(darks), np.zeros(len(darks)))
        total = sum((frame for frame, skip in zip(darks, odd, strict=True) if not skip), np.zeros(1))
        return np.asarray(total / (~odd).sum(), np.float32)

    def _follow(self, counts: Counts, flats: Frames, views: int) -> None:
        """Set the mean flat, and how each view's open beam differs from it."""
        of_views, of_flats = np.ones(views), np.ones(len(flats))
        for name in ("exposure", "monitor"):
            own, theirs = getattr(counts, name), getattr(flats, name)
            if own is not None and np.nanmedian(own) > 0:
                known = theirs is not None and np.nanmedian(theirs) > 0
                unit = np.nanmedian(theirs if known else own)
                of_views = of_views * np.nan_to_num(own / unit, nan=1)
                of_flats = of_flats * (np.nan_to_num(theirs / unit, nan=1) if known else 1)
                if abs(np.nan_to_num(own / unit, nan=1) - 1).max() > 1e-3:
                    self.notes.append(f"The beam's level follows the recorded {name}.")
        # A view without beam keeps its low counts, by which it is then found.
        usual = np.median(of_views)
        self.levels = np.log(np.where(of_views > _WEAK * usual, of_views, usual)).astype(np.float32)

        times = np.zeros(len(flats)) if flats.position is None else flats.position
        signals = _levels(flats) - np.median(self.dark) if len(flats) > 1 else np.ones(1)
        odd = self._odd("flats", np.where(of_flats > _WEAK, signals / of_flats.clip(_WEAK), 0), times)
        moments, group = np.unique(times[~odd], return_inverse=True)
        means = [np.zeros(1, np.float32)] * len(moments)
        full = np.zeros(1)
        kept = (frame for frame, skip in zip(flats, odd, strict=True) if not skip)
        for frame, k, level in zip(kept, group, of_flats[~odd], strict=True):
            means[k] = means[k] + (frame - self.dark) / np.float32(level * np.sum(group == k))
            full = full + (frame >= self.saturation)
        signal = sum(means) / np.float32(len(means))
        self.flat = signal + self.dark
        if not flats.nominal:
            self.clipped = full > len(group) / 2
        if len(moments) > 1:
            self.notes.append(f"The open beam follows {len(moments)} groups of flats over the scan.")
            for mean, unit in zip(means, np.eye(len(moments)), strict=True):
                with np.errstate(all="ignore"):
                    change = np.nan_to_num(np.log(mean / signal), nan=0, posinf=0, neginf=0)
                self.changes.append((np.interp(np.arange(views), moments, unit).astype(np.float32), change))

    def _odd(self, kind: str, levels: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the frames that are unlike the others of their time, and note them."""
        odd = np.zeros(len(levels), bool)
        for time in np.unique(times):
            odd[times == time] = odd_frames(levels[times == time], flats=kind == "flats")
        if kind == "flats" and not odd.all():
            odd |= levels < _WEAK * levels[~odd].max()
        if odd.all():
            raise InputError(f"None of its {kind} holds a usable count.")
        if odd.any():
            counts = f"about {levels[odd][0]:.4g} counts where the others have {np.median(levels[~odd]):.4g}"
            self.notes.append(
                f"Of the {kind}, left out the frames {odd.nonzero()[0].tolist()}, with {counts}."
            )
        return odd


def to_line_integrals(
    counts: np.ndarray, flat: np.ndarray, dark: np.ndarray, view_axis: int, most_bad: float = 0.5
) -> Repairs:
    """Overwrite `counts` with -log((counts - dark) / (flat - dark)), interpolated over all bad readings.

    Bins are the last axis. `flat` and `dark` broadcast against the counts. A share of bad readings above
    `most_bad` is refused.
    """
    values = torch.from_numpy(counts)
    views = counts.shape[view_axis]
    with np.errstate(all="ignore"):
        stuck = stuck_pixels(values.movedim(view_axis, -2)).movedim(-2, view_axis).numpy()
        signal = np.nan_to_num(flat - dark, nan=0, posinf=0, neginf=0)
        lit = signal > _DEAD * np.median(signal.clip(0), -1, keepdims=True)
        # A gap between modules can fill whole rows with full scale.
        as_flat = (counts.take([0, views // 2], view_axis) == flat).all((view_axis, -1), keepdims=True)
        even = np.ptp(signal, -1, keepdims=True) == 0
        lit = lit & ~(even & as_flat & (signal > FULL_SCALE * np.median(signal)))
        counts -= dark
        np.divide(signal, counts, out=counts)
    values.log_()
    dead = stuck | ~lit
    if not dead.any() and values.sum().isfinite():
        return Repairs(0, 0, dead, np.zeros(views, bool))

    bad = ~np.isfinite(counts)
    dead = dead | bad.all(view_axis, keepdims=True)
    zeros = np.moveaxis(bad & ~dead, view_axis, 0).reshape(views, -1).sum(1)
    bad |= dead
    if bad.mean() > most_bad:
        raise InputError(
            f"In {bad.mean():.0%} of the readings, the count or the flat is no higher than the dark. "
            "Check that the scan holds raw counts, and that flats and darks are not swapped."
        )
    # Along the bins first. A whole line that is bad takes its values from other views, and then other rows.
    axes = dict.fromkeys([counts.ndim - 1, view_axis % counts.ndim, *range(counts.ndim)[::-1]])
    inpaint_(values, torch.from_numpy(bad), axes)
    gaps = wide_runs(torch.from_numpy(dead)).numpy()
    return Repairs(int(dead.sum()), int(zeros.sum()), gaps, zeros > 0.9 * np.count_nonzero(~dead))


def set_aside_saturated(y: np.ndarray, saturated: np.ndarray) -> np.ndarray:
    """Return the saturated readings that a scan is to ignore, and overwrite the others with air.

    A saturated reading only bounds its line integral. Beside the object's edge, it is ignored for as many
    bins as a round edge of that slope takes to reach zero. Further out it is air.
    """
    ignored = saturated & (abs(y) > _NEAR_AIR)
    chosen = ignored.any(-1)
    lines, unknown = y[chosen], ignored[chosen]
    bins = y.shape[-1]
    near = np.zeros_like(unknown)
    for step in (1, -1):
        values = lines[:, ::step]
        edge = np.maximum.accumulate(np.where(unknown[:, ::step], -1, np.arange(bins)), -1)
        height, inner = (np.take_along_axis(values, (edge - k).clip(0), -1) for k in (0, 3))
        reach = (3 * height**2 / (inner**2 - height**2).clip(1e-6)).clip(1, bins / 4) + 1
        near[:, ::step] |= (edge >= 0) & (np.arange(bins) - edge <= reach)
    y[chosen] = np.where(unknown & ~near, lines.clip(max=0), lines)
    ignored[chosen] = unknown & near
    return np.asarray(ignored)


def odd_frames(levels: np.ndarray, flats: bool) -> np.ndarray:
    """Return which of several flats or darks are unlike the others, given the mean count of each.

    A flat is odd if the beam was off or something stood in it, and a dark if the beam was on.
    """
    finite = np.isfinite(levels)
    if not finite.any():
        return ~finite
    usual = np.quantile(levels[finite], 0.7 if flats else 0.3, method="nearest")
    allowed = _ODD * abs(usual) if flats else abs(usual) + _DARK_COUNTS
    return np.asarray(~(abs(levels - usual) <= allowed))


def _levels(frames: Frames) -> np.ndarray:
    if len(frames) == 1:
        return np.zeros(1)
    return np.array([np.median(frame.ravel()[:: frame.size // 10_007 + 1]) for frame in frames])


def _saturation(sample: np.ndarray, counts: Counts) -> float:
    """Return the count at which the detector is full: as stated, or where the highest counts pile up."""
    stated = math.inf if counts.saturation is None else counts.saturation
    arrays = [sample]
    if counts.flats is not None and not counts.flats.nominal:
        arrays.append(next(iter(counts.flats)))
    top = max(float(np.nanmax(values)) for values in arrays)
    if not 0 < top < stated:
        return stated
    highest = np.concatenate([values[values > 0.97 * top] for values in arrays])
    below = highest[highest < top]
    piled = len(highest) - len(below)
    full_scale = top >= 255 and math.log2(top + 1).is_integer()
    if piled >= 8 and (full_scale or (len(below) and piled > 4 + 10 * len(below) / len(np.unique(below)))):
        # Counts without noise pile up in the air too.
        changes = np.sign(np.diff(sample.reshape(-1, sample.shape[-1])[:: max(1, sample.size >> 20)]))
        turns = changes[:, 1:] * changes[:, :-1]
        if np.count_nonzero(turns < 0) > 0.15 * np.count_nonzero(turns):
            return top
    return stated
