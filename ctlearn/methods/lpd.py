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

    The defaults are the paper's. It starts from FBP rather than from zero, which shortens training. It has no
    pretrained weights.

    Args:
        iterations: The unrolled iterations, each with networks of its own.
        width: The hidden channels of each network.
        memory: The channels of the primal and of the dual variable.
        ndim: The axes of its convolutions. With 2, they see a cone beam's rows and slices one by one. With 3,
            which is for cone beams alone, they see the neighbouring ones too.

    >>> import ctlearn as ct
    >>> ct.create("lpd", iterations=2, width=8).reconstruct(ct.data.example_scan(views=20))
    Reconstruction(image (1, 48, 48), stages ['fbp'])
    """

    slice_context = 0

    def __init__(self, iterations: int = 10, width: int = 32, memory: int = 5, ndim: int = 2) -> None:
        super().__init__()
        iterations, width = count("iterations", iterations), count("width", width)
        self.memory = memory = count("memory", memory, low=2)
        if ndim not in (2, 3):
            raise InputError(f"ndim is 2 or 3, but is {ndim!r}.")
        self.ndim = ndim
        self.duals = nn.ModuleList(_network(memory + 2, width, memory, ndim) for _ in range(iterations))
        self.primals = nn.ModuleList(_network(memory + 1, width, memory, ndim) for _ in range(iterations))

    def forward(self, scan: Scan) -> Reconstruction:
        if scan.grid.ndim < self.ndim:
            raise InputError("lpd with ndim=3 takes cone beams, but this scan is 2D.")
        A, fbp = Projector(scan.geometry, scan.grid), FBP(scan.geometry, scan.grid, "hann")
        # With these, A and its adjoint keep values near 1 for images in units of water.
        chord = max(scan.grid.size) / 2
        coverage = A.T(scan.sinogram.new_ones(scan.geometry.shape)).mean()

        def reconstruct(batch: Scan) -> Reconstruction:
            y = batch.sinogram[:, None].float() / batch.water
            initial = fbp(y)
            primal = initial.expand(-1, self.memory, *A.grid.shape)
            dual = torch.zeros_like(y).expand(-1, self.memory, *A.geometry.shape)
            for update_dual, update_primal in zip(self.duals, self.primals, strict=True):
                residual = 10 * (A(primal[:, 1:2]) - y)  # the paper's pair A f and y, in another basis
                dual = dual + self._apply_to(update_dual, [dual, residual / chord, y / chord], -2)
                primal = primal + self._apply_to(update_primal, [primal, A.T(dual[:, :1]) / coverage], -3)
            return Reconstruction(primal[:, 0] * batch.water, batch, {"fbp": initial[:, 0] * batch.water})

        return in_batches(reconstruct, scan)

    def _apply_to(self, network: nn.Module, channels: list[Tensor], along_z: int) -> Tensor:
        """Return a network's output for these channels. A 2D one takes each plane along that axis in turn."""
        x = torch.cat(channels, 1)
        if self.ndim == 3:
            return network(x)  # type: ignore[no-any-return]
        planes = x if x.ndim == 4 else x.movedim(along_z, 1).flatten(0, 1)
        output: Tensor = network(planes.contiguous(memory_format=torch.channels_last))
        return output if x.ndim == 4 else output.unflatten(0, (len(x), -1)).movedim(1, along_z)


def _network(inputs: int, width: int, outputs: int, ndim: int) -> nn.Module:
    convolution = nn.Conv2d if ndim == 2 else nn.Conv3d
    last = convolution(width, outputs, 3, padding=1, bias=False)
    with torch.no_grad():
        last.weight.mul_(0.1)  # so that training starts near FBP
    first, second = (convolution(channels, width, 3, padding=1) for channels in (inputs, width))
    return nn.Sequential(first, nn.PReLU(width), second, nn.PReLU(width), last)
