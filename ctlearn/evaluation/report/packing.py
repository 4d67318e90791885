"""A scene's voxels as text for the page, reduced until they fit. `volume.js` reads them back.

Each slice is rounded to 16-bit codes, of which zero stands for NaN. A code is stored as its difference from
left + above − above-left, with the sign in the lowest bit: first all low bytes, then all high ones. A layer's
slices make one zlib stream, in base64.
"""

import base64
import math
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ctlearn.evaluation.report.scenes import Layer, Scene

_FEWEST_SLICES = 24  # if there is no room for so many, pixels are averaged


class Reduction(NamedTuple):
    """One slice is kept of every `step`, and its pixels are averaged in squares of `binning`."""

    step: int = 1
    binning: int = 1

    def shape(self, whole: tuple[int, ...]) -> list[int]:
        return [
            math.ceil(n / by) for n, by in zip(whole, (self.step, self.binning, self.binning), strict=True)
        ]

    def slices(self, depth: int) -> list[int]:
        """Return the index of each slice that is kept: the middle one of those that it stands for."""
        return [(z + min(z + self.step, depth)) // 2 for z in range(0, depth, self.step)]

    def read(self, layer: Layer, z: int) -> np.ndarray | None:
        """Return a kept slice. An audit keeps its largest deviations instead, so that no finding is lost."""
        if layer.role != "audit":
            if (image := layer.read(z)) is None or self.binning == 1:
                return image
            counts = (np.diff([*range(0, n, self.binning), n]) for n in image.shape)
            return np.asarray(self._pooled(np.add, image) / np.outer(*counts))
        first = z - z % self.step
        images = [image for k in range(first, first + self.step) if (image := layer.read(k)) is not None]
        if not images:
            return None
        low, high = (self._pooled(how, how.reduce(images)) for how in (np.minimum, np.maximum))
        return np.where(high >= -low, high, low)

    def _pooled(self, how: np.ufunc, image: np.ndarray) -> np.ndarray:
        """Return the sum, least or greatest of each square. Those at the far edges may be smaller."""
        for _ in range(2 if self.binning > 1 else 0):
            rows = range(0, len(image), self.binning)
            image = np.stack([how.reduce(image[row : row + self.binning]) for row in rows]).T.copy()
        return image


def pack(scene: Scene, room: float, voxels: float) -> tuple[Reduction, list[dict[str, Any]]]:
    """Return the mildest reduction that fits, and each layer's `scales` and `data`.

    Slices are left out before pixels are averaged, since that keeps the values and the look of the noise.

    Args:
        scene: The layers to pack.
        room: The most characters that they may take.
        voxels: The most voxels that they may have together, which a browser has to hold.
    """
    depth, binning = scene.shape[0], 1
    tried, wanted = Reduction(math.ceil(depth / 3)).slices(depth), min(depth, _FEWEST_SLICES)
    while binning <= max(scene.shape[1:]):
        reduction = Reduction(1, binning)
        fitting = voxels / (len(scene.layers) * math.prod(reduction.shape(scene.shape)[1:]))  # in slices
        if fitting >= wanted and depth > wanted:  # three slices tell about how many will fit
            size = len(str([_pack(layer, reduction, tried) for layer in scene.layers]))
            fitting = min(fitting, len(tried) * room / size)
        while fitting >= wanted:
            kept = (reduction := Reduction(math.ceil(depth / int(fitting)), binning)).slices(depth)
            packed = [_pack(layer, reduction, kept) for layer in scene.layers]
            if (size := len(str(packed))) <= room:
                return reduction, packed
            fitting = len(kept) * room / size
        binning += max(1, binning // 3)
    least = Reduction(depth, binning)
    return least, [_pack(layer, least, least.slices(depth)) for layer in scene.layers]


def _pack(layer: Layer, reduction: Reduction, slices: Iterable[int]) -> dict[str, Any]:
    """`scales` holds each slice's value of code zero and step between codes, or None where there is none."""
    stream, parts = zlib.compressobj(strategy=zlib.Z_RLE), []
    scales: list[tuple[float, float] | None] = []
    for z in slices:
        if (image := reduction.read(layer, z)) is None:
            scales.append(None)
            continue
        codes, offset, step = _quantise(image.astype(np.float64), layer)
        zero = np.uint16(0)
        errors = np.diff(np.diff(codes, axis=0, prepend=zero), axis=1, prepend=zero).view(np.int16)
        folded = ((errors << 1) ^ (errors >> 15)).astype("<u2").ravel()
        parts.append(stream.compress(folded.view(np.uint8).reshape(-1, 2).T.tobytes()))
        scales.append((offset, step))
    return {"scales": scales, "data": base64.b64encode(b"".join([*parts, stream.flush()])).decode()}


def _quantise(image: np.ndarray, layer: Layer) -> tuple[np.ndarray, float, float]:
    """Round to the layer's precision, or to a multiple of it if 16 bits cannot span the slice's values."""
    finite, origin = np.isfinite(image), -1000.0 if layer.role == "image" else 0.0  # no attenuation
    low, high = (float(end(image[finite])) if finite.any() else 0.0 for end in (np.min, np.max))
    step = layer.precision * max(1, math.ceil((high - low) / layer.precision / 65000))
    offset = origin + (math.floor((low - origin) / step) - 1) * step
    codes = np.where(finite, np.rint((image - offset) / step).clip(1, 65535), 0)
    return codes.astype(np.uint16), offset, step
