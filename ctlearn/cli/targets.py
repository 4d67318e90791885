"""Objects that a config names by `_target_`. Only the user's own config is read so, never a checkpoint."""

import inspect
from functools import partial
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from ctlearn.errors import InputError
from ctlearn.io.checkpoint import read_checkpoint
from ctlearn.methods import Method, load
from ctlearn.methods.common.loading import checkpoint_path
from ctlearn.nets.registry import MONAI_NETWORKS, register_network


def instantiate(value: Any, later: bool = False) -> Any:
    """Return `value` with each {_target_: module.Name, …} in it called with its other entries.

    With `later`, or its entry `_partial_`, the call waits for further arguments, as an optimiser's does.
    """
    if isinstance(value, list):
        return [instantiate(item) for item in value]
    if not isinstance(value, dict):
        return value
    options = {name: instantiate(item) for name, item in value.items()}
    if "_target_" not in options:
        return options
    target, later = find(options.pop("_target_")), options.pop("_partial_", later)
    make = partial(target, *options.pop("_args_", ()), **options)
    try:
        if later:
            inspect.signature(target).bind_partial(**options)
        return make if later else make()
    except Exception as error:  # other libraries refuse their arguments in many ways
        raise InputError(f"{value['_target_']}: {' '.join(str(error).split())}") from error


def instance_or_function(value: dict[str, Any]) -> Any:
    """Return an instance if the `_target_` is a class, and else that function with its options filled in."""
    return instantiate(value, later=not isinstance(find(value["_target_"]), type))


def has_target(value: Any) -> bool:
    return isinstance(value, dict) and "_target_" in value


def find(path: Any) -> Any:
    try:
        return get_object(str(path))
    except (ImportError, ValueError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"The _target_ {path} cannot be imported: {cause}. Is it on PYTHONPATH?") from error


def register_targets(options: dict[str, Any]) -> dict[str, Any]:
    """Return a method's options with each network's `_target_` registered, and replaced by a name.

    A checkpoint can hold that name.
    """
    named = dict(options)
    for key, value in options.items():
        if has_target(value):
            arguments = dict(value)
            network = find(name := arguments.pop("_target_"))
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
    if targets := [key for key, value in options.items() if has_target(value)]:
        stored = stored_options(source)
        for key in targets:
            # Of a network that was not registered, a checkpoint knows only the class.
            if isinstance(arguments := stored.get(key), dict) and set(arguments) != {"instance"}:
                named[key] = arguments | named[key]
    return load(source, **named)


def stored_options(source: str | Path) -> dict[str, Any]:
    """Return the options in a checkpoint or in a training run's folder. A method's name has none."""
    path = checkpoint_path(source)
    return read_checkpoint(path).options if path.is_file() else {}
