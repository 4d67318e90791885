"""Refines a circular fan or cone beam from its own scan, by making its views consistent with each other.

No image is reconstructed. Two conditions are fitted together, by Gauss-Newton steps:

- In the plane of the source's orbit, the ray (t, γ) is measured again as (t + π − 2γ, −γ). That holds for a
  sample of any width.
- Two views of a cone give the same derivative of the integral over each plane through both sources, by
  Grangeat's formula. This epipolar consistency uses all rows, but only planes in which the detector sees the
  whole sample.

The distance from the source to the axis only scales the image, so no scan shows it. It stays as stated, and
the detector's distance is fitted. A number that the scan does not clearly show to be wrong stays as stated.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from torch.nn.functional import grid_sample

from ctlearn.geometry import ConeBeam, FanBeam, Grid, ParallelBeam
from ctlearn.operators import Projector
from ctlearn.preprocessing.axis import in_order

PIXELS, VIEWS = 256, 360  # across the detector, and in the scan, that are of use

_RAYS = 256  # of each view's fan that are compared, at most
_SOURCES = 40  # whose pairs are compared, at most
_PLANES = 64  # through each pair
_PLANE_BLUR = 1.0  # in pixels
_FEWEST_PLANES = 0.05  # the share of them in which the whole sample must show
_FEWEST_RESIDUALS = 100
_LEAST_GAIN = 0.05  # the share of the misfit that a new tilt must remove
_FINEST = 0.004  # pixels: no comparison is more exact, however little noise there is
_FARTHEST = 0.08  # a larger error of the distance is a sign that the scan does not show it
_GROUPS = 10  # of views, whose scatter gives the errors
_SURE = 3.0  # standard errors by which a number must be wrong to be changed
_LEAST_SHIFT = 0.1  # pixels by which it must move the outermost rays
_CUT_OFF = 0.03  # the share of the highest line integral at which a border of the detector is not air
_WIDEST_STRETCH, _STEEPEST = 0.06, math.radians(3)  # the errors of the range and the lean that are tried
_STRETCH, _DISTANCE, _ROLL, _LEAN = range(1, 5)  # their places in an `Alignment`


class Alignment(NamedTuple):
    """How a scanner differs from its stated geometry."""

    shift: float = 0.0  # of the detector toward higher bins, in mm
    stretch: float = 0.0  # the share by which the angles between views are larger
    distance: float = 0.0  # the share by which the detector is further from the source
    roll: float = 0.0  # radians, as for `leaning`
    lean: float = 0.0


class Calibration(NamedTuple):
    found: Alignment
    errors: Alignment  # standard errors


def aligned(beam: FanBeam | ConeBeam, alignment: Alignment) -> FanBeam | ConeBeam:
    """Return the beam with an alignment's shift, stretch and distance. The first view keeps its angle."""
    angles = np.unwrap(beam.angles.detach().numpy())
    distance = max(beam.source_to_detector * (1 + alignment.distance), beam.source_to_center)
    return beam.replace(
        angles=beam.angles + torch.from_numpy((angles - angles[0]) * alignment.stretch),
        offset=beam.offset + alignment.shift / beam.bin_size,
        source_to_detector=distance,
    )


def calibrate(y: np.ndarray, beam: FanBeam | ConeBeam, stated: Alignment, roll: float | None) -> Calibration:
    """Return the alignment of a scan (view, row, bin), whose beam has about the right axis.

    A fan has one row. `roll` is what the views' symmetry has shown, if anything.
    """
    scanner = _Scanner(beam, y.shape[1])
    panel = isinstance(beam, ConeBeam) and beam.detector == "flat" and beam.rows >= 8
    home = np.array(stated)
    p = np.array(stated._replace(shift=0.0, roll=stated.roll if roll is None else roll))
    free = np.array([True, True, True, panel, panel])
    planes: list[_Comparison] = []
    if panel:
        shared = _SharedPlanes(y, scanner, p)
        planes = [shared] * bool(shared(p)[1].mean() > _FEWEST_PLANES)
        free[_ROLL] = bool(planes) or roll is None  # one plane hardly shows it
    # A tilt changes which readings are compared, and their noise would hold back Gauss-Newton steps.
    searched = [k for k in (_LEAN, _ROLL) if free[k] and (k == _LEAN or roll is None)]
    stepped = free & ~np.isin(np.arange(len(p)), searched)

    for blur, reach, count in ((3.0, _STEEPEST, 11), (0.8, scanner.nudges[_LEAN], 5)):
        rays = _OppositeRays(y, scanner, p, blur, tilts=not planes)
        if blur > 1:
            p = _searched([rays, *planes], p, _STRETCH, _WIDEST_STRETCH, 13)
        p = _fit([rays, *planes], scanner, p, home, stepped)[0]
        for k in searched:
            p = _searched([rays, *planes], p, k, reach, count)
    p, errors = _fit([rays, *planes], scanner, p, home, free)

    wrong = abs(p - home) > np.maximum(_SURE * errors, _LEAST_SHIFT * scanner.nudges)
    wrong[_DISTANCE] &= abs(p[_DISTANCE]) < _FARTHEST
    for k in searched:
        found, as_stated = _misfits([rays, *planes], [p, np.where(np.arange(len(p)) == k, home, p)])
        wrong[k] &= as_stated - found > _LEAST_GAIN
    if free[_LEAN]:
        # The distance shows in the source's plane alone, and not if another plane would serve it better.
        aside = scanner.nudges[_LEAN] / 2 * np.eye(len(p))[_LEAN]
        smooth = _OppositeRays(y, scanner, p, 1.5, tilts=True)
        as_stated = np.where(np.arange(len(p)) == _DISTANCE, home, p)
        found, before, *beside = _misfits([smooth], [p, as_stated, p + aside, p - aside])
        wrong[_DISTANCE] &= before - found > min(found - min(beside), 2 * _LEAST_GAIN)
    if (free & ~wrong).any():  # a number that is put back moves the others, so they are fitted again
        p = np.where(wrong, p, home)
        if (stepped & wrong).any():
            p = _fit([rays, *planes], scanner, p, home, stepped & wrong)[0]
    if wrong[_LEAN]:
        p[_LEAN] = scanner.lean(p)
    return Calibration(Alignment(*p.tolist()), Alignment(*errors.tolist()))


class _Scanner:
    """The stated geometry, and where an alignment p puts its parts. Its frame turns with the source."""

    def __init__(self, beam: FanBeam | ConeBeam, rows: int) -> None:
        self.beam = beam
        self.angles = np.unwrap(beam.angles.detach().numpy())
        self.step = in_order(self.angles)[2]
        self.shape = np.array([beam.bins, rows])
        self.pixel = np.array([beam.bin_size, beam.row_size if isinstance(beam, ConeBeam) else beam.bin_size])
        self.offset = self.pixel * [beam.offset, beam.row_offset if isinstance(beam, ConeBeam) else 0]
        reach = beam.bins / 2 + abs(beam.offset)
        # The change of each number that moves the outermost rays by about a pixel, and how wrong it may be:
        turned = max(float(np.ptp(self.angles)), 1.0)
        self.nudges = np.array([beam.bin_size, 2 / turned / reach, 1 / reach, 1 / reach, 1 / reach])
        self.priors = np.array([0.1 * beam.bins * beam.bin_size, 0.03, 0.03, 0.03, 0.03])

    def turns(self, p: np.ndarray) -> np.ndarray:
        return np.asarray((self.angles - self.angles[0]) * (1 + p[_STRETCH]))

    def distance(self, p: np.ndarray) -> float:
        return float(self.beam.source_to_detector * (1 + p[_DISTANCE]))

    def lean(self, p: np.ndarray) -> float:
        """Return the lean. Its number is that at the stated distance, so it alone moves the source's row."""
        return math.atan(math.tan(p[_LEAN]) / (1 + p[_DISTANCE]))

    def middle(self, p: np.ndarray) -> np.ndarray:
        """Return the detector's middle, in mm from the central ray along its bins and its rows."""
        return np.asarray(self.offset + np.array([p[0], 0]))

    def axes(self, p: np.ndarray) -> np.ndarray:
        """Return the unit vectors along the bins, the rows and the central ray, at the angle 0."""
        across = np.array([1.0, 0, 0])
        up = np.array([0, math.sin(self.lean(p)), math.cos(self.lean(p))])
        cos, sin = math.cos(p[_ROLL]), math.sin(p[_ROLL])
        return np.stack([cos * across + sin * up, cos * up - sin * across, np.cross(up, across)])


class _OppositeRays:
    """Compares the two measurements of the rays in the source's plane."""

    def __init__(self, y: np.ndarray, scanner: _Scanner, p: np.ndarray, blur: float, tilts: bool) -> None:
        self.shows = np.array([True, True, True, tilts, tilts])
        self.weight = 1.0 if tilts else 0.15  # of its misfit in a search
        self.scanner = scanner
        self.y = torch.from_numpy(y)[None]
        half = (scanner.shape[0] / 2 - 1.5) * scanner.pixel[0] - abs(scanner.middle(p)[0])
        half = max(half, 2 * scanner.pixel[0])
        pixels = 2 * half / scanner.pixel[0]
        # The rays keep their bins as the distance changes, so that the same readings are compared.
        self.places = np.linspace(-half, half, min(round(1.3 * pixels), _RAYS))
        self.blur = blur * np.array([max(0.7, len(y) / scanner.shape[0]), len(self.places) / pixels])
        self.independent = 1 / (4 * math.pi * np.prod(self.blur.clip(0.3)))  # the share of the residuals

    def __call__(self, p: np.ndarray, counted: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the differences, (view, ray), and which of them count. Those may be given."""
        scanner = self.scanner
        fan = self.places / scanner.distance(p)
        fan = fan if scanner.beam.detector == "arc" else np.arctan(fan)
        rays = scanner.axes(p)[:, :2] @ np.stack([np.sin(fan), np.cos(fan)])
        places = rays[:2] / rays[2]
        if scanner.beam.detector == "arc":
            places[0] = fan
        places = 2 * (scanner.distance(p) * places.T - scanner.middle(p)) / (scanner.shape * scanner.pixel)
        grid = torch.from_numpy(places).float()[None, None]
        plane = grid_sample(self.y, grid, "bicubic", "border", align_corners=False)[0, :, 0].numpy()

        turns = scanner.turns(p)
        first_turn = np.flatnonzero(abs(turns) < math.tau - 0.5 * scanner.step)
        angles, order, step = in_order(turns[first_turn])
        order = first_turn[order]
        angles = np.append(angles, math.tau)
        wanted = (turns[:, None] - turns[order[0]] + math.pi - 2 * fan) % math.tau
        before = np.searchsorted(angles, wanted, "right").clip(1, len(order)) - 1
        gaps = np.diff(angles)[before]
        share = ((wanted - angles[before]) / gaps.clip(1e-9)).astype(np.float32)
        mirrored = np.arange(len(fan))[::-1]
        low, high = plane[order[before], mirrored], plane[np.roll(order, -1)[before], mirrored]
        if counted is None:
            on_detector = (abs(places) <= 1).all(-1)
            counted = (gaps < 2.5 * step) & on_detector & on_detector[::-1]
        # Against the plane's own contrast, since an empty plane would fit best.
        difference = (plane - low - share * (high - low)) * counted / (plane.std(0).mean() + 1e-6)
        return gaussian_filter(difference, self.blur, truncate=2.5), counted


class _SharedPlanes:
    """Compares what two views say of the planes through both of their sources."""

    def __init__(self, y: np.ndarray, scanner: _Scanner, p: np.ndarray) -> None:
        # The detector's blur differs with the magnification, which looks like a wrong distance here.
        self.shows = np.array([True, True, False, True, True])
        self.weight = 1.0
        self.scanner = scanner
        self.views = np.unique(np.linspace(0, len(y) - 1, min(len(y), _SOURCES)).round().astype(int))
        self.pairs = np.stack(np.triu_indices(len(self.views), 1))
        images = y[self.views]
        grid = Grid(scanner.shape[::-1], scanner.pixel[::-1])
        v, u = (position.numpy() for position in grid.positions())
        middle = scanner.middle(p)
        cosines = (1 + ((u + middle[0]) ** 2 + (v + middle[1]) ** 2) / scanner.distance(p) ** 2) ** -0.5

        self.step = float(scanner.pixel.min())
        count = math.ceil(math.hypot(*grid.size) / self.step) + 8
        slopes = np.linspace(0, math.pi, scanner.shape.max() + 1)
        radon = Projector(ParallelBeam(torch.from_numpy(slopes), count, self.step), grid)
        integrals = radon(torch.from_numpy(np.float32(images * cosines))).numpy()
        derivatives = gaussian_filter1d(integrals, _PLANE_BLUR, order=1)
        self.table = torch.from_numpy(derivatives).flatten(0, 1)[None, None]
        self.whole = _uncut_lines(images, u, v[:, 0], slopes, count, self.step)
        self.independent = min(
            1.0, count / (3 * _PLANE_BLUR) * len(self.views) / (self.pairs.shape[1] * _PLANES)
        )

        # Each plane also holds a point of the axis. That keeps its row as the alignment changes,
        # so that the same readings are compared.
        jitter = np.random.default_rng(0).random((self.pairs.shape[1], 1))
        self.rows = np.float32(middle[1] + grid.size[0] * ((np.arange(_PLANES) + jitter) / _PLANES - 0.5))

    def _sources(self, p: np.ndarray) -> np.ndarray:
        turns = self.scanner.turns(p)[self.views]
        _, y, z = -self.scanner.beam.source_to_center * self.scanner.axes(p)[2]
        return np.stack([-y * np.sin(turns), y * np.cos(turns), z + 0 * turns], -1)

    def __call__(self, p: np.ndarray, counted: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the differences, (pair, plane), and which of them count. Those may be given."""
        scanner = self.scanner
        first, second = self._sources(p)[self.pairs]
        lengths = np.linalg.norm(second - first, axis=-1, keepdims=True)
        along = (second - first) / lengths.clip(1e-9)
        # The plane through the axis at the height h has the normal normals[0] + h normals[1].
        normals = np.stack([np.cross(first, along), np.cross(along, [0, 0, 1])], 1)
        turns = scanner.turns(p)[self.views][self.pairs][..., None]
        x = normals[..., 0] * np.cos(turns) + normals[..., 1] * np.sin(turns)
        y = normals[..., 1] * np.cos(turns) - normals[..., 0] * np.sin(turns)
        seen = (np.stack([x, y, 0 * x + normals[..., 2]], -1) @ scanner.axes(p).T).astype(np.float32)
        lean = scanner.lean(p)
        slopes = self.rows / np.float32(scanner.distance(p))
        heights = (
            np.float32(scanner.beam.source_to_center) * slopes / (math.cos(lean) + slopes * math.sin(lean))
        )
        # Each plane's normal along the bins, the rows and the central ray, as (view, pair, plane):
        a, b, c = (seen[:, :, 0, k, None] + seen[:, :, 1, k, None] * heights for k in range(3))
        sign = np.where(b < 0, np.float32(-1), np.float32(1))
        length = sign * np.hypot(a, b).clip(1e-6)
        a, c = a / length, c / length
        middle = scanner.middle(p).astype(np.float32)
        distances = -c * np.float32(scanner.distance(p)) - a * middle[0] - b / length * middle[1]

        views, angles, count = self.whole.shape
        row = np.float32(self.pairs[..., None] * angles) + np.arccos(a.clip(-1, 1)) * np.float32(
            (angles - 1) / math.pi
        )
        column = distances / np.float32(self.step) + np.float32((count - 1) / 2)
        places = np.stack([column * (2 / (count - 1)) - 1, row * (2 / (views * angles - 1)) - 1], -1)
        values = grid_sample(self.table, torch.from_numpy(places).reshape(1, 1, -1, 2), align_corners=True)
        values = values.numpy().reshape(a.shape) * sign * (1 + c**2)
        if counted is None:
            whole = self.whole.reshape(-1, count)[
                row.round().astype(int), column.round().astype(int).clip(0, count - 1)
            ]
            counted = whole.all(0) & (lengths > 0.05 * scanner.beam.source_to_center)
        return (values[0] - values[1]) * counted, counted


def _uncut_lines(
    images: np.ndarray, u: np.ndarray, v: np.ndarray, slopes: np.ndarray, count: int, step: float
) -> np.ndarray:
    """Return (view, slope, distance): the lines across the detector that have air at both ends."""
    border = np.zeros(images.shape[1:], bool)
    border[[0, -1]] = border[:, [0, -1]] = True
    row, column = np.nonzero(border)
    smooth = scipy.ndimage.uniform_filter(images, (1, 3, 3))
    covered = (
        abs(smooth[:, row, column])
        > _CUT_OFF * smooth.max() + 3 * np.median(abs(smooth - images)[:, row, column]) / 2
    )
    distances = np.outer(np.cos(slopes), u[column]) + np.outer(np.sin(slopes), v[row])
    lines = np.arange(len(slopes))[:, None] * count + (distances / step + (count - 1) / 2).round().astype(int)
    cut = np.zeros((len(images), len(slopes) * count), bool)
    for view, points in enumerate(covered):
        cut[view, lines[:, points]] = True
    beyond = abs(np.arange(count) - (count - 1) / 2) * step > distances.max(-1, keepdims=True) - step
    cut = cut.reshape(len(images), len(slopes), count) | beyond
    return np.asarray(~scipy.ndimage.maximum_filter1d(cut, 9))


_Comparison = _OppositeRays | _SharedPlanes


def _misfits(comparisons: list[_Comparison], alignments: list[np.ndarray]) -> np.ndarray:
    """Return each alignment's sum of the logarithms of the mean squared residuals."""
    misfits = np.zeros(len(alignments))
    for compare in comparisons:
        results = [compare(p) for p in alignments]
        common = np.logical_and.reduce([counted for _, counted in results])
        if common.sum() > _FEWEST_RESIDUALS:
            squares = [np.mean(residuals[common] ** 2) + 1e-20 for residuals, _ in results]
            misfits += compare.weight * np.log(squares)
    return misfits


def _searched(comparisons: list[_Comparison], p: np.ndarray, k: int, reach: float, count: int) -> np.ndarray:
    """Return the alignment with its number k at the least misfit within `reach`, from `count` trials."""
    changes = np.linspace(-reach, reach, count)
    unit = np.eye(len(p))[k]
    misfits = _misfits(comparisons, list(p + np.outer(changes, unit)))
    misfits += 1e-3 * (changes / reach) ** 2  # where nothing tells, it stays
    best = int(np.clip(misfits.argmin(), 1, count - 2))
    before, least, after = np.exp(misfits[best - 1 : best + 2] - misfits.min())
    step = np.clip((before - after) / max(2 * (before - 2 * least + after), 1e-12), -1, 1)
    return np.asarray(p + (changes[best] + step * (changes[1] - changes[0])) * unit)


def _jacobian(compare: _Comparison, p: np.ndarray, nudges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how the residuals that count change with each nudge, and which those are.

    The differences are central. Forward ones would share the residuals' noise, and bias the fit.
    """
    counted = compare(p)[1]
    jacobian = np.zeros((counted.sum(), len(nudges)))
    for k in np.flatnonzero(nudges @ compare.shows):
        jacobian[:, k] = (compare(p + nudges[k] / 2, counted)[0] - compare(p - nudges[k] / 2, counted)[0])[
            counted
        ]
    return jacobian, counted


def _fit(
    comparisons: list[_Comparison],
    scanner: _Scanner,
    p: np.ndarray,
    home: np.ndarray,
    free: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the alignment with its `free` numbers fitted, and the standard errors of all."""
    nudges = np.diag(scanner.nudges)[free]
    stiffness = np.diag((scanner.nudges / scanner.priors)[free] ** 2)
    linearized = p + math.inf
    for _ in range(15):
        if abs((p - linearized) / scanner.nudges).max() > 0.7:
            linearized = p
            jacobians = [_jacobian(compare, p, nudges) for compare in comparisons]
        curvature = np.zeros_like(stiffness)
        pulls = [np.zeros(len(nudges))]
        for compare, (jacobian, counted) in zip(comparisons, jacobians, strict=True):
            if len(jacobian) < _FEWEST_RESIDUALS:
                continue
            residuals = compare(p, counted)[0][counted].astype(float)
            variance = float(np.mean(residuals**2)) + 1e-20
            weighted = jacobian * (compare.independent / (variance + residuals**2 / 4))[:, None]
            curvature += weighted.T @ jacobian
            starts = np.arange(_GROUPS) * len(residuals) // _GROUPS
            pulls += list(np.add.reduceat(weighted * residuals[:, None], starts))
        trust = min(1.0, 1 / (curvature.diagonal().max() * _FINEST**2 + 1e-30))
        inverse = np.linalg.inv(trust * curvature + stiffness)
        step = -inverse @ (trust * np.sum(pulls, 0) + stiffness @ ((p - home) / scanner.nudges)[free])
        p = p + step @ nudges
        if abs(step).max() < 0.02:
            break
    scatter = np.square(trust * np.array(pulls) @ inverse).sum(0)
    errors = np.zeros(len(p))
    errors[free] = np.sqrt(np.maximum(scatter, np.diag(inverse)))
    return p, errors * scanner.nudges
