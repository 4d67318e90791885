"""The plan of FBP for parallel and fan beams, and the choice of a plan for any geometry."""

import math

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.errors import InputError
from ctlearn.geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam, PoseBeam
from ctlearn.operators.fbp.fdk import fdk_recipe
from ctlearn.operators.fbp.filters import ramp_response, shifted
from ctlearn.operators.fbp.helical import helical_recipe, is_helical
from ctlearn.operators.fbp.recipe import Recipe, margins, no_formula
from ctlearn.operators.fbp.redundancy import ray_weights
from ctlearn.operators.plans import Views


@on_host
def recipe_for(geometry: Beam, grid: Grid, window: str) -> Recipe:
    """Return the weights, filters and back-projection that FBP applies to this geometry."""
    if isinstance(geometry, ConeBeam) and is_helical(geometry):
        return helical_recipe(geometry, grid, window)
    if isinstance(geometry, ConeBeam | PoseBeam):
        return fdk_recipe(geometry, grid, window)
    if isinstance(geometry, ParallelBeam | FanBeam):
        return _plane_recipe(geometry, grid, window)
    raise no_formula(f"it is a {type(geometry).__name__}")


def _plane_recipe(geometry: ParallelBeam | FanBeam, grid: Grid, window: str) -> Recipe:
    if isinstance(geometry, FanBeam):
        if grid.reach >= geometry.source_to_center:
            raise InputError(
                f"The grid reaches {grid.reach:g} from the axis, so it holds the source, which circles "
                f"at {geometry.source_to_center:g}. FBP needs a smaller grid; sirt and cgls do not."
            )
        fan, pitch = geometry.fan_angles(), geometry.bin_size / geometry.magnification
        radius, arc = geometry.source_to_center, geometry.detector == "arc"
        widest = math.asin(grid.reach / radius)
        needed = radius * (widest if arc else math.tan(widest)) / pitch
    else:
        fan, pitch = torch.zeros(geometry.bins, dtype=torch.float64), geometry.bin_size
        radius, arc, needed = 1.0, False, grid.reach / pitch

    middle = (geometry.bins - 1) / 2 - geometry.offset
    before, after = margins(geometry.bins, middle, -needed, needed)
    position = torch.arange(geometry.bins, dtype=torch.float64) - middle
    weights = ray_weights(geometry.angles.detach(), fan, position) * fan.cos() / pitch
    response = ramp_response(geometry.bins + max(before, after), window, pitch / radius if arc else 0.0)
    line = middle + before, radius / pitch, arc, before + geometry.bins + after
    views = Views(_matrices(geometry, grid, radius), *line, list(grid.shape))
    return Recipe(views, shifted(response, before)[None], weights)


def _matrices(geometry: Beam, grid: Grid, radius: float) -> Tensor:
    """From a pixel's (y, x, 1) index to its side and depth as the source sees it, in units of `radius`."""
    v = geometry.vectors()
    axes = torch.stack([v.across, 0 * v.outward if v.parallel else v.outward], 1).detach().flip(-1) / radius
    origin, spacing = (torch.tensor(t, dtype=torch.float64) for t in (grid.origin, grid.spacing))
    constant = axes @ origin + torch.tensor([0.0, 1.0], dtype=torch.float64)
    return torch.cat([axes * spacing, constant[..., None]], -1)
