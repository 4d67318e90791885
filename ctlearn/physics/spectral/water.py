"""The water correction of a conventional scanner, which is exact for water and leaves bone's artefacts."""

import math

import torch
from torch import Tensor

from ctlearn.physics.spectral.materials import components
from ctlearn.physics.spectral.model import SpectralModel
from ctlearn.physics.spectrum import Spectrum

_BODY = 200.0  # millimetres of water, behind which the channels' noise and hardness are judged
_RAYS = 1 << 16  # corrected at a time on a CPU


def correct_for_water(
    sinogram: Tensor, photons: Tensor | None, spectrum: Spectrum, water: float
) -> tuple[Tensor, Tensor | None]:
    """Return the line integrals at one energy, where water attenuates by `water`, and their photons.

    The photons are those that give the corrected readings their true noise behind a body.
    """
    pairs = zip(sinogram, spectrum.weights, strict=True)
    thickness = torch.stack([_thickness(p, Spectrum(spectrum.kev, weights[None])) for p, weights in pairs])
    if photons is not None:
        photons = behind_body(sinogram, photons, spectrum)[0] * math.exp(min(_BODY * water, 20)) / water**2
    return thickness.mul_(water), photons


def behind_body(y: Tensor, photons: Tensor | None, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
    """Behind a body of water: one over the variance of its measured thickness, and the model's two slopes."""
    water = y.new_tensor(components("water"))
    paths = (_BODY * water).reshape(2, *[1] * (y.ndim - 1)).expand(*[-1] * (y.ndim - 1), y.shape[-1])
    p, slopes = SpectralModel(spectrum).linearize(paths)
    counts = (-p).exp() * (1 if photons is None else photons)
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
