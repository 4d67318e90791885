"""What a scan covers: the arcs of its views, and the field of view of a cone on a circle or a helix."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_HOLE = 2.5  # gaps this many times wider than all the rest are not scanned, rather than sparsely scanned
_MOST_HOLES = 8
_LEAST_HOLE, _LEAST_ARC = math.radians(15), math.radians(2)  # a narrower gap is that of a few dropped frames
_NEARLY = math.radians(8)  # by which views may fall short of half a turn, and still stand for it


class Orbit(NamedTuple):
    """A cone beam's circle or helix. Lengths are in millimetres, and heights are measured along the axis."""

    radius: float  # of the source
    heights: Tensor  # (view,): of the source
    turned: float  # radians from the first view to the last
    bottom: float  # where the detector's edges cut the axis, above the source
    top: float

    def covers(self, height: Tensor, distance: Tensor) -> Tensor:
        """Return whether points stay on the detector for a whole circle, or for a helix's short scan."""
        out = (distance / self.radius).clamp_max(1)
        share = (math.pi + 2 * out.asin()) / max(self.turned, 1e-9)
        k = (share.clamp_max(1) * (len(self.heights) - 1)).round().long()
        heights = self.heights.sort().values
        low = heights[k] + self.bottom + abs(self.bottom) * out
        high = heights[-1 - k] + self.top - abs(self.top) * out
        return (height >= low) & (height <= high)

    def extent(self) -> tuple[float, float]:
        """Return the middle and the length of the stretch of the axis that half a turn or more sees."""
        share = math.pi / max(self.turned, math.tau)
        low, high = (float(self.heights.quantile(q)) for q in (share, 1 - share))
        return (low + high + self.bottom + self.top) / 2, high - low + self.top - self.bottom


def view_gaps(angles: Tensor) -> tuple[Tensor, Tensor]:
    """Return each view's angular weight, and the scanned arcs as (start, length). A whole turn has none."""
    ticks = round(math.tau / 1e-5)  # views within a tick are repeats, as 0° and 360° are, and share one gap
    tick = (angles / math.tau * ticks).round().long() % ticks
    _, which, repeats = tick.unique(return_inverse=True, return_counts=True)
    wrapped = (angles + math.pi / ticks) % math.tau - math.pi / ticks
    stops = angles.new_zeros(len(repeats)).index_add(0, which, wrapped) / repeats
    after = torch.diff(stops, append=stops[:1] + math.tau)

    hole = _holes(after)
    # A view beside a hole reaches into it as far as a typical view does, or far enough for half a turn.
    scanned = after[~hole]
    typical = scanned.square().sum() / scanned.sum()
    lacking = math.pi - scanned.sum()
    if hole.sum() == 1 and 0 < lacking < typical + _NEARLY:
        typical = lacking
    after = after.masked_fill(hole, typical)
    starts, ends = (stops - after.roll(1) / 2)[hole.roll(1)], (stops + after / 2)[hole]
    lengths = ((ends - starts[:, None]) % math.tau).amin(1) if len(starts) else starts
    return ((after + after.roll(1)) / 2 / repeats)[which], torch.stack([starts, lengths], -1)


def _holes(gaps: Tensor) -> Tensor:
    """Return which gaps between views were not scanned. Across the others, the nearest views stand in."""
    widest = gaps.sort(descending=True).values[: min(_MOST_HOLES, len(gaps) // 2) + 1]
    stands_out = (widest[:-1] > _HOLE * widest[1:]) & (widest[:-1] > _LEAST_HOLE)
    # Where the other gaps add up to almost nothing, they lie between repeats of a few views.
    leaves_arc = math.tau - widest[:-1].cumsum(0) > _LEAST_ARC
    leaves_arc[:1] = True
    drops = (stands_out & leaves_arc).nonzero()
    return gaps >= widest[drops[-1]] if len(drops) else torch.zeros_like(gaps, dtype=torch.bool)
