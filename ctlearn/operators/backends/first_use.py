"""Before a process trusts a GPU kernel, it compares it with the reference on a tiny problem."""

import functools
import math

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.geometry import ConeBeam, FanBeam, Grid, ParallelBeam
from ctlearn.operators import backends
from ctlearn.operators.backends import reference
from ctlearn.operators.backends.variants import is_upright, lane_count
from ctlearn.operators.fbp.plane import recipe_for
from ctlearn.operators.plans import Rays, Views, plan_rays

_TOLERANCE = {"triton": 1e-4, "torch_radon": 0.1}  # torch-radon samples a ray in its own way


def fault(backend: str, function: str, data: Tensor, plan: Rays | Views) -> str | None:
    """Return what is wrong with the very code that this call would run on its device, if anything is."""
    if isinstance(plan, Rays):
        path, arc = "parallel" if plan.parallel else "circle", False
    else:
        path, arc = "helix" if plan.helical else "circle" if is_upright(plan) else "tilted", plan.arc
    return _fault(backend, function, data.device, lane_count(len(data)), len(plan.shape), path, arc)


@functools.cache
@on_host
def _fault(
    backend: str, function: str, device: torch.device, batch: int, ndim: int, path: str, arc: bool
) -> str | None:
    geometry, grid = _problem(ndim, path, "arc" if arc else "flat")
    rays, data = plan_rays(geometry, grid), _blobs(grid, batch)
    plan = rays if function.startswith("project") else recipe_for(geometry, grid, "ramp").views
    if isinstance(plan, Views) and path == "tilted":
        plan.matrices[:, :2, 0] = 1e-3
    if function == "project_transpose":
        data = reference.project(data, rays)
    elif function == "backproject":
        data = torch.randn(batch, *plan.sinogram_shape, generator=torch.Generator().manual_seed(0)).float()
    expected = getattr(reference, function)(data, plan)
    try:
        found = getattr(backends.load(backend), function)(data.to(device), plan).cpu()
    except torch.OutOfMemoryError:
        raise  # it says nothing about the kernel
    except Exception as error:  # a missing compiler, an old GPU and a broken driver all raise their own kinds
        return (
            f"{backend} failed with {type(error).__name__}: {' '.join(str(error).split())[:300].rstrip('.')}"
        )
    if (difference := float((found - expected).norm() / expected.norm())) <= _TOLERANCE[backend]:
        return None
    return f"{backend}'s {function} differs from the reference by {difference:.2%}"


def _problem(ndim: int, path: str, detector: str) -> tuple[ParallelBeam | FanBeam | ConeBeam, Grid]:
    angles = 0.2 + math.tau / 5 * torch.arange(10 if path == "helix" else 5)
    if ndim == 3:
        feed = 6.0 if path == "helix" else 0.0
        cone = ConeBeam(angles, 16, 20, 1.2, 1.2, 60, 90, detector, feed=feed, start_z=-feed)
        return cone, Grid((10, 11, 12))
    beam = ParallelBeam(angles, 48, 0.5) if path == "parallel" else FanBeam(angles, 48, 0.8, 60, 90, detector)
    return beam, Grid((17, 20))


def _blobs(grid: Grid, batch: int) -> Tensor:
    """Smooth, off centre, and different in each item."""
    squares = sum((p / n - 0.1) ** 2 for p, n in zip(grid.positions(), grid.shape, strict=True))
    return torch.stack([torch.as_tensor(-(15 + item) * squares).exp() for item in range(batch)]).float()
