"""The blur of a focal spot and of a detector: as one kernel, or by scanning from several source positions."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ctlearn.devices import on_host, send
from ctlearn.geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam, PoseBeam
from ctlearn.geometry.beam import Vectors

_FWHM = math.sqrt(8 * math.log(2))  # of a Gaussian, in standard deviations
_FAINTEST = 1e-3  # of the brightest source position: the corners of a square of them are left out


def blur(integrals: Tensor, beam: Beam, focal_spot: float, detector_blur: float) -> Tensor:
    """Return line integrals as measured after the intensities have spread by `blur_widths`."""
    if not focal_spot and not detector_blur:
        return integrals
    return blur_cells(integrals, blur_widths(beam, focal_spot, detector_blur))


def blur_widths(beam: Beam, focal_spot: float, detector_blur: float = 0.0) -> list[float]:
    """Return the standard deviation of the blur of an object at the centre, in bins and then in rows.

    Both blurs are Gaussian, and given by their full width at half maximum in mm. On the detector, the focal
    spot's is M - 1 times as wide as on the anode, at magnification M.
    """
    magnification, pitches = magnification_and_pitches(beam)
    sigma = math.hypot(focal_spot * (magnification - 1), detector_blur) / _FWHM
    return [sigma / pitch for pitch in pitches]


def source_positions(beam: Beam, focal_spot: float, samples: int) -> Iterator[tuple[float, Beam]]:
    """Yield the beam from each of several points of a Gaussian focal spot, after that point's share of it.

    `samples` points lie across the spot, and in 3D as many along the rows. They have the spot's variance.
    """
    if samples == 1 or not focal_spot or isinstance(beam, ParallelBeam):
        yield 1.0, beam
        return
    line = (np.arange(samples) - (samples - 1) / 2) * math.sqrt(math.tau / samples)
    points = np.stack(np.meshgrid(line, line if beam.ndim == 3 else [0.0]), -1).reshape(-1, 2)
    weights = np.exp(-(points**2).sum(1) / 2)
    points, weights = (values[weights > _FAINTEST * weights.max()] for values in (points, weights))
    weights /= weights.sum()
    points *= focal_spot / _FWHM / math.sqrt(weights @ points[:, 0] ** 2)
    for weight, (across, up) in zip(weights.tolist(), points.tolist(), strict=True):
        yield weight, _MovedSource(beam, across, up)


def through_spot(project: Callable[[Beam], Tensor], beam: Beam, focal_spot: float, samples: int) -> Tensor:
    """Return the line integrals that the mean intensity over the `source_positions` gives."""
    total = None
    for weight, moved in source_positions(beam, focal_spot, samples):
        if moved is beam:
            return project(beam)
        logs = math.log(weight) - project(moved)
        total = logs if total is None else total.logaddexp(logs)
    assert total is not None
    return -total


@dataclass(frozen=True, eq=False, repr=False)
class _MovedSource(Beam):
    """A beam whose source alone is moved, in mm along the bins and along the rows."""

    beam: Beam
    across: float
    up: float

    def __post_init__(self) -> None:
        self.__dict__.update(ndim=self.beam.ndim, bins=self.beam.bins)

    def __len__(self) -> int:
        return len(self.beam)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.beam.shape

    @property
    def field_radius(self) -> float:
        return self.beam.field_radius

    def default_grid(self) -> Grid:
        return self.beam.default_grid()

    @on_host
    def vectors(self) -> Vectors:
        v = self.beam.vectors()
        return v._replace(source=v.source + self.across * normalize(v.across) + self.up * normalize(v.up))


def blur_cells(integrals: Tensor, sigmas: list[float]) -> Tensor:
    """Blur the intensities by Gaussians with these standard deviations, in bins and then in rows."""
    intensity = (-integrals).exp()
    for axis, sigma in zip((-1, -2), sigmas, strict=False):
        spread = send(_gaussian(intensity.shape[axis], sigma), intensity.device, intensity.dtype)
        with torch.autocast(intensity.device.type, enabled=False):
            intensity = (intensity.movedim(axis, -1) @ spread).movedim(-1, axis)
    return -intensity.clamp_min(torch.finfo(intensity.dtype).tiny).log().contiguous()


def magnification_and_pitches(beam: Beam) -> tuple[float, list[float]]:
    """Return the magnification at the centre, and the pitch of the bins and of any rows."""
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


def _gaussian(cells: int, sigma: float) -> Tensor:
    """Return the (from, to) matrix of the discrete Gaussian, whose variance is σ² even below one cell."""
    index = np.arange(cells)
    kernel = scipy.special.ive(index, sigma**2)
    weights = torch.from_numpy(np.where(kernel > 1e-12, kernel, 0)[abs(index[:, None] - index)])
    return weights / weights.sum(0)
