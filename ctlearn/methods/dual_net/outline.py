"""A coarse image of the whole body, whose projections continue a truncated scan.

What one view misses, the views across it have measured. A network on the sinogram would have to follow that
along sinusoids, while a projection and FBP do it exactly. The constants are part of a checkpoint's format.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ctlearn.geometry import Grid
from ctlearn.geometry.detector import joined_bins
from ctlearn.nets.layers import compress, run_padded
from ctlearn.nets.unet import UNet
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Acquisition, Scan
from ctlearn.preprocessing.extrapolation import (
    Extrapolated,
    extrapolate_sinogram,
    matching_bins,
    ray_spacing,
)

_PIXELS, _VIEWS = 64, 180  # at most
_BIN = 0.75  # pixels: the detector's bins are joined up to this width
_STEPS, _MEMORY = 4, 3  # the calls of the network, and the channels that each passes to the next
_FADE, _EDGE = 4.0, 0.4  # pixels: over which a mismatch at the detector's end fades, and is averaged


class Outline(nn.Module):
    """Estimates the whole body from a truncated scan, by one U-Net in a loop with projection and FBP."""

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.network = UNet(**options, in_channels=7 + _MEMORY, out_channels=1 + _MEMORY)

    def forward(self, coarse: "CoarseScan") -> Iterator[Tensor]:
        """Yield each step's estimate, (batch, y, x) in units of water."""
        first, multiple = coarse.fbp(coarse.wide.sinogram), self.network.multiple
        (height, width), field = first.shape[-2:], coarse.field.expand_as(first)
        body, memory = torch.zeros_like(first), first.new_zeros(len(first), _MEMORY, height, width)
        for step in range(_STEPS):
            if step:
                first = coarse.fbp(continued(coarse.wide, coarse.project(body), coarse.grid))
            inputs = [
                *(compress(2 * image - 1) for image in (body, first)),
                compress(8 * (first - body)),
                *(field * (10 * (first - level)).tanh() for level in (0, 1)),  # air and soft tissue
                field.to(first),
                torch.full_like(first, 1 / (step + 1)),
            ]
            x = torch.cat([torch.stack(inputs, 1), memory], 1)
            outputs = run_padded(self.network, x, multiple)
            body, memory = (body if step else first * field) + 0.25 * outputs[:, 0], outputs[:, 1:].tanh()
            yield body


class CoarseScan:
    """A batch of scans with few views and wide bins, on a coarse copy of the grid that was trained for."""

    def __init__(self, scan: Scan, trained: Acquisition) -> None:
        beam: Any = scan.geometry
        shape, size = [min(_PIXELS, n) for n in trained.grid.shape], trained.grid.size
        shrink = min(1.0, 1.9 * beam.orbit_radius / math.hypot(*size))  # FBP needs the source outside
        self.grid = Grid(shape, [shrink * side / n for side, n in zip(size, shape, strict=True)])
        self.water, self.field = scan.water, scan.replace(grid=self.grid, validate=False).field

        every = math.ceil(len(beam) / _VIEWS)
        factor = max(1, min(int(_BIN * self.grid.spacing[-1] / ray_spacing(beam)), beam.bins // 8))
        beam, y = joined_bins(beam[::every], -scan.sinogram[:, ::every], factor)
        y = math.log(factor) - y.logsumexp(-1)  # the counts are averaged, since the log of few is biased
        narrow = Scan(y, beam, self.grid, water=scan.water, validate=False)
        self.wide = extrapolate_sinogram(narrow, matching_bins(beam, trained.scanner))
        self._A, self._fbp = Projector(self.wide.geometry, self.grid), FBP(self.wide.geometry, self.grid)

    def project(self, body: Tensor) -> Tensor:
        return self._A(body * self.water)

    def fbp(self, y: Tensor) -> Tensor:
        return self._fbp(y) / self.water

    def cupping(self, error: Tensor) -> Tensor:
        """Return the error in FBP of the completed scan that an error of the body's estimate causes."""
        exact = self.wide._replace(sinogram=torch.zeros_like(self.wide.sinogram))
        return self.fbp(continued(exact, self.project(error), self.grid))


def continued(scan: Extrapolated, guess: Tensor, grid: Grid) -> Tensor:
    """Return the measured bins, and beyond them the `guess`, which is bent to meet them without a step."""
    y, (start, stop) = scan.sinogram, scan.span
    pixel = grid.spacing[-1] / ray_spacing(scan.geometry)  # in bins
    edge = min(max(1, round(_EDGE * pixel)), stop - start)
    fade = (torch.arange(y.shape[-1], dtype=y.dtype, device=y.device) / (-_FADE * pixel)).exp()
    before, after = (
        (y[..., end] - guess[..., end]).mean(-1, keepdim=True)
        for end in (slice(start, start + edge), slice(stop - edge, stop))
    )
    parts = [
        guess[..., :start] + before * fade[:start].flip(0),
        y[..., start:stop],
        guess[..., stop:] + after * fade[: y.shape[-1] - stop],
    ]
    return torch.cat(parts, -1)
