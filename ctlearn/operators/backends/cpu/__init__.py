"""The `numba` backend: threaded, vectorised CPU kernels that need no compiler."""

from torch import Tensor

from ctlearn.operators.backends.cpu import backproject2d, backproject3d, joseph2d, joseph3d
from ctlearn.operators.backends.cpu.derivatives import project_gradient
from ctlearn.operators.plans import Rays, Views

__all__ = ["backproject", "backproject_transpose", "project", "project_gradient", "project_transpose"]


def project(images: Tensor, rays: Rays) -> Tensor:
    return (joseph2d if len(rays.shape) == 2 else joseph3d).project(images, rays)


def project_transpose(sinograms: Tensor, rays: Rays) -> Tensor:
    return (joseph2d if len(rays.shape) == 2 else joseph3d).project_transpose(sinograms, rays)


def backproject(sinograms: Tensor, views: Views) -> Tensor:
    return (backproject2d if len(views.shape) == 2 else backproject3d).backproject(sinograms, views)


def backproject_transpose(images: Tensor, views: Views) -> Tensor:
    return (backproject2d if len(views.shape) == 2 else backproject3d).backproject_transpose(images, views)
