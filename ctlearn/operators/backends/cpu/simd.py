"""Explicit vectors for numba kernels. LLVM splits or joins them to fit the processor at hand.

A vector's width is part of its type. Kernels take it from the length of a tuple, `lanes`, so one kernel
serves every width. Vectors have the four arithmetic operators, and `load` and `store` obey NUMBA_BOUNDSCHECK.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config
from numba.extending import models, overload, register_model

# numba's annotations count the typing context among the arguments that a kernel passes.
intrinsic: Any = extending.intrinsic

Lanes = tuple[int, ...]

# The float32 values that one instruction can permute. numba keeps a cache for each set of features.
_ASKED = config.CPU_FEATURES  # type: ignore[attr-defined]
WIDTH = 16 if "+avx512f" in (codegen.get_host_cpu_features() if _ASKED is None else _ASKED) else 8
WIDE = (0,) * WIDTH


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(
            manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.width)
        )


def _width(like: Any) -> int:
    return like.width if isinstance(like, Vector) else len(like)


def _shuffle(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks)))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    """A pointer to the vector at a flat index of a contiguous array, or at a full index of any array."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, args[0])
    if isinstance(index_kind, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
        indices = [context.cast(builder, part, part_kind, types.intp) for part, part_kind in parts]
        checked = context.enable_boundscheck
        pointer = cgutils.get_item_pointer(context, builder, kind, array, indices, boundscheck=checked)
        index, size = indices[-1], cgutils.unpack_tuple(builder, array.shape)[-1]
    else:
        index, size = context.cast(builder, args[1], index_kind, types.intp), array.nitems
        pointer = builder.gep(array.data, [index])
    if context.enable_boundscheck:
        beyond = builder.icmp_signed(">=", builder.add(index, index.type(vector.width - 1)), size)
        with builder.if_then(builder.or_(cgutils.is_neg_int(builder, index), beyond)):
            context.call_conv.return_user_exc(builder, IndexError, ("vector access is out of bounds",))
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any, like: Any) -> Any:
    """As many elements as `like` has. They must lie next to each other in memory."""
    vector = Vector(array.dtype, _width(like))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, vector), align=4)

    return vector(array, index, like), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, vector), emit) if vector.dtype == array.dtype else None


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """`value` in as many lanes as `like` has."""
    vector = Vector(value, _width(like))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
        one = builder.insert_element(empty, args[0], ir.IntType(32)(0))
        return _shuffle(builder, one, empty, [0] * vector.width)

    return vector(value, like), emit


@intrinsic
def join(_: Any, low: Any, high: Any) -> Any:
    """One vector of twice the width."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[1], range(2 * low.width))

    return Vector(low.dtype, 2 * low.width)(low, low), emit


@intrinsic
def fold(_: Any, vector: Any) -> Any:
    """The sum of a vector's two halves."""
    half = vector.width // 2

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(*(_shuffle(builder, args[0], args[0], range(k, k + half)) for k in (0, half)))

    return Vector(vector.dtype, half)(vector), emit


@intrinsic
def fraction(_: Any, phase: Any, like: Any) -> Any:
    """Each lane's unsigned 32 bits, halved, in the dtype of the array `like`: 2³¹ stands for one."""
    vector = Vector(like.dtype, phase.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halved = builder.lshr(args[0], ir.Constant(args[0].type, [1] * phase.width))
        return builder.sitofp(halved, context.get_value_type(vector))  # AVX2 has no unsigned conversion

    return vector(phase, like), emit


@intrinsic
def to_real(_: Any, whole: Any, like: Any) -> Any:
    """Signed integers as numbers of the type of the vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sitofp(args[0], args[1].type)

    return like(whole, like), emit


@intrinsic
def tile(_: Any, vector: Any, like: Any) -> Any:
    """A vector repeated until it is as wide as `like`."""
    picks = [k % vector.width for k in range(_width(like))]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[0], picks)

    return Vector(vector.dtype, len(picks))(vector, like), emit


@intrinsic
def stretch(_: Any, vector: Any, like: Any) -> Any:
    """Each lane repeated, until the vector is as wide as `like`."""
    picks = [k * vector.width // _width(like) for k in range(_width(like))]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[0], picks)

    return Vector(vector.dtype, len(picks))(vector, like), emit


@intrinsic
def times_i(_: Any, vector: Any) -> Any:
    """Each pair of lanes, as a complex number, times i."""
    picks = [k - 1 if k % 2 else vector.width + k + 1 for k in range(vector.width)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], builder.fneg(args[0]), picks)

    return vector(vector), emit


@intrinsic
def unweave(_: Any, vector: Any) -> Any:
    """The even lanes and the odd lanes."""
    pair = types.UniTuple(Vector(vector.dtype, vector.width // 2), 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [_shuffle(builder, args[0], args[0], range(k, vector.width, 2)) for k in (0, 1)]
        return context.make_tuple(builder, pair, parts)

    return pair(vector), emit


@intrinsic
def where_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a > b, and `otherwise` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args[:2]), *args[2:])

    return a(a, a, a, a), emit


@intrinsic
def halves(_: Any, vector: Any) -> Any:
    """The inverse of `join`."""
    half = vector.width // 2
    pair = types.UniTuple(Vector(vector.dtype, half), 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [_shuffle(builder, args[0], args[0], range(k, k + half)) for k in (0, half)]
        return context.make_tuple(builder, pair, parts)

    return pair(vector), emit


@intrinsic
def weave(_: Any, a: Any, b: Any) -> Any:
    """a₀ b₀ a₁ b₁ …, as two vectors."""
    pair, picks = types.UniTuple(a, 2), [k + side for k in range(a.width) for side in (0, a.width)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [_shuffle(builder, args[0], args[1], picks[k : k + a.width]) for k in (0, a.width)]
        return context.make_tuple(builder, pair, parts)

    return pair(a, a), emit


@intrinsic
def iota(_: Any, like: Any) -> Any:
    """0, 1, 2, … in a vector of the same type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(args[0].type, list(range(like.width)))

    return like(like), emit


@intrinsic
def first_lane(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(args[0], ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def whole_and_part(_: Any, vector: Any) -> Any:
    """The floor of each lane as an int32, and what is left over."""
    whole = Vector(types.int32, vector.width)
    pair = types.Tuple([whole, vector])

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.floor.v{vector.width}f{vector.dtype.bitwidth}"
        floor = builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), args
        )
        parts = [builder.fptosi(floor, context.get_value_type(whole)), builder.fsub(args[0], floor)]
        return context.make_tuple(builder, pair, parts)

    return pair(vector), emit


@intrinsic
def pick(_: Any, vector: Any, indices: Any) -> Any:
    """vector[indices % width], which LLVM turns into one permutation where the processor has it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = ir.Constant(args[0].type, ir.Undefined)
        wrapped = builder.and_(args[1], ir.Constant(args[1].type, [vector.width - 1] * vector.width))
        for lane in map(ir.IntType(32), range(vector.width)):
            value = builder.extract_element(args[0], builder.extract_element(wrapped, lane))
            result = builder.insert_element(result, value, lane)
        return result

    return vector(vector, indices), emit


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return a(a, a), emit


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return a(a, a), emit


def _arithmetic(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if isinstance(a.dtype, types.Integer):
                return getattr(builder, instruction)(*args)
            return getattr(builder, f"f{instruction}")(*args, flags=["contract", "nsz"])

        return a(a, b), emit

    @overload(function)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the same signature as the lambda's
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None


for _name in ("add", "sub", "mul"):
    _arithmetic(getattr(operator, _name), _name)
    _arithmetic(getattr(operator, f"i{_name}"), _name)
_arithmetic(operator.truediv, "div")  # of floats only
