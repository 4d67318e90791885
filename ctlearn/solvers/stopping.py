"""Runs a solver, which yields iterates for ever, until they settle."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.errors import count, number
from ctlearn.progress import progress


class Solution(NamedTuple):
    x: Tensor
    iterations: int  # of the item that took longest
    change: float  # the largest relative change with which an item stopped


@dataclass(frozen=True)
class Stopping:
    """Stop once ‖xₖ − xₖ₋₁‖ < tolerance · ‖xₖ‖ twice in a row, or after `iterations`.

    Once is not enough, since conjugate gradients take a short step now and then, long before they settle.
    """

    iterations: int
    tolerance: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "iterations", count("iterations", self.iterations))
        object.__setattr__(self, "tolerance", number("tolerance", self.tolerance, 0, 1))

    def run(self, iterates: Iterator[Tensor], ndim: int, name: str, region: Tensor | None = None) -> Solution:
        """The last iterate, with a progress bar on a terminal. The solver must not change one in place.

        The last `ndim` axes make one item. Each item stops by itself, so its batch does not affect it.
        With a boolean `region`, only the change within that counts.
        """
        axes = tuple(range(-ndim, 0))

        def norm(values: Tensor) -> Tensor:
            values = values.detach() if region is None else values.detach() * region
            return torch.linalg.vector_norm(values, 2, axes, True)  # type: ignore[no-any-return]

        x, done = next(iterates), 1
        change = last = torch.ones_like(x.sum(axes, keepdim=True))
        with progress(desc=name, total=self.iterations, initial=1) as bar:
            for new in islice(iterates, self.iterations - 1):
                step, size = norm(new - x), norm(new)
                this = step / size.clamp_min(torch.finfo(size.dtype).tiny)
                settled = change < self.tolerance
                x = new if settled.numel() == 1 else x.where(settled, new)
                change = change.where(settled, this.maximum(last))
                last = this
                done += 1
                bar.update()
                if self.tolerance and float(change.max()) < self.tolerance:  # which waits for a GPU
                    break
        return Solution(x, done, float(change.max()))
