"""The densities of the non-centred and the collapsed moves, against the joint density."""

from types import SimpleNamespace

import mixing_cases
import numpy as np
import pytest
import zoo

from pymc_cmf import Relation, fit
from pymc_cmf.sampler.moves.spreads import SpreadMove, SpreadStretch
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
    assert sweep._spreads
    for move in (move for move in sweep._spreads if isinstance(move, SpreadMove)):
        part = move.part
        chosen = np.eye(part.width)[-1] if part.prior.by_dimension else np.ones(part.width)
        stretch = SpreadStretch(move, state := state_at(sweep, values), chosen)
        here, there, above, below = map(stretch.expand, (0.0, t, t + 1e-5, t - 1e-5))
        assert there.slope == pytest.approx((above.logp - below.logp) / 2e-5, abs=1e-4)
        stretch.finish(t)
        shrunk = len(part.features.group_names) if part.features and chosen.all() else 0
        jacobian = (part.count * chosen.sum() + 1 - shrunk) * t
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
    move, rng, found = sweep._collapses[0], np.random.default_rng(0), []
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
