"""Refuses YAML that would take minutes or gigabytes to load, before any of it is built."""

from typing import Any

import yaml

from ctlearn.errors import InputError

SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

_LARGEST = 4 << 20  # characters
_MOST_VALUES, _DEEPEST, _LONGEST_VALUE = 200_000, 32, 4096
_ADVICE = "Check that it is the right file, and put long lists of angles in a file of their own."


def check_yaml_size(text: str) -> None:
    """Raise an InputError if the text is too long or too deep, once its aliases are written out."""
    if len(text) > _LARGEST:
        raise InputError(f"It has {len(text) >> 20} MB, and options may have {_LARGEST >> 20} MB. {_ADVICE}")
    total = 0
    sizes: dict[str | None, int] = {}  # by anchor
    opened: list[tuple[str | None, int]] = []  # each unfinished list or mapping, and the total before it
    for event in yaml.parse(text, SafeLoader):
        line = event.start_mark.line + 1
        if isinstance(event, yaml.ScalarEvent):
            if len(event.value) > _LONGEST_VALUE:
                raise InputError(f"Line {line} holds a value of {len(event.value):,} characters. {_ADVICE}")
            sizes[event.anchor] = 1 + len(event.value) // 32
            total += sizes[event.anchor]
        elif isinstance(event, yaml.AliasEvent):
            total += sizes.get(event.anchor, 0)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            sizes[event.anchor] = _MOST_VALUES  # an alias inside it would make it endless
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        if len(opened) > _DEEPEST:
            raise InputError(f"Line {line} nests more than {_DEEPEST} levels deep. {_ADVICE}")
        if total > _MOST_VALUES:
            raise InputError(f"By line {line} it expands to over {_MOST_VALUES:,} values. {_ADVICE}")
