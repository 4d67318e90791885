"""Divides a reconstruction into slabs of slices, each of which needs only some of the scan's rows."""

import math
from typing import NamedTuple

import torch

from ctlearn.geometry import ConeBeam, Grid
from ctlearn.io.scans.scan_file import ScanFile
from ctlearn.memory import SLICE_BATCH
from ctlearn.methods import LearnedMethod, Method
from ctlearn.physics import Scan

LARGE = 1 << 26  # rays and voxels, beyond which a job is done in slabs
_VALUES = 1 << 23  # rays and voxels in a stack's slab. Larger arrays cost more in page faults than they save
_MARGIN = 32  # rows that are added at a time to get past a masked gap


class Slab(NamedTuple):
    slices: range  # of the image
    rows: range  # of the scan

    @property
    def name(self) -> str:
        return f"{self.slices.start}-{self.slices.stop - 1}"


def obstacle(file: ScanFile, method: Method) -> str | None:
    """Return why slabs would not give the same result as the whole scan does, if they would not."""
    beam = file.geometry
    if file.spectral or len(file.leading) != 3 - beam.ndim:
        return "it is not one stack of 2D scans, or one cone-beam scan"
    if beam.ndim == 3:
        circular = isinstance(beam, ConeBeam) and not beam.feed and beam.table is beam.source_shift is None
        return None if circular and method.name == "fbp" else "in 3D, only fbp of a circular cone beam can be"
    support = getattr(method.needs.constraints or getattr(method, "constraints", None), "support", None)
    if isinstance(support, torch.Tensor) and support.squeeze().ndim > 2:
        return "its support is a volume"
    if not isinstance(method, LearnedMethod) and method.options.get("prior") is not None:
        return "its prior is a volume"
    return None


def size_of(file: ScanFile) -> int:
    """Return the number of a job's rays and voxels."""
    return file.readings + math.prod((*file.leading, *file.grid.shape))


def plan(file: ScanFile, thickness: int | None, processes: int) -> list[Slab]:
    """Return slabs of so many slices, or else of a size that suits the memory and the processes."""
    grid, beam = file.grid, file.geometry
    total = grid.shape[0] if isinstance(beam, ConeBeam) else file.rows
    share = math.ceil(total / processes)
    if not isinstance(beam, ConeBeam):
        # Whole batches, since a solver stops for a batch as a whole.
        wanted = thickness or min(share, max(1, _VALUES * total // size_of(file)))
        step = math.ceil(wanted / SLICE_BATCH) * SLICE_BATCH
        return [Slab(part := range(z, min(z + step, total)), part) for z in range(0, total, step)]
    # Far from the source's plane one slice needs many rows, so a slab is worth as many slices again.
    spread = max(len(_rows(beam, grid, range(z, z + 1))) for z in (0, total - 1))
    fitting = max(spread, 8 * _VALUES * total // size_of(file))
    step = thickness or min(share, fitting)
    parts = (range(z, min(z + step, total)) for z in range(0, total, step))
    return [Slab(part, _rows(beam, grid, part)) for part in parts]


def middle_slab(file: ScanFile, thickness: int) -> Slab:
    """Return the slices in the middle of a cone beam's grid."""
    assert isinstance(file.geometry, ConeBeam)
    total = file.grid.shape[0]
    part = range(total)[max(0, (total - thickness) // 2) :][:thickness]
    return Slab(part, _rows(file.geometry, file.grid, part))


def read_slab(file: ScanFile, slab: Slab) -> Scan:
    """Return the scan from which a slab is reconstructed, on the slab's own grid."""
    scan = file.read(rows := slab.rows)
    if scan.geometry.ndim == 2:
        return scan
    while scan.mask is not None:  # a row that is masked throughout is filled from both of its sides
        used = scan.mask.expand(scan.sinogram.shape)
        low, high = (_MARGIN * (not used[:, end].any()) for end in (0, -1))
        if (wider := range(max(0, rows.start - low), min(file.rows, rows.stop + high))) == rows:
            break
        scan = file.read(rows := wider)
    return scan.replace(grid=scan.grid.part([slice(slab.slices.start, slab.slices.stop)]))


def _rows(beam: ConeBeam, grid: Grid, slices: range) -> range:
    """Return the rows on which some slices land in any view, with a margin for interpolation."""
    heights = [grid.origin[0] + z * grid.spacing[0] - beam.start_z for z in (slices[0], slices[-1])]
    distances = [max(beam.source_to_center + side * grid.reach, 1e-6) for side in (-1, 1)]
    middle, scale = (beam.rows - 1) / 2 - beam.row_offset, beam.source_to_detector / beam.row_size
    lands = [middle + scale * height / distance for height in heights for distance in distances]
    first = min(max(math.floor(min(lands)) - 1, 0), max(beam.rows - 2, 0))
    return range(first, min(max(math.ceil(max(lands)) + 2, first + 2), beam.rows))
