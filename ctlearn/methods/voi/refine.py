"""The fine step of registration: the prior's projections are fitted to the local scan's.

Unlike the paper's match of two images of the volume of interest, this needs no image from truncated data, and
every structure that the rays cross has a say, however far outside the field it lies.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from torch import Tensor

from ctlearn.geometry import Beam
from ctlearn.methods.voi.detector import binned, cell_size
from ctlearn.methods.voi.prior import Prior

_LEVER = 50.0  # mm. Turns and scale count by how far they move a point at this distance from the centre.
_LEVELS = (8, 4, 2, 1, 1)  # cell sizes, in the finest. The last is repeated with a stricter view of outliers.
_FEWEST_BINS, _MOST_CELLS = 6, 1600  # of a binned detector
_RAYS, _FEWEST_VIEWS, _MOST_VIEWS = 40_000, 24, 180


class Match(NamedTuple):
    gain: float  # the local scan's line integrals over the prior's
    mismatch: float  # the residual beyond noise, as a share of the data's variation within a view


def refine(prior: Prior, beam: Beam, water_lengths: Tensor, center: Tensor) -> Tensor:
    """Return the shift, rotation and scale about `center` for which `prior.moved` best explains the scan.

    `water_lengths` is the sinogram over water's attenuation. A gain is fitted too, for a different spectrum.
    """
    motion = torch.eye(beam.ndim + 1, dtype=torch.float64)
    finest = _finest_cell(prior, beam)
    for level in _LEVELS:
        size = max(finest, min(level * finest, beam.bins * cell_size(beam) / _FEWEST_BINS))
        coarse, y = _sample(beam, water_lengths, size)
        motion = motion @ _fit(prior.moved(motion).pooled(size), coarse, y, center, size)
    return motion


def match(prior: Prior, beam: Beam, water_lengths: Tensor) -> Match:
    """Return how well the prior, where it lies, explains the scan."""
    size = _finest_cell(prior, beam)
    coarse, y = _sample(beam, water_lengths, size)
    model = prior.project(coarse).cpu()
    gain = _gain(y, model)
    residual = y - gain * model
    # Neighbouring cells share a residual of the anatomy, but not their noise.
    products, excess = residual[..., 1:] * residual[..., :-1], residual[..., 1:] + residual[..., :-1] > 0
    # An implant or a drilled cavity leaves a residual of one sign, in a minority of the rays. A misplaced
    # prior shows in both signs or in most rays. A squared normal variable's median is 0.455 of its mean.
    both_signs = 2 * torch.minimum((products * excess).mean(), (products * ~excess).mean())
    shared = torch.maximum(both_signs, products.nanmedian() / 0.455).clamp_min(0)
    variation = (y - y.mean(tuple(range(1, y.ndim)), keepdim=True)).square().mean()
    return Match(gain, float((shared / variation).sqrt().nan_to_num(0.0)))


def similarity(parameters: np.ndarray, center: Tensor) -> Tensor:
    """Return the matrix of (*shift, *rotation vector, log scale), all in mm as `_LEVER` counts them."""
    ndim = len(center)
    turn = np.pad(parameters[ndim:-1], (2 * (ndim == 2), 0)) / _LEVER
    linear = math.exp(parameters[-1] / _LEVER) * Rotation.from_rotvec(turn).as_matrix()[:ndim, :ndim]
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = linear, parameters[:ndim] + center.numpy() - linear @ center.numpy()
    return torch.from_numpy(matrix)


def _fit(prior: Prior, beam: Beam, y: Tensor, center: Tensor, size: float) -> Tensor:
    count, step = 4 if beam.ndim == 2 else 7, 0.2 * size
    data = y.flatten().double().numpy()

    def project(motions: np.ndarray) -> np.ndarray:
        return (
            prior.project_each(beam, [similarity(p, center) for p in motions])
            .flatten(1)
            .cpu()
            .double()
            .numpy()
        )

    # The unknowns are the motion and then the gain. What the data leave open, such as the turn of a cylinder,
    # stays where it was: each parameter has a row of its own, as if one more ray had measured it.
    start = project(np.zeros((1, count)))[0]
    gain = _gain(y.flatten(), torch.from_numpy(start))
    spread = max(float(np.median(np.abs(gain * start - data))), 1e-4)
    anchor = spread / size * np.eye(count, count + 1)

    def residual(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x[-1] * project(x[None, :-1])[0] - data, anchor @ x])

    def jacobian(x: np.ndarray) -> np.ndarray:
        here, *there = project(x[:-1] + step * np.eye(count + 1, count, -1))
        return np.vstack([np.column_stack([*(x[-1] * (t - here) / step for t in there), here]), anchor])

    # The Cauchy loss passes over what only one of the scans holds, such as an implant.
    fit = least_squares(
        residual,
        np.append(np.zeros(count), gain),
        jacobian,
        x_scale=np.append(np.full(count, size), 1.0),
        loss="cauchy",
        f_scale=3 * spread,
        ftol=1e-3,
        max_nfev=25,
    )
    return similarity(fit.x[:-1], center)


def _gain(y: Tensor, model: Tensor) -> float:
    """Return the mode of y / model on the longer paths.

    It is a Cauchy-weighted mean, which starts from the narrowest interval that holds half of the ratios.
    """
    long = model > 0.25 * model.max()
    ratios = (y[long] / model[long]).sort().values
    if len(ratios) < 2:
        return 1.0
    half = len(ratios) // 2
    first = int((ratios[half:] - ratios[:-half]).argmin())
    gain, spread = ratios[first + half // 2], 2 * (ratios[first + half] - ratios[first]) + 1e-6
    for _ in range(5):
        weights = 1 / (1 + ((ratios - gain) / spread) ** 2)
        gain = (weights * ratios).sum() / weights.sum()
    return float(gain)


def _finest_cell(prior: Prior, beam: Beam) -> float:
    crowding = (math.prod(beam.shape[1:]) / _MOST_CELLS) ** (1 / (beam.ndim - 1))
    return max(float(prior.spacing.min()), cell_size(beam) * max(crowding, 1.0))


def _sample(beam: Beam, sinogram: Tensor, size: float) -> tuple[Beam, Tensor]:
    """Return some evenly spread views, in cells of about `size` mm."""
    cells = math.prod(binned(beam[0], sinogram[:1], size)[0].shape)
    kept = min(max(_RAYS // cells, _FEWEST_VIEWS), _MOST_VIEWS, len(beam))
    views = np.arange(kept) * len(beam) // kept
    return binned(beam[views], sinogram[views], size)
