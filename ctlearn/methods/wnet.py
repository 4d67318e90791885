"""FBP, then two U-Nets in a row: the Dual-Net paper's baseline in the image domain."""

from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.interior import interior
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import fbp_image
from ctlearn.nets.plain_unet import PlainUNet
from ctlearn.physics import Reconstruction, Scan


@register("wnet")
class WNet(LearnedMethod):
    """W-Net: FBP, then two U-Nets. The stage `first` lies between them. The options are PlainUNet's."""

    def __init__(self, width: int = 16, levels: int = 5, widest: int | None = 48, norm: str = "none") -> None:
        super().__init__()
        self.first, self.second = (Refiner(PlainUNet(width, levels, widest, norm=norm)) for _ in range(2))

    def forward(self, scan: Scan) -> Reconstruction:
        def reconstruct(batch: Scan) -> Reconstruction:
            first = self.first(fbp := fbp_image(batch), batch)
            return Reconstruction(self.second(first, batch), batch, {"fbp": fbp, "first": first})

        return interior(reconstruct, scan)
