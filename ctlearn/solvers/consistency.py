"""The data-consistency step of a learned iterative method."""

import math

import torch
from torch import Tensor

from ctlearn.operators import Projector
from ctlearn.solvers.piccs import frequencies

_MIDDLE = 0.1  # cycles per pixel: the frequency at which the preconditioner is exact in every pixel


class DataConsistency:
    """Finds the correction d = argmin ‖A(z + d) − y‖²_W + ‖d‖² / σ², by preconditioned conjugate gradients.

    The preconditioner is S C S. C is the filter that AᵀWA + 1 / σ² is on average: all views see the low
    frequencies, which fall as 1 / πf, and one view alone sees the highest. S follows each pixel's weight.

    Args:
        A: The projector.
        y: The line integrals, (batch, *A.geometry.shape).
        W: Their inverse variances, of the same shape.
        weight: AᵀW or a smoothed copy of it, (batch, *A.grid.shape).
        views: About how many views see a pixel.
        sigma: The expected size of d, in the image's unit.
    """

    def __init__(
        self, A: Projector, y: Tensor, W: Tensor, weight: Tensor, views: Tensor, sigma: float
    ) -> None:
        self.A, self.y, self.W, self.penalty = A, y, W, sigma**-2
        grid, self.axes = A.grid, tuple(range(-A.grid.ndim, 0))
        fy, fx = frequencies(grid, y.device)
        f, chord = torch.hypot(fy / grid.spacing[-2], fx / grid.spacing[-1]), 0.8 * max(grid.size[-2:])
        response = fy.sinc() * fx.sinc() * ((math.pi * f) ** 2 + chord**-2).rsqrt() + 0.5 * chord / views
        floor = self.penalty / (grid.spacing[-1] / (math.pi * _MIDDLE) + 0.5 * chord / views)
        typical = weight.clamp_min(floor).log().mean(self.axes, keepdim=True).exp()
        self.filter = (typical + floor) / (typical * response + self.penalty)
        self.gain = (weight + floor).rsqrt()

    def __call__(self, z: Tensor, iterations: int) -> Tensor:
        """Return d after that many iterations. Each costs a projection and a back-projection."""
        return self.solve(self.y - self.A(z), iterations)

    def misfit(self, residual: Tensor) -> Tensor:
        """Return each sinogram's weighted mean square of a residual, which is 1 for pure noise."""
        used = (self.W > 0).sum(self.axes, keepdim=True).clamp_min(1)
        return self._dot(residual, self.W * residual) / used

    def solve(self, residual: Tensor, iterations: int) -> Tensor:
        """Return d, given the residual y − Az."""
        r = self.A.T(self.W * residual)
        d, p, before = torch.zeros_like(r), torch.zeros_like(r), r.new_ones(())
        for remaining in reversed(range(iterations)):
            s = torch.fft.irfft2(torch.fft.rfft2(r * self.gain) * self.filter, r.shape[-2:]) * self.gain
            now = self._dot(r, s)
            p, before = s.addcmul(p, now / before), now
            projected = self.A(p)
            weighted = self.W * projected
            alpha = now / (self._dot(projected, weighted) + self.penalty * self._dot(p, p))
            d = d.addcmul(p, alpha)
            if remaining:
                r = r.addcmul(self.A.T(weighted).add(p, alpha=self.penalty), -alpha)
        return d

    def _dot(self, a: Tensor, b: Tensor) -> Tensor:
        """It stays above zero, so that an empty slice gets no correction rather than NaN."""
        return (a * b).sum(self.axes, keepdim=True).clamp_min(1e-15)
