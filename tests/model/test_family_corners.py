"""Families in a whole fit, on the inputs that are easy to get wrong."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import zoo

from pymc_cmf import Relation, evaluate, families, fit
from pymc_cmf.families import Custom

TINY = {"draws": 20, "tune": 20, "chains": 1, "random_seed": 0, **zoo.QUIET}
SIGNAL = zoo.low_rank(np.random.default_rng(0), 12, 8)
COUNTS = np.random.default_rng(1).binomial(7, 1 / (1 + np.exp(-SIGNAL)))


def fitted(table, family, run=TINY, **options):
    return fit([Relation("y", table, "a", "b", family, **options)], 2, **run)


@pytest.mark.parametrize("limits", [(-0.2, 0.6), (0.2, 0.7)])  # they round up, and down
def test_single_precision_keeps_its_censoring(limits):
    table, family = SIGNAL.clip(*limits), families.CensoredNormal(*limits)
    result, single = fitted(table, family), table.astype("float32")
    np.testing.assert_allclose(
        result.log_density("y", Relation("y", single, "a", "b", family)),
        result.log_density("y", result.relations["y"]),
        atol=1e-4,
    )


def test_a_custom_distribution_takes_trials():
    own = Custom("own", dist=lambda eta, trials: pm.Binomial.dist(trials, logit_p=eta), trials=True)
    found, expected = (
        fitted(COUNTS, family, trials=7).predict("y", [(0, 1), (2, 3)], trials=50)
        for family in (own, "binomial")
    )
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=1e-4)
    assert (found["upper"] <= 50).all()


def test_a_custom_mixture_has_a_mean():
    own = Custom("own", dist=lambda eta: pm.ZeroInflatedPoisson.dist(psi=0.75, mu=pt.exp(eta)))
    np.testing.assert_allclose(own.mean(np.log([[2.0, 4.0]])), [[1.5, 3.0]])


def test_a_custom_family_that_cannot_draw_still_predicts_means():
    own = Custom("own", logp=lambda value, eta: -((value - eta) ** 2), mean=lambda eta: eta)
    result = fitted(SIGNAL, own)
    with pytest.warns(UserWarning, match="cannot draw"):
        found = result.predict("y", [(0, 1)]).iloc[0]
    assert found["mean_lower"] < found["mean"] < found["mean_upper"]
    assert found[["sd", "lower", "upper", "median"]].isna().all()


def test_mistaken_declarations_are_refused():
    with pytest.raises(ValueError, match="value first"):
        Custom("own", logp=lambda eta, value: -eta - value * pt.exp(-eta))
    with pytest.raises(ValueError, match="list the possible values"):
        families.Ordinal(5)


def test_means_that_a_few_draws_decide_get_a_warning_and_the_median_stays_sane():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(1 + 5 * zoo.low_rank(rng, 12, 8)))
    plain = Relation("y", counts, "a", "b", "poisson", standardize=False)
    result = fit([plain], 2, **TINY | {"draws": 400, "tune": 100})
    cells = [(99, col) for col in range(8)]
    with pytest.warns(UserWarning, match="few extreme draws"):
        found = result.predict("y", cells, unknown="prior")
    assert (found["mean"] > found["mean_upper"]).any()
    assert (found["median"] <= counts.max(axis=0)).all()
    with pytest.warns(UserWarning, match="not by rmse"):
        test = Relation("y", pd.DataFrame(counts[:1], [99]), "a", "b")
        evaluate.score(result, test, unknown="prior")


def test_one_noise_for_columns_in_other_units_gets_a_warning():
    table = pd.DataFrame(SIGNAL, columns=list("stuvwxyz")).eval("v = 500 * v")
    with pytest.warns(UserWarning, match=r"very different scales.*Leave family= out"):
        fitted(table, families.Normal())
