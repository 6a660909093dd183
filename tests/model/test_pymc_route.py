"""PyMC's and ArviZ's usual calls on a `cmf_model`: frames, labels, coords and offsets."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
import zoo
from pymc.model.fgraph import clone_model

from pymc_cmf import BlockHessianMH, Fit, Relation, cmf_model, families, fit, load, priors
from pymc_cmf.compat import groups_of
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init, transition
from pymc_cmf.sampler.tuning import Tuning


def in_python():
    return {"compile_kwargs": {"mode": zoo.PYTHON}}  # a new one each time: PyMC 5 writes into it


SHORT = {"draws": 5, "tune": 15, "chains": 1, "random_seed": 1, **zoo.SAMPLE_QUIETLY, **in_python()}
SITES, SPECIES = list("dbeacf"), ["wolf", "crab", "orb", "lynx"]


def table(seed=0):
    return pd.DataFrame(zoo.table("normal", (6, 4), np.random.default_rng(seed), 0), SITES, SPECIES)


def sizes(values=None):
    return Relation("size", table() if values is None else values, "site", "species")


def traits():
    return Relation("has", table(1).T.iloc[:, :2] > 0, "species", "trait", "bernoulli")


def rotated(sweep, values, rng):
    sweep.frame.update(state := sweep.state(values, rng, Tuning()))
    return state.values


@pytest.fixture(scope="module")
def sampled():
    with pm.Model():
        cmf = cmf_model([sizes(), traits()], 2)
        return cmf, pm.sample(**SHORT)


def swept(relations, **options):
    sweep = Sweep(Schema(specify(relations, 2, **options)))
    chain = init(sweep.schema, np.random.default_rng(0))
    for _ in range(15):
        transition(sweep, chain, tune=True)
    return sweep, chain


@pytest.mark.parametrize("scales", [False, True])
@pytest.mark.parametrize("case", [case for case in zoo.CASES if case != "dispersions"])
def test_a_frame_changes_no_density_and_forgets_any_rotation(case, scales):
    relations, options = zoo.arguments(case)
    sweep, chain = swept(relations, **options | {"scales": scales})

    def densities(values):
        return sweep.log_densities(sweep.evaluate(sweep.state(values, None, chain.tuning)))

    scrambled = rotated(sweep, chain.values, np.random.default_rng(1))
    assert densities(scrambled) == pytest.approx(densities(chain.values))
    again = sweep.frame.canonical(scrambled)
    for name, value in sweep.frame.canonical(chain.values).items():
        np.testing.assert_allclose(again[name], value, atol=1e-8)


@pytest.mark.parametrize(
    ("prior", "turns"),
    [
        (None, True),
        (priors.Spherical(), True),
        (priors.FixedNormal(cov=[1, 2]), False),
        (priors.NormalInverseWishart(mean=1), False),
    ],
)
def test_only_isotropic_and_free_factors_are_rotated(prior, turns):
    sweep, chain = swept([sizes()], prior=prior)
    rows, rng = chain.values["site_factor"], np.random.default_rng(1)
    assert np.allclose(rotated(sweep, chain.values, rng)["site_factor"], rows) != turns
    held = Sweep(sweep.schema, sweep.free - {"species_factor"})
    assert rotated(held, chain.values, rng)["site_factor"] is rows


def test_raw_factors_agree_between_chains_of_one_mode():
    rng = np.random.default_rng(0)
    relation = Relation("y", zoo.low_rank(rng, 25, 12) + rng.normal(0, 0.2, (25, 12)), "a", "b")
    draws = fit([relation], 2, draws=2000, tune=100, random_seed=1, **zoo.QUIET).idata.posterior
    factor = draws["a_factor"]
    assert az.rhat(factor.to_dataset())["a_factor"].max() < 1.05
    # Spinning draws would agree too, but their means would be 0.
    assert factor.mean(("chain", "draw")).std() > 2 * factor.std(("chain", "draw")).mean()


def test_raw_factors_disagree_between_modes():
    rng = np.random.default_rng(0)
    rows, cols = (np.linalg.qr(rng.normal(size=(size, 3)))[0] for size in (400, 400))
    # Three equal components, of which rank 2 holds two. Sharp noise makes the walk between slow.
    relation = Relation("y", 400 * rows @ cols.T, "a", "b", families.Normal(0.01), **zoo.PLAIN)
    starts = [
        {"a_factor": 20 * rows[:, at], "b_factor": 20 * cols[:, at]} for at in ([0, 1], [1, 2])
    ]
    result = fit([relation], 2, draws=60, tune=10, initvals=starts, random_seed=1, **zoo.QUIET)
    assert (az.rhat(result.idata, var_names=["a_factor"])["a_factor"] > 1.1).mean() > 0.5


def test_the_step_records_the_canonical_frame(sampled):
    cmf, idata = sampled
    last = {name: each.values[0, -1] for name, each in idata.posterior.data_vars.items()}
    for name, value in Sweep(cmf._schema).frame.canonical(last).items():
        np.testing.assert_allclose(last[name], value, atol=1e-8)


def test_cells_carry_their_labels_in_every_group(sampled, tmp_path):
    cmf, idata = sampled
    options = {"model": clone_model(cmf.model), "progressbar": False, **in_python()}
    idata = pm.compute_log_likelihood(idata.copy(), **options)
    pm.sample_posterior_predictive(idata, extend_inferencedata=True, **options)
    for group in ("observed_data", "log_likelihood", "posterior_predictive"):
        assert sorted(idata[group]["size"].groupby("species").groups) == sorted(SPECIES)
        assert list(idata[group]["has"]["has_species"]) == list(traits().cells["species"])
    means = idata.observed_data["size"].groupby("site").mean().to_series()
    np.testing.assert_allclose(means[SITES], table().mean(axis=1))
    idata.to_netcdf(tmp_path / "trace.nc")
    assert "species" in az.from_netcdf(tmp_path / "trace.nc").log_likelihood.coords
    copied = pickle.loads(pickle.dumps(cmf.model.coords["size_cell"]))
    assert list(copied.labels.at(0)) == list(sizes().cells["site"])


def test_labels_give_way_to_a_dimension_of_the_same_name():
    with pm.Model():
        cmf_model([sizes()], 1)
        pm.Normal("own", dims="size_cell")
        prior = pm.sample_prior_predictive(2, **in_python()).prior
    assert prior["species"].dims == ("species",)
    assert list(prior["own"]["size_species"]) == list(sizes().cells["species"])


def test_a_fit_has_the_labels_too_and_saves_them_once(tmp_path):
    result = fit([sizes(), traits()], 1, draws=2, tune=2, **zoo.QUIET)
    result.save(tmp_path / "fit.nc")
    observed = groups_of(result.idata)["observed_data"]
    assert list(observed["species"]) == list(sizes().cells["species"])
    xr.testing.assert_identical(
        groups_of(load(tmp_path / "fit.nc").idata)["observed_data"], observed
    )
    assert "species" not in az.from_netcdf(tmp_path / "fit.nc").observed_data.coords


def fold_in(cmf, trace):
    cells = {"size": [("z", name) for name in SPECIES]}
    with cmf.fold_in_model("site", labels=["z"], predict=cells):
        options = {"var_names": ["size"], "predictions": True, "progressbar": False, **in_python()}
        return pm.sample_posterior_predictive(trace, **options).predictions["size"]


def test_fold_in_draws_have_labels_and_need_the_models_own_trace(sampled):
    cmf, idata = sampled
    assert list(fold_in(cmf, idata)["species"]) == SPECIES
    for values, trace, message in [
        (table().rename(index=str.upper), idata, "labels of 'site'"),
        (table().set_axis(SITES[::-1]), idata, "other values"),
        (table(5), idata.posterior, "of other data"),
    ]:
        with pm.Model():
            other = cmf_model([sizes(values), traits()], 2)
        with pytest.raises(ValueError, match=message):
            fold_in(other, trace)


def test_fit_tells_the_same_values_in_other_cells_from_the_same_cells_reordered(sampled):
    def result(values):
        with pm.Model():
            return Fit(cmf_model([sizes(values), traits()], 2), sampled[1])

    assert list(result(table().iloc[::-1, ::-1]).labels("site")) == sorted(SITES)
    with pytest.raises(ValueError, match="other values"):
        result(table().set_axis(SITES[::-1]))


def test_the_monitored_log_likelihood_follows_observe(sampled):
    with pm.observe(sampled[0].model, {"size": sizes(table(7)).values}):
        idata = pm.compute_log_likelihood(pm.sample(**SHORT), progressbar=False, **in_python())
    total = idata.log_likelihood["size"].sum("size_cell")
    np.testing.assert_allclose(idata.posterior["size_loglik"], total)


def test_factors_and_features_follow_the_users_coords():
    order, wet = [*SITES, "unvisited"], pd.DataFrame({"wet": np.arange(6.0)}, sorted(SITES))
    with pm.Model(coords={"site": order, "species": SPECIES}):
        cmf = cmf_model([sizes()], 2, features={"site": wet})
        idata = pm.sample(step=BlockHessianMH(), **SHORT)
    assert list(cmf.labels("site")) == list(idata.posterior["site"].values) == order
    encoded = cmf._schema.features["site"].matrix.toarray()[:, 0]
    np.testing.assert_allclose(encoded, [*((wet - 2.5) / wet.std(ddof=0))["wet"][SITES], 0])
    eta = Fit(cmf, idata).predict_draws("size", sizes().cells).values
    sigma = idata.posterior["size_sigma"].values[..., None]
    loglik = -0.5 * ((sizes().values - eta) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(loglik.sum(axis=-1), idata.posterior["size_loglik"])
    with pm.Model(coords={"site": SITES[1:]}), pytest.raises(ValueError, match=r"not among.*'d'"):
        cmf_model([sizes()], 2)


@pytest.mark.parametrize("order", [None, SITES[::-1]])
@pytest.mark.parametrize("width", [1, 4])
def test_offsets_as_a_table_equal_those_by_cell(order, width):
    gappy, known = table().mask(table(2) > 1), table(3)
    known = known.apply(lambda column: known["wolf"]) if width == 1 else known
    by_cell = np.array([known.at[*cell] for cell in sizes(gappy).cells.to_numpy()])

    def logp(offset):
        with pm.Model(coords={"site": order} if order else None) as model:
            cmf_model([sizes(gappy)], 1, offsets={"size": pm.Normal("slope", 1) * offset})
        return model.compile_logp(mode=zoo.PYTHON)(model.initial_point())

    assert logp(known.loc[order or SITES].to_numpy()[:, :width]) == pytest.approx(logp(by_cell))


def test_a_table_of_offsets_in_an_unknown_order_is_refused():
    long = Relation.from_long(
        "size", sizes().cells.assign(size=1.0 * np.arange(24)), "site", "species"
    )
    with pm.Model(), pytest.raises(ValueError, match="in which order"):
        cmf_model([long], 1, offsets={"size": table().to_numpy()})
    with pm.Model(), pytest.raises(ValueError, match="'site' has 6 labels"):
        cmf_model([sizes()], 1, offsets={"size": pm.Normal("each", shape=(4, 6))})


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_dims_variable_is_an_offset_by_the_names_of_its_dims():
    import pymc.dims as pmd

    def logp(offset):
        with pm.Model(coords={"site": SITES, "species": SPECIES, "other": [0, 1]}) as model:
            cmf_model([sizes()], 1, offsets={"size": offset()})
        return model.compile_logp(model["size"], mode=zoo.PYTHON)(model.initial_point())

    by_species = pmd.as_xtensor(table(3).to_numpy().T, dims=("species", "site"))
    expected = logp(lambda: pm.Normal("own", 1, shape=(6, 1)) * table(3).to_numpy())
    assert logp(lambda: by_species * pmd.Normal("own", 1, dims="site")) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"dims among \('size_cell',\) or \('site', 'species'\)"):
        logp(lambda: pmd.Normal("own", dims="other"))


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_new_cells_take_a_dims_variable_as_offset_and_get_fresh_noise():
    import pymc.dims as pmd

    with pm.Model(coords={"site": SITES, "species": SPECIES}):
        cmf = cmf_model([sizes()], 1, offsets={"size": pmd.Normal("own", dims="site")})
        shallow = {"max_treedepth": 2, "early_max_treedepth": 2}
        idata = pm.sample(nuts=shallow, **SHORT | in_python())
    cells = {"size": [(SITES[2], SPECIES[0])] * 200}
    with cmf.fold_in_model(predict=cells, predict_offsets={"size": lambda own: own[2]}):
        drawn = pm.sample_posterior_predictive(
            idata, var_names=["size", "size_new_eta"], random_seed=0, **in_python()
        ).posterior_predictive
    offsets = idata.posterior["own"].values[..., 2:3]
    eta = Fit(cmf, idata).predict_draws("size", cells["size"][:1], offsets=offsets).values
    np.testing.assert_allclose(drawn["size_new_eta"][..., :1], eta)
    noise = (drawn["size"].values - eta)[0] / idata.posterior["size_sigma"].values.T
    np.testing.assert_allclose(np.cov(noise), np.eye(len(noise)), atol=0.4)


@pytest.mark.filterwarnings("ignore:`find_MAP` will", "ignore:`maxeval`", "ignore:The optimizer")
def test_find_map_leaves_the_saddle_at_zero():
    rng = np.random.default_rng(0)
    relation = Relation("y", 3 * zoo.low_rank(rng, 20, 12) + rng.normal(0, 0.2, (20, 12)), "a", "b")
    with pm.Model():
        cmf_model([relation], 2, prior=priors.FixedNormal())
        with pytensor.config.change_flags(mode=zoo.PYTHON):
            point = pm.find_MAP(progressbar=False, maxeval=40)
    assert point["y_sigma"] < 0.25
