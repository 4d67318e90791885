"""Before a process trusts a GPU kernel, it compares it with the reference on a tiny problem."""

import functools
import math

import torch
from torch import Tensor

from ctlearn.devices import on_host
from ctlearn.geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam
from ctlearn.operators import backends
from ctlearn.operators.backends import reference
from ctlearn.operators.backends.variants import TALL, is_upright, lane_count, ray_variant
from ctlearn.operators.fbp.plane import recipe_for
from ctlearn.operators.plans import Rays, Views, plan_rays

_TOLERANCE = {"triton": 1e-4, "torch_radon": 0.1}  # torch-radon samples a ray in its own way


def fault(backend: str, function: str, data: Tensor, plan: Rays | Views) -> str | None:
    """Return what is wrong with the very code that this call would run on its device, if anything is."""
    if isinstance(plan, Rays):
        variant = "parallel" if plan.parallel else ray_variant(plan)
    else:
        variant = "helix" if plan.helical else "circle" if is_upright(plan) else "tilted"
    arc = isinstance(plan, Views) and plan.arc
    return _fault(backend, function, data.device, lane_count(data.shape[0]), len(plan.shape), variant, arc)


@functools.cache
@on_host
def _fault(
    backend: str, function: str, device: torch.device, batch: int, ndim: int, variant: str, arc: bool
) -> str | None:
    with torch.inference_mode(False):  # or the reference could not take a gradient
        inputs, plan = _problem(function, batch, *_scan(ndim, variant, "arc" if arc else "flat"))
        if variant == "tilted":
            plan[0][:, :2, 0] = 1e-3
        expected = _flat(getattr(reference, function)(*inputs, plan))
    try:
        found = _flat(getattr(backends.load(backend), function)(*(data.to(device) for data in inputs), plan))
    except torch.OutOfMemoryError:
        raise  # it says nothing about the kernel
    except Exception as error:  # a missing compiler, an old GPU and a broken driver all raise their own kinds
        message = " ".join(str(error).split())[:300].rstrip(".")
        return f"{backend} failed with {type(error).__name__}: {message}"
    difference = float((found - expected).norm() / expected.norm())
    if difference <= _TOLERANCE[backend]:
        return None
    return f"{backend}'s {function} differs from the reference by {difference:.2%}"


def _scan(ndim: int, variant: str, detector: str) -> tuple[Beam, Grid]:
    angles = 0.2 + math.tau / 5 * torch.arange(10 if variant == "helix" else 5)
    if variant == "parallel":
        return ParallelBeam(angles, 48, 0.5), Grid((17, 20))
    if ndim == 2:
        return FanBeam(angles, 48, 0.8, 60, 90, detector), Grid((17, 20))
    if variant == "tall":
        return ConeBeam(angles[:3], TALL + 6, 9, 1.2, 1.2, 160, 190), Grid((TALL + 3, 5, 6))
    if variant == "free":  # so steep that some rays have z as their major axis
        return ConeBeam(angles, 16, 20, 4.1, 1.2, 12, 21), Grid((10, 11, 12))
    feed = 6.0 if variant == "helix" else 0.0
    return ConeBeam(angles, 16, 20, 1.2, 1.2, 60, 90, detector, feed=feed, start_z=-feed), Grid((10, 11, 12))


def _problem(function: str, batch: int, geometry: Beam, grid: Grid) -> tuple[list[Tensor], Rays | Views]:
    """Return the data and the plan that a backend's function takes."""
    images = _blobs(grid, batch)
    if function.startswith("backproject"):
        views = recipe_for(geometry, grid, "ramp").views
        noise = torch.randn(batch, *views.sinogram_shape, generator=torch.Generator().manual_seed(0))
        return [noise.float() if function == "backproject" else images], views
    rays = plan_rays(geometry, grid)
    sinograms = reference.project(images, rays)
    if function == "project_gradient":
        return [images, sinograms.flip(-1)], rays  # a mismatch, so that the gradient is far from zero
    return [images if function == "project" else sinograms], rays


def _flat(result: Tensor | tuple[Tensor, ...]) -> Tensor:
    parts = [result] if isinstance(result, Tensor) else result
    return torch.cat([part.cpu().flatten() for part in parts])


def _blobs(grid: Grid, batch: int) -> Tensor:
    """Return images that are smooth, off centre, and different in each item."""
    squares = sum((p / n - 0.1) ** 2 for p, n in zip(grid.positions(), grid.shape, strict=True))
    return torch.stack([torch.as_tensor(-(15 + item) * squares).exp() for item in range(batch)]).float()
