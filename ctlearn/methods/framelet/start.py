"""Where the solver starts. With one spectrum, this also decides most of the split into components."""

import torch
from torch import Tensor

from ctlearn.methods.common.initial import fbp_for, initial_estimate
from ctlearn.physics import Scan
from ctlearn.physics.noise import robust_sigma
from ctlearn.physics.spectral.materials import bone_share, components
from ctlearn.physics.spectral.water import behind_body


def initial_components(scan: Scan, dense: str) -> Tensor:
    """(φ, θ) that explain the water-corrected image as water, and its dense parts as "water" or "bone"."""
    assert scan.spectrum is not None
    information, slopes = behind_body(scan.sinogram, scan.photons, scan.spectrum)
    shares = information.flatten(1).mean(1)
    shares /= shares.sum()  # the channels' mean with the least noise
    mean = torch.tensordot(shares, scan.water_corrected().sinogram, 1)
    density = _image(Scan(mean, scan.geometry, scan.grid)).div_(scan.water).clamp_min_(0)
    water, bone = (density.new_tensor(components(name)) for name in ("water", "bone"))
    axes = (2, *[1] * density.ndim)
    if dense == "water":
        return water.reshape(axes) * density
    # What the corrected image shows for solid bone depends on how hard the beam is.
    ratios = torch.tensordot(bone, slopes, 1) / torch.tensordot(water, slopes, 1)
    solid = float(shares @ ratios.flatten(1).mean(1))
    return water.reshape(axes).lerp(bone.reshape(axes) / solid, bone_share(density, solid)).mul_(density)


def _blend(smooth: Tensor, sharp: Tensor, water: float) -> Tensor:
    """The sharp image where it differs by more than its noise. The solver is slow to mend blur or noise."""
    detail = sharp.sub_(smooth)
    sizes = detail.abs().masked_fill_(smooth < water / 2, torch.nan).flatten(-2)
    sigma = robust_sigma(sizes)[..., None, None]  # in each slice's body
    return smooth.addcmul_(detail, (1 - (3 * sigma / detail) ** 2).nan_to_num_(0).clamp_min_(0))


def _image(scan: Scan) -> Tensor:
    hann, ramp = fbp_for(scan, "hann"), fbp_for(scan, "ramp")
    if hann is None or ramp is None:
        return initial_estimate(scan)
    seen = scan.field
    smooth, sharp = (fbp(scan.sinogram) * seen for fbp in (hann, ramp))
    image = _blend(smooth, sharp, scan.water)
    if scan.grid.ndim == 2:
        return image
    # Beyond the ends of the field of view, the last voxel within it is the best guess.
    first, last = seen.byte().argmax(0), len(seen) - 1 - seen.flip(0).byte().argmax(0)
    nearest = torch.arange(len(seen), device=seen.device)[:, None, None].clamp(first, last)
    return image.gather(-3, nearest.expand_as(image))
