"""The grid that holds the whole object, for a scan whose own grid shows a part of it."""

import math

from ctlearn.geometry import Grid
from ctlearn.physics import Scan
from ctlearn.physics.noise import is_truncated, object_mean

WHOLE = (slice(None), slice(None))
_BEYOND = 0.01  # of a typical line integral: less than this, beside the grid, is taken for air
_MOST_MARGIN = 2  # widths of the grid, on either side


def enclosing(scan: Scan) -> tuple[Grid, tuple[slice, ...]]:
    """Return a grid that holds the whole object, and where in its slices the scan's grid lies.

    What lies outside a grid would pile up in it. The object reaches beyond it if rays that pass it by are
    attenuated. If it is truncated too, it is taken for a disc, whose radius follows from the detector's ends.
    """
    grid, scan = scan.grid, scan.water_corrected()
    y, axes = scan.sinogram.detach(), tuple(range(-scan.geometry.ndim, 0))
    start, end = scan.geometry.vectors()._replace(rows=1).rays()
    (px, py), (dx, dy) = (v.detach()[..., :2].unbind(-1) for v in (start, end - start))
    across = ((px - grid.center[-1]) * dy - (py - grid.center[-2]) * dx).abs()
    passing = across > (grid.size[-1] * dy.abs() + grid.size[-2] * dx.abs()) / 2
    passing = passing.reshape(len(passing), *[1] * (y.ndim - len(scan.leading) - 2), -1).to(y.device)
    typical = object_mean(scan, y).clamp_min(1e-6)
    beyond = (y * passing).mean(axes, keepdim=True) / passing.float().mean().clamp_min(1e-6) / typical
    ends = y[..., [0, -1]].mean(axes, keepdim=True) / y.amax(-1, keepdim=True).mean(axes, keepdim=True)
    edge = float(ends.where(is_truncated(scan), 0).max())
    if edge == 0 and float(beyond.max()) < _BEYOND:
        return grid, WHOLE
    radius = scan.geometry.field_radius * (1.25 / math.sqrt(1 - min(edge, 0.95) ** 2) if edge else 1)
    sides = list(zip(grid.shape[-2:], grid.spacing[-2:], grid.center[-2:], strict=True))
    margins = [
        min(max(0, math.ceil((radius + abs(c)) / step - n / 2)), _MOST_MARGIN * n) for n, step, c in sides
    ]
    whole = [slice(0, n) for n in grid.shape[:-2]]
    larger = grid.part([*whole, *(slice(-m, n + m) for m, (n, *_) in zip(margins, sides, strict=True))])
    return larger, tuple(slice(m, m + n) for m, (n, *_) in zip(margins, sides, strict=True))
