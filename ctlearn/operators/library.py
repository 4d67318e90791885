"""The kernels as `torch.library` operators, which gives them autograd, `torch.compile` and the meta device.

Each operator is linear and carries a `transpose` flag, so its gradient is itself with the flag flipped.
`torch.library` has no forward mode, so forward mode, `torch.func` and gradients by the geometry go through an
autograd Function instead. A call that needs none of this skips both, which take longer than a small kernel.
"""

import math
import typing
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import TransformType, get_interpreter_stack
from torch.autograd import forward_ad

from ctlearn.devices import is_traced
from ctlearn.errors import InputError, dims
from ctlearn.operators.backends import reference
from ctlearn.operators.backends.selection import select
from ctlearn.operators.plans import Rays, Views, sinogram_shape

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
        # Autograd would forbid changing the result in place if it were a view of a kernel's buffer.
        return _kernel(data.detach(), backend, transpose, plan_type(*fields)).detach()

    def fake(data: Tensor, backend: str, transpose: bool, *fields: Any) -> Tensor:
        return data.new_empty(data.shape[0], *_shapes(plan_type(*fields), transpose)[1])

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.backend, ctx.transpose, *ctx.fields = inputs

    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        flipped = _call(grad, ctx.backend, not ctx.transpose, plan_type(*ctx.fields))
        return flipped, *[None] * (2 + len(ctx.fields))

    def vmap(info: Any, in_dims: tuple[Any, ...], data: Tensor, *others: Any) -> tuple[Tensor, int]:
        return _in_one_batch(lambda batch: getattr(torch.ops.ctlearn, name)(batch, *others), data, in_dims[0])

    torch.library.impl(operator, "default", run)
    torch.library.register_fake(operator, fake)
    torch.library.register_autograd(operator, backward, setup_context=remember)
    torch.library.register_vmap(operator, vmap)


def _shapes(plan: Rays | Views, transpose: bool) -> tuple[list[int], list[int]]:
    """Return the shapes that go in and come out, without the batch."""
    from_image = isinstance(plan, Rays) != transpose
    return (plan.shape, sinogram_shape(plan)) if from_image else (sinogram_shape(plan), plan.shape)


_register("project", Rays)
_register("backproject", Views)


def apply(plan: Rays | Views, data: Tensor, backend: str, transpose: bool = False) -> Tensor:
    """Run a plan's operator over the leading dimensions of checked data."""
    shape_in, shape_out = _shapes(plan, transpose)
    leading = data.shape[: -len(shape_in)]
    call = _kernel if _is_plain(data, plan) else _call
    if len(leading) == 1:
        return call(data, backend, transpose, plan)
    result = call(data.reshape(math.prod(leading), *shape_in), backend, transpose, plan)
    return torch.reshape(result, (*leading, *shape_out))


def _kernel(data: Tensor, backend: str, transpose: bool, plan: Rays | Views) -> Tensor:
    name = "project" if isinstance(plan, Rays) else "backproject"
    function = select(backend, f"{name}_transpose" if transpose else name, data, plan)
    data = data.contiguous()
    if not torch._C._is_any_autocast_enabled():
        return function(data, plan)  # type: ignore[no-any-return]
    with torch.autocast(data.device.type, enabled=False):
        return function(data, plan)  # type: ignore[no-any-return]


def _is_plain(data: Tensor, plan: Rays | Views) -> bool:
    """Return whether nothing records, differentiates or intercepts a call."""
    if is_traced() or forward_ad._current_level >= 0 or torch.jit.is_tracing():
        return False
    if type(data) is not Tensor or data.is_meta or data.requires_grad or _is_learned(plan):
        return False
    return not (torch.overrides.has_torch_function_unary(data) or torch._C._len_torch_dispatch_stack())


def _is_learned(plan: Rays | Views) -> bool:
    return isinstance(plan, Rays) and (plan.frames.requires_grad or plan.cells.requires_grad)


def _call(data: Tensor, backend: str, transpose: bool, plan: Rays | Views) -> Tensor:
    """Run the operator on a batch, in the way that the derivatives being taken call for."""
    transformed = forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()
    if transformed or (_is_learned(plan) and torch.is_grad_enabled()):
        # torch.compile would inline the Function's forward, and lose its tangent.
        run = torch.compiler.disable(_transformed) if torch.compiler.is_compiling() else _transformed
        return run(data, backend, transpose, plan)  # type: ignore[no-any-return]
    return _operator(data, backend, transpose, plan)


def _transformed(data: Tensor, backend: str, transpose: bool, plan: Rays | Views) -> Tensor:
    kinds = {level.key() for level in get_interpreter_stack() or ()}
    if TransformType.Functionalize in kinds and not kinds & {TransformType.Grad, TransformType.Jvp}:
        return _operator(data, backend, transpose, plan)  # torch cannot functionalize a Function
    tables = (plan.frames, plan.cells) if isinstance(plan, Rays) else (None, None)
    return _Linear.apply(data, *tables, backend, transpose, plan)  # type: ignore[no-any-return]


def _operator(data: Tensor, backend: str, transpose: bool, plan: Rays | Views) -> Tensor:
    if isinstance(plan, Views):
        return torch.ops.ctlearn.backproject(data, backend, transpose, *plan)  # type: ignore[no-any-return,attr-defined]
    frames, cells, *others = plan
    return torch.ops.ctlearn.project(data, backend, transpose, frames.detach(), cells.detach(), *others)  # type: ignore[no-any-return,attr-defined]


def _reference(data: Tensor, transpose: bool, rays: Rays, frames: Tensor, cells: Tensor) -> Tensor:
    """Only the reference is written in tensor operations, whose derivatives have derivatives in turn."""
    function = reference.project_transpose if transpose else reference.project
    return function(data, rays._replace(frames=frames, cells=cells))


def _by_geometry(data: Tensor, grad: Tensor, backend: str, transpose: bool, rays: Rays) -> tuple[Tensor, ...]:
    """Return the gradients by a plan's frames and cells."""
    differentiated_again = torch.is_grad_enabled() or is_traced() or forward_ad._current_level >= 0
    if differentiated_again or not torch._C._has_storage(grad) or not len(data):
        return torch.func.vjp(partial(_reference, data, transpose, rays), rays.frames, rays.cells)[1](grad)  # type: ignore[no-any-return]
    images, sinograms = (grad, data) if transpose else (data, grad)
    function = select(backend, "project_gradient", images, rays)
    return function(images.detach().contiguous(), sinograms.detach().contiguous(), rays)  # type: ignore[no-any-return]


def _in_one_batch(function: Callable[[Tensor], Tensor], data: Tensor, axis: int) -> tuple[Tensor, int]:
    """The rule for `vmap`: its axis joins the kernels' own batch."""
    data = data.movedim(axis, 0)
    return function(data.flatten(0, 1)).unflatten(0, data.shape[:2]), 0


class _Linear(torch.autograd.Function):
    """The operator with every derivative. `frames` and `cells` are a projection's own, or else None."""

    @staticmethod
    def forward(
        data: Tensor, frames: Tensor | None, cells: Tensor | None, backend: str, transpose: bool, plan: Any
    ) -> Tensor:
        return _operator(data, backend, transpose, plan)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        data, frames, cells, ctx.backend, ctx.transpose, ctx.plan = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(data if any(ctx.needs_input_grad[1:3]) else None, frames, cells)
        ctx.save_for_forward(data, frames, cells)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        data, frames, cells = ctx.saved_tensors
        by_data = by_frames = by_cells = None
        if grad is not None and ctx.needs_input_grad[0]:
            by_data = _Linear.apply(grad, frames, cells, ctx.backend, not ctx.transpose, ctx.plan)
        if grad is not None and any(ctx.needs_input_grad[1:3]):
            rays = ctx.plan._replace(frames=frames, cells=cells)
            by_frames, by_cells = _by_geometry(data, grad, ctx.backend, ctx.transpose, rays)
        return by_data, by_frames, by_cells, None, None, None

    @staticmethod
    def jvp(
        ctx: Any, of_data: Tensor | None, of_frames: Tensor | None, of_cells: Tensor | None, *_: None
    ) -> Tensor:
        data, frames, cells = ctx.saved_tensors
        of_data = torch.zeros_like(data) if of_data is None else of_data
        tangent: Tensor = _Linear.apply(of_data, frames, cells, ctx.backend, ctx.transpose, ctx.plan)
        if of_frames is None and of_cells is None:
            return tangent
        of_frames = torch.zeros_like(frames) if of_frames is None else of_frames
        of_cells = torch.zeros_like(cells) if of_cells is None else of_cells
        # Forward mode does not nest, but the transpose of the reverse mode is the same thing.
        result, pull = torch.func.vjp(partial(_reference, data, ctx.transpose, ctx.plan), frames, cells)[:2]
        return tangent + torch.func.vjp(pull, torch.zeros_like(result))[1]((of_frames, of_cells))[0]

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], data: Tensor, *others: Any) -> tuple[Tensor, int]:
        return _in_one_batch(lambda batch: _Linear.apply(batch, *others), data, in_dims[0])


def as_tensor(data: Any) -> Tensor:
    """Return a float64 tensor for float64 input, else a float32 one: sums need more than half precision."""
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
