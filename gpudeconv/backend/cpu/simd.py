"""Explicit vectors for Numba, with arithmetic among themselves and with numbers.

Left alone, LLVM vectorises only an innermost loop, at 32 bytes at most, and checks every pair of
arrays for overlap on every row. It splits these vectors if the processor's are narrower.
Arrays are contiguous and indexed flat. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from gpudeconv.backend.cpu import numba_internals
from gpudeconv.backend.cpu.jit import at, inline, kernel

# On ARM a vector is a pair of NEON's 32 registers. That makes 16 vectors, as with AVX2, so the same
# kernels fit, and each operation is two independent instructions to fill the pipelines.
VECTOR_BYTES = 64 if "+avx512f" in numba_internals.target_features() else 32
_FLAGS = ["contract", "nnan", "nsz"]


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype}, {self.lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, vector: _Vector, kind: Any, array: Any, index: Any) -> Any:
    data = numba_internals.array_data(context, builder, kind, array)
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(vector).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def _broadcast(context: Any, builder: Any, vector: _Vector, kind: Any, value: Any) -> Any:
    if isinstance(kind, _Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    number = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * vector.lanes)


def _loader(vector: _Vector) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, vector, signature.args[0], *arguments[:2])
        return builder.load(address, align=4)

    return generate


def _lanewise(operation: Callable[..., Any], *kinds: Any) -> Any:
    """Type and generate operation(builder, *vectors), where numbers stand for vectors."""
    vector = next(kind for kind in kinds if isinstance(kind, _Vector))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        return operation(builder, *(_broadcast(context, builder, vector, *pair) for pair in pairs))

    return vector(*kinds), generate


def _call(name: str) -> Callable[..., Any]:
    def operation(builder: Any, value: Any) -> Any:
        bits = 32 if isinstance(value.type.element, ir.FloatType) else 64
        kind = ir.FunctionType(value.type, [value.type])
        full_name = f"llvm.{name}.v{value.type.count}f{bits}"
        return builder.call(builder.module.declare_intrinsic(full_name, fnty=kind), [value])

    return operation


def _select(builder: Any, left: Any, right: Any, above: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), above, otherwise)


class Emitter:
    """Writes arithmetic on the vectors of one kind of array, for an intrinsic of its own."""

    def __init__(self, context: Any, builder: Any, kind: Any) -> None:
        self._context, self._builder, self._kind = context, builder, kind
        self._vector = _Vector(kind.dtype)
        self.lanes = self._vector.lanes
        self.plus, self.minus, self.times = (
            partial(each, flags=_FLAGS) for each in (builder.fadd, builder.fsub, builder.fmul)
        )

    def constant(self, value: float) -> Any:
        return ir.Constant(self._context.get_value_type(self._vector), [value] * self.lanes)

    def index(self, first: Any, count: Any, stride: int, more: int = 0) -> Any:
        steps = self._builder.mul(count, count.type(stride))
        return self._builder.add(self._builder.add(first, steps), count.type(more))

    def equals(self, value: Any, number: int) -> Any:
        return self._builder.icmp_signed("==", value, value.type(number))

    def load(self, array: Any, index: Any) -> Any:
        return self._builder.load(self._address(array, index), align=4)

    def store(self, array: Any, index: Any, vector: Any) -> None:
        self._builder.store(vector, self._address(array, index), align=4)

    def splat(self, array: Any, index: Any) -> Any:
        data = numba_internals.array_data(self._context, self._builder, self._kind, array)
        value = self._builder.load(self._builder.gep(data, [index]))
        return _broadcast(self._context, self._builder, self._vector, self._kind.dtype, value)

    def _address(self, array: Any, index: Any) -> Any:
        return _address(self._context, self._builder, self._vector, self._kind, array, index)


@intrinsic
def lanes_of(typing: Any, array: Any) -> Any:
    """How many of this array's elements fill a vector, as a constant."""
    lanes = _Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, lanes)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    vector = _Vector(array.dtype)
    return vector(array, types.intp), _loader(vector)


@intrinsic
def load_one(typing: Any, array: Any, index: Any) -> Any:
    """A vector of one lane, which lets the code for vectors serve at a row's ends too."""
    vector = _Vector(array.dtype, 1)
    return vector(array, types.intp), _loader(vector)


@intrinsic
def load_like(typing: Any, array: Any, index: Any, like: Any) -> Any:
    return like(array, types.intp, like), _loader(like)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, vector, array, *arguments[:2])
        builder.store(arguments[2], address, align=4)

    return types.none(array, types.intp, vector), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """A vector with `value` in every lane."""
    vector = _Vector(value)
    return vector(value), lambda context, builder, _, arguments: _broadcast(
        context, builder, vector, value, arguments[0]
    )


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    return _lanewise(_call("sqrt"), value)


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to fetch this element into the second cache. An index out of bounds does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, _Vector(array.dtype), array, *arguments)
        place, options = builder.bitcast(address, ir.IntType(8).as_pointer()), [0, 2, 1]
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[ir.IntType(32)] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [place, *map(ir.IntType(32), options)])

    return types.none(array, types.intp), generate


@intrinsic
def magnitude(typing: Any, value: Any) -> Any:
    return _lanewise(_call("fabs"), value)


@intrinsic
def larger(typing: Any, left: Any, right: Any) -> Any:
    return _lanewise(lambda builder, a, b: _select(builder, a, b, a, b), left, right)


@intrinsic
def smaller(typing: Any, left: Any, right: Any) -> Any:
    return _lanewise(lambda builder, a, b: _select(builder, a, b, b, a), left, right)


@intrinsic
def if_above(typing: Any, left: Any, right: Any, above: Any, otherwise: Any) -> Any:
    """`above` in the lanes where left > right."""
    return _lanewise(_select, left, right, above, otherwise)


@intrinsic
def transpose(
    typing: Any, out: Any, to: Any, out_stride: Any, array: Any, start: Any, stride: Any
) -> Any:
    """Transpose a square of as many vectors as a vector has lanes."""
    vector = _Vector(array.dtype)
    lanes, half = vector.lanes, vector.lanes // 2
    zips = [[first + lane // 2 + lane % 2 * lanes for lane in range(lanes)] for first in (0, half)]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def addresses(kind: Any, array: Any, first: Any, step: Any) -> list[Any]:
            rows = (builder.add(first, builder.mul(step, step.type(row))) for row in range(lanes))
            return [_address(context, builder, vector, kind, array, row) for row in rows]

        rows = [builder.load(address, align=4) for address in addresses(array, *arguments[3:])]
        for _ in range(lanes.bit_length() - 1):  # log2(lanes) perfect shuffles
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [_shuffle(builder, *pair, order) for pair in pairs for order in zips]
        for row, address in zip(rows, addresses(out, *arguments[:3]), strict=True):
            builder.store(row, address, align=4)

    return types.none(out, types.intp, types.intp, array, types.intp, types.intp), generate


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return _lanewise(
            lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS), left, right
        )

    @overload(operation, jit_options=numba_internals.ALWAYS_INLINE)
    def select(left, right):  # type: ignore[no-untyped-def]  # Numba compares the annotations
        if isinstance(left, _Vector) or isinstance(right, _Vector):
            return lambda left, right: apply(left, right)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@inline
def copy_run(out: np.ndarray, to: int, array: np.ndarray, first: int, length: int) -> None:
    """Between places that do not overlap."""
    lanes = lanes_of(out)
    for x in range(length if length < lanes else 0):
        out[at(to + x)] = array[at(first + x)]
    for x in range(0, 0 if length < lanes else length, lanes):
        x = min(x, length - lanes)
        store(out, to + x, load(array, first + x))


@kernel
def aligned_empty(size: int, dtype: np.dtype) -> np.ndarray:
    """Memory in which no vector straddles two cache lines."""
    memory = np.empty(size + VECTOR_BYTES, dtype)
    skip = -np.int64(memory.ctypes.data) % VECTOR_BYTES // memory.itemsize
    return memory[skip : skip + size]


@kernel
def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    memory = aligned_empty(size, dtype)
    memory[:] = 0
    return memory
