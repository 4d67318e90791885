"""Tells angles in degrees from angles in radians, which may run over many turns."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from torch import Tensor

from ctlearn.errors import InputError

_PHI = (1 + math.sqrt(5)) / 2
# Half or whole turns divided in the golden ratio, and the "tiny" golden angles that follow from them.
_GOLDEN = np.outer([math.pi, math.tau], 1 / (_PHI + np.arange(32)))
_MOST_VIEWS = 4000  # a helix may well span 180 radians, but has many more views than a half turn
_TOLERATED = ContextVar("tolerated", default=False)


def spans_a_turn(angles: np.ndarray, half_turn: float) -> bool:
    """Return whether more than a few angles span a half or a whole turn, to within a step."""
    span = np.ptp(angles)
    slack = 1.01 * span / max(1, len(angles) - 1)
    return len(angles) > 8 and any(-0.01 * turn < turn - span < slack for turn in (half_turn, 2 * half_turn))


def look_like_degrees(angles: np.ndarray) -> bool:
    """Return whether angles span over two turns in radians, but are an ordinary scan in degrees."""
    if len(angles) < 4 or np.ptp(angles) <= 2 * math.tau:
        return False
    step = float(np.median(abs(np.diff(angles))))
    if not step or np.isclose(step, _GOLDEN, rtol=2e-4).any():
        return False
    per_turn = math.tau / step
    if per_turn > 1.5 and abs(per_turn - round(per_turn)) < 0.005:
        return False
    is_round = step > 0.004 and abs(200 * step - round(200 * step)) < 1e-4
    is_golden = np.isclose(math.radians(step), _GOLDEN[:, :2], rtol=1e-4).any()
    return bool(is_round or is_golden or (len(angles) <= _MOST_VIEWS and spans_a_turn(angles, 180)))


@contextmanager
def tolerating_degrees(tolerated: bool) -> Iterator[None]:
    """Let `check_radians` only warn. A stored beam must open whatever it holds, and so must its parts."""
    token = _TOLERATED.set(tolerated or _TOLERATED.get())
    try:
        yield
    finally:
        _TOLERATED.reset(token)


def check_radians(angles: Tensor) -> bool:
    """Return whether a beam's angles look like degrees, and warn if so. A span of 180 or 360 is refused."""
    low, high = angles.detach().aminmax()
    if high - low <= 2 * math.tau:
        return False
    values = np.array(angles.tolist())
    if not look_like_degrees(values):
        return False
    message = (
        f"The angles run from {values.min():g} to {values.max():g}, which is unusual in radians. If they "
        "are degrees, convert them with np.radians."
    )
    span = np.ptp(values)
    is_exact = np.isclose([span, span * len(values) / (len(values) - 1)], [[180], [360]]).any()
    if is_exact and not _TOLERATED.get():
        raise InputError(message)
    warnings.warn(message, stacklevel=4)
    return True
