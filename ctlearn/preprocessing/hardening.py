"""Beam hardening: a polynomial of the line integrals that makes them proportional to the path's length.

For an object of one material, it is found as in the empirical cupping correction (Kachelrieß, Sourbelle and
Kalender, Med. Phys. 33:1269, 2006). FBP is linear, so the image of a polynomial is the same combination of
the images of y, y² and y³. The coefficients are those that make the material flat and the air empty.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.geometry import FanBeam, Grid, ParallelBeam
from ctlearn.operators import FBP
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing.axis import central_planes

_DEGREE = 3
_MARGIN = 2  # pixels beside an edge, which are neither material nor air
_BY_HAND = (
    "Give a polynomial as hardening=[c1,c2,c3], such as the one that a full scan of the material finds."
)


class Hardening(NamedTuple):
    """Each unevenness is the material's standard deviation in a coarse image, as a share of its mean."""

    coefficients: tuple[float, ...]  # of y, y², y³
    before: float
    after: float


def linearize(scan: Scan, coefficients: Sequence[float]) -> Scan:
    """Return the scan with c₁y + c₂y² + … for y, and with photons that give those values their true noise."""
    y = scan.sinogram
    # Noise takes air below zero, where the polynomial goes on as a straight line.
    inside = y.clamp_min(0)
    corrected = y * _polynomial(inside, coefficients)
    if scan.photons is None:
        return scan.replace(sinogram=corrected)
    slope = _polynomial(inside, [power * c for power, c in enumerate(coefficients, 1)])
    photons = scan.photons * (corrected - y).clamp(-30, 30).exp() / slope.square().clamp_min(1e-6)
    return scan.replace(sinogram=corrected, photons=photons)


def find_hardening(scan: Scan, pixels: int = 160, backend: str | None = None) -> Hardening:
    """Fit the polynomial on images that are `pixels` wide. It keeps the mean of the line integrals."""
    if (planes := central_planes(scan)) is None or planes[0].arc < 0.95 * math.pi:
        raise InputError(f"hardening=auto needs a circular scan of half a turn or more. {_BY_HAND}")
    beam, y = planes[0], planes[1].float()
    y = y[y.mean((1, 2)).argsort(descending=True)[: max(1, len(y) // 2)]]  # the slices that hold the most
    y = y[:: math.ceil(len(y) / 4)]
    top = float(y.mean(1).max())
    if top <= 0 or min(y[..., 0].mean(), y[..., -1].mean()) > 0.05 * top:
        raise InputError(f"hardening=auto needs an object that lies within the field of view. {_BY_HAND}")

    images, seen = _power_images(y, beam, pixels, backend)
    weights = np.eye(_DEGREE)[0]
    for _ in range(2):  # the corrected image is easier to segment
        material, air = _segment(images @ weights, seen)
        if material.sum() < 30:
            raise InputError(f"hardening=auto found no part of the object that is thick enough. {_BY_HAND}")
        # Air counts for as much as the material, however much of the field it fills.
        share = min(1.0, material.sum() / max(air.sum(), 1)) ** 0.5
        rows = np.concatenate([images[material], share * images[air]])
        weights = np.linalg.lstsq(rows, np.arange(len(rows)) < material.sum())[0]
    weights = weights * float(y.sum() / (y * _polynomial(y.clamp_min(0), weights.tolist())).sum())
    slopes = _polynomial(torch.linspace(0, float(y.flatten()[::7].quantile(0.999)), 50), weights * [1, 2, 3])
    if not (slopes > 0).all():
        raise InputError(f"No polynomial makes the object uniform: is it of one material? {_BY_HAND}")
    before, after = (float(v.std() / v.mean()) for v in (images[material][:, 0], images[material] @ weights))
    return Hardening(tuple(weights.tolist()), before, after)


def _polynomial(y: Tensor, coefficients: Sequence[float]) -> Tensor:
    """Return c₀ + c₁y + …"""
    total = torch.full_like(y, coefficients[-1])
    for c in coefficients[-2::-1]:
        total = total * y + c
    return total


def _power_images(
    y: Tensor, beam: ParallelBeam | FanBeam, pixels: int, backend: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return FBP of each power of the sinograms, (slice, y, x, power), and the field of view."""
    places = (torch.arange(beam.bins) - (beam.bins - 1) / 2 + beam.offset).abs()
    filled = y.mean(1).amax(0) > 0.02 * y.mean(1).max()
    zoom = min(1.0, 1.15 * float(places[filled].max() + 1) / float(places.max()))
    views = slice(None, None, max(1, len(beam) // (3 * pixels // 2)))
    group = max(1, int(zoom * beam.bins / pixels))
    bins = beam.bins // group
    y = y[:, views, : bins * group]
    powers = torch.stack([y * y.clamp_min(0) ** k for k in range(_DEGREE)]).unflatten(-1, (bins, group))
    offset = (beam.offset - (beam.bins - bins * group) / 2) / group
    coarse = beam[views].replace(bins=bins, bin_size=beam.bin_size * group, offset=offset)
    grid = Grid((min(pixels, bins),) * 2, 2 * zoom * beam.field_radius / min(pixels, bins))
    images = FBP(coarse, grid, "hann", backend=backend)(powers.mean(-1)).movedim(0, -1).double().numpy()
    whole = coarse.replace(offset=0, bins=max(1, bins - math.ceil(2 * abs(offset))))
    return images, (coarse if beam.arc > 1.9 * math.pi else whole).sees(grid).numpy()


def _segment(images: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels that are clear of any edge, in the material and in air."""
    values = images[:, seen]
    threshold = np.quantile(values, 0.99) / 3
    for _ in range(5):
        threshold = np.median(values[values >= threshold]) / 2
    plane = np.ones((1, 3, 3), bool)
    material, air = (
        scipy.ndimage.binary_erosion(part & seen, plane, _MARGIN)
        for part in (images > threshold, images <= threshold)
    )
    return material, air
