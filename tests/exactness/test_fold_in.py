"""Fold-in against closed forms and quadrature, through both of its entry points."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import stats

from pymc_cmf import Fit, Relation, cmf_model, families, fit
from pymc_cmf.compat import groups_of, make_container

COPIES, LIMIT = 3000, 4.5
SHAPE = (12, 6)


@pytest.fixture(autouse=True)
def shared_noise(monkeypatch):
    """These cells are not drawn from the fits, so they could pass for those of a noisy newcomer."""
    monkeypatch.setattr("pymc_cmf.new_data.fold_in._BY_CHANCE", 0.0)


@cache
def two_states(kind, **options):
    """A fit whose chains each repeat one state, so that its fold-ins have two known targets."""
    rng = np.random.default_rng(0)
    data = zoo.simulate(kind, zoo.low_rank(rng, *SHAPE), rng)
    features = (
        {"a": pd.DataFrame({"size": rng.normal(size=SHAPE[0])})}
        if options.pop("features", 0)
        else None
    )
    relation = zoo.relation("y", kind, data, "a", "b", **options)
    result = fit([relation], 1, features=features, draws=1, tune=50, random_seed=0, **zoo.QUIET)
    repeated = groups_of(result.idata)["posterior"].isel(draw=np.zeros(COPIES, int))
    posterior = repeated.assign_coords(draw=np.arange(COPIES))
    states = [{name: each.values[c, 0] for name, each in posterior.items()} for c in (0, 1)]
    return Fit(result.cmf, make_container({"posterior": posterior})), states


def new_row(kind, cells, **options):
    return zoo.relation("y", kind, pd.DataFrame([cells], index=[99]), "a", "b", **options)


def quadrature(result, state, cells, own="a", shift=(0, 0), column_noise=False):
    """Nodes of the new entity's eta at every partner, with their posterior weights."""
    model = result._record.posterior.schema.relations["y"]
    other, (near, far) = "ab".replace(own, ""), ("row", "col")[:: 1 if own == "a" else -1]
    z = np.stack(np.meshgrid(*[np.linspace(-7, 7, 201)] * 2), axis=-1).reshape(-1, 2)
    factor = state[f"{own}_mu"] + shift[0] + np.sqrt(state[f"{own}_cov"][0]) * z[:, :1]
    intercept = shift[1] + state[f"y_{near}_intercept_sd"] * z[:, 1:]
    terms = factor @ state[f"{other}_factor"].T + intercept + state[f"y_{far}_intercept"]
    eta = model.center + model.unit * (terms + state["y_base"])
    keywords = {each.key: state[each.name] for each in model.dispersions}
    if model.family.uses_trials:
        keywords["trials"] = np.float64(zoo.TRIALS)
    seen = ~np.isnan(cells)
    if column_noise:  # the new column's inverse-gamma variance integrates out
        squares = ((cells - eta)[:, seen] ** 2).sum(axis=1)
        logp = -(2 + seen.sum() / 2) * np.log(2 * state["y_typical_sigma"] ** 2 + squares / 2)
    else:
        for each in model.dispersions:
            if each.end is not None:
                keywords[each.key] = keywords[each.key][seen]
        graph = model.family.logp(
            pm.math.constant(cells[seen]), pm.math.constant(eta[:, seen]), **keywords
        )
        logp = model.weight * graph.eval(mode=zoo.PYTHON).sum(axis=1)
    weights = np.exp(logp - logp.max() - (z**2).sum(axis=1) / 2)
    return eta, weights / weights.sum()


def assert_matches(sample, nodes, weights):
    centre = weights @ nodes
    for power in (1, 2):
        drawn, exact = (sample - centre) ** power, weights @ (nodes - centre) ** power
        assert (np.abs(drawn.mean(axis=0) - exact) / stats.sem(drawn)).max() < LIMIT


def folded_eta(folded, rows, cols):
    posterior = folded._record.posterior
    rows, cols = (
        folded.labels(e).get_indexer(each) for e, each in zip("ab", (rows, cols), strict=True)
    )
    return posterior.eta(posterior.schema.relations["y"], (rows, cols)).T.reshape(2, -1, len(rows))


def cells_of(kind, count):
    cells = zoo.simulate(kind, np.linspace(-1, 1.5, count), np.random.default_rng(1))
    return np.where(np.arange(count) == 2, np.nan, cells)


@pytest.mark.parametrize("kind", zoo.FAMILIES)
def test_a_new_row_matches_quadrature(kind):
    (result, states), cells = two_states(kind, weight=0.8), cells_of(kind, 6)
    eta = folded_eta(result.fold_in("a", [new_row(kind, cells)]), [99] * 6, range(6))
    for chain, state in enumerate(states):
        assert_matches(eta[chain], *quadrature(result, state, cells))


def test_a_new_normal_row_matches_the_closed_form():
    (result, (state, _)), cells = two_states("normal", **zoo.PLAIN), cells_of("normal", 6)
    drawn = (
        result.fold_in("a", [new_row("normal", cells)]).factor_draws("a", [99]).values[0].ravel()
    )
    partners, seen = state["b_factor"][:, 0], ~np.isnan(cells)
    precision = 1 / state["a_cov"].item() + (partners[seen] ** 2).sum() / state["y_sigma"] ** 2
    pull = (state["a_mu"] / state["a_cov"]).item() + partners[seen] @ cells[seen] / state[
        "y_sigma"
    ] ** 2
    assert stats.kstest(drawn, stats.norm(pull / precision, precision**-0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("proposal", ["newton", "random_walk"])
def test_the_papers_proposals_and_schedule_fold_in_too(proposal):
    (result, states), cells = two_states("poisson"), cells_of("poisson", 6)
    folded = result.fold_in(
        "a", [new_row("poisson", cells)], proposal=proposal, burn_in=80, repeats=2, thin=2
    )
    eta = folded_eta(folded, [99] * 6, range(6))
    assert folded.idata.posterior.sizes["draw"] == eta.shape[1] == 2 * COPIES
    assert_matches(eta[1, 1::2], *quadrature(result, states[1], cells))


@pytest.mark.parametrize("kind", ["bernoulli", "column noise"])
def test_a_new_column_matches_quadrature(kind):
    noisy = kind == "column noise"
    result, states = (
        two_states("normal", family=families.Normal("column")) if noisy else two_states(kind)
    )
    cells = cells_of("normal" if noisy else kind, 12)
    folded = result.fold_in("b", [Relation("y", pd.DataFrame({99: cells}), "a", "b")])
    eta = folded_eta(folded, range(12), [99] * 12)
    for chain, state in enumerate(states):
        assert_matches(eta[chain], *quadrature(result, state, cells, "b", column_noise=noisy))


def test_a_new_row_weighs_each_column_by_its_noise():
    result, states = two_states("normal", family=families.Normal("column"))
    cells = cells_of("normal", 6)
    eta = folded_eta(result.fold_in("a", [new_row("normal", cells)]), [99] * 6, range(6))
    assert_matches(eta[0], *quadrature(result, states[0], cells))


@pytest.mark.parametrize("with_cells", [True, False])
def test_features_and_the_pattern_shift_the_prior_once(with_cells):
    result, (state, _) = two_states("normal", features=True, implicit_features=True)
    cells = cells_of("normal", 6) if with_cells else np.full(6, np.nan)
    new = [new_row("normal", cells)] if with_cells else []
    folded = result.fold_in("a", new, features=pd.DataFrame({"size": [2.0]}, [99]))
    rng = np.random.default_rng(0)
    zoo.simulate("normal", zoo.low_rank(rng, *SHAPE), rng)
    size, seen = rng.normal(size=SHAPE[0]), ~np.isnan(cells)
    x = np.append((2 - size.mean()) / size.std(), seen / np.sqrt(max(seen.sum(), 1)))
    shift = x @ state["a_beta"], x @ state["y_row_intercept_beta"]
    assert_matches(
        folded_eta(folded, [99] * 6, range(6))[0], *quadrature(result, state, cells, shift=shift)
    )


def test_an_unknown_label_is_a_draw_from_the_population():
    result, (state, _) = two_states("normal")
    drawn = result.predict_draws("y", [(99, col) for col in range(6)], unknown="prior").values[0]
    assert_matches(drawn, *quadrature(result, state, np.full(6, np.nan)))


def test_sample_posterior_predictive_folds_in_and_does_not_use_the_prior():
    (result, states), cells = two_states("poisson"), cells_of("poisson", 6)
    wanted = [(99, col) for col in range(5)]
    with result.cmf.fold_in_model("a", [new_row("poisson", cells)], predict={"y": wanted}):
        names, idata = ["y", "y_new_eta", "new_a_factor"], result.idata.isel(draw=slice(400))
        found = pm.sample_posterior_predictive(
            idata, var_names=names, predictions=True, random_seed=0, progressbar=False
        ).predictions
    assert found["y"].shape == (2, 400, 5)
    assert list(found["new_a"].values) == [99]
    for chain, state in enumerate(states):
        nodes, weights = quadrature(result, state, cells)
        assert_matches(found["y_new_eta"].values[chain], nodes[:, :5], weights)
    surprise = (found["y"] - np.exp(found["y_new_eta"])).values.ravel()
    assert abs(surprise.mean()) < LIMIT * stats.sem(surprise)


def test_a_fold_in_model_takes_offsets_that_depend_on_the_users_variables():
    result, _ = two_states("normal", family=families.Normal("column"))
    relation = result.relations["y"]
    with pm.Model():
        cmf = cmf_model([relation], 1, offsets={"y": pm.Normal("slope") * np.ones(72)})
    posterior = groups_of(result.idata)["posterior"].isel(draw=slice(300))
    idata = make_container({"posterior": posterior.assign(slope=50 + 0 * posterior["y_base"])})
    cells, wanted = cells_of("normal", 6), [(99, 0), (99, 2)]
    options = {
        "offsets": {"y": lambda slope: slope},
        "predict_offsets": {"y": lambda slope: 2 * slope},
    }
    with cmf.fold_in_model("a", [new_row("normal", cells + 50)], predict={"y": wanted}, **options):
        quick = {"compile_kwargs": {"mode": zoo.PYTHON}, "progressbar": False, "random_seed": 0}
        found = pm.sample_posterior_predictive(idata, var_names=["y"], predictions=True, **quick)
    folded = Fit(cmf, idata).fold_in("a", [new_row("normal", cells + 50)], offsets={"y": 50.0})
    direct = folded.predict_draws("y", wanted, offsets=100.0, kind="observation")
    plain = result.fold_in("a", [new_row("normal", cells)]).predict_draws(
        "y", wanted, kind="observation"
    )
    for cell in (0, 1):
        for drawn in (found.predictions["y"], direct):
            assert (
                stats.ks_2samp(drawn.values[0, :, cell] - 100, plain.values[0, :, cell]).pvalue
                > 1e-3
            )
    with pytest.raises(ValueError, match="fitted with offsets"):
        cmf.fold_in_model("a", [new_row("normal", cells)], predict={"y": wanted})


@pytest.mark.parametrize("directed", [False, True])
def test_a_newcomer_to_a_network_predicts_like_the_member_that_it_copies(directed):
    rng = np.random.default_rng(0)
    group = np.arange(40) % 2
    links = np.argwhere(
        (rng.random((40, 40)) < np.where(group[:, None] == group, 0.7, 0.05))
        & ~np.eye(40, dtype=bool)
    )
    edges = pd.DataFrame(
        links if directed else links[links[:, 0] < links[:, 1]], columns=["p", "q"]
    )

    def network(table):
        return Relation.from_long(
            "link",
            table,
            "user",
            "user",
            "bernoulli",
            columns=("p", "q"),
            absent="zero",
            directed=directed,
        )

    result = fit([network(edges)], 2, draws=200, tune=150, random_seed=0, **zoo.QUIET)
    folded = result.fold_in("user", [network(edges[(edges == 0).any(axis=1)].replace(0, 99))])
    for flip in (1, -1):
        member, newcomer = (
            folded.predict("link", [(own, other)[::flip] for other in range(1, 40)])["mean"]
            for own in (0, 99)
        )
        assert np.abs(member - newcomer).mean() < 0.05
        linked = {tuple(pair) for pair in edges.to_numpy()}
        ends = [(0, other)[:: flip if directed else 1] in linked for other in range(1, 40)]
        for kin in (slice(1, None, 2), slice(None, None, 2)):
            assert newcomer[kin].mean() == pytest.approx(np.mean(ends[kin]), abs=0.15)
    with pytest.raises(ValueError, match="does not join a new 'user' to a known one"):
        result.fold_in("user", [network(pd.DataFrame({"p": [98, 98], "q": [99, 1]}))])
