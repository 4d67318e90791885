"""A scan on disk with its options, to be read whole or a few rows at a time, with the same result."""

import math
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ctlearn.errors import InputError, dims
from ctlearn.geometry import Beam, Grid
from ctlearn.geometry.detector import detector_part
from ctlearn.io.checks import notice
from ctlearn.io.scans.options import Named, Options
from ctlearn.io.spectrum import read_spectrum
from ctlearn.memory import check_memory
from ctlearn.operators.library import as_tensor
from ctlearn.physics import Scan
from ctlearn.preprocessing.cleaning import BLOCK, Cleaning, joined
from ctlearn.preprocessing.source import Source
from ctlearn.preprocessing.survey import Survey
from ctlearn.preprocessing.window import Window

__all__ = ["BLOCK", "ScanFile"]


class ScanFile:
    """Call `load` for the whole scan, or `prepare` and then `read` for each stretch of rows.

    `rows` counts the detector rows, or the slices of a stack, after cropping and binning. `geometry`, `grid`
    and `findings` are final after `load` or `prepare`.
    """

    def __init__(self, path: Path, source: Source, options: Options) -> None:
        self.path = path
        self._source = source
        self._window = Window(source, options)
        self._cleaning = Cleaning.of(source, self._window, _changes(options))
        self._survey: Survey | None = Survey(self._cleaning, options)
        self.spectral = source.spectral or "spectrum" in options
        self.rows = self._window.height
        stacked = self.geometry.ndim == 2 and self.rows
        self.leading = (*source.leading[:-1], self.rows) if stacked else source.leading
        self.readings = math.prod((*self.leading, *self.geometry.shape))
        self.slice_spacing = self._window.slice_spacing
        self.scratch_bytes = source.scratch_bytes
        self.findings = source.findings  # what was found and done, in a sentence each

    @property
    def geometry(self) -> Beam:
        return self._cleaning.geometry

    @property
    def grid(self) -> Grid:
        return self._window.grid(self.geometry)

    def load(self) -> Scan:
        """Return the whole scan."""
        in_blocks = self._window.binning > 1 and len(self._cleaning.blocks(None, len(self.geometry))) > 1
        if in_blocks:
            shape = (*self.leading, *self.geometry.shape)
            check_memory(12 * self.readings, f"A scan of {dims(shape)} rays", "Crop it, or bin it further.")
        with nullcontext() if in_blocks else self._cleaning.holding():
            self._examine()
            return self.read(None)

    def prepare(self, scratch: Path) -> None:
        """Get ready to `read` rows. A compressed file or a folder is copied into the file `scratch` first."""
        self._source.unpack(scratch)
        self._examine()

    def read(self, rows: range | None) -> Scan:
        """Return a stretch of rows with every option applied, placed where it lies in the whole."""
        return self._cleaning.read(rows)

    def stored_axis(self) -> float:
        """Return the stored bin on which the axis falls, as the option `rotation_axis` gives it."""
        return self._cleaning.stored_axis()

    def sample(self, rows: range) -> Scan:
        """Return rows that are evenly spread, as a scan whose rows lie that far apart."""
        beam = self.geometry
        if beam.ndim == 3:
            first = rows.start - (rows.step - 1) // 2  # of as many rows again around each one
            beam = detector_part(beam, "row", range(first, first + len(rows) * rows.step), rows.step)
        return self._window.place(joined([self.read(range(row, row + 1)) for row in rows], beam), rows)

    def _examine(self) -> None:
        if self._survey is not None:
            self._survey.run()
            for doubt in self._survey.doubts:
                notice(self.path, doubt)
            self._survey = None


def _changes(options: Options) -> dict[str, Any]:
    """Return the options that are fields of a Scan."""
    names = options.keys() & {"photons", "electronic_noise", "water", "spectrum"}
    changes = {name: options[name] for name in names}
    if isinstance(changes.get("spectrum"), Named):
        changes["spectrum"] = read_spectrum(changes["spectrum"].locate()[0])
    if isinstance(changes.get("photons"), Named):
        raise InputError("For this kind of scan, photons is a number.")
    if "photons" in changes:
        changes["photons"] = as_tensor(changes["photons"])
    return changes
