"""Tells angles that were given in degrees from radians that run over many turns."""

import math
import warnings

import numpy as np
from torch import Tensor

_PHI = (1 + math.sqrt(5)) / 2
# Half or whole turns divided in the golden ratio, and the "tiny" golden angles that follow from them.
_GOLDEN = np.outer([math.pi, math.tau], 1 / (_PHI + np.arange(32))).ravel()


def is_golden(step: float) -> bool:
    """Return whether a step in radians is a golden angle."""
    return bool(np.isclose(step, _GOLDEN, rtol=2e-4).any())


def look_like_degrees(angles: np.ndarray) -> bool:
    """Return whether angles span over two turns in radians, but are an ordinary scan in degrees."""
    if len(angles) < 4 or (span := np.ptp(angles)) <= 2 * math.tau:
        return False
    step = float(np.median(abs(np.diff(angles))))
    if (
        not step
        or is_golden(step)
        or abs(math.tau / step - round(math.tau / step)) < 0.005 < math.tau / step - 1
    ):
        return False
    is_round = step > 0.004 and abs(200 * step - round(200 * step)) < 1e-4
    # A helix may well span 180 radians, but has many more views than a half turn.
    usual = len(angles) <= 4000 and any(-2 < turn - span < 2 + turn / len(angles) for turn in (180, 360))
    return is_round or usual or bool(np.isclose(math.radians(step), _GOLDEN[[0, 1, 32, 33]], rtol=1e-4).any())


def warn_of_degrees(angles: Tensor) -> None:
    """Warn if a beam's angles look like degrees."""
    low, high = angles.detach().aminmax()
    if high - low > 2 * math.tau and look_like_degrees(values := np.array(angles.tolist())):
        warnings.warn(
            f"The angles run from {values.min():g} to {values.max():g}, which is unusual in radians. If they "
            "are degrees, convert them with np.radians, or read the scan with angle_unit=degrees.",
            stacklevel=4,
        )
