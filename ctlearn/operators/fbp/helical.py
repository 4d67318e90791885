"""Helical FBP, which weights each voxel's rays after they are filtered.

Seen along z, a helix is a fan that measures every line again each half turn. The formula of Noo et al. (Phys.
Med. Biol. 47:2525, 2002), a derivative and Hilbert's filter, lets each voxel choose its own shares of those
measurements. As in Stierstorfer et al. (49:2209, 2004), it trusts the middle rows most and uses them all. The
derivative along the bins is folded into a ramp filter, after Zamyatin et al. (IEEE Trans. Nucl. Sci. 53:167,
2006), so nothing is rebinned or blurred. The result is exact for objects that do not change along z.

An offset detector cuts the fan on one side, which no filter can bear. Its rays are first faded out there, and
share each line with the opposite ray as on a circle (Wang, Med. Phys. 29:1634, 2002). A voxel then needs
every direction, and chooses only among whole turns.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ctlearn.geometry import ConeBeam, Grid
from ctlearn.operators.fbp.filters import helical_responses, shifted
from ctlearn.operators.fbp.panel import Panel, seen_from
from ctlearn.operators.fbp.recipe import Recipe, no_formula
from ctlearn.operators.fbp.redundancy import arc_confidence, mirror_shares

_STILL = 0.25  # of the detector's height: a table that moves less counts as standing still
_MOST_PITCH = 1.5
_MOST_OFFSET_PITCH = 1.0  # with an offset detector, which measures most lines once a turn
_CENTRED = 0.05  # of the detector's width: a smaller offset is ignored
_HALF_TURN = 64  # entries of the track
_WINDOW = 1.1  # times the detector's height. At a high pitch, some lines pass just beyond the last rows.


def is_helical(beam: ConeBeam) -> bool:
    heights = beam.heights()
    return bool(heights.max() - heights.min() > _STILL * _height(beam))


def helical_recipe(beam: ConeBeam, grid: Grid, window: str) -> Recipe:
    angles = beam.unwrapped_angles().detach()
    sense = 1 if angles[-1] >= angles[0] else -1
    order = (sense * angles).argsort(stable=True)
    beam, angles = beam[order], angles[order]
    track, places = _track(angles, beam.heights().detach())
    offset = abs(beam.offset) > max(2.0, _CENTRED * beam.bins)
    _check(beam, angles, track[:, 0], offset)

    panel, z = Panel.of(beam), angles.new_tensor([0, 0, 1])
    views, before = panel.views(grid, panel.middle)
    reach = max(views.bins - before, panel.bins + before)
    responses = shifted(helical_responses(reach, window, panel.arc / panel.scale), before)

    # With r a ray seen along z, the derivative at a fixed direction is ∂/∂t + |r|² / sweep ∂/∂bin.
    ends = torch.cat([angles[:1], angles, angles[-1:]])
    gaps = (ends[2:] - ends[:-2]).abs()[:, None] / 2 / panel.sweep(z)
    flat = panel._replace(axes=panel.axes * (1 - z))
    weights = gaps * flat.squared_lengths()[0]
    drift = -torch.gradient(weights, dim=1)[0] / 2 if beam.bins > 1 else 0 * weights
    responses[1] *= sense

    heights = _WINDOW
    if offset:  # a voxel must stay in the window for a whole turn, even where it passes nearest to the source
        nearest = max(1 - min(grid.reach, beam.field_radius) / beam.source_to_center, 0.1)
        heights *= max(1, _pitch(beam, track[:, 0], 2) / nearest + abs(beam.row_offset) / (beam.rows / 2))
    half_height, middle = heights * _height(beam) / 2, beam.row_offset / (heights * beam.rows / 2)
    # A voxel at the grid's corner stays in the window for longest.
    seen_over = half_height * (2 + abs(middle)) * (1 + grid.reach / beam.source_to_center)
    views = views._replace(
        sights=_sights(panel, places, beam.angles.detach(), grid),
        track=torch.stack([(track[:, 0] - grid.origin[0]) / grid.spacing[0], track[:, 1]], 1),
        half_turn=_HALF_TURN,
        laps=_laps(track[:, 0], seen_over),
        steepness=grid.spacing[0] / half_height,
        window_middle=middle,
        opposite=0.0 if offset else 1.0,
    )
    shuffled = None if torch.equal(order, torch.arange(len(order))) else order
    shares = mirror_shares(torch.arange(beam.bins) - panel.middle) if offset else None
    return Recipe(
        views, responses, weights.float(), *panel.squared_lengths(), (sense * drift).float(), shuffled, shares
    )


def _height(beam: ConeBeam) -> float:
    """Of the detector, at the axis."""
    return beam.rows * beam.row_size / beam.fan.magnification


def _pitch(beam: ConeBeam, levels: Tensor, half_turns: int) -> float:
    """Return the highest pitch over so many half turns."""
    lag = min(half_turns * _HALF_TURN, len(levels) - 1)
    return float(2 / half_turns * (levels[lag:] - levels[:-lag]).abs().max() / _height(beam))


def _track(angles: Tensor, heights: Tensor) -> tuple[Tensor, Tensor]:
    """The gantry's z and the confidence at evenly spaced angles, and each view's place among them."""
    turned, rising = (angles - angles.min()).sort()
    length = float(turned[-1])
    at = (
        torch.arange(math.ceil(length / math.pi * _HALF_TURN) + 2, dtype=torch.float64) * math.pi / _HALF_TURN
    )
    levels = torch.from_numpy(np.interp(at.tolist(), turned.tolist(), heights[rising].tolist()))
    return torch.stack([levels, arc_confidence(at, length)], 1), (
        angles - angles.min()
    ) / math.pi * _HALF_TURN


def _sights(panel: Panel, places: Tensor, angles: Tensor, grid: Grid) -> Tensor:
    """From where the source really is, which a flying focal spot changes."""
    x, y, _ = panel.source.T
    axes = torch.stack([-y, x, 0 * x, -x, -y, 0 * x], 1).unflatten(1, (2, 3)) / (x**2 + y**2)[:, None, None]
    ahead = (x * angles.cos() + y * angles.sin()).atan2(x * angles.sin() - y * angles.cos())
    place = torch.stack([0 * x, 0 * x, places + ahead / math.pi * _HALF_TURN], 1)
    return torch.cat([seen_from(panel.source, axes, grid)[..., 1:], place[:, None]], 1)


def _laps(levels: Tensor, distance: float) -> int:
    """The most half turns between two views of a line that are within a distance along z."""
    lags = range(_HALF_TURN, len(levels), _HALF_TURN)
    near = [lag for lag in lags if (levels[lag:] - levels[:-lag]).abs().min() <= distance]
    return max(near, default=0) // _HALF_TURN + 1  # the fan brings opposite views up to half a turn closer


def _check(beam: ConeBeam, angles: Tensor, levels: Tensor, offset: bool) -> None:
    height, gaps = _height(beam), angles.diff().abs()
    if gaps.sum() < math.pi:
        raise no_formula(
            f"its table moves, and its gantry turns {gaps.sum().rad2deg():.0f}°, not 180° or more"
        )
    if gaps.max() > math.pi / 2 + 1e-6:
        raise no_formula(
            f"its helix has {gaps.max().rad2deg():.0f}° between two views, where 90° is the most"
        )
    pitch = _pitch(beam, levels, 1)
    if pitch > _MOST_PITCH + 5e-3:
        raise no_formula(
            f"its pitch reaches {pitch:.2f}, and above {_MOST_PITCH} some lines are never measured"
        )
    steps = beam.heights().detach().diff().abs()
    jumps = steps > height * (_STILL + _MOST_PITCH * gaps / math.tau)
    if jumps.any():
        raise no_formula(f"its table jumps by {steps[jumps].max():.3g} mm between two views, unlike a helix")
    if not offset:
        return
    cause = f"its detector is offset by {beam.offset:g} bins"
    if abs(beam.offset) > beam.bins / 2 - 1:
        raise no_formula(f"{cause}, so it misses the axis")
    if gaps.sum() + gaps.max() < math.tau - 1e-6:
        raise no_formula(f"{cause}, and its gantry turns {gaps.sum().rad2deg():.0f}°, not 360° or more")
    pitch = _pitch(beam, levels, 2)
    if pitch > _MOST_OFFSET_PITCH + 5e-3:
        raise no_formula(
            f"{cause}, and its pitch reaches {pitch:.2f}. "
            f"Above {_MOST_OFFSET_PITCH:g}, some lines are never measured"
        )
