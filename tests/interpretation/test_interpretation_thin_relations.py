"""Variance explained where entities have one cell, or offsets come in another order."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from pymc_cmf import Fit, Relation, cmf_model, fit

SHORT = {"draws": 100, "tune": 100, "chains": 1, "random_seed": 0, "progressbar": False}


@pytest.mark.parametrize(("columns", "noise"), [(1, 0.1), (2, 0.1), (1, 1.0), (1, 100.0)])
def test_a_few_outcomes_are_explained_as_well_as_the_factors_predict_them(columns, noise):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(150, 2))
    genes = rng.normal(scores @ rng.normal(size=(2, 30)), 0.3)
    outcome = rng.normal(scores[:, :1], noise, (150, columns))
    relations = [
        Relation("genes", genes, "patient", "gene"),
        Relation("y", outcome, "patient", "m"),
    ]
    result = fit(relations, 2, check=False, **SHORT)
    expected = np.corrcoef(scores[:, 0], outcome[:, 0])[0, 1] ** 2
    assert result.variance_explained()["mean"].loc["total", "y"] == pytest.approx(
        expected, abs=0.06
    )


@pytest.mark.parametrize("slope", [0, 1])
def test_with_one_cell_each_only_features_explain_anything(slope):
    rng = np.random.default_rng(0)
    age = pd.DataFrame({"age": rng.normal(size=600)})
    level = rng.normal(slope * age["age"])
    table = pd.DataFrame({"sample": range(600), "gene": np.arange(600) % 20, "level": level})
    relation = Relation.from_long("level", table, "sample", "gene")
    result = fit([relation], 3, features={"sample": age} if slope else None, check=False, **SHORT)
    with pytest.warns(UserWarning, match="relation 'level': nearly every 'sample' has one cell"):
        total = result.variance_explained(intercepts=True)["mean"].loc["total", "level"]
    assert total == pytest.approx(np.corrcoef(age["age"], level)[0, 1] ** 2, abs=0.05)


def test_offsets_by_cell_give_the_same_shares_in_any_order():
    rng = np.random.default_rng(0)
    signal, known = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 10)), rng.normal(0, 3, (20, 10))
    relation = Relation("y", rng.normal(signal + known, 0.2), "a", "b")
    offsets = pd.Series(known.ravel(), pd.MultiIndex.from_frame(relation.cells))
    with pm.Model():
        cmf = cmf_model([relation], 2, offsets={"y": offsets.to_numpy()})
        result = Fit(cmf, pm.sample(compute_convergence_checks=False, **SHORT))
    ordered, shuffled = (
        result.variance_explained(offsets={"y": each})
        for each in (offsets, offsets.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(ordered, shuffled)
    assert ordered["mean"].loc["total", "y"] > 0.9
