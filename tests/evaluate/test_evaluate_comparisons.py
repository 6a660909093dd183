"""Comparisons reach the right verdict on simulated data, and can be drawn."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from pymc_cmf import ConvergenceWarning, Relation, evaluate, priors
from pymc_cmf.io.stores import MemoryStore

QUICK = {"draws": 30, "tune": 30, "chains": 1, "check": False, "progressbar": False}
_rng = np.random.default_rng(0)
MOVIES = _rng.normal(size=(60, 2))
STARS = _rng.normal(size=(30, 2)) @ MOVIES.T + _rng.normal(0, 0.4, (30, 60))
TAGS = MOVIES @ _rng.normal(size=(2, 6)) + _rng.normal(0, 0.3, (60, 6))
SHUFFLED = _rng.permutation(TAGS)
RATINGS = Relation("rating", STARS, "user", "movie")
NEW_MOVIES = evaluate.kfold(RATINGS, 2, by="movie", random_seed=0)


@pytest.fixture(scope="module")
def sides():
    relations = [RATINGS, Relation(r"$\tags$", TAGS, "movie", "tag")]
    features = {"movie": pd.DataFrame(SHUFFLED)}
    return evaluate.compare_side_data(
        relations, 2, NEW_MOVIES, features=features, random_seed=0, **QUICK
    )


def test_a_real_relation_helps_and_shuffled_features_do_not(sides):
    for metric in ("rmse", "log_density"):
        verdicts = sides.loc[metric, "verdict"]
        assert verdicts[r"$\tags$"] == verdicts["all side data"] == "helps"
        assert verdicts["movie features"] != "helps"
    rmse = sides.loc["rmse"]
    assert list(rmse["gain"]) == pytest.approx(list(rmse["without_side"] - rmse["with_side"]))


def test_real_features_help_and_a_shuffled_relation_does_not():
    table = evaluate.compare_side_data(
        [RATINGS, Relation("tags", SHUFFLED, "movie", "tag")],
        2,
        NEW_MOVIES,
        features={
            "movie": [pd.DataFrame(TAGS), pd.Series(SHUFFLED[:, 0], name="noise")],
            "tag": pd.DataFrame({"size": np.arange(6.0)}),
        },
        prior={"tag": priors.NormalInverseWishart()},
        random_seed=0,
        **QUICK,
    ).loc["rmse"]
    assert list(table.index[table["verdict"] == "helps"]) == ["movie features 1", "all side data"]


def test_too_low_a_rank_is_worse():
    fold = evaluate.split(RATINGS, random_seed=0)
    table = evaluate.compare_ranks([RATINGS], [2, 1], fold, random_seed=0, **QUICK)
    assert table.loc["rmse", "verdict"].to_dict() == {1: "worse", 2: "best"}
    alone = evaluate.cross_validate([RATINGS], 2, fold, entity_means=True, random_seed=0, **QUICK)
    assert table.loc[("rmse", 2), "score"] == alone.loc["rmse", "score"]
    ax = evaluate.plot_comparison(table, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["rank 1", "rank 2"]
    ax = evaluate.plot_scores(alone, ax=Figure().subplots())
    drawn = [bar.lines[0].get_xdata()[0] for bar in ax.containers]
    assert drawn == list(alone.loc["rmse", ["score", "baseline", "entity_means"]])


def test_labels_are_drawn_as_text(sides):
    ax = Figure().subplots()
    assert evaluate.plot_comparison(sides, "log_density", ax=ax) is ax
    ax.figure.draw_without_rendering()  # as mathtext, "\tags" would raise
    assert [text.get_text() for text in ax.texts] == list(sides.loc["log_density", "verdict"])
    with pytest.raises(ValueError, match="metric must be one of"):
        evaluate.plot_comparison(sides, "auc")
    with pytest.raises(ValueError, match="whole table from score"):
        evaluate.plot_scores(sides)


def test_convergence_failures_warn_once():
    with pytest.warns(ConvergenceWarning, match="4 of 4 fits failed") as caught:
        evaluate.compare_ranks([RATINGS], [1, 2], NEW_MOVIES, draws=8, tune=2, chains=1, cores=1)
    assert [each.filename for each in caught if each.category is ConvergenceWarning] == [__file__]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluate.cross_validate([RATINGS], 2, 5), "from split or kfold"),
        (lambda: evaluate.cross_validate([NEW_MOVIES[0].train], 2, NEW_MOVIES), "whole relation"),
        (lambda: evaluate.cross_validate([], 2, NEW_MOVIES), "no relation 'rating'"),
        (lambda: evaluate.cross_validate([RATINGS], 2, NEW_MOVIES, checkpoint="x"), "one fit"),
        (lambda: evaluate.cross_validate([RATINGS], 2, NEW_MOVIES, features={"film": 1}), "film"),
        (lambda: evaluate.cross_validate([RATINGS], 2, NEW_MOVIES, prob=90), "prob"),
        (lambda: evaluate.compare_side_data([RATINGS], 2, NEW_MOVIES), "no side data"),
        (lambda: evaluate.compare_ranks([RATINGS], 8, NEW_MOVIES), "two or more"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_ctrl_c_stops_the_evaluation_and_not_just_one_fit(monkeypatch):
    keep = MemoryStore.keep

    def interrupt_at_the_fifth_draw(store, chain, draw, record):
        keep(store, chain, draw, record)
        if draw == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(MemoryStore, "keep", interrupt_at_the_fifth_draw)
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="Interrupted"):
        evaluate.cross_validate([RATINGS], 2, NEW_MOVIES, **QUICK)
