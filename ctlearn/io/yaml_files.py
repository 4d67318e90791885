"""Options in YAML or JSON files, with numbers read as people mean them."""

import os
import re
from typing import Any, ClassVar

import yaml

from ctlearn.errors import InputError, about
from ctlearn.io.tables import decimal_mark, parse_number
from ctlearn.io.text import read_text
from ctlearn.io.yaml_limits import SafeLoader, check_yaml_size


def read_yaml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a YAML or JSON file's options, below any title. 1e5 and 0,5 are numbers; 007 and NO are text."""
    text = read_text(path).expandtabs(4)
    text = re.sub(r"\A(\s*)[^\W\d][^:=\n]*\n(?=\s*[\w#])", r"\1\n", text)
    with about(path):
        try:
            check_yaml_size(text)
            options = yaml.load(text, _Loader)
        except InputError:
            raise
        except (yaml.YAMLError, ValueError, LookupError, RecursionError) as error:
            mark = getattr(error, "problem_mark", None)
            problem = getattr(error, "problem", "it is unreadable")
            where = f"Line {mark.line + 1}" if mark else "It"
            raise InputError(
                f"{where} is not YAML: {problem}. Write one `name: value` on each line."
            ) from error
        if not isinstance(options, dict):
            found = "is empty" if options is None else "holds no named options"
            raise InputError(
                f"It {found}. Write one `name: value` on each line, with a space after the colon."
            )
        return options


def unquote(value: Any) -> Any:
    """Return a value, a list or a mapping with its quoted numbers and truth values as what they spell."""
    if isinstance(value, dict):
        return {key: unquote(item) for key, item in value.items()}
    if isinstance(value, list):
        return [unquote(item) for item in value]
    plain = r"(?i)true|false|[-+]?[0-9]*[.,]?[0-9]+\.?(e[-+]?[0-9]+)?"
    if isinstance(value, str) and re.fullmatch(plain, text := value.strip()[:100].lower()):
        return yaml.load(text, _Loader)
    return value


class _Loader(SafeLoader):
    """YAML 1.1 takes 1e5 for text, 010 for eight and NO for false, and keeps the last of two equal names."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        names = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else []:
            if (name := str(key.value)) in names:
                raise InputError(f"Line {key.start_mark.line + 1} gives {name} a second time.")
            names.add(name)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: Any) -> float:
        mark = decimal_mark([node.value], None)
        return parse_number(node.value, mark, node.start_mark.line + 1)


for _tag, _pattern in {
    "null": "~|null|Null|NULL|",
    "bool": "true|True|TRUE|false|False|FALSE",
    "int": "[-+]?(0|[1-9][0-9_]{0,30})",
    "float": r"[-+]?([0-9]+(\.[0-9]*|,[0-9]+|(?=[eE]))|\.[0-9]+)([eE][-+]?[0-9]+)?",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_decimal)
