"""What the Triton kernels share: how they are compiled, and how their data is laid out."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ctlearn.operators.backends.variants import lane_count

OPTIONS = {"enable_fp_fusion": True}  # multiply-adds, which Triton 3.10 no longer fuses by default


def kernel(function: Callable[..., Any]) -> Any:
    """Compile once for all sizes. Left alone, Triton compiles again for sizes of 1 and multiples of 16."""
    sizes = [name for name, kind in function.__annotations__.items() if kind is tl.int32]
    return triton.jit(function, do_not_specialize=sizes)


def launch(kernel: Any, programs: tuple[int, int], data: Tensor, *arguments: Any, **options: Any) -> None:
    """Run on the GPU that holds `data`, the kernel's first argument, which may not be the current one."""
    with torch.cuda.device(data.device) if data.is_cuda else nullcontext():
        kernel[programs](data, *arguments, **options, **OPTIONS)


def to_lanes(batch: Tensor) -> Tensor:
    """(item, …) as a view of shape (group, …, lane)."""
    return batch.unflatten(0, (-1, lane_count(len(batch)))).movedim(1, -1)


def from_lanes(groups: Tensor) -> Tensor:
    return groups.movedim(-1, 1).contiguous().flatten(0, 1)
