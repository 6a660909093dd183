"""On data drawn from the model, intervals cover as they should."""

import numpy as np
import pymc as pm
import pytest
import zoo
from scipy import stats

from pymc_cmf import families, fit

SHAPE = (60, 50)
RUN = {"draws": 300, "tune": 150, "chains": 1, "random_seed": 0, **zoo.QUIET}


def simulated(kind):
    rng = np.random.default_rng(0)
    eta = zoo.low_rank(rng, *SHAPE) * (0.5 if kind == "custom" else 1)
    values, held = zoo.simulate(kind, eta, rng), rng.random(SHAPE) < 0.4
    return np.where(held, np.nan, values), np.argwhere(held), values[held], eta[held]


@pytest.mark.parametrize("kind", zoo.FAMILIES)
def test_intervals_cover(kind):
    training, cells, values, eta = simulated(kind)
    family = zoo.FAMILIES[kind][0]
    trials = {"trials": zoo.TRIALS} if family.uses_trials else {}
    result = fit([zoo.relation("y", kind, training, "a", "b")], 2, **RUN)
    predicted = result.predict("y", cells, **trials)
    # An interval of a discrete value holds at least 90%, and less without its ends.
    margin = 4 * np.sqrt(0.9 * 0.1 / len(values))
    assert predicted.eval("lower <= @values <= upper").mean() > 0.9 - margin
    assert predicted.eval("lower < @values < upper").mean() < 0.9 + margin
    # The errors of expected values share some 330 unknowns, so those are the sample size.
    expected = family.mean(eta, **zoo.keywords(kind))  # noqa: F841
    covered = predicted.eval("mean_lower <= @expected <= mean_upper").mean()
    assert covered == pytest.approx(0.9, abs=4 * np.sqrt(0.9 * 0.1 / 330))
    squares = (values - predicted["mean"]) ** 2 - predicted["sd"] ** 2
    assert abs(squares.mean()) < 4 * stats.sem(squares)
    for key, truth in zoo.FAMILIES[kind][1].items():
        drawn = np.log(result.idata.posterior[f"y_{key}"].values[0])
        assert (np.abs(drawn.mean(axis=0) - np.log(truth)) < 4 * drawn.std(axis=0)).all()


@pytest.mark.parametrize(
    "family",
    [
        families.Custom(
            "mine",
            dist=lambda eta, alpha: pm.NegativeBinomial.dist(mu=pm.math.exp(eta), alpha=alpha),
            parameters={"alpha": families.Parameter(3.0)},
        ),
        families.Custom(
            "mine",
            logp=lambda y, eta, alpha: families.NegativeBinomial().logp(y, eta, alpha=alpha),
            mean=lambda eta, alpha: pm.math.exp(eta),
            random=lambda rng, eta, alpha: rng.negative_binomial(
                alpha, alpha / (alpha + np.exp(eta))
            ),
            parameters={"alpha": families.Parameter(3.0)},
            discrete=True,
        ),
    ],
)
def test_a_users_family_gives_the_posterior_of_the_built_in_one(family):
    """With the same seed they even give the same chain, up to rounding."""
    training, cells, values, _ = simulated("negative_binomial")
    theirs, ours = (
        fit(
            [zoo.relation("y", "negative_binomial", training, "a", "b", each, standardize=False)],
            2,
            **RUN | {"draws": 20, "tune": 20},
        )
        for each in (family, None)
    )
    np.testing.assert_allclose(
        theirs.predict_draws("y", cells), ours.predict_draws("y", cells), rtol=1e-3
    )
    np.testing.assert_allclose(
        *(each.log_density("y", cells, values) for each in (theirs, ours)), rtol=1e-3
    )
    sd = [each.predict("y", cells[:30])["sd"].mean() for each in (theirs, ours)]
    assert sd[0] == pytest.approx(sd[1], rel=0.15)
