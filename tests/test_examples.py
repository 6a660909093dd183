"""Each example runs at a tiny size, on simulated files of the layout that it documents."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

EXAMPLES = Path(__file__).parents[1] / "examples"

pytestmark = [pytest.mark.manual, pytest.mark.filterwarnings("ignore::pymc_cmf.ConvergenceWarning")]


@pytest.fixture
def run(tmp_path, capsys):
    def run_example(name, *arguments, **tables):
        for stem, table in tables.items():
            table.to_csv(tmp_path / f"{stem}.csv.gz", index=table.index.name is not None)
        folder = [str(tmp_path), "--rank", "2"] if tables else []
        main = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]
        main([*folder, "--draws", "30", "--output", str(tmp_path / "output"), *arguments])
        return capsys.readouterr().out

    return run_example


def numbers_after(label, printed):
    return [float(each) for each in re.search(rf"{label}((?: +-?[\d.]+)+)", printed)[1].split()]


def is_drawn(path):
    return pyplot.imread(path)[..., :3].std() > 0.05


def labels(name, count):
    return pd.Index([f"{name}{i}" for i in range(count)], name=name)


def test_demo(run, tmp_path):
    printed = run("demo", "--users", "14", "--cores", "1")
    assert numbers_after("this model", printed) < numbers_after("the overall mean", printed)
    assert 80 < numbers_after("intervals cover", printed)[0] < 98
    ranks = re.findall(r"^ *(\d+) .*[A-Za-z].* \d\.\d+$", printed.split("top films")[1], re.M)
    assert ranks == [str(rank) for rank in range(1, 11)]
    assert is_drawn(tmp_path / "output/demo_trace.png")


def test_multi_omics(run, tmp_path):
    rng, patients = np.random.default_rng(0), labels("patient", 40)
    state = rng.normal(size=(40, 2))
    drugs = pd.DataFrame(rng.normal(state @ rng.normal(size=(2, 20)), 0.3), patients)
    drugs.iloc[:3] = np.nan
    mutations = pd.DataFrame(1.0 * (rng.logistic(state @ rng.normal(size=(2, 8))) > 0), patients)
    printed = run(
        "multi_omics",
        drugs=drugs.add_prefix("D"),
        mutations=mutations.mask(rng.random((40, 8)) < 0.3).add_prefix("m"),
        patients=pd.DataFrame({"IGHV": rng.choice(["M", "U", None], 40)}, patients),
    )
    score, _, baseline, _ = numbers_after("rmse", printed)
    assert score < baseline / 2
    completed = pd.read_csv(tmp_path / "output/completed_drugs.csv", index_col=0)
    assert completed.notna().all(axis=None)
    np.testing.assert_allclose(completed.iloc[3:], drugs.iloc[3:])
    assert is_drawn(tmp_path / "output/multi_omics.png")


def test_species_counts(run, tmp_path):
    rng, species = np.random.default_rng(0), labels("species", 10)
    sites = pd.RangeIndex(1, 25, name="site")
    environment = pd.DataFrame(rng.normal(size=(24, 2)), sites, ["moss", "sand"])
    rate = np.exp(2 + 0.5 * environment.to_numpy() @ rng.normal(size=(2, 10)))
    printed = run(
        "species_counts",
        abundance=pd.DataFrame(rng.poisson(rng.exponential(rate)), sites, species),
        environment=environment,
        traits=pd.DataFrame({"length": rng.random(10), "colour": ["dark", "pale"] * 5}, species),
    )
    assert "Chosen: negative_binomial" in printed
    mean, lower, upper = numbers_after("species0", printed)
    assert 0 <= lower < mean < upper
    assert is_drawn(tmp_path / "output/species_counts.png")


def test_social_recommender(run, tmp_path):
    rng = np.random.default_rng(0)
    taste = rng.normal(size=(40, 2))
    stars = pd.DataFrame(rng.normal(3 + 0.5 * taste[:36] @ rng.normal(size=(2, 30)), 0.3))
    ratings = stars.stack().sample(frac=0.5, random_state=0)
    ratings = ratings.rename_axis(["row", "col"]).reset_index(name="value")
    edges = np.argwhere((rng.logistic(taste @ taste.T) > 2) & ~np.eye(40, dtype=bool))
    trust = pd.DataFrame(edges, columns=["row", "col"]).assign(value=1)
    printed = run("social_recommender", ratings=ratings, trust=trust)
    score, _, baseline, _ = numbers_after("rmse", printed.split("With trust")[1])
    assert score < baseline
    lists = pd.read_csv(tmp_path / "output/recommendations.csv")
    assert set(lists["user"]) == set(range(40))


def test_dose_response(run, tmp_path):
    rng, lines = np.random.default_rng(0), labels("cell_line", 20)
    index = pd.MultiIndex.from_product(
        [lines, labels("drug", 8), [0.1, 0.3, 1, 3, 10]], names=["cell_line", "drug", "dose"]
    )
    signal = np.einsum("i,j,k->ijk", rng.normal(size=20), rng.normal(size=8), np.arange(5.0))
    printed = run(
        "dose_response",
        response=pd.Series(rng.normal(signal, 0.3).ravel(), index, name="value").reset_index(),
        cell_lines=pd.DataFrame({"tissue": rng.choice(["lung", "skin"], 20)}, lines),
    )
    score, _, baseline, *_ = numbers_after("rmse", printed)
    assert score < baseline / 2
    assert is_drawn(tmp_path / "output/dose_response.png")
