"""Relations with three or more ends, from the fit to what is read from it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zoo
from scipy import stats

from pymc_cmf import Relation, Slopes, Smooth, evaluate, families, fit, load, plots
from pymc_cmf.posterior.draws import Posterior

SHORT = {"draws": 150, "tune": 150, "chains": 1, "random_seed": 0, **zoo.QUIET}
ENDS, SHAPE = ("line", "drug", "dose"), (30, 12, 8)


def cube(seed=0, fibre_sd=0.0):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(size, 2)) for size in SHAPE]
    signal = np.einsum("ik,jk,lk,k->ijl", *factors, [1.0, 0.5])
    signal += rng.normal(0, fibre_sd, SHAPE[:2])[..., None]
    return signal + rng.normal(0, 0.2, SHAPE), factors


def long(values):
    return xr.DataArray(values, dims=ENDS).to_series().dropna().rename("y").reset_index()


def has_fibres(result):
    return "y_line_drug_fibre" in result.idata["posterior"]


def test_a_tensor_with_two_ends_is_the_matrix():
    table = zoo.table("poisson", (9, 7), np.random.default_rng(0))
    both = (
        Relation("y", table, "a", "b", "poisson"),
        Relation.from_tensor("y", table, ("a", "b"), "poisson"),
    )
    found = [
        fit([each], 2, **SHORT | {"draws": 10, "tune": 10}).idata["posterior"] for each in both
    ]
    for name in found[0].data_vars:
        np.testing.assert_array_equal(found[0][name], found[1][name])


def test_factors_are_recovered_and_explain_the_variance():
    values, factors = cube()
    gaps = np.random.default_rng(0).random(SHAPE) < 0.3
    result = fit([Relation.from_tensor("y", np.ma.masked_array(values, gaps), ENDS)], 2, **SHORT)
    assert not has_fibres(result)
    assert (result.impute("y").to_numpy() - values)[gaps].std() < 0.23
    for end, truth in zip(ENDS, factors, strict=True):
        alike = np.abs(np.corrcoef(result.factors(end)["mean"].T, truth.T)[:2, 2:])
        assert alike.max(axis=1).min() > 0.98
    shares = result.variance_explained(intercepts=True)["mean"]["y"]
    variances = np.sort(np.einsum("ik,jk,lk,k->ijlk", *factors, [1.0, 0.5]).var(axis=(0, 1, 2)))
    np.testing.assert_allclose(shares[:2], variances[::-1] / values.var(), atol=0.05)
    assert list(shares.index[2:]) == ["row_intercept", "col_intercept", "other_intercepts", "total"]
    assert result.dimensions_in_use() == 2
    assert len(plots.schema(result).texts) >= 4
    assert plots.variance_explained(result).images and plots.calibration(result, "y").lines


@pytest.fixture(scope="module")
def curves():
    values = cube(fibre_sd=0.7)[0]
    held = np.broadcast_to(np.random.default_rng(1).random((*SHAPE[:2], 1)) < 0.3, SHAPE)
    train = long(np.where(held, np.nan, values)).query("line < 27 and drug < 11 and dose < 7")
    return values, held, train, fit([Relation.from_tensor("y", train, ENDS)], 4, **SHORT)


def test_missing_fibres_get_honest_intervals(curves):
    values, held, train, result = curves
    test = long(np.where(held, values, np.nan)).query("line < 27 and drug < 11 and dose < 7")
    plain = fit([Relation.from_tensor("y", train, ENDS, fibres=False)], 4, **SHORT)
    assert has_fibres(result) and not has_fibres(plain)
    found = result.predict("y", test)
    assert 0.83 < test["y"].between(found["lower"], found["upper"]).mean() < 0.96
    assert (
        result.log_density("y", test, test["y"]).mean()
        > plain.log_density("y", test, test["y"]).mean() + 0.1
    )


@pytest.mark.parametrize(("end", "first"), [("line", 27), ("drug", 11), ("dose", 7)])
def test_entities_fold_in_at_any_end(curves, end, first, tmp_path):
    values, held, _, result = curves
    limits = {"line": 27, "drug": 11, "dose": 7}
    cells = long(np.where(held, np.nan, values))
    cells = cells[
        np.all([(cells[key] < limit) != (key == end) for key, limit in limits.items()], axis=0)
    ]
    given = np.random.default_rng(0).random(len(cells)) < 0.7
    wider = result.fold_in(end, Relation.from_tensor("y", cells[given], ENDS))
    found, truth = wider.predict("y", cells[~given]), cells["y"][~given]
    assert (found["mean"] - truth).std() < 0.35
    wider.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(load(tmp_path / "fit.nc").predict("y", cells[~given]), found)
    filled = (
        wider.impute("y").to_series().loc[pd.MultiIndex.from_frame(cells.loc[~given, list(ENDS)])]
    )
    np.testing.assert_allclose(filled, found["mean"])


def test_a_new_entitys_fibres_are_drawn_from_their_conditional(curves):
    """In each draw, the new row and its fibres are one Normal regression."""
    values, *_, result = curves
    cells = long(values).query("line == 28 and drug < 3 and dose < 2")
    wider = result.fold_in("line", Relation.from_tensor("y", cells, ENDS))
    drawn = wider.predict_draws("y", cells).to_numpy()[0]
    draws, relation = result._record.posterior.draws, result._record.schema.relations["y"]
    drug, dose, scores = cells["drug"].to_numpy(), cells["dose"].to_numpy(), []
    for at, eta in enumerate(drawn):
        one = {name.removeprefix("y_"): each[at] for name, each in draws.items()}
        design = one["drug_factor"][drug] * one["dose_factor"][dose]
        mean = one["base"] + one["drug_intercept"][drug] + one["dose_intercept"][dose]
        mean = relation.center + relation.unit * (mean + design @ one["line_mu"])
        cov = design @ one["line_cov"] @ design.T + one["line_intercept_sd"] ** 2
        cov = relation.unit**2 * (cov + one["line_drug_fibre_sd"] ** 2 * (drug[:, None] == drug))
        gain = cov @ np.linalg.inv(cov + one["sigma"] ** 2 * np.eye(6))
        error = eta - mean - gain @ (cells["y"] - mean)
        scores.append(np.linalg.solve(np.linalg.cholesky(cov - gain @ cov), error))
    assert abs(np.mean(scores)) < 0.15 and 0.9 < np.std(scores) < 1.1


def test_an_unseen_fibre_varies_between_draws_that_are_taken_singly(curves):
    values, *_, result = curves
    cells = long(values).query("line == 28 and drug < 3 and dose < 7")
    posterior = result.fold_in("line", Relation.from_tensor("y", cells, ENDS))._record.posterior
    pair, scores = [np.array([len(posterior.labels["line"]) - 1]), np.array([5])], []
    ((cohort, *_),) = posterior.split("line", pair[0])
    for at in range(posterior.count):
        draws = {name: each[at : at + 1] for name, each in posterior.draws.items()}
        one = Posterior(posterior.schema, draws, 1, 1).with_cohort(replace(cohort, draws={}))
        effect = one._fibres("y_line_drug_fibre", pair, slice(None))
        scores.append((effect / draws["y_line_drug_fibre_sd"]).item())
    assert stats.kstest(scores, "norm").pvalue > 0.001


def test_an_undirected_pair_has_one_fibre_in_either_order():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(
        [(a, b, c) for a in range(12) for b in range(a) for c in range(6)], columns=["a", "b", "c"]
    )
    cells["y"] = rng.normal(size=(12, 12))[cells["a"], cells["b"]] + rng.normal(0, 0.1, len(cells))

    def relation(some):
        return Relation.from_tensor(
            "y", some, ("drug", "drug", "line"), columns=tuple("abcy"), directed=False
        )

    result = fit([relation(cells.query("a < 11 and (a + b) % 4 > 0"))], 1, **SHORT)
    new = cells.query("a == 11")
    mixed = pd.concat(
        [new.query("c < 2"), new.query("2 <= c < 4").rename(columns={"a": "b", "b": "a"})]
    )
    wider, test = result.fold_in("drug", relation(mixed)), new.query("c >= 4")
    found = wider.predict("y", test)["mean"]
    assert (found - test["y"]).std() < 0.2
    np.testing.assert_allclose(
        wider.predict("y", test.rename(columns={"a": "b", "b": "a"}))["mean"], found
    )


def test_fibres_and_slices_are_held_out_whole(curves):
    train = curves[2].reset_index(drop=True)
    relation = Relation.from_tensor("y", train, ENDS)
    curve = evaluate.split(relation, 0.2, groups=("line", "drug"), random_seed=0)
    tested, kept = (
        {*map(tuple, each.cells[["line", "drug"]].to_numpy())} for each in (curve.test, curve.train)
    )
    assert not tested & kept
    lines = evaluate.split(relation, 0.2, by="line", reveal=0.5, random_seed=0)
    for fold in (curve, lines):
        scores = evaluate.cross_validate([relation], 2, fold, **SHORT).loc["rmse"]
        assert scores["score"] < 0.85 * scores["baseline"]


def test_a_tensor_takes_slopes_and_features_and_shares_its_types():
    values, factors = cube()
    rng = np.random.default_rng(0)
    age = pd.Series(rng.normal(50, 10, SHAPE[0]), name="age")
    values += 0.05 * age.to_numpy()[:, None, None]
    own = Slopes(age, of="line", by="drug")
    tensor = Relation.from_tensor("y", values[:26], ENDS, families.Normal("column"), slopes=own)
    genes = Relation("x", rng.normal(factors[0] @ rng.normal(size=(2, 20)), 0.2), "line", "gene")
    result = fit([tensor, genes], 3, features={"dose": Smooth(pd.Series(np.arange(8.0)))}, **SHORT)
    test = long(values).query("line >= 26")
    assert (result.predict("y", test)["mean"] - test["y"]).std() < 0.3
    np.testing.assert_allclose(result.slopes("y")["mean"], 0.05, atol=0.015)
    assert result.variance_explained(intercepts=True)["mean"].loc["slopes", "y"] > 0.05
    assert result.variance_partition("y", "drug").groupby("drug")["mean"].sum().round(9).eq(1).all()


@pytest.mark.parametrize("fibres", ["line", ("line", "plate"), ("line", "line"), True])
def test_bad_fibres_are_named(fibres):
    with pytest.raises(ValueError, match="relation 'y': fibres must be"):
        Relation.from_tensor("y", np.ones((2, 2, 2)), ENDS, fibres=fibres)
