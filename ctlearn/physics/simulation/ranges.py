"""A setting that is fixed, or drawn from a range."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ctlearn.errors import InputError


class ParameterRange(NamedTuple):
    """Training draws between `low` and `high`. Simulation and evaluation use `nominal`."""

    low: float
    nominal: float
    high: float

    def draw(self, rng: np.random.Generator, log: bool = False) -> float:
        if self.low == self.high:
            return self.low
        if log:
            return math.exp(rng.uniform(math.log(self.low), math.log(self.high)))
        return rng.uniform(self.low, self.high)

    def holds(self, value: float, slack: float = 1.001) -> bool:
        return self.low / slack <= value <= self.high * slack

    def __str__(self) -> str:
        return f"{self.low:g}" if self.low == self.high else f"{self.low:g} to {self.high:g}"


def fixed(value: float) -> ParameterRange:
    return ParameterRange(value, value, value)


def parse_range(
    name: str, value: Any, check: Callable[[str, Any], float], log: bool = False
) -> ParameterRange:
    """Read a number, [low, high] or [low, nominal, high]. The nominal value is otherwise the middle."""
    if isinstance(value, ParameterRange):
        return value
    values = [check(name, v) for v in (value if isinstance(value, list | tuple) else [value])]
    if not 1 <= len(values) <= 3 or values != sorted(values):
        raise InputError(f"{name} is a number, [low, high] or [low, nominal, high], but is {value!r}.")
    low, high = values[0], values[-1]
    middle = math.sqrt(low * high) if log else (low + high) / 2
    return ParameterRange(low, middle if len(values) == 2 else values[len(values) // 2], high)
