"""Broad rings, which a beam's profile leaves when it has changed since the flats.

In the sinogram, such stripes look like the object. In a coarse image, the object is mostly flat between its
edges, so the median of the radial slope around each circle is the rings'. The stripes follow from that slope
by the Abel transform.

Layers around the axis give the same slope on both halves of a circle. Stripes do not: each side of the
detector draws its own half in half a turn, and in a full turn, the two sides' means differ. That odd part
tells whether there are broad stripes, and how strong. A slope that is far stronger is the object's.

Each function takes line integrals as (row, view, bin), and looks at every row by itself.
"""

import math

import numpy as np
import scipy
import torch
from torch.nn.functional import grid_sample

from ctlearn.geometry import FanBeam, Grid, ParallelBeam
from ctlearn.geometry.detector import joined_bins
from ctlearn.operators import FBP
from ctlearn.operators.backends.cpu.threads import run, split
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing.axis import in_order
from ctlearn.preprocessing.rings import has_layers
from ctlearn.preprocessing.rows import by_rows, lines_of

_RADII = 112  # of the coarse image, at most
_FEWEST_BINS, _FEWEST_VIEWS = 160, 90
_VIEWS = 180  # in each half turn of the coarse image, at most
_ROWS = 8  # that are reconstructed at a time
_SPOKES = 48  # along which each half of a circle is sampled
_SECTORS = 6  # whose medians show the error of that half's
_SEAM = math.radians(15)  # between the halves, where the ends of half rings leave streaks
_WIDTHS = (1.0, 2.5, 6.0)  # of the stripes, as standard deviations in coarse bins
_BLUR = 1.0  # of the slopes, in pixels, against noise and streaks
_EDGE = 5.0  # how many times the usual squared slope an edge of the object has
_FAINTEST = 5e-4  # the least height of broad stripes that is worth a change
_SIGNIFICANT = 2.0  # how many standard errors the odd part must typically be


class BroadRings:
    """Finds the broad stripes in the rows of one circular scan, whose axis is known."""

    @staticmethod
    def applies(beam: ParallelBeam | FanBeam) -> bool:
        large = beam.bins >= _FEWEST_BINS and len(beam) >= _FEWEST_VIEWS
        return large and beam.arc > _half_turn(beam) - 0.03 and abs(beam.offset) < beam.bins / 4

    def __init__(self, beam: ParallelBeam | FanBeam) -> None:
        angles, order, _ = in_order(beam.angles.detach().numpy())
        self._full = beam.arc > 1.97 * math.pi
        order = order if self._full else order[angles <= _half_turn(beam)]
        self._beam = beam
        self._axis = (beam.bins - 1) / 2 - beam.offset
        self._factor = max(2, math.ceil(beam.bins / (2 * _RADII)))
        # Neighbouring views are averaged, so that none of their noise or their streaks is lost in a gap.
        group = math.ceil(len(order) / (_VIEWS * (1 + self._full)))
        self._views = order[: len(order) // group * group].reshape(-1, group)
        start = float(beam.angles[order[0]])
        middles = start + angles[: self._views.size].reshape(-1, group).mean(-1)
        coarse = joined_bins(beam, torch.zeros(beam.bins), self._factor)[0].replace(angles=middles)
        assert isinstance(coarse, ParallelBeam | FanBeam)

        pixel = coarse.default_grid().spacing[-1]
        self._places = _distances(beam) / pixel  # of each bin from the axis, in pixels
        self._coarse_places = _distances(coarse) / pixel
        self._radii = radii = int(abs(self._coarse_places[[0, -1]]).min())
        self._padding = coarse.bins // 4  # the image of a wide sample has no bright rim then
        wide = coarse.replace(bins=coarse.bins + 2 * self._padding)
        self._fbp = FBP(wide, Grid((2 * radii,) * 2, pixel))
        self._pixel = pixel
        spokes = float(middles.mean()) + np.linspace(_SEAM - math.pi / 2, math.pi / 2 - _SEAM, _SPOKES)
        spokes = np.concatenate([spokes, spokes + math.pi])[:, None]
        points = np.stack([np.cos(spokes), np.sin(spokes)], -1) * (np.arange(radii)[:, None] + 0.5) / radii
        self._points = torch.from_numpy(points).float()[None]

        distances = np.arange(radii) + 0.5
        chords = 2 * np.sqrt((np.arange(radii + 1) ** 2 - distances[:, None] ** 2).clip(0))
        rings = scipy.ndimage.gaussian_filter1d(np.linalg.inv(np.diff(chords)), 0.5, 0, mode="nearest")
        # From the stripes on one side of the axis to the image's radial slope:
        self._slopes = scipy.ndimage.gaussian_filter1d(np.diff(rings, axis=0), _BLUR, 0, mode="nearest")
        apart = distances[:, None] - distances
        shapes = sum(width * np.exp(-((apart / width) ** 2) / 4) for width in _WIDTHS) / sum(_WIDTHS)
        inner = np.minimum(1, (radii - distances) / 6)
        self._prior = shapes * inner * inner[:, None] @ self._slopes.T  # stripes × slopes
        self._expected = self._slopes @ self._prior
        trend = np.exp(-((apart[1:, 1:] / (radii / 4)) ** 2) / 2)
        self._trend = trend * np.median(np.diag(self._expected))  # cupping is the object's

    def shown_by(self, y: np.ndarray) -> bool:
        """Return whether most of these rows have broad stripes."""
        striped = np.array([self._variance(*found[:2]) > 0 for found in zip(*self._measure(y), strict=True)])
        return bool(striped.mean() > 0.5 and self._layered(y).mean() < 0.5)

    def __call__(self, scan: Scan) -> Scan:
        """Return some rows of the scan without their broad stripes."""
        lines = lines_of(scan)
        stripes = np.concatenate(run(lambda part: self.stripes(lines[part]), split(len(lines), _ROWS)))
        ndim = scan.geometry.ndim
        shape = (*by_rows(scan.sinogram, ndim).shape[:-2], 1, -1)
        return scan.replace(sinogram=scan.sinogram - by_rows(torch.from_numpy(stripes).reshape(shape), ndim))

    def stripes(self, y: np.ndarray) -> np.ndarray:
        """Return the broad stripes, as (row, 1, bin)."""
        found = np.zeros((len(y), 1, y.shape[-1]), np.float32)
        layered = self._layered(y)
        for row, (slopes, errors, steepest) in enumerate(zip(*self._measure(y), strict=True)):
            variance = self._variance(slopes, errors, least=1.0)
            if variance > 0 and not layered[row]:
                even, odd = (self._solve(part, errors, steepest, variance) for part in slopes)
                both = np.concatenate([(even - odd)[::-1], even + odd])
                found[row, 0] = _interpolated(both, self._places + self._radii - 0.5)
        return found

    def _layered(self, y: np.ndarray) -> np.ndarray:
        """Return the rows whose odd part may be the object's, as that of half a turn of a winding is."""
        return np.zeros(len(y), bool) if self._full else has_layers(y, self._axis)

    def _measure(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rings' radial slopes, (row, even or odd part, radius), and two (row, radius).

        These are the slopes' squared errors, and the squared slope that a quarter of each circle exceeds.
        """
        coarse = (
            joined_bins(self._beam, torch.from_numpy(y), self._factor)[1].mean(-1)[:, self._views].mean(2)
        )
        padded = torch.nn.functional.pad(coarse, (self._padding,) * 2, "replicate")
        images = self._fbp(padded) * self._pixel
        spokes = grid_sample(images[None], self._points, "bilinear", "border", align_corners=False)[0].numpy()
        slopes = scipy.ndimage.gaussian_filter1d(np.diff(spokes), _BLUR, mode="nearest")
        slopes = slopes.reshape(len(y), 2, _SPOKES, -1)
        halves = np.sort(slopes, 2)[:, :, _SPOKES // 3 : -_SPOKES // 3].mean(2)
        sectors = np.median(slopes.reshape(len(y), 2, _SECTORS, -1, slopes.shape[-1]), 3)
        errors = np.median((sectors - halves[:, :, None]) ** 2, 2) / (0.3 * _SECTORS)
        errors = scipy.ndimage.uniform_filter1d(errors.astype(float), 5).clip(1e-16).sum(1) / 4
        even, odd = halves.mean(1), (halves[:, 0] - halves[:, 1]) / 2
        if self._full:
            distances = np.arange(self._radii) + 0.5
            sides = np.interp([distances, -distances], self._coarse_places, np.arange(coarse.shape[-1]))
            means = np.stack([_interpolated(mean, sides) for mean in coarse.mean(1).numpy()])
            odd = (means[:, 0] - means[:, 1]) / 2 @ self._slopes.T
        return np.stack([even, odd], 1), errors, np.quantile(slopes**2, 0.75, (1, 2))

    def _variance(self, slopes: np.ndarray, errors: np.ndarray, least: float = _SIGNIFICANT) -> float:
        """Return the variance of one row's even stripes, which is that of its odd ones, or zero for none."""
        inner = slice(2, int(0.9 * self._radii))
        even, odd = slopes[:, inner] ** 2
        error, expected = errors[inner], np.diag(self._expected)[inner]
        if np.median(odd / error) < 0.455 * least**2 or np.median(odd / (even + error)) < 0.2:
            return 0.0
        variance = float(np.median(odd / expected)) / 0.3
        return variance if variance > _FAINTEST**2 else 0.0

    def _solve(
        self, slopes: np.ndarray, errors: np.ndarray, steepest: np.ndarray, variance: float
    ) -> np.ndarray:
        """Return the most probable stripes on one side of the axis."""
        expected = variance * np.diag(self._expected)
        edges = scipy.ndimage.maximum_filter1d(
            steepest * (steepest > _EDGE * (expected + np.median(steepest))), 3
        )
        covariance = variance * (self._expected + self._trend) + np.diag(errors + 4 * edges + 0.01 * expected)
        return np.asarray(variance * self._prior @ np.linalg.solve(covariance, slopes))


def _interpolated(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    return np.asarray(scipy.ndimage.map_coordinates(values, [indices], mode="nearest"))


def _half_turn(beam: ParallelBeam | FanBeam) -> float:
    """Return the arc in which every line is measured once."""
    return math.pi + (2 * float(beam.fan_angles().abs().max()) if isinstance(beam, FanBeam) else 0)


def _distances(beam: ParallelBeam | FanBeam) -> np.ndarray:
    """Return how far from the axis each bin's ray passes, in mm."""
    if isinstance(beam, FanBeam):
        return np.asarray(beam.source_to_center * np.sin(beam.fan_angles().detach().numpy()))
    return np.asarray((np.arange(beam.bins) - (beam.bins - 1) / 2 + beam.offset) * beam.bin_size)
