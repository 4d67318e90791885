"""The default optimiser and the learning-rate schedules."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau


class Muon(torch.optim.AdamW):
    """Muon (Jordan et al., 2024) is the default optimiser. Weights that are not matrices get AdamW.

    It steps along the orthogonalised momentum, scaled to the size of Adam's step, so both share one rate.
    torch's own Muon takes only matrices, and works in bfloat16, which most CPUs emulate slowly.

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate.
        betas: The decay of the momentum, and that of AdamW's second moment.
        weight_decay: The decoupled weight decay.

    >>> import torch
    >>> import ctlearn as ct
    >>> weights = torch.nn.Parameter(torch.eye(4))
    >>> weights.square().sum().backward()
    >>> ct.training.Muon([weights], lr=0.1).step()
    >>> bool(weights.norm() < 2)
    True
    """

    def __init__(
        self, params: Iterable[Any], lr: float = 1e-3, betas: Any = (0.9, 0.99), weight_decay: float = 0.0
    ) -> None:
        super().__init__(list(params), lr, betas, weight_decay=weight_decay)

    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure and closure()
        for group in self.param_groups:
            by_shape = defaultdict(list)  # weights of one shape share their calls to a GPU
            for weight in group["params"]:
                if weight.grad is not None and weight.ndim > 1 and min(weight.shape[:2]) > 2:
                    by_shape[weight.shape].append(weight)
            for weights in by_shape.values():
                self._orthogonal_step(weights, group["lr"], group["betas"][0], group["weight_decay"])
        super().step()
        return loss

    @torch.no_grad()
    def _orthogonal_step(self, weights: list[Any], rate: float, beta: float, decay: float) -> None:
        for weight in weights:  # AdamW looks for a step in every state that it loads
            self.state[weight] = self.state[weight] or {"step": 0.0, "momentum": torch.zeros_like(weight)}
        momenta, grads = [self.state[w]["momentum"] for w in weights], [w.grad for w in weights]
        torch._foreach_lerp_(momenta, grads, 1 - beta)
        updates = orthogonalise(torch.stack(torch._foreach_lerp(grads, momenta, beta)).flatten(2))
        size = 0.2 * rate * max(updates.shape[1:]) ** 0.5
        torch._foreach_mul_(weights, 1 - rate * decay)
        torch._foreach_sub_(weights, updates.reshape(-1, *weights[0].shape).unbind(), alpha=size)
        for weight in weights:
            weight.grad = None  # so that AdamW passes it by


def orthogonalise(matrices: Tensor) -> Tensor:
    """Return a batch of matrices with the same singular vectors, and singular values near 1.

    The five Newton-Schulz steps work on the Gram matrix, which is far smaller than a convolution's weights.
    """
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp_min(1e-12)
    if not x.is_cpu:  # a GPU may multiply in TF32, whose rounding the Gram matrix would square
        for _ in range(5):
            gram = x @ x.mT
            x = x.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
        return x
    gram, product = x @ x.mT, torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    for _ in range(5):
        factor = gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315)
        factor.diagonal(dim1=1, dim2=2).add_(3.4445)
        gram, product = factor @ gram @ factor, factor @ product
    return product @ x


def schedule(name: str, optimizer: torch.optim.Optimizer, progress: Callable[[], float]) -> LRScheduler:
    """Return the torch scheduler for a word. `progress` gives the share of the steps or time that is used."""
    if name == "plateau":
        return ReduceLROnPlateau(optimizer, factor=0.1, patience=4, threshold=0)
    if name == "step":
        return LambdaLR(optimizer, lambda _: 1 if progress() < 5 / 6 else 0.1)

    def cosine(_: int) -> float:
        used = min(progress(), 1)
        return min(1.0, 0.05 + used / 0.03) * (0.505 + 0.495 * math.cos(math.pi * used))

    return LambdaLR(optimizer, cosine)
