"""A rotation axis that does not run along the detector's columns, because the detector is rolled against it.

The mean of all views of a full turn is symmetric about the axis, in a cone beam too. In a parallel beam,
views that are half a turn apart are mirror images. So the tilt is that of the line that mirrors one image
into the other. It is positive if the axis moves to higher bins in higher rows.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample

from ctlearn.errors import InputError
from ctlearn.geometry import Beam, ParallelBeam
from ctlearn.operators.backends.cpu.threads import run, split
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing.axis import FEWEST_VIEWS, in_order
from ctlearn.preprocessing.rows import by_rows, plane_of

FEWEST_ROWS = 8
BY_HAND = "Give it in degrees, as tilt=NUMBER."

_VIEWS = 96  # of a full turn that are averaged, at most
_COARSEST, _FINEST = 128, 600  # the most bins at which the search starts, and at which it ends
_POINTS = 20_000  # compared at most
_BLUR = 1.2  # in pixels: it keeps interpolation from favouring whole pixels, and damps noise and stripes
_TURNED = 32  # views at a time
_BLOCKS = 6  # along each side of an image, whose scatter gives the error
_GAP = math.radians(4.1)  # the most by which half a turn may fall short. A slanted object would seem a tilt
_STEEPEST = 20.0  # degrees
_LEAST_SHIFT = 0.25  # pixels by which a tilt must move some ray to be worth a change


class Tilt(NamedTuple):
    degrees: float
    error: float  # the standard error, which is infinite if no line mirrors the images
    matters: bool  # whether it is sure not to be zero, and large enough to blur the image


def mirror_weights(beam: Beam) -> np.ndarray:
    """Return the weights, (2, view), of the views in two images that mirror each other about the axis."""
    plane = plane_of(beam)
    if plane is None:
        raise InputError(f"The tilt can be found only in a circular scan. {BY_HAND}")
    angles, order, step = in_order(plane.angles.detach().numpy())
    weights = np.zeros((2, len(beam)))
    spare = angles[-1] - math.pi
    if len(beam) >= FEWEST_VIEWS and isinstance(beam, ParallelBeam) and spare > -min(2.5 * step, _GAP):
        starts = np.linspace(0, spare, min(_VIEWS // 8, int(max(0, spare) / step) + 1) + 2)[1:-1]
        for start in starts:
            weights[:, order] += [_interpolation(angles, start + half, step) for half in (0, math.pi)]
        return weights / len(starts)
    if len(beam) >= 3 * FEWEST_VIEWS and math.tau - angles[-1] < min(6 * step, math.pi / 6):
        stride = math.ceil(len(beam) / _VIEWS)
        gaps = np.diff(angles[::stride], append=math.tau)
        weights[:, order[::stride]] = (gaps + np.roll(gaps, 1)) / (2 * math.tau)
        return weights
    raise InputError(f"Finding the tilt takes a full turn, or half a turn of a parallel beam. {BY_HAND}")


def find_tilt(images: Tensor, aspect: float = 1.0) -> Tilt:
    """Find the line that mirrors two images, (2, row, bin), into each other.

    `aspect` is a row's height over a bin's width.
    """
    rows, bins = images.shape[1:]
    if rows < FEWEST_ROWS:
        raise InputError(f"Finding the tilt takes {FEWEST_ROWS} rows, not {rows}. {BY_HAND}")
    levels = [(images.cpu().float(), aspect)]
    while levels[-1][0].shape[-1] > _COARSEST:
        pair, height = levels[-1]
        group = 2 if pair.shape[1] >= 8 * FEWEST_ROWS else 1
        levels.append((avg_pool2d(pair, (group, 2)), height * group / 2))
    line = None
    for pair, height in reversed([level for level in levels if level[0].shape[-1] <= _FINEST]):
        mirror = _Mirror(pair, height)
        line, error = mirror.fit(mirror.search() if line is None else line * [2, 1])
        if not error < math.inf or abs(math.degrees(line[1])) > _STEEPEST:
            return Tilt(0.0, math.inf, False)
    assert line is not None
    shift = abs(line[1]) * max(rows * aspect, bins / aspect) / 2
    matters = shift > _LEAST_SHIFT and abs(line[1]) > 5 * error
    if matters:
        upright = mirror.fit(line * [1, 0], tilted=False)[0]
        matters = mirror.misfit(upright) > 1.1 * mirror.misfit(line) + 1e-6
    return Tilt(math.degrees(line[1]), math.degrees(error), bool(matters))


def straighten(scan: Scan, degrees: float, center: tuple[float, float], aspect: float = 1.0) -> Scan:
    """Return the scan with every view turned about the (row, bin) `center`, so that this tilt is gone.

    What is turned in from beyond the detector repeats its edge. A slab needs `halo` more rows on each side.
    """
    shape, ndim = scan.sinogram.shape, scan.geometry.ndim
    rows, _, bins = by_rows(scan.sinogram, ndim).shape[-3:]
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    v = (torch.arange(rows, dtype=torch.float64)[:, None] - center[0]) * aspect
    u = torch.arange(bins, dtype=torch.float64) - center[1]
    column = center[1] + cos * u + sin * v
    row = center[0] + (cos * v - sin * u) / aspect
    places = torch.stack([(2 * column + 1) / bins - 1, (2 * row + 1) / rows - 1], -1)

    def turned(values: Tensor) -> Tensor:
        views = by_rows(values, ndim).transpose(-3, -2)
        flat = views.reshape(-1, rows, bins)
        moved = torch.empty(flat.shape, dtype=flat.dtype)

        def turn(part: slice) -> None:  # in float64, so that a slab's coordinates round as the whole's do
            moved[part] = grid_sample(flat[None, part].double(), places[None], "bicubic", "border", False)[0]

        run(turn, split(len(flat), _TURNED))
        return by_rows(moved.reshape(views.shape).transpose(-3, -2), ndim).contiguous()

    mask = scan.mask
    if mask is not None:
        varies = mask.ndim >= ndim and mask.shape[-ndim] > 1
        mask = mask.expand(shape)
        mask = turned((mask if varies else mask.narrow(-ndim, 0, 1)).float()) > 0.9
    return scan.replace(sinogram=turned(scan.sinogram), mask=mask)


def halo(beam: Beam, degrees: float, rows: int, aspect: float) -> int:
    """Return how many rows beyond a slab `straighten` reads, on a detector with that many `rows` in all."""
    angle = math.radians(degrees)
    reach = beam.bins / 2 + abs(beam.detector_offset)
    return math.ceil(reach * abs(math.sin(angle)) / aspect + rows * (1 - math.cos(angle))) + 2


def _interpolation(angles: np.ndarray, angle: float, step: float) -> np.ndarray:
    """Return each view's weight at an angle, in the straight line through the nearest distinct angles."""
    nearest = int(abs(angles - angle).argmin())
    distinct = abs(angles - angles[nearest]) > step / 2
    second = int(np.where(distinct, abs(angles - angle), math.inf).argmin())
    weights = np.zeros(len(angles))
    weights[second] = round((angle - angles[nearest]) / (angles[second] - angles[nearest]), 6)
    weights[nearest] = 1 - weights[second]
    return weights


class _Mirror:
    """Compares two images across a line: (bins from the detector's middle in the middle row, radians)."""

    def __init__(self, pair: Tensor, aspect: float) -> None:
        self.pair = scipy.ndimage.gaussian_filter(pair.numpy(), _BLUR, axes=(1, 2), mode="nearest")
        self.aspect = aspect
        self.layers = torch.from_numpy(np.stack([self.pair, *np.gradient(self.pair, axis=(1, 2))], 1))
        self.middle = (np.array(pair.shape[1:]) - 1) / 2
        stride = math.ceil(math.sqrt(pair[0].numel() / _POINTS))
        along, across = (np.arange(-half, half + 0.5, stride) for half in self.middle)
        self.points = np.stack(np.meshgrid(along * aspect, across, indexing="ij")).reshape(2, -1)

    def search(self) -> np.ndarray:
        """Return the upright line at which the images' slopes agree best, to half a bin."""
        slopes = self.layers[:, 2].double().numpy()
        bins = slopes.shape[-1]
        spectra = scipy.fft.rfft(slopes, 2 * bins)
        shared = -scipy.fft.irfft((spectra[0] * spectra[1]).sum(0), 2 * bins)[:-1]
        power = np.convolve((slopes**2).sum((0, 1)), np.ones(bins))
        scores = shared / (power + 0.02 * power.max() + 1e-30)  # air agrees with air everywhere
        return np.array([(scores.argmax() - (bins - 1)) / 2, 0.0])

    def fit(self, line: np.ndarray, tilted: bool = True) -> tuple[np.ndarray, float]:
        """Return the best line near this one, by Gauss-Newton steps, and its angle's standard error."""
        unknown = 1 + tilted
        for _ in range(25):
            (v, u), values, changes = self._sampled(line)
            if len(u) < 10 * _BLOCKS:
                return line, math.inf
            # The two images may differ in their level, and in their background's slope.
            jacobian = np.stack([*changes[:unknown], np.ones_like(u), u], 1)
            residual = values[0] - values[1]
            inverse = np.linalg.pinv(jacobian.T @ jacobian, rtol=1e-13, hermitian=True)
            step = -inverse @ (jacobian.T @ residual)
            moved = abs(step[0]) + tilted * abs(step[1]) * self.middle.max()
            line = line + np.pad(step[:unknown], (0, 2 - unknown)) / max(1.0, moved / 3)
            if moved < 0.01:
                break
        residual += jacobian @ step
        if residual.var() > 0.1 * values.var(1).sum() or moved > 0.2 or not inverse[unknown - 1].any():
            return line, math.inf
        row, column = ((_BLOCKS * (w - w.min()) / (np.ptp(w) + 1e-6)).astype(int) for w in (v, abs(u)))
        pulls = np.bincount(row * _BLOCKS + column, jacobian @ inverse[unknown - 1] * residual)
        return line, float(np.linalg.norm(pulls))

    def misfit(self, line: np.ndarray) -> float:
        """Return the mirror images' squared difference, as a share of their variance."""
        (_, u), values, _ = self._sampled(line)
        residual = values[0] - values[1]
        residual -= np.polyval(np.polyfit(u, residual, 1), u)
        return float(residual.var() / (values.var(1).sum() + 1e-30))

    def _sampled(self, line: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points that both images hold, their values, and how the line changes the difference."""
        cos, sin = math.cos(line[1]), math.sin(line[1])
        v, u = self.points[0], self.points[1] * [[1], [-1]]
        height, side = cos * v - sin * u, sin * v + cos * u
        row, column = height / self.aspect, line[0] + side
        limits = self.middle - 2 * _BLUR  # clear of the blurred borders
        shared = ((abs(row) <= limits[0]) & (abs(column) <= limits[1])).all(0)
        places = np.stack([column[:, shared] / self.middle[1], row[:, shared] / self.middle[0]], -1)
        sampled = grid_sample(self.layers, torch.from_numpy(places[:, None]).float(), align_corners=True)
        values, down, across = sampled[:, :, 0].double().numpy().swapaxes(0, 1)
        turning = across * height[:, shared] - down * side[:, shared] / self.aspect
        return self.points[:, shared], values, np.stack([across[0] - across[1], turning[0] - turning[1]])
