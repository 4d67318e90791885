"""Checks that a volume's values are Hounsfield units, and makes air of the padding around its slices."""

import numpy as np
import scipy

from ctlearn.io.checks import notice

AIR = -1000.0
_CORNERS = [0, 0, -1, -1], [0, -1, 0, -1]  # their rows, and their columns


def check_hu(subject: object, hu: np.ndarray) -> None:
    """Warn of values that cannot be Hounsfield units, and say what they look like. Padding becomes air."""
    hu = hu.reshape(-1, *hu.shape[-2:])
    blank = np.flatnonzero(~hu.any((1, 2)))
    if hu.min() < -500 and len(blank) and min(hu.shape[1:]) > 2:
        notice(
            subject,
            f"{len(blank)} slices, from slice {blank[0]} on, are all zero. They may never have been written.",
        )
    for message in filter(None, (clear_bright_padding(hu), unlike_hu(hu))):
        notice(subject, message)


def unlike_hu(hu: np.ndarray) -> str | None:
    """Return what values look like if they cannot be Hounsfield units."""
    low = float(hu.min())
    high = float(hu.max())
    sample = hu.flat[:: 1 + hu.size // 99991]
    if low == high:  # blank, in any unit
        return None
    if low > -20 and high < 20:
        cause = "They look like attenuation, labels or normalised values"
    elif low >= 0 and high <= 255:
        cause = "They look like a windowed 8-bit picture"
    elif low >= 0:
        cause = "None is negative, so an offset such as 1024 may still be in them"
    elif low < -1e5 or high > 1e5:
        cause = "No material reaches that, so their scale may be wrong"
    elif np.mean(sample > 32767) > 0.01:
        cause = "Many lie above 32767, so negative values may have been stored as unsigned"
    elif low < np.quantile(sample, 0.5, method="lower") < -1500:  # padding is one value, the lowest
        cause = "Most lie far below air, so an offset may have been taken off twice"
    else:
        return None
    return f"Values from {low:.4g} to {high:.4g} are unlike HU (air -1000, water 0). {cause}."


def clear_bright_padding(hu: np.ndarray) -> str | None:
    """Make air, in place, of a value denser than bone that fills the corners of (z, y, x) slices.

    Writers leave it where they store negative padding as unsigned. Returns the warning that is due, if any.
    """
    corners = hu[:, *_CORNERS]
    bright = np.flatnonzero((corners[:, 0] > 3000) & (corners == corners[:, :1]).all(1))
    padded = [z for z in bright if min(hu.shape[1:]) > 2 and hu[z].min() < -500]
    for z in padded:
        hu[z][reaching_a_corner(hu[z] == corners[z, 0])] = AIR
    if not padded:
        return None
    return f"Its corners hold {corners[padded[0], 0]:g} HU, which was taken as padding and made air."


def reaching_a_corner(mask: np.ndarray) -> np.ndarray:
    """Return the connected regions of a slice's mask that hold one of its corners."""
    regions = scipy.ndimage.label(mask)[0]
    return np.asarray(mask & np.isin(regions, regions[_CORNERS]))
