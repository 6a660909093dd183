"""Every vector operation against NumPy or SciPy over all doubles, and both kinds of tile."""

import numba
import numpy as np
import pytest
from numba import types
from scipy import special

from pymc_cmf.kernels import accumulate, lowering, simd, tiles, vector_ir
from pymc_cmf.kernels.vector_ir import LANES, Vector

TINY = np.finfo(float).smallest_subnormal
SIZES = np.concatenate(
    [
        np.geomspace(TINY, 1e308, 4000),
        np.linspace(0, 40, 2561),  # with the integers and halves
        np.random.default_rng(0).uniform(0, 40, 2000),
        np.linspace(700, 750, 500),  # where exp leaves the range of doubles
        np.add.outer(np.arange(1, 12), [-1e-9, 1e-9]).ravel(),  # beside roots and poles
        [np.finfo(float).max, np.inf, np.nan],
    ]
)
ALL = np.concatenate([SIZES, -SIZES])
EDGES = [-np.inf, -1e300, -2.5, -1.0, -TINY, 0.0, TINY, 0.5, 1.0, 3.0, 1e300, np.inf, np.nan]


def digamma(x):
    """SciPy's loses half its digits beside a negative pole, so that half is reflected."""
    fraction = np.where(x == np.rint(x), np.nan, x - np.rint(x))
    reflected = special.digamma(1 - x) - np.pi / np.tan(np.pi * fraction)
    return np.where(x < -0.5, reflected, special.digamma(x))


def trigamma(x):
    """SciPy's takes time in proportion to a negative argument, so that half is reflected."""
    reflected = (np.pi / np.sin(np.pi * (x - np.rint(x)))) ** 2 - special.polygamma(1, 1 + abs(x))
    return np.where(x < 0, reflected, special.polygamma(1, abs(x)))


UNARY = {
    "Neg": np.negative,
    "Abs": np.abs,
    "Sign": np.sign,
    "Sqr": np.square,
    "Reciprocal": np.reciprocal,
    "Identity": np.positive,
    "Sqrt": np.sqrt,
    "Floor": np.floor,
    "Sin": np.sin,
    "Cos": np.cos,
    "IsNan": np.isnan,
    "IsInf": np.isinf,
    "Exp": np.exp,
    "Expm1": np.expm1,
    "Log": np.log,
    "Log1p": np.log1p,
    "Log1mexp": lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Softplus": lambda x: np.logaddexp(0, x),
    "Sigmoid": lambda x: np.exp(special.log_expit(x)),
    "Tanh": np.tanh,
    "GammaLn": lambda x: np.where(abs(x) < 1e-300, -np.log(abs(x)), special.gammaln(x)),
    "Psi": digamma,
    "TriGamma": trigamma,
    "Erf": special.erf,
    "Erfc": lambda x: np.where(x > 26, special.erfcx(x) * np.exp(-x * x), special.erfc(x)),
    "Erfcx": special.erfcx,
}
BINARY = {
    "Add": np.add,
    "Mul": np.multiply,
    "Sub": np.subtract,
    "TrueDiv": np.divide,
    "Second": lambda shape, x: x,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "Pow": np.power,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "EQ": np.equal,
    "NEQ": np.not_equal,
}
TERNARY = {
    "Switch": np.where,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
}
LOGICAL = {"AND": np.logical_and, "OR": np.logical_or, "Invert": np.logical_not}
# These have roots where their terms cancel, so their error there is absolute.
WITH_ROOTS = {"GammaLn", "Psi"}


def evaluate(operation, *arguments):
    """Compile one operation alone, and apply it to the arrays."""
    count = len(arguments[0])
    table = np.zeros((len(arguments) + 1, simd.padded(count)))
    table[1:, :count] = arguments

    @simd.instruction(types.void)
    def apply(builder, table, at, width):
        places = [builder.add(at, builder.mul(width, width.type(n + 1))) for n in range(arity)]
        inputs = [Vector(builder, vector_ir.load(builder, table, place)) for place in places]
        vector_ir.store(builder, table, at, operation(*inputs).value)

    def run(table):
        for at in range(0, table.shape[1], LANES):
            apply(table, at, table.shape[1])

    arity = len(arguments)
    numba.njit(run, _nrt=False)(table)
    return table[0, :count]


def assert_matches(name, reference, *arguments):
    found = evaluate((lowering._ELEMENTWISE | lowering._LOGICAL)[name], *arguments)
    with np.errstate(all="ignore"):
        expected = reference(*arguments).astype(float)
    atol = 1e-13 if name in WITH_ROOTS else 4 * TINY
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=atol)


def test_no_operation_is_left_out():
    assert {*UNARY, *BINARY, *TERNARY} == set(lowering._ELEMENTWISE)
    assert set(LOGICAL) == set(lowering._LOGICAL)


@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_argument(name):
    # The gamma function has no limit at minus infinity.
    x = ALL[-np.inf != ALL] if name == "GammaLn" else ALL
    assert_matches(name, UNARY[name], x)


@pytest.mark.parametrize("name", BINARY | TERNARY | LOGICAL)
def test_functions_of_several_arguments(name):
    arity = 3 if name in TERNARY else 1 if name == "Invert" else 2
    grid = np.meshgrid(*[[0.0, 1.0] if name in LOGICAL else EDGES] * arity)
    assert_matches(name, (BINARY | TERNARY | LOGICAL)[name], *map(np.ravel, grid))


@pytest.mark.parametrize("wide_registers", [False, True])
@pytest.mark.parametrize("rough", [False, True])
def test_the_tiles_of_either_kind_of_processor_sum_a_gram_matrix(
    wide_registers, rough, monkeypatch
):
    monkeypatch.setattr(tiles, "_WIDE_REGISTERS", wide_registers)
    add = numba.njit(
        (accumulate.add_rough_moments if rough else accumulate.add_gram).py_func, _nrt=False
    )
    rng, kind = np.random.default_rng(0), np.float32 if rough else float
    for size, partners in [*((size, 30) for size in range(1, 51)), (20, 6000)]:  # last: prefetched
        width = simd.padded(size)
        table = np.zeros((partners, -(-size // 16) * 16 if rough else width), kind)
        # Small whole numbers have exact sums in either precision.
        table[:, :size] = rng.integers(-9, 9, size=(partners, size))
        index = rng.integers(partners, size=50, dtype=np.int32)
        weight, slope = rng.integers(9, size=(2, 37)).astype(kind)
        matrices, vectors, rows = (
            np.ones((3, width, width)),
            np.ones((3, width)),
            table[index[5:42], :width],
        )
        if rough:
            add(matrices, vectors, 1, size, table, index, 5, 37, weight, slope)
            np.testing.assert_array_equal(vectors, 1 + np.outer([0, 1, 0], slope @ rows))
        else:
            add(matrices, width * width, size, table, index, 5, 37, weight)
        expected = 1 + rows.T @ (weight[:, None] * rows)
        np.testing.assert_array_equal(np.tril(matrices[1]), np.tril(expected))
        assert (matrices[::2] == 1).all()
