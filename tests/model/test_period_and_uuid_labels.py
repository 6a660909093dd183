"""Periods and UUIDs stay what they are, from the table to a saved fit."""

from uuid import UUID

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pandas.testing import assert_frame_equal

from pymc_cmf import Fit, Relation, cmf_model, evaluate, fit, load

SHORT = {"draws": 10, "tune": 10, "chains": 1, "progressbar": False, "random_seed": 0}
SHOPS = pd.Index([UUID(int=2**127 - 7 * number) for number in range(6)], dtype=object)
MONTHS = pd.period_range("2024-01", periods=5, freq="M")
VALUES = np.random.default_rng(0).normal(size=(6, 5))


def sales(table):
    return Relation("sales", table, "shop", "month")


def by_fit(relation):
    return fit([relation], 1, check=False, **SHORT)


def by_pymc(relation):
    with pm.Model():
        cmf = cmf_model([relation], 1)
        return Fit(cmf, pm.sample(compute_convergence_checks=False, **SHORT))


@pytest.mark.parametrize("sample", [by_fit, by_pymc])
def test_they_give_the_fit_of_integer_labels_and_survive_saving(sample, tmp_path):
    results = []
    for shops, months in ((SHOPS, MONTHS), (range(0, -6, -1), range(5))):
        table = pd.DataFrame(VALUES, shops, months)
        result = sample(sales(table.iloc[:5, :4]))
        result = result.fold_in("shop", [sales(table.iloc[5:, :4])], random_seed=1)
        results.append(result.fold_in("month", [sales(table.iloc[:5, 4:])], random_seed=2))
    found = results[0].predict("sales", [(SHOPS[0], MONTHS[1]), (SHOPS[5], MONTHS[4])])
    assert found["mean"].tolist() == results[1].predict("sales", [(0, 1), (-5, 4)])["mean"].tolist()
    results[0].save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    assert set(loaded.labels("shop")) == set(SHOPS)
    assert loaded.labels("month").equals(MONTHS)
    assert_frame_equal(loaded.impute("sales"), results[0].impute("sales"))
    assert loaded.factors("month").index.equals(MONTHS)


def test_they_are_split_and_scored():
    relation = sales(pd.DataFrame(VALUES, SHOPS, MONTHS))
    late = evaluate.split(relation, MONTHS[3], by="month", time="month")
    assert list(late.labels) == list(MONTHS[3:])
    folds = [late, evaluate.split(relation, SHOPS[:2], by="shop")]
    table = evaluate.cross_validate([relation], 1, folds, check=False, **SHORT)
    errors = np.append(VALUES[:, 3:] - VALUES[:, :3].mean(), VALUES[:2] - VALUES[2:].mean())
    assert table.loc["rmse", "baseline"] == pytest.approx(np.sqrt(np.mean(errors**2)))
