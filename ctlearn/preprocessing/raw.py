"""A source of stored values, which are raw counts or line integrals, and the checks of what they are."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ctlearn.errors import InputError
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing.counts import FULL_SCALE, Counts, Fields, set_aside_saturated, to_line_integrals
from ctlearn.preprocessing.source import Source, row_index

OPAQUE = 30  # no detector measures a line integral of this size

_MARGIN = 32  # rows that are read at a time in search of the far side of a gap
_MOST_CLIPPED = 0.01  # the share of the readings that may be lost to saturated flats
_FLATS_ADVICE = "Set flats= to the flat images, or to the count without an object."
_SCALE_ADVICE = "If they are line integrals all the same, set scale=1."


class RawSource(Source):
    """Line integrals or raw counts. `check` is called with a sample of rows before any is read."""

    finished = False
    dtype: np.dtype
    counts: Counts | None  # None for line integrals
    photons: np.ndarray | None = None  # of each pixel
    scale: float | None = None  # the user's factor for the line integrals
    dark_views: np.ndarray  # true for the views without counts. `check` sets it

    _fields: Fields | None = None
    _held: tuple[range | None, np.ndarray] | None = None

    @abstractmethod
    def values(self, rows: range | None = None, views: np.ndarray | None = None) -> np.ndarray:
        """Return the stored values as float32 in a Scan's order: all, or some rows and rising views."""

    @contextmanager
    def holding(self, rows: range | None) -> Iterator[None]:
        """Keep the values of some rows in memory meanwhile, until just those are read."""
        self._held = rows, self.values(rows)
        try:
            yield
        finally:
            self._held = None

    def check(self, rows: range) -> None:
        values = self._values(rows or None, keep=True)
        self.dark_views = np.zeros(len(self.geometry), bool)
        if self.counts is None:
            if self.scale is None:
                _check_line_integrals(values, self.dtype)
            return
        self._fields = fields = Fields(self.counts, values, len(self.geometry))
        flat, dark, clipped = (
            self._part(v, rows or None) for v in (fields.flat, fields.dark, fields.clipped)
        )
        saturated = values >= fields.saturation
        lost = np.mean(clipped & ~saturated & (values - dark < 0.9 * (flat - dark)))
        if lost > _MOST_CLIPPED:
            raise InputError(
                f"Its flats are saturated at {fields.saturation:g} counts in {clipped.mean():.0%} of the "
                "pixels, so the beam behind the sample is unknown. Give flats of a shorter exposure, scaled "
                "to the views', or crop those pixels."
            )
        dead, zeros, gaps, self.dark_views = to_line_integrals(values, flat, dark, -self.geometry.ndim)
        self.findings += fields.notes
        where = f", in {len(rows)} of its {self.rows} rows" if len(rows) < self.rows else ""
        if dead or zeros:
            wide = f" Solvers ignore the {gaps.sum()} that lie in wide gaps." if gaps.any() else ""
            self.findings.append(
                f"Repaired from their neighbours{where}: dead pixels {dead}, zero counts {zeros}.{wide}"
            )
        if np.mean(saturated & ~clipped) > 1e-4:
            self.findings.append(
                f"{saturated.mean():.2%} of the readings are saturated at {fields.saturation:g} counts, and "
                "are not used."
            )

    def read(self, rows: range | None = None, views: np.ndarray | None = None) -> Scan:
        """Return the line integrals of some rows, or of all, in all views or in some rising ones."""
        if not hasattr(self, "dark_views"):
            self.check(rows or range(self.rows))
        mask = None
        if self._fields is None:
            values = self._values(rows, views)
        else:
            values, mask = self._normalised(self._fields, rows, views)
        if self.scale is not None:
            values *= self.scale
        beam = self.beam_of(rows)
        photons = None if self.photons is None else self._part(self.photons, rows)
        return Scan(values, beam if views is None else beam[views], photons=photons, mask=mask)

    def _values(self, rows: range | None, views: np.ndarray | None = None, keep: bool = False) -> np.ndarray:
        if self._held is None:
            return self.values(rows, views)
        held, values = self._held
        if rows == held and views is None and not keep:
            self._held = None
            return values
        if held is not None:
            if rows is None or rows[0] not in held or rows[-1] not in held:
                return self.values(rows, views)
            rows = range(rows.start - held.start, rows.stop - held.start, rows.step)
        values = self._part(values, rows)
        return values.copy() if views is None else values.take(views, -self.geometry.ndim)

    def _normalised(
        self, fields: Fields, rows: range | None, views: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return line integrals and their mask. A dead row is filled from the sound ones around it."""
        ndim = self.geometry.ndim
        wide, values = self._with_sound_ends(fields, rows, views)
        flat, dark, clipped = (self._part(v, wide) for v in (fields.flat, fields.dark, fields.clipped))
        saturated = values >= fields.saturation if np.nanmax(values) >= fields.saturation else None
        ignored = to_line_integrals(values, flat, dark, view_axis=-ndim, most_bad=1).gaps

        def along_views(series: np.ndarray) -> np.ndarray:
            return (series if views is None else series[views]).reshape(-1, *[1] * (ndim - 1))

        if fields.levels.any():
            values += along_views(fields.levels)
        for weights, change in fields.changes:
            used = np.flatnonzero(along_views(weights))
            if len(used):
                span: Any = (..., slice(used[0], used[-1] + 1), *[slice(None)] * (ndim - 1))
                values[span] += along_views(weights)[span] * self._part(change, wide)
        if saturated is not None:
            ignored = ignored | (clipped & ~saturated)
            ignored = ignored | set_aside_saturated(values, saturated & ~clipped & ~ignored)
        elif clipped.any():
            ignored = ignored | clipped
        if rows is not None and wide is not None and wide != rows:
            inner = range(rows.start - wide.start, rows.stop - wide.start)
            values, ignored = self._part(values, inner), self._part(ignored, inner)
        return values, ~ignored if ignored.any() else None

    def _with_sound_ends(
        self, fields: Fields, rows: range | None, views: np.ndarray | None
    ) -> tuple[range | None, np.ndarray]:
        """Return a stretch of rows around `rows` that begins and ends with sound ones, and its counts."""
        values = self._values(rows, views)
        if rows is None or rows.step > 1:
            return rows, values
        wide = rows
        while len(wide) <= len(rows) + 8 * _MARGIN:
            low, high = (self._may_be_dead(fields, values, wide, end) for end in (0, len(wide) - 1))
            wider = range(max(0, wide.start - _MARGIN * low), min(self.rows, wide.stop + _MARGIN * high))
            if wider == wide:
                break
            wide = wider
            values = self._values(wide, views)
        return wide, values

    def _may_be_dead(self, fields: Fields, values: np.ndarray, rows: range, index: int) -> bool:
        """Return whether one of some rows has no signal, or has one level in the views and the flat."""
        counts = self._part(values, range(index, index + 1))
        flat, dark = (self._part(field, rows[index : index + 1]) for field in (fields.flat, fields.dark))
        full = (counts == flat).all() and flat.max() > FULL_SCALE * np.median(fields.flat)
        return bool(full or not ((counts > dark) & (flat > dark)).any())

    def _part(self, values: np.ndarray, rows: range | None) -> np.ndarray:
        return values[row_index(values.shape, self.geometry.ndim, rows)]


def _check_line_integrals(values: np.ndarray, stored_as: np.dtype) -> None:
    """Refuse values that were given as line integrals, but are counts, transmissions or negated."""
    lowest, peak, mean = float(values.min()), float(values.max()), float(values.mean())
    if not math.isfinite(peak - lowest):
        return  # Scan says where
    edges = float(np.median(values[..., [0, -1]]))
    if peak > OPAQUE and (stored_as.kind in "iu" or (edges > 0.9 * mean and lowest > -0.05 * peak)):
        numbers = "whole numbers" if stored_as.kind in "iu" else "values"
        raise InputError(
            f"It holds {numbers} up to {peak:g}: raw counts, not line integrals. {_FLATS_ADVICE} "
            "If they are line integrals in another unit, set scale= to its value."
        )
    if peak > OPAQUE:
        warnings.warn(
            f"The scan's values reach {peak:.4g}, too much for line integrals. Set scale= to their unit.",
            stacklevel=2,
        )
    elif 0.8 < edges < 1.2 and edges > 1.05 * mean and lowest > -0.05 and peak < 2:
        raise InputError(
            f"It is near 1 at the edges and lower inside: transmission takes flats=1. {_SCALE_ADVICE}"
        )
    elif lowest < -0.01 and -mean > max(2 * abs(edges), 0.2 * values.std()) and lowest < -2 * peak:
        raise InputError(
            f"Its line integrals are mostly negative, down to {lowest:.3g}. If they are log(I/I0), where "
            f"-log(I/I0) is needed, set scale=-1. {_SCALE_ADVICE}"
        )
