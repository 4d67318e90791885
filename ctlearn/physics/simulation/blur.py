"""The blur of a focal spot and of a detector, as it falls on objects near the centre of the field."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from ctlearn.devices import send
from ctlearn.geometry import Beam, ConeBeam, FanBeam, ParallelBeam, PoseBeam

_FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in standard deviations


def blur(integrals: Tensor, beam: Beam, focal_spot: float, detector_blur: float) -> Tensor:
    """Line integrals as measured after the intensities have spread over the detector.

    Both blurs are Gaussian, and given by their full width at half maximum in mm. On the detector, the focal
    spot's is M - 1 times as wide as on the anode, at magnification M.
    """
    if not focal_spot and not detector_blur:
        return integrals
    magnification, pitches = _layout(beam)
    sigma = math.hypot(focal_spot * (magnification - 1), detector_blur) / _FWHM
    return blur_cells(integrals, [sigma / pitch for pitch in pitches])


def blur_cells(integrals: Tensor, sigmas: list[float]) -> Tensor:
    """Blur the intensities by Gaussians with these standard deviations, in bins and then in rows."""
    intensity = (-integrals).exp()
    for axis, sigma in zip((-1, -2), sigmas, strict=False):
        spread = send(_spread(intensity.shape[axis], sigma), intensity.device, intensity.dtype)
        intensity = (intensity.movedim(axis, -1) @ spread).movedim(-1, axis)
    return -intensity.clamp_min(torch.finfo(intensity.dtype).tiny).log().contiguous()


def _layout(beam: Beam) -> tuple[float, list[float]]:
    """The magnification at the centre, and the pitch of the bins and of any rows."""
    if isinstance(beam, PoseBeam):
        far, near = (
            (point - beam.source).detach().norm(dim=-1) for point in (beam.detector_center, beam.isocenter())
        )
        steps = (beam.bin_step, beam.row_step)
        return float((far / near).mean()), [float(step.detach().norm(dim=-1).mean()) for step in steps]
    if isinstance(beam, ConeBeam):
        return beam.fan.magnification, [beam.bin_size, beam.row_size]
    assert isinstance(beam, FanBeam | ParallelBeam)
    return beam.magnification if isinstance(beam, FanBeam) else 1.0, [beam.bin_size]


def _spread(cells: int, sigma: float) -> Tensor:
    """(from, to). The discrete Gaussian has the variance σ² even where σ is less than a cell."""
    index = np.arange(cells)
    kernel = scipy.special.ive(index, sigma**2)
    weights = torch.from_numpy(np.where(kernel > 1e-12, kernel, 0)[abs(index[:, None] - index)])
    return weights / weights.sum(0)
