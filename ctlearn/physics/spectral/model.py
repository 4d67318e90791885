"""The polychromatic Poisson model of a scan, in terms of its photoelectric and Compton components."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ctlearn.devices import on_host, resident
from ctlearn.errors import InputError, dims
from ctlearn.operators.library import as_tensor
from ctlearn.physics.spectral.materials import bases, edges, element
from ctlearn.physics.spectrum import KEV_RANGE, Spectrum

_NODES = 6  # energies that stand in for a whole spectrum, or for its part between two absorption edges
_TERMS = {True: 1 << 17, False: 1 << 24}  # rays × energies at a time: a CPU's cache, or enough to fill a GPU


class SpectralModel(nn.Module):
    """From the line integrals (a, b) of φ and θ to each channel's p = −log Σₖ wₖ exp(−a Φ(Eₖ) − b Θ(Eₖ)).

    It takes (2, ..., bin) and gives (channel, ..., bin), on the input's device. It is differentiable, and
    holds rays × energies for only a few rays at a time, in the backward pass too.

    Each of the `agents`, an element, adds an input: the line integral of its concentration, in mm × mg/mL.
    `bent` is as for `bases`.
    """

    def __init__(self, spectrum: Spectrum, agents: Sequence[str] = (), bent: bool = False) -> None:
        super().__init__()
        self.spectrum, self.agents = spectrum, tuple(map(element, agents))
        kev, weights = (v.movedim(-1, 1)[:, :, None] for v in _piecewise_quadrature(spectrum, self.agents))
        # Not a buffer: `.half()` must not round it. (log w, Φ, Θ, …), each (channel, energy, 1, bin or 1).
        self._table = torch.cat(
            [weights.clamp_min(1e-30).log()[None], bases(kev, self.agents, bent)]
        ).contiguous()

    def forward(self, paths: Any) -> Tensor:
        paths = self._checked(paths)
        table = resident(self._table, paths.device, paths.dtype)

        def integrals(part: Tensor) -> Tensor:
            return -_exponents(table, part).logsumexp(1)

        parts = [checkpoint(integrals, part, use_reentrant=False) for part in self._split(paths, 1)]
        return torch.cat(parts, 1).reshape(-1, *paths.shape[1:])

    @torch.no_grad()
    def linearize(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        """Return p, and its slopes as (basis, channel, ..., bin): the bases' means over the signal."""
        paths = self._checked(paths)
        table = resident(self._table, paths.device, paths.dtype)
        result = paths.new_empty(len(table), self.spectrum.channels, *paths.shape[1:])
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
        if paths.ndim < 2 or len(paths) != 2 + len(self.agents) or bins not in (1, paths.shape[-1]):
            raise InputError(
                f"The components' line integrals are {dims(paths.shape)}, but must be "
                f"{2 + len(self.agents)} × … × {bins if bins > 1 else 'bins'}: photoelectric first, then "
                f"{', '.join(['Compton', *self.agents])}."
            )
        return paths

    def _split(self, data: Tensor, kept: int) -> tuple[Tensor, ...]:
        """Parts with a few detector rows each, after the first `kept` axes."""
        rows = _TERMS[data.is_cpu] // (self._table.shape[1:3].numel() * data.shape[-1])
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
    exponents = table[0].addcmul(table[1], paths[0], value=-1)
    for basis, path in zip(table[2:], paths[1:], strict=True):
        exponents.addcmul_(basis, path, value=-1)
    return exponents


@on_host
def _piecewise_quadrature(spectrum: Spectrum, agents: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Return `_quadrature`'s nodes for each range between the agents' edges, where attenuation is smooth."""
    weights = spectrum.weights.reshape(spectrum.channels, -1, len(spectrum.kev))
    if not agents:
        return _quadrature(spectrum.kev, weights)
    nodes, shares = [], []
    for low, high in pairwise([0, *sorted(e for agent in agents for e in edges(agent).values()), math.inf]):
        part = weights * ((low < spectrum.kev) & (spectrum.kev <= high))
        total = part.sum(-1, keepdim=True)
        kev, share = _quadrature(spectrum.kev, (part / total).where(total > 0, weights))
        nodes.append(kev)
        shares.append(share * total)
    kev, share = torch.cat(nodes, -1), torch.cat(shares, -1)
    # A counting detector's channel meets one or two of the ranges, so most nodes have no weight.
    share, order = share.topk(int((share > 1e-9).sum(-1).max()))
    return kev.gather(-1, order), share


def _quadrature(kev: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The energies and weights of Gauss's rule in log E for each spectrum, both (channel, bin or 1, node).

    Lanczos's recurrence gives the Jacobi matrix of the spectrum's orthogonal polynomials. Its eigenvalues are
    the nodes, and the first entries of its eigenvectors are the weights' roots (Golub and Welsch, 1969).
    """
    log_kev = kev.clamp(*KEV_RANGE).log()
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
