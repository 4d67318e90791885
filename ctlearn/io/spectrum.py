"""A tube's spectrum from a table."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.errors import InputError, about
from ctlearn.io.tables import ENERGY, counts_rows, read_table
from ctlearn.physics import Spectrum


def read_spectrum(path: str | os.PathLike[str]) -> Spectrum:
    """Read an X-ray spectrum from a text table.

    Args:
        path: A table with a column of energies in keV, and a column of weights for each channel. The
            energies are the first column, unless the header names another one "keV" or "energy". Row numbers
            before them are left out.

    >>> import numpy as np
    >>> import ctlearn as ct
    >>> np.savetxt("tube.csv", [[40, 1], [60, 2], [80, 1]], delimiter=",", header="keV,signal")
    >>> ct.read_spectrum("tube.csv").mean_kev().tolist()
    [60.0]
    """
    path = Path(path).expanduser()
    names, values = read_table(path, complete=True)
    with about(path):
        if values.shape[1] < 2:
            raise InputError(
                "It has one column. A spectrum has energies in keV, then weights for each channel."
            )
        # A header such as "photons / keV" names a weight.
        named = [k for k, name in enumerate(names) if ENERGY.fullmatch(name)]
        column = named[0] if named else 0
        numbered = column > 0 and counts_rows(values[:, 0])
        kev, weights = values[:, column], np.delete(values, [0, column] if numbered else column, 1).T
        steps = np.diff(kev)
        if len(set(kev)) < len(kev) or not (named or (steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"The energies in column {column + 1} repeat or are out of order. List each energy once, in "
                "the first column, and give each channel a column of its own."
            )
        return Spectrum(kev, weights)


def with_table(spectral: Any) -> Any:
    """Return the options of a Polychromatic, with its `table` read if that is a path."""
    if isinstance(spectral, Mapping) and isinstance(spectral.get("table"), str | os.PathLike):
        return {**spectral, "table": read_spectrum(spectral["table"])}
    return spectral
