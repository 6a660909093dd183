"""Stability, axes that must not be rotated, matching two fits, top loadings and associations."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from interpretation_cases import orthogonal, quick, views, views_fit, with_draws
from matplotlib import pyplot
from scipy import stats

from pymc_cmf import Relation, load, plots, priors

ENDS = ("a", "b", "c")


def correlations(left, right):
    left, right = np.asarray(left), np.asarray(right)
    return np.array([np.corrcoef(left[:, k], right[:, k])[0, 1] for k in range(right.shape[1])])


def stability(result, entity="sample"):
    return result.factors(entity)["stability"].iloc[0].to_numpy()


def test_real_dimensions_are_stable_and_so_is_only_what_other_seeds_find():
    """The first spare dimension may be: in every run it follows the strongest noise."""
    result = views_fit(scales=False)
    found, scores = stability(result), result.factors("sample")["mean"]
    assert found[:3].min() > 0.97 and found[3:].min() < 0.9
    for seed in (1, 2):
        other = views_fit(scales=False, random_seed=seed).align_to(result).factors("sample")["mean"]
        assert correlations(scores, other[scores.columns])[found >= 0.9].min() > 0.9
    table = result.variance_explained()["stability"]
    np.testing.assert_allclose(table["b"].iloc[:6], found)
    assert table.loc["total"].min() > 0.95


def test_chains_that_found_different_axes_are_unstable():
    """The second chain gives the weaker dimension more variance, so its axes turn by 45 degrees."""
    rng = np.random.default_rng(0)
    scores, loadings = orthogonal(rng, 50, 2), orthogonal(rng, 30, 2)
    table = scores * [1.1, 1] @ loadings.T + 0.1 * rng.normal(size=(50, 30))
    result = quick([Relation("y", table, "sample", "item")], 2, draws=20, tune=20)
    turn = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    one = loadings * [1.1, 1]
    items = np.repeat([one, loadings @ turn * [1.1, 1] @ turn.T], 20, axis=0)
    changed = with_draws(
        result, {"sample_factor": np.tile(scores, (40, 1, 1)), "item_factor": items}
    )
    np.testing.assert_allclose(stability(changed), np.sqrt(0.5), atol=0.01)


@cache
def cube_fit(seed):
    """Its true factors are far from orthogonal, which no rotation could give."""
    rng = np.random.default_rng(1)
    mixing = np.array([[1, 0.6, 0.3], [0, 0.8, 0.3], [0, 0, 0.9]])
    truth = [rng.normal(size=(size, 3)) @ mixing for size in (25, 12, 10)]
    truth = [each / np.sqrt(np.square(each).mean(axis=0)) for each in truth]
    cube = np.einsum("k,ak,bk,ck->abc", [3, 2, 1], *truth) + 0.3 * rng.normal(size=(25, 12, 10))
    relation = Relation.from_tensor("y", cube, ENDS, intercepts=False, standardize=False)
    return quick([relation], 3, random_seed=seed, tune=200, draws=40), truth


def test_a_tensors_factors_are_its_true_ones_from_any_seed():
    (first, truth), (second, _) = cube_fit(0), cube_fit(1)
    for end, own in zip(ENDS, truth, strict=True):
        means = first.factors(end)["mean"]
        assert np.abs(correlations(means, own)).min() > 0.99
        assert correlations(means, second.factors(end)["mean"]).min() > 0.99
    assert stability(first, "a").min() > 0.99


def test_a_tensors_aligned_draws_give_its_predictions():
    result = cube_fit(0)[0]
    cells = pd.MultiIndex.from_product([range(25), range(12), range(10)]).tolist()
    rows = [result.factor_draws(end, aligned=True).values for end in ENDS]
    product = np.einsum("xyak,xybk,xyck->xyabc", *rows).reshape(2, 40, -1)
    np.testing.assert_allclose(product, result.predict_draws("y", cells), atol=1e-8)
    np.testing.assert_allclose(np.square(rows[1]).mean(axis=2), 1)


def test_a_tensors_factors_do_not_depend_on_order_signs_or_scales():
    result, rng = cube_fit(0)[0], np.random.default_rng(2)
    draws = result._record.posterior.draws
    orders = rng.permuted(np.tile(np.arange(3), (80, 1)), axis=1)[:, None]
    scales = list(rng.choice([-2, -0.5, 0.3, 3], (2, 80, 1, 3)))
    scales.append(1 / (scales[0] * scales[1]))
    changed = {
        f"{end}_factor": np.take_along_axis(draws[f"{end}_factor"], orders, axis=2) * scale
        for end, scale in zip(ENDS, scales, strict=True)
    }
    for end in ENDS:
        pd.testing.assert_frame_equal(with_draws(result, changed).factors(end), result.factors(end))


@pytest.mark.parametrize("private", [0, 2])
def test_a_diagonal_prior_keeps_its_sampled_axes(private):
    result = views_fit(rank=3, private=private, prior=priors.Diagonal())
    scores, loadings = (result.factor_draws(e, aligned=True).values for e in ("sample", "b_item"))
    raw = result.factor_draws("sample").values[1, 7]
    assert np.abs(np.corrcoef(raw.T, scores[1, 7].T)[:3, 3:]).max(axis=1).min() > 1 - 1e-9
    eta = result.predict_draws("b", pd.MultiIndex.from_product([range(120), range(30)])).values
    eta = eta.reshape(2, -1, 120, 30)
    eta -= eta.mean(axis=2, keepdims=True)
    eta -= eta.mean(axis=3, keepdims=True)
    np.testing.assert_allclose(scores @ loadings.swapaxes(2, 3), eta, atol=1e-8)


def test_the_largest_mean_score_is_positive():
    for result, entity in ((views_fit(scales=False), "sample"), (cube_fit(0)[0], "b")):
        means = result.factors(entity)["mean"]
        assert (means.max() > -means.min()).all()


def test_align_to_gives_another_fits_names_and_signs(tmp_path):
    reference, tables = views_fit(scales=False), views()[1]
    # Other samples, with the same columns. Their scores are mirrored, and "a" is left out.
    other = quick([Relation("b", -tables["b"].rename(lambda i: i + 500), "sample", "b_item")], 2)
    aligned = other.align_to(reference)
    loadings = aligned.factors("b_item")["mean"]
    assert list(loadings) == list(aligned.variance_explained().index[:2]) == ["dim_1", "dim_3"]
    theirs = reference.factors("b_item")["mean"][loadings.columns]
    assert correlations(loadings, theirs).min() > 0.97
    scores = reference.factors("sample")["mean"][loadings.columns]
    assert correlations(aligned.factors("sample")["mean"], scores).max() < -0.95
    assert list(other.factors("sample")["mean"]) == ["dim_1", "dim_2"]
    aligned.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(load(tmp_path / "fit.nc").factors("b_item")["mean"], loadings)
    wider = reference.align_to(aligned).factors("b_item")["mean"]
    assert list(wider) == ["dim_1", "dim_3", "dim_4", "dim_5", "dim_6", "dim_7"]
    with pytest.raises(ValueError, match="share no entity type"):
        other.align_to(cube_fit(0)[0])


def test_top_loadings_are_the_largest_of_factors():
    result = views_fit(scales=False)
    top, table = result.top_loadings("a_item", 4), result.factors("a_item")
    assert len(top) == 24
    own = top[top["dimension"] == "dim_2"].set_index("a_item")
    assert list(own.index) == list(table["mean"]["dim_2"].abs().nlargest(4).index)
    np.testing.assert_allclose(own["upper"], table["upper"]["dim_2"][own.index])
    with pytest.raises(ValueError, match="dimensions must be among"):
        result.top_loadings("a_item", dimensions="dim_9")


def annotations():
    scores = views()[0]
    table = pd.DataFrame(
        {
            "level": scores[:, 0] + np.random.default_rng(0).normal(size=120),
            "$side$": np.where(scores[:, 1] > 0, "up", "down"),
            "group": pd.qcut(scores[:, 2], 3, labels=list("zyx")),
            "same": 1,
        }
    )
    return table.assign(level=table["level"].mask(table.index % 7 == 0)).iloc[:4:-1]


def test_associations_are_the_textbook_tests():
    result, table = views_fit(scales=False), annotations()
    found = result.associations("sample", table).set_index(["annotation", "dimension"])
    means = result.factors("sample")["mean"].loc[table.index]
    known = table["level"].dropna()
    draws = result.factor_draws("sample", known.index, aligned=True).values[..., 0].reshape(120, -1)
    row = found.loc["level", "dim_1"]
    assert row["mean"] == pytest.approx(np.corrcoef(draws, known)[-1, :-1].mean())
    null = stats.beta(len(known) / 2 - 1, len(known) / 2 - 1, loc=-1, scale=2)
    assert row["p_value"] == pytest.approx(2 * null.sf(abs(row["mean"])), rel=1e-6, abs=0)
    assert row["n"] == len(known)
    third = result.factor_draws("sample", table.index, aligned=True).values[..., 2].reshape(120, -1)
    ratios = stats.f_oneway(*(third[:, table["group"] == each] for each in "xyz"), axis=1).statistic
    expected = np.sqrt(1 / (1 + (115 - 3) / (2 * ratios))).mean()
    assert found.loc[("group", "dim_3"), "mean"] == pytest.approx(expected)
    row = found.loc["$side$", "dim_2"]
    assert row["measure"] == "correlation with up"
    assert row["mean"] * np.corrcoef(means["dim_2"], table["$side$"] == "up")[0, 1] > 0.5
    assert found.loc["same", "mean"].isna().all()
    with pytest.warns(UserWarning, match="'id' has 115 levels"):
        result.associations("sample", table.assign(id=table.index.astype(str)))
    with pytest.raises(ValueError, match="none of the labels"):
        result.associations("sample", table.rename(str))


def test_plots_show_stability():
    result = views_fit(scales=False)
    for ax in (
        plots.variance_explained(result),
        plots.associations(result, "sample", annotations()),
    ):
        ax.figure.canvas.draw()
        grey = [each.get_color() == "0.6" for each in ax.get_yticklabels()[:6]]
        assert grey == list(stability(result) < 0.9) and any(grey)
    assert ax.get_xticklabels()[1].get_text() == "$side$: up"
    ax = plots.top_loadings(result, "a_item", f"dim_{stability(result).argmin() + 1}", 3)
    assert "unstable" in ax.get_xlabel() and len(ax.get_yticklabels()) == 3
    assert "stability" in plots.embedding(cube_fit(0)[0], "b").get_xlabel()
    pyplot.close("all")
