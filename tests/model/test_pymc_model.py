"""`cmf_model` is an ordinary PyMC model, and `pm.sample` treats it as one."""

import multiprocessing

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats

from pymc_cmf import BlockHessianMH, Fit, Relation, cmf_model, families, fit, priors
from pymc_cmf.compat import groups_of
from pymc_cmf.pymc import block_hessian
from pymc_cmf.pymc.distributions import LogCholesky
from pymc_cmf.pymc.nuts import NUTS
from pymc_cmf.pymc.view import view_of
from pymc_cmf.sampler.moves.move import RATES

SHORT = {"draws": 60, "tune": 30, "chains": 2, "random_seed": 1, **zoo.SAMPLE_QUIETLY}


def two_tables():
    rng = np.random.default_rng(0)
    users, movies = [f"u{i}" for i in range(8)], list(range(10, 16))
    ratings = pd.DataFrame(zoo.table("normal", (8, 6), rng) * 2 + 3, users, movies)
    genres = pd.DataFrame(zoo.table("bernoulli", (6, 3), rng), movies, list("abc"))
    return [
        Relation("rating", ratings, "user", "movie"),
        Relation("genre", genres, "movie", "genre", "bernoulli", weight=0.5),
    ]


@pytest.fixture(scope="module")
def sampled():
    with pm.Model():
        cmf = cmf_model(two_tables(), rank=2)
        return cmf, pm.sample(step=BlockHessianMH(), cores=1, **SHORT)


def owners(model, step=None):
    with model:
        given, chosen = assign_step_methods(model, step)
    found = {value: type(each) for each in given for value in each.vars}
    found |= {value: kind for kind, values in chosen.items() for value in values}
    return {model.values_to_rvs[value].name: kind for value, kind in found.items()}


def test_variables_have_their_names_dims_and_labels(sampled):
    cmf, idata = sampled
    posterior = idata.posterior
    assert posterior["user_factor"].dims == ("chain", "draw", "user", "latent")
    assert posterior["movie_cov"].shape == (2, 60, 2, 2)
    assert posterior["movie_mu"].shape == (2, 60, 2)
    assert list(posterior["movie"].values) == list(range(10, 16))
    # A relation may be named like an entity type, whose dimension then gives way.
    assert list(posterior["genre_id"].values) == list(cmf.labels("genre")) == list("abc")
    assert {each.name for each in cmf.model.observed_RVs} == {"rating", "genre"}


def test_fit_returns_the_same_layout_as_sample(sampled):
    ours = groups_of(fit(two_tables(), 2, draws=60, tune=5, **zoo.QUIET).idata)
    for group, theirs in groups_of(sampled[1]).items():
        for name, array in theirs.data_vars.items():
            assert (ours[group][name].dims, ours[group][name].shape) == (array.dims, array.shape)


def test_statistics_and_monitors_are_the_models_own(sampled):
    cmf, idata = sampled
    last = {name: each.values[1, -1] for name, each in idata.posterior.data_vars.items()}
    recorded = idata.sample_stats
    assert recorded["joint_logp"][1, -1] == pytest.approx(zoo.natural_logp(cmf.model)(last))
    assert (recorded["acceptance_user"] == 1).all()
    assert 0.7 < recorded["acceptance_genre"].mean() < 1
    assert recorded["nonfinite_proposals"].sum() == 0
    result, rating = Fit(cmf, idata), two_tables()[0]
    eta = result.predict_draws("rating", rating.cells).values[1, -1]
    expected = stats.norm.logpdf(rating.values, eta, last["rating_sigma"]).sum()
    assert last["rating_loglik"] == pytest.approx(expected)
    user, movie = str(idata.posterior["rating_probe"].values[0]).split(", ")
    assert last["rating_eta"][0] == pytest.approx(
        result.predict_draws("rating", [(user, int(movie))])[1, -1, 0]
    )


def test_monitors_are_few_and_arviz_reads_them(sampled):
    cmf, idata = sampled
    assert len(az.summary(idata, var_names=cmf.monitored)) == 9
    assert az.plot_trace(idata, var_names=cmf.monitored) is not None


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_pointwise_log_likelihood_is_not_tempered_and_feeds_loo(sampled):
    cmf, idata = sampled
    idata = pm.compute_log_likelihood(idata.copy(), model=cmf.model, progressbar=False)
    for name in ("rating", "genre"):
        total = idata.log_likelihood[name].sum(f"{name}_cell")
        np.testing.assert_allclose(total, idata.posterior[f"{name}_loglik"])
    assert np.isfinite(az.loo(idata, var_name="rating", pointwise=True).pareto_k).all()


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_posterior_predictive_draws_follow_the_posterior_and_can_be_plotted(sampled):
    cmf, idata = sampled
    # A copy, because PyMC 5.28 lists a model's observed variables twice after this call.
    options = {"model": clone_model(cmf.model), "random_seed": 0, "progressbar": False}
    idata = pm.sample_posterior_predictive(idata.copy(), extend_inferencedata=True, **options)
    means = Fit(cmf, idata).predict_draws("rating", two_tables()[0].cells).values
    noise = (idata.posterior_predictive["rating"].values - means) / idata.posterior[
        "rating_sigma"
    ].values[..., None]
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    plot = az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_dist
    assert plot(idata) is not None
    assert idata.posterior_predictive["rating_loglik"].shape == (2, 60)


def test_the_default_prior_predictive_has_the_right_covariance_and_does_not_overflow():
    counts = Relation(
        "y", zoo.table("poisson", (20, 15), np.random.default_rng(0)), "a", "b", "poisson"
    )
    with pm.Model():
        cmf_model([counts], rank=10)
        prior = pm.sample_prior_predictive(300, random_seed=0, compile_kwargs={"mode": zoo.PYTHON})
    assert (prior.prior_predictive["y"].max("y_cell") < 1e15).mean() > 0.98
    expected = stats.invwishart(14, 3 / np.sqrt(10) * np.eye(10)).rvs(2000, random_state=0)[:, 3, 3]
    assert stats.ks_2samp(prior.prior["a_cov"].values[0, :, 3, 3], expected).pvalue > 1e-3


def test_the_covariance_transform_has_the_right_jacobian():
    transform, packed = LogCholesky(3), np.random.default_rng(0).normal(size=6)
    steps = [transform.unpack(packed + h) - transform.unpack(packed - h) for h in 1e-6 * np.eye(6)]
    expected = np.linalg.slogdet([step[transform.lower] / 2e-6 for step in steps])[1]
    tensor = pm.math.constant(packed)
    assert transform.log_jac_det(tensor).eval(mode=zoo.PYTHON) == pytest.approx(expected)
    cov = transform.backward(tensor)
    np.testing.assert_allclose(cov.eval(mode=zoo.PYTHON), transform.unpack(packed))
    np.testing.assert_allclose(transform.forward(cov).eval(mode=zoo.PYTHON), packed)


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_seed_gives_the_same_draws_on_two_cores_and_without_naming_the_step(
    sampled, start_method
):
    cmf, idata = sampled
    with cmf.model:
        again = pm.sample(cores=2, mp_ctx=start_method, block_hessian_mh={"threads": 2}, **SHORT)
    for name, array in idata.posterior.data_vars.items():
        np.testing.assert_array_equal(again.posterior[name], array)
    assert not np.allclose(*idata.posterior["user_factor"].values)


def test_the_users_starting_values_are_kept(sampled, monkeypatch):
    for kind in ("rotation", "row_shift", "mean_shift", "dimension_stretch", "coefficients"):
        monkeypatch.setitem(RATES, kind, 0)
    model = sampled[0].model
    point = model.initial_point() | {
        "movie_factor": np.full((6, 2), 300.0),
        "user_factor": np.zeros((8, 2)) + 1e-9,
    }
    before = {name: value.copy() for name, value in point.items()}
    moved, _ = BlockHessianMH(model=model, rng=0).step(point)
    # Only against movies that large must each user's two entries cancel.
    assert np.abs(moved["user_factor"].sum(axis=1)).max() < 0.02
    assert list(moved) == list(point)
    assert all(np.array_equal(point[name], before[name]) for name in point)


@pytest.mark.parametrize("copy", [lambda model: model, clone_model, freeze_dims_and_data])
def test_the_step_finds_its_variables_and_leaves_the_users_to_nuts(copy):
    with pm.Model() as model:
        slope = pm.Gamma("slope", 2, 2)
        cmf_model(two_tables(), 2, offsets={"rating": slope})
    found = owners(copy(model))
    assert found.pop("slope") is NUTS
    assert set(found.values()) == {BlockHessianMH}


FOREIGN = {
    "potential": lambda m: pm.Potential("extra", -(m["user_factor"].sum() ** 2)),
    "likelihood": lambda m: pm.Normal("extra", m["user_factor"][:, 0], observed=np.ones(8)),
    "censored": lambda m: pm.Censored(
        "extra", pm.Normal.dist(m["user_factor"][:, 0]), None, 9, observed=np.ones(8)
    ),
    "child": lambda m: pm.Normal("extra", pm.Deterministic("sum", m["user_factor"].sum())),
}


@pytest.mark.parametrize("term", FOREIGN)
def test_a_term_on_a_factor_is_seen(term):
    with pm.Model() as model:
        cmf_model(two_tables(), 2)
        FOREIGN[term](model)
    view = view_of(model)
    assert (view.tilted, view.obstacles) == ({"user_factor"}, {})


def test_a_term_on_a_hyperparameter_sends_it_to_nuts_or_raises():
    with pm.Model() as model:
        cmf_model(two_tables(), 2)
        early = BlockHessianMH()
        pm.Potential("extra", -model["user_mu"].sum())
        found = owners(model)
        assert (found["user_mu"], found["user_factor"]) == (NUTS, BlockHessianMH)
        with pytest.raises(ValueError, match="'user_mu', because the term 'extra'"):
            BlockHessianMH([model["user_mu"]])
        with pytest.raises(ValueError, match="'user_mu', because the term 'extra'"):
            early.step(model.initial_point())


def test_a_term_on_a_monitor_or_hyperparameter_is_seen_too():
    with pm.Model() as model:
        cmf_model(two_tables(), 2)
        pm.Potential("on_eta", model["genre_eta"].sum())
        pm.Potential("on_cov", -model["user_cov"].sum())
        pm.Deterministic("harmless", model["user_factor"].mean())
    view = view_of(model)
    assert set(view.obstacles) == {"genre_base", "user_cov"}
    assert {"genre_factor", "movie_factor"} <= view.tilted
    assert "user_factor" not in view.tilted


@pytest.mark.parametrize(
    ("replaced", "parents"),
    [
        ("user_factor", {"user_mu", "user_cov"}),
        ("movie_mu", {"movie_cov"}),
        ("rating_sigma", set()),
    ],
)
def test_a_replaced_variable_no_longer_informs_its_parents(sampled, replaced, parents):
    model = sampled[0].model
    value = np.ones(model[replaced].shape.eval(mode=zoo.PYTHON))
    assert set(view_of(pm.do(model, {replaced: value})).obstacles) == parents


def test_a_term_in_the_enclosing_model_is_seen():
    with pm.Model() as outer:
        with pm.Model("inner") as inner:
            cmf_model(two_tables()[:1], 1)
        pm.Potential("extra", outer["inner::user_factor"].sum())
    assert view_of(inner).tilted == {"user_factor"}


def test_do_and_observe_are_followed():
    relation = Relation("y", np.zeros((1, 2)), "a", "b", families.Normal(1.0), **zoo.PLAIN)
    with pm.Model() as model:
        cmf_model([relation], 1, prior=priors.FixedNormal())
    changed = pm.observe(
        pm.do(model, {"b_factor": np.array([[1.0], [2.0]])}), {"y": np.array([3.0, 4.5])}
    )
    with changed:
        draws = (
            pm.sample(**SHORT | {"draws": 1500, "cores": 1}, step=BlockHessianMH(thin=1))
            .posterior["a_factor"]
            .values
        )
    assert draws.mean() == pytest.approx(2.0, abs=0.03)
    assert draws.var() == pytest.approx(1 / 6, rel=0.2)


def test_a_named_model_works():
    with pm.Model("shop"):
        cmf = cmf_model(two_tables()[:1], 1)
        idata = pm.sample(**SHORT | {"cores": 1})
    assert set(cmf.monitored) <= set(idata.posterior.data_vars)
    assert np.isfinite(Fit(cmf, idata).predict("rating", [("u0", 10)])["sd"]).all()


def test_fit_refuses_draws_that_are_not_the_models(sampled):
    cmf, idata = sampled
    with pytest.raises(ValueError, match="labels of 'user'"):
        Fit(cmf, idata.isel(user=slice(None, None, -1)))
    with pytest.raises(ValueError, match=r"result of pm\.sample"):
        Fit(cmf, idata.posterior["user_factor"])


def test_an_offset_function_names_the_variables_of_a_named_model():
    table = pd.DataFrame(zoo.table("normal", (5, 4), np.random.default_rng(0), missing=0))
    with pm.Model("study"):
        cmf = cmf_model([Relation("y", table, "a", "b")], 1, offsets={"y": pm.Normal("shift")})
    model = cmf.fold_in_model(
        "a", labels=[9], predict={"y": [(9, 0)]}, predict_offsets={"y": lambda shift: shift}
    )
    assert "study::shift" in model.named_vars


def test_threads_leave_room_for_the_other_chains_of_pm_sample(monkeypatch):
    monkeypatch.setattr(block_hessian, "usable_cores", lambda: 8)
    assert block_hessian._cores_for_this_chain() == 8
    monkeypatch.setattr(multiprocessing.current_process(), "name", "worker_chain_1")
    assert block_hessian._cores_for_this_chain() == 4
