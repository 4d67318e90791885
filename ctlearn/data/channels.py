"""How training and evaluation treat spectral scans, whose truth is one image at 70 keV."""

import zlib
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ctlearn.physics import Reconstruction, Scan, to_hu
from ctlearn.physics.spectral.materials import components, tissues
from ctlearn.physics.spectral.water import behind_body


def channel_truth(scan: Scan, truth: Tensor) -> Tensor:
    """Return what each channel of a spectral scan should show, along a new first axis.

    A lone channel should show 70 keV. Several keep their own contrasts of bone and fat, as those are behind a
    body: a network that cannot tell the channels apart would otherwise learn to blur their differences.
    """
    assert scan.spectrum is not None
    if scan.spectrum.channels == 1:
        return truth[None]
    slopes = behind_body(scan.sinogram, None, scan.spectrum)[1].flatten(2).mean(2)
    shares = tissues(to_hu(truth, scan.water))
    seen = {name: components(name)[0] * slopes[0] + components(name)[1] * slopes[1] for name in shares}
    contrasts = torch.stack([seen[name] / seen["water"] for name in shares], 1).to(truth)
    return scan.water * torch.tensordot(contrasts, torch.stack([*shares.values()]), 1)


def channels_as_images(scan: Scan, truth: Any) -> tuple[Scan, Any]:
    """Return a batch's water-corrected channels as further images, each with its truth.

    A 3D batch is one volume, so the scan's own values draw one channel of it. A plain scan stays as it is.
    """
    if scan.spectrum is None:
        return scan, truth
    truth = None if truth is None else channel_truth(scan, truth)
    select: Callable[[Tensor], Tensor] = partial(torch.flatten, end_dim=1)
    if scan.grid.ndim == 3:
        select = itemgetter(zlib.crc32(repr(float(scan.sinogram.sum())).encode()) % scan.spectrum.channels)
    return scan.water_corrected().map_rays(select), None if truth is None else select(truth)


def mean_scan(scan: Scan) -> Scan:
    """Return the plain scan of the mean of a spectral scan's water-corrected channels."""
    if scan.spectrum is None:
        return scan
    each = scan.water_corrected().map_rays(lambda values: values)
    photons = None if each.photons is None else scan.spectrum.channels / each.photons.reciprocal().mean(0)
    mask = None if each.mask is None else each.mask.all(0)
    return each.replace(sinogram=each.sinogram.mean(0), photons=photons, mask=mask, validate=False)


def mean_image(image: Tensor, scan: Scan) -> Tensor:
    """Return the mean over the channels, as `ctlearn-infer` stores it, if the image has one for each."""
    return image.mean(0) if scan.spectrum is not None and image.ndim == scan.sinogram.ndim else image


def comparable(image: Tensor, result: Reconstruction, scan: Scan) -> Tensor:
    """Return a result's image or stage on the CPU, as one image on the scale of its scan's water."""
    image = mean_image(image, scan).cpu()
    return image if result.scan.water == scan.water else image * (scan.water / result.scan.water)
