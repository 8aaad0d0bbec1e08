"""Numba types for numbers that hold one value for each of several independent problems.

The matrices of one problem are too small for a compiler to vectorise, so the vector registers run across
problems instead: a ``Real`` or ``Complex`` is `LANES` numbers, and each operator one vector instruction.
No operation mixes lanes or reorders a sum, so a result depends neither on its neighbours nor on their number.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from raq_qutip._numerics.jit import intrinsic

# One register of the processor that numba compiles for. Eight lanes without AVX-512 run at half the speed.
_FEATURES = getattr(config, "CPU_FEATURES", None)
LANES = 8 if "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES) else 4

# What compiled functions take and return; only numba can tell these apart.
Real = Any
Complex = Any
Mask = Any

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)


class RealType(types.Type):
    pass


class ComplexType(types.Type):
    pass


class MaskType(types.Type):
    pass


REAL, COMPLEX, MASK = RealType("RealLanes"), ComplexType("ComplexLanes"), MaskType("MaskLanes")

register_model(RealType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLAGS))
register_model(ComplexType)(
    lambda manager, kind: models.StructModel(manager, kind, [("real", REAL), ("imag", REAL)])
)
make_attribute_wrapper(ComplexType, "real", "real")
make_attribute_wrapper(ComplexType, "imag", "imag")

# While code is generated, a number is a list of vectors: [real] or [real, imaginary].
Parts = list[Any]


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(VECTOR, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def split(context: Any, builder: Any, kind: Any, value: Any) -> Parts:
    """The vectors of a lane number or mask; a plain number goes to every lane."""
    if kind in (REAL, MASK):
        return [value]
    if kind == COMPLEX:
        return [builder.extract_value(value, part) for part in range(2)]
    if isinstance(kind, types.Complex):
        return [_broadcast(builder, builder.extract_value(value, part)) for part in range(2)]
    return [_broadcast(builder, context.cast(builder, value, kind, types.float64))]


def join(builder: Any, parts: Parts) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def as_complex(parts: Parts) -> Parts:
    return [*parts, ir.Constant(VECTOR, None)][:2]


def _widest(*kinds: Any) -> Any:
    return COMPLEX if any(kind == COMPLEX or isinstance(kind, types.Complex) for kind in kinds) else REAL


def _llvm(builder: Any, name: str, *vectors: Any) -> Any:
    signature = ir.FunctionType(VECTOR, [VECTOR] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, vectors)


def _partwise(emit: Callable[[Any, Any], Any], left: Parts, right: Parts) -> Parts:
    if len(left) != len(right):
        left, right = as_complex(left), as_complex(right)
    return [emit(a, b) for a, b in zip(left, right, strict=True)]


def _multiply_add(builder: Any, total: Parts | None, left: Parts, right: Parts) -> Parts:
    sums: list[Any] = list(total or [])
    sums += [None] * (max(len(left), len(right)) - len(sums))
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            factor, part = (builder.fneg(a) if i and j else a), i ^ j
            empty = sums[part] is None
            sums[part] = (
                builder.fmul(factor, b) if empty else _llvm(builder, "fmuladd", factor, b, sums[part])
            )
    return sums


def _generator(emit: Callable[..., Parts]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [split(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]
        return join(builder, emit(builder, *operands))

    return generate


def _binary(operators: list[Any], kinds: list[Any], result: Any, emit: Callable[..., Parts]) -> None:
    def typer(left: Any, right: Any) -> Any:
        known = all(kind in kinds or isinstance(kind, types.Number) for kind in (left, right))
        return (result or _widest(left, right)) if known and (left in kinds or right in kinds) else None

    for function in operators:
        type_callable(function)(lambda context: typer)
        for kind in map(type, kinds):
            for other in map(type, kinds):
                lower_builtin(function, kind, other)(_generator(emit))
            lower_builtin(function, kind, types.Number)(_generator(emit))
            lower_builtin(function, types.Number, kind)(_generator(emit))


def _unary(function: Any, kinds: list[Any], emit: Callable[..., Parts]) -> None:
    type_callable(function)(lambda context: lambda value: value if value in kinds else None)
    for kind in kinds:
        lower_builtin(function, type(kind))(_generator(emit))


def _comparison(symbol: str) -> Callable[..., Parts]:
    return lambda builder, x, y: [builder.fcmp_ordered(symbol, x[0], y[0])]


_NUMBERS = [REAL, COMPLEX]
_binary([operator.add, operator.iadd], _NUMBERS, None, lambda b, x, y: _partwise(b.fadd, x, y))
_binary([operator.sub, operator.isub], _NUMBERS, None, lambda b, x, y: _partwise(b.fsub, x, y))
_binary([operator.mul, operator.imul], _NUMBERS, None, lambda b, x, y: _multiply_add(b, None, x, y))
_binary([operator.truediv], [REAL], REAL, lambda b, x, y: [b.fdiv(*x, *y)])
_binary([operator.and_], [MASK], MASK, lambda b, x, y: [b.and_(*x, *y)])
_binary([operator.or_], [MASK], MASK, lambda b, x, y: [b.or_(*x, *y)])
_binary([operator.lt], [REAL], MASK, _comparison("<"))
_binary([operator.le], [REAL], MASK, _comparison("<="))
_binary([operator.gt], [REAL], MASK, _comparison(">"))
_binary([operator.ge], [REAL], MASK, _comparison(">="))
_binary([operator.eq], [REAL], MASK, _comparison("=="))
_unary(operator.neg, _NUMBERS, lambda b, x: [b.fneg(part) for part in x])
_unary(operator.invert, [MASK], lambda b, x: [b.not_(*x)])
_unary(abs, [REAL], lambda b, x: [_llvm(b, "fabs", *x)])


@intrinsic
def splat(context: Any, number: Any) -> Any:
    """A plain number in every lane."""
    return _widest(number)(number), _generator(lambda b, x: x)


@intrinsic
def make_complex(context: Any, real: Any, imaginary: Any) -> Any:
    return COMPLEX(real, imaginary), _generator(lambda b, x, y: x + y)


@intrinsic
def conj(context: Any, number: Any) -> Any:
    return COMPLEX(number), _generator(lambda b, x: [x[0], b.fneg(x[1])])


@intrinsic
def madd(context: Any, total: Any, left: Any, right: Any) -> Any:
    """``total + left * right``, in fused instructions."""
    return _widest(total, left, right)(total, left, right), _generator(_multiply_add)


@intrinsic
def madd_real(context: Any, total: Any, left: Any, right: Any) -> Any:
    """``total + Re(conj(left) * right)``."""

    def emit(builder: Any, total: Parts, left: Parts, right: Parts) -> Parts:
        return _multiply_add(builder, _multiply_add(builder, total, left[:1], right[:1]), left[1:], right[1:])

    return REAL(total, left, right), _generator(emit)


@intrinsic
def sqrt(context: Any, number: Any) -> Any:
    return REAL(number), _generator(lambda b, x: [_llvm(b, "sqrt", *x)])


@intrinsic
def where(context: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(builder: Any, mask: Parts, chosen: Parts, otherwise: Parts) -> Parts:
        return _partwise(lambda a, b: builder.select(mask[0], a, b), chosen, otherwise)

    return _widest(chosen, otherwise)(mask, chosen, otherwise), _generator(emit)


@intrinsic
def maximum(context: Any, left: Any, right: Any) -> Any:
    """The larger, or ``right`` if either is NaN."""
    return REAL(left, right), _generator(lambda b, x, y: [b.select(b.fcmp_ordered(">", *x, *y), *x, *y)])


@intrinsic
def minimum(context: Any, left: Any, right: Any) -> Any:
    """The smaller, or ``right`` if either is NaN."""
    return REAL(left, right), _generator(lambda b, x, y: [b.select(b.fcmp_ordered("<", *x, *y), *x, *y)])


@intrinsic
def any_lane(context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.icmp_unsigned(
            "!=", builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(LANES)(0)
        )

    return types.boolean(mask), generate


def check_index(context: Any, builder: Any, index: Any, length: Any) -> None:
    """With NUMBA_BOUNDSCHECK=1, raise IndexError unless 0 ≤ index < length. Otherwise this emits no code."""
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, index, length)


@intrinsic
def in_lane(context: Any, number: Any, lane: Any) -> Any:
    """One lane's value of a real number or a mask."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        check_index(context, builder, values[1], values[1].type(LANES))
        return builder.extract_element(*values)

    return (types.boolean if number == MASK else types.float64)(number, types.intp), generate


def _emit_log1p(builder: Any, parts: Parts) -> Parts:
    def constant(value: float) -> Any:
        return ir.Constant(VECTOR, [value] * LANES)

    def integer(value: int) -> Any:
        return ir.Constant(_INTEGERS, [value] * LANES)

    # 1 + x = 2^k·m with m in [√½, √2), and ln m = 2·atanh((m - 1)/(m + 1)). Where k = 0, m - 1 is x itself.
    shifted = builder.fadd(parts[0], constant(1.0))
    bits = builder.bitcast(shifted, _INTEGERS)
    exponent = builder.ashr(builder.sub(bits, integer(0x3FE6A09E667F3BCD)), integer(52))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, integer(52))), VECTOR)
    unscaled = builder.icmp_signed("==", exponent, integer(0))
    excess = builder.select(unscaled, parts[0], builder.fsub(mantissa, constant(1.0)))
    ratio = builder.fdiv(excess, builder.fadd(excess, constant(2.0)))
    square, series = builder.fmul(ratio, ratio), constant(2 / 21)
    for odd in range(19, 0, -2):
        series = _llvm(builder, "fmuladd", series, square, constant(2 / odd))
    whole = builder.fmul(builder.sitofp(exponent, VECTOR), constant(0.6931471805599453))
    result = _llvm(builder, "fmuladd", series, ratio, whole)
    positive = builder.fcmp_ordered(">", shifted, constant(0.0))
    return [builder.select(positive, result, constant(float("nan")))]


@intrinsic
def log1p(context: Any, number: Any) -> Any:
    """ln(1 + x) to a few units in the last place, for finite x; NaN unless x > -1."""
    return REAL(number), _generator(_emit_log1p)
