"""Non-negative parts as a user meets them."""

from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from matplotlib import pyplot
from scipy import sparse
from scipy.spatial.distance import cdist

from pymc_cmf import BlockHessianMH, Fit, Relation, Slopes, cmf_model, fit, load, plots
from pymc_cmf.data import coverage
from pymc_cmf.model.specification import specify
from pymc_cmf.priors import NonNegative
from pymc_cmf.sampler.shards.shares import require_shardable

SHORT = {"chains": 1, "tune": 80, "draws": 60, "random_seed": 0, **zoo.QUIET}
RNG = np.random.default_rng(0)
PARTS = pd.DataFrame(RNG.dirichlet(np.full(30, 0.3), 3).T, columns=["age", "sun", "$smoke$"])
PARTS = PARTS.rename(index="c{}".format)
# Sizes differ a thousandfold, and each sample lacks at most one part.
PRESENT = np.arange(60)[:, None] % 4 != np.arange(3)
SHARES = RNG.uniform(0.2, 1, (60, 3)) * PRESENT
AMOUNTS = pd.DataFrame(SHARES * np.geomspace(100, 1e5, 60)[:, None], columns=PARTS.columns)
AMOUNTS = AMOUNTS.rename(index="s{}".format)
MEANS = AMOUNTS @ PARTS.T
COUNTS = pd.DataFrame(RNG.poisson(MEANS), MEANS.index, MEANS.columns)
NEW = COUNTS.index[40:44]


def counted(table=COUNTS, **options):
    return [Relation("y", table, "sample", "channel", "poisson", **options)]


def priors(allowed=None, **channel):
    return {"sample": NonNegative(allowed=allowed), "channel": NonNegative(**channel)}


def cosines(result):
    """Of each true part, to the nearest that was found."""
    found = result.factors("channel", PARTS.index)["mean"]
    return 1 - cdist(PARTS.T, found.T, "cosine").min(axis=1)


def error(found, labels=AMOUNTS.index):
    truth = AMOUNTS.loc[labels]
    return ((found - truth).abs().sum(axis=1) / truth.sum(axis=1)).mean()


@cache
def discovered():
    return fit(counted(), 8, prior=NonNegative(), **SHORT | {"chains": 2})


@cache
def attributed(method="mcmc"):
    mask = pd.DataFrame({"age": PRESENT[:, 0]}, AMOUNTS.index)
    options = SHORT if method == "mcmc" else {"random_seed": 0, "chains": 1, **zoo.QUIET}
    prior = priors(mask, known=PARTS)
    return fit(counted(COUNTS.drop(NEW)), 3, prior=prior, method=method, **options)


def test_parts_are_found_and_spare_ones_empty_out():
    result = discovered()
    loadings, scores = result.factors("channel"), result.factors("sample", COUNTS.index)
    assert cosines(result).min() > 0.99
    assert result.dimensions_in_use() == 3
    assert (loadings["stability"].iloc[0, :3] > 0.9).all()
    np.testing.assert_allclose(loadings["mean"].sum(), 1)
    np.testing.assert_allclose(scores["mean"].sum(axis=1), COUNTS.sum(axis=1), rtol=0.1)
    assert (result.factor_draws("sample") >= 0).all()
    best = result.top_loadings("channel", 1, dimensions=["dim_1", "dim_2", "dim_3"])
    assert set(best["channel"]) == set(PARTS.idxmax())


@pytest.mark.slow
@pytest.mark.parametrize("implied", [False, True])
def test_a_fit_without_a_rank_counts_the_parts(implied):
    rng = np.random.default_rng(1)
    counts = sparse.csr_array(rng.poisson(30 * rng.dirichlet([0.3] * 3, 150) @ PARTS.T))
    with mock.patch.object(coverage, "IMPLIED_FROM", 10 if implied else 10**6):
        result = fit(counted(counts, absent="zero"), prior=NonNegative(), **SHORT)
    assert (result._record.schema.relations["y"].zeros is not None) == implied
    assert result.rank == 3


@pytest.mark.parametrize("method", ["mcmc", "map"])
def test_known_parts_are_attributed_to_old_and_new_samples(method, tmp_path):
    result = attributed(method)
    np.testing.assert_allclose(result.factors("channel", PARTS.index)["mean"], PARTS)
    result.fold_in("sample", counted(COUNTS.loc[NEW]), random_seed=0).save(tmp_path / "fit.nc")
    found = load(tmp_path / "fit.nc").factors("sample", AMOUNTS.index)["mean"]
    assert error(found) < 0.05
    assert error(found.loc[NEW], NEW) < 0.05
    assert (found["age"][~PRESENT[:, 0]] < 1e-100).all()


def test_a_file_without_data_folds_in_as_the_fit_does(tmp_path):
    attributed().save(tmp_path / "fit.nc", data=False)
    found = [
        each.fold_in("sample", counted(COUNTS.loc[NEW]), random_seed=0).predict(
            "y", [("s41", "c0")]
        )
        for each in (attributed(), load(tmp_path / "fit.nc"))
    ]
    pd.testing.assert_frame_equal(*found)


def test_composition_says_which_parts_are_present():
    large = AMOUNTS.index[44:]
    table = attributed().composition("sample", large, threshold=0.05)
    np.testing.assert_allclose(table["mean"].sum(axis=1), 1)
    np.testing.assert_allclose(table["present"], PRESENT[44:], atol=0.05)
    with pytest.raises(ValueError, match=r"samples of this fit are.*'sample'"):
        attributed().composition("channel")


def test_days_can_be_the_samples():
    days = COUNTS.set_axis(pd.date_range("2024-01-01", periods=60))
    assert cosines(fit(counted(days), 3, prior=NonNegative(), **SHORT)).min() > 0.99


def test_a_new_part_is_found_beside_known_ones():
    result = fit(counted(), 3, prior=priors(known=PARTS[["sun", "age"]]), **SHORT)
    assert list(result.factors("channel")["mean"]) == ["sun", "age", "dim_3"]
    assert cosines(result).min() > 0.99


def test_the_data_overrule_a_set_that_lacks_a_member():
    sets = PARTS > 0.01
    left_out = PARTS["sun"].nlargest(3).index[-1]
    sets.loc[left_out, "sun"] = False
    result = fit(counted(), 3, prior=priors(expected=sets), **SHORT)
    found = result.factors("channel", PARTS.index)["mean"]
    assert found.loc[left_out, "sun"] == pytest.approx(PARTS.loc[left_out, "sun"], rel=0.2)
    np.testing.assert_allclose(found, PARTS, atol=0.02)


def test_a_set_may_list_a_channel_that_is_folded_in_later():
    sets = (PARTS > 0.01).set_axis(["a", "b", "c"], axis=1)
    sets.loc["late"] = [True, False, False]
    result = fit(counted(), 3, prior=priors(expected=sets), **SHORT)
    folded = result.fold_in("channel", labels=["late", "unlisted"], random_seed=0)
    found = folded.factors("channel", ["late", "unlisted"])["median"]["a"]
    assert found["late"] > 10 * found["unlisted"]


def test_a_batch_multiplies_the_mean_and_leaves_the_parts():
    rng = np.random.default_rng(1)
    batch = pd.DataFrame({"second": np.arange(60) // 4 % 2 == 1}, COUNTS.index)
    effects = rng.normal(0, 0.7, 30)
    means = MEANS * np.exp(np.outer(batch["second"] - 0.5, effects))
    table = pd.DataFrame(rng.poisson(means), MEANS.index, MEANS.columns)
    slopes = Slopes(batch, of="sample", by="channel")
    result = fit(counted(table, slopes=slopes), 3, prior=NonNegative(), **SHORT)
    assert cosines(result).min() > 0.98
    found = result.slopes("y").groupby("channel")["mean"].last()[PARTS.index]
    assert np.corrcoef(found, effects)[0, 1] > 0.95


def test_a_normal_tensor_with_gaps_is_a_sum_of_parts():
    rng = np.random.default_rng(0)
    truth = 100 * np.einsum("ik,jk,lk->ijl", *(rng.gamma(1, 1, (n, 2)) for n in (12, 8, 5)))
    gaps = rng.random(truth.shape) < 0.3
    values = np.where(gaps, np.nan, rng.normal(truth, 10))
    result = fit([Relation.from_tensor("y", values, tuple("abc"))], 2, prior=NonNegative(), **SHORT)
    found = result.predict("y", list(map(tuple, np.argwhere(gaps))))["mean"]
    assert np.sqrt(np.mean((found - truth[gaps]) ** 2)) < 10
    scores = result.factors("a")["mean"].sum(axis=1)
    np.testing.assert_allclose(scores, truth.sum(axis=(1, 2)), atol=300)


def test_non_negative_discriminations_fix_the_sign_of_an_ability():
    rng = np.random.default_rng(0)
    ability = rng.normal(size=150)
    answers = 1.0 * (rng.logistic(np.outer(ability, rng.uniform(1, 3, 15))) > 0)
    relation = Relation("y", answers, "person", "item", "bernoulli", intercepts="cols")
    result = fit([relation], 1, prior={"item": NonNegative()}, **SHORT)
    assert (result.factors("item")["lower"] > 0).all().all()
    assert np.corrcoef(result.factors("person")["mean"]["dim_1"], ability)[0, 1] > 0.85


@pytest.mark.slow
def test_pm_sample_takes_the_same_model():
    with pm.Model():
        cmf = cmf_model(counted(), 3, prior=NonNegative())
        idata = pm.sample(
            40, tune=60, chains=1, step=BlockHessianMH(), random_seed=0, **zoo.SAMPLE_QUIETLY
        )
    assert cosines(Fit(cmf, idata)).min() > 0.99


def test_annotate_writes_scores_and_loadings():
    adata = pytest.importorskip("anndata").AnnData(COUNTS.astype(float))
    discovered().annotate(adata, "sample")
    np.testing.assert_allclose(adata.varm["cmf_loadings"].sum(axis=0), 1)
    np.testing.assert_allclose(adata.obsm["X_cmf"].sum(axis=1), COUNTS.sum(axis=1), rtol=0.1)


def test_plots_draw_the_tables_and_keep_names_as_text():
    result = attributed()
    ax = plots.part(result, "channel", "$smoke$", labels=PARTS.index)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], PARTS["$smoke$"])
    assert not ax.title.get_parse_math()
    texts = plots.composition(result, "sample").get_legend().get_texts()
    assert [each.get_text() for each in texts] == list(PARTS)[::-1]
    assert not any(each.get_parse_math() for each in texts)
    pyplot.close("all")


def changed(table, row, column, value):
    table = table.copy()
    table.loc[row, column] = value
    return table


EVERY = pd.DataFrame(True, AMOUNTS.index, PARTS.columns)
BAD = {
    "no row for channel.*'c7'.*Label its rows": lambda: priors(known=PARTS.drop("c7")),
    "Transpose it": lambda: priors(known=PARTS.T),
    "'extra', which no table has": lambda: priors(known=changed(PARTS, "extra", "age", 0.1)),
    "-1.* for 'c2' in 'sun'.*0 or more": lambda: priors(known=changed(PARTS, "c2", "sun", -1)),
    "no dimension to sample.*'s3'.*Allow each": lambda: priors(
        changed(EVERY, "s3", slice(None), False), known=PARTS
    ),
    "name 4 dimensions.*Give rank=4": lambda: priors(known=PARTS.assign(more=0.1)),
    "'c4'.*is positive.*Allow another": lambda: priors(known=changed(PARTS, "c4", slice(None), 0)),
    "expected has no row": lambda: priors(expected=(PARTS > 0.1).rename(index=str.upper)),
}


@pytest.mark.parametrize("message", BAD)
def test_priors_that_do_not_fit_the_table_name_the_label_and_the_cure(message):
    with pytest.raises(ValueError, match=message):
        fit(counted(), 3, prior=BAD[message](), **SHORT)


def test_known_parts_beside_signed_samples_are_questioned():
    with pytest.warns(UserWarning, match=r"give 'sample' the prior NonNegative\(\) too"):
        specify(counted(), 3, prior={"channel": NonNegative(known=PARTS)})


def test_a_negative_count_is_named():
    with pytest.raises(ValueError, match=r"'s2'.*'c5'"):
        fit(counted(changed(COUNTS, "s2", "c5", -3)), 3, prior=NonNegative(), **SHORT)


def test_shards_are_refused_by_name():
    with pytest.raises(ValueError, match="NonNegative prior at an end, and cannot be sharded"):
        require_shardable(discovered()._record.schema)


def test_whole_tables_and_lists_agree_with_predict():
    result = attributed()
    expected = result.predict("y", [("s9", each) for each in PARTS.index])["mean"].to_numpy()
    table = result.impute("y", observed="predict")
    np.testing.assert_allclose(table.loc["s9", PARTS.index], expected)
    best = result.top_n("y", "s9", n=1, exclude_seen=False)
    assert best["mean"].item() == pytest.approx(expected.max())
