"""Objects that a config names by `_target_`. Only the user's own config is read so, never a checkpoint."""

import inspect
from functools import partial
from typing import Any

from hydra.utils import get_object

from ctlearn.errors import InputError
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


def find(path: Any) -> Any:
    try:
        return get_object(str(path))
    except (ImportError, ValueError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"The _target_ {path} cannot be imported: {cause}. Is it on PYTHONPATH?") from error


def register_targets(options: dict[str, Any], stored: bool = False) -> dict[str, Any]:
    """Return a method's options with each network's `_target_` registered, and replaced by a name.

    A checkpoint can hold that name. If the method is `stored` in one, a lone `_target_` keeps its arguments.
    """
    named = dict(options)
    for key, value in options.items():
        if isinstance(value, dict) and "_target_" in value:
            arguments = dict(value)
            network = find(name := arguments.pop("_target_"))
            if name.startswith("monai.") and network.__name__ in MONAI_NETWORKS:
                name = f"monai.{network.__name__}"
            else:
                for ndim in (2, 3):
                    register_network(name, network, ndim)
            named[key] = arguments | {"name": name}
            if stored and not arguments:
                del named[key]
    return named
