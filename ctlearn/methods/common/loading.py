"""Methods to and from checkpoints."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from ctlearn.errors import InputError, about
from ctlearn.io.checkpoint import Checkpoint, plain_names, read_checkpoint, write_tensors
from ctlearn.methods.common import registry
from ctlearn.methods.common.base import PATIENTS, LearnedMethod, Method
from ctlearn.nets.registry import describe, import_path, uncompiled
from ctlearn.physics import Acquisition

STARTER_WEIGHTS = Path(__file__).parents[2] / "weights"


def load(method: str | os.PathLike[str], /, **options: Any) -> Method:
    """Return a reconstruction method by its name, or a trained model from its checkpoint.

    Args:
        method: A method's name, a checkpoint's path or a training run's folder. A learned method that is
            loaded by name has the pretrained weights that ship with ctlearn.
        options: The method's options, which override its defaults or the checkpoint's values.

    >>> import ctlearn as ct
    >>> method = ct.load("tv", strength=2)
    >>> method.reconstruct(ct.data.example_scan(views=20)).image.shape
    torch.Size([1, 48, 48])
    """
    named = isinstance(method, str) and method.isidentifier()
    if named and (not Path(method).exists() or method in registry.names()):
        if not issubclass(registry.find(str(method)), LearnedMethod):
            return registry.create(str(method), **options).eval()
        starter = STARTER_WEIGHTS / f"{method}.ckpt"
        if not starter.exists():
            raise InputError(f"{method} has no starter weights. Train it, and give its checkpoint's path.")
        pretrained = restore(read_checkpoint(starter), options)
        pretrained.tissue = PATIENTS  # so other materials are scaled to resemble water
        return pretrained
    path = checkpoint_path(method)
    with about(path):
        return restore(read_checkpoint(path), options)


def checkpoint_path(source: str | os.PathLike[str]) -> Path:
    """Return the file that a path names: itself, or the model in a training run's folder."""
    path = Path(source).expanduser()
    return path / "model.ckpt" if path.is_dir() else path


def save(method: LearnedMethod, path: str | os.PathLike[str]) -> None:
    """Write a learned method's weights, options, acquisition and training history, for `load` to read.

    A checkpoint holds no code. If a network's class is not registered, `load` needs an instance of it again,
    as in `ct.load(path, network=MyNet())`.

    Args:
        method: The learned method. Of a `ReconstructionModule`, give its `.method`.
        path: The checkpoint's file name.

    >>> import ctlearn as ct
    >>> ct.save(ct.create("unet", width=8), "model.ckpt")
    >>> ct.load("model.ckpt").options["width"]
    8
    """
    method = uncompiled(method)
    if not isinstance(method, LearnedMethod):
        raise InputError(f"A {type(method).__name__} has no weights to save. Of a module, give its .method.")
    write_tensors(snapshot(method).to_dict(), Path(path).expanduser())


def restore(checkpoint: Checkpoint, options: dict[str, Any], method: Method | None = None) -> LearnedMethod:
    """Return the stored method, which is built anew unless one is given to fill."""
    if method is None:
        for name, value in (checkpoint.options | options).items():
            if isinstance(value, dict) and set(value) == {"instance"}:
                raise InputError(
                    f"Its {name} is a {value['instance']}, which has no registered name to be rebuilt by. "
                    f"Give one again, as in ct.load(path, {name}=…)."
                )
        method = registry.create(checkpoint.method, **checkpoint.options | options)
    if not isinstance(method, LearnedMethod):
        raise InputError(f"It holds weights for {checkpoint.method}, which has none.")
    try:
        load_weights(method, checkpoint.weights)
    except RuntimeError as error:
        cause = (
            f"the options {', '.join(options)}, which change the network" if options else "its own options"
        )
        raise InputError(f"The stored weights do not fit {cause}.") from error
    method.acquisition = Acquisition.from_dict(checkpoint.acquisition) if checkpoint.acquisition else None
    method.history = checkpoint.history
    method.tissue = tuple(checkpoint.history.get("tissue", method.tissue))
    return method.eval()


def load_weights(method: LearnedMethod, weights: Mapping[str, Tensor]) -> None:
    """Fill a method with stored weights, whether or not its networks are compiled."""
    own_names = dict(zip(plain_names(method.state_dict()), method.state_dict(), strict=True))
    method.load_state_dict({own_names.get(name, name): values for name, values in weights.items()})


def snapshot(method: LearnedMethod) -> Checkpoint:
    weights = {name: values.detach().cpu() for name, values in plain_names(method.state_dict()).items()}
    name = vars(type(method)).get("name", import_path(type(method)))
    acquisition = method.acquisition.to_dict() if method.acquisition else {}
    return Checkpoint(name, storable(method.options), acquisition, weights, method.history)


def storable(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return options as tensors and plain containers. Any other object becomes {instance: class}."""

    def plain(value: Any) -> Any:
        if isinstance(value, nn.Module):
            value = describe(value) or value
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, np.generic | np.ndarray | os.PathLike):
            return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()
        if type(value) in (bool, int, float, str, Tensor, type(None)):
            return value
        raise TypeError

    found = {}
    for name, value in options.items():
        try:
            found[name] = plain(value)
        except TypeError:
            found[name] = {"instance": import_path(type(uncompiled(value)))}
    return found
