"""K-edge imaging: the framelet solver with the concentrations of contrast agents as further unknowns."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ctlearn.operators import Projector
from ctlearn.physics import Scan
from ctlearn.physics.spectral import SpectralModel
from ctlearn.solvers.framelet import Counts, curvature, gradient, in_parts, invert, newton_step
from ctlearn.solvers.haar import shrink
from ctlearn.solvers.subsets import ordered_subsets

Matrices = dict[tuple[int, int], Tensor]  # the upper triangle of a symmetric matrix in each voxel
_DAMPING = 0.9999  # of the cross terms, so that every voxel's matrix has an inverse
_UNIT = 2.0  # the threshold at strength 1, in standard deviations of a step on all views
_LARGEST_STEP = 2.0  # mg/mL: a step's noise is damped to this, or an agent that is hardly seen would diverge
_MOMENTUM = 0.5  # the share of a pass's change that the next one starts ahead by
_LEAST = 0.005  # mg/mL: the threshold of a scan without noise
_STARVED = (2.0, 6.0)  # counts, between which a ray comes to be trusted


class _AmpleCounts(Counts):
    """Distrusts starved rays. Their zeros were raised for the logarithm, which would fake an edge."""

    def trust(self, counts: Tensor) -> Tensor:
        low, high = _STARVED
        return ((counts - low) / (high - low)).clamp_(1e-3, 1) * super().trust(counts)


def kedge(
    A: Projector,
    scan: Scan,
    x: Tensor,
    agents: Sequence[str],
    thresholds: tuple[float, float],
    subsets: int,
    strength: float = 1.0,
) -> Iterator[Tensor]:
    """Yield x = (φ, θ, c₁, c₂, …), with the concentrations c in mg/mL, after each pass over the subsets.

    The steps are those of `framelet`, with these changes. The scan must state its dose.

    - A concentration has no bound, since cutting off its noise would raise its mean.
    - φ and c are far noisier than the attenuation that they add up to. So their thresholds are `strength`
      times their own noise, and θ's threshold acts on that attenuation, which stays as sharp as it was.
    """
    assert scan.spectrum is not None
    model, parts = (
        SpectralModel(scan.spectrum, agents),
        [_AmpleCounts(scan, s) for s in ordered_subsets(A, subsets)],
    )
    H = curvature(model, parts, x)
    # What each unknown attenuates, over what θ does.
    shares = torch.stack([H[min(k, 1), max(k, 1)] / H[1, 1] for k in range(len(x))]).nan_to_num_(0, 0, 0)
    shares = shares.sum((-2, -1), keepdim=True) / (shares[1] > 0).sum((-2, -1), keepdim=True).clamp_min(1)
    shares[1] = 0
    chord = max(A.grid.shape[-2:])  # in pixels: by this factor, H overstates one voxel's information
    for k in range(2, len(x)):
        H[k, k] += 1 / (chord * _LARGEST_STEP**2)
    factors = factorize(H)
    del H
    limits = (variances(*factors) / (chord * len(parts))).sqrt_().mul_(strength * _UNIT)
    limits[0].clamp_min_(thresholds[0])
    limits[1] = thresholds[1]
    limits[2:].clamp_min_(strength * _LEAST)
    before = x
    while True:
        before, x = x, x.lerp(before, -_MOMENTUM).contiguous()
        for s in parts:
            arrays = x, limits, shares.expand_as(x), gradient(model, s, x), *factors
            for part, limit, share, *others in zip(*map(in_parts, arrays), strict=True):
                new = constrained_step(part, *others)
                new[1] += (share * new).sum(0)
                new = shrink(new, limit)
                new[0].clamp_min_(0)
                new[1].sub_((share * new).sum(0)).clamp_min_(0)
                part.copy_(new)
        yield x


def factorize(H: Matrices) -> list[Tensor]:
    """Eliminate the agents as Gauss would, from the last one on.

    Return the `scale` and `coupling` of what is left for φ and θ, and then for each agent k its rows:
    Hⱼₖ / Hₖₖ for each j < k, and 1 / Hₖₖ.
    """
    rows: list[Tensor] = []
    for k in range(max(H)[0], 1, -1):
        inverse = (_DAMPING / H[k, k]).nan_to_num_(0, 0, 0)
        rows.insert(0, torch.stack([*(H[j, k] * inverse for j in range(k)), inverse]))
        H = {(i, j): H[i, j] - H[i, k] * rows[0][j] for i, j in H if j < k}
    return [*invert(H[0, 0], H[0, 1].clamp_min(0), H[1, 1]), *rows]


def constrained_step(x: Tensor, gradient: Tensor, *factors: Tensor) -> Tensor:
    """Return the maximum of g·(x′ − x) − ½ (x′ − x)ᵀ H (x′ − x) over the x′ with φ, θ ≥ 0."""
    if len(x) == 2:
        return newton_step(x, gradient, *factors)
    k, rows = len(x) - 1, factors[-1]
    rest = constrained_step(x[:k], gradient[:k] - rows[:k] * gradient[k], *factors[:-1])
    return torch.cat([rest, (x[k] + rows[k] * gradient[k] - (rows[:k] * (rest - x[:k])).sum(0))[None]])


def variances(scale: Tensor, coupling: Tensor, *agents: Tensor) -> Tensor:
    """Return the diagonal of H⁻¹, from `factorize`'s results."""
    inverse: Matrices = {(0, 0): scale[0], (0, 1): -coupling[0] * scale[1], (1, 1): scale[1]}
    for k, rows in enumerate(agents, 2):
        for i in range(k):
            inverse[i, k] = -torch.stack([inverse[min(i, j), max(i, j)] * rows[j] for j in range(k)]).sum(0)
        inverse[k, k] = rows[k] - sum(inverse[j, k] * rows[j] for j in range(k))
    return torch.stack([inverse[k, k] for k in range(2 + len(agents))]).clamp_min_(0)
