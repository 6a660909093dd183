"""A file of any release, with any feature, predicts as it did, folds in, extends and updates."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from feature_cases import CASES, QUIET, SECOND

from pymc_cmf import load

HERE = Path(__file__).parent
EXPECTED = {
    f"{path.parent.name}/{file}": expected
    for path in sorted(HERE.glob("version_*/expected_features.json"))
    for file, expected in json.loads(path.read_text()).items()
}
SAMPLED = [file for file in EXPECTED if "." not in file]
# Version 1 did not keep the exposures of cells that were folded in, which an update needs.
FOLDED = [file for file in EXPECTED if file.endswith((".map", ".folded"))]
FOLDED.remove("version_1/log_links.map")


@cache
def opened(file):
    return CASES[Path(file).stem](), load(HERE / f"{file}.nc")


def assert_answers(found, expected, tolerance):
    for name, columns in expected.items():
        for column, numbers in columns.items():
            np.testing.assert_allclose(
                found[name][column], numbers, tolerance, tolerance, err_msg=f"{name}, {column}"
            )


def assert_finite(answers, file):
    """In every column that has a mean, which a category has not."""
    for name, saved in EXPECTED[file]["answers"].items():
        assert np.isfinite(answers[name]["mean"]).mean() == np.isfinite(saved["mean"]).mean()


@pytest.mark.parametrize("file", EXPECTED)
def test_means_and_intervals_are_those_that_were_saved(file):
    case, result = opened(file)
    saved = EXPECTED[file]["answers"]
    if file.startswith("version_2/clicks"):  # it gave the score's spread as an observation's too
        gone = dict.fromkeys(["sd", "lower", "upper", "median"], np.nan)
        saved = saved | {"y": saved["y"] | gone}
    assert_answers(case.answers(result, EXPECTED[file]["rows"]), saved, 1e-8)


@pytest.mark.parametrize("file", [file for file in EXPECTED if "folded" in EXPECTED[file]])
def test_a_newcomer_has_the_mode_that_it_had(file):
    case, result = opened(file)
    found = case.answers(case.fold_in(result, SECOND), [SECOND])
    assert_answers(found, EXPECTED[file]["folded"], 1e-3)


@pytest.mark.parametrize("file", SAMPLED)
def test_it_extends_and_folds_in(file):
    case, result = opened(file)
    longer = result.extend(2, progressbar=False)
    assert longer.idata["posterior"].isel(draw=slice(4)).equals(result.idata["posterior"].isel())
    assert_finite(case.answers(case.fold_in(longer, SECOND), [0, SECOND]), file)


@pytest.mark.parametrize("file", FOLDED)
def test_an_update_takes_its_newcomers_in(file):
    case, result = opened(file)
    length = {"max_iterations": 2} if result.convergence else {"draws": 2, "tune": 2}
    updated = result.update(**length, **QUIET)
    assert set(updated.labels("row")) == set(result.labels("row"))
    for name, relation in updated.relations.items():
        assert len(relation.values) > len(result.relations[name].values)
    assert_finite(case.answers(updated, EXPECTED[file]["rows"]), file)
