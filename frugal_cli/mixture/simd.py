"""Sixteen float32 values as one number inside a kernel.

Arithmetic on lanes becomes vector instructions on any processor. Left to find the vectors itself,
LLVM gives up on loops with an inner loop over features, and uses half the width of AVX-512.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from frugal_cli.runtime.arrays import Array
from frugal_cli.runtime.jit import kernel

WIDTH = 16
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_FLAGS = ("contract", "nsz")
_MANTISSA_BITS = 23
_ONE_BITS = 0x3F800000
_ROOT_HALF_BITS = 0x3F3504F3


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("lanes")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


register_model(_LanesType)(_LanesModel)


def _repeat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, WIDTH)(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    return value if kind == _LANES else _repeat(builder, context.cast(builder, value, kind, types.float32))


def _define(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Give a two-argument function a meaning on lanes; a plain number beside them is repeated."""

    def typer(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, value, kind) for value, kind in pairs))

    type_callable(function)(lambda _: typer)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(lower)


def _instruction(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=_FLAGS)


for _name, _functions in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}.items():
    for _function in _functions:
        _define(_function, _instruction(_name))


def _builtin(function: Callable[..., Any]) -> Any:
    return intrinsic(function)


@_builtin
def maximum(_: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (_as_lanes(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _LANES(left, right), emit


@_builtin
def filled(_: Any, value: Any) -> Any:
    return _LANES(value), lambda context, builder, _, values: _as_lanes(context, builder, values[0], value)


def _on_stack(features: Any, count: int) -> Any:
    return types.CPointer(_LANES)(features), lambda _, builder, *__: builder.bitcast(
        cgutils.alloca_once(builder, ir.ArrayType(_FLOATS, count)), _FLOATS.as_pointer()
    )


@_builtin
def registers(_: Any, features: Any) -> Any:
    """Room on the stack for lanes, one for each entry of a tuple. For few, LLVM uses registers."""
    return _on_stack(features, len(features))


@_builtin
def triangle_registers(_: Any, features: Any) -> Any:
    """The same for the lower triangle of a matrix with one more row than the tuple has entries."""
    return _on_stack(features, (len(features) + 1) * (len(features) + 2) // 2)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _FLOATS.as_pointer())


@_builtin
def load(_: Any, array: Any, offset: Any) -> Any:
    """Lanes from a contiguous float32 array, `offset` values after its start."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4, typ=_FLOATS)

    return _LANES(array, types.intp), emit


@_builtin
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), emit


@_builtin
def increment(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:2])
        builder.store(builder.fadd(builder.load(address, align=4, typ=_FLOATS), values[2]), address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), emit


@_builtin
def across(_: Any, lanes: Any) -> Any:
    """The sum of the lanes, in float64."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        double, doubles = ir.DoubleType(), ir.VectorType(ir.DoubleType(), WIDTH)
        reduce = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(double, [double, doubles]), f"llvm.vector.reduce.fadd.v{WIDTH}f64"
        )
        return builder.call(reduce, [double(0), builder.fpext(values[0], doubles)], fastmath=("reassoc",))

    return types.float64(_LANES), emit


@_builtin
def _two_to_the(_: Any, shifted: Any) -> Any:
    """2^n, for an integer n held in the low bits of each float."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        exponent = builder.shl(builder.bitcast(values[0], _INTEGERS), _INTEGERS(_MANTISSA_BITS))
        return builder.bitcast(builder.add(exponent, _INTEGERS(_ONE_BITS)), _FLOATS)

    return _LANES(_LANES), emit


@_builtin
def _split(_: Any, positive: Any) -> Any:
    """n and f with x = f 2^n and √½ ≤ f < √2."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], _INTEGERS)
        exponent = builder.ashr(builder.sub(bits, _INTEGERS(_ROOT_HALF_BITS)), _INTEGERS(_MANTISSA_BITS))
        fraction = builder.sub(bits, builder.shl(exponent, _INTEGERS(_MANTISSA_BITS)))
        parts = [builder.sitofp(exponent, _FLOATS), builder.bitcast(fraction, _FLOATS)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_LANES, 2)(_LANES), emit


def _polynomial(function: Callable[[Array], Array], degree: int, low: float, high: float) -> tuple[Any, ...]:
    fit = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return tuple(fit.convert(kind=np.polynomial.Polynomial).coef.astype(np.float32))


_EXP2 = _polynomial(np.exp2, 5, -0.5, 0.5)
_LOG2 = _polynomial(lambda t: np.log1p(t) / t / np.log(2), 8, 0.5**0.5 - 1, 2**0.5 - 1)
# Adding this rounds a float32 to an integer and leaves that integer in its low bits.
_ROUNDER = 1.5 * 2**_MANTISSA_BITS


@kernel()
def exp2(x: Any) -> Any:
    """2^x for x ≤ 0, to 3e-7. It stops at 2^-60, which keeps later products clear of slow denormals."""
    x = maximum(x, -60.0)
    shifted = x + _ROUNDER
    t = x - (shifted - _ROUNDER)
    c = _EXP2
    return (((((t * c[5] + c[4]) * t + c[3]) * t + c[2]) * t + c[1]) * t + c[0]) * _two_to_the(shifted)


@kernel()
def log2(x: Any) -> Any:
    """The base-2 logarithm of positive, finite lanes, to float32's precision."""
    exponent, fraction = _split(x)
    t = fraction - 1.0
    c = _LOG2
    # Estrin's scheme: short chains of dependent steps keep the processor busier than Horner's long one.
    square = t * t
    low = (t * c[3] + c[2]) * square + (t * c[1] + c[0])
    high = (square * c[8] + (t * c[7] + c[6])) * square + (t * c[5] + c[4])
    return (high * (square * square) + low) * t + exponent


def aligned_zeros(count: int) -> Array:
    """Room for `count` lanes, each in one cache line."""
    room = np.zeros((count + 1) * WIDTH, np.float32)
    start = -room.ctypes.data % (4 * WIDTH) // 4
    return room[start : start + count * WIDTH]
