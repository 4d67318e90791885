"""Measures a scan's noise in small patches of its sinograms.

Noise is independent from view to view, while an object's coarse detail changes smoothly. So each patch is
expanded in polynomials along its views, and in cosines along its bins. The highest polynomials hold noise,
and the lower ones tell which patches hold the least of the object. The two sets are orthogonal, so choosing
by one does not bias the other. The constant terms hold the detector's fixed pattern and the source's flicker.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.geometry import Beam
from ctlearn.physics.scan import Scan

_VIEWS, _BINS = 8, 16  # of a patch
_MOST_BLOCKS, _MOST_ROWS = 48, 6  # the runs of views, and the pairs of rows, that are looked at
_LOW = slice(1, 4)  # the cosines whose power is the noise's level
_QUIET = 2.5  # a patch counts if it is at most this many times as rough as the quietest ones
_AIR = 0.05  # of a sinogram's range: a patch that is no further above its lowest level holds air
_EMPTY = 0.12  # likewise, the most that air reads. A holder's texture could pass for correlated noise
_FEWEST = 12  # patches that make a measurement
_DENSE = 3.5  # bins by which the field's edge may move in a view, for coarse detail to change smoothly
_SIGNIFICANT = 3.0  # standard deviations

# These are logarithms of the variance of the darkest ray over that of an unattenuated one.
_USUAL_GROWTH, _GROWTH_SPREAD = 2.0, 3.0
_LEAST_GROWTH, _MOST_GROWTH = 0.1, 12.0
_LEVELS = 8  # of attenuation, at which the noise is compared
_STEEP = (1.5, 2.5)  # the logarithm of coarse over fine power, beyond the noise's, at which texture rules


class NoiseSpectrum(NamedTuple):
    """The noise of each sinogram, in three numbers."""

    level: Tensor  # the power at low frequencies, over the expected variance
    correlation: Tensor  # between neighbouring bins
    variance: Tensor  # of one reading, as a share of the level


class Sample(NamedTuple):
    """A few pairs of a scan's rows. Each field is float32, (sinogram, row of a pair, view, pair, bin)."""

    y: Tensor
    variance: Tensor  # that of the stated dose, or of one photon per ray
    flawed: Tensor  # one where a reading is clipped or padded, and 0.9 where it is masked


def sample_rows(scan: Scan) -> Sample:
    """Return the rows in which a scan's noise is measured."""
    views, bins = len(scan.geometry), scan.geometry.bins
    rows = math.prod(scan.geometry.shape[1:-1])
    step = math.ceil(rows / _MOST_ROWS)

    def some(values: Tensor) -> Tensor:
        values = values.detach().expand(scan.sinogram.shape).reshape(-1, views, rows, bins)
        first = (step - 1) // 2
        parts = [values[:, :, first:-1:step], values[:, :, first + 1 :: step]] if rows > 1 else [values]
        return torch.stack(parts, 1).float()

    y = some(scan.sinogram)
    variance = y.clamp(-30, 30).exp()
    if scan.photons is not None:
        variance = variance.clamp_min(1) / some(scan.photons)
    flawed = _clipped(y).float()
    if scan.mask is None:
        return Sample(y, variance, flawed)
    # Views that are ignored throughout go last, so that the others become neighbours.
    used = some(scan.mask) > 0
    order = (~used.any(-1, keepdim=True)).byte().argsort(dim=2, stable=True).expand_as(y)
    return Sample(*(values.gather(2, order) for values in (y, variance, flawed.where(used, 0.9))))


def _clipped(y: Tensor) -> Tensor:
    """Return whether a reading is its sinogram's least or greatest, or one of five equal ones in a row.

    Two equal neighbours mean nothing, since many scans are stored in steps as large as their noise.
    """
    axes = (1, 2, 3, 4)
    clipped = (y == y.amin(axes, keepdim=True)) | (y == y.amax(axes, keepdim=True))
    same = y[..., 1:] == y[..., :-1]
    clipped[..., 2:-2] |= same[..., :-3] & same[..., 1:-2] & same[..., 2:-1] & same[..., 3:]
    return clipped


def measure_spectrum(sample: Sample, beam: Beam) -> tuple[NoiseSpectrum, Tensor]:
    """Return each sinogram's noise, and whether air or dense views make it certain that it is noise alone.

    The level is infinite where too few patches are sound.
    """
    if not _holds_patches(sample):
        unknown = sample.y.new_full(sample.y.shape[:1], math.inf)
        return NoiseSpectrum(unknown, unknown, unknown), unknown < 0
    terms, attenuation, sound = _patches(sample)
    terms = terms * _patch_means(sample.variance).rsqrt()[:, None, :, None, None]
    roughness = terms[..., 1:5, 1:8].square().mean((1, 3, 4))

    lowest = _quantile(attenuation, sound, 0.01)
    span = attenuation.amax(1, keepdim=True) - lowest
    air = sound & (attenuation < lowest + _AIR * span) & (lowest < _EMPTY * span)
    air &= roughness <= _QUIET * _quantile(roughness, air, 0.1)
    has_air = air.sum(1, keepdim=True) >= (0.02 * sound.sum(1, keepdim=True)).clamp_min(_FEWEST)
    quiet = sound & (roughness <= _QUIET * _quantile(roughness, sound, 0.03))
    chosen = air.where(has_air, quiet)
    count = chosen.sum(1)

    noise = terms[..., -2:, :]
    weights = (chosen / count[:, None].clamp_min(1))[..., None]
    power = (weights * noise.square().mean((1, 3))).sum(1).clamp_min(1e-30)
    level, correlation, variance = _summary(power, count)
    # The highest polynomial and the lowest cosines are the last to hold any of the object.
    purest = (weights * noise[..., -1, 1:3].square().mean(1)).sum(1).mean(1)
    leaky = purest * (_SIGNIFICANT / count.clamp_min(1).sqrt()).exp() < level / 1.3
    level, correlation, variance = purest.where(leaky, level), correlation * ~leaky, variance.where(~leaky, 1)
    if noise.shape[1] == 2:
        shared = (weights * (noise[:, 0] * noise[:, 1]).mean(2)).sum(1) / power
        gain = row_gain(shared[:, 1:].mean(1), correlation)
        level, variance = level * gain, variance / gain
    enough = count >= _FEWEST
    certain = enough & (has_air[:, 0] | _is_dense(beam))
    return NoiseSpectrum(level.where(enough, math.inf), correlation, variance), certain


def _summary(power: Tensor, patches: Tensor) -> NoiseSpectrum:
    """Return the three numbers of the cosines' mean `power`. The noise is white unless it clearly is not."""
    omega = torch.arange(_BINS, device=power.device) * (math.pi / _BINS)
    low = power[:, _LOW].mean(1)
    high = power[:, _BINS // 2 :].mean(1)
    chance = (_SIGNIFICANT * (0.7 / patches.clamp_min(1)).sqrt()).clamp_min(0.15)
    ratio = (low / high).log()
    # No detector makes noise stronger at high frequencies, so any excess there is the object's.
    white = power[:, 1:].mean(1).where(ratio > -chance, low)
    shape = (power / low[:, None]).clamp_max(1).masked_fill(omega < omega[_LOW.stop], 1)
    shape = torch.cat([shape, shape[:, -1:]], 1)
    area = torch.trapezoid(shape)
    cosine = (torch.arange(_BINS + 1, device=power.device) * (math.pi / _BINS)).cos()
    correlation = (torch.trapezoid(shape * cosine) / area).clamp(1e-3, 0.9)
    # A Gaussian blur of this correlation has damped even the low frequencies by this much.
    damped = (omega[_LOW].square().mean() / (4 * correlation.log())).exp()
    blurred = ratio > chance
    return NoiseSpectrum(
        (low / damped).where(blurred, white),
        correlation * blurred,
        (area / _BINS * damped).where(blurred, 1),
    )


def row_gain(shared: Tensor, correlation: Tensor) -> Tensor:
    """Return the factor by which a blur over the rows lowers the noise's level within one row.

    `shared` is the correlation of neighbouring rows. The object is alike in them too, but no blur spreads
    much further along the rows than along the bins, whose `correlation` is given.
    """
    rows = shared.clamp_min(0).minimum(1.1 * correlation)
    return 1 + 2 * (rows + rows**4 + rows**9)  # a Gaussian correlation, summed over all lags


@torch.no_grad()
def noise_growth(scan: Scan) -> Tensor:
    """Return for each sinogram the κ with which the variance of its values y grows as exp(κ y).

    Line integrals of counted photons have 1. Those of another unit, such as a phase or a reader's integers,
    do not, and κ y is then what they would be. Multiplying y divides κ by the same factor.
    """
    axes = tuple(range(-scan.geometry.ndim, 0))
    y = scan.sinogram.detach()
    peak = y.amax(axes, keepdim=True).maximum(-y.amin(axes, keepdim=True))
    peak = peak.where(peak > 0, 1)
    sample = sample_rows(scan.replace(photons=None))
    if not _holds_patches(sample):
        return _USUAL_GROWTH / peak
    with torch.autocast(y.device.type, enabled=False):
        terms, attenuation, sound = _patches(
            sample._replace(y=sample.y / peak.reshape(-1, 1, 1, 1, 1).float())
        )
    fine, coarse = (
        part.square().mean((1, 3, 4)).clamp_min(1e-16).log()[:, None]
        for part in (terms[..., 4:, 9:], terms[..., 4:, 3:7])
    )
    index = (attenuation.clamp(0, 0.999) * _LEVELS).long()
    levels = sound[:, None] & (index[:, None] == torch.arange(_LEVELS, device=y.device)[:, None])
    quiet = levels & (coarse <= _quantile(coarse.expand_as(levels), levels, 0.3))
    place, count = _mean(attenuation[:, None], quiet), quiet.sum(-1)
    growth = _lower_slope(place, _mean(fine, quiet), count / (0.1 + 0.01 * count))

    # Where the object's texture outweighs the noise, that slope is only an upper bound.
    steepness = _mean(coarse - fine, quiet)
    of_noise = steepness.where(count >= _FEWEST / 2, math.inf).amin(1).nan_to_num(posinf=0)
    steepness = _mean(steepness, count * place**2) - of_noise
    doubt = ((steepness - _STEEP[0]) / (_STEEP[1] - _STEEP[0])).clamp(0, 1)
    growth = growth.lerp(growth.clamp_max(_USUAL_GROWTH), doubt)
    return growth.clamp(_LEAST_GROWTH, _MOST_GROWTH).reshape(peak.shape).to(y.dtype) / peak


def _lower_slope(x: Tensor, y: Tensor, precision: Tensor) -> Tensor:
    """Return the slope of a line through the lowest of some points, which are the last axis.

    Those that lie above the line by more than chance lose their weight. Few points give the usual growth.
    """
    weights, prior = precision, _GROWTH_SPREAD**-2
    for _ in range(5):
        across, up = (values - _mean(values, weights)[:, None] for values in (x, y))
        slope = (weights * across * up).sum(1) + prior * _USUAL_GROWTH
        slope = slope / ((weights * across**2).sum(1) + prior)
        above = (up - slope[:, None] * across).clamp_min(0)
        weights = precision / (1 + precision * above**2)
    return slope


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1) / weights.sum(-1).clamp_min(1e-9)


def _holds_patches(sample: Sample) -> bool:
    return sample.y.shape[2] >= _VIEWS and sample.y.shape[-1] >= _BINS


def _patches(sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
    """Return the patches' terms as (sinogram, row of a pair, patch, polynomial, cosine).

    The other results are (sinogram, patch): its mean value, and whether it is free of flaws.
    """
    polynomials, cosines = _bases(sample.y.device)
    terms = polynomials.T @ (_unfolded(sample.y) @ cosines)
    means = terms[..., 0, 0].mean(1) / math.sqrt(_VIEWS * _BINS)
    return terms, means, _patch_means(sample.flawed) < 0.05


def _unfolded(values: Tensor) -> Tensor:
    """Return a sample's field as (sinogram, row of a pair, patch, view, bin). Patches overlap by half."""
    step = max(_VIEWS // 2, math.ceil(values.shape[2] / _MOST_BLOCKS))
    return values.unfold(2, _VIEWS, step).unfold(4, _BINS, _BINS // 2).flatten(2, 4)


def _patch_means(values: Tensor) -> Tensor:
    return _unfolded(values).mean((1, 3, 4))


def _quantile(values: Tensor, among: Tensor, share: float) -> Tensor:
    """Return a quantile along the last axis of the values where `among` is true, or else infinity."""
    rank = (share * among.sum(-1, keepdim=True)).long()
    return values.where(among, math.inf).sort(-1).values.gather(-1, rank)


def _is_dense(beam: Beam) -> bool:
    """Return whether each view follows the last so closely that coarse detail changes smoothly."""
    turns = beam.vectors().across.detach().diff(dim=0).norm(dim=-1)
    return 0 < float(turns.median()) * beam.bins / 2 < _DENSE


@functools.lru_cache(maxsize=4)
def _bases(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return orthonormal polynomials as (view, degree), and cosines as (bin, frequency)."""
    with torch.inference_mode(False), torch.device("cpu"):
        polynomials = torch.linalg.qr(torch.linalg.vander(torch.linspace(-1, 1, _VIEWS).double())).Q
        polynomials = polynomials * polynomials[-1].sign()
        bins = torch.arange(_BINS)
        cosines = ((bins[:, None] + 0.5) * bins * (math.pi / _BINS)).cos()
        return polynomials.float().to(device), (cosines / cosines.norm(dim=0)).to(device)
