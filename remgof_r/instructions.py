"""Instructions of the processor that Numba does not emit by itself, for use in kernels.

A *vector* is `LANES` numbers that stay in registers. It supports `+` and `*` with another vector,
and `number * vector`. LLVM splits it into the registers that the processor has. A *place* counts
the elements of a contiguous array from its start, and is not checked. Each function's Python body
defines it, and runs if compiling is turned off.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core.cgutils import int32_t, voidptr_t
from numba.extending import lower_builtin, models, register_model, type_callable

from remgof_r.arrays import Floats
from remgof_r.compiled import Array, matrix_helper

LANES = 8  # the numbers in a cache line
_AHEAD = 24  # entries of a sparse matrix between the request for a row and its use
_REGISTERS = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)  # a product and a sum may become one instruction


def zero() -> Floats:
    """Return a vector of zeros."""
    return np.zeros(LANES)


def load(array: Floats, place: Any) -> Floats:
    """Return the vector that starts at a place."""
    return array.reshape(-1)[int(place) : int(place) + LANES].copy()


def number(array: Floats, place: Any) -> float:
    """Return the number at a place."""
    return float(array.reshape(-1)[int(place)])


def store(array: Floats, place: Any, vector: Floats) -> None:
    """Write a vector from a place on."""
    array.reshape(-1)[int(place) : int(place) + LANES] = vector


def total(vector: Floats) -> float:
    """Return the sum of a vector's numbers."""
    return float(vector.sum())


def prefetch(array: Floats, place: Any) -> None:
    """Start to load a place into the cache. It may lie beyond the array. No result changes."""


@matrix_helper
def prefetch_row(matrix: Floats, first: Any, indices: Array, entry: Any) -> None:
    """Start to load the row first + indices[later] of a contiguous matrix, for a later entry.

    A row that is not in the processor's cache takes longer to load than to use.
    """
    later = np.minimum(np.int64(entry) + _AHEAD, len(indices) - 1)
    start = (np.int64(first) + np.int64(indices[later])) * matrix.shape[1]
    for column in range(0, matrix.shape[1], LANES):
        prefetch(matrix, start + column)


class _Vector(types.Type):
    pass


_VECTOR = _Vector("vector")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _REGISTERS))
_PLACE = (types.Array, types.Integer)


def _compiles(function: Any, result: Any, *kinds: type) -> Callable[[Any], None]:
    """Emit `function` for arguments of these kinds. An array and its place become one address."""

    def fits(argument: Any, kind: type) -> bool:
        if isinstance(argument, types.Array):
            return kind is types.Array and (argument.dtype, argument.layout) == (types.float64, "C")
        return isinstance(argument, kind)

    @wraps(function)  # Numba reads its signature
    def result_for(*given: Any) -> Any:
        return result if len(given) == len(kinds) and all(map(fits, given, kinds)) else None

    def decorate(emit: Any) -> None:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if kinds[:2] == _PLACE:
                data = context.make_array(signature.args[0])(context, builder, values[0]).data
                place = context.cast(builder, values[1], signature.args[1], types.intp)
                values = [builder.gep(data, [place]), *values[2:]]
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else value

        type_callable(function)(lambda _: result_for)
        lower_builtin(function, *kinds)(generate)

    return decorate


def _vector_at(builder: Any, address: Any) -> Any:
    return builder.bitcast(address, _REGISTERS.as_pointer())


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(int32_t, len(lanes))(lanes))


_compiles(zero, _VECTOR)(lambda _: _REGISTERS(None))
_compiles(number, types.float64, *_PLACE)(lambda builder, at: builder.load(at))
_compiles(load, _VECTOR, *_PLACE)(lambda b, at: b.load(_vector_at(b, at), align=8))
_compiles(store, types.void, *_PLACE, _Vector)(lambda b, at, x: b.store(x, _vector_at(b, at), 8))
for _add in (operator.add, operator.iadd):
    _compiles(_add, _VECTOR, _Vector, _Vector)(lambda b, x, y: b.fadd(x, y, flags=_FUSED))
_compiles(operator.mul, _VECTOR, _Vector, _Vector)(lambda b, x, y: b.fmul(x, y, flags=_FUSED))


@_compiles(operator.mul, _VECTOR, type(types.float64), _Vector)
def _scaled(builder: Any, factor: Any, vector: Any) -> Any:
    first = builder.insert_element(_REGISTERS(None), factor, int32_t(0))
    return builder.fmul(_shuffled(builder, first, [0] * LANES), vector, flags=_FUSED)


@_compiles(total, types.float64, _Vector)
def _total(builder: Any, vector: Any) -> Any:
    while half := vector.type.count // 2:
        low, high = (_shuffled(builder, vector, list(range(i, i + half))) for i in (0, half))
        vector = builder.fadd(low, high)
    return builder.extract_element(vector, int32_t(0))


@_compiles(prefetch, types.void, *_PLACE)
def _prefetch(builder: Any, address: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [voidptr_t, int32_t, int32_t, int32_t])
    function = builder.module.declare_intrinsic("llvm.prefetch", [voidptr_t], kind)
    options = [int32_t(0), int32_t(3), int32_t(1)]  # read, keep, data
    builder.call(function, [builder.bitcast(address, voidptr_t), *options])
