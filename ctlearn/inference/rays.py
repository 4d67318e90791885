"""Any views and rows of a 3D scan's file, each row of which is read and corrected only once."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from ctlearn.geometry.detector import detector_part
from ctlearn.inference.spool import Spool
from ctlearn.io.scans.scan_file import ScanFile
from ctlearn.methods.common.slabs import divide
from ctlearn.physics import Scan
from ctlearn.physics.long_object import as_slice, clip
from ctlearn.progress import progress

_BLOCK = 1 << 24  # readings at most, in the rows that are corrected at a time
_FEWEST_BLOCKS = 8
_COPIES = 6  # of a block, while it is corrected
_MARGIN = 32  # rows that are added at a time to get past a masked gap


class Rays:
    """A file's corrections work on blocks of whole rows. With a `spool`, the corrected blocks wait there.

    Without one, only the blocks of the last call are kept, which suits slabs that are read once and in order.
    """

    def __init__(self, file: ScanFile, spool: Spool | None) -> None:
        self._file, self._spool = file, spool
        self._blocks = divide(range(file.rows), _block_rows(file))
        self._kept: dict[range, dict[str, Tensor]] = {}

    @staticmethod
    def working_bytes(file: ScanFile) -> int:
        return 4 * _COPIES * _block_rows(file) * file.readings // file.rows

    def correct(self, number: int, processes: int) -> None:
        """Put this process's share of the blocks into the spool."""
        for block in progress(self._blocks[number::processes], "Reading"):
            self._block(block)

    def read(self, views: range, rows: range) -> Scan:
        beam = detector_part(self._file.geometry[as_slice(views)], "row", rows)
        needed = [block for block in self._blocks if block.start < rows.stop and block.stop > rows.start]
        self._kept = {block: arrays for block, arrays in self._kept.items() if block in needed}
        joined: dict[str, Tensor] = {}
        for block in needed:
            shared = range(max(block.start, rows.start), min(block.stop, rows.stop))
            for name, values in self._block(block).items():
                if name not in joined:  # only a mask may be missing from some blocks
                    joined[name] = torch.ones(beam.shape, dtype=values.dtype, device="cpu")
                values = values.expand(len(self._file.geometry), len(block), beam.bins)
                part = values[as_slice(views), as_slice(shared, block.start)]
                joined[name][:, as_slice(shared, rows.start)] = part
        sinogram = joined.pop("sinogram")
        return self._template.with_sinogram(sinogram, geometry=beam, **{"mask": None} | joined)

    def _block(self, rows: range) -> dict[str, Tensor]:
        """Return a block's sinogram, and its photons and its mask where they vary from ray to ray."""
        if self._spool is not None:
            return self._spool.remember(f"rows{rows.start}", partial(self._corrected, rows))
        if rows not in self._kept:
            self._kept[rows] = self._corrected(rows)
        return self._kept[rows]

    @cached_property
    def _template(self) -> Scan:
        """One row, for what all rows share."""
        return self._file.read(range(1))

    def _corrected(self, rows: range) -> dict[str, Tensor]:
        wide, scan = rows, self._file.read(rows)
        while scan.mask is not None:  # a row that is masked throughout is filled from both of its sides
            used = scan.mask.expand(scan.sinogram.shape)
            below, above = (0 if used[:, end].any() else _MARGIN for end in (0, -1))
            wider = clip(range(wide.start - below, wide.stop + above), self._file.rows)
            if wider == wide:
                break
            wide, scan = wider, self._file.read(wider)
        arrays = {}
        for name in ("sinogram", "photons", "mask"):
            values = getattr(scan, name)
            if values is not None and (values.ndim or name == "mask"):
                values = values.float() if values.is_floating_point() else values
                varies = values.ndim > 1 and values.shape[-2] > 1
                arrays[name] = values[..., as_slice(rows, wide.start), :] if varies else values
        return arrays


def _block_rows(file: ScanFile) -> int:
    return max(1, min(_BLOCK * file.rows // file.readings, math.ceil(file.rows / _FEWEST_BLOCKS)))
