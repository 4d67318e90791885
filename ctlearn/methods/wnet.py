"""FBP, then two U-Nets in a row: the Dual-Net paper's baseline in the image domain."""

from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.informed import InformedRefiner
from ctlearn.methods.common.interior import FOLDED_WIDTH, INTERIOR, antialiased, folded, interior
from ctlearn.methods.common.options import follows, refuse_beside
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import fbp_image
from ctlearn.nets.layers import smooth
from ctlearn.nets.plain_unet import PlainUNet
from ctlearn.physics import Reconstruction, Scan

_MOST = 0.2  # of water. What the first network removes beyond this is the rim of the cupping, and no noise


@register("wnet")
class WNet(LearnedMethod):
    """The method `wnet` is W-Net, a baseline for truncated scans: FBP followed by two U-Nets.

    The stage `first` is the image between the two networks.

    Args:
        width: The channels of a plain U-Net's first level. Each further level has twice as many.
        levels: The number of resolutions.
        widest: The most channels of any level, or None for no limit.
        norm: The normalisation layers, "none" or "batch".
        informed: Whether the second network is that of `dual_net`, which also sees the noise level and what
            the first one removed. That is the default, except with batch normalisation.
        informed_width: The channels of that network's first level, 64 by default. It works on squares of
            2 × 2 pixels, in place of the first resolution.

    >>> import ctlearn as ct
    >>> method = ct.create("wnet", width=4, levels=2)  # untrained; ct.load("wnet") is pretrained
    >>> list(method.reconstruct(ct.data.example_scan(truncation=0.5)).stages)
    ['fbp', 'first']
    """

    slice_context = 0
    needs = INTERIOR

    def __init__(
        self,
        width: int = 16,
        levels: int = 5,
        widest: int | None = 48,
        norm: str = "none",
        informed: bool | None = None,
        informed_width: int | None = None,
    ) -> None:
        super().__init__()
        self.informed = follows("informed", informed, norm == "none", f"norm={norm}")
        self.first = Refiner(PlainUNet(width, levels, widest, norm=norm))
        if self.informed:
            self.second: Refiner = InformedRefiner(**folded(informed_width or FOLDED_WIDTH, levels, widest))
        else:
            refuse_beside("a second network that is not informed", informed_width=informed_width)
            self.second = Refiner(PlainUNet(width, levels, widest, norm=norm))

    def forward(self, scan: Scan) -> Reconstruction:
        return interior(self._informed if self.informed else self._plain, scan)

    def _plain(self, scan: Scan) -> Reconstruction:
        fbp = fbp_image(scan)
        first = self.first(fbp, scan)
        return Reconstruction(self.second(first, scan), scan, {"fbp": fbp, "first": first})

    def _informed(self, scan: Scan) -> Reconstruction:
        y = antialiased(scan.sinogram, scan.geometry, scan.grid)
        fbp = fbp_image(scan.replace(sinogram=y, validate=False))
        first = self.first(fbp, scan)
        removed = fbp * scan.field - first.detach()
        noise = (removed - smooth(removed, 5)).clamp(-_MOST * scan.water, _MOST * scan.water)
        image = self.second(first, scan, residual=noise)
        return Reconstruction(image, scan, {"fbp": fbp, "first": first})
