"""Counting statistics, Poisson photons plus Gaussian electronic noise, and other statistics of a scan."""

import math

import torch
from torch import Tensor

from ctlearn.operators import Projector
from ctlearn.physics.noise_patches import noise_growth
from ctlearn.physics.noise_spectrum import Noise, estimate_noise, noise_spectrum
from ctlearn.physics.scan import Scan

FEWEST_COUNTS = 0.5  # stands in for zero and negative readings, which have no logarithm
MEDIAN_SIZE = 0.6745  # of Gaussian noise, in standard deviations
_PLAUSIBLE = (0.1, 14.0)  # the range of the greatest line integral in which a scan is left as it is
_OPAQUE = 24.0  # a line integral that no dose could measure
_TOO_SMOOTH = 0.01  # of the variance that a stated dose gives
_GAUSSIAN = 1e6  # counts, beyond which a GPU draws them as normal. CUDA's Poisson sampler stops at 2³²


def add_noise(
    integrals: Tensor,
    photons: Tensor,
    electronic_noise: float,
    generator: torch.Generator | int | None = None,
) -> Tensor:
    """The line integrals that a detector would report. `generator` may be a seed."""
    if isinstance(generator, int):
        generator = seeded_generator(generator, integrals.device)
    if integrals.is_mps:  # which has no Poisson sampler
        return add_noise(integrals.cpu(), photons.cpu(), electronic_noise, generator).to(integrals.device)
    counts = _poisson(photons * (-integrals).exp(), generator)
    if electronic_noise:
        counts += torch.empty_like(counts).normal_(0, electronic_noise, generator=generator)
    return -(counts.clamp_min(FEWEST_COUNTS) / photons).log()


def seeded_generator(seed: int, device: torch.device) -> torch.Generator:
    """Return a generator with which `add_noise` can draw for data on that device."""
    return torch.Generator("cpu" if device.type == "mps" else device).manual_seed(seed)


def _poisson(mean: Tensor, generator: torch.Generator | None) -> Tensor:
    if mean.is_cpu:
        return torch.poisson(mean, generator)
    normal = mean.addcmul(mean.sqrt(), torch.empty_like(mean).normal_(generator=generator))
    return torch.poisson(mean.clamp_max(_GAUSSIAN), generator).where(mean < _GAUSSIAN, normal.detach())


def inverse_variance(scan: Scan, floor: Tensor | float = 0.0) -> Tensor:
    """Return one over each line integral's variance, or zero where the scan's mask ignores the ray.

    For correlated noise, it is the variance of white noise that is as strong at low frequencies. `floor` adds
    the variance of a model's own error.
    """
    counts = (ray_photons(scan) * (-scan.sinogram.clamp_min(0)).exp()).clamp_min(FEWEST_COUNTS)
    weights = counts
    if scan.electronic_noise or isinstance(floor, Tensor) or floor:
        weights = counts / (1 + scan.electronic_noise**2 / counts + floor * counts)
    return weights if scan.mask is None else weights * scan.mask


def robust_sigma(values: Tensor) -> Tensor:
    """Return the standard deviation of zero-mean noise along the last axis, from its median size.

    NaNs are left out, and the result is zero if nothing else is left.
    """
    middle = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    # Sorting puts NaNs last. Unlike `nanmedian`, it is deterministic on a GPU.
    return values.abs().sort(-1).values.gather(-1, middle)[..., 0].nan_to_num(0.0) / MEDIAN_SIZE


def estimate_photons(scan: Scan) -> Tensor:
    """Return the dose that explains each sinogram's noise at low frequencies, to broadcast against it."""
    return estimate_noise(scan).photons


def with_dose(scan: Scan) -> Scan:
    """Return the scan with its photons. If it states none, each ray gets those that explain its noise."""
    return scan if scan.photons is not None else scan.replace(photons=ray_photons(scan), validate=False)


def ray_photons(scan: Scan) -> Tensor:
    """Return the scan's photons, or else for each ray those that explain its noise."""
    if scan.photons is not None:
        return scan.photons
    if scan.spectrum is not None:
        return estimate_photons(scan)
    growth = noise_growth(scan)
    dose = estimate_photons(scan.with_sinogram(growth * scan.sinogram))
    return ((1 - growth) * scan.sinogram.detach().clamp_min(0)).exp_().mul_(dose * growth**2)


def with_same_noise(scan: Scan, sinogram: Tensor, factor: Tensor | float = 1.0) -> Scan:
    """Return the scan with other line integrals, which are `factor` times as noisy as its own.

    A dose that is not stated stays so. The new values must be sound under the scan's mask too.
    """
    if scan.photons is None:
        return scan.with_sinogram(sinogram)
    weights = inverse_variance(scan.replace(mask=None, validate=False)).detach()
    photons = weights * sinogram.detach().clamp_min(0).exp_() / factor**2
    return scan.with_sinogram(sinogram, photons=photons, electronic_noise=0.0)


def order_one(scan: Scan) -> float:
    """Return the power of two that brings the line integrals to order one. It is 1 for any plausible scan.

    A power of two changes no digit, so it does not matter which slices share it.
    """
    low, high = (float(value) for value in scan.sinogram.detach().aminmax())
    peak = max(high, -low)
    most = _PLAUSIBLE[1] if scan.photons is None else _OPAQUE
    if peak == 0 or _PLAUSIBLE[0] <= peak <= most:
        return 1.0
    return 2.0 ** (2 - math.ceil(math.log2(peak)))


def rescaled(scan: Scan, factor: float) -> Scan:
    """Return the scan in another unit of attenuation, with its noise and its water multiplied likewise.

    A stated dose is dropped if it cannot be that of these values, as when they were multiplied without it.
    """
    y = factor * scan.sinogram
    if scan.photons is not None:
        passed = float(scan.sinogram.max()) < _OPAQUE
        if not passed or float(noise_spectrum(scan).level.max()) < _TOO_SMOOTH:
            scan = scan.replace(photons=None)
    estimate = None if scan.estimate is None else factor * scan.estimate
    return with_same_noise(scan, y, factor).replace(water=factor * scan.water, estimate=estimate)


def scan_noise(scan: Scan) -> Noise:
    """Return the scan's noise as estimated, but at the dose that it states, if it states one.

    Readings that are as rough as that dose makes them have not been blurred, whatever their spectrum.
    """
    photons = ray_photons(scan)
    level, correlation, variance = noise_spectrum(scan.replace(photons=photons, validate=False))
    if scan.photons is not None:
        variance = (variance * level).clamp_max(1).maximum(variance)
    return Noise(photons, correlation * (variance < 1), variance)


def object_mean(scan: Scan, values: Tensor) -> Tensor:
    """Each sinogram's mean of `values`, with every ray weighted by how much of the object it meets."""
    weights = scan.sinogram.detach().clamp_min(0) + 1e-9
    axes = tuple(range(-scan.geometry.ndim, 0))
    return (values * weights).sum(axes, keepdim=True) / weights.sum(axes, keepdim=True)


def typical_integral(scan: Scan) -> Tensor:
    """Return the size of the line integrals through each sinogram's object, whatever their sign."""
    y, axes = scan.sinogram.detach(), tuple(range(-scan.geometry.ndim, 0))
    squares, sizes = (torch.linalg.vector_norm(y, order, axes, keepdim=True) for order in (2, 1))
    return squares.square() / sizes.where(sizes > 0, 1)


def typical_weight(scan: Scan, weights: Tensor) -> Tensor:
    """Return each sinogram's geometric mean of `inverse_variance`, over the object's rays that are used."""
    if scan.mask is None:
        return object_mean(scan, weights.log()).exp()
    used = object_mean(scan, scan.mask).clamp_min(1e-12)
    return (object_mean(scan, weights.where(scan.mask, 1).log()) / used).exp()


def typical_attenuation(scan: Scan, A: Projector) -> Tensor:
    """The mean along a ray's way through the grid: a scale for each image that needs no unit of length."""
    lengths = object_mean(scan, A(scan.sinogram.new_ones(scan.grid.shape)))
    integrals = object_mean(scan, scan.sinogram.detach()).clamp_min(1e-6)
    return integrals / lengths.clamp_min(min(scan.grid.spacing))


def is_truncated(scan: Scan) -> Tensor:
    """For each sinogram, whether the object reaches beyond both ends of the detector."""
    y, axes = scan.sinogram, tuple(range(-scan.geometry.ndim, 0))
    first, last = (end.mean(axes, keepdim=True) for end in (y[..., :1], y[..., -1:]))
    return first.minimum(last) > 0.05 * object_mean(scan, y)
