"""Takes scatter out of a cone beam's views, by kernel superposition.

The sample scatters in proportion to t·y, the transmission times the line integral, and that spreads over the
detector with long tails. The scintillator's glare spreads a share of t itself. Nobody knows these shares for
their scanner, so they are fitted: as the ones that make the air around the sample, and in its cavities, empty
in a coarse image. FBP is linear, so each kind of scatter needs one coarse image in each step.
"""

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.geometry import Beam
from ctlearn.operators import FBP
from ctlearn.physics.scan import Scan
from ctlearn.physics.simulation.flaws import SCATTER_WIDTH, scattered, spread

PIXELS = 64  # across the detector, at which scatter is worked out

_WIDTHS = (0.06, SCATTER_WIDTH)  # of the sample's scatter, as shares of the detector's
_GLARE_WIDTHS = (0.02, 0.1)
_VIEWS = 64  # of the coarse image, at most
_STEPS = 2
_LEAST_LEFT = 0.2  # the share of a reading that is always taken for primary photons
_AIR = 0.3  # the share of the sample's attenuation below which a voxel is taken for air
_WORTHWHILE = 0.005  # the share of the sample's attenuation by which a correction must change the air


class Scatter(NamedTuple):
    """A scan's scatter: its readings are `gain` × the primary transmission + `field`."""

    field: Tensor  # (view, row, bin), on a coarse detector
    gain: float
    ratio: float  # the mean of scatter over primary behind the sample
    factors: tuple[int, int] = (1, 1)  # the rows and the bins that a coarse pixel joins

    def remove_from(self, scan: Scan, rows: range) -> Scan:
        """Return some `rows` without scatter."""
        _, height, width = self.field.shape
        down = _interpolation(rows, self.factors[0], height)
        across = _interpolation(range(scan.geometry.bins), self.factors[1], width)
        return scan.replace(sinogram=_without(scan.sinogram, down @ self.field @ across.T, self.gain))


def given_scatter(y: Tensor, strength: float) -> Scatter:
    """Return the scatter of the simulator's model, from the line integrals of a coarse detector."""
    return _scatter(y, np.array([0, strength, 0, 0, 0]))


def find_scatter(y: Tensor, beam: Beam) -> Scatter | None:
    """Return the scatter in the line integrals of a coarse detector, or None if they show none."""
    views = slice(None, None, -(-len(beam) // _VIEWS))
    grid = beam.default_grid()
    fbp, seen = FBP(beam[views], grid, "hann"), beam.sees(grid).numpy()
    seen = scipy.ndimage.binary_erosion(seen, iterations=2)
    some, shares = y[views], np.zeros(5)
    for _ in range(_STEPS):
        found = _scatter(some, shares)
        corrected = _without(some, found.field, found.gain)
        sources = torch.stack([*_sources(corrected), (-corrected).exp()]) / (-corrected).exp()
        image, *changes = fbp(torch.cat([corrected[None], sources])).numpy()
        air, weights, level = _air(image, seen)
        matrix = np.stack([change[air] * weights for change in changes], 1).astype(float)
        wanted = matrix @ shares - image[air] * weights
        bounds = [0, 0, 0, 0, -0.3], [1, 1, 0.2, 0.2, 0.3]
        q, r = np.linalg.qr(matrix)
        shares = scipy.optimize.lsq_linear(r, q.T @ wanted, bounds, "bvls").x
    effect = np.linalg.norm(matrix @ shares) / np.linalg.norm(weights)
    return _scatter(y, shares) if effect > _WORTHWHILE * level else None


def _sources(y: Tensor) -> list[Tensor]:
    """Return what each kind of scatter adds to the readings, given the primary line integrals."""
    transmission = (-y).exp()
    glare = [spread(transmission - 1, 2, width) + 1 - transmission for width in _GLARE_WIDTHS]
    return [*(scattered(y, 2, width) for width in _WIDTHS), *glare]


def _scatter(y: Tensor, shares: np.ndarray) -> Scatter:
    """Return the scatter for the shares of its kinds. The last is by how much the open beam is brighter."""
    glare = float(shares[2:4].sum())
    gain = 1 + float(shares[4]) - glare
    primary, field = y, torch.zeros_like(y)
    for _ in range(3 * bool(shares.any())):  # the scatter comes from the primary photons, which it hides
        field = sum(
            (float(share) * source for share, source in zip(shares, _sources(primary), strict=False)), 0 * y
        )
        field += glare * (-primary).exp()
        primary = _without(y, field, gain)
    behind = primary > 0.2 * primary.max()
    return Scatter(field, gain, float((field * primary.exp())[behind].mean()))


def _without(y: Tensor, field: Tensor, gain: float) -> Tensor:
    readings = (-y).exp()
    return -(torch.maximum(readings - field, _LEAST_LEFT * readings) / gain).log()


def _air(image: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the air clear of any edge, weights that let its cavities count, and the sample's level."""
    values = image[seen]
    level = np.quantile(values, 0.99)
    for _ in range(4):
        level = np.median(values[values >= level / 2])
    air = scipy.ndimage.binary_erosion(image < _AIR * level, iterations=2) & seen
    if air.sum() < 100:
        raise InputError("scatter=auto needs air around the sample or in it. Give its strength as a number.")
    solid = image > level / 2
    enclosed = np.ones_like(solid)
    for axis in (1, 2):
        ends = (
            np.maximum.accumulate(solid, axis),
            np.flip(np.maximum.accumulate(np.flip(solid, axis), axis), axis),
        )
        enclosed &= ends[0] & ends[1]
    inside = enclosed[air]
    return (
        air,
        np.where(inside, np.sqrt(np.clip((~inside).sum() / max(inside.sum(), 1), 1, 25)), 1),
        float(level),
    )


def _interpolation(pixels: range, factor: int, total: int) -> Tensor:
    """Return the matrix that interpolates `total` coarse pixels onto some fine ones."""
    places = ((torch.tensor(pixels) + 0.5) / factor - 0.5).clamp(0, total - 1)
    return (1 - (places[:, None] - torch.arange(total)).abs()).clamp_min(0)
