"""The narrow stripes in a sinogram, which become rings in the image.

A pixel with a wrong gain adds the same offset s to every view. So the second difference along the bins,
averaged over the views, is d = ∇²s + e, where e is what remains of the object. s is the most probable
solution of

    min Σ (∇²s − d)² / var(e) + Σ s² / var(s).

var(e) follows from how d changes over the scan. var(s) is the power of d beyond that, in each stretch of the
detector, and is zero where there is none: there nothing is changed. Single pixels may be far off.

Layers around the axis stay in their bins too. But they show on both sides of the axis as mirror images, which
stripes do not, and those bins are left alone. So is a lone edge, at which the profile's slope changes.

A synchrotron's beam also drifts during a scan, and its stripes are wider than a pixel. So the same is done
for an offset that grows with the view's number, and again with wider bins.

Each function takes line integrals as (row, view, bin), with the views in order, and looks at every row by
itself. `axis` is the bin of the rotation axis, and `arc` the angle that the views span.
"""

import math
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ctlearn.physics.noise import MEDIAN_SIZE

WIDTHS = (1, 2, 4)  # of the bins in which stripes are looked for

_RANGES = 32  # of views, each of which is averaged
_WINDOW = 48  # bins over which the stripes' power is measured
_FAINTEST = 1e-4  # the least standard deviation of stripes that is worth a change
_OUTLIER, _FAINTEST_OUTLIER = (
    6.0,
    0.005,
)  # a single stripe's least height: in standard deviations, and as such
_SIGNIFICANT = 2.0  # how many times the object's remains the power of d must be
_NARROW = 0.9 * math.pi  # in a narrower arc, small details of the object may stay in their bins
_ROUNDS = 3
_TAILS = 3.0  # the degrees of freedom of the offsets' Student distribution
_EDGE_BINS = 5  # over which a change of slope is measured, and around which it protects
_EDGE = 4.0  # in standard deviations: the change of slope that marks an edge
_JUMP = 5.0  # in standard deviations: the jump that ends a band


class Stripes(NamedTuple):
    """What a detector's pixels add to the line integrals. Both parts are (row, 1, bin)."""

    offsets: np.ndarray
    drift: np.ndarray  # from the middle of the scan to its end

    def subtract_from(self, y: np.ndarray) -> None:
        y -= self.offsets
        for row in np.flatnonzero(self.drift.any((1, 2))):
            y[row] -= np.linspace(-1, 1, y.shape[1], dtype=np.float32)[:, None] * self.drift[row]


def striped_widths(y: np.ndarray, axis: float, arc: float) -> list[int]:
    """Return those of `WIDTHS` at which many pixels of these rows have stripes."""
    lines = _pooled(y)
    mirrored = _mirrored(lines.mean(1), axis, WIDTHS)
    found: list[int] = []
    for width in _usable(WIDTHS, y.shape[-1]):
        ratios = _measure(_widened(lines, width), mirrored[width]).ratios
        ratios = ratios * np.clip(arc / math.pi, 0.4, 1)  # in a narrow arc, more of the object stands still
        chance = 1 / math.sqrt(ratios.size)
        in_a_part = np.mean(ratios > 1.5 * _SIGNIFICANT + 12 * chance) > 0.15
        throughout = np.median(ratios) > _SIGNIFICANT + 3 * chance
        if (in_a_part or throughout) and (found or width < (WIDTHS[-1] if arc > _NARROW else 2)):
            found.append(width)
    return found


def find_stripes(y: np.ndarray, axis: float, arc: float, widths: Collection[int]) -> Stripes:
    """Return the single stripes and the bands in `y`, and its many faint stripes at these `widths`."""
    lines = _pooled(y)
    bins = y.shape[-1]
    times = _pooled(np.linspace(-1, 1, y.shape[1], dtype=np.float32)[None, :, None])[0]
    offsets, drift = np.zeros((2, len(y), 1, bins), np.float32)
    mirrored = _mirrored(lines.mean(1), axis, [w for w in WIDTHS if w <= max(widths, default=1)])
    offsets[:, 0] = _bands(lines, axis, np.pad(mirrored[1][0], [(0, 0), (1, 1)]))
    for width in _usable({1, *widths}, bins):
        coarse = _widened(lines - offsets - drift * times, width)
        found = _measure(coarse, mirrored[width])
        variance = found.variance * (width in widths)
        outliers = _outliers(found, variance, axis, arc) if width == 1 else np.zeros_like(variance)
        offsets[:, 0] += _stretched(_pattern(found, variance, outliers), width, bins)
        if variance.any():
            changing = _measure(coarse - coarse.mean(1, keepdims=True), mirrored[width], times)
            # An object near the axis moves slowly too, so stripes drift only where there are some.
            variance = np.minimum(changing.variance, 2 * variance)
            variance *= np.mean(changing.ratios > _SIGNIFICANT, -1, keepdims=True) > 0.15
            drift[:, 0] += _stretched(_pattern(changing, variance, 0 * variance), width, bins)
    return Stripes(offsets, drift)


def has_layers(y: np.ndarray, axis: float) -> np.ndarray:
    """Return for each row whether layers or windings around the axis fill much of the detector."""
    lines = _pooled(y)
    mirrored = _mirrored(lines.mean(1), axis, WIDTHS[:2])
    shares = [_measure(_widened(lines, width), mask).mirrored[0].mean(-1) for width, mask in mirrored.items()]
    return np.asarray(np.max(shares, 0) > 0.25)


class _Measured(NamedTuple):
    """What the views of each row share, as (row, bin) without the two outermost bins."""

    d: np.ndarray
    error: np.ndarray  # var(e)
    mirrored: np.ndarray  # (2, row, bin), as `_mirrored` gives it
    variance: np.ndarray  # var(s)
    ratios: np.ndarray  # (row, window): the power of d over that of e


def _measure(lines: np.ndarray, mirrored: np.ndarray, course: np.ndarray | None = None) -> _Measured:
    """Measure the stripes that are constant, or else that follow a `course` (range, 1) over the scan."""
    ranges = lines.shape[1]
    orders = np.arange(1, 4) if course is None else np.arange(2, 5)
    course = np.ones((ranges, 1), np.float32) if course is None else course
    curvature = np.diff(lines, 2)
    usual = (course * curvature).sum(1, keepdims=True) / np.square(course).sum()
    roughness = uniform_filter1d(np.square(curvature - course * usual), 7).clip(0)
    roughness[:, 1:-1] += (roughness[:, :-2] + roughness[:, 2:]) / 2
    roughness[:, [0, -1]] *= 2
    weights = course / (roughness + 0.1 * roughness.mean(1, keepdims=True) + 1e-12)  # smooth parts count most
    weights /= (weights * course).sum(1, keepdims=True)
    d = (weights * curvature).sum(1)
    errors = weights * (curvature - course * d[:, None])

    # What changes slowly over the scan also has a mean, which is about as large.
    waves = np.sqrt(2) * np.cos(np.pi * orders[:, None] * (np.arange(ranges) + 0.5) / ranges)
    slow = waves.astype(np.float32) @ errors
    error = np.maximum(np.square(errors).sum(1), uniform_filter1d(np.square(slow).mean(1), 7))
    error = uniform_filter1d(error.astype(float), 5).clip(1e-14)
    moving = _moves(d, slow)
    slow = np.square(np.diff(slow))
    remains = np.max([_typical(v) for v in (slow.mean(1), 0.7 * slow[:, 0])], 0)
    remains = np.maximum(remains, 1.2 * _typical(np.square(np.diff(errors)).sum(1)))
    squares = np.square(np.diff(d))
    mirrored = mirrored | moving
    doubtful = mirrored[1, :, 1:]
    sure = (~doubtful).sum(-1, keepdims=True)
    elsewhere = np.take_along_axis(np.sort(np.where(doubtful, np.inf, squares), -1), sure // 2, -1)
    elsewhere = np.where(sure >= max(_WINDOW / 2, doubtful.shape[-1] / 5), elsewhere, 0)
    power = 1.2 * _typical(np.where(doubtful, 1.3 * elsewhere, squares))
    ratios = power / (remains + 20 * _FAINTEST**2)  # a third difference has 20 times the variance
    variance = (power - remains) / 20 * (ratios > 0.75 * _SIGNIFICANT)
    centers = np.linspace(0, 1, ratios.shape[-1] + 2)[1:-1] * (d.shape[-1] - 1)
    spread = np.stack([np.interp(np.arange(d.shape[-1]), centers, row) for row in variance])
    return _Measured(d.astype(float), error, mirrored, spread, ratios)


def _moves(d: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return the bins where the `changes` of d, (row, order, bin), are mostly a shift, as a winding's are."""
    slope = np.gradient(d, axis=-1)[:, None]
    products = np.stack(np.broadcast_arrays(changes * slope, changes**2, slope**2))
    shared, changed, sloped = uniform_filter1d(products.astype(float), 9)
    likeness = shared / np.sqrt((changed * sloped).clip(1e-30))
    return np.asarray(maximum_filter1d((abs(uniform_filter1d(likeness, _WINDOW)) > 0.65).any(1), _WINDOW))


def _typical(squares: np.ndarray) -> np.ndarray:
    """Return about the mean of (row, bin) in overlapping windows, as a median that no lone edge moves."""
    width = min(_WINDOW, squares.shape[-1])
    count = math.ceil((squares.shape[-1] - width) / (width // 2)) + 1
    starts = np.linspace(0, squares.shape[-1] - width, count).round().astype(int)
    windows = sliding_window_view(uniform_filter1d(squares, 5), width, -1)[:, starts]
    return np.asarray(np.partition(windows, width // 2, -1)[..., width // 2].clip(0), float)


def _mirrored(profiles: np.ndarray, axis: float, widths: Collection[int]) -> dict[int, np.ndarray]:
    """Return two masks for each width: the bins that the axis's far side mirrors, and those that it may.

    `profiles` are the views' means, (row, bin). The masks lack the two outermost bins.
    """
    bins = profiles.shape[-1]
    found = np.zeros(profiles.shape, bool)
    # Beyond the reach of an offset detector's short side, layers cannot be told from stripes.
    reach = min(axis, bins - 1 - axis)
    unpaired = (abs(np.arange(bins) - axis) > reach + 4) & (reach >= _WINDOW / 4)
    masks = {}
    for width in _usable(widths, bins):
        details = scipy.ndimage.gaussian_filter1d(profiles.astype(float), width, order=2, mode="nearest")
        details -= uniform_filter1d(details, 14 * width + 1)
        middle, symmetric = _middle(details, axis, width)
        places = 2 * middle - np.arange(bins)
        low = np.floor(places).astype(int).clip(0, bins - 2)
        far = np.take_along_axis(details, low, -1)
        far += (places - low) * (np.take_along_axis(details, low + 1, -1) - far)
        inside = (places >= 0) & (places <= bins - 1)
        shared, power = uniform_filter1d([2 * details * far * inside, details**2 + far**2], 8 * width + 1)
        likeness = shared / (power + 1e-14)

        window = _WINDOW * width + 1
        layers = symmetric & (
            uniform_filter1d(likeness, window) > 0.45 * uniform_filter1d(1.0 * inside, window)
        )
        usual = np.quantile(details[:, :: width + 1] ** 2, 0.4, -1, keepdims=True)
        lone = (likeness > 0.7) & (power > 50 * usual)
        # A stripe may stand out even among layers.
        own, other = uniform_filter1d([details**2, far**2], 4 * width + 1)
        matched = ~inside | (own < 10 * maximum_filter1d(other, 8 * width + 1) + 1e-14)
        found |= maximum_filter1d(layers & inside, window // 2) & matched
        found |= maximum_filter1d(lone, 2 * width + 1)
        found |= unpaired & (found[:, ~unpaired].mean(-1, keepdims=True) > 0.5)
        masks[width] = _widened(np.stack([found, found | unpaired]), width)[..., 1:-1] > 0
    return masks


def _middle(details: np.ndarray, axis: float, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the bin near the axis about which each row is most symmetric, and whether that is beyond chance.

    A tilt, or an object a little off the axis, moves the middle of its layers. It is tried in quarter bins.
    """
    bins = details.shape[-1]
    even = details / np.sqrt(uniform_filter1d(details**2, 24 * width + 1).clip(0) + 1e-14)
    size = scipy.fft.next_fast_len(2 * bins, real=True)
    sums = 2 * scipy.fft.irfft(scipy.fft.rfft(even, size) ** 2, 2 * size)
    reach = round(4 * max(4, bins / 50))
    tried = np.arange(round(4 * axis) - reach, round(4 * axis) + reach + 1).clip(0, 4 * bins - 4)
    shared = bins - abs(tried / 2 - (bins - 1))
    likeness = sums[:, tried] / shared
    beyond_chance = likeness.max(-1, keepdims=True) > min(0.75, 3 * math.sqrt(5 * width / shared.mean()))
    return np.where(beyond_chance, tried[likeness.argmax(-1)][:, None] / 4, axis), beyond_chance


def _outliers(found: _Measured, variance: np.ndarray, axis: float, arc: float) -> np.ndarray:
    """Return the squared heights of the stripes of up to three bins that stand out of a smooth profile."""
    bins = found.d.shape[-1]
    slopes = np.pad(found.d, [(0, 0), (1, 0)]).cumsum(-1)  # between each bin and the one before
    usual = np.median(found.d**2, -1, keepdims=True) / 0.455
    sigma = np.sqrt(np.maximum(found.error / 2 + variance, usual / 6))
    heights = np.zeros_like(found.d)
    for width in (1, 2, 3) if arc > _NARROW else (1,):
        around = sliding_window_view(slopes, width + 3, -1)
        chord = around[..., 1:-1].mean(-1, keepdims=True)
        rises = (around[..., 1:-2] - chord).cumsum(-1)
        height = abs(rises).max(-1)
        bent = np.maximum(abs(around[..., 0] - chord[..., 0]), abs(around[..., -1] - chord[..., 0]))
        noise = sigma[:, 1 : bins - width]
        tall = height > np.maximum(_OUTLIER * (1 + width) / 2 * noise, _FAINTEST_OUTLIER)
        step = abs(chord[..., 0] - (around[..., 0] + around[..., -1]) / 2) * (width + 1)  # as at a thin wall
        tall &= step < np.minimum(0.1 * height + 4 * noise, 0.25 * height)
        found_here = tall & (bent < 0.1 * height + np.minimum(4 * noise, np.minimum(0.2 * height, 0.03)))
        for k in range(width):
            part = heights[:, 1 + k : bins - width + k]
            np.maximum(part, found_here * rises[..., k] ** 2, out=part)
    # A wire on the axis is its own mirror image.
    return np.asarray(heights * ~found.mirrored[0] * (abs(np.arange(bins) + 1 - axis) > 1.5))


def _pattern(found: _Measured, variance: np.ndarray, outliers: np.ndarray) -> np.ndarray:
    """Return s as (row, bin), given var(s) and the squared heights of single stripes."""
    s = np.zeros((len(variance), variance.shape[-1] + 2))
    rows = variance.any(-1) | outliers.any(-1)
    if not rows.any():
        return s
    d, error, variance, outliers = (v[rows] for v in (found.d, found.error, variance, outliers))
    unexplained = uniform_filter1d(d**2, 3) - 12 * variance - 4 * maximum_filter1d(outliers, 5)
    error = 2 * error + 0.01 * variance + 4 * found.mirrored[1, rows] * unexplained.clip(0)
    first = _offsets(d, error, variance, outliers, np.ones_like(d))
    kinks = (_EDGE_BINS * uniform_filter1d(d - np.diff(first, 2), _EDGE_BINS)) ** 2
    edges = maximum_filter1d((kinks - _EDGE**2 * (variance + _EDGE_BINS * error / 2)).clip(0), _EDGE_BINS)
    s[rows] = _offsets(d, error + edges / 2, variance, outliers, edges == 0)
    return s


def _offsets(
    d: np.ndarray, error: np.ndarray, variance: np.ndarray, outliers: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Return s, given the least var(e) and the typical var(s). Both grow where the solution needs it."""
    variance, outliers, free = (np.pad(v, [(0, 0), (1, 1)], "edge") for v in (variance, outliers, free))
    possible = (variance > 0) | (outliers > 0)
    spread, remains = variance + outliers, error
    for _ in range(_ROUNDS):
        s = _solve(d, 1 / remains, 1 / (spread + 1e-18)) * possible
        spread = (_TAILS * variance + free * s**2) / (_TAILS + 1) + outliers
        remains = error + uniform_filter1d((np.diff(s, 2) - d) ** 2, 3).clip(0)
    return s


def _solve(d: np.ndarray, w: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the s that minimises Σ w (∇²s − d)² + Σ p s² in each row. All rows make one banded system."""
    w, pull = (np.pad(v, [(0, 0), (2, 2)]) for v in (w, w * d))
    before, own, after = w[:, :-2], w[:, 1:-1], w[:, 2:]
    diagonal = p + (before + 4 * own + after) * (1 + 1e-12)
    bands = np.stack([diagonal, -2 * (own + after), after]).reshape(3, -1)
    s = scipy.linalg.solveh_banded(bands, np.diff(pull, 2).ravel(), lower=True, check_finite=False)
    return np.asarray(s.reshape(p.shape))


def _bands(lines: np.ndarray, axis: float, layers: np.ndarray) -> np.ndarray:
    """Return the offsets of whole bands of pixels, such as a detector's modules, as (row, bin).

    A band ends in a jump from one bin to the next, with the same slope on both sides. No object does that.
    """
    rows, _, bins = lines.shape
    slope = np.diff(lines.mean(1))
    excess = np.pad(slope[:, 1:-1] - (slope[:, :-2] + slope[:, 2:]) / 2, [(0, 0), (1, 1)])
    usual = np.median(abs(excess), -1) / MEDIAN_SIZE
    row, k = np.nonzero(abs(excess) > np.maximum(0.8 * _JUMP * usual, _FAINTEST_OUTLIER)[:, None])
    around = np.pad(slope, [(0, 0), (4, 4)], "edge")[row[:, None], k[:, None] + np.arange(9)]
    left, right = np.median(around[:, :4], -1), np.median(around[:, 5:], -1)
    around -= (left + right)[:, None] / 2
    jumps, levels = around[:, 4], np.pad(around, [(0, 0), (1, 0)]).cumsum(-1)
    # A band's jump lasts, unlike that beside one or two bad pixels, and is the same in every view.
    lasting = np.median(levels[:, 5:], -1) - np.median(levels[:, :5], -1)
    slopes = np.diff(lines[row[:, None], :, k[:, None] + np.arange(-1, 3)], axis=1)
    scatter = abs(slopes[:, 1] - (slopes[:, 0] + slopes[:, 2]) / 2 - jumps[:, None]).mean(-1)
    irregular = 3 * np.abs([around[:, 3], around[:, 5], left - right, lasting - jumps]).max(0)
    far = np.round(2 * axis - 1 - k[:, None] + np.arange(-2, 3)).astype(int).clip(0, bins - 2)
    mirrored = (-np.sign(jumps)[:, None] * excess[row[:, None], far]).max(-1, initial=0) > abs(jumps) / 3
    real = abs(jumps) > np.max([_JUMP * usual[row] / 1.5 + 2.5 * scatter, irregular], 0)
    real &= ~mirrored & ~layers[row, k]
    offsets = np.zeros((rows, bins))
    offsets[row[real], k[real] + 1] = jumps[real]
    for line in np.unique(row[real]):
        steps = offsets[line].cumsum()
        # Which side of a lone jump is right cannot be told, so it becomes a slow rise.
        level = scipy.ndimage.median_filter(steps, bins // 4 | 1, mode="nearest")
        offsets[line] = steps - scipy.ndimage.gaussian_filter1d(level, bins / 32, mode="nearest")
    return offsets


def _usable(widths: Collection[int], bins: int) -> list[int]:
    return sorted(width for width in widths if width == 1 or bins >= 64 * width)


def _pooled(y: np.ndarray) -> np.ndarray:
    """Return the means over ranges of views."""
    views = y.shape[1]
    count = min(views, _RANGES)
    ends = np.arange(count + 1) * views // count
    return np.stack([y[:, first:stop].mean(1) for first, stop in pairwise(ends)], 1)


def _widened(lines: np.ndarray, width: int) -> np.ndarray:
    whole = lines.shape[-1] // width * width
    return np.asarray(sum(lines[..., k:whole:width] * np.float32(1 / width) for k in range(width)))


def _stretched(pattern: np.ndarray, width: int, bins: int) -> np.ndarray:
    """Interpolate a pattern whose samples are `width` bins wide onto all bins."""
    if width == 1:
        return pattern
    if not pattern.any():
        return np.zeros((len(pattern), bins))
    places = ((np.arange(bins) + 0.5) / width - 0.5)[:, None]
    nearest = np.floor(places).astype(int) + np.arange(-2, 4)
    lanczos = np.sinc(places - nearest) * np.sinc((places - nearest) / 3)
    return np.asarray((pattern[:, nearest.clip(0, pattern.shape[-1] - 1)] * lanczos).sum(-1))
