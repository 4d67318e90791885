"""The `triton` backend: float32 kernels for NVIDIA and AMD GPUs.

Up to four items of a batch lie innermost, as lanes: they share all indices and weights, and a thread moves
them in one 16-byte access. (With eight, Triton splits a ray between threads and puts barriers in the inner
loop.) With TRITON_INTERPRET=1 the kernels run on CPU tensors.
"""

from torch import Tensor

from ctlearn.operators.backends.gpu import joseph, poses
from ctlearn.operators.backends.gpu.backprojection import backproject, backproject_transpose
from ctlearn.operators.backends.gpu.poses import project_gradient
from ctlearn.operators.backends.variants import ray_variant
from ctlearn.operators.plans import Rays

__all__ = ["backproject", "backproject_transpose", "project", "project_gradient", "project_transpose"]


def project(images: Tensor, rays: Rays) -> Tensor:
    variant = ray_variant(rays)
    if variant == "free":
        return poses.project(images, rays)
    return joseph.project(images, rays, variant)


def project_transpose(sinograms: Tensor, rays: Rays) -> Tensor:
    variant = ray_variant(rays)
    if variant == "free":
        return poses.project_transpose(sinograms, rays)
    return joseph.project_transpose(sinograms, rays, variant)
