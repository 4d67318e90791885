"""The X-ray transform and its adjoint."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ctlearn.errors import InputError, dims
from ctlearn.geometry import Beam, Grid
from ctlearn.operators import backends
from ctlearn.operators.library import apply, as_image, as_sinogram
from ctlearn.operators.plans import plan_rays


class Projector(nn.Module):
    """A projector is the differentiable X-ray transform (the Radon transform in 2D) of one geometry.

    `A(x)` is the forward projection and `A.T(y)` the back-projection, its exact adjoint. Both run on their
    input's device, take any leading axes, and are differentiable to any order. Numbers of the geometry that
    require a gradient get one.

    Args:
        geometry: A `ParallelBeam`, `FanBeam`, `ConeBeam` or `PoseBeam`. With a list of beams of one
            shape, each item along the input's first axis has its own.
        grid: The grid of the images, which is 2D for the first two and 3D for the others.
        backend: "numba", "triton", "torch" or "torch_radon". By default it is the fastest one for the
            input's device and dtype.

    >>> import torch
    >>> import ctlearn as ct
    >>> A = ct.Projector(ct.ParallelBeam([0.0], bins=4, bin_size=1.0), ct.Grid((10, 4), spacing=1.0))
    >>> A(torch.full((10, 4), 0.02))  # each ray crosses 10 mm at 0.02/mm
    tensor([[0.2000, 0.2000, 0.2000, 0.2000]])
    """

    def __init__(self, geometry: Beam | Sequence[Beam], grid: Grid, backend: str | None = None) -> None:
        super().__init__()
        self.grid = grid
        self.backend = backends.check(backend)
        self._per_item = isinstance(geometry, Sequence)
        self._beams: list[Beam] = list(geometry) if isinstance(geometry, Sequence) else [geometry]
        # Not buffers: `.half()` on a model around this layer must not round the geometry.
        self._plans = [plan_rays(beam, grid) for beam in self._beams]
        shapes = {beam.shape for beam in self._beams}
        if len(shapes) != 1:
            found = " and ".join(map(dims, sorted(shapes))) or "none"
            raise InputError(f"The beams of a batch must share one sinogram shape, but have {found}.")
        self._sinogram_shape = self._beams[0].shape

    @property
    def geometry(self) -> Beam:
        if self._per_item:
            raise InputError("This needs a projector of one geometry, but this one has a beam for each item.")
        return self._beams[0]

    def forward(self, image: Any) -> Tensor:
        """Return the line integrals, (..., *geometry.shape), of attenuation in 1/mm, (..., *grid.shape)."""
        return self._run(as_image(image, self.grid.shape), transpose=False)

    def T(self, sinogram: Any) -> Tensor:
        """Return the back-projection, (..., *grid.shape), of a sinogram, (..., *geometry.shape)."""
        return self._run(as_sinogram(sinogram, self._sinogram_shape), transpose=True)

    def _run(self, data: Tensor, transpose: bool) -> Tensor:
        if not self._per_item:
            return apply(self._plans[0], data, self.backend, transpose)
        if data.ndim == self.grid.ndim or len(data) != len(self._plans):
            raise InputError(
                f"The projector has {len(self._plans)} beams, one for each item along its input's first "
                f"axis, but the input is {dims(data.shape)}."
            )
        items = zip(self._plans, data.unbind(), strict=True)
        return torch.stack([apply(plan, item, self.backend, transpose) for plan, item in items])

    def extra_repr(self) -> str:
        return f"{self._beams if self._per_item else self._beams[0]}, {self.grid}"
