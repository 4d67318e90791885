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
    """The method `wnet` is W-Net, a baseline for truncated scans: FBP followed by two U-Nets.

    The stage `first` is the image between the two networks.

    Args:
        width: The channels of each U-Net's first level. Each further level has twice as many.
        levels: The number of resolutions.
        widest: The most channels of any level, or None for no limit.
        norm: The normalisation layers, "none" or "batch".

    >>> import ctlearn as ct
    >>> method = ct.create("wnet", width=4, levels=2)  # untrained; ct.load("wnet") is pretrained
    >>> list(method.reconstruct(ct.data.example_scan(truncation=0.5)).stages)
    ['fbp', 'first']
    """

    def __init__(self, width: int = 16, levels: int = 5, widest: int | None = 48, norm: str = "none") -> None:
        super().__init__()
        self.first, self.second = (Refiner(PlainUNet(width, levels, widest, norm=norm)) for _ in range(2))

    def forward(self, scan: Scan) -> Reconstruction:
        def reconstruct(batch: Scan) -> Reconstruction:
            first = self.first(fbp := fbp_image(batch), batch)
            return Reconstruction(self.second(first, batch), batch, {"fbp": fbp, "first": first})

        return interior(reconstruct, scan)
