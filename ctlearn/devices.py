"""How tensors get from the host to a GPU.

Geometry is worked out on the CPU in float64, and its tables are sent to wherever the data is.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")
_MOST_PINNED = 1 << 26  # bytes: torch never returns pinned memory, and a larger copy outlasts any wait
_DERIVED: WeakKeyDictionary[torch.UntypedStorage, dict[Hashable, Any]] = WeakKeyDictionary()


def on_host(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function's new tensors on the CPU unless it names a device, whatever torch's default is."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling() or torch.empty(0).is_cpu:
            return function(*args, **kwargs)
        with torch.device("cpu"):
            return function(*args, **kwargs)

    return wrapped


def is_traced() -> bool:
    """Return whether torch.compile or torch.func is at work, whose tensors have no memory of their own."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def send(values: Tensor, device: torch.device | str, dtype: torch.dtype | None = None) -> Tensor:
    """Return values on a device, without waiting for its queued work. Apple's GPU gets float64 as float32."""
    device = torch.device(device)
    dtype = dtype or values.dtype
    if device.type == "mps" and dtype == torch.float64:
        dtype = torch.float32
    values = values.to(dtype)
    if device.type == "cuda" and values.is_cpu and not is_traced() and values.nbytes <= _MOST_PINNED:
        values = values.contiguous().pin_memory()  # only a copy from pinned memory is queued
    return values.to(device, non_blocking=device.type == "cuda")


def derived(table: Tensor, key: Hashable, build: Callable[[], R]) -> R:
    """Return what `build` makes of a constant table. It is built once for each key, and freed with the table.

    The result must not share the table's memory, or neither would ever be freed.
    """
    storage = table.untyped_storage()
    results = _DERIVED.get(storage)
    if results is None:
        results = _DERIVED[storage] = {}
    key = (key, table.storage_offset(), table.shape, table.stride())
    if key not in results:
        # Outside inference mode, or training could not use what validation has built.
        with torch.inference_mode(False), torch.no_grad():
            results[key] = build()
    return results[key]


def resident(table: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return a constant table on a device. It is sent once, and its copy lives for as long as it does."""
    if is_traced():
        return send(table, device, dtype)
    dtype = dtype or table.dtype
    if table.device == device and table.dtype == dtype:
        return table.detach().contiguous()
    return derived(
        table,
        (device, dtype),
        lambda: send(table.detach().clone(memory_format=torch.contiguous_format), device, dtype),
    )


def synchronize(values: Tensor) -> None:
    """Wait until a GPU has computed these values, and all that was queued before them."""
    if not values.is_cpu and values.numel():
        values[(0,) * values.ndim].item()
