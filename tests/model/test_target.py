"""`fit(target=)` turns down side data that hurts, and keeps what helps."""

import numpy as np
import pytest
import zoo
from test_clicks import ITEMS, clicks

from pymc_cmf import Relation, families, fit, load

SHORT = {"draws": 60, "tune": 60, "chains": 1, "random_seed": 0, **zoo.QUIET}


def views(tensor):
    """The last third of the samples lack the target."""
    rng = np.random.default_rng(0)
    shared, other = rng.normal(size=(2, 90, 2))

    def view(factors, width):
        return factors @ rng.normal(size=(2, width)) + 0.4 * rng.normal(size=(90, width))

    truth = view(shared, 12)[:60]
    target = Relation("y", truth, "sample", "drug")
    if tensor:
        target = Relation.from_tensor("y", truth.reshape(60, 4, 3), ("sample", "drug", "dose"))
    unrelated = Relation("unrelated", view(other, 300), "sample", "probe")
    return [target, Relation("related", view(shared, 10), "sample", "gene"), unrelated]


@pytest.mark.parametrize("tensor", [False, True])
def test_an_unrelated_view_is_turned_down(tensor, tmp_path):
    result = fit(views(tensor), 2, target="y", **SHORT)
    chosen = result.selection
    assert chosen.holdout == "sample"
    assert chosen.weights["unrelated"] <= 0.05 < chosen.weights["related"]
    assert result.relations["unrelated"].weight == chosen.weights["unrelated"]
    assert len(result.relations["y"].values) == 720
    result.extend(2, progressbar=False).save(tmp_path / "fit.nc")
    again = load(tmp_path / "fit.nc")
    assert again.selection.trials.equals(chosen.trials)
    assert "for 'unrelated'" in repr(again)


def test_a_weight_that_the_user_set_stays_and_the_holdout_can_be_named():
    target, related, _ = views(False)
    fixed = Relation("fixed", np.eye(90)[:, :5], "sample", "flag", weight=0.5)
    result = fit(
        [target, related, fixed],
        2,
        target="y",
        holdout="cells",
        method="map",
        max_iterations=20,
        random_seed=0,
        **zoo.QUIET,
    )
    assert (result.selection.holdout, list(result.selection.weights)) == ("cells", ["related"])
    assert result.relations["fixed"].weight == 0.5


def test_the_confidence_is_chosen_unless_it_is_given():
    tags = Relation("tag", np.eye(4)[ITEMS], "item", "tag", "implicit")
    result = fit([clicks(), tags], 4, target="y", **SHORT)
    trials = result.selection.trials
    assert trials["confidence"].nunique() > 1
    assert result.relations["y"].family.confidence == result.selection.confidence
    given = fit([clicks(family=families.Implicit(5.0))], 4, target="y", **SHORT)
    assert given.selection.confidence is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "yy"}, "Did you mean 'y'|Choose from"),
        ({"target": "y", "holdout": "gene"}, "holdout must be"),
        ({"holdout": "cells"}, "Name a target"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(views(False), 2, **options)
