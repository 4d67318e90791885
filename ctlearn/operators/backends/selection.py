"""The choice of a backend for one call."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctlearn.errors import InputError
from ctlearn.operators.backends import first_use, load
from ctlearn.operators.plans import Rays, Views


def select(name: str, function: str, data: Tensor, plan: Rays | Views) -> Callable[..., Any]:
    """Return the function that runs `data`: that of the backend asked for, if it can."""
    name = choose(name, function, data, plan)
    kernel: Callable[..., Any] = getattr(load(name), function)
    if name != "numba" or data.is_cpu:
        return kernel
    if function == "project_gradient":  # whose results belong on the CPU
        return lambda images, sinograms, rays: kernel(images.cpu(), sinograms.cpu(), rays)
    return lambda values, plan: kernel(values.cpu(), plan).to(values.device)


def choose(name: str, function: str, data: Tensor, plan: Rays | Views) -> str:
    """Return the name of the backend that runs a call, and warn once if a GPU's work goes to the CPU.

    Where no GPU kernel can run, numba stands in. Its two copies cost less than the torch backend would: that
    lists every entry of the matrix in memory, with thousands of launches and waits for one projection.
    """
    if name in ("numba", "torch", "fourier"):
        return name
    if name == "auto" or (name == "torch_radon" and function not in ("project", "project_transpose")):
        if not data.is_cuda:  # ROCm is "cuda" too
            return "numba" if data.is_cpu else _fall_back(data.device, "there are no kernels for that device")
        name = "triton"
    if name == "triton" and not (data.is_cuda or os.environ.get("TRITON_INTERPRET") == "1"):
        raise InputError(
            f"The triton backend runs on an NVIDIA or AMD GPU, but the data is on {data.device}."
        )
    if not data.shape[0]:
        return "torch"
    if data.dtype != torch.float32:
        return "numba" if data.is_cpu else _fall_back(data.device, f"{name} takes float32 only")
    fault = first_use.fault(name, function, data, plan)
    return name if fault is None else _fall_back(data.device, fault)


@functools.cache
def _fall_back(device: torch.device, cause: str) -> str:
    warnings.warn(
        f"Data on {device} is projected on the CPU, by the numba backend, because {cause}. "
        "Networks still run on the device. ctlearn-check times both.",
        RuntimeWarning,
        stacklevel=2,
    )
    return "numba"
