"""The verdict passes a mixed fit, and fails one that is short or stuck."""

import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo

from pymc_cmf import ConvergenceWarning, Fit, Relation, Slopes, cmf_model, fit, load
from pymc_cmf.compat import groups_of, make_container
from pymc_cmf.inference.readings import readings
from pymc_cmf.sampler.rows import RowConditional


def relation(kind="normal"):
    rng = np.random.default_rng(0)
    return zoo.relation("y", kind, zoo.simulate(kind, zoo.low_rank(rng, 40, 30), rng), "a", "b")


@pytest.fixture(scope="module")
def mixed():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return fit([relation()], 2, random_seed=0, progressbar=False)


def edited(result, change):
    groups = {name: each.copy(deep=True) for name, each in groups_of(result.idata).items()}
    change(groups["posterior"])
    return Fit(result.cmf, make_container(groups)).diagnose()


def test_a_fit_with_the_defaults_passes_in_silence(mixed):
    diagnosis = mixed.diagnose()
    assert diagnosis.ok
    assert list(diagnosis.table.index) == ["y_sigma", "y_loglik", "y predictions"]
    assert diagnosis.acceptance.to_dict() == {"a": 1.0, "b": 1.0}
    assert "constant" not in repr(diagnosis)


@pytest.mark.parametrize("draws", [5, 25])
def test_a_run_that_is_cut_short_warns(draws):
    with pytest.warns(ConvergenceWarning, match="Not converged"):
        fit([relation()], 2, draws=draws, tune=0, random_seed=0, progressbar=False)


def test_a_frozen_chain_fails(mixed):
    def freeze(posterior):
        for array in posterior.data_vars.values():
            array.values[1] = array.values[1, 0]

    diagnosis = edited(mixed, freeze)
    assert not diagnosis
    assert "y predictions" in diagnosis.message or diagnosis.table["r_hat"].min() > 1.1
    assert set(diagnosis.stuck_rows["chain"]) == {1}


def test_one_frozen_row_is_named(mixed):
    def freeze(posterior):
        posterior["b_factor"].values[0, :, 7] = 0.1

    assert edited(mixed, freeze).stuck_rows.to_numpy().tolist() == [["b", 7, 0]]


def test_rows_whose_proposals_are_all_rejected_are_named(monkeypatch):
    """The invariant moves still shift such rows, so the draws alone would not show them."""
    move = RowConditional.move

    def hopeless(self, proposal, key, step, tuning, correlation):
        if self.layout.count == 30:
            step[[3, 11]] = 50.0
        move(self, proposal, key, step, tuning, correlation)

    monkeypatch.setattr(RowConditional, "move", hopeless)
    options = {"draws": 100, "tune": 20, "chains": 1, "random_seed": 0, **zoo.QUIET}
    diagnosis = fit([relation("poisson")], 2, proposal="random_walk", **options).diagnose()
    assert sorted(diagnosis.stuck_rows.query("entity == 'b'")["label"]) == [3, 11]
    assert "are stuck" in diagnosis.message


@pytest.mark.parametrize(("thin", "reports", "ok"), [(1, 1, False), (9, 5, True), (9, 60, False)])
def test_a_streak_of_rejections_counts_by_its_share_of_the_run(mixed, thin, reports, ok):
    groups = {name: each.copy(deep=True) for name, each in groups_of(mixed.idata).items()}
    groups["posterior"].attrs["thin"] = thin
    groups["sample_stats"]["stuck_row"].values[0, :reports] = 3
    assert Fit(mixed.cmf, make_container(groups)).diagnose().ok == ok


def test_predictions_that_are_all_alike_are_flagged():
    flat = Relation("y", np.full((20, 15), 2.0), "a", "b")
    assert (
        "nearly constant"
        in fit([flat], 1, draws=200, tune=100, random_seed=0, **zoo.QUIET).diagnose().message
    )


def test_proposals_that_overflow_are_rejected_and_counted(monkeypatch):
    move = RowConditional.move

    def overflowing(self, proposal, key, step, tuning, correlation):
        if self.layout.count == 30 and not tuning.active:
            step[5] = 1e200
        move(self, proposal, key, step, tuning, correlation)

    monkeypatch.setattr(RowConditional, "move", overflowing)
    options = {"draws": 20, "tune": 20, "chains": 1, "random_seed": 0, **zoo.QUIET}
    result = fit([relation("poisson")], 2, proposal="random_walk", **options)
    assert result.diagnose().nonfinite_proposals == 20
    assert np.isfinite(result.idata.sample_stats["joint_logp"]).all()


@pytest.fixture(scope="module")
def with_own_variables(mixed):
    """The draws of a model with more variables, of which ``slopes`` has one that drifts."""
    rng, groups = np.random.default_rng(0), groups_of(mixed.idata)
    with pm.Model() as model:
        cmf = cmf_model([relation()], 2)
        sizes = {"slopes": 72, "weights": 2, "pair": 2, "many": 501}
        own = {name: pm.Normal(name, shape=size) for name, size in sizes.items()}
        pm.Normal("outcome", model["a_factor"] @ own["weights"], observed=np.zeros(40))
    draws = {name: rng.normal(size=(2, 500, size)) for name, size in sizes.items()}
    draws["slopes"][..., 7] += np.linspace(0, 5, 500)
    draws["weights"][1] += 9
    added = {name: (("chain", "draw", f"{name}_dim"), each) for name, each in draws.items()}
    return Fit(cmf, make_container(groups | {"posterior": groups["posterior"].assign(added)}))


def test_the_users_variables_are_judged_or_listed(with_own_variables, tmp_path):
    diagnosis = with_own_variables.diagnose()
    assert not diagnosis
    assert {"slopes (worst of 72)", "pair[0]", "pair[1]"} < set(diagnosis.table.index)
    assert list(diagnosis.skipped) == ["weights", "many"]
    assert re.search(
        "in pm.sample.*Your own 'slopes'.*'weights' .it rotates.*501", diagnosis.message
    )
    assert "extend" not in diagnosis.message
    with_own_variables.save(tmp_path / "fit.nc")
    assert load(tmp_path / "fit.nc").diagnose().message == diagnosis.message


def test_var_names_chooses_them(with_own_variables):
    assert with_own_variables.diagnose(var_names="pair")
    assert not with_own_variables.diagnose(var_names=["weights"])
    assert "many (worst of 501)" in with_own_variables.diagnose(["many"]).table.index
    with pytest.raises(ValueError, match="Did you mean 'slopes'"):
        with_own_variables.diagnose(["slope"])


@pytest.fixture(scope="module")
def described():
    """With gaps, a blank row, slopes by column and features."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(zoo.low_rank(rng, 60, 30) + rng.normal(0, 0.5, (60, 30)))
    table = table.mask(rng.random(table.shape) < 0.2)
    table.loc[59] = np.nan
    slopes = Slopes(pd.DataFrame({"rain": rng.normal(size=60)}), of="a", by="b")
    features = {"b": pd.DataFrame({"size": rng.normal(size=30)})}
    relations = [Relation("y", table, "a", "b", slopes=slopes)]
    return fit(relations, 2, features=features, random_seed=0, **zoo.QUIET)


def test_all_that_is_read_is_listed_and_claimed(described):
    diagnosis = described.diagnose()
    kinds = ["missing cells", "a without cells", "slopes by b", "effects of b features"]
    assert diagnosis.ok
    assert all(f"y {kind}" in diagnosis.table.index for kind in kinds)
    assert all(f"'y {kind}'" in diagnosis.message for kind in kinds)


@pytest.mark.parametrize(
    ("name", "where", "row"),
    [("y_row_intercept", 59, "y a without cells"), ("b_beta", ..., "y effects of b features by a")],
)
def test_what_no_observed_cell_shows_is_judged(described, name, where, row):
    def shift(posterior):
        posterior[name].values[1, :, where] += 3

    diagnosis = edited(described, shift)
    assert not diagnosis and repr(row) in diagnosis.message
    assert diagnosis.table.loc["y predictions", "r_hat"] < 1.05


def test_a_log_likelihood_alone_fails_nothing(mixed):
    def drift(posterior):
        posterior["y_loglik"].values[:] += np.linspace(0, 100, 500)

    diagnosis = edited(mixed, drift)
    assert diagnosis.ok and diagnosis.table.loc["y_loglik", "r_hat"] > 1.5
    assert "'y_loglik'" not in diagnosis.message


def test_chains_in_different_modes_are_compared(mixed):
    def move(posterior):
        posterior["b_factor"].values[1, :, :15] *= -1
        posterior["y_loglik"].values[1] -= 500

    message = edited(mixed, move).message
    assert re.search(r"Chain 0 fits better than chain 1 by (49|50)\d", message)
    assert "Run longer" not in message


def test_divergences_fail_a_fit(mixed):
    groups, diverging = groups_of(mixed.idata), np.arange(1000).reshape(2, 500) < 3
    stats = groups["sample_stats"].assign(diverging=(("chain", "draw"), diverging))
    diagnosis = Fit(mixed.cmf, make_container(groups | {"sample_stats": stats})).diagnose()
    assert not diagnosis and diagnosis.divergences == 3 and "3 divergence" in diagnosis.message


def test_a_covariate_in_slopes_and_features_is_judged_as_it_is_reported():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"wet": rng.normal(size=40)})
    table = pd.DataFrame(sites.to_numpy() * rng.normal(size=8) + rng.normal(size=(40, 8)))
    relation = Relation(
        "y", table, "site", "species", slopes=Slopes(sites, of="site", by="species")
    )
    short = {"draws": 30, "tune": 20, "progressbar": False, "check": False, "random_seed": 1}
    result = fit([relation], 2, features={"site": sites}, **short)
    record = result._record
    found = readings(record.posterior, record.schema.relation("y"))
    for row in ("y slopes", "y effects of site features"):
        assert found[row].mean() == pytest.approx(result.slopes("y")["mean"].mean())
