"""A network that removes the focal spot's blur from the projections, then FBP.

The network corrects Wiener deconvolution, on sinograms of views and bins. There an edge is a curve whose
slope tells its depth, and so its blur. The features and their constants are part of a checkpoint's format.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad

from ctlearn.devices import on_host, send
from ctlearn.errors import positive
from ctlearn.geometry import Beam, ConeBeam, ParallelBeam, PoseBeam
from ctlearn.methods.common.base import LearnedMethod
from ctlearn.methods.common.registry import register
from ctlearn.methods.fbp import FilteredBackProjection
from ctlearn.methods.wiener import Sharpening
from ctlearn.nets import build
from ctlearn.nets.layers import channels_last, padding, run
from ctlearn.physics import Scan
from ctlearn.physics.noise import inverse_variance, with_dose
from ctlearn.physics.simulation.blur import magnification_and_pitches
from ctlearn.preprocessing.deconvolution import (
    Blur,
    damping,
    deconvolve,
    filter_intensities,
    frequencies,
    wiener_gain,
)

_NETWORK = {"width": 32, "widest": 96, "fold": 2}
_CHANNELS = {"in_channels": 11, "out_channels": 1}
_BANK = (1 / 40, 1 / 6, 1, 10)  # the Wiener filters that the network sees, as factors on the damping
_ROWS = 0.5  # the factor on the damping, along the rows
_RAYS = {True: 1 << 17, False: 1 << 21}  # given to the network at a time, on a CPU or not
TILT = 10  # the one feature that changes its sign when the views or the bins are reversed


class Features(NamedTuple):
    """Some sinograms as the network sees them. The result is `wiener` + `scale` × the network's output."""

    channels: Tensor  # (sinogram, channel, view, bin)
    wiener: Tensor  # (sinogram, view, bin)
    scale: Tensor  # the same shape: the size of the detail and the noise nearby


@register("deblur")
class Deblur(Sharpening, LearnedMethod):
    """The method `deblur` sharpens the projections of a scan through a large focal spot, in any geometry.

    `reconstruct` goes on with FBP. `sharpen` returns the scan, for another method.

    Args:
        focal_spot: The spot's full width at half maximum, in mm. By default the blur is estimated.
        detector_blur: The same for any blur on the detector.
        strength: The factor on the noise's variance that the network is told. Above 1 the image is smoother.
        filter: FBP's window.
        network: Changes to the U-Net, such as {width: 48}, or an nn.Module from 11 channels to one.

    >>> import ctlearn as ct
    >>> scan = ct.Scan(torch.ones(4, 16), ct.FanBeam(torch.arange(4.0), 16, 0.1, 100, 200), photons=1e5)
    >>> ct.load("deblur", focal_spot=0.2).sharpen(scan).sinogram.shape
    torch.Size([4, 16])
    """

    working_copies = (2, 5)
    any_scanner = True

    def __init__(
        self,
        focal_spot: float | None = None,
        detector_blur: float | None = None,
        strength: float = 1.0,
        filter: str = "ramp",
        network: Mapping[str, Any] | nn.Module = {},
    ) -> None:
        super().__init__()
        self.blur, self.strength = Blur(focal_spot, detector_blur), positive("strength", strength)
        self.fbp = FilteredBackProjection(filter)
        if isinstance(network, Mapping):
            network = (_NETWORK if network.get("name", "unet") == "unet" else {}) | _CHANNELS | dict(network)
        self.network = build(network).to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def sharpen(self, scan: Scan, widths: list[float] | None = None) -> Scan:
        """Return the scan with sharpened projections. `widths` are the blur's, in bins and in rows."""
        dosed = with_dose(scan.to(next(self.parameters()).device))
        with torch.set_grad_enabled(self.training and torch.is_grad_enabled()):
            parts = self.features(dosed, widths or self.blur.widths(dosed))
            sharp = torch.cat([part.wiener + part.scale * self.correction(part.channels) for part in parts])
        sharp = sharp[:, send(view_order(scan.geometry).argsort(), sharp.device)].to(scan.sinogram)
        shape = scan.sinogram.shape
        if scan.geometry.ndim == 3:
            sharp = sharp.unflatten(0, (-1, shape[-2])).transpose(1, 2)
        return scan.replace(sinogram=sharp.reshape(shape), validate=False)

    def correction(self, channels: Tensor) -> Tensor:
        """Return the network's output for features of any size, as (sinogram, view, bin)."""
        (views, bins), (multiple, least) = channels.shape[-2:], padding(self.network)
        if not least:  # one of our own networks
            multiple = math.lcm(8 * getattr(self.network, "fold", 2), getattr(self.network, "stride", 1))
        extra = [max(-n % multiple, least - n) for n in (bins, views)]
        x = channels_last(pad(channels, (0, extra[0], 0, extra[1])))
        return run(self.network, x)[:, 0, :views, :bins].float()

    def features(self, scan: Scan, widths: list[float]) -> Iterator[Features]:
        """Yield the features of a scan's `planes`, a few at a time. The scan must state its dose.

        A panel's rows are deconvolved first. That leaves the noise white within each row's sinogram.
        """
        y, beam = scan.sinogram.detach().float(), scan.geometry
        scan = scan.replace(sinogram=y, mask=None, validate=False)
        damped, gain = self.strength * damping(scan, widths[0]), y.new_full((), self.strength)
        if beam.ndim == 3:
            gain = gain * wiener_gain([frequencies(y, -2)], widths[1:], _ROWS * damped).square().mean(
                -2, True
            )
            y, damped = deconvolve(y, {-2: widths[1]}, _ROWS * damped), damped * gain / self.strength
        variance = gain / inverse_variance(scan)
        dampings = damped.expand(*y.shape[: -beam.ndim], 1, *beam.shape[1:-1], 1).flatten()[:, None, None]
        step = max(1, _RAYS[y.is_cpu] // (len(beam) * beam.bins))
        for sinograms, variances, own in zip(
            *(v.split(step) for v in (planes(y, beam), planes(variance, beam), dampings)), strict=True
        ):
            yield _features(sinograms, variances, own, widths[0], *motion(beam))


def planes(sinogram: Tensor, beam: Beam) -> Tensor:
    """Return (sinogram, view, bin), with one for each row of a panel, and with the views in `view_order`."""
    sinogram = sinogram.transpose(-2, -3) if beam.ndim == 3 else sinogram
    return sinogram[..., send(view_order(beam), sinogram.device), :].reshape(-1, len(beam), beam.bins)


@on_host
def view_order(beam: Any) -> Tensor:
    """Return the order in which neighbouring views are alike. On a circle, they may be listed in any."""
    if isinstance(beam, PoseBeam) or (isinstance(beam, ConeBeam) and (beam.feed or beam.table is not None)):
        return torch.arange(len(beam))
    angles: Tensor = beam.angles.detach()
    return ((angles - angles.min()) % math.tau).argsort(stable=True)


@on_host
def motion(beam: Beam) -> tuple[float, float]:
    """Return the bins by which the field's edge moves in a view, and the share by which its blur differs.

    The second is above zero if what is nearer to the source, and so more blurred, moves to the lower bins.
    """
    v, order = beam.vectors(), view_order(beam)
    across, source = v.across.detach()[order], v.source.detach()[order]
    if len(beam) < 2:
        return float(beam.bins), 0.0
    slope = beam.bins / 2 * float(across.diff(dim=0).norm(dim=-1).median())
    step, (magnification, pitches) = (
        float((source.diff(dim=0) * across[1:]).sum(-1).median()),
        magnification_and_pitches(beam),
    )
    if isinstance(beam, ParallelBeam) or magnification == 1 or not step:
        return slope, 0.0
    return slope, max(-1.0, min(slope * pitches[0] / ((magnification - 1) * step), 1.0))


def _features(
    y: Tensor, variance: Tensor, damped: Tensor, width: float, slope: float, tilt: float
) -> Features:
    omega = frequencies(y, -1)
    gains = [wiener_gain([omega], [width], factor * damped) for factor in _BANK]
    gains.append((-2 * omega**2).exp())
    images = filter_intensities(y, gains, [-1])
    wiener = images[_BANK.index(1)]
    noise = _nearby(variance.log()).exp() * (gains[2] - gains[4]).square().mean(-1, keepdim=True)
    scale = (_nearby((wiener - images[4]).square()) + noise / 4 + 1e-12).sqrt()
    bands = [(images[k] - images[k + 1]) / scale for k in range(len(_BANK))]
    curvature = pad(y.diff(n=2), (1, 1)) / (scale + variance.sqrt())
    maps = [
        (noise.sqrt() / scale + 0.02).log() / 2,
        (10 * scale).tanh(),  # intensities are what blurs, and that shows where contrasts are large
        damped.log() / 4,
        *(
            y.new_full((), v)
            for v in (math.log(min(max(width, 0.2), 4)), math.log(min(max(slope, 0.5), 8) / 2))
        ),
        y.new_full((), 2 * tilt),
    ]
    channels = torch.stack([*bands, curvature, *(values.expand_as(y) for values in maps)], 1)
    return Features(channels.clamp(-20, 20), wiener, scale)


def _nearby(values: Tensor) -> Tensor:
    """Return a smooth mean over some twenty views and bins."""
    coarse = avg_pool2d(
        pad(values[:, None], (0, -values.shape[-1] % 4, 0, -values.shape[-2] % 4), "replicate"), 4
    )
    coarse = avg_pool2d(pad(coarse, (2, 2, 2, 2), "replicate"), 3, 1)
    smooth = interpolate(avg_pool2d(coarse, 3, 1), scale_factor=4, mode="bilinear")
    return smooth[:, 0, : values.shape[-2], : values.shape[-1]]
