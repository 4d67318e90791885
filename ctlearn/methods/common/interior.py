"""What the methods for truncated scans share: their networks' shape, their FBP and their result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ctlearn.errors import count
from ctlearn.geometry import Beam, Grid
from ctlearn.methods.common.batches import in_batches
from ctlearn.methods.common.preparation import Needs
from ctlearn.physics import Reconstruction, Scan, Volume
from ctlearn.physics.resample import cubic
from ctlearn.preprocessing.extrapolation import ray_spacing


@dataclass(eq=False, repr=False)
class Interior(Reconstruction):
    """The result of a truncated scan, with air outside `field`. A stage `sinogram` is the completed one."""

    @property
    def field(self) -> Tensor:
        """The field-of-view mask, on the scan's grid."""
        return self.scan.field.to(self.image.device)

    def image_stages(self) -> dict[str, Tensor]:
        return {name: stage for name, stage in self.stages.items() if name != "sinogram"}

    def companions(self) -> dict[str, Volume]:
        image = self.volume()
        field = self.field.cpu().float().reshape(-1, *image.hu.shape[1:])
        mask = field.repeat(len(image.hu) // len(field), 1, 1)  # for each slice or volume of a batch
        return super().companions() | {"field": Volume(mask, affine=image.affine, source=image.source)}

    def overlays(self) -> dict[str, str]:
        return {"field": ""}


def interior(reconstruct: Callable[[Scan], Reconstruction], scan: Scan) -> Interior:
    """Reconstruct a truncated scan as `in_batches` does, and mark its field of view in the result."""
    result = in_batches(reconstruct, scan)
    info = {"measured field": f"{2 * scan.geometry.field_radius:.4g} mm across; outside it, the image is air"}
    return Interior(result.image, scan, result.stages, info)


INTERIOR = Needs(whole_object=False, whole_projections=False, long_object=False, noise=False)
PLAIN_WIDTH, FOLDED_WIDTH = 16, 64  # the defaults, which are part of a checkpoint's format


def folded(width: int, levels: int, widest: int | None) -> dict[str, Any]:
    """Return the arguments of a U-Net that works on squares of 2 × 2 pixels.

    That takes the place of the first of the `levels`. No level is narrower than the one before it.
    """
    return {
        "width": count("width", width, low=2),
        "levels": count("levels", levels, low=2) - 1,
        "widest": widest and max(count("widest", widest), width),
        "fold": 2,
    }


def antialiased(y: Tensor, beam: Beam, grid: Grid) -> Tensor:
    """Return sinograms without the detail that is finer than the pixels, which FBP would fold into noise."""
    width = min(grid.spacing[-2:]) / ray_spacing(beam)
    if width <= 1:
        return y
    reach = math.ceil(2 * width) - 1
    weights = cubic(torch.arange(-reach, reach + 1, device="cpu").abs() / width)
    wider = pad(y.reshape(-1, 1, beam.bins), (reach, reach), "replicate")
    # A convolution would run in half precision under autocast.
    taps = [w * wider[..., k : k + beam.bins] for k, w in enumerate((weights / weights.sum()).tolist())]
    return sum(taps[1:], taps[0]).reshape(y.shape)
