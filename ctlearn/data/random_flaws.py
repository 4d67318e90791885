"""What sets a real scan apart from exact line integrals, drawn at random.

Some flaws are the same from every side, so that a full scan shows them as part of the object: hardening,
scatter and phase fringes. No method can know them from the object, so they join the truth. The others are
noise, which a method should remove.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctlearn.data.shapes import gaussian_blur, log_uniform
from ctlearn.devices import send
from ctlearn.geometry import Beam, Grid, ParallelBeam
from ctlearn.operators import FBP, Projector
from ctlearn.physics.noise import FEWEST_COUNTS


class Chances(NamedTuple):
    """Draws a value for each object of a batch, shaped to broadcast against `like`."""

    rng: np.random.Generator
    like: Tensor

    def size(self, low: float, high: float, share: float = 1.0) -> Tensor:
        """Return log-uniform values for that share of the objects, and zeros for the others."""
        objects = len(self.like)
        values = np.exp(self.rng.uniform(math.log(low), math.log(high), objects))
        values = values * (self.rng.random(objects) < share)
        return self.sent(values).reshape(-1, *[1] * (self.like.ndim - 1))

    def normal(self, shape: tuple[int, ...]) -> Tensor:
        return self.sent(self.rng.standard_normal(shape, np.float32))

    def sent(self, values: np.ndarray) -> Tensor:
        return send(torch.from_numpy(values), self.like.device, self.like.dtype)


def peak(values: Tensor) -> Tensor:
    """Return each object's largest value, shaped to broadcast against the values."""
    return values.amax(tuple(range(1, values.ndim)), keepdim=True).clamp_min(1e-6)


def with_fringes(density: Tensor, rng: np.random.Generator) -> Tensor:
    """Return the object as propagation phase contrast shows it, with a bright and a dark rim at each edge."""
    sigma = log_uniform(rng, 1.2, 3.5)
    sharp = gaussian_blur(density, sigma, (-2, -1))
    return density + log_uniform(rng, 0.7, 5) * (sharp - gaussian_blur(sharp, sigma, (-2, -1)))


def with_shading(
    integrals: Tensor, truth: Tensor, grid: Grid, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Return line integrals with hardening, scatter and a wrong open beam, and the image of a full scan."""
    draw = Chances(rng, integrals)
    hardening = draw.size(0.03, 0.4, share=0.6)
    scatter = draw.size(0.005, 0.12, share=0.4)
    air = draw.size(0.002, 0.04, share=0.5) * draw.normal(hardening.shape).sign()
    longest = peak(integrals)

    def flawed(y: Tensor) -> Tensor:
        hardening_, scatter_, air_, longest_ = (
            values.reshape(-1, *[1] * (y.ndim - 1)) for values in (hardening, scatter, air, longest)
        )
        y = y * (1 + hardening_) / (1 + hardening_ * y.clamp_min(0) / longest_)
        scattered = scatter_ * (-longest_ / 2).exp()
        return -(((-y).exp() + scattered) / (1 + scattered)).log() + air_ * longest_

    plane, width = Grid(grid.shape[-2:], grid.spacing[-2:]), grid.shape[-1]
    full = ParallelBeam(torch.arange(width) * math.pi / width, 3 * width // 2, grid.spacing[-1])
    linear = Projector(full, plane)(truth)
    return flawed(integrals), truth + FBP(full, plane)(flawed(linear) - linear)


def misaligned(beam: Beam, rng: np.random.Generator) -> Beam:
    """Return the beam as it may truly have been: with its axis off by up to half a bin."""
    if rng.random() < 0.8:
        return beam
    return beam.replace(offset=beam.detector_offset + rng.uniform(-0.5, 0.5))


def with_motion(integrals: Tensor, view_axis: int, rng: np.random.Generator) -> Tensor:
    """Return line integrals whose views wobble by a fraction of a bin, slowly and at random."""
    draw, views = Chances(rng, integrals), integrals.shape[view_axis]
    shape = [len(integrals), *[1] * (integrals.ndim - 1)]
    shape[view_axis] = views
    drift = draw.normal(tuple(shape)).cumsum(view_axis) / math.sqrt(views)
    shift = draw.size(0.1, 0.6, share=0.12) * (drift - drift.mean(view_axis, keepdim=True))
    shift = shift + draw.size(0.03, 0.25, share=0.08) * draw.normal(tuple(shape))
    return integrals + shift.clamp(-1, 1) * torch.gradient(integrals, dim=-1)[0]


def detected(integrals: Tensor, photons: Tensor, view_axis: int, rng: np.random.Generator) -> Tensor:
    """Return what a detector reports, with Poisson noise, blur, rings, a drifting flux and zingers."""
    draw = Chances(rng, integrals)
    generator = torch.Generator(integrals.device).manual_seed(int(rng.integers(2**62)))
    mean = photons * (-integrals).exp()
    noise = torch.poisson(mean.clamp_max(1e6), generator) - mean.clamp_max(1e6)
    noise = noise * (mean / 1e6).clamp_min(1).sqrt()
    across = tuple(axis for axis in range(1, integrals.ndim) if axis != view_axis % integrals.ndim)
    if rng.random() < 0.35:  # a scintillator spreads each photon's light over the neighbouring pixels
        noise = gaussian_blur(noise, rng.uniform(0.4, 1.1), across)
    transmitted = (mean + noise) / photons

    if rng.random() < 0.15:
        hit = torch.rand(mean.shape, generator=generator, device=mean.device) < draw.size(2e-5, 1e-3, 0.7)
        transmitted = transmitted + hit * draw.size(4, 25) / photons.sqrt()
    measured = -transmitted.clamp_min(FEWEST_COUNTS / photons).log()

    sigma = photons.rsqrt().clamp_max(0.02 * peak(integrals))
    pixels = list(integrals.shape)
    pixels[view_axis] = 1
    views = [n if axis not in across else 1 for axis, n in enumerate(integrals.shape)]
    broad = 3 * gaussian_blur(draw.normal(tuple(pixels)), log_uniform(rng, 1.5, 8), across)
    measured = measured + sigma * draw.size(0.1, 1.2, share=0.2) * draw.normal(tuple(pixels))
    measured = measured + sigma * draw.size(0.1, 1.0, share=0.12) * broad
    return measured + peak(integrals) * draw.size(3e-4, 6e-3, share=0.15) * draw.normal(tuple(views))
