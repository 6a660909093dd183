"""A joint-distribution test of the whole sweep (Geweke 2004).

Unknowns and data are drawn from the PyMC model. Sweeps given those data must leave the joint
distribution as it is. Starting afresh each time makes the replicates independent, so the
tolerance needs no estimate of autocorrelation.
"""

from functools import partial

import mixing_cases
import numpy as np
import pymc as pm
import pytest
import zoo
from scipy import stats

from pymc_cmf.kernels.conjugate import Sampler
from pymc_cmf.sampler import block as block_module
from pymc_cmf.sampler import sweep as sweep_module
from pymc_cmf.sampler.moves import thin_rows
from pymc_cmf.sampler.moves.view_axes import view_axis_moves
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.tuning import Tuning

REPLICATES, SWEEPS = 500, 4
LIMIT = 4.5  # standard errors, for up to 200 statistics


def put_data(sweep, data):
    """Overwrite the cells in place, since a new schema for each replicate would be slow."""
    for name, relation in sweep.schema.relations.items():
        relation.cells.values[:] = data[name][relation.cells.order]
    for layout in (block.conditional.layout for block in sweep.blocks):
        for number, incidence in enumerate(layout.incidences):
            layout.cells_of(number, layout.value)[:] = incidence.cells.values[
                layout.positions[number]
            ]


def statistics(sweep, values):
    found = sweep.log_densities(sweep.evaluate(sweep.state(values, None, Tuning())))
    for name, value in values.items():
        found |= {f"{name} first": value.flat[0], f"{name} size": np.square(value).sum()}
    return found


def fixed_tuning(sweep):
    """Curvatures that do not depend on the state, as after tuning."""
    tuning = Tuning(active=False)
    for block in sweep.blocks:
        tuning.arrays[f"{block.name}/curvature"] = np.full_like(
            block.conditional.rows.curvature, 0.7
        )
    for name, relation in sweep.schema.relations.items():
        cells = np.full(len(relation.cells), 0.7)
        tuning.arrays[f"{name}/coefficient_curvature"] = (
            cells if relation.products[0].coefficient else cells.sum(keepdims=True)
        )
    return tuning


def whole_sweep(sweep, state):
    sweep.run(state)


def alone(kind, sweep, state):
    for likelihood in sweep.likelihoods.values():
        likelihood.refresh(state)
    for move in 2 * getattr(sweep, kind):
        with np.errstate(invalid="ignore"):
            move.update(state, state.choose.rng)
    for likelihood in () if kind == "_collapses" else sweep.likelihoods.values():
        kept = likelihood.eta.copy()
        likelihood.refresh(state)
        np.testing.assert_allclose(kept, likelihood.eta, atol=1e-8)


def weights_alone(sweep, state):
    for block in (block for block in sweep.blocks if block._features is not None):
        for move in block._blocks:
            move.update(block.parts, state)
        for part in block.parts:
            beta = part.as_matrix(state.values[part.named("beta")])
            np.testing.assert_allclose(state.shift(part), part.features.matrix @ beta, atol=1e-8)


def errors(case, proposal="leapfrog", update=whole_sweep, rank=2):
    """The change in each statistic, in standard errors. NaN if it was never updated."""
    cmf = (zoo if case in zoo.CASES else mixing_cases).build(case, rank, standardize=False)
    schema, rng = cmf._schema, np.random.default_rng(0)
    names = [*schema.variables.free, *schema.relations]
    drawn = pm.draw([cmf.model[name] for name in names], REPLICATES, random_seed=0, mode=zoo.PYTHON)
    sweep, before, after = Sweep(schema, proposal=proposal), [], []
    tuning = fixed_tuning(sweep)
    for replicate in zip(*drawn, strict=True):
        joint = dict(zip(names, replicate, strict=True))
        # Choosing replicates by their data alone keeps the test exact.
        if (
            "custom" in joint
            and not ((joint["custom"] > 1e-300) & (joint["custom"] < 1 - 1e-9)).all()
        ):
            continue
        put_data(sweep, joint)
        values = {name: np.array(joint[name]) for name in schema.variables.free}
        before.append(statistics(sweep, values))
        for _ in range(SWEEPS):
            update(sweep, state := sweep.state(values, rng, tuning))
            values = state.values
        after.append(statistics(sweep, values))
    assert len(before) > REPLICATES / 3
    found = {}
    for key in before[0]:
        ranks = stats.rankdata([each[key] for each in before + after]).reshape(2, -1)
        change = ranks[1] - ranks[0]
        found[key] = abs(change.mean()) / stats.sem(change) if change.any() else np.nan
    return found


@pytest.fixture(autouse=True)
def every_move_in_every_sweep(monkeypatch):
    monkeypatch.setattr(sweep_module, "OCCASIONAL", 1.0)
    monkeypatch.setattr(sweep_module, "STRETCHED", 1.0)
    monkeypatch.setattr(sweep_module, "COLLAPSED", 1.0)
    monkeypatch.setattr(block_module, "BLOCKED", 1.0)
    monkeypatch.setattr(thin_rows, "THIN_SHARE", 0.01)


@pytest.mark.parametrize(
    ("case", "proposal"),
    [
        *((case, "leapfrog") for case in zoo.CASES),
        ("thin rows", "leapfrog"),
        ("networks", "newton"),
        ("priors", "random_walk"),
    ],
)
def test_sweeps_keep_the_joint_distribution(case, proposal):
    found = errors(case, proposal)
    assert {key: error for key, error in found.items() if not error <= LIMIT} == {}


def test_stretching_weak_dimensions_keeps_the_joint_distribution():
    """Alone, since Gibbs steps would repair its errors, and at a rank with several gaps."""
    found = errors("side tables", update=partial(alone, "_stretches"), rank=4)
    assert {key: error for key, error in found.items() if error > LIMIT} == {}
    assert not np.isnan([found[f"{name} size"] for name in ("a_cov", "a_beta", "c_factor")]).any()


@pytest.mark.parametrize(
    ("kind", "case", "moved"),
    [
        ("_spreads", "wide features", ["b_sd", "y_row_intercept_sd"]),
        ("_spreads", "networks", ["friend_intercept_sd", "trust_col_intercept_sd"]),
        ("_collapses", "thin rows", ["y_sigma", "y_row_intercept_sd", "b_factor", "a_factor"]),
        ("_collapses", "thin rows alone", ["y_sigma", "b_factor", "y_col_intercept"]),
    ],
)
def test_a_move_alone_keeps_the_joint_distribution(kind, case, moved):
    found = errors(case, update=partial(alone, kind))
    assert {key: error for key, error in found.items() if error > LIMIT} == {}
    assert not np.isnan([found[f"{name} size"] for name in moved]).any()


def test_turning_the_axes_of_views_keeps_the_joint_distribution():
    def turn(sweep, state):
        (move,) = view_axis_moves(sweep.schema, sweep.free)
        before = sweep.evaluate(state).loglik
        move(state)
        assert sweep.evaluate(state).loglik == pytest.approx(before)

    found = errors("views", update=turn, rank=3)
    assert {key: error for key, error in found.items() if error > LIMIT} == {}
    assert not np.isnan([found[f"{name} size"] for name in ("a_mu", "b_beta", "z_scale")]).any()


@pytest.mark.parametrize(
    ("update", "moved"),
    [
        (weights_alone, ["a_beta_sd", "a_cov", "a_mu", "b_beta", "b_sd"]),
        pytest.param(partial(alone, "_spreads"), ["a_beta_sd", "b_beta"], marks=pytest.mark.slow),
    ],
)
def test_a_move_of_feature_weights_alone_keeps_the_joint_distribution(update, moved):
    found = errors("bases", update=update)
    assert {key: error for key, error in found.items() if error > LIMIT} == {}
    assert not np.isnan([found[f"{name} size"] for name in moved]).any()


def test_a_random_rotation_undoes_the_canonical_frame():
    def record_and_go_on(sweep, state):
        recorded = sweep.frame.canonical(state.values)
        state.values, state.shifts = recorded, {}
        sweep.reorient(state)

    found = errors("thin rows", update=record_and_go_on)
    assert not np.isnan(found["a_factor first"])
    assert {key: error for key, error in found.items() if error > LIMIT} == {}


def test_leaving_the_features_out_of_the_wishart_is_caught(monkeypatch):
    """Equation 7 of the paper, as printed, counts the rows but not the feature weights."""
    draw, weights = Sampler.mean_and_cov, 14

    def as_printed(self, mean, kappa, nu, scale):
        return draw(self, mean, kappa, nu - weights, scale)

    monkeypatch.setattr(Sampler, "mean_and_cov", as_printed)
    assert max(errors("wide features", "leapfrog").values()) > LIMIT
