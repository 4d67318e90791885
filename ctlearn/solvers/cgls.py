"""Conjugate gradients for least squares."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ctlearn.operators import Projector


def cgls(A: Projector, y: Tensor, x: Tensor, *, mask: Tensor | None = None) -> Iterator[Tensor]:
    """Yield the iterates of conjugate gradients on min ‖y − A x‖², for each item of a batch by itself.

    With the residual r = y − A x, the descent direction s = Aᵀ r, and p = s at first:

        α = ⟨s, p⟩ / ‖A p‖²,   x ← x + α p,   p ← s′ + (‖s′‖² / ‖s‖²) p.

    The usual α has ‖s‖² above the line. That is equal in exact arithmetic, but diverges once x has converged
    to rounding error. The caller decides when to stop; on noisy data, stopping early is what regularises.
    The rays where `mask` is false are taken out of A.
    """
    axes = tuple(range(-A.grid.ndim, 0))

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(axes, keepdim=True)

    def used(rays: Tensor) -> Tensor:
        return rays if mask is None else rays * mask

    r = used(y - A(x))
    p = s = A.T(r)
    while True:
        q, before = used(A(p)), dot(s, s)
        alpha = _ratio(dot(s, p), dot(q, q))
        x = torch.addcmul(x, alpha, p)
        yield x
        r = torch.addcmul(r, -alpha, q)
        s = A.T(r)
        p = torch.addcmul(s, _ratio(dot(s, s), before), p)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    """Zero for an item that is solved already, such as an empty slice."""
    return above / below.where(below > 0, torch.inf)
