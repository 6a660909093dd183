"""The entity means as a baseline, and scores that would say nothing."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_cmf import Relation, evaluate, families, fit

POINT = {"method": "map", "check": False, "progressbar": False, "random_seed": 0}


def levels(seed=0):
    rng = np.random.default_rng(seed)
    return rng, rng.normal(size=(60, 1)) + rng.normal(size=50)


def scored(relation, **options):
    fold = evaluate.split(relation, 0.3, random_seed=0, **options)
    table = evaluate.cross_validate([relation], 1, fold, entity_means=True, **POINT)
    return table["entity_means"], fold, tuple(fold.test.cells.to_numpy().T)


def test_normal_entity_means_are_the_additive_fit():
    rng, eta = levels()
    found, fold, (rows, cols) = scored(Relation("y", 500 + 100 * rng.normal(eta, 0.3), "u", "m"))
    design = np.hstack([np.eye(60)[fold.train.cells["u"]], np.eye(50)[fold.train.cells["m"]]])
    effects = np.linalg.lstsq(design, fold.train.values)[0]
    errors = effects[rows] + effects[60 + cols] - fold.test.values
    assert found["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.005)
    assert found["log_density"] == pytest.approx(
        stats.norm(0, errors.std()).logpdf(errors).mean(), abs=0.01
    )
    assert found["coverage"] == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "negative_binomial"])
def test_entity_means_come_near_the_true_additive_model(family):
    rng, eta = levels()
    exposure = rng.uniform(1, 20, eta.shape)
    truth = {
        "bernoulli": stats.bernoulli(special.expit(eta)),
        "poisson": stats.poisson(exposure * np.exp(eta)),
        "negative_binomial": stats.nbinom(3, 3 / (3 + exposure * np.exp(eta))),
    }[family]
    values = truth.rvs(random_state=rng)
    options = {} if family == "bernoulli" else {"exposure": exposure}
    found, _, at = scored(Relation("y", values, "u", "m", family, **options))
    # Estimating 110 effects from 2,100 cells costs about 110 / 2,100 / 2 = 0.026 a cell.
    assert 0 < truth.logpmf(values)[at].mean() - found["log_density"] < 0.06


@pytest.mark.parametrize("reveal", [0, 0.5])
def test_new_entities_get_the_other_ends_means_and_their_revealed_cells(reveal):
    rng, eta = levels()
    values = rng.normal(eta, 0.3)
    found, fold, (_, cols) = scored(Relation("y", values, "u", "m"), by="u", reveal=reveal)
    by_column = np.delete(values, fold.labels, axis=0).mean(axis=0)[cols]
    expected = 0.31 if reveal else np.sqrt(np.mean((by_column - fold.test.values) ** 2))
    assert found["rmse"] == pytest.approx(expected, rel=0.08 if reveal else 0.005)


def test_entities_with_few_cells_are_shrunk_to_the_global_mean():
    noise = Relation("y", np.random.default_rng(0).normal(size=(300, 4)), "u", "m")
    found, fold, _ = scored(noise)
    assert found["rmse"] == pytest.approx(fold.test.values.std(), rel=0.02)


def test_lists_of_one_cell_are_not_scored():
    seen = np.random.default_rng(0).random((120, 1)) < 0.5
    fold = evaluate.split(Relation("seen", seen, "site", "sp", "bernoulli"), 0.3, random_seed=1)
    with pytest.warns(UserWarning, match="relation 'seen'.* hold one test cell.* are NaN"):
        table = evaluate.score(fit([fold.train], 1, **POINT), fold.test)
    assert table.loc[["precision_at_10", "ndcg_at_10"]].isna().all(axis=None)
    assert table.loc["auc", "baseline"] == 0.5


def test_ordinal_levels_in_single_precision_score_as_the_levels():
    # In single precision 0.1 is rounded up, and 0.7 down.
    values = np.random.default_rng(0).choice([0.1, 0.7, 0.9], (20, 6))
    family, tables = families.Ordinal([0.1, 0.7, 0.9]), []
    for each in (values, values.astype("float32")):
        fold = evaluate.split(Relation("grade", each, "plot", "trait", family), random_seed=0)
        tables.append(evaluate.score(fit([fold.train], 1, **POINT), fold.test))
    np.testing.assert_allclose(*tables, rtol=1e-4)
    with pytest.raises(ValueError, match="outside the support"):
        Relation("grade", values + 1e-5, "plot", "trait", family)
