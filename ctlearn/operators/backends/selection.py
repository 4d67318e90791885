"""The choice of a backend for one call."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.operators.backends import first_use, load
from ctlearn.operators.plans import Rays, Views


def select(name: str, function: str, data: Tensor, plan: Rays | Views) -> Callable[[Tensor, Any], Tensor]:
    """The function that runs `data`: that of the backend asked for, if it can."""
    if name == "auto" or (name == "torch_radon" and isinstance(plan, Views)):
        name = {"cpu": "numba", "cuda": "triton"}.get(data.device.type, "torch")  # ROCm is "cuda" too
    interpreted = name == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    if (name == "numba" and not data.is_cpu) or (name == "triton" and not (data.is_cuda or interpreted)):
        wanted = "the CPU" if name == "numba" else "an NVIDIA or AMD GPU"
        raise InputError(f"The {name} backend runs on {wanted}, but the data is on {data.device}.")
    if name in ("triton", "torch_radon") and (
        data.dtype != torch.float32 or not data.shape[0] or not first_use.passes(name, function, data, plan)
    ):
        name = "torch"
    return getattr(load(name), function)
