"""The densities of the non-centred and the collapsed moves, against the joint density."""

from types import SimpleNamespace

import arviz as az
import mixing_cases
import numpy as np
import pandas as pd
import pytest
import zoo

from pymc_cmf import Relation, Slopes, Smooth, fit, priors
from pymc_cmf.sampler import likelihood
from pymc_cmf.sampler.moves.move import RATES
from pymc_cmf.sampler.moves.spreads import SpreadStretch
from pymc_cmf.sampler.moves.thin_rows import Collapsed, ThinRowMove
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init, transition
from pymc_cmf.sampler.tuning import Tuning

NO_NOISE = SimpleNamespace(standard_normal=np.zeros)


def settled(cmf):
    sweep, chain = Sweep(cmf._schema), init(cmf._schema, np.random.default_rng(0))
    for _ in range(25):
        transition(sweep, chain, tune=True)
    return sweep, chain.values


def state_at(sweep, values):
    return sweep.evaluate(sweep.state(values, None, Tuning())).state


def joint_logp(sweep, values):
    return sum(sweep.log_densities(sweep.evaluate(sweep.state(values, None, Tuning()))).values())


@pytest.mark.parametrize("case", zoo.CASES)
def test_a_spreads_density_is_the_models(case):
    (sweep, values), t = settled(zoo.build(case, weight=0.7)), -0.3
    moves = [move for move in sweep.schedule if isinstance(move, SpreadStretch)]
    assert moves
    for move in moves:
        part = move.part
        count = values[part.named("sd")].size
        stretch = move.path(state := state_at(sweep, values), count - 1)
        here, there, above, below = map(stretch.expand, (0.0, t, t + 1e-5, t - 1e-5))
        assert there.slope == pytest.approx((above.logp - below.logp) / 2e-5, abs=1e-4)
        stretch.finish(t)
        shrunk = len(part.features.group_names) if part.features and count == 1 else 0
        jacobian = (part.count * part.width / count + 1 - shrunk) * t
        expected = joint_logp(sweep, state.values) - joint_logp(sweep, values) + jacobian
        assert there.logp - here.logp == pytest.approx(expected)


def integrated(sweep, move, values):
    """The joint density, with the thin rows at their mode, integrated over those rows."""
    parts, total = move.conditional.layout.parts, joint_logp(sweep, values)
    steps, edges = np.eye(sum(p.width for p in parts)), np.cumsum([p.width for p in parts])

    def fall(row, step):
        moved = {part.name: values[part.name].copy() for part in parts}
        for part, own in zip(parts, np.split(step, edges), strict=False):
            part.as_matrix(moved[part.name])[row] += own
        return total - joint_logp(sweep, values | moved)

    found = total
    for row in np.flatnonzero(move.thin):
        single = np.array([fall(row, step) for step in steps])
        pairs = np.array([[fall(row, a + b) for a in steps] for b in steps])
        found -= np.linalg.slogdet(pairs - single - single[:, None])[1] / 2
    return found


@pytest.mark.parametrize("case", ["thin rows", "thin rows alone"])
def test_the_collapsed_density_is_the_models_with_the_thin_rows_integrated_out(case):
    sweep, values = settled(mixing_cases.build(case, weight=0.7))
    move = next(move for move in sweep.schedule if isinstance(move, ThinRowMove))
    rng, found = np.random.default_rng(0), []
    assert 0 < move.thin.sum() < len(move.thin)
    density = Collapsed(move, state_at(sweep, values))
    stretches = len(move.noise) + len(move.spreads)
    scales = density.scales(np.ones(len(move.movable)), np.ones(stretches))
    for position in 0.3 * scales * rng.standard_normal((2, density.size)):
        density = Collapsed(move, state := state_at(sweep, values))
        point, nudge = density.at(position), 1e-6 * rng.standard_normal(density.size)
        change = density.at(position + nudge).logp - density.at(position - nudge).logp
        assert change / 2 == pytest.approx(point.gradient @ nudge, rel=1e-5)
        density.finish(position, NO_NOISE)
        sizes = [sum(values[n].size for n in {each.name, each.typical}) for each in move.noise]
        for part in move.spreads:
            vectors = np.sum(~move.thin) + len(state.relative_beta(part))
            sizes.append(vectors * part.width + values[part.named("sd")].size)
        jacobian = position[:stretches] @ sizes
        found.append(integrated(sweep, move, state.values) + jacobian - point.logp)
        # The way back must have the same mass matrix.
        back = Collapsed(move, state_at(sweep, state.values))
        np.testing.assert_allclose(abs(back._axes), abs(density._axes), atol=1e-9)
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize(
    "held", ["y_sigma", "y_row_intercept_sd", "y_row_intercept_beta", "a_factor", "b_factor"]
)
def test_no_move_changes_a_held_variable(held):
    schema = mixing_cases.build("thin rows")._schema
    sweep = Sweep(schema, set(schema.variables.free) - {held})
    chain = init(schema, np.random.default_rng(0))
    chain.values[held] = start = chain.values[held] + 0.1
    for _ in range(40):
        transition(sweep, chain, tune=True)
    np.testing.assert_array_equal(chain.values[held], start)


@pytest.mark.parametrize(("cells_per_row", "share"), [(4, 1 / 4), (10, 1 / 16)])
def test_longer_thin_rows_are_integrated_out_less_often(cells_per_row, share, monkeypatch):
    rng, made = np.random.default_rng(0), []
    table = rng.normal(size=(40, 12))
    table[(np.arange(40)[:, None] + np.arange(12)) % 12 >= cells_per_row] = np.nan
    monkeypatch.setattr(ThinRowMove, "update", lambda *_: made.append(1))
    fit(
        [Relation("y", table, "a", "b")],
        10,
        draws=800,
        tune=0,
        chains=1,
        random_seed=0,
        **zoo.QUIET,
    )
    assert len(made) == pytest.approx(800 * share, abs=4 * np.sqrt(800 * share))


def autocorrelation(draws):
    return np.corrcoef(draws[:-1], draws[1:])[0, 1]


@pytest.mark.parametrize("rate", [0, 1])
def test_the_slope_of_a_covariate_that_resembles_the_intercepts_needs_its_move(rate, monkeypatch):
    monkeypatch.setitem(RATES, "slope_shift", rate)
    rng, cells = np.random.default_rng(0), pd.DataFrame(zoo.pairs((30, 20)), columns=["a", "b"])
    cells["x"] = rng.normal(size=30)[cells.a] + rng.normal(size=20)[cells.b]
    cells["x"] += rng.normal(0, 0.1, 600)
    cells["y"] = zoo.low_rank(rng, 30, 20).ravel() + 0.7 * cells.x + rng.normal(0, 0.1, 600)
    relation = Relation.from_long(
        "y", cells.sample(frac=0.8, random_state=0), "a", "b", slopes=Slopes(["x"])
    )
    result = fit([relation], 2, draws=200, tune=100, thin=1, chains=1, random_seed=0, **zoo.QUIET)
    found = autocorrelation(result.idata["posterior"]["y_slope"].values.ravel())
    assert found < 0.5 if rate else found > 0.8


@pytest.mark.parametrize("rate", [0, 1])
def test_rows_without_cells_mix_only_if_they_are_integrated_out(rate, monkeypatch):
    monkeypatch.setitem(RATES, "blank_rows", rate)
    rng, x = np.random.default_rng(0), np.linspace(0, 12, 300)
    table = np.outer(np.sin(x), rng.normal(size=6)) + rng.normal(0, 0.1, (300, 6))
    table[150:] = np.nan
    options = {"draws": 200, "tune": 60, "thin": 1, "chains": 1, "random_seed": 0, **zoo.QUIET}
    result = fit(
        [Relation("y", table, "a", "b")], 1, features={"a": Smooth(pd.Series(x))}, **options
    )
    draws = result.predict_draws("y", [(row, 0) for row in range(250, 300)], kind="mean")
    found = az.ess(draws.values.reshape(1, 200, -1).mean(axis=2))
    assert found > 150 if rate else found < 75


def test_each_move_has_a_name_and_a_tally_and_can_be_switched_off():
    schema = zoo.build("slopes")._schema
    sweep, chain = Sweep(schema), init(schema, np.random.default_rng(0))
    moves = {move.name: move for move in sweep.schedule}
    assert len(moves) == len(list(sweep.schedule))
    moves["dispersions/w"].rate, start = 0, chain.values["w_sigma"]
    for _ in range(20):
        outcome, _ = transition(sweep, chain, tune=True)
    assert (moves["dispersions/w"].tally.calls, moves["rows/a"].tally.calls) == (0, 20)
    assert chain.values["w_sigma"] == start
    assert outcome.loglik == pytest.approx(sweep.evaluate(outcome.state).loglik)


@pytest.mark.parametrize("end", "ab")
def test_flat_factors_beside_slopes_have_a_mode(end):
    rng = np.random.default_rng(0)
    slopes = Slopes(pd.DataFrame({"wet": rng.normal(size=20)}), of="a", by="b")
    relation = Relation("y", table := zoo.low_rank(rng, 20, 8), "a", "b", slopes=slopes)
    result = fit(
        [relation], 2, prior={end: priors.Flat()}, method="map", random_seed=0, **zoo.QUIET
    )
    np.testing.assert_allclose(
        result.predict("y", zoo.pairs((20, 8)))["mean"], table.ravel(), atol=0.2
    )


def test_a_direction_that_is_too_large_to_hold_gives_the_same_chain(monkeypatch):
    schema, found = mixing_cases.build("thin rows")._schema, []
    for cells in (10**6, 3):
        monkeypatch.setattr(likelihood, "_KEPT_CELLS", cells)
        found.append(settled(SimpleNamespace(_schema=schema))[1])
    np.testing.assert_equal(*found)
