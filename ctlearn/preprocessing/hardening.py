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

from ctlearn.errors import InputError, number
from ctlearn.geometry import FanBeam, Grid, ParallelBeam
from ctlearn.geometry.beam import bin_positions
from ctlearn.operators import FBP
from ctlearn.physics.scan import Scan

_DEGREE = 3
_CUPPING = 0.025  # the least unevenness of a material that is worth a warning
_RAYS = 20_000  # that are fitted in a narrow arc, at most
_MOST_CUT_OFF = 0.6  # the share of the object's shadow that it may have at the detector's edges
_MARGIN = 2  # pixels beside an edge, which are neither material nor air
BY_HAND = "Give a polynomial as hardening=[c1,c2,c3], such as the one that a full scan of the material finds."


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


def coefficients_of(given: object) -> list[float]:
    """Return the coefficients of y, y² and so on that the option `hardening` lists."""
    listed = given.tolist() if hasattr(given, "tolist") else given
    values = []
    if isinstance(listed, list | tuple):
        values = [number("A hardening coefficient", c) for c in listed]
    if values[:1] == [0]:  # a constant term
        del values[0]
    if not values or values[0] <= 0:
        raise InputError(
            f"hardening is auto, or [c1,c2,...] for c1·y + c2·y² + ... with c1 above zero, but is {given!r}."
        )
    return values


def cupping(lines: np.ndarray, beam: ParallelBeam | FanBeam) -> float:
    """Return the unevenness of an object of one material that a polynomial removes, or else zero."""
    if len(beam) < 32 or beam.bins < 48:
        return 0.0
    try:
        found = find_hardening(lines[len(lines) // 2 :][:1], beam, pixels=56)
    except InputError:
        return 0.0
    hardened = found.before > max(_CUPPING, 2.5 * found.after) and found.coefficients[0] <= 1
    return found.before if hardened else 0.0


def find_hardening(lines: np.ndarray, beam: ParallelBeam | FanBeam, pixels: int = 160) -> Hardening:
    """Fit the polynomial to rows (row, view, bin), on images that are `pixels` wide. It keeps their mean."""
    y = torch.from_numpy(lines)
    y = y[y.mean((1, 2)).argsort(descending=True)[: max(1, len(y) // 2)]]  # the slices that hold the most
    y = y[:: math.ceil(len(y) / 4)]
    top = float(y.mean(1).max())
    cut_off = float(min(y[..., 0].mean(), y[..., -1].mean()))
    narrow = beam.arc < 0.95 * math.pi
    if top <= 0 or cut_off > (0.05 if narrow else _MOST_CUT_OFF) * top:
        raise InputError(
            f"hardening=auto needs an object that lies nearly within the field of view. {BY_HAND}"
        )
    if narrow:
        return _from_chords(y.mean(0).double().numpy(), beam)

    images, seen = _power_images(y, beam, pixels)
    weights = np.eye(_DEGREE)[0]
    for _ in range(2):  # the corrected image is easier to segment
        material, air = _segment(images @ weights, seen)
        if material.sum() < 30:
            raise InputError(f"hardening=auto found no part of the object that is thick enough. {BY_HAND}")
        # Air counts for as much as the material, however much of the field it fills.
        share = min(1.0, material.sum() / max(air.sum(), 1)) ** 0.5
        rows = np.concatenate([images[material], share * images[air]])
        weights = np.linalg.lstsq(rows, np.arange(len(rows)) < material.sum())[0]
    weights = weights * float(y.sum() / (y * _polynomial(y.clamp_min(0), weights.tolist())).sum())
    slopes = _polynomial(
        torch.linspace(0, float(y.flatten()[:: y.numel() // 20_011 + 1].quantile(0.999)), 50),
        weights * [1, 2, 3],
    )
    if not (slopes > 0).all():
        raise InputError(f"No polynomial makes the object uniform: is it of one material? {BY_HAND}")
    before, after = (float(v.std() / v.mean()) for v in (images[material][:, 0], images[material] @ weights))
    return Hardening(tuple(weights.tolist()), before, after)


def _from_chords(y: np.ndarray, beam: ParallelBeam | FanBeam) -> Hardening:
    """Fit length = c₁y + c₂y² to the rays that meet no hole, from the rim of a round object inward."""
    chords, diameter = _chords(y, beam)
    used = chords > 0.15 * diameter  # nearer the rim, the detector's blur matters more than hardening
    some = slice(None, None, math.ceil(used.sum() / _RAYS) or 1)
    powers = np.stack([y[used][some], y[used][some] ** 2], 1)
    lengths = chords[used][some]
    solid = lengths < 0.45 * diameter
    for reach in np.linspace(0.45, 1, 23).repeat(3):
        weights = np.linalg.lstsq(powers[solid], lengths[solid])[0]
        lacking = lengths - powers @ weights
        # Holes only ever lower a reading, so the rays above the curve tell the noise.
        noise = np.sqrt(np.mean(np.minimum(lacking[solid], 0) ** 2) * 2)
        solid = (lengths < reach * diameter) & (lacking < 2 * noise)
    if solid.mean() < 0.05 or weights[0] <= 0 or weights[0] + 2 * weights[1] * y.max() <= 0:
        raise InputError(f"In a narrow arc, hardening=auto needs rays that meet one material only. {BY_HAND}")
    ratios = (powers[solid] @ c / lengths[solid] for c in (np.array([1.0, 0.0]), weights))
    before, after = (float(ratio.std() / ratio.mean()) for ratio in ratios)
    weights = weights * y.sum() / (y * (weights[0] + weights[1] * y.clip(0))).sum()
    return Hardening(tuple(weights.tolist()), before, after)


def _chords(y: np.ndarray, beam: ParallelBeam | FanBeam) -> tuple[np.ndarray, float]:
    """Return each ray's length within the circle that touches every shadow's two edges, and its diameter."""
    start, end = (points[:, 0].detach().numpy() for points in beam.vectors().rays())
    normals = (end - start)[..., ::-1] * [1, -1] / np.linalg.norm(end - start, axis=-1, keepdims=True)
    offsets, rows, targets = (normals * end).sum(-1), [], []  # a ray is the line normal · p = offset
    for view in range(0, len(y), math.ceil(len(y) / 24)):
        values = y[view]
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
        raise InputError(f"hardening=auto needs half a turn or more, or else a round object. {BY_HAND}")
    return 2 * np.sqrt((radius**2 - (offsets - normals @ center) ** 2).clip(0)), 2 * abs(radius)


def _polynomial(y: Tensor, coefficients: Sequence[float]) -> Tensor:
    """Return c₀ + c₁y + …"""
    total = torch.full_like(y, coefficients[-1])
    for c in coefficients[-2::-1]:
        total = total * y + c
    return total


def _power_images(y: Tensor, beam: ParallelBeam | FanBeam, pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return FBP of each power of the sinograms, (slice, y, x, power), and the field of view."""
    places = bin_positions(beam.bins, 1.0, beam.offset).abs()
    filled = y.mean(1).amax(0) > 0.02 * y.mean(1).max()
    zoom = min(1.0, 1.15 * float(places[filled].max() + 1) / float(places.max()))
    views = slice(None, None, max(1, len(beam) // (3 * pixels // 2)))
    group = max(1, int(zoom * beam.bins / pixels))
    bins = beam.bins // group
    y = y[:, views, : bins * group]
    extra = math.ceil(bins / 4)
    y = _continued(y, extra * group)
    powers = torch.stack([y * y.clamp_min(0) ** k for k in range(_DEGREE)]).unflatten(-1, (-1, group))
    offset = (beam.offset - (beam.bins - bins * group) / 2) / group
    coarse = beam[views].replace(bins=bins, bin_size=beam.bin_size * group, offset=offset)
    grid = Grid((min(pixels, bins),) * 2, 2 * zoom * beam.field_radius / min(pixels, bins))
    images = (
        FBP(coarse.replace(bins=bins + 2 * extra), grid, "hann")(powers.mean(-1))
        .movedim(0, -1)
        .double()
        .numpy()
    )
    whole = coarse.replace(offset=0, bins=max(1, bins - math.ceil(2 * abs(offset))))
    return images, (coarse if beam.arc > 1.9 * math.pi else whole).sees(grid).numpy()


def _continued(y: Tensor, extra: int) -> Tensor:
    """Return the views with `extra` bins on each side, in which a cut-off shadow ends as a round one does."""
    reach = max(2, y.shape[-1] // 40)
    sides = []
    for inward in (y, y.flip(-1)):
        edge, inner = inward[..., :1].clamp_min(0), inward[..., reach : reach + 1]
        fall = ((inner**2 - edge**2) / reach).maximum(edge**2 / extra)  # y² is linear near a round edge
        sides.append((edge**2 - fall * torch.arange(1, extra + 1)).clamp_min(0).sqrt())
    return torch.cat([sides[0].flip(-1), y, sides[1]], -1)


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
