"""A relation's own offset, in every driver."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo

from pymc_cmf import Relation, cmf_model, evaluate, fit

TINY = {"draws": 20, "tune": 20, "chains": 1, "random_seed": 0, **zoo.QUIET}
RNG = np.random.default_rng(0)
SIGNAL = pd.DataFrame(zoo.low_rank(RNG, 12, 7) + RNG.normal(0, 0.2, (12, 7)))
KNOWN = pd.DataFrame(RNG.normal(0, 30, (12, 7)))
SHIFTED = Relation("y", SIGNAL + KNOWN, "a", "b", offset=KNOWN[::-1])
PLAIN = Relation("y", SIGNAL, "a", "b")


@pytest.mark.parametrize("method", ["mcmc", "map"])
def test_a_normal_with_an_offset_is_the_normal_of_the_difference(method):
    ours, plain = (fit([each], 2, method=method, **TINY) for each in (SHIFTED, PLAIN))
    expected = plain.predict("y", PLAIN)["mean"] + KNOWN.to_numpy().ravel()
    for cells, offsets in ((SHIFTED, None), (PLAIN.cells, KNOWN)):
        found = ours.predict("y", cells, offsets=offsets)["mean"]
        np.testing.assert_allclose(found, expected, atol=1e-5)
    pd.testing.assert_frame_equal(ours.variance_explained(), plain.variance_explained(), atol=1e-4)

    table, known = SIGNAL[:1].set_axis([99]), KNOWN[:1].set_axis([99])
    expected = plain.fold_in("a", Relation("y", table, "a", "b")).factor_draws("a", [99])
    for own, keyword in ((known, None), (None, {"y": known})):
        newcomer = Relation("y", table + known, "a", "b", offset=own)
        found = ours.fold_in("a", newcomer, offsets=keyword).factor_draws("a", [99])
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_an_offset_of_counts_is_the_log_of_an_exposure():
    counts, effort = RNG.poisson(3, (12, 7)), pd.Series(RNG.uniform(1, 5, 12))
    densities = []
    for amount in ({"exposure": effort}, {"offset": np.log(effort)}):
        with pm.Model() as model:
            cmf_model([Relation("n", counts, "a", "b", "poisson", **amount)], 1)
        densities.append(model.compile_logp(mode=zoo.PYTHON)(model.initial_point()))
    assert densities[0] == pytest.approx(densities[1])


def test_held_out_cells_keep_their_offsets_and_the_baseline_knows_them():
    tables = []
    for relation in (SHIFTED, PLAIN):
        fold = evaluate.split(relation, 0.3, random_seed=0)
        tables.append(evaluate.score(fit([fold.train], 2, **TINY), fold.test))
    pd.testing.assert_frame_equal(*tables, atol=1e-5)


def test_a_missing_offset_is_named():
    with pytest.raises(ValueError, match=r"offset is not known for cell \(11, 0\)"):
        Relation("y", SIGNAL, "a", "b", offset=KNOWN[:11])
    result = fit([SHIFTED], 1, **TINY)
    with pytest.raises(ValueError, match="fitted with offsets"):
        result.predict("y", [(0, 0)])
    with pytest.raises(ValueError, match="new cells need them too"):
        result.fold_in("a", Relation("y", SIGNAL[:1].set_axis([99]), "a", "b"))
