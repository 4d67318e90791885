"""The X-ray transform and its adjoint."""

from typing import Any

from torch import Tensor, nn

from ctlearn.geometry import Beam, Grid
from ctlearn.operators import backends
from ctlearn.operators.library import apply, as_image, as_sinogram
from ctlearn.operators.plans import plan_rays


class Projector(nn.Module):
    """A projector is the differentiable X-ray transform (the Radon transform in 2D) of one geometry.

    `A(x)` is the forward projection and `A.T(y)` the back-projection, its exact adjoint. Both run on their
    input's device, take any leading axes, and are differentiable to any order.

    Args:
        geometry: A `ParallelBeam`, `FanBeam`, `ConeBeam` or `PoseBeam`.
        grid: The grid of the images, which is 2D for the first two and 3D for the others.
        backend: "numba", "triton", "torch" or "torch_radon". By default it is the fastest one for the
            input's device and dtype.

    >>> import torch
    >>> import ctlearn as ct
    >>> A = ct.Projector(ct.ParallelBeam([0.0], bins=4, bin_size=1.0), ct.Grid((10, 4), spacing=1.0))
    >>> A(torch.full((10, 4), 0.02))  # each ray crosses 10 mm at 0.02/mm
    tensor([[0.2000, 0.2000, 0.2000, 0.2000]])
    """

    def __init__(self, geometry: Beam, grid: Grid, backend: str | None = None) -> None:
        super().__init__()
        self.geometry, self.grid, self.backend = geometry, grid, backends.check(backend)
        # Not a buffer: `.half()` on a model around this layer must not round the geometry.
        self._rays = plan_rays(geometry, grid)

    def forward(self, image: Any) -> Tensor:
        """Return the line integrals, (..., *geometry.shape), of attenuation in 1/mm, (..., *grid.shape)."""
        return apply(self._rays, as_image(image, self.grid.shape), self.backend)

    def T(self, sinogram: Any) -> Tensor:
        """Return the back-projection, (..., *grid.shape), of a sinogram, (..., *geometry.shape)."""
        return apply(self._rays, as_sinogram(sinogram, self.geometry.shape), self.backend, transpose=True)

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.grid}"
