"""What the data decide is the same in a fit, its folds, its updates and its point estimate."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from pymc_cmf import Relation, evaluate, fit
from pymc_cmf.model.specification import specify

TINY = {"draws": 3, "tune": 3, "chains": 1, "random_seed": 0, "progressbar": False, "check": False}


def views(columns, filled=1.0):
    rng = np.random.default_rng(0)
    table = np.where(rng.random((50, columns)) < filled, rng.normal(size=(50, columns)), np.nan)
    other = Relation("lipid", rng.normal(size=(50, 5)), "sample", "class")
    return [Relation("rna", table, "sample", "gene"), other]


def weight(relations):
    return specify(relations, 2).entities["sample"].prior.nu - 6


def test_the_prior_for_views_gains_its_weight_gradually():
    by_width = [weight(views(columns)) for columns in range(10, 110, 4)]
    by_share = [weight(views(120, filled)) for filled in np.arange(0.2, 0.6, 0.02)]
    for weights in (by_width, by_share):
        assert weights[0] == 0 and weights[-1] == 50
        assert all(0 <= after - before < 6 for before, after in pairwise(weights))


@pytest.mark.parametrize("by", [None, "gene"])
def test_a_fold_has_the_prior_of_the_whole(by):
    rna, lipid = views(60, 0.4)
    train = evaluate.split(rna, 0.5, by=by, random_seed=0).train
    assert weight([train, lipid]) == weight([rna, lipid]) > 0


def test_a_point_estimate_has_the_same_model_and_prints_it():
    sampled, point = fit(views(120), 2, **TINY), fit(views(120), 2, method="map", **TINY)
    for text in (str(sampled), str(point)):
        assert "NormalInverseWishart(nu=56)" in text and "scales" in text


def test_folds_and_updates_keep_the_fibres_of_the_fit():
    rng, ends = np.random.default_rng(0), ["line", "drug", "dose"]
    index = pd.MultiIndex.from_product([range(8), range(6), range(5)], names=ends)
    cells = index.to_frame(index=False).assign(y=rng.normal(size=len(index)))
    gaps = (cells["line"] + cells["drug"]) % 3 == 0
    result = fit([holed := Relation.from_tensor("y", cells[~gaps], ends)], 2, **TINY)
    fold = evaluate.split(holed, 0.4, random_seed=0)
    updated = result.update([Relation.from_tensor("y", cells[gaps], ends)], **TINY)
    for each in (result, fit([fold.train], 2, **TINY), updated):
        assert "fibres of line x drug" in str(each)


def test_views_that_share_only_blanks_are_refused_unless_something_links_them():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 4)))
    early = Relation("early", table[:10].reindex(table.index), "person", "test")
    late = Relation("late", table[10:].reindex(table.index), "person", "scan")
    with pytest.raises(ValueError, match="No 'person' has an observed cell in both relation 'ear"):
        specify([early, late], 2)
    specify([early, late], 2, features={"person": table.add_prefix("x")})
    specify([early, late, Relation("both", table, "person", "question")], 2)
