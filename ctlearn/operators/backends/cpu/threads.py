"""Runs `nogil` kernels on as many threads as torch uses.

A plain pool stands in for OpenMP, which hangs in a DataLoader worker that was forked after its first use.
"""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache

T = TypeVar("T")


class _OptionalCache(FunctionCache):
    """numba's cache, except that a full disk or quota only costs the next process its compile time."""

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if there is somewhere to write."""
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}
    compiled = numba.njit(**options)(function)
    # numba's cache does not record bounds checking, so checked and unchecked code must not share it.
    if not numba.config.BOUNDSCHECK:  # type: ignore[attr-defined]
        with suppress(RuntimeError):  # no folder can be written to
            compiled._cache = _OptionalCache(function)
    return compiled  # type: ignore[no-any-return]


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that allocates nothing, and so need not count references to arrays at every call and slice."""
    return kernel(function, _nrt=False)


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, "ctlearn")


def run(task: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    items, threads = list(items), torch.get_num_threads()
    if threads == 1 or len(items) == 1:
        return [task(item) for item in items]
    return list(_pool(os.getpid(), threads).map(task, items))


def split(total: int, most: int) -> list[slice]:
    """range(total) in even parts of at most `most`, the same number of them for every thread."""
    threads = torch.get_num_threads()
    parts = min(total, threads * -(-total // (threads * max(1, most))))
    return [slice(*ends) for ends in pairwise(total * k // parts for k in range(parts + 1))]


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that fewer vector loads straddle two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    first = -raw.ctypes.data % 64
    return raw[first : first + size].view(dtype).reshape(shape)
