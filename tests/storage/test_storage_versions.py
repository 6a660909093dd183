"""Files of every format version open for ever. Nothing here depends on the sampler's tuning."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from storage_cases import DAYS, ITEMS, TAGS, USERS, laplace, predictions, user_features

from pymc_cmf import families, load
from pymc_cmf.sampler.sweep import Sweep
from pymc_cmf.sampler.tuning import Tuning


@cache
def load_once(path):
    return load(path, families=[laplace()])


@pytest.fixture(params=sorted(Path(__file__).parent.glob("version_*")), ids=lambda path: path.name)
def folder(request):
    return request.param


@pytest.fixture
def stored(folder):
    return lambda name: load_once(folder / f"{name}.nc")


@pytest.mark.parametrize("file", ["folded_in", "sampled", "map"])
def test_predictions_and_data_are_those_that_were_saved(file, folder, stored):
    saved = json.loads((folder / "expected.json").read_text())[file]
    tables = predictions(stored(file))
    assert list(tables) == list(saved)
    for name, expected in saved.items():
        np.testing.assert_allclose(tables[name]["mean"], expected["mean"], rtol=1e-10, atol=1e-12)
        assert tables[name]["source"].value_counts().to_dict() == expected["sources"]
        assert stored(file).relations[name].values.tolist() == expected["values"]


def test_labels_and_options(stored):
    result = stored("folded_in")
    assert list(result.labels("user")) == [*sorted(USERS), "nú"]
    assert list(result.labels("item")) == [*ITEMS, 60]
    assert list(result.idata["posterior"]["tag"].values) == TAGS
    assert list(result.labels("day")) == list(DAYS)
    assert str(result.labels("day").tz) == "Europe/Paris"
    assert result.labels("is new").dtype == bool
    rating, visits = result.relations["rating"], result.relations["visits"]
    assert (rating.family, rating.private) == (families.Normal(sigma="column"), 1)
    assert (visits.absent, visits.weight, set(visits.exposure)) == ("zero", 0.5, {0.5, 1, 2})
    assert len(result.predict("rating", pd.DataFrame({"who": ["ann"], 7: [10]}))) == 1


def test_features_are_encoded_as_in_training(stored):
    # A twin of "ann" with no cell has the prior mean that her own encoded features give.
    result, repeats = stored("sampled"), 2000
    twin = user_features().loc[["ann"]].set_axis(["twin"])
    rows = result.fold_in("user", features=twin, repeats=repeats).factor_draws("user", ["twin"])
    posterior = result.idata["posterior"]
    own = result._record.schema.features["user"].matrix.toarray()[sorted(USERS).index("ann")]
    mean = posterior["user_mu"].values + own @ posterior["user_beta"].values
    sd = np.sqrt(np.diagonal(posterior["user_cov"].values, axis1=2, axis2=3))
    found = rows.values.reshape(2, 2, repeats, 2).mean(axis=2)
    assert np.abs((found - mean) / sd).max() < 5 / np.sqrt(repeats)


def test_the_run_continues(stored):
    result = stored("sampled")
    longer = result.extend(3, progressbar=False).idata["posterior"]["user_factor"].values
    assert longer.shape == (2, 5, 8, 2)
    assert np.isfinite(longer).all()
    np.testing.assert_array_equal(longer[:, :2], result.idata["posterior"]["user_factor"])


def test_the_optimisers_report(stored):
    report = stored("map").convergence
    assert report.converged
    assert report.objective[-1] == -stored("map").idata["sample_stats"]["joint_logp"].item()


@pytest.mark.parametrize("file", ["folded_in", "sampled", "map"])
def test_the_priors_are_those_that_it_was_fitted_with(file, stored):
    """The joint density was recorded by the release that wrote the file."""
    result = stored(file)
    sweep, last = Sweep(result._record.schema), result._record.posterior.draws
    state = sweep.state({name: np.array(each[-1]) for name, each in last.items()}, None, Tuning())
    terms = sweep.log_densities(sweep.evaluate(state))
    for name, relation in result._record.schema.relations.items():
        if relation.bend is not None and not relation.bend.follows_cells:  # its likelihood bent too
            recorded = result.idata["posterior"][relation.named("loglik")]
            terms[name] = relation.weight * recorded.values[-1, -1]
    found = sum(terms.values())
    assert found == pytest.approx(result.idata["sample_stats"]["joint_logp"].values[-1, -1], 1e-10)
