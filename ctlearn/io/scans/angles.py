"""View angles from a list, a text file or an array. Their unit is always stated, never guessed."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ctlearn.errors import InputError, about, choice
from ctlearn.geometry.beam import per_view
from ctlearn.geometry.degrees import is_golden, look_like_degrees
from ctlearn.io.checks import notice
from ctlearn.io.scans.angle_lists import read_angle_list, unit_in
from ctlearn.io.scans.stored import Stored


def read_angles(source: Any, unit: str | None, sizes: Collection[int] = ()) -> np.ndarray:
    """Return radians, from a text file's Path, a Stored array or numbers.

    A header may state the unit in place of `unit`. `sizes` are the likely numbers of views.
    """
    unit = unit and (unit_in(str(unit)) or choice("angle_unit", unit, ("degrees", "radians")))
    with about(source if isinstance(source, Path) else "angles"):
        if isinstance(source, Path):
            values, stated = read_angle_list(source, sizes)
        elif isinstance(source, Stored):
            values, stated = source.read(dtype=float).squeeze(), unit_in(source.attributes.get("units", ""))
        else:
            values, stated = source, None
        angles = per_view("The list of angles", values).detach().numpy()
        extent = f"run from {angles.min():g} to {angles.max():g}"
        if not unit and not stated:
            raise InputError(f"The angles {extent}. Set angle_unit to degrees or radians.")
    if unit and stated and unit != stated:
        notice("angles", f"Their file says {stated}, but they are taken as {unit}, as angle_unit says.")
    in_degrees = (unit or stated) == "degrees"
    if len(angles) > 8 and (np.ptp(angles) <= math.tau + 0.01 if in_degrees else _too_far_apart(angles)):
        notice("angles", f"They {extent}, which is unusual in {unit or stated}. Check angle_unit.")
    return np.radians(angles) if in_degrees else angles


def _too_far_apart(radians: np.ndarray) -> bool:
    """Tell coarse steps over many turns, unless they are golden or the beam will warn of them itself."""
    step = float(np.median(abs(np.diff(radians))))
    return (
        np.ptp(radians) > 2 * math.tau and step >= 0.5 and not (is_golden(step) or look_like_degrees(radians))
    )
