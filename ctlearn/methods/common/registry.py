"""Methods by name. A checkpoint holds such a name, so opening one imports nothing that it chooses."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeVar

from ctlearn.errors import call, choice
from ctlearn.methods.common.base import Method

M = TypeVar("M", bound=type[Method])
_METHODS: dict[str, type[Method]] = {}


def register(name: str) -> Callable[[M], M]:
    """Make a Method known to `load`, to checkpoints and to the command line."""

    def decorate(cls: M) -> M:
        cls.name, _METHODS[name] = name, cls
        return cls

    return decorate


def names() -> list[str]:
    """Ours, and those of installed packages that name a module under the entry point `ctlearn.methods`."""
    for module in _modules():
        importlib.import_module(f"ctlearn.methods.{module}")
    for plugin in entry_points(group="ctlearn.methods"):
        plugin.load()
    return sorted(_METHODS)


def find(name: str) -> type[Method]:
    if name in _modules():
        importlib.import_module(f"ctlearn.methods.{name}")
    return _METHODS[name if name in _METHODS else choice("method", name, names())]


def create(name: str, options: Mapping[str, Any]) -> Method:
    """A method with fresh weights. It remembers its defaults too, so a later default cannot change it."""
    cls = find(name)
    method: Method = call(name, cls, options)
    parameters = inspect.signature(cls).parameters.values()
    method.options = {p.name: p.default for p in parameters if p.default is not p.empty} | dict(options)
    return method


def _modules() -> list[str]:
    return [module.name for module in pkgutil.iter_modules([str(Path(__file__).parents[1])])]
