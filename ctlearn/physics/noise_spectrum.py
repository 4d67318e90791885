"""The level and the correlation of a scan's noise, from the scan alone.

A scintillator spreads each photon over neighbouring bins. That smooths the noise, but leaves its level at the
low frequencies that an image is made of. So the roughness of a sinogram understates the noise.

Where the scan has air or closely spaced views, `noise_patches` measures that level directly. Otherwise it is
inferred. Neighbouring views are subtracted, which cancels the detector's fixed pattern, and the differences
are cut into short windows along the bins. The windows with the least power at low frequencies hold the least
of the object, and their power at the other frequencies is fitted with

    P(ω) = blur(ω) × (1 + detail / ω³) / photons.

Noise is equally strong in all of these windows, and an object's texture is not. Where even the highest
frequencies vary between windows, the scan is too clean to show a blur, and their level is taken as it is.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.physics.noise_patches import NoiseSpectrum, Sample, measure_spectrum, row_gain, sample_rows
from ctlearn.physics.scan import Scan

MOST_PHOTONS = 1e8  # an estimate stops here, so that a noise-free scan still has finite weights

_WINDOW = 32  # bins
_LOW = 0.7  # in radians per bin: the frequencies below choose the windows, and those above are fitted
_QUIET = 0.12  # the share of the windows that is fitted
_FEWEST = 40  # windows that are fitted, unless that is more than half
_VIEWS = 192  # the pairs that are looked at, at most
_STARVED = 5.0  # counts
_WIDEST = 1.3  # the blur's largest standard deviation, in bins
_CAUTION = 2.0  # in log-likelihood: what a blur, or each e-fold of detail, must gain to be believed
_UNEVEN = (0.8, 1.0)  # the spread of the windows' log power at which texture takes over. Noise has 0.55
_ROUNDING = 1e-5  # of the greatest line integral: no detector's noise is weaker
_BOUND = 1.3  # a measured level may be this far below the true one by chance


class Noise(NamedTuple):
    """Each field has one value for each sinogram, and broadcasts against the scan's."""

    photons: Tensor  # the dose whose white noise is as strong at low frequencies
    correlation: Tensor  # between neighbouring bins
    variance: Tensor  # of one reading, as a share of that white noise's


@torch.no_grad()
def estimate_noise(scan: Scan) -> Noise:
    """Return the level and the correlation of the noise in each of a scan's sinograms."""
    level, correlation, variance = noise_spectrum(scan.replace(photons=None))
    return Noise(level.reciprocal().clamp(1, MOST_PHOTONS), correlation, variance)


@torch.no_grad()
def noise_spectrum(scan: Scan) -> NoiseSpectrum:
    """Return each sinogram's noise, relative to that of its stated dose or else of one photon per ray."""
    shape = (*scan.leading, *[1] * scan.geometry.ndim)
    if scan.geometry.bins < 8:
        return NoiseSpectrum(*(scan.sinogram.new_full(shape, value) for value in (0, 0, 1)))
    sample = sample_rows(scan)
    with torch.autocast(scan.sinogram.device.type, enabled=False):
        fitted = _fit_spectrum(sample)
        measured, certain = measure_spectrum(sample, scan.geometry)
    # The object can only add to what is measured, so that is an upper bound even where it is uncertain.
    better = certain | (_BOUND * measured.level < fitted.level)
    found = NoiseSpectrum(*(one.where(better, other) for one, other in zip(measured, fitted, strict=True)))
    # What a smooth object leaves in a scan without noise is smooth too, and would pass for a wide blur.
    least = (_ROUNDING * sample.y.flatten(1).abs().amax(1)) ** 2
    noisy = found.level * sample.variance.flatten(1).amin(1) > least
    fields = found.level, found.correlation * noisy, found.variance.where(noisy, 1)
    return NoiseSpectrum(*(field.reshape(shape).to(scan.sinogram.dtype) for field in fields))


def _fit_spectrum(sample: Sample) -> NoiseSpectrum:
    filters, low, templates, figures = _model(min(_WINDOW, sample.y.shape[-1]), sample.y.device)
    spectra, flawed = _window_spectra(sample, filters)
    power = spectra.square().sum(-1).mean(1)  # (sinogram, window, frequency)

    order = (power[..., :low].sum(-1).clamp(1e-30, 1e30).log() + 200 * flawed).argsort(dim=-1, stable=True)
    sound = (flawed == 0).sum(-1, keepdim=True).clamp_min(min(8, order.shape[-1]))
    count = (_QUIET * sound).clamp_min(_FEWEST).minimum(sound / 2).ceil()
    chosen = ((order.argsort(-1) < count) / count)[..., None]
    first = spectra.shape[-2] - templates.shape[-1]  # of the fitted frequencies
    mean = (chosen * power[..., first:]).sum(1).clamp_min(1e-30)

    # Whittle's likelihood, with each template at its best level. Half of the values are independent.
    levels = (mean[:, None] / templates).mean(-1)
    misfit = (levels.log() + templates.log().mean(-1)) * count * mean.shape[-1] / 2
    best = (misfit + figures[:, 2]).argmin(-1)
    level = levels.gather(1, best[:, None])[:, 0]
    correlation, variance = figures[best, :2].unbind(-1)
    if spectra.shape[1] == 2:
        shared = (chosen * (spectra[:, 0] * spectra[:, 1]).sum(-1)[..., first:]).sum(1) / mean
        gain = row_gain(shared.mean(-1), correlation)
        level, variance = level * gain, variance / gain

    top = max(1, (spectra.shape[-2] - low) * 2 // 5)
    highest = spectra[:, 0, :, -top:].square().sum(-1) / mean[:, None, -top:]
    logs = highest.mean(-1, keepdim=True).clamp_min(1e-9).log()
    center = (chosen * logs).sum(1, keepdim=True)
    spread = (chosen * (logs - center).square()).sum((1, 2)).sqrt()
    spread += 0.2 * (flawed >= 1).any(-1)  # constant air is a further sign of a scan without noise
    texture = ((spread - _UNEVEN[0]) / (_UNEVEN[1] - _UNEVEN[0])).clamp(0, 1)
    level = level.log().lerp(mean[:, -top:].log().mean(-1) + center.flatten(), texture).exp()
    return NoiseSpectrum(level, correlation * (1 - texture), variance ** (1 - texture))


def _window_spectra(sample: Sample, filters: Tensor) -> tuple[Tensor, Tensor]:
    """Return the spectra of the differences between views, in units of the sample's expected noise.

    They are (sinogram, row of a pair, window, frequency, real and imaginary part). The second result is
    (sinogram, window): zero, or the share of a window's readings that are masked, clipped, padded or starved.
    """
    width, views = filters.shape[0], sample.y.shape[2]
    step = math.ceil((views - 1) / _VIEWS) or 1

    def pairs(values: Tensor) -> Tensor:
        first, second = values[:, :, :-1:step], values[:, :, 1::step]
        both = torch.stack([first, second]) if views > 1 else values[None]
        return both.unfold(-1, width, width // 2).flatten(3, 5)

    windows = pairs(sample.y)
    difference = windows[0] - windows[1:].sum(0)
    taper = filters.square().sum(-1)
    variance = (pairs(sample.variance).sum(0) @ taper)[..., None] / taper.sum()
    spectra = (difference @ filters * variance.rsqrt()).unflatten(-1, (-1, 2))
    flawed = pairs(sample.flawed).mean((0, 2, -1))
    flawed = flawed.where(flawed > 0.1, 0)
    # Where hardly a photon arrives, the logarithm is clipped, and looks quieter than it is.
    logs = spectra[..., :3, :].square().sum(-1).mean((1, 3)).clamp_min(1e-30).log()
    rough = (logs * (flawed == 0)).sum(-1, keepdim=True) / (flawed == 0).sum(-1, keepdim=True).clamp_min(1)
    starved = variance[:, 0, :, 0].log() + rough > math.log(2 / _STARVED)
    return spectra, flawed + 0.1 * starved


@functools.lru_cache(maxsize=8)
def _model(width: int, device: torch.device) -> tuple[Tensor, int, Tensor, Tensor]:
    """Return what the fit needs for windows of this width.

    These are the filters (bin, 2 × frequency), the number of low frequencies, the templates of the power at
    the fitted ones (template, frequency), and each one's correlation, variance and handicap (template, 3).
    """
    with torch.inference_mode(False), torch.device("cpu"):
        bins = torch.arange(width, dtype=torch.float64)
        centers = math.tau * torch.arange(2, width // 2 + 1) / width
        waves = (math.pi * (bins + 0.5) / width).sin()[:, None] ** 2 * (1j * bins[:, None] * centers).exp()
        trends = torch.linalg.qr(torch.linalg.vander(bins / width, N=3)).Q.to(waves.dtype)
        waves = waves - trends @ (trends.T @ waves)
        waves = waves / waves.abs().square().sum(0).sqrt()
        low = max(1, int((centers < _LOW).sum()))
        # The taper ties each frequency to its neighbours. So the one next to those that chose the windows
        # is too quiet in them, and is left out, unless the windows are too short to spare it.
        first = low + (width > _WINDOW // 2)

        omega = math.pi * (torch.arange(256, dtype=torch.float64) + 0.5) / 256
        gains = ((1j * omega[:, None] * bins).exp().conj() @ waves).abs().square()
        gains = (gains + ((1j * omega[:, None] * bins).exp() @ waves).abs().square())[:, first:]
        sigma, lag = torch.linspace(0.3, _WIDEST, 21, dtype=torch.float64)[:, None], torch.arange(-6.0, 7)
        sampled = (-((lag / sigma) ** 2) / 2).softmax(-1) @ (lag[:, None] * omega).cos()
        discrete = (sigma**2 * (omega.cos() - 1)).exp()
        blurs = torch.cat([torch.ones(1, 256), sampled, sampled.lerp(discrete, 0.5), discrete]).square()
        details = torch.cat([torch.zeros(1), torch.logspace(-1.5, 1, 11)])[:, None, None]
        templates = (blurs * (1 + details / omega**3)).flatten(0, 1) @ (gains / gains.sum(0))
        variance = blurs.mean(-1)
        correlation = ((blurs * omega.cos()).mean(-1) / variance).round(decimals=6)
        handicap = _CAUTION * ((correlation > 0) + (3 * details[..., 0]).log1p())
        figures = torch.stack(torch.broadcast_tensors(correlation, variance, handicap), -1).flatten(0, 1)
        filters = torch.view_as_real(waves).flatten(1)
        return filters.float().to(device), low, templates.float().to(device), figures.float().to(device)
