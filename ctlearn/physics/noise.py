"""Counting statistics, Poisson photons plus Gaussian electronic noise, and other statistics of a scan."""

import torch
from torch import Tensor

from ctlearn.operators import Projector
from ctlearn.physics.scan import Scan

FEWEST_COUNTS = 0.5  # stands in for zero and negative readings, which have no logarithm
_MOST_PHOTONS = 1e8  # an estimate stops here, so that a noise-free scan still has finite weights


def add_noise(
    integrals: Tensor,
    photons: Tensor,
    electronic_noise: float,
    generator: torch.Generator | int | None = None,
) -> Tensor:
    """The line integrals that a detector would report. `generator` may be a seed."""
    if isinstance(generator, int):
        generator = torch.Generator("cpu" if integrals.is_meta else integrals.device).manual_seed(generator)
    counts = torch.poisson(photons * (-integrals).exp(), generator)
    if electronic_noise:
        counts += torch.empty_like(counts).normal_(0, electronic_noise, generator=generator)
    return -(counts.clamp_min(FEWEST_COUNTS) / photons).log()


def inverse_variance(scan: Scan, floor: Tensor | float = 0.0) -> Tensor:
    """One over each line integral's variance. `floor` adds the variance of a model's own error."""
    photons = estimate_photons(scan) if scan.photons is None else scan.photons
    counts = (photons * (-scan.sinogram.clamp_min(0)).exp()).clamp_min(FEWEST_COUNTS)
    return counts / (1 + scan.electronic_noise**2 / counts + floor * counts)


def robust_sigma(values: Tensor) -> Tensor:
    """Return the standard deviation of zero-mean noise along the last axis, from its median size.

    NaNs are left out, and the result is zero if nothing else is left.
    """
    return values.abs().nanmedian(-1).values.nan_to_num(0.0) / 0.6745


def estimate_photons(scan: Scan) -> Tensor:
    """The dose that would explain each sinogram's roughness along the bins, shaped to broadcast against it.

    Fine anatomy counts as noise, so the estimate errs low at high doses.
    """
    y, ndim = scan.sinogram.detach(), scan.geometry.ndim
    if y.shape[-1] < 5:
        return y.new_full((), _MOST_PHOTONS)
    # The fourth difference has 70 times the variance of white noise.
    inner = y[..., 2:-2]
    rough = (y.diff(n=4).abs() * (-inner / 2).exp()).flatten(-ndim)
    # Air that was clipped or padded to a constant says nothing about the noise.
    sigma = robust_sigma(rough.masked_fill(rough == 0, torch.nan)) / 70**0.5
    return (sigma**-2).clamp(1, _MOST_PHOTONS).reshape(*scan.leading, *[1] * ndim)


def object_mean(scan: Scan, values: Tensor) -> Tensor:
    """Each sinogram's mean of `values`, with every ray weighted by how much of the object it meets."""
    weights, axes = scan.sinogram.detach().clamp_min(0) + 1e-9, tuple(range(-scan.geometry.ndim, 0))
    return (values * weights).sum(axes, keepdim=True) / weights.sum(axes, keepdim=True)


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
