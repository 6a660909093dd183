"""Smooth and Similarity, from the user's table to predictions for newcomers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zoo

from pymc_cmf import (
    Fit,
    Relation,
    Similarity,
    Slopes,
    Smooth,
    cmf_model,
    evaluate,
    fit,
    load,
    plots,
)
from pymc_cmf.features.encoder import FeatureEncoder, read_features
from pymc_cmf.result import record_of

SHORT = zoo.QUIET | {"draws": 100, "tune": 100, "chains": 1, "random_seed": 0}


def encoded(features, new=None):
    """The encoder, and the design and leftovers of its own entities or of new ones."""
    table = read_features("a", features)
    encoder = FeatureEncoder.learn("a", table)
    table = table if new is None else read_features("a", new)
    design, leftover = encoder.encode_with_leftover(table, table.labels)
    return encoder, design.toarray(), leftover


def kernel(x, labels=None, scale=1.0):
    labels = range(len(x)) if labels is None else labels
    return pd.DataFrame(np.exp(-np.abs(x[:, None] - x) / scale), labels, labels)


def waves(x, rng, columns=8):
    signal = np.column_stack([np.sin(x), np.cos(0.7 * x)]) @ rng.normal(size=(2, columns))
    return signal, pd.DataFrame(signal + 0.3 * rng.normal(size=signal.shape))


@pytest.mark.parametrize("axes", [1, 2, 3, 5])
def test_every_place_has_the_same_prior_variance(axes):
    rng = np.random.default_rng(0)
    places, new = (pd.DataFrame(scale * rng.normal(size=(300, axes))) for scale in (1, 4))
    encoder, design, leftover = encoded(Smooth(places), Smooth(new))
    inside = design**2 @ np.eye(leftover.shape[1])[encoder.groups]
    np.testing.assert_allclose(inside + leftover, 1)
    assert leftover.max() == 1
    assert encoded(Smooth(places))[2].mean() < 0.02


def test_clusters_get_widths_for_their_insides_and_repeats_share_features():
    rng = np.random.default_rng(0)
    places = 1e6 * rng.normal(size=(5, 2)).repeat(100, axis=0) + rng.normal(size=(500, 2))
    places[1] = places[0]
    encoder, design, _ = encoded(Smooth(pd.DataFrame(places)))
    widths = [each.width for each in encoder.bases[0].lattices]
    assert len(widths) <= 6 and widths[0] > 1e5 and widths[-1] < 1
    np.testing.assert_array_equal(design[0], design[1])


def test_the_date_line_is_no_edge():
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"lat": rng.uniform(-60, 60, 200), "lon": rng.uniform(-180, 180, 200)})
    new = pd.DataFrame({"lon": [179.99, -179.99, 0], "lat": 10.0})
    _, design, _ = encoded(Smooth(places), Smooth(new))
    assert np.abs(design[0] - design[1]).max() < 0.01 < 0.5 < np.abs(design[0] - design[2]).max()


@pytest.mark.parametrize("period", [7, "7D", pd.Timedelta(weeks=1), [7.0]])
@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.astype(str), lambda x: x.dt.date])
def test_cycles_of_dates_repeat(period, form):
    days = form(pd.Series(pd.date_range("2024-01-01", periods=70)))
    encoder, design, _ = encoded(Smooth(days, period=period))
    cyclic = ["cycle 7," in name for name in encoder.names]
    assert 0 < sum(cyclic) < len(cyclic)
    np.testing.assert_allclose(design[7:, cyclic], design[:-7, cyclic], atol=1e-9)


def test_several_smooths_are_matched_by_their_columns():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=[*"xyz"])
    both = [Smooth(frame[["x", "y"]]), Smooth(frame["z"])]
    swapped = [Smooth(frame["z"]), Smooth(frame[["y", "x"]])]
    np.testing.assert_array_equal(encoded(both)[1], encoded(both, swapped)[1])


@pytest.mark.parametrize("index_col", [0, None])
def test_a_similarity_from_csv_reproduces_the_centred_matrix(tmp_path, index_col):
    matrix = kernel(np.random.default_rng(0).normal(size=12), range(100, 112))
    matrix.iloc[:, ::-1].to_csv(tmp_path / "matrix.csv")
    _, design, _ = encoded(Similarity(pd.read_csv(tmp_path / "matrix.csv", index_col=index_col)))
    centred = (np.eye(12) - 1 / 12) @ matrix.to_numpy() @ (np.eye(12) - 1 / 12)
    np.testing.assert_allclose(design @ design.T, centred / centred.diagonal().mean(), atol=1e-9)


def test_a_newcomer_keeps_the_variance_that_the_trained_do_not_explain():
    matrix = kernel(np.append(np.arange(10.0), [3.0, 50.0]))
    _, design, leftover = encoded(Similarity(matrix.iloc[:10, :10]), Similarity(matrix[10:]))
    np.testing.assert_allclose(design[0], encoded(Similarity(matrix.iloc[:10, :10]))[1][3])
    assert leftover[0] < 1e-9 and leftover[1] > 1


def test_small_faults_of_a_similarity_are_repaired():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 3))
    matrix = pd.DataFrame(x @ x.T + 0.02 * rng.normal(size=(30, 30)))
    with pytest.warns(UserWarning, match="not symmetric|not positive") as caught:
        _, design, _ = encoded(Similarity(matrix))
    assert len(caught) == 2
    x -= x.mean(axis=0)
    assert np.corrcoef((design @ design.T).ravel(), (x @ x.T).ravel())[0, 1] > 0.999


X = np.arange(6.0)
PLANE = pd.DataFrame({"x": X, "y": X % 3})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Similarity(np.eye(3)), "Label an array"),
        (lambda: Similarity(1 - kernel(X)), "distances"),
        (lambda: Similarity(kernel(X).iloc[:, :5]), "no column for 1"),
        (lambda: Similarity(kernel(X)[:5]), "have no row"),
        (lambda: Similarity(kernel(X) * np.tri(6)), "both triangles"),
        (lambda: Similarity(kernel(X).mask(np.eye(6, k=1) > 0)), "nan between 0 and 1"),
        (lambda: Similarity(kernel(X) * 0 + 1), "says nothing"),
        (lambda: Smooth(X), "labels"),
        (lambda: Smooth(PLANE * 0), "one place"),
        (lambda: Smooth(PLANE, period=3), "single column"),
        (lambda: Smooth(PLANE["x"], period="7D"), "as a number"),
        (lambda: Smooth(PLANE["x"], period=0), "positive"),
        (lambda: Smooth(PLANE.assign(x=np.nan)), "'x' is nan for the label 0"),
        (lambda: Smooth(PLANE * 80, sphere=True), "no angle"),
        (lambda: Smooth(pd.Series([*"abc"])), "not numeric"),
    ],
)
def test_bad_input_is_refused_with_its_cure(make, message):
    with pytest.raises(ValueError, match=message):
        encoded(make())


def test_an_entity_without_a_place_is_named_and_far_from_all():
    with pytest.warns(UserWarning, match="says nothing of 1 label"):
        _, design, _ = encoded(Smooth(pd.Series([0, 1, 2, 3, np.nan])))
    assert design[4].any() and not (design[:4] @ design[4]).any()


@pytest.fixture(scope="module", params=["smooth", "similarity"])
def line(request):
    """A fit of 120 places. Of the others, 30 lie between those and the last is far away."""
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(0, 20, 150), 60.0)
    signal, table = waves(x, rng)
    other = pd.DataFrame({"noise": rng.normal(size=151)})
    old, new = Smooth(pd.Series(x)[:120]), Smooth(pd.Series(x)[120:])
    if request.param == "similarity":
        matrix = kernel(x, scale=3.0)
        old, new = Similarity(matrix.iloc[:120, :120]), Similarity(matrix.iloc[120:, :120])
    relation = Relation("y", table[:120], "a", "b")
    result = fit([relation], 2, features={"a": [other[:120], old]}, **SHORT)
    return result, [other[120:], new], signal, table


def test_newcomers_are_predicted_and_less_surely_far_from_the_data(line, tmp_path):
    result, new, signal, _ = line
    result.save(tmp_path / "fit.nc")
    folded, again = (x.fold_in("a", features=new) for x in (result, load(tmp_path / "fit.nc")))
    guess = folded.impute("y", rows=range(120, 150)).to_numpy()
    assert np.sqrt(np.mean((guess - signal[120:150]) ** 2)) < 0.35 * signal.std()
    np.testing.assert_array_equal(guess, again.impute("y", rows=range(120, 150)))
    spread = folded.factor_draws("a", range(120, 151)).std("draw").mean(["chain", "latent"])
    assert spread[-1] > 2 * spread[:-1].mean()
    assert list(result.feature_effects("a").index) == ["noise"]


def test_cells_outweigh_a_wide_prior(line):
    result, new, signal, table = line
    folded = result.fold_in("a", [Relation("y", table.iloc[150:, :6], "a", "b")], features=new)
    guess = folded.impute("y", rows=[150]).to_numpy()[0, 6:]
    np.testing.assert_allclose(guess, signal[150, 6:], atol=0.6)


def test_a_far_place_has_the_variance_of_every_width():
    rng = np.random.default_rng(0)
    x = pd.Series(rng.uniform(0, 20, 40))
    relation = Relation("y", waves(x, rng)[1] > 0, "a", "b", "bernoulli")
    result = fit([relation], 1, features={"a": Smooth(x)}, **SHORT)
    far = Smooth(pd.Series(1e4, range(100, 300)))
    with pytest.warns(UserWarning, match="far outside"):
        posterior = record_of(result.fold_in("a", features=far)).posterior
    draws, rows = posterior.draws, posterior.newcomers[0].draws["a_factor"][..., 0]
    variance = draws["a_cov"][:, 0] * (1 + np.square(draws["a_beta_sd"]).sum(1, keepdims=True))
    assert np.std((rows - draws["a_mu"]) / np.sqrt(variance)) == pytest.approx(1, abs=0.03)


def test_fold_in_wants_the_trained_form(line):
    with pytest.raises(ValueError, match="but these have only tables"):
        line[0].fold_in("a", features=line[1][0])


@pytest.mark.slow
def test_they_work_in_evaluation_map_and_pm_sample():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 12, 60)
    signal, table = waves(x, rng)
    relation = Relation("y", table, "a", "b")
    features = {"a": [Smooth(pd.Series(x)), Similarity(kernel(x))]}
    fold = evaluate.split(relation, 0.2, by="a", random_seed=0)
    scores = evaluate.cross_validate([relation], 2, [fold], features=features, **SHORT)
    assert scores.loc["rmse"].iloc[0] < 0.6 * table.stack().std()
    point = fit([relation], 2, features=features, method="map", random_seed=0, check=False)
    with pm.Model():
        cmf = cmf_model([relation], 2, features=features)
        options = zoo.SAMPLE_QUIETLY | {"chains": 1, "random_seed": 0}
        sampled = Fit(cmf, pm.sample(50, tune=50, **options))
    for each in (point, sampled):
        guess = each.predict("y", relation.cells)["mean"]
        assert np.sqrt(np.mean((guess - signal.ravel()) ** 2)) < 0.25


def test_the_plot_shows_each_partners_curve_and_cycle():
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=140, name="day")

    def truth(t):
        return np.sin(2 * np.pi * t / 7), np.cos(t / 25)

    values = np.column_stack(truth(np.arange(140.0))) @ [[10, 0, 5, -5], [0, 10, 5, 5]]
    table = pd.DataFrame(values + rng.normal(size=values.shape), days, [*"wxyz"])
    features = {"day": [Smooth(pd.Series(rng.random(140), days)), Smooth(days, period=7)]}
    timed = fit([Relation("y", table, "day", "b")], 2, features=features, **SHORT | {"tune": 20})
    with pytest.warns(UserWarning, match="fit with time=False"):
        plots.smooth(timed, "y", "day", column="day")
    result = fit([Relation("y", table, "day", "b", time=False)], 2, features=features, **SHORT)
    ax = plots.smooth(result, "y", "day", ["w", "x"], column="day")
    for line, expected in zip(ax.lines, truth(np.linspace(0, 139, 600)), strict=False):
        assert np.std(line.get_ydata() - 10 * expected) < 1.5
    weekly = plots.smooth(result, "y", "day", column="day", period="7D").lines[0].get_ydata()
    np.testing.assert_allclose(weekly, 2.5 * truth(np.linspace(0, 7, 600))[0], atol=0.8)
    with pytest.raises(ValueError, match="column="):
        plots.smooth(result, "y", "day")


def test_a_smooth_is_refused_as_the_covariates_of_slopes():
    slopes = Slopes(Smooth(pd.Series(np.arange(4.0))), of="a", by="b")
    with pytest.raises(ValueError, match=r"Give it as features="):
        Relation("y", np.eye(4), "a", "b", slopes=slopes)


def test_each_table_of_many_numbers_has_its_own_shrinkage():
    tables = [
        pd.DataFrame(np.random.default_rng(0).normal(size=(5, 9))).add_prefix(x) for x in "ab"
    ]
    assert encoded(tables)[0].group_names == ("numeric", "numeric_2")


def test_an_update_gives_newcomers_the_prior_variance_that_fold_in_gave_them(line):
    result, new, signal, table = line
    cells = [Relation("y", table[120:], "a", "b")]
    options = {"draws": 30, "tune": 30, "progressbar": False, "check": False, "cores": 1}
    for updated in (
        result.update(cells, features={"a": new}, **options),
        result.fold_in("a", cells, features=new).update(cells, **options),
    ):
        spec = record_of(updated).schema.specification.entities["a"]
        bases = spec.features[:, spec.encoder.table_width :]
        assert bases.power(2).sum(axis=1)[150] > 0.95 * len(spec.encoder.bases[0].groups)
        np.testing.assert_allclose(updated.impute("y", rows=[150]).iloc[0], signal[150], atol=0.9)


def test_forecasts_follow_the_dates_of_an_update():
    rng, t = np.random.default_rng(0), pd.Series(np.arange(130.0))
    signal, table = waves(t / 8, rng)
    result = fit([Relation("y", table[:60], "a", "b")], 2, features={"a": Smooth(t[:60])}, **SHORT)
    options = {"features": {"a": Smooth(t[60:128])}, "progressbar": False, "check": False}
    updated = result.update([Relation("y", table[60:128], "a", "b")], cores=1, **options)
    guess = updated.fold_in("a", features=Smooth(t[128:])).impute("y", rows=[128, 129])
    assert np.std(guess.to_numpy() - signal[128:]) < 0.35 * signal.std()
