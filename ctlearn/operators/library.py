"""The kernels as `torch.library` operators, which gives them autograd, `torch.compile` and the meta device.

Each operator is linear and carries a `transpose` flag, so its gradient is itself with the flag flipped.
"""

import math
import typing
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctlearn.errors import InputError, dims
from ctlearn.operators import backends
from ctlearn.operators.backends.selection import select
from ctlearn.operators.plans import Rays, Views

_SCHEMA_TYPES = {
    Tensor: "Tensor",
    int: "int",
    float: "float",
    bool: "bool",
    list[int]: "int[]",
    list[float]: "float[]",
}


def _register(name: str, plan_type: Any) -> None:
    """Define ctlearn::name(data, backend, transpose, *plan) on the backends' `name` and `name_transpose`."""
    operator = f"ctlearn::{name}"
    fields = (f"{_SCHEMA_TYPES[kind]} {field}" for field, kind in typing.get_type_hints(plan_type).items())
    torch.library.define(
        operator, f"(Tensor data, str backend, bool transpose, {', '.join(fields)}) -> Tensor"
    )

    def run(data: Tensor, backend: str, transpose: bool, *fields: Any) -> Tensor:
        function, plan = f"{name}_transpose" if transpose else name, plan_type(*fields)
        with torch.autocast(data.device.type, enabled=False):
            return select(backend, function, data, plan)(data.detach().contiguous(), plan)

    def fake(data: Tensor, backend: str, transpose: bool, *fields: Any) -> Tensor:
        return data.new_empty(data.shape[0], *_shapes(plan_type(*fields), transpose)[1])

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.backend, ctx.transpose, *ctx.fields = inputs

    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        flipped = getattr(torch.ops.ctlearn, name)(grad, ctx.backend, not ctx.transpose, *ctx.fields)
        return flipped, *[None] * (2 + len(ctx.fields))

    torch.library.impl(operator, "default", run)
    torch.library.register_fake(operator, fake)
    torch.library.register_autograd(operator, backward, setup_context=remember)


def _shapes(plan: Rays | Views, transpose: bool) -> tuple[list[int], list[int]]:
    """The shapes that go in and come out, without the batch."""
    from_image = isinstance(plan, Rays) != transpose
    return (plan.shape, plan.sinogram_shape) if from_image else (plan.sinogram_shape, plan.shape)


_register("project", Rays)
_register("backproject", Views)


def apply(plan: Rays | Views, data: Tensor, backend: str, transpose: bool = False) -> Tensor:
    """Run a plan's operator over the leading dimensions of checked data."""
    shape_in, shape_out = _shapes(plan, transpose)
    leading = data.shape[: -len(shape_in)]
    data = data.reshape(math.prod(leading), *shape_in)
    if isinstance(plan, Views):
        result = torch.ops.ctlearn.backproject(data, backend, transpose, *plan)
    elif plan.frames.requires_grad and torch.is_grad_enabled():
        # Only the reference is written in tensor operations, which autograd can follow to the poses.
        reference = backends.load("torch")
        result = (reference.project_transpose if transpose else reference.project)(data, plan)
    else:
        result = torch.ops.ctlearn.project(data, backend, transpose, plan.frames.detach(), *plan[1:])
    return torch.reshape(result, (*leading, *shape_out))


def as_tensor(data: Any) -> Tensor:
    """A float64 tensor for float64 input, else a float32 one: sums need more than half precision."""
    if not isinstance(data, Tensor):
        array = np.asarray(data)
        if array.dtype.kind not in "biuf":
            raise InputError(f"Expected an array of real numbers, but got one of {array.dtype}.")
        dtype = np.float64 if array.dtype.kind == "f" and array.dtype.itemsize >= 8 else np.float32
        array = np.require(array, dtype, ["C", "W"])
        # NumPy calls a flipped axis of length one contiguous, but torch refuses its negative stride.
        return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
    if data.is_complex():
        raise InputError(f"Expected an array of real numbers, but got one of {data.dtype}.")
    return data if data.dtype == torch.float64 else data.float()


def as_image(data: Any, shape: tuple[int, ...]) -> Tensor:
    image = as_tensor(data)
    if tuple(image.shape[-len(shape) :]) != shape:
        raise InputError(
            f"The image is {dims(image.shape)}, but its last axes must match the grid's {dims(shape)}."
        )
    return image


def as_sinogram(data: Any, shape: tuple[int, ...]) -> Tensor:
    sinogram = as_tensor(data)
    found = tuple(sinogram.shape[-len(shape) :])
    if found != shape:
        axes = ["views", "bins"] if len(shape) == 2 else ["views", "rows", "bins"]
        wanted = " × ".join(f"{n} {axis}" for n, axis in zip(shape, axes, strict=True))
        hint = " Its axes seem to be in another order." if sorted(found) == sorted(shape) else ""
        raise InputError(f"The sinogram is {dims(sinogram.shape)}, but the geometry has {wanted}.{hint}")
    return sinogram
