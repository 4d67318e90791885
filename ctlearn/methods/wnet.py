"""FBP, then two U-Nets in a row: the Dual-Net paper's baseline in the image domain."""

from ctlearn.errors import flag
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.informed import InformedRefiner
from ctlearn.methods.common.interior import antialiased, folded, interior
from ctlearn.methods.common.preparation import Needs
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
        width: The channels of each U-Net's first level. Each further level has twice as many.
        levels: The number of resolutions.
        widest: The most channels of any level, or None for no limit.
        norm: The normalisation layers, "none" or "batch".
        informed: Whether the second network is that of `dual_net`, which also sees the noise level and what
            the first one removed. Batch normalisation turns this off.

    >>> import ctlearn as ct
    >>> method = ct.create("wnet", width=4, levels=2)  # untrained; ct.load("wnet") is pretrained
    >>> list(method.reconstruct(ct.data.example_scan(truncation=0.5)).stages)
    ['fbp', 'first']
    """

    slice_context = 0
    needs = Needs(whole_object=False, whole_projections=False, long_object=False, noise=False)

    def __init__(
        self,
        width: int = 16,
        levels: int = 5,
        widest: int | None = 48,
        norm: str = "none",
        informed: bool = True,
    ) -> None:
        super().__init__()
        self.informed = flag("informed", informed) and norm == "none"
        self.first = Refiner(PlainUNet(width, levels, widest, norm=norm))
        self.second = (
            InformedRefiner(**folded(width, levels, widest))
            if self.informed
            else Refiner(PlainUNet(width, levels, widest, norm=norm))
        )

    def forward(self, scan: Scan) -> Reconstruction:
        return interior(self._informed if self.informed else self._plain, scan)

    def _plain(self, scan: Scan) -> Reconstruction:
        first = self.first(fbp := fbp_image(scan), scan)
        return Reconstruction(self.second(first, scan), scan, {"fbp": fbp, "first": first})

    def _informed(self, scan: Scan) -> Reconstruction:
        y = antialiased(scan.sinogram, scan.geometry, scan.grid)
        first = self.first(fbp := fbp_image(scan.replace(sinogram=y, validate=False)), scan)
        removed = fbp * scan.field - first.detach()
        noise = (removed - smooth(removed, 5)).clamp(-_MOST * scan.water, _MOST * scan.water)
        image = self.second(first, scan, residual=noise)
        return Reconstruction(image, scan, {"fbp": fbp, "first": first})
