"""The method: a completed and denoised sinogram, its FBP, and an image network."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from ctlearn.errors import InputError, flag
from ctlearn.geometry import Grid
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.informed import InformedRefiner
from ctlearn.methods.common.interior import FOLDED_WIDTH, INTERIOR, PLAIN_WIDTH, antialiased, folded, interior
from ctlearn.methods.common.options import follows
from ctlearn.methods.common.refiner import Refiner
from ctlearn.methods.common.registry import register
from ctlearn.methods.dual_net.outline import CoarseScan, Outline, continued
from ctlearn.nets.layers import channels_last, compress, smooth
from ctlearn.nets.plain_unet import PlainUNet
from ctlearn.nets.unet import UNet
from ctlearn.operators import FBP, Projector
from ctlearn.physics import Reconstruction, Scan
from ctlearn.physics.noise import inverse_variance, with_dose
from ctlearn.preprocessing.extrapolation import Extrapolated, extrapolate_sinogram, matching_bins

# These are part of a checkpoint's format.
_SIGNAL, _NOISE = 4.0, 0.05  # the sizes of a line integral and of its noise, which the network sees as 1
_REACH = 0.3  # of the cosine that the extrapolation head corrects
_LEAST_NOISE = 0.005  # an informed network sees and changes fine detail in units of the noise, or of this
_FIELDS = (0.75, 7.5)  # the trained field of view over a scan's, within which a scan keeps its size
_WRAP = 12  # views from the other end of the turn, on either side


def resized(scan: Scan, factor: float) -> Scan:
    """Return a 2D scan with every length multiplied by a factor."""
    beam, grid = scan.geometry, scan.grid
    names = ("bin_size", "source_to_center", "source_to_detector")
    beam = beam.replace(**{name: factor * getattr(beam, name) for name in names if hasattr(beam, name)})
    spacing, center = ([factor * length for length in lengths] for lengths in (grid.spacing, grid.center))
    return scan.replace(geometry=beam, grid=Grid(grid.shape, spacing, center))


@register("dual_net")
class DualNet(LearnedMethod):
    """The method `dual_net` reconstructs truncated scans by a projection network, FBP and an image network.

    Its stages are the completed `sinogram` and the FBP of that, `first`.

    Args:
        width: The channels of each U-Net's first level: 64 by default, or 16 if it is not informed. Each
            further level has twice as many. An informed projection network has half of it throughout.
        levels: The number of resolutions. An informed network works on squares of 2 × 2 pixels, in place of
            the first.
        widest: The most channels of any level, or None for no limit.
        fold: The side of the squares of rays that the projection network moves into channels, to save time.
        norm: The normalisation layers, "none" or "batch".
        guided: If true, the projection network corrects a cosine extrapolation, also sees the measured
            region and the scan's fine detail, and has its noise head trained by the image's loss too. If
            false, it sees the scan alone and extrapolates from zeros, as in the paper.
        refine: Whether to apply the image network. Without it, `first` is the result.
        informed: Whether a guided Dual-Net extrapolates by a coarse reconstruction of the whole body, and its
            networks see the noise level. That is the default, except with batch normalisation.

    >>> import ctlearn as ct
    >>> full = ct.data.example_scan()
    >>> interior = ct.Acquisition(full.geometry, full.grid, truncation=0.5)
    >>> method = ct.create("dual_net", interior, width=4, levels=2)  # ct.load("dual_net") is pretrained
    >>> method.reconstruct(ct.data.example_scan(truncation=0.5)).stages["sinogram"].shape  # from 32 bins
    torch.Size([1, 60, 64])
    """

    working_copies = (2, 6)
    slice_context = 0
    needs = INTERIOR

    def __init__(
        self,
        width: int | None = None,
        levels: int = 5,
        widest: int | None = 48,
        fold: int = 2,
        norm: str = "none",
        guided: bool = True,
        refine: bool = True,
        informed: bool | None = None,
    ) -> None:
        super().__init__()
        self.guided, self.refine = flag("guided", guided), flag("refine", refine)
        self.informed = follows(
            "informed", informed, guided and norm == "none", f"norm={norm}" if guided else "guided=false"
        )
        if width is None:
            width = FOLDED_WIDTH if self.informed else PLAIN_WIDTH
        if self.informed:
            shape = folded(width, levels, widest)
            half = shape["width"] // 2  # a sinogram has several times an image's values
            self.projection: nn.Module = UNet(half, min(levels, 3), 1, half, fold, 4, 3)
            self.outline = Outline(**shape)
            self.image: Refiner = InformedRefiner(**shape)
        else:
            self.projection = PlainUNet(width, levels, widest, fold, norm, 3 if guided else 1, heads=2)
            self.image = Refiner(PlainUNet(width, levels, widest, norm=norm))

    def forward(self, scan: Scan) -> Reconstruction:
        if scan.geometry.ndim != 2:
            raise InputError(
                "dual_net takes fan-beam and parallel scans. For a cone, use universal or extrapolation."
            )
        if abs(scan.geometry.detector_offset) > 1 + scan.geometry.bins / 20:
            raise InputError(
                f"dual_net needs a detector that is centred on the axis, but this one is "
                f"{scan.geometry.detector_offset:g} bins off. Use universal or tv."
            )
        return interior(self._informed if self.informed else self._plain, scan)

    def reconstruct(self, scan: Scan) -> Reconstruction:
        """Return the reconstruction of a scan, which is first scaled to the size of the training."""
        factor = self._size_factor(scan)
        if factor == 1:
            return super().reconstruct(scan)
        result = super().reconstruct(resized(scan, factor))
        images = {name: factor * image for name, image in result.image_stages().items()}
        result.image, result.stages = factor * result.image, result.stages | images
        result.scan = scan.with_sinogram(scan.sinogram, mask=result.scan.mask)
        return result

    def _size_factor(self, scan: Scan) -> float:
        """Return the power of ten that makes a scan about as large as those of the training."""
        if not isinstance(scan, Scan) or self.acquisition is None or scan.grid.ndim != 2:
            return 1.0
        ratio = self.acquisition.scanner.field_radius / scan.geometry.field_radius
        if _FIELDS[0] <= ratio <= _FIELDS[1]:
            return 1.0
        return 10.0 ** round(math.log10(ratio / math.sqrt(math.prod(_FIELDS))))

    def extrapolate(self, scan: Scan) -> Extrapolated:
        """Return the scan on a detector as wide as in training."""
        if self.acquisition is None:
            raise InputError(
                "dual_net extrapolates to the detector that it is trained for, and has none yet. Train it, "
                'or give one as in ct.create("dual_net", acquisition).'
            )
        bins = matching_bins(scan.geometry, self.acquisition.scanner)
        return extrapolate_sinogram(scan, bins, _REACH if self.guided else 0.0)

    def complete(self, y: Tensor, measured: Tensor) -> Tensor:
        """Return T (y − h) + (1 − T) z of extrapolated sinograms, (batch, view, bin). T is `measured`."""
        views, inside = y.shape[1], measured.expand_as(y)
        channels = [y / _SIGNAL]
        if self.guided:
            mean = avg_pool2d(pad(y, (1, 1, 1, 1), "reflect" if views > 1 else "constant"), 3, 1)
            channels += [inside.to(y), (y - mean) * inside / _NOISE]
        h, z = self._heads(channels)
        return torch.where(inside, y - _NOISE * h, y + z)

    def _plain(self, scan: Scan) -> Reconstruction:
        wide = self.extrapolate(scan)
        y = self.complete(wide.sinogram, wide.measured)
        first = FBP(wide.geometry, scan.grid)(y) * scan.field
        return Reconstruction(
            self.image(first, scan) if self.refine else first, scan, {"sinogram": y, "first": first}
        )

    def _informed(self, scan: Scan) -> Reconstruction:
        dosed, noisy = with_dose(scan), self.extrapolate(scan)
        beam, (start, stop) = noisy.geometry, noisy.span
        y = pad(self._denoised(dosed), (start, beam.bins - stop))
        if beam.bins > scan.geometry.bins:
            coarse = CoarseScan(scan, self.acquisition)
            *_, body = self.outline(coarse)
            guess = Projector(beam, coarse.grid)(body * scan.water)
            y = continued(noisy._replace(sinogram=y), guess, coarse.grid)
        fbp, field = FBP(beam, scan.grid), scan.field
        image = first = fbp(antialiased(y, beam, scan.grid)) * field
        if self.refine:  # it is shown what the projection network took for noise, and can put that back
            raw = fbp(antialiased(noisy.sinogram.where(noisy.measured, y.detach()), beam, scan.grid))
            image = self.image(first, dosed, residual=raw - first)
        return Reconstruction(image, scan, {"sinogram": y, "first": first})

    def _denoised(self, scan: Scan) -> Tensor:
        y = scan.sinogram
        near, far = (-smooth((-y).exp(), side).clamp_min(1e-12).log() for side in (3, 7))  # means of counts
        variance = 1 / inverse_variance(scan.replace(sinogram=near, mask=None, validate=False))
        unit = (variance + _LEAST_NOISE**2).sqrt()
        fine, coarse = y - near, near - far
        channels = [compress(fine / unit), compress(coarse / unit), far / _SIGNAL, (unit.log() + 3) / 1.5]
        own, less_fine, less_coarse = self._heads(channels)
        return y - unit * own / 4 - less_fine * fine - less_coarse * coarse

    def _heads(self, channels: list[Tensor]) -> tuple[Tensor, ...]:
        """Return the projection network's maps of these sinograms, whose views go round."""
        y, multiple = channels[0], getattr(self.projection, "stride", 1)
        views, bins = y.shape[1:]
        around = (
            torch.arange(-_WRAP, views + _WRAP + -(views + 2 * _WRAP) % multiple, device=y.device) % views
        )
        x = pad(torch.stack(channels, 1).float()[:, :, around], (0, -bins % multiple))
        # One at a time is the fastest on a CPU, where a batch's features overflow the cache.
        maps = torch.cat(
            [self.projection(channels_last(part)) for part in x.split(1 if y.is_cpu else SLICE_BATCH)]
        )
        return maps[:, :, _WRAP : _WRAP + views, :bins].to(y.dtype).unbind(1)
