"""Feldkamp, Davis and Kress's FBP (J. Opt. Soc. Am. A 1:612, 1984), for orbits near any circle."""

import math

import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn.functional import normalize

from ctlearn.geometry import ConeBeam, Grid, PoseBeam
from ctlearn.operators.fbp.filters import ramp_response, shifted
from ctlearn.operators.fbp.panel import Panel
from ctlearn.operators.fbp.recipe import Recipe, no_formula
from ctlearn.operators.fbp.redundancy import ray_weights

_MOST_TRAVEL = 0.5  # along the axis, as a share of the detector's height there
_MOST_WOBBLE = 0.1  # toward the axis or away from it, as a share of the radius
_MOST_ROLL, _MOST_TURN = 8, 30  # degrees: of the panel in its own plane, and away from the orbit's centre


def fdk_recipe(beam: ConeBeam | PoseBeam, grid: Grid, window: str) -> Recipe:
    """Each ray is weighted by the lines that it sweeps over, seen along the axis, as the source moves on.

    That makes the result exact for objects that do not change along the axis, however the panel stands.
    """
    upright = beam.upright() if isinstance(beam, PoseBeam) else beam
    panel = Panel.of(upright)
    center, axis = panel.source.new_tensor([[0, 0, 0], [0, 0, 1]])
    if isinstance(beam, PoseBeam):
        center, axis = _fit_circle(panel.source)
        axis = axis * (cross(panel.source - center, panel.axes[:, 0]) @ axis).sum().sign()
        _check_poses(panel, center, axis)

    spoke = panel.source - center
    spoke = spoke - (spoke @ axis)[:, None] * axis
    motion = cross(axis.expand_as(spoke), spoke)  # per radian
    angles = (spoke @ motion[0]).atan2(spoke @ spoke[0])
    aside, inward = panel.along(motion), panel.along(-spoke)
    fan = aside.atan2(inward)
    position = fan if panel.arc else aside / inward
    step = (position[:, -1] - position[:, 0]).mean() / (panel.bins - 1) if panel.bins > 1 else math.inf
    position = position / step
    weights = ray_weights(angles, fan, position) * inward / panel.sweep(axis)

    views, before = panel.views(grid, -float(position[:, 0].mean()))
    reach = max(views.bins - before, panel.bins + before)
    response = shifted(ramp_response(reach, window, panel.arc / panel.scale), before)
    return Recipe(
        views, response[None], weights.float(), *panel.squared_lengths(), sideways=upright is not beam
    )


def _fit_circle(points: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the unit axis of the circle nearest to some points."""
    mean = points.mean(0)
    spread, directions = torch.linalg.eigh((points - mean).T @ (points - mean))
    if spread[1] <= 1e-9 * spread[2]:
        raise no_formula("its source stands still or moves along a line")
    flat = (points - mean) @ directions[:, 1:]
    # |p - c|² = r² is linear in c, and r drops out because the points are centred.
    center = torch.linalg.solve(flat.T @ flat, flat.T @ flat.square().sum(1) / 2)
    return mean + directions[:, 1:] @ center, directions[:, 0]


def _check_poses(panel: Panel, center: Tensor, axis: Tensor) -> None:
    spoke, (across, central, up) = panel.source - center, panel.axes.unbind(1)
    radii, lift = spoke.norm(dim=1), spoke @ axis
    height = panel.rows * (up.norm(dim=1) * radii / central.norm(dim=1)).mean()
    wobble, travel = (radii - radii.mean()).abs().max(), lift.max() - lift.min()
    most_wobble, most_travel = _MOST_WOBBLE * radii.mean(), _MOST_TRAVEL * height
    if wobble > most_wobble or travel > most_travel:
        raise no_formula(
            f"its source strays {wobble:.3g} mm from the nearest circle's radius and moves {travel:.3g} mm "
            f"along its axis, where FDK allows {most_wobble:.3g} and {most_travel:.3g}"
        )
    normal = normalize(cross(across, up))
    level = normalize(normal - (normal @ axis)[:, None] * axis)  # a laminography's panel may lean at will
    facing = -vecdot(level, normalize(spoke)) * vecdot(normal, central).sign()
    turn = facing.clamp(-1, 1).acos().rad2deg().max()
    if turn > _MOST_TURN:
        raise no_formula(
            f"its panel faces {turn:.0f}° away from the orbit's centre, where FDK allows {_MOST_TURN}°"
        )
    roll = (across @ axis).abs().atan2(cross(normalize(spoke), across) @ axis).rad2deg().max()
    if roll > _MOST_ROLL:
        raise no_formula(
            f"its panel is rolled by {roll:.0f}° against the orbit, where FDK allows {_MOST_ROLL}°"
        )
