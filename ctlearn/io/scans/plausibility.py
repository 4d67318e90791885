"""Tells values that cannot be line integrals, and says what they look like."""

from pathlib import Path

import numpy as np

from ctlearn.errors import InputError
from ctlearn.io.checks import notice

FLATS_ADVICE = "Set flats= to the flat images, or to the count without an object."
_OPAQUE = 30  # no detector measures a line integral of this size


def check_raw_values(path: Path, values: np.ndarray, stored_as: np.dtype, ndim: int) -> None:
    """Refuse or warn of values that were given as line integrals, but look like counts or transmission."""
    if (peak := values.max()) > _OPAQUE and stored_as.kind in "iu":
        raise InputError(
            f"It holds whole numbers up to {peak:g}: raw counts, not line integrals. {FLATS_ADVICE}"
        )
    if not np.isfinite(peak):
        return  # Scan says where
    if peak > _OPAQUE:
        notice(
            path, f"Its values reach {peak:.4g}, too much for line integrals. Are they counts? {FLATS_ADVICE}"
        )
    elif np.median(values[..., [0, -1]]) > 1.05 * abs(values.mean()):
        notice(
            path, "Its edges are higher than its middle, unlike line integrals. Transmission takes flats=1."
        )
    else:
        check_line_integrals(path, values, ndim)


def check_line_integrals(path: Path, values: np.ndarray, ndim: int, from_counts: bool = False) -> None:
    """Warn of line integrals that are mostly negative, or that are one value throughout some views."""
    others = tuple(axis for axis in range(values.ndim) if axis != values.ndim - ndim)
    lows, highs = values.min(others), values.max(others)
    if np.median(lows) < -0.01 and np.median(lows) < -2 * np.median(highs) and values.mean() < 0:
        cause = "They may be log(I/I0), where -log(I/I0) is needed: negate them."
        cause = "The views are brighter than the flats: check flats=." if from_counts else cause
        notice(path, f"Its line integrals are mostly negative, down to {lows.min():.3g}. {cause}")
    elif values.shape[-1] > 1 and 0 < len(blank := np.flatnonzero(lows == highs)) < len(lows):
        notice(
            path,
            f"{len(blank)} of its {len(lows)} views are blank, the first being view {blank[0]}. If they were "
            "never written, leave them and their angles out.",
        )
