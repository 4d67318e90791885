"""Objects that a config names by `_target_`. Only the user's own config is read so, never a checkpoint."""

import inspect
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import InstantiationException

from ctlearn.errors import InputError
from ctlearn.io.checkpoint import read_checkpoint
from ctlearn.methods import Method, load, register
from ctlearn.methods.common.loading import checkpoint_path
from ctlearn.nets.registry import MONAI_NETWORKS, import_path, register_network


def instantiate(value: Any, later: bool = False) -> Any:
    """Return `value` with each {_target_: module.Name, …} in it called with its other entries.

    With `later`, or its entry `_partial_`, the call waits for further arguments, as an optimiser's does.
    """
    if isinstance(value, list):
        return [instantiate(item) for item in value]
    if not has_target(value):
        return {name: instantiate(item) for name, item in value.items()} if isinstance(value, dict) else value
    target = find(value["_target_"])
    try:
        made = hydra.utils.instantiate({"_partial_": later} | value, _convert_="all")
        if isinstance(made, partial):
            inspect.signature(target).bind_partial(**made.keywords)
        return made
    except (InstantiationException, TypeError) as error:
        raise InputError(f"{value['_target_']}: {' '.join(str(error.__cause__ or error).split())}") from error


def instance_or_function(value: dict[str, Any]) -> Any:
    """Return an instance if the `_target_` is a class, and else that function with its options filled in."""
    return instantiate(value, later=not isinstance(find(value["_target_"]), type))


def has_target(value: Any) -> bool:
    return isinstance(value, dict) and "_target_" in value


def find(path: Any) -> Any:
    try:
        return hydra.utils.get_object(str(path))
    except (ImportError, ValueError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"The _target_ {path} cannot be imported: {cause}. Is it on PYTHONPATH?") from error


def named_method(options: dict[str, Any]) -> dict[str, Any]:
    """Return a method's options with its own `_target_` registered, and replaced by a `name`."""
    options = dict(options)
    if has_target(options):
        path = options.pop("_target_")
        method = find(path)
        if not (isinstance(method, type) and issubclass(method, Method)):
            raise InputError(
                f"The _target_ of a method is a subclass of ct.methods.Method, but {path} is not."
            )
        options["name"] = vars(method).get("name", import_path(method))
        register(options["name"])(method)
    return options


def register_targets(options: dict[str, Any]) -> dict[str, Any]:
    """Return a method's options with each `_target_` registered, and replaced by a name.

    A checkpoint can hold that name.
    """
    named = named_method(options)
    for key, value in options.items():
        if has_target(value):
            arguments = dict(value)
            name = arguments.pop("_target_")
            network = find(name)
            if name.startswith("monai.") and network.__name__ in MONAI_NETWORKS:
                name = f"monai.{network.__name__}"
            else:
                for ndim in (2, 3):
                    register_network(name, network, ndim)
            named[key] = arguments | {"name": name}
    return named


def load_method(source: str | Path, options: dict[str, Any]) -> Method:
    """Return what `ct.load` does, where a `_target_` may name the class of a checkpoint's network.

    That network gets the arguments that the checkpoint stores, and those given beside the `_target_`.
    """
    named = register_targets(options)
    if has_target(options):
        name = named.pop("name")
        source = source if checkpoint_path(source).is_file() else name
    targets = [key for key, value in options.items() if has_target(value)]
    if targets:
        stored = stored_options(source)
        for key in targets:
            # Of a network that was not registered, a checkpoint knows only the class.
            arguments = stored.get(key)
            if isinstance(arguments, dict) and set(arguments) != {"instance"}:
                named[key] = arguments | named[key]
    return load(source, **named)


def stored_options(source: str | Path) -> dict[str, Any]:
    """Return the options in a checkpoint or in a training run's folder. A method's name has none."""
    path = checkpoint_path(source)
    return read_checkpoint(path).options if path.is_file() else {}
