"""A fit with no rank chooses one, and a fit with a rank says whether it is too low."""

import numpy as np
import pandas as pd
import pytest

from pymc_cmf import Relation, evaluate, families, fit, load, priors
from pymc_cmf.inference.holdout import Holdout
from pymc_cmf.inference.rank import _lowest_unbeaten
from pymc_cmf.model.specification import specify

SHORT = {"draws": 20, "tune": 30, "cores": 1, "progressbar": False, "check": False}


def low_rank(rank, shape=(60, 30), noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    return pd.DataFrame(signal + noise * rng.normal(size=shape))


def relation(table, name="y", cols="col", family="normal"):
    return Relation(name, table, "row", cols, family)


@pytest.mark.parametrize(
    ("true", "chosen", "method"),
    [(1, 2, "mcmc"), (3, 4, "mcmc"), (11, 16, "mcmc"), (3, 4, "map"), (3, 4, "joint_map")],
)
def test_it_takes_the_first_doubling_that_holds_the_true_rank(true, chosen, method):
    options = SHORT if method == "mcmc" else {"progressbar": False, "check": False, "chains": 1}
    data = relation(low_rank(true, (120, 50)))
    assert fit(iter([data]), method=method, random_seed=1, **options).rank == chosen


def test_every_relation_is_judged():
    both = [relation(low_rank(1)), relation(low_rank(5, seed=1), "side", "other")]
    assert fit(both, random_seed=1, **SHORT).rank == 8


def test_a_large_unrelated_table_does_not_hide_the_rank_of_the_target():
    side = relation(low_rank(8, (150, 100), seed=1), "side", "other")
    aimed = fit([relation(low_rank(6, (150, 40))), side], target="y", random_seed=1, **SHORT)
    assert aimed.rank >= 8 and aimed.selection.target == "y"


@pytest.mark.parametrize("known", [True, False])
def test_very_noisy_cells_do_not_hide_the_rank(known):
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((150, 40)) < 0.3 if known else np.arange(40) == 0, 70, 0.7)
    table = low_rank(6, (150, 40), noise)
    data = relation(table, family=families.Normal(sigma=noise if known else None))
    assert fit([data], random_seed=1, **SHORT).rank >= 8


def test_a_network_with_negative_eigenvalues_is_fitted_from_the_first_sweeps():
    rng = np.random.default_rng(0)
    nodes, (i, j) = rng.normal(size=(100, 6)), np.triu_indices(100, 1)
    ties = rng.normal((nodes[i] * nodes[j]) @ [1, 1, 1, -1, -1, -1])
    cells = pd.DataFrame({"i": i, "j": j, "y": ties})
    data = Relation.from_long("y", cells, "node", "node", columns=tuple(cells), directed=False)
    result = fit([data], random_seed=1, **SHORT)
    assert result.idata["posterior"]["y_sigma"].mean() == pytest.approx(1, rel=0.1)


def test_clicks_get_the_dimensions_that_tell_their_tastes_apart():
    rng = np.random.default_rng(0)
    same = np.arange(600)[:, None] % 20 == np.arange(400) % 20
    clicks = pd.DataFrame(rng.random(same.shape) < np.where(same, 0.4, 0.002)).astype(int)
    quiet = {"method": "map", "progressbar": False, "random_seed": 1}
    result = fit([relation(clicks, family="implicit")], **quiet)
    lists = result.top_n("y", range(600), n=5)
    assert same[lists["row"], lists["col"]].mean() > 0.95
    assert result.rank <= 32


def test_the_choice_is_printed_saved_resumed_and_kept_by_updates(tmp_path):
    table = low_rank(3)
    first, again = (fit([relation(table[:55])], checkpoint=tmp_path / "run", **SHORT) for _ in "ab")
    assert again.idata["posterior"]["row_factor"].equals(first.idata["posterior"]["row_factor"])
    first.save(tmp_path / "fit.nc")
    updated = first.update([relation(table[55:])], **SHORT)
    for each in (first, load(tmp_path / "fit.nc"), updated):
        assert f"Fit of rank {first.rank}, chosen from 2, 4, 8" in repr(each)
    assert "chosen" not in repr(fit([relation(table)], 3, **SHORT))


def test_a_table_with_no_cell_to_spare_gets_the_lowest_rank():
    result = fit([relation(pd.DataFrame([[1.0, 2.0], [3.0, 5.0]]))], **SHORT)
    assert "Fit of rank 2 by default" in repr(result)


def test_a_rank_that_only_the_lowest_loses_to_is_not_taken():
    assert _lowest_unbeaten([2, 4, 8], lambda high, low: (high, low) == (8, 2)) == (4, 2)


def test_folds_choose_their_own_rank():
    data = relation(low_rank(6, (100, 40)))
    fold = evaluate.split(data, random_seed=1)
    scores = evaluate.cross_validate([data], folds=fold, random_seed=1, **SHORT)
    assert scores.loc["rmse", "score"] < 0.4


@pytest.mark.parametrize(
    "options",
    [{"prior": priors.FixedNormal(cov=[1.0, 2.0])}, {"initvals": {"y_sigma": 1.0}}, {"shards": 2}],
)
def test_what_needs_a_rank_is_refused(options):
    with pytest.raises(ValueError, match="Give rank="):
        fit([relation(low_rank(1))], **options)


@pytest.mark.filterwarnings("ignore:.*very different scales")
@pytest.mark.parametrize(("rank", "used"), [(4, 4), (6, 6), (12, 6)])
def test_weak_dimensions_are_in_use_if_they_stand_out_from_the_noise(rank, used):
    table = 20 * low_rank(1, (150, 30), noise=0) + 0.3 * low_rank(5, (150, 30), seed=1)
    result = fit([relation(table)], rank, random_seed=1, **SHORT | {"draws": 50})
    assert result.dimensions_in_use() == used


def test_a_table_over_time_is_judged_on_stretches_and_from_rank_eight():
    table = low_rank(1, (64, 20)).cumsum()
    timed = Relation("y", table, "day", "shop", "normal", time="day")
    held = Holdout.draw(specify([timed], 2), "y", "cells", np.random.default_rng(0))
    days = pd.Series(held.test.codes[0]).groupby(held.groups)
    assert days.size().median() == 8
    assert (days.max() - days.min() + 1 == days.size()).all()
    assert "chosen from 8, 16:" in repr(fit([timed], random_seed=1, **SHORT))


def test_a_short_series_beside_a_long_panel_is_judged_too():
    table = low_rank(1, (200, 9)).cumsum()
    both = {"y": table.iloc[:, :8], "late": table.iloc[-10:, 8:]}
    timed = [Relation(name, each, "day", f"{name} shop", time="day") for name, each in both.items()]
    specification, rng = specify(timed, 2), np.random.default_rng(0)
    assert len(Holdout.draw(specification, "late", "cells", rng).test) == 2


def test_columns_in_different_units_get_the_rank_that_they_have_in_one():
    table = low_rank(3, (120, 50)) * 10 ** np.random.default_rng(1).uniform(-2, 3, 50)
    assert fit([relation(table, family=None)], random_seed=1, **SHORT).rank == 4


def test_dimensions_that_only_a_few_rows_have_are_found():
    table = low_rank(2, (300, 60))
    table[:20] += low_rank(4, (20, 60), 0.0, seed=1) / 2
    table = table.mask(np.random.default_rng(2).random(table.shape) < 0.3)
    assert min(fit([relation(table)], random_seed=seed, **SHORT).rank for seed in range(4)) >= 4
