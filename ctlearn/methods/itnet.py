"""ItNet (Genzel, Gühring, Macdonald and März, ICML 2022)."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from ctlearn.errors import count
from ctlearn.methods import LearnedMethod, Refiner, in_batches, register
from ctlearn.nets import build
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Reconstruction, Scan


@register("itnet")
class ItNet(LearnedMethod):
    """The method `itnet` is ItNet: one shared U-Net alternates with the step x ← x − λ FBP(Ax − y).

    It starts from FBP, and has no pretrained weights.

    Args:
        iterations: The rounds of network and data-consistency step, each with a learned λ of its own.
        network: An `nn.Module` from (batch, 1, y, x) to a correction, or a registered name and its arguments.
        filter: The filter of FBP.

    >>> import ctlearn as ct
    >>> ct.create("itnet", iterations=2).reconstruct(ct.data.example_scan(views=20))
    Reconstruction(image (1, 48, 48), stages ['fbp'])
    """

    slice_context = 0

    def __init__(
        self, iterations: int = 4, network: Mapping[str, Any] | nn.Module = {}, filter: str = "hamming"
    ) -> None:
        super().__init__()
        iterations = count("iterations", iterations)
        self.refiner, self.filter = Refiner(build(network)), filter
        # The last step starts small, since no network removes the streaks that it adds.
        self.step_sizes = nn.Parameter(torch.tensor([0.5] * (iterations - 1) + [0.05]))

    def forward(self, scan: Scan) -> Reconstruction:
        A, fbp = Projector(scan.geometry, scan.grid), FBP(scan.geometry, scan.grid, self.filter)
        field = scan.field

        def reconstruct(batch: Scan) -> Reconstruction:
            x = initial = fbp(batch.sinogram)
            for step_size in self.step_sizes:
                x = self.refiner(x, batch)
                x = x - step_size * fbp(A(x) - batch.sinogram) * field
            return Reconstruction(x, batch, {"fbp": initial})

        return in_batches(reconstruct, scan)
