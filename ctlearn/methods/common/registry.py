"""Methods by name. A checkpoint holds such a name, so opening one imports nothing that it chooses."""

import importlib
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ctlearn.errors import InputError, call, choice
from ctlearn.methods.common.base import LearnedMethod, Method
from ctlearn.nets.registry import load_plugins
from ctlearn.physics import Acquisition

M = TypeVar("M", bound=type[Method])
_METHODS: dict[str, type[Method]] = {}


def register(name: str) -> Callable[[M], M]:
    """Return a class decorator that makes a `Method` known to `load`, to checkpoints and to the commands.

    Args:
        name: The name by which users choose the method.

    >>> import ctlearn as ct
    >>> @ct.methods.register("clipped_fbp")
    ... class ClippedFBP(ct.methods.Method):
    ...     def forward(self, scan):
    ...         return ct.Reconstruction(ct.FBP(scan.geometry, scan.grid)(scan.sinogram).relu(), scan)
    >>> ct.load("clipped_fbp").reconstruct(ct.data.example_scan()).image.min()
    tensor(0.)
    """

    def decorate(cls: M) -> M:
        cls.name, _METHODS[name] = name, cls
        return cls

    return decorate


def names() -> list[str]:
    """Return the names of our methods and of the installed plugins'."""
    for module in _modules():
        importlib.import_module(f"ctlearn.methods.{module}")
    load_plugins()
    return sorted(_METHODS)


def find(name: str) -> type[Method]:
    if name in _modules():
        importlib.import_module(f"ctlearn.methods.{name}")
    return _METHODS[name if name in _METHODS else choice("method", name, names())]


def create(name: str, /, acquisition: Acquisition | None = None, **options: Any) -> Any:
    """Return a method with fresh, untrained weights.

    Args:
        name: The method's registered name, such as "unet".
        acquisition: The scans that it is to be trained for. Training sets it from its datamodule.
        options: The method's options. A network may be any `nn.Module`.

    >>> import torch
    >>> import ctlearn as ct
    >>> method = ct.create("unet", network=torch.nn.Conv2d(1, 1, 3, padding=1))
    >>> sum(weights.numel() for weights in method.parameters())
    10
    """
    method = call(name, find(name), options)
    if acquisition is not None:
        if not (isinstance(acquisition, Acquisition) and isinstance(method, LearnedMethod)):
            raise InputError("acquisition takes an Acquisition, and only a learned method has one.")
        method.acquisition = acquisition
    return method


def _modules() -> list[str]:
    return [module.name for module in pkgutil.iter_modules([str(Path(__file__).parents[1])])]
