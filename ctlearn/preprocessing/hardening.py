"""Beam hardening: a polynomial of the line integrals that makes them proportional to the path's length.

For an object of one material, it is found as in the empirical cupping correction (Kachelrieß, Sourbelle and
Kalender, Med. Phys. 33:1269, 2006). FBP is linear, so the image of a polynomial is the same combination of
the images of y, y² and y³. The coefficients are those that make the material flat and the air empty.

A narrow arc gives no such image. But a round object's outline follows from its shadows, and with it the
length of each ray within it. The rays that meet no hole then show the curve directly.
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
from ctlearn.geometry.beam import bin_positions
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
    if (planes := central_planes(scan)) is None:
        raise InputError(f"hardening=auto needs a circular scan. {_BY_HAND}")
    beam, y = planes[0], planes[1].float()
    y = y[y.mean((1, 2)).argsort(descending=True)[: max(1, len(y) // 2)]]  # the slices that hold the most
    y = y[:: math.ceil(len(y) / 4)]
    top = float(y.mean(1).max())
    if top <= 0 or min(y[..., 0].mean(), y[..., -1].mean()) > 0.05 * top:
        raise InputError(f"hardening=auto needs an object that lies within the field of view. {_BY_HAND}")
    if beam.arc < 0.95 * math.pi:
        return _from_chords(y.mean(0).double().numpy(), beam)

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


def _from_chords(y: np.ndarray, beam: ParallelBeam | FanBeam) -> Hardening:
    """Fit length = c₁y + c₂y² to the rays that meet no hole, from the rim of a round object inward."""
    chords, diameter = _chords(y, beam)
    used = chords > 0.15 * diameter  # nearer the rim, the detector's blur matters more than hardening
    powers, lengths = np.stack([y[used], y[used] ** 2], 1), chords[used]
    solid = lengths < 0.45 * diameter
    for reach in np.linspace(0.45, 1, 23).repeat(3):
        weights = np.linalg.lstsq(powers[solid], lengths[solid])[0]
        lacking = lengths - powers @ weights
        # Holes only ever lower a reading, so the rays above the curve tell the noise.
        noise = np.sqrt(np.mean(np.minimum(lacking[solid], 0) ** 2) * 2)
        solid = (lengths < reach * diameter) & (lacking < 2 * noise)
    if solid.mean() < 0.05 or weights[0] <= 0 or weights[0] + 2 * weights[1] * y.max() <= 0:
        raise InputError(
            f"In a narrow arc, hardening=auto needs rays that meet one material only. {_BY_HAND}"
        )
    ratios = (powers[solid] @ c / lengths[solid] for c in (np.array([1.0, 0.0]), weights))
    before, after = (float(ratio.std() / ratio.mean()) for ratio in ratios)
    weights = weights * y.sum() / (y * (weights[0] + weights[1] * y.clip(0))).sum()
    return Hardening(tuple(weights.tolist()), before, after)


def _chords(y: np.ndarray, beam: ParallelBeam | FanBeam) -> tuple[np.ndarray, float]:
    """Return each ray's length within the circle that touches every shadow's two edges, and its diameter."""
    start, end = (points[:, 0].detach().numpy() for points in beam.vectors().rays())
    normals = (end - start)[..., ::-1] * [1, -1] / np.linalg.norm(end - start, axis=-1, keepdims=True)
    offsets, rows, targets = (normals * end).sum(-1), [], []  # a ray is the line normal · p = offset
    for view, values in enumerate(y):
        # Near a round edge, y² falls linearly to zero. Two levels of it give the edge, clear of any blur.
        for side, line in ((1, values), (-1, values[::-1])):
            rising = np.maximum.accumulate(line)
            inner, outer = (np.interp(level * y.max(), rising, range(len(line))) for level in (0.3, 0.15))
            edge = outer - (inner - outer) / 3
            own = [*normals[view, ::side].T, offsets[view, ::side]]
            nx, ny, offset = (np.interp(edge, range(len(line)), v) for v in own)
            rows.append([nx, ny, -side])
            targets.append(offset)
    *center, radius = solution = np.linalg.lstsq(rows, targets)[0]
    if np.std(rows @ solution - targets) > 0.003 * abs(radius) + 0.25 * abs(np.diff(offsets[0])).mean():
        raise InputError(f"hardening=auto needs half a turn or more, or else a round object. {_BY_HAND}")
    return 2 * np.sqrt((radius**2 - (offsets - normals @ center) ** 2).clip(0)), 2 * abs(radius)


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
    places = bin_positions(beam.bins, 1.0, beam.offset).abs()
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
