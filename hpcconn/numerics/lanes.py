"""Explicit SIMD for kernels: `WIDTH` float32 values that compute like one number.

LLVM's own vectoriser avoids 512-bit registers on Intel's CPUs, and cannot keep a block of a matrix
product in registers. This is portable LLVM IR: only its sizes depend on the CPU. Arrays are
contiguous float32, and are indexed as if flat. No index is checked.
"""

import math
import operator
import platform
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _register_file() -> tuple[int, int]:
    """The floats in a vector register, and the number of those registers."""
    if platform.machine() != "x86_64":
        return 4, 32
    features = config.CPU_FEATURES  # NUMBA_CPU_FEATURES, to compile for another CPU
    if features is None:
        features = binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    return (16, 32) if "+avx512f" in features.split(",") else (8, 16)


_FLOATS, _REGISTERS = _register_file()
WIDTH = 3 * _FLOATS  # three registers, so that each hides the others' latency
BLOCK_ROWS = _REGISTERS // 4  # their sums fill three quarters of the registers

_INDEX = ir.IntType(64)
_REGISTER = ir.VectorType(ir.FloatType(), _FLOATS)
_LANES = ir.ArrayType(_REGISTER, 3)  # as one vector, LLVM would take it apart at each branch
_PARTS = range(0, WIDTH, _FLOATS)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(f"float32x{WIDTH}")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _LANES)


_lanes = _Lanes()


def aligned_empty(*shape: int) -> np.ndarray:
    """Float32 that starts on a cache line."""
    size = math.prod(shape)
    memory = np.empty(size + 16, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][:size].reshape(shape)


def _repeat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_REGISTER(ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _FLOATS)(None))


def _lanewise(operation: Callable[..., Any]) -> Callable[..., Any]:
    """The lowering of `operation(builder, *registers)`. A number stands for itself in all lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            cgutils.unpack_tuple(builder, value, 3)
            if kind == _lanes
            else [_repeat(builder, context.cast(builder, value, kind, types.float32))] * 3
            for value, kind in zip(values, signature.args, strict=True)
        ]
        results = [operation(builder, *registers) for registers in zip(*operands, strict=True)]
        return cgutils.pack_array(builder, results)

    return lower


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    declared = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, name), vectors)


def _define(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result_type(_: Any) -> Any:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    lower = _lanewise(
        lambda builder, *both: getattr(builder, instruction)(*both, flags=["contract"])
    )
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *kinds)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def repeat(_: Any, number: Any) -> Any:
    return _lanes(number), _lanewise(lambda _, register: register)


@intrinsic
def sqrt(_: Any, lanes: Any) -> Any:
    return _lanes(_lanes), _lanewise(lambda builder, register: _call(builder, "sqrt", register))


@intrinsic
def if_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then if left > right else otherwise` in each lane. Any of them may be a number."""

    def choose(builder: Any, *registers: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *registers[:2]), *registers[2:])

    return _lanes(left, right, then, otherwise), _lanewise(choose)


def _are_flat(*arrays: Any) -> bool:
    return all(array.dtype == types.float32 and array.layout == "C" for array in arrays)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _as(builder: Any, address: Any, vector: Any, offset: int = 0) -> Any:
    return builder.bitcast(builder.gep(address, [_INDEX(offset)]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any, count: Any) -> Any:
    """The `count` values from `start`, or `WIDTH` if that is fewer. Other lanes are zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, count = _address(context, builder, array, *values[:2]), values[2]
        result, spare = (cgutils.alloca_once(builder, _LANES) for _ in range(2))
        is_whole = builder.icmp_signed(">=", count, _INDEX(WIDTH))
        with builder.if_else(is_whole, likely=True) as (whole, partial):
            with whole:
                builder.store(builder.load(_as(builder, source, _LANES), align=4), result)
            with partial:
                builder.store(_LANES(None), spare)
                cgutils.raw_memcpy(builder, spare, source, count, 4)
                builder.store(builder.load(spare), result)
        return builder.load(result)

    return (_lanes(array, types.int64, types.int64), lower) if _are_flat(array) else None


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any, low: Any, high: Any) -> Any:
    """Write lane k to `start + k`, for `low` <= k < `high` within 0 <= k < `WIDTH`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, (lanes, low, high) = _address(context, builder, array, *values[:2]), values[2:]
        low = builder.select(builder.icmp_signed(">", low, _INDEX(0)), low, _INDEX(0))
        high = builder.select(builder.icmp_signed("<", high, _INDEX(WIDTH)), high, _INDEX(WIDTH))
        count, spare = builder.sub(high, low), cgutils.alloca_once(builder, _LANES)
        is_whole = builder.icmp_signed("==", count, _INDEX(WIDTH))
        with builder.if_else(is_whole, likely=True) as (whole, partial):
            with whole:
                builder.store(lanes, _as(builder, target, _LANES), align=4)
            with partial:
                builder.store(lanes, spare)
                source = builder.gep(builder.bitcast(spare, target.type), [low])
                cgutils.raw_memcpy(builder, builder.gep(target, [low]), source, count, 4)

    signature = types.void(array, types.int64, _lanes, types.int64, types.int64)
    return (signature, lower) if _are_flat(array) else None


@intrinsic
def multiply_block(
    _: Any, left: Any, at_left: Any, right: Any, at_right: Any, n: Any, into: Any, at_into: Any
) -> Any:
    """(n, BLOCK_ROWS).T @ (n, WIDTH) -> (BLOCK_ROWS, WIDTH), each at that index of its array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows, columns, target = (
            _address(context, builder, signature.args[k], *values[k : k + 2]) for k in (0, 2, 5)
        )
        n, places = values[4], list(product(range(BLOCK_ROWS), _PARTS))
        sums = {place: cgutils.alloca_once_value(builder, _REGISTER(None)) for place in places}
        with cgutils.for_range(builder, n) as loop:
            line = builder.gep(columns, [builder.mul(loop.index, _INDEX(WIDTH))])
            parts = {k: builder.load(_as(builder, line, _REGISTER, k), align=4) for k in _PARTS}
            factors = builder.gep(rows, [builder.mul(loop.index, _INDEX(BLOCK_ROWS))])
            for row in range(BLOCK_ROWS):
                factor = _repeat(builder, builder.load(builder.gep(factors, [_INDEX(row)])))
                for k, part in parts.items():
                    total = _call(builder, "fmuladd", factor, part, builder.load(sums[row, k]))
                    builder.store(total, sums[row, k])
        for (row, k), total in sums.items():
            builder.store(builder.load(total), _as(builder, target, _REGISTER, row * WIDTH + k), 4)

    index = types.int64
    signature = types.void(left, index, right, index, index, into, index)
    return (signature, lower) if _are_flat(left, right, into) else None
