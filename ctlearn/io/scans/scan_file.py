"""A scan on disk with its options, to be read whole or a few rows at a time, with the same result.

Rows are cropped, repaired, binned, straightened and linearised, in that order. What has to be found from the
data, such as the axis, is found once. In a large scan that takes a sample, however the scan is then read.
"""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ctlearn.errors import InputError, dims, flag, number
from ctlearn.geometry import Beam, ConeBeam, Grid, PoseBeam
from ctlearn.geometry.detector import detector_part, source_row
from ctlearn.io.scans.cleaning import hardening_of, tilt_of, warn_of_flaws
from ctlearn.io.scans.options import Named, Options
from ctlearn.io.spectrum import read_spectrum
from ctlearn.memory import check_memory
from ctlearn.operators.library import as_tensor
from ctlearn.physics import Scan
from ctlearn.preprocessing.axis import find_offset
from ctlearn.preprocessing.corrections import halo, opposite_images, pixel_aspect, repair, straighten
from ctlearn.preprocessing.hardening import linearize
from ctlearn.preprocessing.source import InMemory, Source, row_axis, row_index
from ctlearn.preprocessing.window import Window

BLOCK = 1 << 24  # readings that are worked on at a time. A scan of more is a large one
_FEWEST, _MOST = 8, 32  # rows in a sample


class ScanFile:
    """Call `load` for the whole scan, or `prepare` and then `read` for each stretch of rows.

    `rows` counts the detector rows, or the slices of a stack, after cropping and binning. `geometry` and
    `grid` are final once the axis has been found, by `load` or `prepare`.
    """

    def __init__(self, path: Path, source: Source, options: Options) -> None:
        self.path, self._source, self._options = path, source, options
        self._window, self._changes = Window(source, options), _changes(options)
        self._repairs = [flag(name, options.get(name, False)) for name in ("rings", "zingers")]
        self._loaded: InMemory | None = None
        self._tilt, self._halo = 0.0, 0
        self._offset: float | None = None
        self._hardening: list[float] = []
        self.spectral = source.spectral or "spectrum" in options
        self.geometry, self.rows = self._window.beam(), self._window.height
        stacked = self.geometry.ndim == 2 and self.rows
        self.leading = (*source.leading[:-1], self.rows) if stacked else source.leading
        self.readings = math.prod((*self.leading, *self.geometry.shape))
        self.slice_spacing = self._window.slice_spacing
        self.scratch_bytes = source.scratch_bytes
        self.findings = source.findings  # what was found and done, in a sentence each

    @property
    def grid(self) -> Grid:
        return self._window.grid(self.geometry)

    def load(self) -> Scan:
        """Return the whole scan."""
        if self._window.binning > 1 and len(self._blocks()) > 1:
            shape = (*self.leading, *self.geometry.shape)
            check_memory(12 * self.readings, f"A scan of {dims(shape)} rays", "Crop it, or bin it further.")
            self._source.check(self._stored_sample())
            whole = _join(
                [self._repaired(rows) for rows in _progress(self._blocks(), "Binning")], self.geometry
            )
        else:
            if len(self._window.rows) < self._source.rows:
                self._source.check(self._stored_sample())
            whole = self._repaired(None)
        self._loaded = InMemory(self._window.place(whole))
        self._calibrate()
        scan, self._loaded = self.read(None), None
        return scan

    def prepare(self, scratch: Path) -> None:
        """Get ready to `read` rows. A compressed file or a folder is copied into the file `scratch` first."""
        self._source.unpack(scratch)
        self._source.check(self._stored_sample())
        self._calibrate()

    def read(self, rows: range | None) -> Scan:
        """Return a stretch of rows with every option applied, placed where it lies in the whole."""
        scan = self._upright(rows)
        beam = scan.geometry if self._offset is None else scan.geometry.replace(offset=self._offset)
        scan = self._window.place(scan.replace(geometry=beam, grid=self.grid), rows)
        return linearize(scan, self._hardening) if self._hardening else scan

    def stored_axis(self) -> float:
        """Return the stored bin on which the axis falls, as the option `rotation_axis` gives it."""
        window, middle = self._window, (self.geometry.bins - 1) / 2
        position = window.bins.start + (middle - self.geometry.detector_offset + 0.5) * window.binning - 0.5
        return self._source.geometry.bins - 1 - position if "bin" in self._source.reversed else position

    def sample_rows(self) -> range:
        """Return a few rows, evenly spread."""
        wanted = max(_FEWEST, min(_MOST, BLOCK * self.rows // self.readings))
        step = max(1, math.ceil(self.rows / wanted))
        return range((self.rows - 1) % step // 2, self.rows, step)

    def sample(self, rows: range) -> Scan:
        """Return rows that are evenly spread, as a scan whose rows lie that far apart."""
        scan = _join([self.read(range(row, row + 1)) for row in rows], self._beam_of(rows))
        return self._window.place(scan, rows)

    def _calibrate(self) -> None:
        """Find the tilt, the axis and the hardening where the options ask for it, and warn of other flaws."""
        path, options = self.path, self._options
        self._tilt = tilt_of(path, self._opposite_images, options)
        if self._tilt and self.rows > 1:
            self._halo = halo(self._repaired(range(1)), self._tilt, self.rows)
        small = self.readings <= BLOCK or self.rows <= _FEWEST
        if small and self._tilt:  # turn it just once
            self._loaded, self._tilt = InMemory(self._upright(None)), 0.0
        sample = self.read(None) if small else self.sample(self.sample_rows())
        central = sample
        if isinstance(beam := self.geometry, ConeBeam) and not small:
            middle = min(max(round(source_row(beam, beam.rows)), 0), beam.rows - 1)
            central = self.read(range(beam.rows)[max(0, middle - 2) : middle + 3])
        if "rotation_axis" in options:
            self._offset = self._find_offset(central, options["rotation_axis"])
            self.geometry = beam.replace(offset=self._offset)
            sample, central = (
                s.replace(geometry=s.geometry.replace(offset=self._offset)) for s in (sample, central)
            )
        self._hardening = hardening_of(path, central, options)
        warn_of_flaws(path, linearize(sample, self._hardening) if self._hardening else sample, options)

    def _find_offset(self, scan: Scan, axis: Any) -> float:
        if isinstance(scan.geometry, PoseBeam):
            raise InputError("Poses have no rotation axis. Leave rotation_axis out.")
        if axis == "auto":
            return find_offset(scan)
        position = number("rotation_axis, unless auto,", axis, 0, self._source.geometry.bins - 1)
        return (scan.geometry.bins - 1) / 2 - self._window.bin_of(position)

    def _opposite_images(self) -> tuple[Tensor, float]:
        parts = [
            (opposite_images(scan), pixel_aspect(scan))
            for scan in map(self._repaired, _progress(self._blocks(), "Tilt"))
        ]
        return torch.cat([images for images, _ in parts], 1), parts[0][1]

    def _repaired(self, rows: range | None) -> Scan:
        if self._loaded:
            return self._loaded.read(rows)
        window = self._window
        everything = not rows and len(window.rows) == self._source.rows
        stored = None if everything else window.stored_rows(rows or range(self.rows))
        scan, changes = self._source.read(stored), dict(self._changes)
        if (photons := changes.get("photons")) is not None:
            changes["photons"] = photons[row_index(photons.shape, scan.geometry.ndim, stored)]
        scan = window.crop(scan.replace(**changes) if changes else scan)
        return window.place(window.bin(self._source.steadied(repair(scan, *self._repairs))))

    def _upright(self, rows: range | None) -> Scan:
        if not self._tilt or not rows:
            scan = self._repaired(rows)
            return straighten(scan, self._tilt) if self._tilt else scan
        wide = range(max(0, rows.start - self._halo), min(self.rows, rows.stop + self._halo))
        middle = source_row(self.geometry, self.rows)
        turned = straighten(self._repaired(wide), self._tilt, middle - wide.start)
        return InMemory(turned).read(range(rows.start - wide.start, rows.stop - wide.start))

    def _blocks(self) -> list[range | None]:
        """List all rows in stretches of two or more, which fit in memory before they are binned."""
        readings = self.readings * self._window.binning * self._window.row_binning
        if (parts := min(self.rows // 2, math.ceil(readings / BLOCK / 2))) < 2:
            return [None]
        return [range(k * self.rows // parts, (k + 1) * self.rows // parts) for k in range(parts)]

    def _stored_sample(self) -> range:
        rows = self.sample_rows()
        return self._window.rows[
            rows.start * self._window.row_binning :: rows.step * self._window.row_binning
        ]

    def _beam_of(self, rows: range) -> Beam:
        if self.geometry.ndim == 2:
            return self.geometry
        first = rows.start - (rows.step - 1) // 2  # of as many rows again around each one
        return detector_part(self.geometry, "row", range(first, first + len(rows) * rows.step), rows.step)


def _progress(blocks: list[range | None], task: str) -> Iterable[range | None]:
    return tqdm(blocks, task, delay=2, leave=False, disable=None)  # type: ignore[no-any-return]


def _changes(options: Options) -> dict[str, Any]:
    """Return the options that are fields of a Scan."""
    changes = {k: options[k] for k in ("photons", "electronic_noise", "water", "spectrum") if k in options}
    if isinstance(changes.get("spectrum"), Named):
        changes["spectrum"] = read_spectrum(changes["spectrum"].locate()[0])
    if isinstance(changes.get("photons"), Named):
        raise InputError("For this kind of scan, photons is a number.")
    return changes | ({"photons": as_tensor(changes["photons"])} if "photons" in changes else {})


def _join(parts: list[Scan], geometry: Beam) -> Scan:
    """Return the scans of some rows as one, whose beam is `geometry`."""
    axis, joined = row_axis(geometry.ndim), {}
    for name in ("sinogram", "photons", "mask"):
        arrays = [getattr(part, name) for part in parts]
        if all(values is None or not values.ndim for values in arrays):
            continue
        # Only a mask may be missing from some parts.
        arrays = [torch.tensor(True) if values is None else values for values in arrays]
        first_rows = (values[row_index(values.shape, geometry.ndim, range(1))] for values in arrays)
        shape = list(np.broadcast_shapes((1, 1, 1), *(row.shape for row in first_rows)))
        for k, part in enumerate(parts):
            shape[axis] = part.sinogram.shape[axis]
            arrays[k] = arrays[k].expand(shape)
        joined[name] = torch.cat(arrays, axis)
    return parts[0].replace(geometry=geometry, **joined)
