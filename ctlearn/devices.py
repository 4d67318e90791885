"""How tensors get from the host to a GPU.

Geometry is worked out on the CPU in float64, and its tables are sent to wherever the data is.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")
_COPIES: WeakKeyDictionary[torch.UntypedStorage, dict[tuple[Any, ...], Tensor]] = WeakKeyDictionary()


def on_host(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function's new tensors on the CPU unless it names a device, whatever torch's default is."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling() or torch.empty(0).is_cpu:
            return function(*args, **kwargs)
        with torch.device("cpu"):
            return function(*args, **kwargs)

    return wrapped


def send(values: Tensor, device: torch.device | str, dtype: torch.dtype | None = None) -> Tensor:
    """Return values on a device, without waiting for its queued work. Apple's GPU gets float64 as float32."""
    device, dtype = torch.device(device), dtype or values.dtype
    if device.type == "mps" and dtype == torch.float64:
        dtype = torch.float32
    return values.to(dtype).to(device, non_blocking=device.type == "cuda")


def resident(table: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return a constant table on a device. It is sent once, and its copy lives for as long as it does."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return send(table, device, dtype)  # a traced tensor has no storage to be known by
    table, dtype = table.detach(), dtype or table.dtype
    if table.device == device and table.dtype == dtype:
        return table.contiguous()
    copies = _COPIES.setdefault(table.untyped_storage(), {})
    key = (table.storage_offset(), table.shape, table.stride(), device, dtype)
    if key not in copies:
        with torch.inference_mode(False):  # or training could not use what validation has sent
            copies[key] = send(table.clone(memory_format=torch.contiguous_format), device, dtype)
    return copies[key]


def synchronize(values: Tensor) -> None:
    """Wait until a GPU has computed these values, and all that was queued before them."""
    if not values.is_cpu and values.numel():
        values[(0,) * values.ndim].item()
