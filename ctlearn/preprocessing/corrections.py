"""The corrections of a measured scan, for any geometry: detector rows are slices, whatever the beam."""

import math

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ctlearn.errors import InputError, dims
from ctlearn.geometry import ConeBeam, FanBeam, ParallelBeam
from ctlearn.geometry.detector import source_row
from ctlearn.physics.inpainting import inpaint_
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing.defects import (
    FEWEST_VIEWS,
    erratic_pixels,
    find_zingers,
    stuck_pixels,
    wide_runs,
    with_rims,
)
from ctlearn.preprocessing.rings import find_stripes
from ctlearn.preprocessing.tilt import mirror_images, untilt

FEWEST_BINS = 16
_READINGS = 1 << 21  # repaired at a time


def by_rows(values: Tensor, scan: Scan) -> Tensor:
    """Return a view of a sinogram-like tensor as (..., row, view, bin). A second call undoes the first."""
    return values if scan.geometry.ndim == 2 else values.transpose(-3, -2)


def view_step(scan: Scan) -> float:
    """Return the usual angle between a view and the next, in radians."""
    outward = scan.geometry.vectors().outward.detach()
    return float((outward[1:] * outward[:-1]).sum(-1).clamp(-1, 1).acos().median())


def repair(scan: Scan, rings: bool, zingers: bool) -> Scan:
    """Return the scan without its stripes and defective pixels, without its zingers, or without both.

    No row depends on another, so slabs of rows give the same result. Wide runs of stuck pixels are masked.
    """
    if not rings and not zingers:
        return scan
    views, bins = len(scan.geometry), scan.geometry.bins
    if views < FEWEST_VIEWS or bins < FEWEST_BINS:
        raise InputError(
            f"Telling rings and zingers from the object takes {FEWEST_VIEWS} views of {FEWEST_BINS} bins, "
            f"not {views} of {bins}. Leave those options out."
        )
    rows = by_rows(scan.sinogram.detach(), scan).clone(memory_format=torch.contiguous_format)
    stuck, step, size = stuck_pixels(rows) & rings, view_step(scan), max(1, _READINGS // (views * bins))
    if rings:
        stuck |= with_rims(rows, wide_runs(stuck | _ignored_pixels(scan)))
    parts = zip(rows.view(-1, views, bins).split(size), stuck.reshape(-1, 1, bins).split(size), strict=True)
    for y, dead in tqdm(list(parts), "repair", delay=2, leave=False, disable=None):
        inpaint_(y, dead, [-1])
        for _ in range(2 * zingers):  # one zinger can hide another
            inpaint_(y, find_zingers(y, step), [-1, -2])
        if rings:
            erratic = erratic_pixels(y)
            y -= find_stripes(inpaint_(y, erratic, [-1]))
            inpaint_(y, dead | erratic, [-1])  # again, now that their neighbours are right
    mask = scan.mask
    if (gaps := by_rows(wide_runs(stuck), scan)).any():
        mask = ~gaps if mask is None else mask & ~gaps
    return scan.replace(sinogram=by_rows(rows, scan).contiguous(), mask=mask)


def opposite_images(scan: Scan) -> Tensor:
    """Return the scan's `mirror_images`, for `find_tilt`. Those of slabs can be concatenated along axis 1."""
    rows = _detector_rows(scan)
    return torch.stack([mirror_images(part, scan.geometry) for part in rows]).mean(0)


def pixel_aspect(scan: Scan) -> float:
    """Return a row's height over a bin's width. A stack that states no slice spacing has square pixels."""
    beam = scan.geometry
    if isinstance(beam, ConeBeam):
        return beam.row_size / beam.bin_size
    if not isinstance(beam, ParallelBeam | FanBeam):
        raise InputError("Poses state the detector's roll themselves. Leave tilt out.")
    pitch = beam.default_grid().spacing[-1]
    return 1.0 if scan.placement is None else float(scan.placement[:, 2].norm()) / pitch


def straighten(scan: Scan, degrees: float, middle: float | None = None) -> Scan:
    """Return the scan with every view turned, so that an axis with this tilt runs along a column.

    The axis keeps its bin in the row `middle`: by default the source's in a cone beam, and the middle one in
    a stack. A slab gives the whole scan's, counted from its own first row, and needs `halo` more rows.
    """
    beam, aspect, rows = scan.geometry, pixel_aspect(scan), _detector_rows(scan)
    if middle is None:
        middle = source_row(beam, rows.shape[1])
    center = middle, (beam.bins - 1) / 2 - beam.detector_offset

    def turned(values: Tensor) -> Tensor:
        return by_rows(torch.stack([untilt(part, degrees, center, aspect) for part in values]), scan)

    shape, mask = scan.sinogram.shape, scan.mask
    if mask is not None:
        varies = mask.ndim >= beam.ndim and mask.shape[-beam.ndim] > 1
        used = by_rows(mask.expand(shape), scan).reshape(rows.shape)[:, :, : None if varies else 1]
        used = turned(used.float()) > 0.9
        mask = used.reshape(*scan.leading, *used.shape[-beam.ndim :])
    return scan.replace(sinogram=turned(rows).reshape(shape).contiguous(), mask=mask)


def halo(scan: Scan, degrees: float, rows: int) -> int:
    """Return how many rows beyond a slab `straighten` reads, on a detector with that many `rows` in all."""
    angle, reach = math.radians(degrees), scan.geometry.bins / 2 + abs(scan.geometry.detector_offset)
    return math.ceil(reach * abs(math.sin(angle)) / pixel_aspect(scan) + rows * (1 - math.cos(angle))) + 2


def _ignored_pixels(scan: Scan) -> Tensor | bool:
    """Return (..., row, 1, bin), true where the scan's mask ignores every view."""
    if scan.mask is None:
        return False
    return ~by_rows(scan.mask.expand(scan.sinogram.shape), scan).any(-2, keepdim=True)


def _detector_rows(scan: Scan) -> Tensor:
    """Return the sinogram as (detector, row, view, bin)."""
    rows = by_rows(scan.sinogram, scan)
    if rows.ndim < 3 + (scan.spectrum is not None) or rows.shape[-3] < 2:
        raise InputError(f"A tilt needs a detector with rows, but the scan is {dims(scan.sinogram.shape)}.")
    return rows.reshape(-1, *rows.shape[-3:])
