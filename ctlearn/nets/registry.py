"""Networks by name, so that a config or a checkpoint can choose one without importing anything it likes."""

import functools
import inspect
from collections.abc import Callable, Mapping
from importlib.metadata import entry_points
from typing import Any

import torch
from torch import nn

from ctlearn.errors import InputError, call, choice
from ctlearn.nets.plain_unet import PlainUNet
from ctlearn.nets.red_cnn import REDCNN
from ctlearn.nets.rfcan import RFCAN
from ctlearn.nets.unet import UNet
from ctlearn.nets.vsr_net import VSRNet

# A checkpoint chooses their arguments, so only those that can load no file and fetch no weights are here.
MONAI_NETWORKS = (
    *("AttentionUnet", "AutoEncoder", "BasicUNet", "BasicUNetPlusPlus", "DynUNet", "HighResNet", "MedNeXt"),
    *("RegUNet", "SegResNet", "SegResNetDS", "SwinUNETR", "UNETR", "UNet", "VNet"),
)
_NETWORKS: dict[int, dict[str, Callable[..., nn.Module]]] = {2: {}, 3: {}}
_CHANNELS = {2: 1, 3: 4}


def register_network(name: str, network: Callable[..., nn.Module], ndim: int = 2) -> None:
    """Give a network's class a name, so that configs can choose it and `ct.load` can rebuild it.

    Args:
        name: The name, as in `network={"name": name, ...}`. The other keys are the class's arguments.
        network: A class that maps from (batch, 1, y, x), or in 3D from (batch, 4, z, y, x), to one channel.
        ndim: 2, or 3 for a prior of `vsr`.

    >>> import torch
    >>> import ctlearn as ct
    >>> class Smoother(torch.nn.Conv2d):
    ...     def __init__(self, size=3):
    ...         super().__init__(1, 1, size, padding="same")
    >>> ct.nets.register_network("smoother", Smoother)
    >>> ct.nets.build({"name": "smoother", "size": 5}).kernel_size
    (5, 5)
    """
    if ndim not in _NETWORKS:
        raise InputError(f"ndim is 2 or 3, but is {ndim!r}.")
    _NETWORKS[ndim][name] = network
    if isinstance(network, type):
        record_arguments(network)


def build(spec: Mapping[str, Any] | nn.Module, ndim: int = 2) -> nn.Module:
    """Return the network for a `name`, by default "unet" or "vsr_net", and arguments. A module is its own."""
    if isinstance(spec, nn.Module):
        return spec
    known = _NETWORKS[ndim]
    if not isinstance(spec, Mapping):
        raise InputError(f"A network is an nn.Module or {{name: {next(iter(known))}, …}}, but is {spec!r}.")
    options = dict(spec)
    name = str(options.pop("name", next(iter(known))))
    if name not in known and name.removeprefix("monai.") in MONAI_NETWORKS and "." in name:
        from monai.networks import nets

        network = getattr(nets, name.removeprefix("monai."))
        options = {"spatial_dims": ndim, "in_channels": _CHANNELS[ndim], "out_channels": 1} | options
    else:
        network = _find(name, known)
    try:
        return call(name, network, options)  # type: ignore[no-any-return]
    except (AssertionError, TypeError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"{name}: {error}") from None


def describe(network: nn.Module) -> dict[str, Any] | None:
    """Return what `build` needs to make this network again, if its class is registered."""
    network = uncompiled(network)
    names = [name for known in _NETWORKS.values() for name, cls in known.items() if cls is type(network)]
    arguments = vars(network).get("_arguments")
    return {"name": names[0], **arguments} if names and arguments is not None else None


def uncompiled(network: Any) -> Any:
    """Return the module inside what `torch.compile` returned. Anything else is returned as it is."""
    return getattr(network, "_orig_mod", network)


def compile_networks(module: nn.Module) -> None:
    """Compile the networks in a method, or in a part of one, in place, so that the weights keep their names.

    The physics around them stays as it is, since it would break the graph again and again.
    """
    wrapper = any(cls.__module__.startswith("ctlearn.methods") for cls in type(module).__mro__)
    if wrapper or isinstance(module, nn.ModuleList | nn.ModuleDict):
        for child in module.children():
            compile_networks(child)
    elif uncompiled(module) is module and "forward" not in vars(module) and list(module.parameters()):
        forward = module.forward  # Module.compile would pass over a plain nn.Sequential
        module.forward = torch.compile(lambda *inputs, **named: forward(*inputs, **named))


def load_plugins() -> None:
    """Import the modules that installed packages name under these entry points, which register their own."""
    for group in ("ctlearn.methods", "ctlearn.networks"):
        for plugin in entry_points(group=group):
            plugin.load()


def record_arguments(cls: Any) -> None:
    """Have the instances of a class keep their constructor's arguments by name, as `_arguments`."""
    init = cls.__init__

    @functools.wraps(init)
    def recording(self: Any, *args: Any, **kwargs: Any) -> None:
        init(self, *args, **kwargs)
        named = [
            p.name for p in inspect.signature(init).parameters.values() if p.kind is not p.VAR_POSITIONAL
        ]
        vars(self)["_arguments"] = dict(zip(named[1:], args, strict=False)) | kwargs

    cls.__init__ = recording


def import_path(cls: Any) -> str:
    return f"{cls.__module__}.{getattr(cls, '__qualname__', '')}"


def _find(name: str, known: Mapping[str, Callable[..., nn.Module]]) -> Callable[..., nn.Module]:
    if name not in known:
        load_plugins()
    by_path = {import_path(cls): cls for cls in known.values()} | dict(known)
    if name not in by_path and "." in name and not name.startswith("monai."):
        raise InputError(
            f"Unknown network {name!r}: a name imports no code. If you trust it, pass its class to "
            f"ct.nets.register_network, or give it as the network's _target_ on the command line."
        )
    return by_path[
        name
        if name in by_path
        else choice("network", name, [*known, *(f"monai.{n}" for n in MONAI_NETWORKS)])
    ]


register_network("unet", UNet)
register_network("plain_unet", PlainUNet)
register_network("red_cnn", REDCNN)
register_network("rfcan", RFCAN)
register_network("u2", functools.partial(UNet, width=32, levels=2))  # as in the preset dl_piccs_paper
register_network("vsr_net", VSRNet, ndim=3)
