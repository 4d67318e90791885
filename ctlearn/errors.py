"""The one exception for a user's mistake, and the checks that word it."""

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

_SMALLEST = 1e-37  # float32 takes less for zero


class InputError(ValueError):
    """An InputError reports input that cannot be used. The commands print it without a traceback.

    Args:
        message: What was found, what was expected and what to do.

    >>> import ctlearn as ct
    >>> try:
    ...     ct.Grid((64, 64), spacing=-1)
    ... except ct.InputError as error:
    ...     print(error)
    The grid's spacing must be above zero, but is -1.
    """

    def __init__(self, message: object = "") -> None:
        text = str(message)  # which may quote a value of any length
        super().__init__(text if len(text) <= 1800 else f"{text[:1200]} … {text[-400:]}")


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put a file's or an option's name before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(subject)):
            raise
        raise InputError(f"{subject}: {error}") from error


def dims(shape: Iterable[object]) -> str:
    """Return a shape as messages show it: 123 × 888."""
    return " × ".join(map(str, shape)) or "a single number"


def listing(names: Sequence[str]) -> str:
    """Return names as messages show them: the first five, and how many more there are."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def choice(what: str, value: Any, known: Iterable[str]) -> str:
    """Return a value if it is among `known`, or raise an error that suggests the nearest."""
    names = sorted(known)
    if isinstance(value, str) and value in names:
        return value
    near = difflib.get_close_matches(str(value), names, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    raise InputError(f"Unknown {what} {value!r}. {hint}Choose from: {', '.join(names) or '(none)'}.")


def flag(name: str, value: Any) -> bool:
    """Return a value if it is true or false. A word such as "no" would count as true."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, but is {value!r}.")
    return value


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return a value as a finite float in [low, high]."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, but is {value!r}.")
    if not low <= float(value) <= high:
        limits = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {limits}, but is {float(value):g}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return a value as a finite float above zero."""
    result = number(name, value)
    if result < _SMALLEST:
        raise InputError(f"{name} must be above zero, but is {result:g}.")
    return result


def count(name: str, value: Any, low: int = 1) -> int:
    """Return a value as an int of at least `low`."""
    if (result := number(name, value, low)) != int(result):
        raise InputError(f"{name} must be a whole number, but is {result:g}.")
    return int(result)


def call(what: str, function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Return `function(**options)`. A mistyped or missing option raises an InputError that names it."""
    parameters = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for key in options:
            choice(f"{what} option", key, parameters)
    required = [
        name
        for name, p in parameters.items()
        if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]
    if missing := [name for name in required if name not in options]:
        raise InputError(f"The {what} needs a value for: {', '.join(missing)}.")
    return function(**options)
