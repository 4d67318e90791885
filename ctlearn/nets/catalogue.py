"""Networks by name, so that a config or a checkpoint can choose one without importing anything it likes."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from ctlearn.errors import InputError, call, choice
from ctlearn.nets.plain_unet import PlainUNet
from ctlearn.nets.unet import UNet

# A checkpoint chooses their arguments, so only those that can load no file and fetch no weights are here.
_MONAI = ("AttentionUnet", "BasicUNet", "SegResNet", "UNet")
_NETWORKS: dict[str, Callable[..., nn.Module]] = {"unet": UNet, "plain_unet": PlainUNet}


def register_network(name: str, network: Callable[..., nn.Module]) -> None:
    """Let `name` stand for a class that maps (batch, 1, y, x) to a correction of the same shape."""
    _NETWORKS[name] = network


def build(spec: Mapping[str, Any]) -> nn.Module:
    """From a `name`, which is "unet" if left out, and that network's arguments."""
    if not isinstance(spec, Mapping):
        raise InputError(f"A network is given as {{name: unet, width: 24}}, but is {spec!r}.")
    options = dict(spec)
    name = choice("network", options.pop("name", "unet"), [*_NETWORKS, *(f"monai.{n}" for n in _MONAI)])
    if name in _NETWORKS:
        network = _NETWORKS[name]
    else:
        from monai.networks import nets

        network = getattr(nets, name.removeprefix("monai."))
        options = {"spatial_dims": 2, "in_channels": 1, "out_channels": 1} | options
    built: nn.Module = call(name, network, options)
    return built
