"""The polychromatic Poisson model of a scan, in terms of its photoelectric and Compton components."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ctlearn.devices import resident
from ctlearn.errors import InputError, dims
from ctlearn.operators.library import as_tensor
from ctlearn.physics.spectral.materials import bases
from ctlearn.physics.spectrum import KEV_RANGE, Spectrum

_NODES = 6  # energies that stand in for a whole spectrum
_TERMS = {True: 1 << 17, False: 1 << 24}  # rays × energies at a time: a CPU's cache, or enough to fill a GPU


class SpectralModel(nn.Module):
    """From the line integrals (a, b) of φ and θ to each channel's p = −log Σₖ wₖ exp(−a Φ(Eₖ) − b Θ(Eₖ)).

    It takes (2, ..., bin) and gives (channel, ..., bin), on the input's device. It is differentiable, and
    holds rays × energies for only a few rays at a time, in the backward pass too.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        super().__init__()
        self.spectrum = spectrum
        kev, weights = (v.movedim(-1, 1)[:, :, None] for v in _quadrature(spectrum))
        # Not a buffer: `.half()` must not round it. (log w, Φ, Θ), each (channel, energy, 1, bin or 1).
        self._table = torch.cat([weights.clamp_min(1e-30).log()[None], bases(kev)]).contiguous()

    def forward(self, paths: Any) -> Tensor:
        paths = self._checked(paths)
        table = resident(self._table, paths.device, paths.dtype)

        def integrals(part: Tensor) -> Tensor:
            return -_exponents(table, part).logsumexp(1)

        parts = [checkpoint(integrals, part, use_reentrant=False) for part in self._split(paths, 1)]
        return torch.cat(parts, 1).reshape(-1, *paths.shape[1:])

    @torch.no_grad()
    def linearize(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        """p, and its slopes ∂p/∂(a, b) as (2, channel, ..., bin): the bases' means over the signal."""
        paths = self._checked(paths)
        table = resident(self._table, paths.device, paths.dtype)
        result = paths.new_empty(3, self.spectrum.channels, *paths.shape[1:])
        for part, (p, *slopes) in zip(self._split(paths, 1), self._split(result, 2), strict=True):
            terms = _exponents(table, part)
            largest = terms.amax(1)
            total = terms.sub_(largest[:, None]).exp_().sum(1)
            torch.sub(largest.neg_(), total.log(), out=p)
            for basis, slope in zip(table[1:], slopes, strict=True):
                torch.div((terms * basis).sum(1), total, out=slope)
        return result[0], result[1:]

    def extra_repr(self) -> str:
        return str(self.spectrum)

    def _checked(self, paths: Any) -> Tensor:
        paths, bins = as_tensor(paths), self._table.shape[-1]
        if paths.ndim < 2 or len(paths) != 2 or bins not in (1, paths.shape[-1]):
            raise InputError(
                f"The components' line integrals are {dims(paths.shape)}, but must be 2 × … × "
                f"{bins if bins > 1 else 'bins'}: photoelectric first, then Compton."
            )
        return paths

    def _split(self, data: Tensor, kept: int) -> tuple[Tensor, ...]:
        """Parts with a few detector rows each, after the first `kept` axes."""
        rows = _TERMS[data.is_cpu] // (self.spectrum.channels * _NODES * data.shape[-1])
        return data.reshape(*data.shape[:kept], -1, data.shape[-1]).split(max(1, rows), -2)


def log_likelihood(
    model: Tensor, measured: Tensor, photons: Any = 1.0, electronic_noise: float = 0.0
) -> Tensor:
    """Σ y log ŷ − ŷ over the counts behind two sinograms, less its value at ŷ = y, so that zero is the best.

    Electronic noise adds its variance to both counts, which gives them the right variance (shifted Poisson).
    """
    y, expected = (photons * (-p).exp() + electronic_noise**2 for p in (measured, model))
    log_ratio = (expected / y).log() if electronic_noise else measured - model
    return (y * (log_ratio - log_ratio.expm1())).sum()


def _exponents(table: Tensor, paths: Tensor) -> Tensor:
    return table[0].addcmul(table[1], paths[0], value=-1).addcmul_(table[2], paths[1], value=-1)


def _quadrature(spectrum: Spectrum) -> tuple[Tensor, Tensor]:
    """The energies and weights of Gauss's rule in log E for each spectrum, both (channel, bin or 1, node).

    Lanczos's recurrence gives the Jacobi matrix of the spectrum's orthogonal polynomials. Its eigenvalues are
    the nodes, and the first entries of its eigenvectors are the weights' roots (Golub and Welsch, 1969).
    """
    weights = spectrum.weights.reshape(spectrum.channels, -1, len(spectrum.kev))
    log_kev = spectrum.kev.clamp(*KEV_RANGE).log()
    mean = (weights @ log_kev)[..., None]
    u, q = log_kev - mean, weights.sqrt()
    before, beta = torch.zeros_like(q), torch.zeros_like(mean)
    alphas, betas = [], []
    for _ in range(_NODES):
        alpha = (u * q * q).sum(-1, keepdim=True)
        residual = (u - alpha) * q - beta * before
        beta = residual.norm(dim=-1, keepdim=True)
        # A spectrum of a few lines runs out of polynomials. Its spare nodes get no weight.
        before, q = q, (residual / beta).where(beta > 1e-8, 0)
        alphas.append(alpha)
        betas.append(beta.where(beta > 1e-8, 0))
    jacobi = torch.cat(alphas, -1).diag_embed() + torch.cat(betas[:-1], -1).diag_embed(-1)
    nodes, vectors = torch.linalg.eigh(jacobi, UPLO="L")
    return (nodes + mean).exp(), vectors[..., 0, :] ** 2
