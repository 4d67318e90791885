"""Takes a detector's own flaws out of a scan of any geometry: bad pixels, zingers and narrow stripes.

No row depends on another, so slabs of rows give the same result.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctlearn.geometry import Beam
from ctlearn.operators.backends.cpu.threads import run, split
from ctlearn.physics.inpainting import inpaint_
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing.axis import in_order
from ctlearn.preprocessing.defects import erratic_pixels, stuck_pixels, wide_runs, with_rims
from ctlearn.preprocessing.rings import find_stripes
from ctlearn.preprocessing.rows import by_rows, plane_of
from ctlearn.preprocessing.zingers import remove_zingers

FEWEST_BINS = 16
_READINGS = 1 << 21  # repaired at a time


class Tally(NamedTuple):
    """What a repair has changed."""

    pixels: int = 0  # stuck or erratic
    zingers: int = 0
    stripes: float = 0.0  # their sum of squares over the pixels


@dataclass(frozen=True)
class Repair:
    """Which flaws are taken out. Each is looked for in every row, and a row without any stays as it is."""

    axis: float  # the bin of the rotation axis
    pixels: bool = False  # stuck and erratic ones
    zingers: bool = False
    sensitive: bool = False  # to faint zingers too
    stripes: bool = False  # single ones, and bands
    widths: tuple[int, ...] = ()  # at which most pixels have a faint stripe

    def __call__(self, scan: Scan, overwrite: bool = False) -> tuple[Scan, Tally]:
        """Return the repaired scan. Wide runs of stuck pixels are masked. `overwrite` saves a copy."""
        if not (self.pixels or self.zingers or self.stripes):
            return scan, Tally()
        beam = scan.geometry
        sinogram = scan.sinogram.detach() if overwrite else scan.sinogram.detach().clone()
        rows = by_rows(sinogram, beam.ndim)
        rows = rows[None] if rows.ndim == 2 else rows
        stuck = self._stuck(rows, scan)
        order, step = view_order(beam)
        arc = beam.arc

        def repair(part: tuple[int | slice, ...]) -> Tally:
            lines = rows[part][:, order].float().contiguous()
            tally = self._repair(lines, stuck[part], step, arc)
            if any(tally) and lines.data_ptr() != rows[part].data_ptr():
                rows[part][:, order] = lines.to(rows.dtype)
            return tally

        chunks = split(rows.shape[-3], _READINGS // (len(beam) * beam.bins))
        tallies = run(repair, [(*index, chunk) for index in np.ndindex(rows.shape[:-3]) for chunk in chunks])
        total = Tally(*(sum(column) for column in zip(*tallies, strict=True)))
        if not any(total):
            return scan, total
        mask = scan.mask
        gaps = wide_runs(stuck)
        if gaps.any():
            kept = ~by_rows(gaps.reshape(*by_rows(sinogram, beam.ndim).shape[:-2], 1, -1), beam.ndim)
            mask = kept if mask is None else mask & kept
        return scan.replace(sinogram=sinogram, mask=mask), total

    def _stuck(self, rows: Tensor, scan: Scan) -> Tensor:
        """Return (..., row, 1, bin): the stuck pixels, with the rims of wide defects."""
        if not self.pixels:
            return torch.zeros_like(rows[..., :1, :], dtype=torch.bool)
        stuck = stuck_pixels(rows)
        zero = stuck & (rows[..., :1, :] == 0)
        stuck &= ~(zero.cummin(-1).values | zero.flip(-1).cummin(-1).values.flip(-1))  # air without noise
        defects = stuck
        if scan.mask is not None:
            used = by_rows(scan.mask.expand(scan.sinogram.shape), scan.geometry.ndim)
            defects = stuck | ~used.any(-2, keepdim=True)
        return stuck | with_rims(rows, wide_runs(defects))

    def _repair(self, lines: Tensor, bad: Tensor, step: float, arc: float) -> Tally:
        """Repair (row, view, bin) in place."""
        y = lines.numpy()
        _bridge(lines, bad)
        zingers = remove_zingers(y, step, self.sensitive) if self.zingers else 0
        if self.pixels:
            erratic = torch.from_numpy(erratic_pixels(y, self.axis))
            _bridge(lines, erratic)
            bad = bad | erratic
        squares = 0.0
        if self.stripes:
            stripes = find_stripes(y, self.axis, arc, self.widths)
            squares = float(np.square(stripes.offsets).sum())
        if squares:
            stripes.subtract_from(y)
            _bridge(lines, bad)  # again, now that their neighbours are right
        return Tally(int(bad.sum()), zingers, squares)


def view_order(beam: Beam) -> tuple[Tensor | slice, float]:
    """Return the index that makes views of like angles neighbours, and the usual angle between those."""
    outward = beam.vectors().outward.detach()
    turns = (outward[1:] * outward[:-1]).sum(-1).clamp(-1, 1).acos()
    stored = float(turns.median()) if len(turns) else math.pi
    plane = plane_of(beam)
    if plane is None or len(beam) < 3:
        return slice(None), stored
    _, order, step = in_order(plane.angles.detach().numpy())
    if float(turns.quantile(0.98)) < 1.5 * step:
        return slice(None), stored
    return torch.from_numpy(order), step


def _bridge(lines: Tensor, pixels: Tensor) -> None:
    for row in pixels.flatten(1).any(1).nonzero().flatten().tolist():
        inpaint_(lines[row], pixels[row], [-1])
