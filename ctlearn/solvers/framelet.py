"""Spectral reconstruction with a framelet prior (Li, Zhang, Mao, Zhu and Ye, Front. Phys. 9:682152, 2021)."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from ctlearn.operators import Projector
from ctlearn.physics import Scan, Spectrum
from ctlearn.physics.spectral import SpectralModel
from ctlearn.solvers.haar import shrink
from ctlearn.solvers.subsets import Subset, ordered_subsets

_STEPS = (0.5, 1.0)  # the paper's δ₁ and δ₂
_DISTINCT = 1.02  # the ratio of two channels' mean energies from which they tell the components apart
_DAMPING = 0.9995  # of the cross term, so that every voxel's matrix has an inverse
_PIXELS = 1 << 16  # updated at a time on a CPU, so that they stay in the cache


class Counts:
    """What the Poisson model needs of a subset of a scan. An unknown dose counts as one photon."""

    def __init__(self, scan: Scan, subset: Subset) -> None:
        self.A, self.measured = subset.A, subset.of(scan.sinogram)
        self.photons = 1.0 if scan.photons is None else subset.of(scan.photons)
        self.mask = None if scan.mask is None else subset.of(scan.mask)
        self.variance = 0.0 if scan.photons is None else scan.electronic_noise**2

    def behind(self, integrals: Tensor) -> Tensor:
        return integrals.neg().exp_().mul_(self.photons)

    def trust(self, counts: Tensor) -> Tensor | float:
        """The share of a reading's variance that is due to its photons, or zero for a ray to ignore."""
        share = counts / (counts + self.variance) if self.variance else 1.0
        return share if self.mask is None else share * self.mask


def framelet(
    A: Projector, scan: Scan, x: Tensor, thresholds: tuple[float, float], subsets: int
) -> Iterator[Tensor]:
    """Yield x = (φ, θ), shaped (2, ..., *grid), after each pass over the subsets s of

        x ← x + H⁻¹ ∇Lₛ(x),   x ← the nearest x ≥ 0 in the norm of H,   x ← Wᵀ T(W x).

    L is the Poisson log-likelihood, H a 2 × 2 matrix in each voxel, W the Haar framelet, and T the soft
    threshold of each component. With one spectrum H is diagonal, which gives the paper's Equations 13 to 15.
    The caller decides when to stop.
    """
    assert scan.spectrum is not None
    model, parts = SpectralModel(scan.spectrum), [Counts(scan, s) for s in ordered_subsets(A, subsets)]
    a, b, d = curvature(model, parts, x).values()
    if not determined(scan.spectrum):
        a, b, d = (a + b) / _STEPS[0], 0 * b, (b + d) / _STEPS[1]
    scale, coupling = invert(a, b, d)
    del a, b, d
    limits = x.new_tensor(thresholds)[:, None, None, None]
    while True:
        x = x.clone(memory_format=torch.contiguous_format)
        for s in parts:
            arrays = x, gradient(model, s, x), scale, coupling
            for part, *others in zip(*map(in_parts, arrays), strict=True):
                torch.clamp_min(shrink(newton_step(part, *others), limits), 0, out=part)
        yield x


def gradient(model: SpectralModel, s: Counts, x: Tensor) -> Tensor:
    """∇Lₛ = Aₛᵀ Σ (ŷ − y) J, summed over the channels, where J holds the model's slopes."""
    p, slopes = model.linearize(s.A(x))
    expected = s.behind(p)
    excess = (expected - s.behind(s.measured)).mul_(s.trust(expected))
    return s.A.T(slopes.mul_(excess).sum(1))


def invert(a: Tensor, b: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `scale` and the `coupling` that `newton_step` takes."""
    scale = torch.stack([a, d]).reciprocal_().nan_to_num_(posinf=0)
    coupling = _DAMPING * b * scale
    return scale.div_(1 - coupling.prod(0)), coupling


def newton_step(x: Tensor, gradient: Tensor, scale: Tensor, coupling: Tensor) -> Tensor:
    """The maximum over x′ ≥ 0 of g·(x′ − x) − ½ (x′ − x)ᵀ H (x′ − x), where H = [[a, b], [b, d]] with b ≥ 0.

    `coupling` is (b/a, b/d) and `scale` is (d, a) / det H. What one component loses at its bound, the other
    makes up for: clamping each by itself would add attenuation at every step.
    """
    step = scale * gradient
    free = (x + step).addcmul_(coupling, step.flip(0), value=-1)
    return free.addcmul_(coupling, free.flip(0).clamp_max_(0)).clamp_min_(0)


def determined(spectrum: Spectrum) -> bool:
    """Whether the channels differ enough to measure both components."""
    kev = spectrum.mean_kev()
    return bool((kev.amax(0) / kev.amin(0)).min() > _DISTINCT)


def curvature(model: SpectralModel, parts: Sequence[Counts], x: Tensor) -> dict[tuple[int, int], Tensor]:
    """Return the upper triangle of H = Aₛᵀ (Aₛ1 Σ ŷ J Jᵀ), the separable surrogate of the Fisher information.

    It is the subsets' mean, scaled in each voxel to the largest of them, so that none overshoots where few
    views reach, as at the ends of a helix.
    """
    pairs = list(combinations_with_replacement(range(len(x)), 2))
    total, largest = x.new_zeros(len(pairs), *x.shape[1:]), torch.zeros_like(x[0])
    compton = pairs.index((1, 1))
    for s in parts:
        p, slopes = model.linearize(s.A(x))
        counts = s.behind(p.minimum(s.measured))
        weights = counts * s.trust(counts) * s.A(x.new_ones(s.A.grid.shape))
        part = s.A.T(torch.stack([(weights * slopes[j] * slopes[k]).sum(0) for j, k in pairs]))
        total += part
        torch.maximum(largest, part[compton], out=largest)
    return dict(zip(pairs, total.mul_(largest.div_(total[compton]).nan_to_num_(0, 0)), strict=True))


def in_parts(x: Tensor) -> tuple[Tensor, ...]:
    """Return views of a few slices each, as (component, slice, y, x)."""
    x = x.reshape(len(x), -1, *x.shape[-2:])
    return x.split(max(1, _PIXELS // x[0, 0].numel()), 1) if x.is_cpu else (x,)
