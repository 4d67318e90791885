"""The report's still pictures: its figures, and the slices that it shows where JavaScript does not run."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image
from torch import Tensor

from ctlearn.evaluation.report.packing import Reduction
from ctlearn.evaluation.report.scenes import Layer, Scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDE = 512  # pixels at most, along a still slice
_SLICES = 128  # at most, which are read for the planes across them
_DPI = 144


@dataclass
class Picture:
    caption: str
    image: Image.Image
    aspect: float  # width over height, as it is to be shown
    width: int = _SIDE  # on the page, in CSS pixels
    uri: str = ""  # set by `embed`


def stills(scene: Scene) -> dict[str, list[Picture]]:
    """Return, for each image, its middle planes, its difference from the reference, and its audit.

    The audit's planes pass through its largest deviation.
    """
    middle, found = [n // 2 for n in scene.shape], {}
    names = [plane["name"] for plane in scene.planes()]
    depth, height, width = (n * step for n, step in zip(scene.shape, scene.spacing, strict=True))
    aspects = [width / height, width / depth, height / depth]
    images = {layer.name: _planes(scene, layer, middle) for layer in scene.layers if layer.role == "image"}
    for name, planes in images.items():
        shown = zip(names, planes, aspects, strict=False)
        found[name] = [Picture(plane, windowed(hu, scene.window), aspect) for plane, hu, aspect in shown]
        if scene.reference not in (None, name):
            difference = _signed(planes[0] - images[str(scene.reference)][0], scene.window[1] / 4)
            found[name].append(Picture("difference", difference, aspects[0]))
    for layer in scene.layers:
        if layer.role == "audit":
            shown = zip(names, _planes(scene, layer, scene.findings[layer.name].worst), aspects, strict=False)
            found[layer.name] += [
                Picture(f"audit, {plane}", _signed(deviations, layer.limits[1]), aspect)
                for plane, deviations, aspect in shown
            ]
    for picture in (picture for column in found.values() for picture in column):
        picture.image.thumbnail((_SIDE, _SIDE), Image.Resampling.BOX)
    return found


def plot(caption: str, figure: "Figure") -> Picture:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DPI, bbox_inches="tight", pad_inches=0.2)
    image = Image.open(buffer).convert("RGB")
    return Picture(caption, image, image.width / image.height, round(image.width * 96 / _DPI))


def embed(pictures: Sequence[Picture], room: int) -> None:
    """Give each picture its data URI. All are shrunk alike until those fit in `room` characters."""
    scale = 1.0
    while True:
        for picture in pictures:
            size = (math.ceil(picture.image.width * scale), math.ceil(picture.image.height * scale))
            picture.image.resize(size, Image.Resampling.BOX).save(buffer := io.BytesIO(), "png")
            picture.uri = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
        if (used := sum(len(picture.uri) for picture in pictures)) <= room or scale < 1 / _SIDE:
            return
        scale *= 0.9 * math.sqrt(room / used)


def windowed(hu: Tensor | np.ndarray, window: tuple[float, float]) -> Image.Image:
    """Return a slice in grey, for a level and a width."""
    return Image.fromarray(_levels((np.asarray(hu) - window[0]) / window[1]))


def _planes(scene: Scene, layer: Layer, through: Sequence[int]) -> list[np.ndarray]:
    """Return the planes across z, y and x through an index, with z running up."""
    (z, y, x), (depth, height, width) = through, scene.shape
    axial, reduction = np.asarray(layer.read(z)), Reduction(math.ceil(depth / _SLICES))
    if len(scene.planes()) == 1:
        return [axial]
    kept = reduction.slices(depth)[::-1]
    coronal, sagittal = np.zeros((len(kept), width)), np.zeros((len(kept), height))
    for row, k in enumerate(kept):
        if (image := reduction.read(layer, k)) is not None:
            coronal[row], sagittal[row] = image[y], image[:, x]
    return [axial, coronal, sagittal]


def _signed(values: np.ndarray, limit: float) -> Image.Image:
    """Blue at -limit, white at zero and red at +limit."""
    image, stops = Image.fromarray(_levels(values / (2 * limit))), ((20, 70, 160), (255,) * 3, (170, 20, 30))
    shades = [np.interp(range(256), (0, 127.5, 255), channel) for channel in zip(*stops, strict=True)]
    image.putpalette(np.stack(shades, 1).astype(np.uint8).tobytes())
    return image


def _levels(centred: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(((np.nan_to_num(centred) + 0.5).clip(0, 1) * 255).round(), np.uint8)
