"""A joint-distribution test of the whole sweep, and of each kind of move alone (Geweke 2004).

Unknowns and data are drawn from the PyMC model. Sweeps given those data must leave the joint
distribution as it is. Starting afresh each time makes the replicates independent, so the
tolerance needs no estimate of autocorrelation.
"""

from functools import cache

import mixing_cases
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo
from scipy import stats

from pymc_cmf import Relation, cmf_model
from pymc_cmf.kernels.conjugate import Sampler
from pymc_cmf.priors import Prior
from pymc_cmf.pymc import graph
from pymc_cmf.sampler.moves import shifts, thin_rows
from pymc_cmf.sampler.moves.move import RATES, Schedule
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.tuning import Tuning

REPLICATES, SWEEPS = 500, 4
# No Gibbs step repairs the errors of a move that is alone, so fewer replicates show them.
FEWER = 150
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
            cells
            if any(t.coefficient and t.operands for t in relation.all_terms)
            else cells.sum(keepdims=True)
        )
    return tuning


def errors_of(cmf, updates, replicates, repeats, proposal="leapfrog"):
    """By update, the change in each statistic in standard errors, or NaN if it never changed.

    ``updates(sweep)`` gives the functions of a state by name. All start from the same replicates.
    """
    schema, rng = cmf._schema, np.random.default_rng(0)
    names = [*schema.variables.free, *schema.relations]
    drawn = pm.draw([cmf.model[name] for name in names], replicates, random_seed=0, mode=zoo.PYTHON)
    sweep, before = Sweep(schema, proposal=proposal), []
    tuning, updates = fixed_tuning(sweep), updates(sweep)
    after = {name: [] for name in updates}
    for replicate in zip(*drawn, strict=True):
        joint = dict(zip(names, replicate, strict=True))
        # Choosing replicates by their data alone keeps the test exact.
        if (
            "custom" in joint
            and not ((joint["custom"] > 1e-300) & (joint["custom"] < 1 - 1e-9)).all()
        ):
            continue
        if any(np.abs(joint[name]).max() > 1e12 for name in schema.relations):
            continue  # a horseshoe's tail can make a log link overflow
        put_data(sweep, joint)
        start = {name: np.array(joint[name]) for name in schema.variables.free}
        before.append(statistics(sweep, start))
        for name, update in updates.items():
            state = sweep.state(start, rng, tuning)
            with np.errstate(all="ignore"):
                for _ in range(repeats):
                    update(state)
            check_caches(sweep, state)
            after[name].append(statistics(sweep, state.values))
    assert len(before) > replicates / 3
    return {name: standard_changes(before, each) for name, each in after.items()}


def check_caches(sweep, state):
    for part in (part for part in sweep.schema.parts if part.features):
        expected = part.features.matrix @ part.as_matrix(state.values[part.named("beta")])
        assert np.allclose(state.explained(part), expected)


def standard_changes(before, after):
    table = np.array([list(each.values()) for each in before + after])
    rounded = table.clip(-1e38, 1e38).astype(np.float32)  # so that rounding errors are ties
    first, second = np.split(stats.rankdata(rounded, axis=0), 2)
    change = second - first
    with np.errstate(invalid="ignore"):
        return dict(zip(before[0], abs(change.mean(axis=0)) / stats.sem(change), strict=True))


def whole_sweep(case, proposal="leapfrog"):
    cmf = (zoo if case in zoo.CASES else mixing_cases).build(case)
    return errors_of(cmf, lambda sweep: {"": sweep.run}, REPLICATES, SWEEPS, proposal)[""]


def each_kind(*chosen):
    """The moves of a sweep as one schedule for each of the kinds, by default all."""

    def updates(sweep):
        def alone(kind):
            moves = [move for move in sweep.schedule.moves if move.kind == kind]
            for move in moves:
                move.share = lambda state: 1.0
            schedule = Schedule(moves, sweep.free, sweep.likelihoods.values())

            def update(state):
                schedule.run(state)
                for likelihood in sweep.likelihoods.values() if moves[0].reads_eta else ():
                    kept = likelihood.eta.copy()
                    likelihood.refresh(state)
                    assert np.allclose(kept, likelihood.eta)

            return update

        kinds = chosen or dict.fromkeys(move.kind for move in sweep.schedule.moves)
        return {kind: alone(kind) for kind in kinds}

    return updates


def too_large(found):
    return {(kind, key): e for kind, own in found.items() for key, e in own.items() if e > LIMIT}


@pytest.fixture(autouse=True)
def every_move_in_every_sweep(monkeypatch):
    for kind in RATES:
        monkeypatch.setitem(RATES, kind, 1.0)
    monkeypatch.setattr(thin_rows, "THIN_SHARE", 0.01)
    # Under a log link, replicates bend far beyond the data. Here they must follow the density.
    monkeypatch.setattr(graph, "_BEYOND_DATA", 1e13)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("case", "proposal"),
    [
        ("wide features", "leapfrog"),
        *(slow(case, "leapfrog") for case in zoo.CASES if case != "wide features"),
        slow("thin rows", "leapfrog"),
        slow("networks", "newton"),
        slow("priors", "random_walk"),
    ],
)
def test_sweeps_keep_the_joint_distribution(case, proposal):
    found = whole_sweep(case, proposal)
    assert {key: error for key, error in found.items() if not error <= LIMIT} == {}


with_priors = cache(mixing_cases.with_priors)
ARRANGEMENTS = [
    (shape, turn) for shape in mixing_cases.SHAPES for turn in range(len(mixing_cases.PRIORS))
]
QUICK = [("regression", 0), ("regression", 1), ("views", 2)]


@pytest.mark.parametrize(
    ("shape", "turn"), [each if each in QUICK else slow(*each) for each in ARRANGEMENTS]
)
def test_each_move_keeps_the_joint_distribution_with_each_prior_at_each_end(shape, turn):
    assert too_large(errors_of(with_priors(shape, turn), each_kind(), FEWER, 1)) == {}


def test_each_move_keeps_the_joint_distribution_with_a_large_row():
    table = np.random.default_rng(0).gamma(9, 1, (16, 5))
    table[8] *= 30
    table[:4], table[4:7, 2:] = np.nan, np.nan  # blank rows, and thin ones
    with pm.Model():
        cmf = cmf_model([Relation("y", table.round(), "a", "b", "negative_binomial")], 2)
    assert cmf._schema.relations["y"].intercepts[0].prior.excess[8] > 2
    assert too_large(errors_of(cmf, each_kind(), FEWER, 1)) == {}


def test_those_arrangements_have_every_kind_of_move():
    sweeps = (Sweep(with_priors(*each)._schema) for each in ARRANGEMENTS)
    found = {move.kind for sweep in sweeps for move in sweep.schedule}
    of_time = {"autoregression", "serial_shift", "time_rows", "serial_paths"}  # see test_time.py
    assert set(RATES) - found == {"levels", "islands", *of_time}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "case", "rank", "moved"),
    [
        ("weak_stretch", "side tables", 4, ["a_cov", "a_beta", "c_factor"]),
        ("spread_stretch", "wide features", 2, ["b_sd", "y_row_intercept_sd"]),
        ("spread_stretch", "networks", 2, ["friend_intercept_sd", "trust_col_intercept_sd"]),
        ("thin_rows", "thin rows", 2, ["y_sigma", "y_row_intercept_sd", "b_factor", "a_factor"]),
        ("thin_rows", "thin rows alone", 2, ["y_sigma", "b_factor", "y_col_intercept"]),
        ("view_axes", "views", 3, ["a_mu", "b_beta", "z_scale"]),
        ("weight_block", "bases", 2, ["a_beta_sd", "a_cov", "a_mu", "b_beta", "b_sd"]),
        ("shrinkage_stretch", "bases", 2, ["a_beta_sd", "b_beta"]),
        ("levels", "slopes", 2, ["z_slope_2"]),
        ("row_shift", "tensors", 2, ["y_b_d_fibre"]),
    ],
)
def test_a_move_keeps_the_joint_distribution_where_it_has_most_to_do(kind, case, rank, moved):
    cmf = (zoo if case in zoo.CASES else mixing_cases).build(case, rank)
    found = errors_of(cmf, each_kind(kind), REPLICATES, SWEEPS)
    assert too_large(found) == {}
    assert not np.isnan([found[kind][f"{name} size"] for name in moved]).any()


def test_a_random_rotation_undoes_the_canonical_frame():
    def updates(sweep):
        def record_and_go_on(state):
            state.values = sweep.frame.canonical(state.values)
            sweep.frame.update(state)

        return {"": record_and_go_on}

    table = zoo.table("normal", (5, 4), np.random.default_rng(0))
    with pm.Model():
        cmf = cmf_model(
            [Relation("y", table, "a", "b")],
            2,
            features={"a": pd.DataFrame({"size": np.arange(5.0)})},
        )
    found = errors_of(cmf, updates, FEWER, 1)
    assert not np.isnan(found[""]["a_factor first"])
    assert too_large(found) == {}


def test_a_shift_that_ignores_the_horseshoes_scales_is_caught(monkeypatch):
    monkeypatch.setattr(shifts, "SharedCovariance", Prior)
    found = errors_of(with_priors("regression", 1), each_kind("factor_shift"), FEWER, 1)
    assert ("factor_shift", "a_factor") in too_large(found)


@pytest.mark.slow
def test_leaving_the_features_out_of_the_wishart_is_caught(monkeypatch):
    """Equation 7 of the paper, as printed, counts the rows but not the feature weights."""
    draw, weights = Sampler.mean_and_cov, 14

    def as_printed(self, mean, kappa, nu, scale):
        return draw(self, mean, kappa, nu - weights, scale)

    monkeypatch.setattr(Sampler, "mean_and_cov", as_printed)
    assert max(whole_sweep("wide features").values()) > LIMIT
