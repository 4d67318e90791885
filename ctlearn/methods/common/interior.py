"""What the methods for truncated scans return."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ctlearn.methods.common.base import in_batches
from ctlearn.physics import Reconstruction, Scan, Volume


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
