"""Arithmetic on eight doubles at once, written as LLVM IR.

LLVM splits the vectors to fit whichever processor it compiles for. It has no vector
exponential or logarithm of its own, so those are polynomials here, good to about 1e-15.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from scipy import special

LANES = 8
DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
VECTOR, INTEGERS = ir.VectorType(DOUBLE, LANES), ir.VectorType(INT64, LANES)


def _economised(series: Sequence[float], low: float, high: float, terms: int) -> np.ndarray:
    """A shorter power series that is as good between two limits, by Chebyshev's expansion."""
    whole = np.polynomial.Polynomial(series).convert((low, high), np.polynomial.Chebyshev)
    return whole.truncate(terms).convert(kind=np.polynomial.Polynomial).coef


_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXPM1_SERIES = _economised([1 / math.factorial(n) for n in range(1, 16)], -0.35, 0.35, 10)
_ATANH_SERIES = _economised([2 / n for n in range(1, 25, 2)], 0.0, 0.03, 7)
_SIN_PI_SERIES = [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(1, 23, 2)]
_ERF_SERIES = [2 / math.pi**0.5 * (-1) ** n / math.factorial(n) / (2 * n + 1) for n in range(13)]
_BERNOULLI = special.bernoulli(14)[2::2]
_EVEN = np.arange(2, 16, 2)
# Adding this leaves the nearest integer in the low bits of a double.
_ROUNDER = 1.5 * 2.0**52


def declared(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call an LLVM intrinsic."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(order))(list(order)))


def broadcast(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    empty = ir.VectorType(scalar.type, lanes)(ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, scalar, INT32(0)), empty, [0] * lanes)


def first_lanes(builder: Any, count: Any) -> Any:
    """A mask of the first ``count`` lanes."""
    return builder.icmp_signed("<", INTEGERS(list(range(LANES))), broadcast(builder, count))


def vector_at(builder: Any, pointer: Any, index: Any, lanes: int = LANES) -> Any:
    """A pointer to the vector that starts at ``pointer[index]``."""
    kind = ir.VectorType(pointer.type.pointee, lanes)
    return builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer())


def _either(builder: Any, condition: Any, usual: Callable[[], Any], rare: Callable[[], Any]) -> Any:
    """A branch, which runs the instructions of one of the two functions and gives its value."""
    found = []
    with builder.if_else(condition, likely=True) as branches:
        for branch, emit in zip(branches, (usual, rare), strict=True):
            with branch:
                found.append((emit(), builder.block))
    value = builder.phi(found[0][0].type)
    for each in found:
        value.add_incoming(*each)
    return value


def _is_full(builder: Any, mask: Any) -> Any:
    """For a mask of `first_lanes`. Masked accesses are slow on AMD's processors, even if full."""
    return builder.extract_element(mask, INT32(LANES - 1))


def _load_raw(builder: Any, pointer: Any, index: Any, mask: Any) -> Any:
    address = vector_at(builder, pointer, index)
    if mask is None:
        return builder.load(address, align=4)
    kind = address.type.pointee
    name = f"llvm.masked.load.v8{kind.element.intrinsic_name}.p0"
    return declared(builder, name, kind, address, INT32(4), mask, kind(None))


def load(builder: Any, pointer: Any, index: Any, mask: Any = None) -> Any:
    """Eight numbers from ``pointer[index:]``, as doubles. Lanes outside the mask are zero, and not
    read."""
    plain, masked = (partial(_load_raw, builder, pointer, index, each) for each in (None, mask))
    found = plain() if mask is None else _either(builder, _is_full(builder, mask), plain, masked)
    return found if found.type == VECTOR else builder.fpext(found, VECTOR)


def gather(builder: Any, table: Any, indices: Any, at: Any, count: Any) -> Any:
    """``table[indices[at : at + count]]`` for up to eight 32-bit indices, and zeros after them."""

    def some() -> Any:
        mask = first_lanes(builder, count)
        places = builder.sext(_load_raw(builder, indices, at, mask), INTEGERS)
        first = broadcast(builder, builder.ptrtoint(table, INT64))
        places = builder.add(first, builder.shl(places, integers(3)))
        places = builder.inttoptr(places, ir.VectorType(table.type, LANES))
        name = "llvm.masked.gather.v8f64.v8p0"
        return declared(builder, name, VECTOR, places, INT32(8), mask, VECTOR(None))

    def eight() -> Any:  # plain loads are quicker than the gather of most processors
        vector = VECTOR(ir.Undefined)
        for lane in range(LANES):
            place = builder.load(builder.gep(indices, [builder.add(at, INT64(lane))]))
            entry = builder.load(builder.gep(table, [place]))
            vector = builder.insert_element(vector, entry, INT32(lane))
        return vector

    return _either(builder, builder.icmp_signed(">=", count, INT64(LANES)), eight, some)


def store(builder: Any, pointer: Any, index: Any, value: Any, mask: Any = None) -> None:
    """Without a mask, the array may have single precision."""
    address = vector_at(builder, pointer, index)
    if mask is None:
        kind = address.type.pointee
        builder.store(value if kind == VECTOR else builder.fptrunc(value, kind), address, align=4)
        return
    with builder.if_else(_is_full(builder, mask), likely=True) as (full, ragged):
        with full:
            store(builder, pointer, index, value)
        with ragged:
            name = "llvm.masked.store.v8f64.p0"
            declared(builder, name, ir.VoidType(), value, address, INT32(8), mask)


def prefetch(builder: Any, pointer: Any, index: Any) -> None:
    """Ask for the cache line of ``pointer[index]`` in the second-level cache."""
    line = builder.bitcast(builder.gep(pointer, [index]), ir.IntType(8).as_pointer())
    read, level, data = INT32(0), INT32(2), INT32(1)
    declared(builder, "llvm.prefetch.p0", ir.VoidType(), line, read, level, data)


def fma(builder: Any, left: Any, right: Any, added: Any) -> Any:
    name = f"llvm.fmuladd.v{left.type.count}{left.type.element.intrinsic_name}"
    return declared(builder, name, left.type, left, right, added)


def total(builder: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    for distance in (4, 2, 1):
        order = [lane ^ distance for lane in range(LANES)]
        vector = builder.fadd(vector, shuffle(builder, vector, vector, order))
    return builder.extract_element(vector, INT32(0))


def _operator(instruction: str, reflected: bool = False) -> Any:
    def apply(self: Vector, other: Vector | float) -> Vector:
        operands = (self.value, self.like(other).value)
        emit = getattr(self.builder, instruction)
        return Vector(self.builder, emit(*(operands[::-1] if reflected else operands)))

    return apply


class Vector:
    """An IR value with Python's operators. A truth value is 0.0 or 1.0."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def like(self, other: Vector | float) -> Vector:
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, VECTOR([float(other)] * LANES))

    __add__, __radd__ = _operator("fadd"), _operator("fadd", True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", True)

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> Vector:
        return self.apply("fabs")

    def __lt__(self, other: Vector | float) -> Vector:
        return self.compare("<", other)

    def __gt__(self, other: Vector | float) -> Vector:
        return self.compare(">", other)

    def apply(self, name: str, *others: Vector) -> Vector:
        """An elementwise LLVM intrinsic, such as ``sqrt``."""
        values = [vector.value for vector in (self, *others)]
        return Vector(self.builder, declared(self.builder, f"llvm.{name}.v8f64", VECTOR, *values))

    def compare(self, relation: str, other: Vector | float) -> Vector:
        test = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        mask = test(relation, self.value, self.like(other).value)
        return self._choose(mask, 1.0, 0.0)

    def where(self, yes: Vector | float, no: Vector | float) -> Vector:
        """``yes`` in the lanes where this vector is not zero, and ``no`` elsewhere."""
        return self._choose(
            self.builder.fcmp_unordered("!=", self.value, self.like(0).value), yes, no
        )

    def rarely(self, yes: Callable[[], Vector], no: Vector) -> Vector:
        """`where`, but ``yes`` is computed only if some lane needs it."""
        builder = self.builder
        mask = builder.fcmp_unordered("!=", self.value, self.like(0).value)
        nowhere = cgutils.is_null(builder, builder.bitcast(mask, ir.IntType(LANES)))
        chosen = _either(builder, nowhere, lambda: no.value, lambda: self.where(yes(), no).value)
        return Vector(builder, chosen)

    def times_plus(self, factor: Vector | float, added: Vector | float) -> Vector:
        return self.apply("fmuladd", self.like(factor), self.like(added))

    def _choose(self, mask: Any, yes: Vector | float, no: Vector | float) -> Vector:
        chosen = self.builder.select(mask, self.like(yes).value, self.like(no).value)
        return Vector(self.builder, chosen)

    def polynomial(self, coefficients: Sequence[float] | np.ndarray) -> Vector:
        """Evaluate at this vector, given coefficients from the constant term up."""
        if len(coefficients) > 6:  # two chains in the square wait half as long for each other
            square = self * self
            even, odd = (square.polynomial(coefficients[first::2]) for first in range(2))
            return odd.apply("fmuladd", self, even)
        result = self.like(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            result = result.apply("fmuladd", self, self.like(coefficient))
        return result


def integers(number: int) -> Any:
    return INTEGERS([number] * LANES)


def _reduced_exp(x: Vector, bias: int) -> tuple[Vector, Any]:
    """``exp(x) / 2**n`` for the nearest whole ``n``, and integers that end in ``n + bias``."""
    shifted = x.times_plus(1 / math.log(2), _ROUNDER + bias)
    exponent = shifted - (_ROUNDER + bias)
    rest = exponent.times_plus(-_LOG_2_LOW, exponent.times_plus(-_LOG_2_HIGH, x))
    return rest.polynomial([1.0, *_EXPM1_SERIES]), x.builder.bitcast(shifted.value, INTEGERS)


def _power_of_two(builder: Any, biased: Any) -> Vector:
    return Vector(builder, builder.bitcast(builder.shl(biased, integers(52)), VECTOR))


def exp(x: Vector) -> Vector:
    builder = x.builder
    x = (x < -746.0).where(-746.0, (x > 710.0).where(710.0, x))  # these give 0 and infinity
    result, bits = _reduced_exp(x, 2 * 1023)
    # Multiply by 2**n in two halves, since that power may itself be out of range.
    half = builder.lshr(bits, integers(1))
    return result * _power_of_two(builder, half) * _power_of_two(builder, builder.sub(bits, half))


def _decay(x: Vector) -> Vector:
    """``exp(-x)`` for ``x >= 0``, which needs fewer precautions."""
    result, bits = _reduced_exp(-(x > 746.0).where(746.0, x), 1023 + 64)
    return result * _power_of_two(x.builder, bits) * 2.0**-64


def expm1(x: Vector) -> Vector:
    return (abs(x) < 0.35).where(x * x.polynomial(_EXPM1_SERIES), exp(x) - 1)


def _twice_atanh(s: Vector) -> Vector:
    return s * (s * s).polynomial(_ATANH_SERIES)


def log(x: Vector) -> Vector:
    builder, subnormal = x.builder, x < sys.float_info.min
    bits = builder.bitcast((x * subnormal.where(2.0**54, 1.0)).value, INTEGERS)
    root_half = int(np.float64(math.sqrt(0.5)).view(np.int64))
    exponent = builder.ashr(builder.sub(bits, integers(root_half)), integers(52))
    mantissa_bits = builder.sub(bits, builder.shl(exponent, integers(52)))
    mantissa = Vector(builder, builder.bitcast(mantissa_bits, VECTOR))
    power = Vector(builder, builder.sitofp(exponent, VECTOR)) - subnormal.where(54.0, 0.0)
    result = power * math.log(2) + _twice_atanh((mantissa - 1) / (mantissa + 1))
    otherwise = x.compare("==", 0).where(-math.inf, math.nan)
    return (x > 0).where((x < math.inf).where(result, x), otherwise)


def log1p(x: Vector) -> Vector:
    whole = 1 + x
    return log(whole) + (abs(x) < 0.5).where((x - (whole - 1)) / whole, 0.0)


def softplus(x: Vector) -> Vector:
    # It shares exp(-|x|) with sigmoid, which LLVM then computes once.
    small = _decay(abs(x))
    halved = small > math.sqrt(2) - 1
    ratio = (small - halved) / (small + 2 + halved)
    return (x > 0).where(x, 0.0) + halved * math.log(2) + _twice_atanh(ratio)


def sigmoid(x: Vector) -> Vector:
    small = _decay(abs(x))
    return (x > 0).where(1.0, small) * (1 / (1 + small))


def tanh(x: Vector) -> Vector:
    less = expm1(-2 * abs(x))
    return (less / (less + 2)).apply("copysign", x)


def sin_pi(x: Vector) -> Vector:
    """``sin(pi x)`` for ``|x| <= 1/2``."""
    return x * (x * x).polynomial(_SIN_PI_SERIES)


def _reflected(x: Vector) -> tuple[Vector, Vector, Vector]:
    """For ``gamma(x) gamma(1 - x) = pi / sin(pi x)``.

    Returns the lanes that need it, the argument to use, and ``x`` less its nearest integer.
    """
    reflected = x < -0.5
    return reflected, reflected.where(1 - x, x), x - x.apply("rint")


def _past_eight(x: Vector) -> tuple[Vector, Vector]:
    """Stirling's series need arguments near 8 or more: whether ``x`` is shifted, and to where."""
    shifted = x < 8.0
    return shifted, shifted.where(x + 8, x)


def gammaln(x: Vector) -> Vector:
    reflected, x, fraction = _reflected(x)
    shifted, z = _past_eight(x)
    series = (1 / (z * z)).polynomial(_BERNOULLI / (_EVEN * (_EVEN - 1))) / z
    skipped = math.prod((x + step for step in range(1, 8)), start=x)  # type: ignore[call-overload]
    stirling = (z - 0.5) * (log(z) - 1) + 0.5 * (math.log(2 * math.pi) - 1) + series
    cosecant = reflected.rarely(lambda: math.pi / sin_pi(fraction), x.like(1.0))
    divisor = shifted.where(skipped, 1.0) * cosecant
    result = stirling - log(abs(divisor))
    return reflected.where(fraction.where(-result, math.inf), result)


def digamma(x: Vector) -> Vector:
    reflected, x, fraction = _reflected(x)
    shifted, z = _past_eight(x)
    square = 1 / (z * z)
    skipped = sum((1 / (x + step) for step in range(1, 8)), start=1 / x)
    series = square * square.polynomial(_BERNOULLI / _EVEN)
    cotangent = fraction.where(sin_pi(0.5 - abs(fraction)) / sin_pi(fraction), math.nan)
    result = log(z) - 0.5 / z - series - shifted.where(skipped, 0.0)
    return result - reflected.where(math.pi * cotangent, 0.0)


def trigamma(x: Vector) -> Vector:
    reflected, x, fraction = _reflected(x)
    shifted, z = _past_eight(x)
    square = 1 / (z * z)
    skipped = sum((1 / ((x + step) * (x + step)) for step in range(1, 8)), start=1 / (x * x))
    series = (1 + square * square.polynomial(_BERNOULLI)) / z
    result = series + 0.5 * square + shifted.where(skipped, 0.0)
    cosecant = math.pi / sin_pi(fraction)
    return reflected.where(cosecant * cosecant - result, result)


@cache
def _erfcx_series() -> np.ndarray:
    """``(x + 3) erfcx(x)`` is smooth in ``t = (x - 3) / (x + 3)`` over all ``x >= 0``."""

    def target(t: Any) -> Any:
        x = 3 * (1 + t) / (1 - t)
        return (x + 3) * special.erfcx(x)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(target, 22))


def _erfcx_of_magnitude(x: Vector) -> Vector:
    inverse = 1 / (abs(x) + 3)
    return (1 - 6 * inverse).polynomial(_erfcx_series()) * inverse


def erfcx(x: Vector) -> Vector:
    positive = _erfcx_of_magnitude(x)
    return (x < 0).rarely(lambda: 2 * exp(x * x) - positive, positive)


def erfc(x: Vector) -> Vector:
    positive = _erfcx_of_magnitude(x) * _decay(x * x)
    return (x < 0).where(2 - positive, positive)


def erf(x: Vector) -> Vector:
    return (abs(x) < 0.5).where(x * (x * x).polynomial(_ERF_SERIES), 1 - erfc(x))
