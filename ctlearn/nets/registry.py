"""Networks by name, so that a config or a checkpoint can choose one without importing anything it likes."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from ctlearn.errors import InputError, call, choice
from ctlearn.nets.plain_unet import PlainUNet
from ctlearn.nets.unet import UNet
from ctlearn.nets.vsr_net import VSRNet

# A checkpoint chooses their arguments, so only those that can load no file and fetch no weights are here.
_MONAI = ("AttentionUnet", "BasicUNet", "SegResNet", "UNet")
_NETWORKS: dict[int, dict[str, Callable[..., nn.Module]]] = {
    2: {"unet": UNet, "plain_unet": PlainUNet},
    3: {"vsr_net": VSRNet},
}
_CHANNELS = {2: 1, 3: 4}


def register_network(name: str, network: Callable[..., nn.Module], ndim: int = 2) -> None:
    """Let `name` stand for a class from (batch, 1, y, x) or (batch, 4, z, y, x) to one channel."""
    _NETWORKS[ndim][name] = network


def build(spec: Mapping[str, Any], ndim: int = 2) -> nn.Module:
    """From a `name`, which is "unet" or "vsr_net" if left out, and that network's arguments."""
    known = _NETWORKS[ndim]
    if not isinstance(spec, Mapping):
        raise InputError(f"A network is given as {{name: {next(iter(known))}, width: 24}}, but is {spec!r}.")
    options = dict(spec)
    name = choice(
        "network", options.pop("name", next(iter(known))), [*known, *(f"monai.{n}" for n in _MONAI)]
    )
    if name in known:
        network = known[name]
    else:
        from monai.networks import nets

        network = getattr(nets, name.removeprefix("monai."))
        options = {"spatial_dims": ndim, "in_channels": _CHANNELS[ndim], "out_channels": 1} | options
    built: nn.Module = call(name, network, options)
    return built
