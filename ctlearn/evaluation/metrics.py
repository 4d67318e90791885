"""Image quality against a reference. docs/evaluation.md gives the definitions."""

import torch
from torch import Tensor

from ctlearn.geometry.grid import bounds
from ctlearn.physics import to_hu
from ctlearn.physics.units import BODY_HU

# Each metric's heading and format in a table.
COLUMNS = {
    "psnr": ("PSNR, dB", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "rrmse": ("rRMSE, %", ".2f"),
    "nmse": ("NMSE", ".2e"),
    "hu_bias": ("bias, HU", "+.1f"),
    "view_error": ("held-out views, %", ".3f"),
    "filtered_error": ("ramp-filtered, %", ".3f"),
    "seconds": ("s per image", ".3g"),
}
_SSIM_WINDOW = 11


def score(
    image: Tensor, reference: Tensor, field: Tensor, water: float, floor: float = 0.0
) -> dict[str, float]:
    """Return the metrics of one slice or volume, in 1/mm, over the pixels of the boolean `field`.

    The range of PSNR and SSIM runs from `floor` to the reference's largest value.
    """
    x, truth = image[field].double(), reference[field].double()
    error, peak = x - truth, float(truth.max()) - floor
    return {
        "psnr": float(10 * (peak**2 / error.square().mean()).log10()),
        "ssim": _ssim(image / peak, reference / peak, field),
        "rrmse": float(100 * error.norm() / truth.norm()),
        "nmse": float(error.square().sum() / truth.square().sum()),
        "hu_bias": float(error[to_hu(truth, water) > BODY_HU].mean() * 1000 / water),
    }


def _ssim(image: Tensor, reference: Tensor, field: Tensor) -> float:
    from torchmetrics.functional.image import structural_similarity_index_measure as ssim

    # Only the field and a window's width around it matter.
    y, x = [slice(max(span.start - _SSIM_WINDOW, 0), span.stop + _SSIM_WINDOW) for span in bounds(field)[-2:]]
    image, reference, field = (values[..., y, x] for values in (image, reference, field))
    pair = [(values * field).float().reshape(-1, 1, 1, *field.shape[-2:]) for values in (image, reference)]
    maps = [
        ssim(a, b, kernel_size=_SSIM_WINDOW, sigma=1.5, data_range=1.0, return_full_image=True)[1]
        for a, b in zip(*pair, strict=True)
    ]
    return float(torch.cat(maps).reshape(field.shape)[field].mean())


def scorable(reference: Tensor, field: Tensor, water: float) -> bool:
    """Return whether any of a body lies in the field. Errors relative to air mean nothing."""
    return bool((to_hu(reference[field], water) > BODY_HU).any())
