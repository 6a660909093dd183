"""Zeros that are never stored give the model, and the moves, of zeros that are written out."""

from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import test_conditionals
import test_geweke
import zoo
from scipy import stats

from pymc_cmf import Relation, Slopes, cmf_model, families, fit
from pymc_cmf.data import coverage
from pymc_cmf.kernels import proposals
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.pymc import graph
from pymc_cmf.sampler import wide_rows
from pymc_cmf.sampler.coefficients import CoefficientUpdate
from pymc_cmf.sampler.moves.move import RATES
from pymc_cmf.sampler.moves.stretching import lines_of
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init, transition
from pymc_cmf.sampler.tuning import Tuning

CASES = ("normal", "implicit", "curved")


def implied():
    return mock.patch.object(coverage, "IMPLIED_FROM", 20)


def sparse(name, family, rows, cols, shape, rng, **options):
    """With a listed zero and a gap. It does not name the first entity of either type."""
    pairs = np.array(zoo.pairs(shape)) + 1
    if rows == cols:
        pairs = pairs[pairs[:, 0] != pairs[:, 1] if options["directed"] else np.less(*pairs.T)]
    table = pd.DataFrame(rng.permutation(pairs)[: len(pairs) // 3], columns=["i", "j"])
    table["y"] = [0, np.nan, *rng.integers(1, 2 if family == "bernoulli" else 4, len(table) - 2)]
    options |= {"row_labels": range(1, shape[0] + 1), "col_labels": range(1, shape[1] + 1)}
    options |= {"columns": ("i", "j", "y"), "absent": "zero", "weight": 0.7}
    return Relation.from_long(name, table, rows, cols, family, **options)


def relations_of(case):
    rng = np.random.default_rng(CASES.index(case))
    traits = pd.DataFrame({"size": rng.normal(size=9), "age": rng.normal(size=9)})
    slopes, amounts = Slopes(traits, of="a", by="b"), pd.Series(rng.integers(3, 6, 9))
    kinds = {
        "normal": (families.Normal("column"), "normal", "normal"),
        "implicit": (families.Implicit(sigma=0.4),) * 3,
        "curved": ("negative_binomial", "bernoulli", "binomial"),
    }[case]
    exposure = {"exposure": amounts.rename_axis("a")} if case == "curved" else {}
    trials = {"trials": amounts.rename_axis("b_to")} if case == "curved" else {}
    return [
        sparse("y", kinds[0], "a", "b", (8, 6), rng, private=1, slopes=slopes, **exposure),
        sparse("friend", kinds[1], "a", "a", (8, 8), rng, directed=False),
        sparse("cites", kinds[2], "b", "b", (6, 6), rng, directed=True, **trials),
        Relation("side", zoo.table("normal", (4, 3), rng), "a", "b"),
    ]


@cache
def prepared(case):
    with implied(), pm.Model():
        cmf = cmf_model(relations_of(case), 2)
    schema = cmf._schema
    assert [each.zeros is not None for each in schema.relations.values()] == [1, 1, 1, 0]
    sweep, chain = Sweep(schema), init(schema, np.random.default_rng(0))
    for _ in range(25):
        transition(sweep, chain, tune=True)
    return schema, zoo.natural_logp(cmf.model), chain.values


def written_out(schema):
    specification = schema.specification
    relations = {
        k: replace(s, data=s.data.written_out()) for k, s in specification.relations.items()
    }
    return Schema(replace(specification, relations=relations))


@pytest.mark.parametrize("case", CASES)
def test_the_density_and_the_conditionals_are_the_pymc_models(case, monkeypatch):
    monkeypatch.setattr(test_conditionals, "prepared", prepared)
    test_conditionals.test_the_joint_density_is_the_models(case)
    for held in ((), ("factor",), ("intercept",)):
        test_conditionals.test_the_row_conditional_is_the_models(case, held)


@pytest.mark.parametrize("case", ["normal", "curved"])
def test_the_density_is_that_of_listed_zeros(case):
    schema, _, values = prepared(case)
    found, listed = (
        test_conditionals.joint(Sweep(s), values) for s in (schema, written_out(schema))
    )
    assert found == pytest.approx(listed, rel=1e-11)


def test_the_implicit_density_is_as_documented():
    counts = np.array([[2, 0, 0, 6], [0, 2, 0, 0], [1, 0, 0, 0.0]])
    table = pd.DataFrame([*zip(*counts.nonzero(), counts[counts > 0], strict=True), (2, 2, 0)])
    family = families.Implicit(9.0, sigma=0.5)
    schema = Schema(
        specify([Relation.from_long("y", table, "a", "b", family, columns=(0, 1, 2))], 2)
    )
    values, listed = init(schema, np.random.default_rng(0)).values, counts > 0
    listed[2, 2] = True
    weight = 1 + 9 * listed * np.where(counts > 0, np.log2(1 + counts / 2), 1)
    rows, cols = (((n + 5) / (n.mean() + 5)) ** -0.25 for n in (listed.sum(1), listed.sum(0)))
    sd, eta = (
        0.5 / np.sqrt(weight * np.outer(rows, cols) / 10),
        values["a_factor"] @ values["b_factor"].T,
    )
    sweep = Sweep(schema)
    found = sweep.evaluate(sweep.state(values, None, Tuning())).loglik["y"]
    assert found == pytest.approx(stats.norm(0.3 * eta, sd).logpdf(counts > 0).sum())


@pytest.mark.parametrize("case", ["normal", "implicit"])
def test_coefficients_are_drawn_from_their_conditional(case):
    schema, _, values = prepared(case)
    sweep = Sweep(schema)
    for update in (CoefficientUpdate(each, sweep.free) for each in sweep.likelihoods.values()):
        ratios = []
        for seed in (0, 1):
            state = sweep.evaluate(sweep.state(values, None, Tuning())).state
            state.choose = test_conditionals.Conjugate(seed, False)
            update.update(state)
            ratios.append(test_conditionals.joint(sweep, state.values) - state.choose.density)
        assert ratios[0] == pytest.approx(ratios[1], abs=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_along_a_line_counts_the_zeros(case):
    schema, _, values = prepared(case)
    sweep, relation = Sweep(schema), schema.relations["y"]
    for term in (each for each in relation.terms if 1 in each.operands and not each.has_covariates):
        part = term.operands[1]
        change = np.random.default_rng(0).normal(size=values[part.name].shape)
        moved = (values | {part.name: values[part.name] + by * change} for by in (0.2, 0.20001, 0))
        far, further, here = (
            sweep.evaluate(sweep.state(v, None, Tuning())).loglik["y"] for v in moved
        )
        (line,) = lines_of({sweep.likelihoods["y"]: [term]}, values, part, change)
        start, end = line.expand(0.0), line.expand(0.2)
        assert end.logp - start.logp == pytest.approx(0.7 * (far - here))
        assert end.slope == pytest.approx(0.7 * (further - far) / 1e-5, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize("case", CASES)
def test_an_undirected_row_sees_the_rows_before_it(case):
    """The sums over all partners are kept up to date, and a row's own value is not in its mass."""
    schema, _, values = prepared(case)
    sweep = Sweep(schema, [name for name in values if not name.endswith("intercept")])
    block, state = sweep.blocks[0], sweep.state(values, np.random.default_rng(0), Tuning())
    conditional = block.conditional
    block.update(state)
    kept = np.tril(conditional.rows.zeros.gram), conditional.rows.zeros.cross.copy()
    block.load(conditional, state)
    size = conditional.layout.size
    for old, new in zip(
        kept, (np.tril(conditional.rows.zeros.gram), conditional.rows.zeros.cross), strict=True
    ):
        np.testing.assert_allclose(old[..., :size], new[..., :size], atol=1e-9)
    factors, batch = [], np.array([[3, *[-1] * 7]])
    for shift in (0, 1):
        moved = values["a_factor"] + shift * (np.arange(9) == 3)[:, None]
        block.load(conditional, sweep.state(values | {"a_factor": moved}, None, Tuning()))
        fixed = (
            conditional.rows,
            conditional._work[0],
            conditional.acceptance,
            np.ones(9),
            batch,
        )
        proposals.update_rows(
            proposals.LEAPFROG, *fixed, np.zeros((1, size, 8)), np.ones((1, 2, 8))
        )
        factors.append(np.tril(conditional._work[0].factor[:size, :size, 0]))
    np.testing.assert_allclose(*factors, atol=1e-9)


def test_a_normal_chain_is_that_of_listed_zeros(monkeypatch):
    monkeypatch.setattr("pymc_cmf.sampler.frame.Frame.canonical", lambda _, values: dict(values))
    relations = relations_of("normal")
    options = {"draws": 10, "tune": 20, "chains": 1, "random_seed": 0, **zoo.QUIET}
    listed = fit(relations[::2], 2, **options)
    with implied():
        found = fit(relations[::2], 2, **options)
    assert found.idata.observed_data["y"].size < listed.idata.observed_data["y"].size
    for name, draws in listed.idata.posterior.data_vars.items():
        if not name.endswith("_eta"):  # which is monitored at listed cells
            np.testing.assert_allclose(found.idata.posterior[name], draws, atol=1e-6)
    pd.testing.assert_frame_equal(found.impute("cites"), listed.impute("cites"), atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_map_finds_a_mode(case):
    relations = relations_of(case)[1:]
    with implied():
        result = fit(relations, 2, method="joint_map", tolerance=1e-5, chains=1, random_seed=0)
    assert result.convergence.converged
    values = {name: each.values[0, 0] for name, each in result.idata.posterior.data_vars.items()}
    sweep, rng = Sweep(result.cmf._schema), np.random.default_rng(0)
    for name in (name for name in sweep.free if not name.endswith("_cov")):
        step = 1e-6 * rng.normal(size=values[name].shape)
        ends = [
            test_conditionals.joint(sweep, values | {name: values[name] + by})
            for by in (step, -step)
        ]
        assert abs(ends[0] - ends[1]) / 2e-6 < 0.02, name


@pytest.mark.slow
@pytest.mark.parametrize("case", ["curved", "normal"])
def test_sweeps_over_zeros_keep_the_joint_distribution(case, monkeypatch):
    """Geweke's test. The mass matrices depend on the data, so each replicate has its own schema."""
    for kind in RATES:
        monkeypatch.setitem(RATES, kind, 1.0)
    monkeypatch.setattr(graph, "_BEYOND_DATA", 1e13)  # so that replicates follow the density
    for least in ("LEAST_SIZE", "LEAST_DRAWN_SIZE"):  # so that Normal rows take coordinate updates
        monkeypatch.setattr(wide_rows, least, 1)
    with pm.Model() as model:
        listed = cmf_model(relations_of(case)[1:], 2)._schema
    names, rng, changes = [*listed.variables.free, *listed.relations], np.random.default_rng(0), []
    drawn = pm.draw([model[name] for name in names], 400, random_seed=0, mode=zoo.PYTHON)
    for replicate in zip(*drawn, strict=True):
        joint, specs = dict(zip(names, replicate, strict=True)), {}
        for name, spec in listed.specification.relations.items():
            cells = replace(spec.data.cells, values=joint[name].astype(float))
            if spec.data.absent == "zero":
                gaps = spec.data.listed.take(np.isnan(spec.data.listed.values))
                kept = (cells.values != 0) | (np.arange(len(cells)) == 0)
                cells = coverage.with_zeros(cells.take(kept), gaps)
            kind = spec.data.coverage if name == "side" else coverage.Coverage.IMPLIED
            specs[name] = replace(
                spec, data=replace(spec.data, listed=cells, coverage=kind, weight=1.0)
            )
        sweep = Sweep(Schema(replace(listed.specification, relations=specs)))
        values, tuning = (
            {name: np.array(joint[name]) for name in sweep.free},
            test_geweke.fixed_tuning(sweep),
        )
        for name in ("friend", "cites"):
            tuning.arrays[f"{name}/zeros_curvature"] = np.ones(sum(listed.relations[name].shape))
        before = test_geweke.statistics(sweep, values)
        for _ in range(4):
            values = sweep.run(sweep.state(values, rng, tuning)).state.values
        changes.append((before, test_geweke.statistics(sweep, values)))
    for key in changes[0][0]:
        ranks = stats.rankdata([[each[key] for each in pair] for pair in changes]).reshape(-1, 2)
        change = ranks[:, 1] - ranks[:, 0]
        assert abs(change.mean()) / stats.sem(change) < test_geweke.LIMIT, key
