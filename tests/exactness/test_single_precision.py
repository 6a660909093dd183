"""Large Normal relations sum their cells in single precision, where that cannot matter."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_cmf import Relation, families, priors
from pymc_cmf.model.schema import Schema
from pymc_cmf.model.specification import specify
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.transition import init


def errors(rank, sigma, cells=(350, 400), share=0.4, unit=1.0):
    """Of each row of the first block against double precision, in standard deviations."""
    rng = np.random.default_rng(rank)
    left, right = (rng.normal(0, rank**-0.25, (count, rank)) for count in cells)
    data = np.where(rng.random(cells) < share, rng.normal(left @ right.T, sigma), np.nan)
    family, prior = families.Normal(sigma * unit), priors.FixedNormal(0.0, 1.0)
    relation = Relation("y", data * unit, "a", "b", family, intercepts=False)
    schema = Schema(specify([relation], rank, prior=prior))
    sweep, found = Sweep(schema), []
    chain, block = init(schema, rng, {"a_factor": left, "b_factor": right}), sweep.blocks[0]
    conditional = block.conditional
    for rows in (conditional.rows, replace(conditional.rows, rough_design=None)):
        conditional.rows = rows
        block.load(conditional, sweep.state(chain.values, None, chain.tuning))
        conditional.move("leapfrog", 1, np.empty(0), chain.tuning, -0.7)
        found.append(rows.x[:, :rank].copy())
    change, scale = np.subtract(*found), schema.relations["y"].unit / (sigma * unit)
    by_cell = np.where(np.isnan(data), 0, change @ right.T * scale)
    return np.sqrt((by_cell**2).sum(axis=1) + (change**2).sum(axis=1))


@pytest.mark.parametrize("rank", [2, 7, 11, 16, 17, 26, 33, 50])
def test_rounding_moves_no_row_by_a_thousandth_of_its_spread(rank):
    found = errors(rank, 0.5)
    assert 0 < np.median(found) < 1e-4
    assert found.max() < 1e-3


@pytest.mark.parametrize("sigma", [1e-1, 1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("share", [0.4, 0.03])
def test_precise_data_and_thin_rows_go_back_to_double_precision(sigma, share):
    assert errors(10, sigma, (round(140 / share), 400), share).max() < 1e-3


@pytest.mark.parametrize("unit", [1e-25, 1e-5, 1e5, 1e25])
def test_no_unit_underflows(unit):
    assert errors(4, 0.5, unit=unit).max() < 1e-3


def test_small_relations_have_double_precision():
    assert errors(4, 0.5, (100, 100)).max() == 0


@pytest.mark.parametrize(("step", "kind"), [(0.5, np.float32), (0.1, np.float64)])
def test_values_are_stored_in_single_precision_only_if_that_loses_nothing(step, kind):
    data = np.random.default_rng(0).integers(10, size=(300, 200)) * step
    layout = Sweep(Schema(specify([Relation("y", data, "a", "b")], 2))).blocks[1].conditional.layout
    assert layout.value.dtype == kind
    np.testing.assert_array_equal(layout.value, data.T.ravel())
