"""From what a user types to Hydra's override grammar."""

import os
from collections.abc import Collection

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

# Their options and defaults live in Python signatures, which check them, so Hydra need not know them.
_OPEN_GROUPS = ("acquisition.", "data.", "logger.", "method.", "trainer.", "training.")
# Lists of names or paths, in which 007 is no number.
_LISTS = ("methods", "data.train", "data.val", "data.test", "data.exclude")


def to_overrides(arguments: list[str], paths: Collection[str]) -> list[str]:
    """Quote what Hydra would misread or refuse. The values of the keys in `paths` are always text."""
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    if sweeping and "out" in paths and not any(a.lstrip("+").startswith("out=") for a in arguments):
        first = next((k for k, argument in enumerate(arguments) if "=" in argument), len(arguments))
        arguments = [*arguments[:first], "out=runs/sweep", *arguments[first:]]  # one folder for all jobs
    return [_override(argument, paths, sweeping) for argument in arguments]


def _override(argument: str, paths: Collection[str], sweeping: bool) -> str:
    key, equals, value = argument.partition("=")
    name = key.lstrip("+")
    if not equals or key.startswith(("-", "~")):
        return argument
    if name.startswith(_OPEN_GROUPS) or (name == "logger" and value.startswith("{")):
        key = f"++{name}"
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if value == "null" or quoted or (sweeping and "," in value and not os.path.lexists(value)):
        return f"{key}={value}"
    if name in _LISTS and not (set(value) & set("{'\"") and _parses(value)):
        value = f"[{','.join(map(_quote, _items(value)))}]"
    elif name in paths or not _parses(value):
        value = _quote(value)
    return f"{key}={value}"


def _items(value: str) -> list[str]:
    """Split at the commas that are not part of an existing path."""
    parts = (value[1:-1] if value.startswith("[") and value.endswith("]") else value).split(",")
    items = []
    while parts:
        whole = (n for n in range(len(parts), 1, -1) if os.path.lexists(",".join(parts[:n]).strip()))
        length = next(whole, 1)
        items.append(",".join(parts[:length]).strip())
        parts = parts[length:]
    return [item for item in items if item]


def _parses(value: str) -> bool:
    try:
        return not OverridesParser.create().parse_override(f"key={value}").is_sweep_override()
    except HydraException:
        return False


def _quote(text: str) -> str:
    text = text.replace("${", "\\${") if os.path.lexists(text) else text  # a name, not an interpolation
    # A shell leaves the tilde alone after "key=".
    return QuotedString(os.path.expanduser(text), Quote.single).with_quotes()  # noqa: PTH111
