"""Subsets of a scan's views: those of a sparser scan, and those that are held out to judge an image by."""

import math
from typing import Any

import numpy as np
import torch
from torch.nn.functional import avg_pool1d

from ctlearn.data.simulated import Batch
from ctlearn.devices import send
from ctlearn.errors import InputError
from ctlearn.operators.fbp.filters import convolve, ramp_response
from ctlearn.physics import Scan
from ctlearn.physics.long_object import Extent
from ctlearn.physics.noise import inverse_variance, scan_noise, typical_weight
from ctlearn.preprocessing.extrapolation import ray_spacing
from ctlearn.preprocessing.sharpening import sharpen

VALIDATION_STEP = 10  # every tenth view is for validation and evaluation, and training never sees it
FEWEST_VIEWS = 8
_LARGEST_BIAS = 0.1
_PROJECTOR_BLUR = 1 / 12  # in pixels²: the variance that interpolation adds to the projections of an image


def select_views(scan: Scan, views: np.ndarray) -> Scan:
    """Return the scan with only some views, given as indices or as a boolean mask."""
    axis, index = -scan.geometry.ndim, np.arange(len(scan.geometry))[views]

    def select(values: torch.Tensor) -> torch.Tensor:
        varies = values.shape[axis] > 1
        return values.index_select(axis, send(torch.from_numpy(index), values.device)) if varies else values

    return scan.map_rays(select, geometry=scan.geometry[index])


def subsample(scan: Scan, views: float | None, arc_degrees: float | None) -> Scan:
    """Return the views within an arc from the first, or that many of them, evenly spread."""
    beam: Any = scan.geometry
    index = np.arange(len(beam))
    if arc_degrees is not None:
        if not hasattr(beam, "angles"):
            raise InputError("arc_degrees needs a scan with angles, but this one has free poses.")
        turned = np.unwrap(beam.angles.detach().numpy() - float(beam.angles[0]))
        index = index[np.degrees(abs(turned)) < arc_degrees - 1e-9]
    if views is not None:
        kept = round(views)
        if kept > len(index):
            raise InputError(f"views is {kept}, but the scan has only {len(index)} to choose from.")
        index = index[np.arange(kept) * len(index) // kept]
    return scan if len(index) == len(beam) else select_views(scan, index)


def validation_views(scan: Scan) -> np.ndarray:
    """Return a mask of the views that judge a reconstruction of the others."""
    total = len(scan.geometry)
    if total < FEWEST_VIEWS:
        raise InputError(f"Holding out views takes {FEWEST_VIEWS} or more, but the scan has {total}.")
    return np.arange(total) % VALIDATION_STEP == VALIDATION_STEP // 2


def random_views(scan: Scan, share: float, rng: np.random.Generator) -> np.ndarray:
    """Return a mask of that share of the views: one from each of as many runs of neighbouring ones."""
    total = len(scan.geometry)
    runs = np.array_split(np.arange(total), min(math.ceil(share * total), total - 1))
    return np.isin(np.arange(total), [rng.choice(run) for run in runs])


def hold_out(scan: Scan, views: np.ndarray) -> Batch:
    """Return a batch whose scan lacks these views, and whose `reference` holds them.

    The reference is what a true image should project to, apart from noise. So it is corrected for the
    logarithm's bias at low counts, and for as much of the detector's blur as exceeds the projector's own, or
    a network would learn both. Its mask leaves out the rays that run through a long object beyond the grid.
    """
    whole = scan.replace(photons=scan_noise(scan).photons)
    bias = (0.5 / inverse_variance(whole)).clamp_max(_LARGEST_BIAS)
    mask = scan.mask
    rows = Extent(scan).explained() if scan.grid.ndim == 3 else None
    if rows is not None and rows.any() and not rows.all():
        explained = send(rows[..., None], scan.sinogram.device)
        mask = explained if mask is None else mask & explained
    sharper = sharpen(scan, _PROJECTOR_BLUR * (max(scan.grid.spacing[-2:]) / ray_spacing(scan.geometry)) ** 2)
    whole = whole.replace(sinogram=sharper.sinogram - bias, mask=mask, validate=False)
    return Batch(select_views(scan, ~views), None, select_views(whole, views))


def ray_weights(views: Scan, predicted: torch.Tensor) -> torch.Tensor:
    """Return factors for the residuals of held-out views, which are lower where rays are noisiest.

    They come from the prediction, since any that followed the views' own noise would bias the result.
    """
    expected = views.replace(sinogram=predicted.detach(), validate=False)
    precision = inverse_variance(expected)
    return (1.5 * precision / (precision + 0.5 * typical_weight(expected, precision))).sqrt()


def ramp_filtered(values: torch.Tensor) -> torch.Tensor:
    """Return views after a ramp filter. Times the views, they weigh detail as an image's error does."""
    bins = values.shape[-1]
    response = send(ramp_response(bins, "cosine"), values.device, values.dtype)
    return convolve([values], response[None], bins)


def without_offsets(residual: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """Return a residual less what varies slowly along the detector, such as a drift of the flux."""
    half = residual.shape[-1] // 16
    both = torch.stack([weights * residual, weights.expand_as(residual)])
    total, weight = avg_pool1d(both.flatten(0, -2), 2 * half + 1, 1, half).reshape(both.shape)
    return residual - total / weight.clamp_min(1e-6)
