"""Image quality against a reference. docs/evaluation.md gives the definitions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ctlearn.errors import InputError, number
from ctlearn.geometry.grid import bounds
from ctlearn.physics import to_hu
from ctlearn.physics.units import BODY_HU

_SSIM_WINDOW = 11


class Column(NamedTuple):
    """How a table shows a metric."""

    heading: str
    style: str
    higher_is_better: bool | None = None  # None if no value is to be marked as the best


COLUMNS = {
    "psnr": Column("PSNR, dB", ".2f", True),
    "ssim": Column("SSIM", ".4f", True),
    "rmse": Column("RMSE, HU", ".1f", False),
    "rrmse": Column("rRMSE, %", ".2f", False),
    "nmse": Column("NMSE", ".2e", False),
    "hu_bias": Column("bias, HU", "+.1f"),
    "view_error": Column("held-out views, %", ".3f", False),
    "filtered_error": Column("ramp-filtered, %", ".3f", False),
    "seconds": Column("s per image", ".3g"),
}


@dataclass(frozen=True)
class Metrics:
    """The metrics of a comparison: those of `score`, and any of the user's own.

    Args:
        window: The lowest and highest HU. PSNR, SSIM, RMSE and `own` are taken of images clipped to it.
        own: Functions of an image and its reference, by name. Both are in HU, of shape (slice, 1, y, x), and
            air outside the field of view. An attribute `higher_is_better` lets tables mark the best value.

    >>> water, seen = torch.full((16, 16), 0.02), torch.ones(16, 16, dtype=torch.bool)
    >>> metrics = Metrics((-160, 240), {"mae": lambda image, truth: (image - truth).abs().mean()})
    >>> scores = metrics(1.04 * water, water, seen, 0.02)
    >>> round(scores["psnr"]), round(scores["mae"])
    (20, 40)
    """

    window: tuple[float, float] | None = None
    own: Mapping[str, Callable[[Tensor, Tensor], Tensor | float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.window is not None:
            object.__setattr__(self, "window", hu_range("window", self.window))
        for name in self.own.keys() & COLUMNS.keys():
            raise InputError(f"There is a metric {name} already. Give yours another label.")

    def __call__(
        self, image: Tensor, reference: Tensor, seen: Tensor, water: float, floor: float = 0.0
    ) -> dict[str, float]:
        scores = score(image, reference, seen, water, floor, self.window)
        for name, metric in self.own.items():
            pair = [
                to_hu(values * seen, water).reshape(-1, 1, *seen.shape[-2:]) for values in (image, reference)
            ]
            if self.window:
                pair = [hu.clamp(*self.window) for hu in pair]
            with torch.no_grad():
                scores[name] = float(torch.as_tensor(metric(*pair)).double().mean())
        return scores

    def directions(self) -> dict[str, bool | None]:
        """Return whether higher is better for each of the user's own metrics, where that is known."""
        return {name: getattr(metric, "higher_is_better", None) for name, metric in self.own.items()}


def hu_range(name: str, value: object) -> tuple[float, float]:
    """Return an option's value as the lowest and the highest HU of a window."""
    if isinstance(value, list | tuple) and len(value) == 2:
        low, high = (number(name, end) for end in value)
        if low < high:
            return low, high
    raise InputError(f"{name} is the lowest and the highest HU, such as [-160,240], but is {value!r}.")


def score(
    image: Tensor,
    reference: Tensor,
    field: Tensor,
    water: float,
    floor: float = 0.0,
    window: tuple[float, float] | None = None,
) -> dict[str, float]:
    """Return the metrics of one slice or volume, in 1/mm, over the pixels of the boolean `field`.

    The range of PSNR and SSIM runs from `floor` to the reference's largest value. With a `window` in HU, it
    is the window's, and they and RMSE are taken of images that are clipped to it.
    """
    truth = reference[field].double()
    error = image[field].double() - truth
    peak = float(truth.max()) - floor
    if window:
        low, high = (water * (1 + hu / 1000) for hu in window)
        peak = high - low
        image = image.clamp(low, high) - low
        reference = reference.clamp(low, high) - low
    mean_square = (image[field].double() - reference[field].double()).square().mean()
    return {
        "psnr": float(10 * (peak**2 / mean_square).log10()),
        "ssim": _ssim(image / peak, reference / peak, field),
        "rmse": float(mean_square.sqrt() * 1000 / water),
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
