"""A rotation axis that does not run along the detector's columns, because it leans or the detector is rolled.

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
from torch.nn.functional import grid_sample

from ctlearn.errors import InputError
from ctlearn.geometry import Beam, ConeBeam, FanBeam, ParallelBeam

FEWEST_ROWS = 8

_COARSEST = 64  # bins at which the search starts
_POINTS = 60_000  # compared at most
_BLUR = 1.2  # in pixels: it keeps interpolation from favouring whole pixels, and damps noise and stripes
_BY_HAND = "Give it in degrees, as tilt=NUMBER."


class Tilt(NamedTuple):
    degrees: float
    misfit: float  # the mirror images' squared difference, as a share of their variance
    upright_misfit: float  # the same for an axis without a tilt


def mirror_images(y: Tensor, beam: Beam) -> Tensor:
    """Return two images, (2, row, bin), that mirror each other about the axis, from (row, view, bin).

    Each row is worked out by itself, so the results of slabs of rows can be concatenated.
    """
    helical = isinstance(beam, ConeBeam) and bool(beam.heights().diff().any())
    if helical or not isinstance(beam, ParallelBeam | FanBeam | ConeBeam):
        raise InputError(f"The tilt can be found only in a circular scan. {_BY_HAND}")
    angles = beam.angles.detach().numpy() % math.tau
    order = angles.argsort()
    gaps = np.diff(angles[order], append=angles.min() + math.tau)
    step, weights = min(beam.arc, math.tau) / len(beam), np.zeros((2, len(beam)))
    if len(beam) >= 8 and gaps.max() < min(6 * step, math.pi / 3):
        weights[:, order] = (gaps + np.roll(gaps, 1)) / (2 * math.tau)
    elif isinstance(beam, ParallelBeam) and len(beam) >= 8 and gaps.max() < math.pi + 2.5 * step:
        angles = (angles - angles[order[(gaps.argmax() + 1) % len(beam)]]) % math.tau
        # Half a turn is a step short of its first view's opposite, so each end is continued by half of that.
        spare = angles.max() - math.pi
        for start in np.linspace(0, spare, math.ceil(spare / step) + 1) if spare > 0 else [spare / 2]:
            weights += [_interpolation(angles, start), _interpolation(angles, start + math.pi)]
        weights /= weights.sum(1, keepdims=True)
    else:
        raise InputError(f"Finding the tilt takes a full turn, or half a turn of a parallel beam. {_BY_HAND}")
    return (torch.from_numpy(weights).to(y) @ y.detach()).transpose(0, 1)


def find_tilt(images: Tensor, aspect: float = 1.0, bins: int | None = None) -> Tilt:
    """Find the line that mirrors `mirror_images` into each other.

    `aspect` is a row's height over a bin's width. With `bins`, the images are first shrunk to about so many.
    """
    levels = [(images.cpu().double().numpy(), aspect)]
    if images.shape[1] < FEWEST_ROWS:
        raise InputError(f"Finding the tilt takes {FEWEST_ROWS} rows, not {images.shape[1]}. {_BY_HAND}")
    while levels[-1][0].shape[-1] > 2 * _COARSEST:
        levels.append(_halved(*levels[-1]))
    levels = [level for level in levels if bins is None or level[0].shape[-1] <= max(bins, 2 * _COARSEST)]
    line = None
    for pair, height in reversed(levels):
        mirror = _Mirror(pair, height)
        line = mirror.fit(mirror.search() if line is None else line * [2, 1])
    assert line is not None
    upright = mirror.fit(line * [1, 0], tilted=False)
    found = Tilt(math.degrees(line[1]), mirror.misfit(line), mirror.misfit(upright))
    if not found.misfit < 0.1 or abs(found.degrees) > 20:
        raise InputError(f"No tilt of the rotation axis makes opposite views agree. {_BY_HAND}")
    return found


def untilt(y: Tensor, degrees: float, center: tuple[float, float], aspect: float = 1.0) -> Tensor:
    """Turn each view of (row, view, bin) about the (row, bin) `center`, so that the axis runs along a column.

    What is turned in from beyond the detector repeats its edge.
    """
    rows, _, bins = y.shape
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    v = (torch.arange(rows, dtype=torch.float64)[:, None] - center[0]) * aspect
    u = torch.arange(bins, dtype=torch.float64) - center[1]
    source = center[1] + cos * u + sin * v, center[0] + (cos * v - sin * u) / aspect
    places = torch.stack([(2 * at + 1) / n - 1 for at, n in zip(source, (bins, rows), strict=True)], -1)
    views = grid_sample(y.transpose(0, 1)[None], places.to(y)[None], "bicubic", "border", False)[0]
    return views.transpose(0, 1)


def _interpolation(angles: np.ndarray, angle: float) -> np.ndarray:
    """Return each view's weight in the straight line through the two that are nearest to an angle."""
    unique, views = np.unique(angles.round(9), return_index=True)
    k = int(np.clip(np.searchsorted(unique, angle) - 1, 0, len(unique) - 2))
    weights, share = np.zeros(len(angles)), (angle - unique[k]) / (unique[k + 1] - unique[k])
    weights[views[k : k + 2]] = 1 - share, share
    return weights


def _halved(pair: np.ndarray, aspect: float) -> tuple[np.ndarray, float]:
    """Halve the bins, and the rows too while there are enough."""
    group = 2 if pair.shape[1] >= 64 else 1
    rows, bins = pair.shape[1] // group, pair.shape[2] // 2
    blocks = pair[:, : rows * group, : 2 * bins].reshape(2, rows, group, bins, 2)
    return blocks.mean((2, 4)), aspect * group / 2


class _Mirror:
    """Compares two images across a line: (bins from the detector's middle in the middle row, radians)."""

    def __init__(self, pair: np.ndarray, aspect: float) -> None:
        self.pair = scipy.ndimage.gaussian_filter(pair, _BLUR, axes=(1, 2), mode="nearest")
        self.aspect = aspect
        self.splines = [scipy.ndimage.spline_filter(image, mode="nearest") for image in self.pair]
        self.middle = (np.array(pair.shape[1:]) - 1) / 2
        stride = math.ceil(math.sqrt(pair[0].size / _POINTS))
        along, across = (np.arange(-half, half + 0.5, stride) for half in self.middle)
        self.points = np.stack(np.meshgrid(along * aspect, across, indexing="ij")).reshape(2, -1)

    def search(self) -> np.ndarray:
        """Return the upright line at which the images agree best, to half a bin."""
        a, b, bins = self.pair[0], self.pair[1, :, ::-1], self.pair.shape[-1]
        shifts = np.arange(-int(0.8 * bins), int(0.8 * bins) + 1)
        parts = ((a[:, max(k, 0) : bins + min(k, 0)], b[:, max(-k, 0) : bins - max(k, 0)]) for k in shifts)
        floor = 1e-2 * a.var() + 1e-30  # air agrees with air everywhere
        scores = [(np.var(p - q) + floor) / (p.var(1).mean() + q.var(1).mean() + floor) for p, q in parts]
        return np.array([shifts[np.argmin(scores)] / 2, 0.0])

    def fit(self, line: np.ndarray, tilted: bool = True) -> np.ndarray:
        """Return the best line near this one, by Gauss-Newton steps."""
        nudges = np.diag([0.05, 0.05 / np.abs(self.points).max()])[: 1 + tilted]
        for _ in range(30):
            points = self._shared(line)
            difference = np.subtract(*self._values(line, points))
            slopes = np.stack([np.subtract(*self._values(line + n, points)) - difference for n in nudges], 1)
            step = np.linalg.lstsq(slopes, -difference)[0].clip(-40, 40)
            line = line + step @ nudges
            if np.abs(step).max() < 0.05:
                break
        return line

    def misfit(self, line: np.ndarray) -> float:
        a, b = self._values(line, self._shared(line))
        return float(np.mean((a - b) ** 2) / (a.var() + b.var() + 1e-30)) if len(a) else math.inf

    def _places(self, line: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
        """Return the (row, bin) of points that are given along and across the line, and of their mirrors."""
        cos, sin, (v, u) = math.cos(line[1]), math.sin(line[1]), points
        return [np.stack([(cos * v - sin * w) / self.aspect, line[0] + sin * v + cos * w]) for w in (u, -u)]

    def _shared(self, line: np.ndarray) -> np.ndarray:
        """Return the points that both images hold, clear of their blurred borders."""
        limits = self.middle[:, None] - 2 * _BLUR
        return self.points[:, (np.abs(self._places(line, self.points)) <= limits).all((0, 1))]

    def _values(self, line: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
        return [
            scipy.ndimage.map_coordinates(spline, at + self.middle[:, None], mode="nearest", prefilter=False)
            for spline, at in zip(self.splines, self._places(line, points), strict=True)
        ]
