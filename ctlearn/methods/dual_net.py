"""Dual-Net (Han, Wu, Kim and Li): low-dose interior tomography."""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ctlearn.errors import InputError, flag
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.interior import interior
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import register
from ctlearn.nets.plain_unet import PlainUNet
from ctlearn.operators import FBP
from ctlearn.physics import Reconstruction, Scan
from ctlearn.preprocessing.extrapolation import Extrapolated, extrapolate_sinogram

# These are part of a checkpoint's format.
_SIGNAL, _NOISE = 4.0, 0.05  # the sizes of a line integral and of its noise, which the network sees as 1
_REACH = 0.3  # of the cosine that the extrapolation head corrects
_WRAP = 12  # views from the other end of the turn, on either side


@register("dual_net")
class DualNet(LearnedMethod):
    """The method `dual_net` reconstructs truncated scans by a projection network, FBP and an image network.

    Its stages are the completed `sinogram` and the FBP of that, `first`.

    Args:
        width: The channels of each U-Net's first level. Each further level has twice as many.
        levels: The number of resolutions.
        widest: The most channels of any level, or None for no limit.
        fold: The side of the squares of rays that the projection network moves into channels, to save time.
        norm: The normalisation layers, "none" or "batch".
        guided: If true, the projection network corrects a cosine extrapolation, also sees the measured
            region and the scan's fine detail, and has its noise head trained by the image's loss too. If
            false, it sees the scan alone and extrapolates from zeros, as in the paper.
        refine: Whether to apply the image network. Without it, `first` is the result.

    >>> import ctlearn as ct
    >>> full = ct.data.example_scan()
    >>> interior = ct.Acquisition(full.geometry, full.grid, truncation=0.5)
    >>> method = ct.create("dual_net", interior, width=4, levels=2)  # ct.load("dual_net") is pretrained
    >>> method.reconstruct(ct.data.example_scan(truncation=0.5)).stages["sinogram"].shape  # from 32 bins
    torch.Size([1, 60, 64])
    """

    working_copies = (2, 6)

    def __init__(
        self,
        width: int = 16,
        levels: int = 5,
        widest: int | None = 48,
        fold: int = 2,
        norm: str = "none",
        guided: bool = True,
        refine: bool = True,
    ) -> None:
        super().__init__()
        self.guided, self.refine = flag("guided", guided), flag("refine", refine)
        self.projection = PlainUNet(width, levels, widest, fold, norm, channels=3 if guided else 1, heads=2)
        self.image = Refiner(PlainUNet(width, levels, widest, norm=norm))

    def forward(self, scan: Scan) -> Reconstruction:
        if scan.geometry.ndim != 2:
            raise InputError(
                "dual_net takes fan-beam and parallel scans. For a cone, use universal or extrapolation."
            )
        if abs(scan.geometry.detector_offset) > 1 + scan.geometry.bins / 20:
            warnings.warn("dual_net was trained for a detector that is centred on the axis.", stacklevel=2)
        field = scan.field

        def reconstruct(batch: Scan) -> Reconstruction:
            y, wide, measured = self.extrapolate(batch)
            # One at a time is the fastest on a CPU, where a batch's features overflow the cache.
            y = torch.cat([self.complete(part, measured) for part in y.split(1 if y.is_cpu else SLICE_BATCH)])
            first = FBP(wide, scan.grid)(y) * field
            image = self.image(first, batch) if self.refine else first
            return Reconstruction(image, batch, {"sinogram": y, "first": first})

        return interior(reconstruct, scan)

    def extrapolate(self, scan: Scan) -> Extrapolated:
        """Return the scan on as many bins as in training."""
        if self.acquisition is None:
            raise InputError(
                "dual_net extrapolates to the detector that it is trained for, and has none yet. Train it, "
                'or give one as in ct.create("dual_net", acquisition).'
            )
        return extrapolate_sinogram(scan, self.acquisition.scanner.bins, _REACH if self.guided else 0.0)

    def complete(self, y: Tensor, measured: Tensor) -> Tensor:
        """Return T (y − h) + (1 − T) z of extrapolated sinograms, (batch, view, bin). T is `measured`."""
        views, inside = y.shape[1], measured.expand_as(y)
        channels = [y / _SIGNAL]
        if self.guided:
            smooth = avg_pool2d(pad(y, (1, 1, 1, 1), "reflect" if views > 1 else "constant"), 3, 1)
            channels += [inside.to(y), (y - smooth) * inside / _NOISE]
        around = torch.arange(-_WRAP, views + _WRAP, device=y.device) % views
        maps = self.projection(torch.stack(channels, 1).float()[:, :, around])
        h, z = maps[:, :, _WRAP:-_WRAP].to(y.dtype).unbind(1)
        return torch.where(inside, y - _NOISE * h, y + z)
