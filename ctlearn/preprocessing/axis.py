"""Finds the rotation axis and the sense of rotation from the rays that a scan measures twice.

The ray (t, γ) is also (t + π − 2γ, −γ). Rebinned to the parallel angle θ = t − γ, the profiles at θ and at
θ + π are therefore mirror images about the axis. A full turn has many such pairs. Half a turn has one, where
its two ends meet, and each end is extrapolated to that angle.

The pairs are compared at several scales. A coarse scale averages more views and bridges wider gaps between
them, so it serves faint and sparse scans. Slopes are compared, and not values, so that an uneven background
counts for little. Each scale gives the axis with a standard error, and they are weighted by those.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ctlearn.errors import InputError
from ctlearn.geometry import Beam, ConeBeam, FanBeam, ParallelBeam
from ctlearn.geometry.detector import source_row
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing.half_turn import balanced_offset, sharpest_offset
from ctlearn.preprocessing.rows import lines_of, nearest_rows, plane_of

FEWEST_VIEWS, FEWEST_BINS = 8, 16
SURE = 0.4  # bins: the largest standard error at which an axis is used
BY_HAND = "Give its bin as rotation_axis=NUMBER."

_ROWS = 4  # compared at most; more are averaged
_PAIRS = 48  # of profiles at one scale, at most
_COARSEST = 8  # pixels across the detector at the coarsest scale
_OVERLAP = 6  # the fewest pixels that mirror images must share
_WIDEST_GAP = math.radians(25)  # by which an arc may fall short of half a turn
_CHANCE = 3.0  # the standard deviations of a correlation that are put down to chance
_CENTRED = (0.15, 0.28)  # bins within which the axis always is, and may be, taken to be as stated
_LEAST_AGREEMENT = 0.4  # in Fisher's z beyond chance, summed over the scales
_BACKGROUND = 0.03  # by how much a background's slope may change toward the edges, per detector's width
_GAIN = 0.15  # in the logarithm of the mismatch, beyond chance: what the other sense of rotation must gain
_RIVALS = 4  # positions that are refined, at most
_SPARSE = 12  # bins that the field's rim moves past in two steps between views
_FEWEST_SAMPLES = 30  # that may show the sense of rotation


class Axis(NamedTuple):
    """The axis of a scan. If no position makes opposite views agree, its error is infinite."""

    offset: float  # the detector's, in bins
    error: float  # the standard error, in bins
    backwards: bool = False  # whether the scan turned against its angles
    contradicted: bool = False  # whether an object shows, whose opposite views differ at the stated axis


class Pairs(NamedTuple):
    """Profiles that should be mirror images, as (2, row, pair, bin), to be compared at one scale."""

    profiles: np.ndarray
    measured: np.ndarray  # (2, 1, pair, bin): one where the scan holds the ray, else zero
    scale: int  # bins
    doubt: float  # bins: the error that extrapolating the views may cause
    floor: float  # the squared slope that counts as nothing
    moving: bool  # false for the mean of all pairs, which shows no sense of rotation


def find_offset(scan: Scan) -> float:
    """Return the detector's offset, in bins, at which the two measurements of each ray agree best.

    Args:
        scan: A circular scan over half a turn or more. One that leaves the axis in doubt is refused.

    >>> import ctlearn as ct
    >>> ct.preprocessing.find_offset(ct.data.example_scan())
    0.0
    """
    beam, plane = scan.geometry, plane_of(scan.geometry)
    reason = obstacle(beam)
    if reason or plane is None:
        raise InputError(f"{reason} {BY_HAND}")
    lines = lines_of(scan)
    heights = None
    if isinstance(beam, ConeBeam):
        heights = np.resize(np.arange(beam.rows) - source_row(beam, beam.rows), len(lines))
    return sure_offset(find_axis(nearest_rows(lines, heights), plane))


def sure_offset(axis: Axis) -> float:
    """Return an axis's offset, or refuse it if it is in doubt."""
    if math.isinf(axis.error):
        raise InputError(
            f"No position of the rotation axis, up to {_OVERLAP // 2} bins from the detector's edges, makes "
            f"opposite views agree. Check the angles, and that the sample is in view. {BY_HAND}"
        )
    if axis.error > SURE:
        raise InputError(
            f"The scan shows its rotation axis only to within {2 * axis.error:.1f} bins, at an offset of "
            f"about {axis.offset:.1f}. {BY_HAND}"
        )
    return axis.offset


def obstacle(beam: Beam) -> str | None:
    """Return why no scan with this geometry can show its axis, or None if one can."""
    plane = plane_of(beam)
    if plane is None:
        return "The rotation axis can be found only in a circular scan."
    span = float(in_order(plane.angles.detach().numpy())[0][-1])
    if len(beam) < FEWEST_VIEWS or beam.bins < FEWEST_BINS or span < math.pi - _WIDEST_GAP:
        return (
            f"Finding the rotation axis takes {FEWEST_VIEWS} views of {FEWEST_BINS} bins over half a turn, "
            f"not {len(beam)} views over {math.degrees(span):.0f}°, of {beam.bins} bins."
        )
    return None


def in_order(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the angles counted from the widest gap on, the views in that order, and their usual step."""
    order = np.argsort(angles % math.tau, kind="stable")
    turned = angles[order] % math.tau
    gaps = np.diff(turned, append=turned[0] + math.tau)
    first = int(gaps.argmax()) + 1
    turned = np.roll(turned, -first)
    # Weighting each gap by its length leaves out those between repeated views.
    inner = np.sort(gaps)[: max(1, len(gaps) - 1)]
    step = inner[np.searchsorted(inner.cumsum(), inner.sum() / 2)]
    return (turned - turned[0]) % math.tau, np.roll(order, -first), max(float(step), 1e-9)


def find_axis(y: np.ndarray, beam: ParallelBeam | FanBeam, thorough: bool = True) -> Axis:
    """Return the axis that rows (row, view, bin) show, of a scan whose geometry has no `obstacle`.

    Unless `thorough`, half a turn is judged by its two ends alone.
    """
    lines = np.stack([part.mean(0) for part in np.array_split(y, min(_ROWS, len(y)))])
    still = lines.mean(1, keepdims=True)
    spikes = still - scipy.ndimage.median_filter(still, (1, 1, 5), mode="nearest")
    # A strong stripe is its own mirror image, about any bin.
    lines -= spikes * (abs(spikes) > 6 * np.median(abs(np.diff(still)), -1, keepdims=True))
    middle = (beam.bins - 1) / 2
    stated = middle - beam.detector_offset

    best = _match(lines, beam, stated, 1)
    backwards = False
    if isinstance(beam, FanBeam) and beam.arc > math.pi + float(beam.fan_angles().abs().max()):
        other = _match(lines, beam, stated, -1)
        backwards = _gain(other, best) > _GAIN
        best = other if backwards else best
    if thorough and isinstance(beam, ParallelBeam) and beam.arc < 1.05 * math.pi:
        best = _confirmed(lines.mean(0), beam, best)
    if math.isinf(best.error):
        return Axis(beam.detector_offset, best.error, contradicted=_shows_object(lines, beam))
    chance = (2.5 if best.error < SURE else 4) * best.error
    if abs(best.center - stated) < max(chance, np.clip(6 * best.error, *_CENTRED)):
        return Axis(beam.detector_offset, best.error, backwards)
    return Axis(float(middle - best.center), best.error, backwards, contradicted=True)


class _Fit(NamedTuple):
    shift: float  # bins by which the axis should move
    variance: float
    mismatch: float  # the slopes' squared difference, as a share of their power
    samples: float  # how many independent values were compared


class _Match(NamedTuple):
    center: float  # the axis's bin
    error: float
    fits: dict[int, _Fit]  # of the moving part, at each scale that shows it
    mismatch: float = 1.0  # the geometric mean over all scales


def _match(lines: np.ndarray, beam: ParallelBeam | FanBeam, stated: float, sense: int) -> _Match:
    """Return the axis at which opposite profiles agree best, for one sense of rotation."""
    pairs = _pairs(lines, beam, stated, sense)
    centers = _search(pairs, beam.bins)
    if centers and isinstance(beam, FanBeam) and abs(centers[0] - stated) > beam.bins / 50:
        pairs = _pairs(lines, beam, centers[0], sense)  # the fan's angles are counted from the axis
    matches = [_refine(pairs, center) for center in centers]
    matches = [match for match in matches if match.error < math.inf and _values_agree(pairs[0], match.center)]
    if not matches:
        return _Match(stated, math.inf, {})
    best = min(matches, key=lambda match: match.mismatch)
    rivals = [abs(match.center - best.center) for match in matches if 0.7 * match.mismatch <= best.mismatch]
    return best._replace(error=max(best.error, max(rivals) / 2))


def _values_agree(pair: Pairs, center: float) -> bool:
    """Return whether the values too are mirrored, as they are not where one edge happens to match itself."""
    bins = pair.profiles.shape[-1]
    own = np.arange(max(0, round(2 * center) - bins + 1), min(bins, round(2 * center) + 1))
    smooth = scipy.ndimage.uniform_filter1d(pair.profiles.mean(1), max(1, bins // 32))
    far = round(2 * center) - own
    both = (pair.measured[0, 0][:, own] * pair.measured[1, 0][:, far]) > 0
    difference = (smooth[0][:, own] - smooth[1][:, far])[both]
    return both.any() and difference.std() < 0.5 * smooth.std() + _BACKGROUND * len(own) / bins


def _confirmed(line: np.ndarray, beam: ParallelBeam, match: _Match) -> _Match:
    """Return the axis of half a turn with what its other estimates add."""
    middle = (beam.bins - 1) / 2

    def joined(offset: float, error: float) -> _Match:
        shift = middle - offset - match.center
        both = math.hypot(error, match.error)
        if math.isinf(match.error):
            return match._replace(center=middle - offset, error=error) if error < SURE / 2 else match
        if math.isinf(error) or abs(shift) > 5 * both:
            return match
        center = match.center + shift * (match.error / both) ** 2
        return match._replace(center=center, error=error * match.error / both)

    sparse = beam.arc / len(beam) * beam.bins > _SPARSE
    edges = line[:, [0, -1]]
    if (edges.var(0) > 1.5 * np.diff(edges, axis=0).var(0)).any():  # what is cut off moves faster still
        match = match._replace(error=1.6 * match.error)
    if sparse:  # the ends tell little then, and may mislead
        match = match._replace(error=max(match.error, 0.9 * SURE))
    if match.error > SURE / 4:
        match = joined(*balanced_offset(line, beam))
    if SURE / 2 < match.error < beam.bins / 50 and len(beam) >= 8 * FEWEST_VIEWS:
        match = joined(*sharpest_offset(line, beam.replace(offset=middle - match.center), 3.5 * match.error))
    return match


def _pairs(lines: np.ndarray, beam: ParallelBeam | FanBeam, center: float, sense: int) -> list[Pairs]:
    """Return the opposite profiles for each scale at which the views are dense enough."""
    angles, order, step = in_order(beam.angles.detach().numpy())
    fan = np.zeros(1)
    if isinstance(beam, FanBeam):
        fan = sense * beam.replace(offset=(beam.bins - 1) / 2 - center).fan_angles().detach().numpy()
    closed = math.tau - angles[-1] < 3 * step
    spare = angles[-1] - math.pi  # by which the ends overlap
    cells = _Cells(angles, lines[:, order], np.ones(len(angles)))
    found = []
    for scale in (2**k for k in range(int(math.log2(beam.bins / _COARSEST)) + 1)):
        sweep = 2 * scale / beam.bins  # the angle in which the field's rim moves by one pixel
        reach = math.pi if closed else spare + np.ptp(fan)
        cells = cells.joined(max(step, sweep, min(reach, math.pi) / (2 * _PAIRS)), step)
        count = int(np.clip(reach / max(step, sweep), 1, _PAIRS))
        theta = spare / 2 + (np.arange(count) - (count - 1) / 2) * reach / count
        wanted = np.stack([theta, theta + math.pi])[..., None] + fan
        profiles, measured = cells.at(wanted, closed, 3 * max(step, cells.width))
        if not closed:
            measured &= (wanted > -sweep) & (wanted < angles[-1] + sweep)
        if not measured.any((1, 2)).all():
            continue
        weights = np.broadcast_to(measured[:, None], (2, 1, count, beam.bins)).astype(np.float32)
        doubt = 0.01 * scale + 0.02 * max(0.0, -reach) * beam.bins * min(1.0, max(step, -reach) / sweep) ** 2
        floor = 1e-4 * float(np.mean(_slopes(_shrunk(profiles[:, :, :1], scale)) ** 2)) + 1e-20
        moving = count > 2 and bool(measured.all())
        if moving:  # then what stands still, as any background does, is compared by itself
            still = profiles.mean(2, keepdims=True)
            found.append(Pairs(still, weights[:, :, :1], scale, doubt, floor, False))
            profiles = profiles - still
        found.append(Pairs(profiles, weights, scale, doubt, floor, True))
    return found


class _Cells(NamedTuple):
    """Views in order of angle, of which each is the mean of `counts` measured ones."""

    angles: np.ndarray
    lines: np.ndarray  # (row, view, bin)
    counts: np.ndarray
    width: float = 0.0

    def joined(self, width: float, step: float) -> "_Cells":
        """Return the means over ranges of angles that are about `width` wide."""
        if width < 1.5 * self.width:
            return self
        margin = max(step, self.width) / 2
        span = self.angles[-1] - self.angles[0] + 2 * margin
        cell = ((self.angles - self.angles[0] + margin) * max(2, round(span / width)) / span).astype(int)
        cell = np.unique(cell, return_inverse=True)[1]
        counts = np.bincount(cell, self.counts)
        shares = self.counts / counts[cell]
        means = scipy.sparse.csr_array((shares.astype(np.float32), (cell, np.arange(len(cell)))))
        lines = np.stack([means @ row for row in self.lines])
        return _Cells(np.bincount(cell, shares * self.angles), lines, counts, width)

    def at(self, wanted: np.ndarray, closed: bool, widest: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the profiles at angles (2, pair, bin or 1), and where no gap over `widest` was bridged."""
        angles, total = self.angles, len(self.angles)
        if closed:
            wanted = (wanted - angles[0]) % math.tau + angles[0]
            angles = np.append(angles, angles[0] + math.tau)
        before = (np.searchsorted(angles, wanted) - 1).clip(0, len(angles) - 2)
        gap = angles[before + 1] - angles[before]
        share = ((wanted - angles[before]) / gap).astype(np.float32)
        bins = self.lines.shape[-1]
        flat = self.lines.reshape(len(self.lines), -1)
        low = flat.take(before * bins + np.arange(bins), 1)
        high = flat.take((before + 1) % total * bins + np.arange(bins), 1)
        return (low + share * (high - low)).swapaxes(0, 1), gap <= widest


def _search(pairs: list[Pairs], bins: int) -> list[float]:
    """Return the bins about which the pairs agree best. There are several where layers repeat."""
    centers = np.arange(2 * bins - 1) / 2
    agreement = np.zeros(len(centers))
    for pair in pairs:
        scores = _agreement(pair)
        places = (np.arange(len(scores)) / 2 + 0.5) * pair.scale - 0.5
        agreement += np.interp(centers, places, scores, left=0, right=0)
    least = max(_LEAST_AGREEMENT, 0.6 * agreement.max())
    peaks = np.flatnonzero((agreement >= least) & (agreement == scipy.ndimage.maximum_filter1d(agreement, 7)))
    peaks = peaks[np.argsort(-agreement[peaks])[:_RIVALS]]
    return [float(center) for center in centers[peaks]]


def _agreement(pair: Pairs) -> np.ndarray:
    """Return Fisher's z of the mirrored slopes about every half pixel, less what chance may give."""
    measured = _eroded(_shrunk(pair.measured, pair.scale))
    slopes = _slopes(_shrunk(pair.profiles, pair.scale)).astype(float) * measured
    pixels = slopes.shape[-1]
    size = scipy.fft.next_fast_len(2 * pixels, real=True)
    values, squares, masks = (
        scipy.fft.rfft(v, size) for v in (slopes, (slopes**2).sum(1, keepdims=True), measured.astype(float))
    )

    def mirrored(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        sums: np.ndarray = scipy.fft.irfft((first * second).sum((0, 1)), size)[: 2 * pixels - 1]
        return sums

    shared = mirrored(masks[0], masks[1]).clip(1e-3)
    power = mirrored(squares[0], masks[1]) + mirrored(masks[0], squares[1])
    floor = pair.floor * slopes.shape[1] * shared + 1e-9 * power.max()
    correlation = -2 * mirrored(values[0], values[1]) / (power + floor)
    scores: np.ndarray = np.arctanh(correlation.clip(0, 0.995)) - _CHANCE * np.sqrt(2 / shared)
    overlap = pixels - abs(np.arange(2 * pixels - 1) - (pixels - 1))
    return scores.clip(0) * (overlap >= _OVERLAP)


def _refine(pairs: list[Pairs], center: float) -> _Match:
    """Return the axis near `center`, to a fraction of a bin."""
    for _ in range(6):
        fits = [_fit(pair, center) for pair in pairs]
        if not any(fits):
            return _Match(center, math.inf, {})
        shifts, variances, *_ = np.array([fit for fit in fits if fit]).T
        weights = 1 / variances
        for _ in range(3):  # a scale that is far from the others has a flaw that its error does not show
            shift = float(np.average(shifts, weights=weights))
            weights = 1 / np.maximum(variances, (shifts - shift) ** 2 / 4)
        center += shift
        error = 1.2 / math.sqrt(weights.sum())  # neighbouring scales share some of their noise
        if abs(shift) < max(0.1, error / 2):
            break
    moving = {pair.scale: fit for pair, fit in zip(pairs, fits, strict=True) if fit and pair.moving}
    mismatch = math.exp(np.mean([math.log(fit.mismatch) if fit else 0.0 for fit in fits]))
    return _Match(center, max(error, abs(shift) / 2), moving, mismatch)


def _fit(pair: Pairs, center: float) -> _Fit | None:
    """Return one Gauss-Newton step toward the axis, unless the pair shows nothing near `center`."""
    bins = pair.profiles.shape[-1]
    base = round(center)
    reach = min(base, bins - 1 - base)
    if 2 * reach + 1 < _OVERLAP * pair.scale:
        return None
    window = slice(base - reach + 1, base + reach)

    def mirrored(values: np.ndarray) -> np.ndarray:
        return _shrunk(np.stack([values[0, ..., window], values[1, ..., window][..., ::-1]]), pair.scale)

    measured = _eroded(mirrored(pair.measured).prod(0))
    samples = float(measured.sum()) * pair.profiles.shape[1] / 3  # that are independent
    if samples < 2:
        return None
    taps = np.exp(-0.5 * ((np.arange(-3, 4) - (center - base)) / 0.8) ** 2)
    moved = scipy.ndimage.correlate1d(pair.profiles, taps / taps.sum(), mode="nearest")
    slopes = _slopes(mirrored(moved))
    total = float((np.square(slopes) * measured).sum(dtype=float))
    ramp = _slopes(np.arange(slopes.shape[-1], dtype=np.float32)) * measured

    def levelled(values: np.ndarray) -> np.ndarray:
        """Take out the background's slope, which is unknown, and the same in every pair."""
        amounts = (values * ramp).sum((-2, -1), keepdims=True) / np.square(ramp).sum()
        return np.asarray(values * measured - amounts * ramp)

    # How each profile changes as the axis moves by a pixel, with the sign that it has in the residual.
    bends = levelled(_slopes(mirrored(np.gradient(moved, axis=-1)))) * pair.scale
    bends[1] *= -1
    residual = levelled(slopes[0] - slopes[1])
    gradient = bends[0] + bends[1]
    curvature = 4 * float((bends[0] * bends[1]).sum(dtype=float))  # to which noise adds nothing
    power = float(np.square(gradient).sum(dtype=float)) + pair.floor * samples
    if curvature < power * min(0.5, _CHANCE / math.sqrt(samples)):
        return None
    step = -float((residual * gradient).sum(dtype=float)) / curvature
    step = float(np.clip(step, -1, 1))
    left = residual + step * gradient * (curvature / power)
    squared = float(np.square(left).sum(dtype=float))
    pulls = scipy.ndimage.uniform_filter1d(left * gradient, 3)
    scatter = max(3 * float(np.square(pulls).sum(dtype=float)), squared * power / (1.5 * samples))
    bulge = np.linspace(-1, 1, gradient.shape[-1]) ** 2 * (_BACKGROUND * pair.scale / bins)
    scatter += float((gradient * bulge).sum()) ** 2
    scatter *= 1 if pair.moving else 2  # a mean that mirrors itself holds each difference twice
    variance = scatter / curvature**2 * pair.scale**2 + pair.doubt**2
    return _Fit(step * pair.scale, variance, squared / total + 1e-3, samples)


def _gain(other: _Match, stated: _Match) -> float:
    """Return by how much, beyond chance, the log of the mismatch is lower in the other sense of rotation."""
    gains = []
    for scale, theirs in other.fits.items():
        ours = stated.fits[scale].mismatch if scale in stated.fits else 1.0
        if theirs.samples > _FEWEST_SAMPLES and min(ours, theirs.mismatch) < 0.5:
            gains.append(math.log(ours / theirs.mismatch) - 2 * _CHANCE / math.sqrt(theirs.samples))
    return float(np.mean(gains)) if gains and other.error < 2 * SURE else 0.0


def _shows_object(lines: np.ndarray, beam: ParallelBeam | FanBeam) -> bool:
    """Return whether neighbouring views share their slopes, as those of noise and of few views do not."""
    angles, order, step = in_order(beam.angles.detach().numpy())
    slopes = _slopes(_shrunk(lines[:, order], 2 ** int(math.log2(max(1, beam.bins / 32)))))
    slopes -= slopes.mean(1, keepdims=True)
    large = len(beam) >= 8 * FEWEST_VIEWS and beam.bins >= 6 * FEWEST_BINS and angles[-1] > math.pi - 3 * step
    return large and float(np.mean(slopes[:, 1:] * slopes[:, :-1])) > 0.8 * float(np.mean(slopes**2)) + 1e-10


def _shrunk(values: np.ndarray, scale: int) -> np.ndarray:
    """Return the means of each `scale` bins, which is a power of two."""
    while scale > 1:
        even = values.shape[-1] // 2 * 2
        values = (values[..., 0:even:2] + values[..., 1:even:2]) / 2
        scale //= 2
    return values


def _slopes(values: np.ndarray) -> np.ndarray:
    slopes: np.ndarray = scipy.ndimage.correlate1d(values, [-0.125, -0.25, 0, 0.25, 0.125], mode="nearest")
    return slopes


def _eroded(measured: np.ndarray) -> np.ndarray:
    """Return one where all the pixels that a slope reads are measured, else zero."""
    if measured.min() == 1:
        return measured
    return (scipy.ndimage.minimum_filter1d(measured, 5) == 1).astype(np.float32)
