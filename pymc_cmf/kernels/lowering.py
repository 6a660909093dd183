"""Translate an elementwise PyTensor graph of scalars into vector instructions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import get_underlying_scalar_constant_value
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_cmf.kernels import vector_ir as v
from pymc_cmf.kernels.vector_ir import Vector


class NoVectorForm(Exception):
    """The graph uses an operation that has no vector instruction here."""


def _folded(function: Callable[..., Vector]) -> Callable[..., Vector]:
    return lambda *terms: reduce(function, terms)


def _compared(relation: str) -> Callable[..., Vector]:
    return lambda left, right: left.compare(relation, right)


def _intrinsic(name: str) -> Callable[..., Vector]:
    return lambda first, *others: first.apply(name, *others)


_ELEMENTWISE: dict[str, Callable[..., Vector]] = {
    "Add": _folded(operator.add),
    "Mul": _folded(operator.mul),
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Neg": operator.neg,
    "Abs": abs,
    "Sign": lambda x: (x > 0).where(1.0, (x < 0).where(-1.0, x)),
    "Sqr": lambda x: x * x,
    "Reciprocal": lambda x: 1 / x,
    "Identity": lambda x: x,
    "Second": lambda shape, x: x,
    "Switch": Vector.where,
    "Clip": lambda x, low, high: (x < low).where(low, (x > high).where(high, x)),
    "Maximum": _intrinsic("maximum"),
    "Minimum": _intrinsic("minimum"),
    "Sqrt": _intrinsic("sqrt"),
    "Floor": _intrinsic("floor"),
    "Pow": _intrinsic("pow"),
    "Sin": _intrinsic("sin"),
    "Cos": _intrinsic("cos"),
    "LT": _compared("<"),
    "LE": _compared("<="),
    "GT": _compared(">"),
    "GE": _compared(">="),
    "EQ": _compared("=="),
    "NEQ": _compared("!="),
    "IsNan": lambda x: x.compare("!=", x),
    "IsInf": lambda x: abs(x).compare("==", math.inf),
    "Exp": v.exp,
    "Expm1": v.expm1,
    "Log": v.log,
    "Log1p": v.log1p,
    "Log1mexp": lambda x: (x < -math.log(2)).where(v.log1p(-v.exp(x)), v.log(-v.expm1(x))),
    "Softplus": v.softplus,
    "Sigmoid": v.sigmoid,
    "Tanh": v.tanh,
    "GammaLn": v.gammaln,
    "Psi": v.digamma,
    "TriGamma": v.trigamma,
    "Erf": v.erf,
    "Erfc": v.erfc,
    "Erfcx": v.erfcx,
}
# On integers these would be bitwise.
_LOGICAL: dict[str, Callable[..., Vector]] = {
    "AND": lambda left, right: left.where(right, 0.0),
    "OR": lambda left, right: left.where(1.0, right),
    "Invert": lambda x: x.where(0.0, 1.0),
}
_VIEWS = {"DimShuffle", "ScalarFromTensor", "TensorFromScalar", "ViewOp", "ZeroGrad"}


def _operation(scalar_op: Any, dtype: str) -> Callable[..., Vector]:
    name = type(scalar_op).__name__.removeprefix("Scalar")
    if name == "Cast" and dtype == "bool":
        return lambda x: x.compare("!=", 0)
    if name == "Cast":
        return _intrinsic("trunc") if "int" in dtype else _ELEMENTWISE["Identity"]
    if name in _LOGICAL and dtype == "bool":
        return _LOGICAL[name]
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    raise NoVectorForm(name)


def _is_one(variable: Any) -> bool:
    """Whether a small graph of constants equals 1, as the order in ``polygamma(1, x)``."""
    return bool(get_underlying_scalar_constant_value(variable, raise_not_constant=False) == 1)


def lower(output: Any, inputs: Mapping[Any, Vector], done: dict[Any, Any]) -> Vector:
    """Emit the instructions for ``output``. ``done`` holds what has been emitted so far."""
    anything = next(iter(inputs.values()))

    def visit(variable: Any) -> Any:
        if variable in inputs:
            return inputs[variable]
        if variable not in done:
            done[variable] = translate(variable)
        return done[variable]

    def translate(variable: Any) -> Any:
        if isinstance(variable, Constant) and np.size(variable.data) == 1:
            return anything.like(np.asarray(variable.data).item())
        if variable.owner is None:
            raise NoVectorForm(str(variable))
        op, arguments = variable.owner.op, variable.owner.inputs
        name = type(op).__name__
        if name in _VIEWS:
            return visit(arguments[0])
        if isinstance(op, CheckAndRaise):  # an invalid parameter: the proposal is rejected
            valid = reduce(_LOGICAL["AND"], map(visit, arguments[1:]))
            return valid.where(visit(arguments[0]), math.nan)
        if name == "MakeVector":
            return [visit(argument) for argument in arguments]
        if isinstance(op, CAReduce):
            terms = visit(arguments[0])
            combine = _operation(op.scalar_op, variable.dtype)
            return reduce(combine, terms) if isinstance(terms, list) else terms
        scalar_op = op.scalar_op if isinstance(op, Elemwise) else op
        if type(scalar_op).__name__ == "PolyGamma" and _is_one(arguments[0]):
            return v.trigamma(visit(arguments[1]))
        operation = _operation(scalar_op, getattr(variable, "dtype", ""))
        values = [visit(argument) for argument in arguments]
        if any(isinstance(value, list) for value in values):
            raise NoVectorForm(f"{scalar_op} of a vector")
        return operation(*values)

    return visit(output)
