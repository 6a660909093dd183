import numpy as np
import pandas as pd
import pytest
from interpretation_cases import family_fit, network_fit, quick, views_fit
from matplotlib.figure import Figure
from matplotlib.text import Text

from pymc_cmf import Relation, plots

BROKEN_MATH = r"$\nonsense{$"


def axes():
    return Figure().subplots()


def texts(ax):
    ax.figure.draw_without_rendering()
    return "\n".join(text.get_text() for text in ax.figure.findobj(Text))


@pytest.fixture(scope="module")
def odd():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 5)), [BROKEN_MATH, *"abc"])
    relation = Relation(BROKEN_MATH + "<i>", table, BROKEN_MATH, "<script>")
    return quick([relation], 2, draws=10, tune=10)


def test_names_stay_text_in_every_plot(odd):
    name, labels = BROKEN_MATH + "<i>", odd.labels(BROKEN_MATH)
    groups = pd.Series([BROKEN_MATH, "_hidden", None], labels[:3], name=BROKEN_MATH)
    numbers = pd.Series([1, 2, None], labels[:3], name=BROKEN_MATH, dtype="Int64")
    for draw in (
        lambda ax: plots.schema(odd, ax=ax),
        lambda ax: plots.schema(odd.relations.values(), ax=ax),
        lambda ax: plots.variance_explained(odd, ax=ax),
        lambda ax: plots.calibration(odd, name, ax=ax),
        lambda ax: plots.predicted_vs_observed(odd, name, ax=ax),
        lambda ax: plots.embedding(odd, BROKEN_MATH, color=numbers, ax=ax),
        lambda ax: plots.embedding(odd, BROKEN_MATH, color=groups, ax=ax),
    ):
        ax = axes()
        assert draw(ax) is ax
        assert BROKEN_MATH in texts(ax)
    assert "_hidden" in texts(ax)


def test_summary(odd):
    page = odd._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page and "<i>" not in page
    text = repr(family_fit("normal")[0].fold_in("user", labels=["new"]))
    for part in ("rank 2: 2 chains of 20 draws", "user x item", "sigma", "private=1", "folded in"):
        assert part in text
    assert "MAP estimate" in repr(family_fit("normal", method="map", max_iterations=30)[0])
    assert "100%" in repr(network_fit(False)[0])


@pytest.mark.parametrize("family", ["normal", "binomial", "poisson", "ordinal"])
def test_calibration_is_diagonal_only_for_the_right_distribution(family):
    result, _, amounts = family_fit(family)
    cells = pd.concat([result.relations["y"].cells] * 20)
    given = dict.fromkeys(amounts, 2)
    draws = result.predict_draws("y", cells, kind="observation", random_seed=1, **given)
    draws = draws.to_numpy().reshape(40, -1)

    def distance(values):
        ax = plots.calibration(result, "y", cells, values, ax=axes(), **given)
        levels, shares = ax.lines[-1].get_data()
        return np.abs(shares - levels).max()

    at = np.arange(len(cells))
    # The 99.9% point of the Kolmogorov-Smirnov statistic.
    assert distance(
        draws[np.random.default_rng(0).integers(40, size=len(at)), at]
    ) < 1.95 / np.sqrt(len(at))
    assert distance(np.sort(draws, axis=0)[20]) > 0.08


def test_bernoulli_gets_a_reliability_diagram():
    result = family_fit("bernoulli")[0]
    cells = pd.concat([result.relations["y"].cells] * 40)
    chances = result.predict("y", cells)["mean"].to_numpy()
    values = np.random.default_rng(0).random(len(cells)) < chances
    ax = plots.calibration(result, "y", cells, values, ax=axes())
    predicted, observed = np.array(ax.containers[0].lines[0].get_data(), dtype=float)
    assert np.ptp(predicted) > 0.1
    np.testing.assert_allclose(observed, predicted, atol=4 * 0.5 / np.sqrt(len(cells) / 10))


def test_training_points_are_the_predictions_with_their_own_exposure():
    result = family_fit("poisson")[0]
    relation = result.relations["y"]
    means = result.predict("y", relation.cells, exposure=relation.exposure)["mean"]
    points = plots.predicted_vs_observed(result, "y", ax=axes()).collections[0].get_offsets()
    expected = sorted(zip(means, relation.values, strict=True))
    np.testing.assert_allclose(sorted(map(tuple, points)), expected)


def test_ellipses_hold_their_share_of_the_draws():
    result = views_fit(scales=True)
    ax = plots.embedding(result, "sample", dimensions=["dim_1", "dim_3"], prob=0.8, ax=axes())
    draws = result.factor_draws("sample", aligned=True).to_numpy().reshape(-1, 120, 6)[..., [0, 2]]
    np.testing.assert_allclose(ax.collections[0].get_offsets(), draws.mean(axis=0), atol=1e-12)
    unit = [
        patch.get_patch_transform().inverted().transform(draws[:, at])
        for at, patch in enumerate(ax.patches)
    ]
    assert (np.linalg.norm(unit, axis=-1) < 1).mean() == pytest.approx(0.8, abs=0.03)


def test_map_fit_is_drawn_without_uncertainty():
    result = family_fit("normal", method="map", max_iterations=30)[0]
    assert not plots.embedding(result, "user", ax=axes()).patches
    assert "±" not in texts(plots.variance_explained(result, ax=axes()))
    assert "training cells" in texts(plots.calibration(result, "y", ax=axes()))


def test_bad_input():
    result = family_fit("normal")[0]
    for call, message in [
        (lambda: plots.embedding(result, "user", dimensions=(0, 1)), "two of 'dim_1'"),
        (lambda: plots.embedding(result, "user", color=pd.Series([1, 2])), "set_index"),
        (lambda: plots.calibration(result, "y", [("u01", "i01")]), "both cells and values"),
        (lambda: plots.variance_explained(result.idata), "Pass a Fit"),
        (lambda: plots.schema([]), "at least one"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("plot", [plots.calibration, plots.predicted_vs_observed])
def test_the_checks_take_a_relation_and_warn_of_nothing(plot):
    result = views_fit()
    name, relation = next(iter(result.relations.items()))
    assert plot(result, name).get_title().endswith("training cells")
    assert plot(result, name, relation).get_title().endswith(f"{len(relation.values):,} cells")
