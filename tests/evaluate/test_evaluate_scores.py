"""Scores and their errors, against direct calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_cmf import Relation, evaluate, fit
from pymc_cmf.evaluate._estimates import Estimate, Terms, gain
from pymc_cmf.evaluate._ranking import auc_terms, list_terms
from pymc_cmf.evaluate._scoring import Scoring, score_terms

QUICK = {"draws": 24, "tune": 20, "chains": 1, "check": False, "progressbar": False}


def signal(seed=0):
    rng = np.random.default_rng(seed)
    return rng, rng.normal(size=(25, 2)) @ rng.normal(size=(2, 20))


@pytest.fixture(scope="module")
def ratings():
    rng, eta = signal()
    return Relation("rating", 3 + eta + rng.normal(0, 0.4, eta.shape), "user", "movie")


def test_normal_scores_match_the_predictions(ratings):
    fold = evaluate.split(ratings, random_seed=0)
    result, test = fit([fold.train], 2, random_seed=0, **QUICK), fold.test
    table, predicted = evaluate.score(result, test), result.predict("rating", test.cells)
    inside = (predicted["lower"] <= test.values) & (test.values <= predicted["upper"])
    assert table["score"].to_dict() == pytest.approx(
        {
            "rmse": np.sqrt(np.mean((predicted["mean"] - test.values) ** 2)),
            "log_density": result.log_density("rating", test.cells, test.values).mean(),
            "coverage": inside.mean(),
        }
    )
    normal = stats.norm(fold.train.values.mean(), fold.train.values.std())
    density, squares = normal.logpdf(test.values), (test.values - normal.mean()) ** 2
    baseline, rmse = table[["baseline", "baseline_se"]], np.sqrt(squares.mean())
    assert list(baseline.loc["log_density"]) == pytest.approx([density.mean(), stats.sem(density)])
    assert list(baseline.loc["rmse"]) == pytest.approx([rmse, stats.sem(squares) / (2 * rmse)])
    with pytest.raises(ValueError, match="has seen 400 of the test cells"):
        evaluate.score(result, ratings)


@pytest.mark.parametrize("by_mask", [False, True])
def test_errors_are_clustered_by_held_out_entity(ratings, by_mask):
    fold = evaluate.split(ratings, range(6), by="movie", reveal=0.5, random_seed=0)
    if by_mask:
        fold = evaluate.split(ratings, ratings.cells["movie"] < 6)
    table = evaluate.cross_validate([ratings], 2, fold, random_seed=0, **QUICK)
    density = stats.norm.logpdf(fold.test.values, fold.train.values.mean(), fold.train.values.std())
    by_movie = pd.Series(density).groupby(fold.test.cells["movie"]).mean()
    assert table.loc["log_density", "baseline_se"] == pytest.approx(by_movie.sem())


def test_a_map_fit_has_no_coverage(ratings):
    fold = evaluate.split(ratings, by="user", reveal=0.5, random_seed=0)
    table = evaluate.cross_validate([ratings], 2, fold, method="map", random_seed=0, **QUICK)
    assert table.loc["coverage", ["score", "se"]].isna().all()
    assert table.loc["rmse", "score"] < table.loc["rmse", "baseline"]


@pytest.mark.parametrize(("family", "amount"), [("binomial", "trials"), ("poisson", "exposure")])
def test_trials_and_exposure_are_carried_through(family, amount):
    rng, eta = signal()
    size = rng.integers(1, 30, eta.shape)
    counts = rng.binomial(size, 1 / (1 + np.exp(-eta)))
    whole = Relation("count", counts, "site", "species", family, **{amount: size})
    fold = evaluate.split(whole, by="site", reveal=0.5, random_seed=0)
    table = evaluate.cross_validate([whole], 2, fold, random_seed=0, **QUICK)
    values, sizes = fold.test.values, size[tuple(fold.test.cells.to_numpy().T)]
    rate = fold.train.values.sum() / size[tuple(fold.train.cells.to_numpy().T)].sum()
    plain = stats.binom(sizes, rate) if family == "binomial" else stats.poisson(sizes * rate)
    rmse = np.sqrt(np.mean((plain.mean() - values) ** 2))
    assert table.loc["rmse", "baseline"] == pytest.approx(rmse)
    assert table.loc["log_density", "baseline"] == pytest.approx(plain.logpmf(values).mean(), 1e-4)
    assert table.loc["rmse", "score"] < rmse


def test_auc_and_its_error_are_delongs():
    rng = np.random.default_rng(0)
    hits = rng.random(300) < 0.3
    predicted = np.round(hits + rng.normal(size=300))
    wins = (np.sign(predicted[hits, None] - predicted[~hits]) + 1) / 2
    variance = wins.mean(1).var() / hits.sum() + wins.mean(0).var() / (~hits).sum()
    terms = auc_terms(predicted, hits)
    assert [terms.mean(), terms.var() / 300] == pytest.approx([wins.mean(), variance])


def test_precision_and_ndcg_by_hand():
    predicted = np.array([3.0, 2, 1, 0, 0, 0, 0, 0])
    hits = np.array([0, 1, 1, 1, 0, 0, 0, 1], dtype=bool)
    precision, ndcg = list_terms(predicted, hits, np.array([0, 0, 0, 1, 1, 1, 1, 2]), 2)
    second = 1 / np.log2(3)
    assert precision == pytest.approx([1 / 2, 1 / 4, 1])
    assert ndcg == pytest.approx([second / (1 + second), (1 + second) / 4, 1])


def test_ranking_scores_without_a_hit_are_nan(ratings):
    fold = evaluate.split(ratings, random_seed=0)
    table = evaluate.cross_validate([ratings], 2, fold, relevant=99, n=3, random_seed=0, **QUICK)
    assert table.loc[["auc", "precision_at_3", "ndcg_at_3"]].isna().all(axis=None)


def test_the_error_from_few_draws_matches_the_spread_over_seeds(ratings):
    fold = evaluate.split(ratings, range(6), by="movie")
    result = fit([fold.train], 2, random_seed=0, **QUICK)
    fits = [result.fold_in("movie", labels=fold.labels, random_seed=seed) for seed in range(60)]
    terms = [score_terms(each, fold.test, Scoring(0.9, 10, None, False))["rmse"] for each in fits]
    spread = np.std([each.model.mean() for each in terms])
    assert 0.7 < np.sqrt(np.mean([each.draw_variance for each in terms])) / spread < 1.5
    # Fresh draws from the prior add their variance, divided by their number.
    draws = np.stack([each.predict_draws("rating", fold.test.cells).values[0] for each in fits])
    bias = draws.mean(axis=1).var(axis=0).mean()
    assert 0.5 < np.mean([each.draw_bias for each in terms]) / bias < 1.5


def test_pairing_removes_shared_errors_but_not_those_of_the_draws():
    units, shared = np.arange(50), np.random.default_rng(0).normal(size=50)
    first = Estimate.pool("x", [{"x": Terms(units, shared + 0.1, shared, shared, 0.01, 0.0)}])
    second = Estimate.pool("x", [{"x": Terms(units, shared, shared, shared, 0.04, -0.2)}])
    found = gain("x", first, second)
    assert [found["gain"], found["gain_se"]] == pytest.approx([0.1, 0.3])
