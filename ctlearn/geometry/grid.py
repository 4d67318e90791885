"""The lattice of pixels or voxels that an image lives on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import InputError, count, number, positive


@dataclass(frozen=True, init=False)
class Grid:
    """A grid is the lattice of pixels or voxels on which an image is reconstructed.

    Along each axis, position = center + (index - (n - 1) / 2) * spacing.

    Args:
        shape: The number of pixels along (y, x), or of voxels along (z, y, x).
        spacing: The pixel size in mm: one number for all axes, or one for each in the order of `shape`.
        center: The position of the grid's middle in mm, in the same order. By default it is the origin.

    >>> import ctlearn as ct
    >>> grid = ct.Grid((512, 256), spacing=0.5)
    >>> grid.size
    (256.0, 128.0)
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    center: tuple[float, ...]

    def __init__(self, shape: Any, spacing: Any = 1.0, center: Any = None) -> None:
        if not _is_sequence(shape) or len(shape) not in (2, 3):
            raise InputError(f"A grid's shape is (y, x) or (z, y, x), but is {shape!r}.")
        center = 0.0 if center is None else center
        for name, values, check in (
            ("shape", shape, count),
            ("spacing", spacing, positive),
            ("center", center, number),
        ):
            values = values if _is_sequence(values) else [values] * len(shape)
            if len(values) != len(shape):
                raise InputError(f"The grid has {len(shape)} axes, but its {name} has {len(values)}.")
            object.__setattr__(self, name, tuple(check(f"The grid's {name}", v) for v in values))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> tuple[float, ...]:
        """The grid's extent from edge to edge along each axis, in mm."""
        return tuple(n * step for n, step in zip(self.shape, self.spacing, strict=True))

    @property
    def origin(self) -> tuple[float, ...]:
        """The position of the first pixel's centre along each axis, in mm."""
        return tuple(
            c - (n - 1) / 2 * step for n, step, c in zip(self.shape, self.spacing, self.center, strict=True)
        )

    @property
    def reach(self) -> float:
        """The distance from the z axis to the farthest corner."""
        return math.hypot(*(abs(self.center[k]) + self.size[k] / 2 for k in (-2, -1)))

    @on_host
    def positions(self) -> tuple[Tensor, ...]:
        """Return the pixel centres in mm as (y, x) or (z, y, x), shaped to broadcast against an image."""
        return tuple(
            (self.origin[k] + self.spacing[k] * torch.arange(n, dtype=torch.float64)).reshape(
                -1, *[1] * (self.ndim - 1 - k)
            )
            for k, n in enumerate(self.shape)
        )

    def with_shape(self, shape: tuple[int, ...]) -> "Grid":
        """Return a grid that divides the same box into another number of pixels."""
        return Grid(shape, [size / n for size, n in zip(self.size, shape, strict=True)], self.center)

    def part(self, window: Sequence[slice]) -> "Grid":
        """Return the grid of some index ranges along the first axes. They may reach beyond this grid."""
        shape, center = list(self.shape), list(self.center)
        for k, span in enumerate(window):
            shape[k] = span.stop - span.start
            center[k] = self.origin[k] + (span.start + span.stop - 1) / 2 * self.spacing[k]
        return Grid(shape, self.spacing, center)


def bounds(mask: Tensor) -> tuple[slice, ...]:
    """Return the bounding box of a boolean image's true values, or all of the image if there are none."""
    lines = (mask.movedim(k, 0).reshape(n, -1).any(1).nonzero() for k, n in enumerate(mask.shape))
    return tuple(
        slice(int(line[0]), int(line[-1]) + 1) if len(line) else slice(0, n)
        for line, n in zip(lines, mask.shape, strict=True)
    )


def _is_sequence(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def coarser(grid: Grid, factor: int) -> Grid:
    """Return the grid with that many times fewer pixels along y and x."""
    return grid.with_shape((*grid.shape[:-2], *(-(-n // factor) for n in grid.shape[-2:])))
