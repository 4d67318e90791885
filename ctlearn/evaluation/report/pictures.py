"""Images as the report shows them: one screen pixel per image pixel, inside the page itself."""

import base64
import io
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ctlearn.physics.units import BODY_HU

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SOFT_TISSUE = (40.0, 400.0)  # level and width, in HU


class Picture(NamedTuple):
    caption: str
    uri: str
    aspect: float | None = None  # width over height, in millimetres


class Plane(NamedTuple):
    name: str
    where: tuple[int | slice, ...]
    spacing: tuple[float, float]

    def of(self, volume: Tensor) -> Tensor:
        """As radiologists view it: the head is up."""
        return volume[self.where] if self.name == "axial" else volume[self.where].flip(0)

    def aspect(self, image: Tensor) -> float:
        return image.shape[1] * self.spacing[1] / (image.shape[0] * self.spacing[0])


def planes(
    shape: tuple[int, ...], spacing: tuple[float, ...], through: list[int] | None = None
) -> list[Plane]:
    """An axial slice of a (z, y, x) volume, by default the middle, and two across it if it is deep."""
    (z, y, x), (dz, dy, dx), every = through or [n // 2 for n in shape], spacing, slice(None)
    found = [
        Plane("axial", (z,), (dy, dx)),
        Plane("coronal", (every, y), (dz, dx)),
        Plane("sagittal", (every, every, x), (dz, dy)),
    ]
    return found if shape[0] >= 4 else found[:1]


def window_for(hu: Tensor) -> tuple[float, float]:
    """Soft tissue, unless the object is made of something else."""
    low, high = np.percentile(hu.numpy(), [0.5, 99.5])
    if low < BODY_HU and high < 3500 and ((hu > -160) & (hu < 240)).float().mean() > 0.03:
        return SOFT_TISSUE
    return float(low + high) / 2, max(float(high - low), 1e-6)


def busiest(hu: Tensor, window: tuple[float, float]) -> tuple[slice, slice]:
    """The quarter-sized part with the most detail that lies within the window."""
    size = [max(1, n // 4) for n in hu.shape]
    inside = ((hu - window[0]).abs() < window[1] / 2).float()
    detail = inside * (
        1 + (hu - avg_pool2d(hu[None], 9, 1, 4)[0]).abs().clamp_max(window[1] / 8) / window[1] * 8
    )
    means = avg_pool2d(avg_pool2d(detail[None], (1, size[1]), (1, 4)), (size[0], 1), (4, 1))[0]
    top, left = (4 * int(k) for k in np.unravel_index(int(means.argmax()), means.shape))
    return slice(top, top + size[0]), slice(left, left + size[1])


def windowed(hu: Tensor, window: tuple[float, float]) -> Image.Image:
    return Image.fromarray(_levels((hu - window[0]) / window[1]))


def grey(hu: Tensor, window: tuple[float, float]) -> str:
    return _uri(windowed(hu, window))


def signed(values: Tensor, limit: float) -> str:
    """Blue at -limit, white at zero and red at +limit."""
    from matplotlib import colormaps

    image = Image.fromarray(_levels(values / (2 * limit)))
    image.putpalette(colormaps["RdBu_r"](np.arange(256), bytes=True)[:, :3].tobytes())
    return _uri(image)


def plot(figure: "Figure") -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110, bbox_inches="tight")
    return _encoded(buffer)


def _levels(centred: Tensor) -> np.ndarray:
    return ((centred.nan_to_num() + 0.5).clamp(0, 1) * 255).round().byte().contiguous().numpy()


def _uri(image: Image.Image) -> str:
    image.save(buffer := io.BytesIO(), "png")
    return _encoded(buffer)


def _encoded(buffer: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
