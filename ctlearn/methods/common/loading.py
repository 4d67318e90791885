"""Methods to and from checkpoints."""

import os
from pathlib import Path
from typing import Any

from ctlearn.errors import InputError, about
from ctlearn.io.checkpoint import Checkpoint, read_checkpoint
from ctlearn.methods.common import registry
from ctlearn.methods.common.base import LearnedMethod, Method
from ctlearn.physics import Acquisition

STARTER_WEIGHTS = Path(__file__).parents[2] / "weights"


def load(method: str | os.PathLike[str], /, **options: Any) -> Method:
    """A method from its name or from a checkpoint's path. Keywords override its options.

    A learned method that is loaded by name has the starter weights.
    """
    if (
        isinstance(method, str)
        and method.isidentifier()
        and (not Path(method).exists() or method in registry.names())
    ):
        if not issubclass(registry.find(method), LearnedMethod):
            return registry.create(method, options).eval()
        if not (starter := STARTER_WEIGHTS / f"{method}.ckpt").exists():
            raise InputError(f"{method} has no starter weights. Train it, and give its checkpoint's path.")
        method = starter
    path = Path(method) / "model.ckpt" if Path(method).is_dir() else Path(method)
    with about(path):
        return restore(read_checkpoint(path), options)


def restore(checkpoint: Checkpoint, options: dict[str, Any]) -> LearnedMethod:
    method = registry.create(checkpoint.method, checkpoint.options | options)
    if not isinstance(method, LearnedMethod):
        raise InputError(f"It holds weights for {checkpoint.method}, which has none.")
    try:
        method.load_state_dict(checkpoint.weights)
    except RuntimeError as error:
        cause = (
            f"the options {', '.join(options)}, which change the network" if options else "its own options"
        )
        raise InputError(f"The stored weights do not fit {cause}.") from error
    method.acquisition, method.history = Acquisition.from_dict(checkpoint.acquisition), checkpoint.history
    return method.eval()


def snapshot(method: LearnedMethod) -> Checkpoint:
    weights = {name: values.detach().cpu() for name, values in method.state_dict().items()}
    return Checkpoint(method.name, method.options, method.acquisition.to_dict(), weights, method.history)
