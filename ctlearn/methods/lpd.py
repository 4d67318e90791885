"""Learned primal-dual reconstruction (Adler and Öktem, IEEE Trans. Med. Imaging 37:1322, 2018)."""

import torch
from torch import Tensor, nn

from ctlearn.errors import InputError, count
from ctlearn.methods import LearnedMethod, in_batches, register
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Reconstruction, Scan


@register("lpd")
class LearnedPrimalDual(LearnedMethod):
    """The method `lpd` is learned primal-dual: small networks update a sinogram and an image in turn.

    The defaults are the paper's. It starts from FBP rather than from zero, which shortens training. It takes
    2D scans, and has no pretrained weights.

    Args:
        iterations: The unrolled iterations, each with networks of its own.
        width: The hidden channels of each network.
        memory: The channels of the primal and of the dual variable.

    >>> import ctlearn as ct
    >>> ct.create("lpd", iterations=2, width=8).reconstruct(ct.data.example_scan(views=20))
    Reconstruction(image (1, 48, 48), stages ['fbp'])
    """

    slice_context = 0

    def __init__(self, iterations: int = 10, width: int = 32, memory: int = 5) -> None:
        super().__init__()
        iterations, width = count("iterations", iterations), count("width", width)
        self.memory = memory = count("memory", memory, low=2)
        self.duals = nn.ModuleList(_network(memory + 2, width, memory) for _ in range(iterations))
        self.primals = nn.ModuleList(_network(memory + 1, width, memory) for _ in range(iterations))

    def forward(self, scan: Scan) -> Reconstruction:
        if scan.grid.ndim != 2:
            raise InputError("lpd takes fan-beam and parallel scans. For a cone, use universal or vsr.")
        A, fbp = Projector(scan.geometry, scan.grid), FBP(scan.geometry, scan.grid, "hann")
        # With these, A and its adjoint keep values near 1 for images in units of water.
        chord = max(scan.grid.size) / 2
        coverage = A.T(scan.sinogram.new_ones(scan.geometry.shape)).mean()

        def reconstruct(batch: Scan) -> Reconstruction:
            y = batch.sinogram[:, None].float() / batch.water
            primal = (initial := fbp(y)).expand(-1, self.memory, -1, -1)
            dual = torch.zeros_like(y).expand(-1, self.memory, -1, -1)
            for update_dual, update_primal in zip(self.duals, self.primals, strict=True):
                residual = 10 * (A(primal[:, 1:2]) - y)  # the paper's pair A f and y, in another basis
                dual = dual + update_dual(_stack(dual, residual / chord, y / chord))
                primal = primal + update_primal(_stack(primal, A.T(dual[:, :1]) / coverage))
            return Reconstruction(primal[:, 0] * batch.water, batch, {"fbp": initial[:, 0] * batch.water})

        return in_batches(reconstruct, scan)


def _network(inputs: int, width: int, outputs: int) -> nn.Module:
    last = nn.Conv2d(width, outputs, 3, padding=1, bias=False)
    with torch.no_grad():
        last.weight.mul_(0.1)  # so that training starts near FBP
    first, second = (nn.Conv2d(channels, width, 3, padding=1) for channels in (inputs, width))
    return nn.Sequential(first, nn.PReLU(width), second, nn.PReLU(width), last)


def _stack(*parts: Tensor) -> Tensor:
    return torch.cat(parts, 1).contiguous(memory_format=torch.channels_last)
