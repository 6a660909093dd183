"""examples/paper_experiment.py, at a tiny size."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

pytestmark = pytest.mark.manual


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    return importlib.import_module("paper_experiment")


@pytest.fixture
def study(example):
    return example.data.simulate(40, 30, 50, 3, np.random.default_rng(0))


def test_it_runs_on_a_users_matrices_and_redraws(example, study, tmp_path):
    files = [str(tmp_path / name) for name in ("words.csv", "voxels.csv")]
    study.words.iloc[:, ::-1].to_csv(files[0])  # stimuli are matched by label, not by position
    study.voxels.to_csv(files[1])
    output = ["--output", str(tmp_path)]
    example.main(["--matrices", *files, "--rank", "3", "--sweeps", "60", *output])

    summary = example.accuracy.summarize(pd.read_csv(tmp_path / "accuracy.csv"))
    assert len(summary) == 2 * (2 * 3 + 2)
    assert (summary["mse"] < summary["chance"]).all()
    traces = pd.read_csv(tmp_path / "mixing.csv")
    assert traces.groupby("proposal")["tuning"].agg(["size", "sum"]).eq([60, 30]).all(axis=None)
    mixing = example.mixing.summarize(traces)
    assert mixing["acceptance"].idxmax() == "leapfrog"
    assert (mixing["averaged_voxel_error"] < summary.loc["Hold-out", "chance"].iloc[0]).all()

    drawn = {name: imread(tmp_path / name) for name in ("accuracy.png", "mixing.png")}
    for name in drawn:
        (tmp_path / name).unlink()
    example.main(["--shape", "5", "5", "5", "--steps", "figures", *output])
    for name, image in drawn.items():
        np.testing.assert_array_equal(imread(tmp_path / name), image)


def test_the_split_puts_each_cell_in_one_table_and_scales_by_training_cells(example, study):
    cells = example.split(study, np.random.default_rng(0))
    tables = cells.voxels, cells.hold_out_test, cells.new_voxels, cells.fold_in_test
    assert [table.count().sum() for table in tables] == [40 * 27, 40 * 3, 10 * 20, 10 * 10]
    assert cells.voxels.columns.intersection(cells.new_voxels.columns).empty
    assert (cells.voxels.isna() == cells.hold_out_test.notna()).all(axis=None)
    assert (cells.new_voxels.isna() == cells.fold_in_test.notna()).all(axis=None)
    assert (cells.words.isna() == cells.word_test.notna()).all(axis=None)
    assert (np.nanmean(cells.voxels), np.nanstd(cells.voxels)) == pytest.approx((0, 1))


def test_the_standard_error_counts_a_repeated_voxel_once(example):
    values = np.array([1.0, 4.0, 2.0, 7.0])
    cells = pd.DataFrame(
        {"voxel": np.repeat(range(4), 5), "stimulus": np.tile(range(5), 4), "x": values.repeat(5)}
    )
    assert example.accuracy.standard_error(cells, "x") == pytest.approx(values.std(ddof=1) / 2)


def test_objects_fmri_words_are_components_above_their_median(example, tmp_path):
    table = pd.DataFrame({"pc01": [3.0, 1.0, 2.0, 9.0]}, index=["bed", "car", "null", "cup"])
    for name, sign in (("betas", 1), ("word2vec", 1), ("alexnet", -1)):
        (sign * table).to_csv(tmp_path / f"{name}.csv.gz")
    words = example.data.read_objects_fmri(tmp_path).words
    assert words.to_dict("index") == {
        "word2vec_pc01": {"bed": 1, "car": 0, "null": 0, "cup": 1},
        "alexnet_pc01": {"bed": 0, "car": 1, "null": 1, "cup": 0},
    }


def test_bad_matrices_are_refused(example, study):
    with pytest.raises(ValueError, match="in only one matrix"):
        example.data.Study("transposed", study.words.T, study.voxels)
    with pytest.raises(ValueError, match="must hold 0 and 1"):
        example.data.Study("counts", 2 * study.words, study.voxels)
