"""A family that vector instructions cannot compute is still right, says so, and can be stopped."""

import signal

import numpy as np
import pytensor.tensor as pt
import pytest
import zoo

from pymc_cmf import Relation, families, fit
from pymc_cmf.kernels import callbacks, lowering
from pymc_cmf.kernels.cell_function import DENSITY, CellFunction
from pymc_cmf.model.family_table import cell_function_of
from pymc_cmf.sampler.rows import RowConditional

ETA = np.linspace(-3, 3, 11)


@pytest.mark.parametrize("kind", sorted(zoo.FAMILIES.keys() - {"normal"}))
def test_the_usual_families_pass_their_own_check(kind):
    assert cell_function_of(zoo.FAMILIES[kind][0]).obstacle == ""


@pytest.mark.parametrize("wrong", ["GammaLn", "Psi"])  # in the density, and only in its slope
def test_a_wrong_vector_operation_is_noticed_and_avoided(wrong, monkeypatch):
    def logp(value, eta, trials, parameters):
        return pt.gammaln(eta * eta + 1)

    right, operation = CellFunction(logp, 0, False), lowering._ELEMENTWISE[wrong]
    monkeypatch.setitem(lowering._ELEMENTWISE, wrong, lambda x: 1.001 * operation(x))
    checked = CellFunction(logp, 0, False)
    assert right.vectorised and "disagree" in checked.obstacle
    totals = [each(DENSITY, ETA, ETA, None, np.zeros(0), ETA.copy()) for each in (right, checked)]
    assert totals[0] == pytest.approx(totals[1], rel=1e-12)


@pytest.fixture(scope="module")
def relation():
    family = families.Custom("heavy", logp=lambda value, eta: -(pt.arcsinh(value - eta) ** 2))
    with pytest.warns(UserWarning, match="'heavy' will be tens of times slower.*ArcSinh") as caught:
        cell_function_of(family)
    assert caught[0].filename == __file__
    return Relation("y", np.random.default_rng(0).normal(size=(6, 5)), "a", "b", family)


def out_of_memory():
    raise MemoryError


@pytest.mark.parametrize(
    ("trouble", "error"),
    [(lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt), (out_of_memory, MemoryError)],
)
def test_trouble_inside_a_row_kernel_reaches_the_caller(relation, trouble, error, monkeypatch):
    climb, view, pending = RowConditional.climb, np.ctypeslib.as_array, []

    def armed(self):
        pending.append(trouble)
        climb(self)
        pytest.fail("The kernel swallowed it.")

    def troubled(*arguments):
        if pending:
            pending.pop()()
        return view(*arguments)

    monkeypatch.setattr(RowConditional, "climb", armed)
    monkeypatch.setattr(np.ctypeslib, "as_array", troubled)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            fit([relation], 1, method="map", chains=1, progressbar=False)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)


def test_ctrl_c_between_callbacks_waits_for_the_kernel():
    previous, results = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), callbacks.raising_kept_errors():
            signal.raise_signal(signal.SIGINT)
            results.append(callbacks.keeping_errors(abs)(-1))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert np.isnan(results[0])
    assert callbacks.keeping_errors(abs)(-1) == 1
