"""The part of an image that no view measures, and that is taken from TV."""

import torch
from torch import Tensor

from ctlearn.data.shapes import gaussian_blur
from ctlearn.devices import send
from ctlearn.methods.universal.pyramid import shading
from ctlearn.physics import Scan
from ctlearn.physics.noise import is_truncated

_TRUNCATED_SHARE = 0.4  # more suits patients, and less suits small objects
_LEVEL, _STEEP = 0.01, 0.05  # the slopes of rays, between which TV takes over a slice's shading
_FLAT, _THIN = 2.0, 2.0  # voxels, within and between the slices


def shading_share(scan: Scan) -> Tensor:
    """Return TV's share of each slice's slow shading, where no view measures it, and so none can judge it.

    That is so in a truncated scan, and far from the plane of a cone's orbit, where TV keeps flat faces sharp.
    """
    share = _TRUNCATED_SHARE * is_truncated(scan).reshape(*scan.leading, *[1] * scan.grid.ndim)
    if scan.grid.ndim == 2:
        return share
    sources = scan.geometry.vectors().source.detach()
    heights = scan.grid.positions()[0].flatten()
    gaps = torch.maximum(sources[:, 2].min() - heights, heights - sources[:, 2].max())
    slopes = gaps / sources[:, :2].norm(dim=-1).mean()
    aslant = ((slopes - _LEVEL) / (_STEEP - _LEVEL)).clamp(0, 1).reshape(-1, 1, 1)
    return share.maximum(send(aslant, share.device, share.dtype))


def unmeasured(difference: Tensor, scan: Scan) -> Tensor:
    """Return the part of a difference between images that `shading_share` is about.

    In a volume, that includes what is smooth within the slices and sharp between them.
    """
    slow = shading(difference, scan.field.expand_as(difference))
    if scan.grid.ndim == 2:
        return slow
    flat = gaussian_blur(difference - slow, _FLAT, (-2, -1))
    return slow + flat - gaussian_blur(flat, _THIN, (-3,))
