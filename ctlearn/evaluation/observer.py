"""The task transfer function, the noise power spectrum and a model observer, from patches around lesions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from torch import Tensor

from ctlearn.evaluation.lesions import Lesion
from ctlearn.geometry import Grid

CHANNELS = 4


class Measurement(NamedTuple):
    """What the repeated scans of one method show around some lesions. Each array's first axis is a lesion."""

    responses: np.ndarray  # (lesion, absent or present, repeat, channel), in HU
    transferred: np.ndarray  # (lesion, ring): the cross-spectrum of the lesion's image and the lesion
    signal: np.ndarray  # (lesion, ring): the lesion's own power
    moment: np.ndarray  # (lesion, ring): that times the frequency
    nps: np.ndarray  # (lesion, ring), in HU² mm²
    variance: np.ndarray  # (lesion,), in HU²
    frequencies: np.ndarray  # (lesion, ring), in 1/mm

    @classmethod
    def joined(cls, parts: Sequence["Measurement"]) -> "Measurement":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def ttf(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where in each ring the lesions' power lies, and the share of their amplitude kept there."""
        power = self.signal.sum(0)
        return self.moment.sum(0) / power, self.transferred.sum(0) / power


def patch_side(diameter: float, grid: Grid) -> int:
    """Return the pixels along the square around a lesion: four diameters, as an even number."""
    return 2 * max(8, round(2 * diameter / min(grid.spacing)))


def measure(absent: Tensor, present: Tensor, lesion: Lesion, grid: Grid) -> Measurement:
    """Return the measurement at one lesion.

    Args:
        absent: The images of repeated scans without the lesion, less the truth, as (repeat, y, x) in HU.
        present: Those with the lesion and the same noise, less the same truth.
        lesion: The lesion.
        grid: The images' grid.
    """
    side = patch_side(lesion.diameter, grid)
    spacing = np.array(grid.spacing)
    first = np.round((np.array(lesion.center) - grid.origin) / spacing).astype(int) - side // 2
    square = Grid((side, side), spacing, grid.origin + (first + (side - 1) / 2) * spacing)
    # Beyond the grid's edge, the patch is mirrored.
    rows, columns = (
        _mirrored(start + np.arange(side), n) for start, n in zip(first, grid.shape, strict=True)
    )
    patches = np.stack([images.numpy()[:, rows[:, None], columns] for images in (absent, present)]).astype(
        float
    )

    frequencies = np.meshgrid(*(np.fft.fftfreq(side, step) for step in spacing), indexing="ij")
    radii = np.hypot(*frequencies)
    rings = np.round(radii * side * spacing.max()).astype(int)

    def ring_means(values: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.ndimage.mean(values, rings, range(side // 2 + 1)))[None]

    spectrum = _spectrum(lesion, square)
    imaged = np.fft.fft2((patches[1] - patches[0]).mean(0))
    repeats = len(absent)
    noise = (patches[0] - patches[0].mean(0)) * math.sqrt(repeats / (repeats - 1))
    power = np.mean(np.abs(np.fft.fft2(noise, norm="ortho")) ** 2, 0) * spacing.prod()
    return Measurement(
        responses=np.einsum("arij,cij->arc", patches, _channels(lesion, square))[None],
        transferred=ring_means((imaged * spectrum.conj()).real),
        signal=ring_means(np.abs(spectrum) ** 2),
        moment=ring_means(np.abs(spectrum) ** 2 * radii),
        nps=ring_means(power),
        variance=np.mean(noise**2)[None],
        frequencies=ring_means(radii),
    )


def detectability(responses: np.ndarray) -> float:
    """Return the channelised Hotelling observer's d′, with d′² = Δᵀ K⁻¹ Δ.

    Δ is the mean response to the lesion, and K the mean of the two classes' covariances over all lesions and
    repeats. So streaks and other errors that differ from place to place count as noise. The inverse of a
    sampled K is too large by a known factor, which is taken out.
    """
    absent, present = responses.swapaxes(0, 1).reshape(2, -1, CHANNELS)
    change = (present - absent).mean(0)
    covariance = (np.cov(absent.T) + np.cov(present.T)) / 2
    freedom = len(absent) - 1
    square = change @ np.linalg.pinv(covariance, hermitian=True) @ change
    return math.sqrt(max(square, 0) * (freedom - CHANNELS - 1) / freedom)


def _channels(lesion: Lesion, square: Grid) -> np.ndarray:
    """Return the Laguerre-Gauss channels exp(-u / 2) Lₙ(u), with u = 2π r² / a² and a = 1.25 diameters."""
    y, x = (
        positions.numpy() - center
        for positions, center in zip(square.positions(), lesion.center, strict=True)
    )
    u = math.tau * (y**2 + x**2) / (1.25 * lesion.diameter) ** 2
    return np.stack([np.exp(-u / 2) * scipy.special.eval_laguerre(n, u) for n in range(CHANNELS)])


def _spectrum(lesion: Lesion, square: Grid) -> np.ndarray:
    """Return the DFT that the square would have if it showed the scanned lesion with no blur or aliasing.

    The lesion is scanned on a grid of half the pixel size, where the projector interpolates across each ray.
    """
    side = square.shape[0]
    frequencies = np.fft.fftfreq(side)[:, None]  # in cycles for each pixel
    positions = np.arange(2 * side) / 2 - 0.25
    transform = np.exp(-1j * math.tau * frequencies * positions) / 2
    share = lesion.share(square.with_shape((2 * side, 2 * side))).numpy()
    interpolation = np.sinc(np.maximum(abs(frequencies), abs(frequencies.T)) / 2) ** 2
    return np.asarray(lesion.contrast * interpolation * (transform @ share @ transform.T))


def _mirrored(indices: np.ndarray, length: int) -> np.ndarray:
    wrapped = indices % (2 * length)
    return np.asarray(np.minimum(wrapped, 2 * length - 1 - wrapped))
