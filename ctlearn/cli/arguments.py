"""From what a user types to Hydra's override grammar."""

import os
import re
from collections.abc import Collection

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

# Their options and defaults live in Python signatures, which check them, so Hydra need not know them.
_OPEN_GROUPS = ("acquisition.", "data.", "logger.", "method.", "phase.", "trainer.", "training.")
# Lists of names or paths, in which 007 is no number.
_LISTS = ("data.more", "methods", "data.train", "data.val", "data.test", "data.exclude")
# Options that take a file's name, or else a number, a flag, a list or a mapping.
_MIXED = ("report", "geometry", "angles", "photons", "series", "method.support", "data.series", "data.read.")
# Text that is quoted already, or else a method's label or name, as in {name:tv,label:TV (1.10)}.
_ENTRY_TEXT = re.compile(r"""'[^']*'|"[^"]*"|([{,]\s*(?:label|name)\s*:)\s*([^\s,{}'"][^,{}]*?)\s*(?=[,}])""")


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
    if value == "null":
        return f"{key}={value}"
    if name == "methods":
        value = _ENTRY_TEXT.sub(_quote_entry_text, value)
    is_text = name in paths or name in _LISTS or name.startswith(_MIXED)
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if quoted or (sweeping and "," in value and not os.path.lexists(value)):
        return f"{key}={_literal(value) if quoted and is_text else value}"
    if name in _LISTS:
        if not (re.search(r"(?<!\$)\{|['\"]", value) and _parses(_literal(value))):
            return f"{key}=[{','.join(map(_quote, _items(value)))}]"
        return f"{key}={_literal(value)}"
    if name in paths or not _parses(value) or (is_text and _is_name(name, value)):
        value = _quote(value)
    return f"{key}={value}"


def _quote_entry_text(match: re.Match[str]) -> str:
    return match[1] + _quote(match[2]) if match[1] else match[0]


def _is_name(key: str, value: str) -> bool:
    """Return whether the value of one of the `_MIXED` options is a name that Hydra would change."""
    if value.startswith(("[", "{")):
        return False
    return (
        "${" in value or value.startswith("~") or (key in ("geometry", "angles") and os.path.lexists(value))
    )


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


def _literal(text: str) -> str:
    """Escape what OmegaConf would take for an interpolation, with any backslashes before it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _quote(text: str) -> str:
    # A shell leaves the tilde alone after "key=".
    return QuotedString(_literal(os.path.expanduser(text)), Quote.single).with_quotes()  # noqa: PTH111
