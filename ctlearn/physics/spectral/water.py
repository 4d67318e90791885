"""The water correction of a conventional scanner, which is exact for water and leaves bone's artefacts."""

import math

import torch
from torch import Tensor

from ctlearn.physics.scan import Scan
from ctlearn.physics.spectral.materials import components
from ctlearn.physics.spectral.model import SpectralModel
from ctlearn.physics.spectrum import Spectrum

_BODY = 200.0  # millimetres of water, behind which the channels' noise and hardness are judged
_RAYS = 1 << 16  # corrected at a time on a CPU


def water_corrected(scan: Scan) -> Scan:
    """A spectral scan as a plain one, in each of whose channels water attenuates by `scan.water`.

    Its `photons` are those that give the corrected readings their true noise behind a body.
    """
    assert scan.spectrum is not None
    kev, photons = scan.spectrum.kev, None
    pairs = zip(scan.sinogram, scan.spectrum.weights, strict=True)
    sinogram = torch.stack([_thickness(p, Spectrum(kev, weights[None])) for p, weights in pairs]).mul_(
        scan.water
    )
    if scan.photons is not None:
        photons = behind_body(scan)[0] * math.exp(min(_BODY * scan.water, 20)) / scan.water**2
    return scan.replace(sinogram=sinogram, photons=photons, spectrum=None)


def summed(scan: Scan) -> Scan:
    """The scan of one channel that the counts of all channels add up to."""
    assert scan.spectrum is not None
    assert scan.photons is not None
    y, weights = scan.sinogram, scan.spectrum.weights
    photons = scan.photons.reshape((1,) * (y.ndim - scan.photons.ndim) + scan.photons.shape)
    photons = photons.expand(len(y), *photons.shape[1:])
    total = photons.sum(0, keepdim=True)
    shares = (
        (photons / total).reshape(len(y), -1, photons.shape[-1]).mean(1).to(weights)
    )  # (channel, bin or 1)
    weights = (weights.reshape(len(y), -1, weights.shape[-1]) * shares[..., None]).sum(0, keepdim=True)
    return scan.replace(
        sinogram=-((photons * (-y).exp()).sum(0, keepdim=True) / total).log(),
        photons=total,
        spectrum=Spectrum(scan.spectrum.kev, weights.squeeze(1)),
        electronic_noise=scan.electronic_noise * len(y) ** 0.5,
    )


def behind_body(scan: Scan) -> tuple[Tensor, Tensor]:
    """Behind a body of water: one over the variance of its measured thickness, and the model's two slopes."""
    assert scan.spectrum is not None
    y = scan.sinogram
    water = y.new_tensor(components("water"))
    paths = (_BODY * water).reshape(2, *[1] * (y.ndim - 1)).expand(*[-1] * (y.ndim - 1), y.shape[-1])
    p, slopes = SpectralModel(scan.spectrum).linearize(paths)
    counts = (-p).exp() * (1 if scan.photons is None else scan.photons)
    return counts * torch.tensordot(water, slopes, 1) ** 2, slopes


def _thickness(sinogram: Tensor, spectrum: Spectrum) -> Tensor:
    """The millimetres of water that would give each reading of one channel."""
    model, water = SpectralModel(spectrum), sinogram.new_tensor(components("water"))
    rows = sinogram.detach().reshape(-1, sinogram.shape[-1])
    thickness, size = torch.zeros_like(rows), max(1, _RAYS // rows.shape[-1]) if rows.is_cpu else len(rows)
    for measured, t in zip(rows.split(size), thickness.split(size), strict=True):
        # p is concave in the thickness, so Newton's steps approach from below and cannot overshoot.
        for _ in range(4):
            p, slopes = model.linearize(water[:, None, None] * t.clamp_min_(0))
            t += (measured - p[0]) / torch.tensordot(water, slopes[:, 0], 1)
    return thickness.reshape(sinogram.shape)
