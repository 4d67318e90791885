"""A measured scan's line integrals, from its stored values and its flat and dark fields."""

from functools import cached_property

import numpy as np

from ctlearn.io.checks import notice
from ctlearn.io.scans.measured import Frames, Measured
from ctlearn.io.scans.plausibility import check_line_integrals, check_raw_values
from ctlearn.physics import Scan
from ctlearn.preprocessing.counts import FULL_SCALE, odd_frames, to_line_integrals
from ctlearn.preprocessing.source import row_index

_MARGIN = 32  # rows that are read at a time in search of the far side of a gap


class Normalised(Measured):
    """A measured scan that is read as line integrals."""

    _repairs_told = False

    def read(self, rows: range | None = None) -> Scan:
        values, gaps = self._read_whole(None) if rows is None else self._read_part(rows)
        photons = None if self.photons is None else self._part(self.photons, rows)
        return Scan(values, self.beam_of(rows), photons=photons, mask=~gaps if gaps.any() else None)

    def check(self, rows: range) -> None:
        self._read_whole(rows)

    def _read_whole(self, rows: range | None) -> tuple[np.ndarray, np.ndarray]:
        """Return line integrals that have been checked, and the wide gaps in the detector."""
        values, ndim = self.values(rows), self.geometry.ndim
        if not self._fields:
            check_raw_values(self.path, values, self.dtype, ndim)
            return values, np.array(False)
        flat, dark = (self._part(field, rows) for field in self._fields)
        dead, zeros, gaps = to_line_integrals(values, flat, dark, view_axis=-ndim)
        if dead or zeros:
            where = (
                "" if rows is None or len(rows) == self.rows else f", in {len(rows)} of its {self.rows} rows"
            )
            wide = f" Solvers ignore the {gaps.sum()} that lie in wide gaps." if gaps.any() else ""
            notice(
                self.path,
                f"Repaired from their neighbours{where}: dead pixels {dead}, zero counts {zeros}.{wide}",
            )
            self._repairs_told = True
        check_line_integrals(self.path, values, ndim, from_counts=True)
        return values, gaps

    def _read_part(self, rows: range) -> tuple[np.ndarray, np.ndarray]:
        """Return some rows as they are in the whole. A dead row is filled from the sound ones around it."""
        ndim, wide = self.geometry.ndim, rows
        if not self._fields:
            return self.values(rows), np.array(False)
        while True:
            values = self.values(wide)
            flat, dark = (self._part(field, wide) for field in self._fields)
            low, high = (self._may_be_dead(values, flat, dark, range(len(wide))[end]) for end in (0, -1))
            wider = range(max(0, wide.start - _MARGIN * low), min(self.rows, wide.stop + _MARGIN * high))
            if wider == wide or len(wide) > len(rows) + 8 * _MARGIN:
                break
            wide = wider
        dead, zeros, gaps = to_line_integrals(values, flat, dark, view_axis=-ndim, most_bad=1)
        if (dead or zeros) and not self._repairs_told:
            notice(self.path, "Some dead pixels or zero counts were repaired from their neighbours.")
            self._repairs_told = True
        inner = range(rows.start - wide.start, rows.stop - wide.start)
        return self._part(values, inner), self._part(gaps, inner)

    def _may_be_dead(self, counts: np.ndarray, flat: np.ndarray, dark: np.ndarray, row: int) -> bool:
        """Return whether a row has no signal, or is at one level in the views and the flat alike."""
        counts, flat, dark = (self._part(values, range(row, row + 1)) for values in (counts, flat, dark))
        full = (counts == flat).all() and flat.max() > FULL_SCALE * np.median(self._fields[0])
        return bool(full or not ((counts > dark) & (flat > dark)).any())

    def _part(self, values: np.ndarray, rows: range | None) -> np.ndarray:
        return values[row_index(values.shape, self.geometry.ndim, rows)]

    @cached_property
    def _fields(self) -> list[np.ndarray]:
        """The mean flat and the mean dark, or nothing for line integrals."""
        if self.counts is None:
            return []
        assert self.counts.flats is not None
        flat = self._mean("flats", self.counts.flats)
        dark = self._mean("darks", self.counts.darks) if self.counts.darks else np.zeros_like(flat)
        return [flat, dark]

    def _mean(self, option: str, frames: Frames) -> np.ndarray:
        """Return the mean of flats or darks, without any that is unlike the others."""
        odd = np.zeros(len(frames), bool)
        if len(frames) > 1:
            levels = np.array([np.median(frame) for frame in frames])
            odd = odd_frames(levels, flats=option == "flats")
        if odd.any():
            counts = f"about {levels[odd][0]:.4g} counts where the others have {np.median(levels[~odd]):.4g}"
            notice(
                self.path, f"Of the {option}, left out the frames {odd.nonzero()[0].tolist()}, with {counts}."
            )
        total = sum((frame for frame, skip in zip(frames, odd, strict=True) if not skip), np.zeros(1))
        return np.asarray(total / (~odd).sum(), np.float32)
