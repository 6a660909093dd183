"""Runs the Python blocks of docs/recipes.md, so that the page itself is what is tested."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from pymc_cmf import ConvergenceWarning, Fit

pytestmark = [pytest.mark.manual, pytest.mark.xdist_group("recipes")]
PAGE = Path(__file__).parents[1] / "docs" / "recipes.md"
ON_SCORES = ["hb_cmf", "h_cmf", "psychic_cmf", "pmf", "mrmf", "cmf", "bmf", "vbsvd", "pmdc"]
TARGETS = dict.fromkeys(ON_SCORES, "score") | {
    "e_pca": "count",
    "bxpca": "count",
    "sorec": "rating",
}
# Of the squared error of predicting the training mean.
CLEARLY_BETTER = 0.7


@pytest.fixture(scope="module")
def page():
    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        for block in re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
            exec(block, names)
    return names


def error_over_that_of_the_mean(result, name, cells, values):
    error = np.mean((result.predict(name, cells)["mean"] - values) ** 2)
    return error / np.mean((result.relations[name].values.mean() - values) ** 2)


def test_every_fit_on_the_page_is_scored(page):
    assert {name for name, each in page.items() if isinstance(each, Fit)} == {*TARGETS, "folded"}


@pytest.mark.parametrize(("recipe", "name"), TARGETS.items())
def test_recipe_predicts_hidden_cells(page, recipe, name):
    tables = {"score": page["scores"], "count": page["counts"], "rating": (page["stars"] - 1) / 4}
    values = tables[name].to_numpy()[page["hidden"]]
    ratio = error_over_that_of_the_mean(page[recipe], name, page["hidden_cells"], values)
    assert ratio < CLEARLY_BETTER


def test_the_papers_fold_in_predicts_new_users(page):
    unseen = page["new_scores"].iloc[:, 20:].stack()
    cells, folded = list(unseen.index), page["folded"]
    assert error_over_that_of_the_mean(folded, "score", cells, unseen.to_numpy()) < CLEARLY_BETTER
    stored = page["hb_cmf"].idata.posterior.sizes["draw"]
    assert folded.predict_draws("score", cells).sizes["draw"] == 5 * stored
