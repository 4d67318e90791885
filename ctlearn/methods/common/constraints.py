"""What a user knows of the object: the options `bounds` and `support`."""

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ctlearn.errors import InputError, about, call, dims, number, positive
from ctlearn.geometry import Grid
from ctlearn.io import read_volume
from ctlearn.io.scans.arrays import SUFFIXES, choose, open_arrays
from ctlearn.physics import Scan
from ctlearn.physics.volume import as_boolean
from ctlearn.solvers.box import Box

_HOUNSFIELD = 50.0  # in 1/mm: a bound of this size was meant as HU


class Constraints:
    """Bounds on the attenuation, and the region outside which it is zero.

    Args:
        bounds: [low, high], in 1/mm. Either may be None.
        support: A boolean array shaped like the image or like its last axes, or the path of a file that
            holds one. Or a cylinder along z: its diameter in mm, or {diameter: 70, center: [y, x]}.
        low: The lower bound where `bounds` gives none.

    >>> from ctlearn import ParallelBeam
    >>> scan = Scan(torch.zeros(1, 3), ParallelBeam([0.0], 3, 1.0))
    >>> Constraints([None, 0.5], support=2.0).box(scan).project(torch.ones(3, 3))[0]
    tensor([0.0000, 0.5000, 0.0000])
    """

    def __init__(self, bounds: Any = None, support: Any = None, low: float = 0.0) -> None:
        self.given = bounds is not None or support is not None
        self.low, self.high = _bounds(bounds, low)
        with about("support"):
            self.support = None if support is None else _support(support)

    @property
    def varies_along_z(self) -> bool:
        """Whether the support is given slice by slice, and so fits no part of a scan."""
        return isinstance(self.support, Tensor) and self.support.squeeze().ndim > 2

    def box(self, scan: Scan) -> Box:
        """Return the constraints on the scan's grid and device. `.project(image)` enforces them."""
        if self.support is None:
            return Box(self.low, self.high)
        shape = (*scan.leading, *scan.grid.shape)
        support = self.support if isinstance(self.support, Tensor) else self.support(scan.grid)
        while support.ndim > 2 and len(support) == 1:
            support = support[0]
        if support.ndim < 2 or tuple(support.shape) != shape[-support.ndim :]:
            raise InputError(
                f"support is {dims(support.shape)}, but the scan's image is {dims(shape)}. "
                "Give a mask of that shape, or one slice for all."
            )
        if not support.any():
            raise InputError("support is empty on the scan's grid. It must be true where the object is.")
        shape = shape[-max(support.ndim, scan.grid.ndim) :]
        return Box(self.low, self.high, support.to(scan.sinogram.device).expand(shape))

    def confine_to(self, grid: Grid) -> bool:
        """Return whether the support says that the whole object lies within this grid."""
        if self.support is None or isinstance(self.support, Tensor):
            return self.support is not None
        around = self.support(Grid([n + 2 for n in grid.shape[-2:]], grid.spacing[-2:], grid.center[-2:]))
        return not (around[[0, -1]].any() or around[:, [0, -1]].any())

    def boxes(self, scan: Scan) -> Callable[[Scan], Box | None]:
        """Return a function to call on each of the scan's batches in turn, which gives that batch's box.

        It gives None if neither option was set.
        """
        box, done = self.box(scan), 0
        shared = box.support is None or box.support.ndim == scan.grid.ndim

        def take(batch: Scan) -> Box | None:
            nonlocal done
            if box.support is None or shared:
                return box if self.given else None
            first, done = done, done + len(batch.sinogram)
            each = box.support.reshape(-1, *scan.grid.shape)
            return box._replace(support=each[torch.arange(first, done, device=each.device) % len(each)])

        return take


def _bounds(bounds: Any, default: float) -> tuple[float, float]:
    if bounds is None:
        return default, math.inf
    if isinstance(bounds, str | Mapping) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError(f"bounds is [low, high] in 1/mm, such as [0, 0.04] or [0, null], but is {bounds!r}.")
    low, high = (
        otherwise if value is None else float(value) if value == side else number("A bound", value)
        for value, otherwise, side in zip(bounds, (default, math.inf), (-math.inf, math.inf), strict=True)
    )
    if any(_HOUNSFIELD <= abs(value) < math.inf for value in (low, high)):
        raise InputError(
            f"bounds is {list(bounds)}, but must be attenuation in 1/mm, not HU. Water is about 0.02."
        )
    if low >= high:
        raise InputError(f"bounds is [low, high], but {low:g} is not below {high:g}.")
    return low, high


def _support(support: Any) -> Tensor | Callable[[Grid], Tensor]:
    if isinstance(support, Real):
        return _cylinder(support)
    if isinstance(support, Mapping):
        cylinder: Callable[[Grid], Tensor] = call("cylinder", _cylinder, support)
        return cylinder
    if isinstance(support, str | os.PathLike):
        path = Path(support).expanduser()
        with about(path):
            if path.is_file() and path.suffix.lower() in SUFFIXES:
                support = choose(open_arrays(path), None, "a file of one array").read()
            else:
                support = read_volume(path).hu
    return as_boolean("It", support)


def _cylinder(diameter: Any, center: Any = (0.0, 0.0)) -> Callable[[Grid], Tensor]:
    radius = positive("diameter", diameter) / 2
    if not isinstance(center, list | tuple) or len(center) != 2:
        raise InputError(f"center is [y, x] in mm, but is {center!r}.")
    y, x = (number("center", value) for value in center)
    return partial(_disc, radius, y, x)


def _disc(radius: float, y: float, x: float, grid: Grid) -> Tensor:
    rows, columns = grid.positions()[-2:]
    return torch.hypot(rows - y, columns - x) <= radius
