"""Options in YAML or JSON files."""

import os
import re
from typing import Any, ClassVar

import yaml

from ctlearn.errors import InputError, about
from ctlearn.io.text import read_text
from ctlearn.io.yaml_limits import SafeLoader, check_yaml_size

_ADVICE = "Write one `name: value` on each line, with a space after the colon, and a # before a title."
_SCALARS = {
    "null": "~|null|Null|NULL|",
    "bool": "true|True|TRUE|false|False|FALSE",
    "int": "[-+]?(0|[1-9][0-9_]{0,30})",
    "float": r"[-+]?([0-9]+(\.[0-9]*|(?=[eE]))|\.[0-9]+)([eE][-+]?[0-9]+)?",
}


def read_yaml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a YAML or JSON file's options. 1e5 is a number, and 007 and NO are text."""
    text = read_text(path).expandtabs(4)
    with about(path):
        try:
            check_yaml_size(text)
            options = yaml.load(text, _Loader)
        except InputError:
            raise
        except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
            mark = getattr(error, "problem_mark", None)
            where = f"Line {mark.line + 1}, or the one before," if mark else "It"
            raise InputError(
                f"{where} is not YAML: {getattr(error, 'problem', 'unreadable')}. {_ADVICE}"
            ) from error
        if not isinstance(options, dict):
            raise InputError(f"It holds no named options. {_ADVICE}")
        return options


def unquote(value: Any) -> Any:
    """Return a value, a list or a mapping with its quoted numbers and truth values as what they spell."""
    if isinstance(value, dict):
        return {key: unquote(item) for key, item in value.items()}
    if isinstance(value, list):
        return [unquote(item) for item in value]
    if isinstance(value, str) and re.fullmatch("{bool}|{int}|{float}".format(**_SCALARS), value.strip()):
        return yaml.load(value, _Loader)
    if isinstance(value, str) and re.fullmatch(r"[-+]?[0-9.]+, ?[-+]?[0-9.]+", value):
        raise InputError(f"{value} may be one number or two. Use a decimal point, or brackets around a list.")
    return value


class _Loader(SafeLoader):
    """YAML 1.1 takes 1e5 for text, 010 for eight and NO for false, and keeps the last of two equal names."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {
        None: [(f"tag:yaml.org,2002:{tag}", re.compile(f"({pattern})$")) for tag, pattern in _SCALARS.items()]
    }

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        names = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else []:
            if str(key.value) in names:
                raise InputError(f"Line {key.start_mark.line + 1} gives {key.value} a second time.")
            names.add(str(key.value))
        return super().construct_mapping(node, deep)
