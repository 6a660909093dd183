"""The implicit family and implied zeros, as a user meets them."""

from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import sparse

from pymc_cmf import (
    BlockHessianMH,
    Fit,
    Relation,
    Slopes,
    cmf_model,
    evaluate,
    families,
    fit,
    load,
    plots,
    priors,
)
from pymc_cmf.data import coverage

SHORT = {"draws": 40, "tune": 40, "chains": 1, "random_seed": 0, **zoo.QUIET}
MAP = {"method": "map", "random_seed": 0}
rng = np.random.default_rng(0)
USERS, ITEMS = np.arange(120) % 4, np.arange(80) % 4
CLICKED = rng.random((120, 80)) < np.where(USERS[:, None] == ITEMS, 0.4, 0.01)
LOG = pd.DataFrame(np.argwhere(CLICKED), columns=["user", "item"])


def clicks(table=LOG, family="implicit", **options):
    return Relation.from_long("y", table, "user", "item", family, columns=list(table), **options)


@pytest.fixture(scope="module")
def fold():
    return evaluate.split(clicks(), 0.2, random_seed=0)


@pytest.fixture(scope="module")
def result(fold):
    return fit([fold.train], 4, **SHORT)


def test_repeated_events_add_up_and_a_dislike_is_a_listed_zero():
    table = pd.DataFrame({"user": [0, 0, 1, 1], "item": [0, 0, 0, 1], "n": [1, 2, 0, 1]})
    assert clicks(table).values.tolist() == [3, 0, 1]
    with pytest.raises(ValueError, match=r"negative.*dislike"):
        clicks(table.assign(n=[1, 1, -1, 1]))
    liked = LOG[LOG.user == 0].assign(n=1)
    others = np.setdiff1d(np.arange(0, 80, 4), liked.item)[:1]
    dislike, scores = pd.DataFrame({"user": 0, "item": others, "n": 0}), []
    for extra in ([], [dislike]):
        found = fit([clicks(pd.concat([LOG.assign(n=1), *extra]))], 4, **MAP)
        scores.append(found.predict("y", [(0, others[0])])["mean"].item())
    assert scores[1] < scores[0] - 0.01


def test_sampled_clicks_keep_their_weak_dimensions_unless_the_prior_is_given():
    def spread(**options):
        cov = fit([clicks()], 12, **SHORT, **options).idata.posterior["user_cov"].values
        return np.median(np.linalg.cond(cov))

    assert spread() < spread(prior=priors.NormalInverseWishart()) / 2


def test_catalogue_scores_are_those_of_top_n_and_of_popularity(fold, result):
    table, test, train = evaluate.score(result, fold.test, n=5), fold.test.cells, fold.train.cells
    wanted = test.groupby("user")["item"].agg(set)
    popular = (
        train["item"].value_counts().reindex(range(80)).sort_values(ascending=False, kind="stable")
    )
    lists = {
        "score": result.top_n("y", wanted.index, n=5).groupby("user")["item"].agg(list),
        "baseline": {
            u: popular.index.difference(train["item"][train.user == u], sort=False)[:5]
            for u in wanted.index
        },
    }
    for column, found in lists.items():
        hits = np.array([[item in wanted[u] for item in found[u]] for u in wanted.index])
        gains, sizes = 1 / np.log2(np.arange(2, 7)), wanted.map(len).to_numpy()
        ndcg = hits @ gains / gains.cumsum()[np.minimum(sizes, 5) - 1]
        shown = len({item for u in wanted.index for item in found[u]}) / 80
        np.testing.assert_allclose(
            table[column], [np.mean(hits.sum(1) / sizes), ndcg.mean(), shown]
        )
    assert table.at["recall_at_5", "score"] > 3 * table.at["recall_at_5", "baseline"]
    assert "most popular" in str(evaluate.plot_scores(table, "recall_at_5").get_yticklabels())
    with pytest.raises(ValueError, match="has seen"):
        evaluate.score(result, fold.train)


@pytest.mark.parametrize("by", [None, "user", "item"])
def test_cross_validation_ranks_cells_new_users_and_new_items(by):
    tags = Relation("tag", np.eye(4)[ITEMS], "item", "tag", "implicit")
    folds = evaluate.split(clicks(), 0.2, by=by, reveal=0.5 * (by == "user"), random_seed=0)
    row = evaluate.cross_validate([clicks(), tags], 4, folds, n=4, progressbar=False, **MAP).iloc[0]
    assert row["score"] > 2 * row["baseline"]


@pytest.mark.parametrize("directed", [None, True, False])
def test_folding_in_a_copy_gives_the_trained_row(directed):
    """At a mode, each row is at its conditional mode, which fold-in finds too."""
    table, cols = (LOG, "item") if directed is None else (LOG[LOG.user > LOG.item + 1], "user")
    table = table.assign(n=1 + np.arange(len(table)) % 3)

    def relation(cells):
        return Relation.from_long(
            "y", cells, "user", cols, "implicit", columns=list(cells), directed=directed
        )

    found = fit([relation(table)], 3, tolerance=1e-6, **MAP)
    ends = ["user"] if directed is None else ["user", "item"]
    own = table[(table[ends] == 60).any(axis=1)].replace({end: {60: 999} for end in ends})
    served = found.fold_in("user", [relation(own)])
    old, new = (served.predict("y", [(u, j) for j in range(40)])["mean"] for u in (60, 999))
    # In a network the copy also has a zero with its original.
    np.testing.assert_allclose(new, old, atol=1e-5 if directed is None else 0.03)


def test_a_fit_is_saved_read_and_printed(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(load(tmp_path / "fit.nc").top_n("y", 0), result.top_n("y", 0))
    assert "confidence=" in repr(result)
    assert 0.2 < result.variance_explained()["mean"].at["total", "y"] < 1
    row = result.predict("y", [(0, 0)]).iloc[0]
    assert row["mean_lower"] < row["mean"] < row["mean_upper"]
    assert row[["sd", "lower", "upper", "median"]].isna().all()


def test_what_has_no_meaning_for_clicks_is_refused(result):
    with pytest.raises(ValueError, match="no density"):
        result.log_density("y", [(0, 0)], [1])
    with pytest.raises(ValueError, match="no density"):
        plots.calibration(result, "y")
    with pytest.raises(ValueError, match="new observations"):
        result.predict_draws("y", [(0, 0)], kind="observation")
    with pytest.raises(ValueError, match="implicit family takes none"), pm.Model():
        cmf_model([clicks()], 2, offsets={"y": 1.0})
    with pytest.raises(ValueError, match="with of="):
        options = {"columns": ("user", "item"), "slopes": Slopes("x")}
        fit(
            [
                Relation.from_long(
                    "y", LOG.assign(x=LOG.user), "user", "item", "implicit", **options
                )
            ],
            2,
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["implicit", "bernoulli"])
def test_pm_sample_ranks_as_well(family, fold):
    with mock.patch.object(coverage, "IMPLIED_FROM", 20), pm.Model():
        cmf = cmf_model([clicks(fold.train.cells, family, absent="zero")], 4)
        step = BlockHessianMH(thin=1)
        idata = pm.sample(30, tune=40, chains=1, step=step, random_seed=0, **zoo.SAMPLE_QUIETLY)
    row = evaluate.score(Fit(cmf, idata), fold.test, catalogue=True).iloc[0]
    assert row["score"] > 3 * row["baseline"]


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_implied_zeros_are_summarised_scored_and_folded_in_as_listed_ones(family, tmp_path):
    table = LOG.assign(n=np.where(np.arange(len(LOG)) % 9, 1, np.nan))
    test = pd.DataFrame({"user": [0, 0], "item": [0, 1], "n": [1.0, 0.0]})
    table = pd.concat([test.assign(n=np.nan), table]).drop_duplicates(["user", "item"])
    new, found = clicks(LOG[LOG.user == 5].assign(user=999), family, absent="zero"), []
    for least in (20, 10**6):
        with mock.patch.object(coverage, "IMPLIED_FROM", least):
            result = fit([clicks(table, family, absent="zero")], 4, **SHORT | {"draws": 100})
            result.save(tmp_path / f"{least}.nc")
        result = load(tmp_path / f"{least}.nc")
        assert f"{9600 - table.n.isna().sum():,} " in repr(result)
        with pytest.raises(ValueError, match="has seen"):
            evaluate.score(result, clicks(pd.DataFrame([[*np.argwhere(~CLICKED)[9], 0]]), family))
        means = result.fold_in("user", [new]).impute("y").to_numpy()[-1]
        found.append(
            (
                result.variance_explained()["mean"].at["total", "y"],
                evaluate.score(result, clicks(test, family)).iloc[0, 2],
                means.mean(),
            )
        )
    np.testing.assert_allclose(*found, atol=0.03)


def test_a_billion_pairs_cost_only_their_cells():
    matrix = sparse.coo_array(
        (np.ones(5000), rng.permuted([np.arange(5000) * 8] * 2, axis=1)), (40_000,) * 2
    )
    for family in ("normal", families.Implicit()):
        relation = Relation("y", matrix, "a", "b", family, absent="zero")
        assert len(fit([relation], 2, **SHORT | {"draws": 2, "tune": 2}).top_n("y", 0)) == 10
