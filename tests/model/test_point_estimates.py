"""A default point estimate beats the columns' means, and a generous rank does not hurt it."""

import numpy as np
import pandas as pd
import pytest

from pymc_cmf import Relation, fit, priors

MAP = {"method": "map", "chains": 1, "random_seed": 0, "progressbar": False}


def table(family, rng, shape):
    eta = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    if family == "bernoulli":
        return 1.0 * (rng.logistic(size=shape) < 2 * eta)
    values = eta + rng.normal(size=shape)
    if family == "auto":
        values[:, 0] = values[:, 0] > 0
    return values


@pytest.mark.parametrize(
    ("family", "shape", "missing"),
    [("normal", (120, 90), 0.85), ("bernoulli", (80, 30), 0.4), ("auto", (200, 9), 0.25)],
)
def test_spare_dimensions_do_not_fit_the_noise(family, shape, missing):
    rng = np.random.default_rng(3)
    full, hidden = table(family, rng, shape), rng.random(shape) < missing
    known = pd.DataFrame(full).mask(hidden)

    def error(guess):
        return np.sqrt(np.mean((np.asarray(guess, float) - full)[hidden] ** 2))

    fits = [fit([Relation("y", known, "a", "b", family)], rank, **MAP) for rank in (2, 12)]
    exact, generous = (error(each.impute("y")) for each in fits)
    assert all(each.convergence.converged for each in fits)
    assert generous < 1.04 * exact and generous < 0.95 * error(known.mean())


def test_a_row_folded_in_again_lands_on_its_own_estimate():
    data = pd.DataFrame(table("normal", np.random.default_rng(0), (40, 10)))
    result = fit([Relation("y", data, "a", "b")], 3, **MAP)
    folded = result.fold_in("a", [Relation("y", data.loc[[3]].rename(index={3: 99}), "a", "b")])
    old, new = (folded.predict("y", [(row, col) for col in range(10)]) for row in (3, 99))
    np.testing.assert_allclose(new["mean"], old["mean"], atol=1e-4)


def test_an_implicit_target_is_validated_under_the_horseshoe():
    rng = np.random.default_rng(0)
    clicks = Relation("click", rng.random((25, 10)) < 0.3, "user", "item", "implicit")
    side = Relation("side", rng.normal(size=(25, 3)), "user", "trait")
    options = MAP | {"method": "mcmc", "draws": 5, "tune": 5, "check": False}
    result = fit([clicks, side], 2, prior={"item": priors.Horseshoe()}, target="click", **options)
    assert np.isfinite(result.selection.trials["ndcg_at_50"]).all()
