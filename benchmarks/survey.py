"""Impute a survey beside scikit-learn, predict benchmark scores, and pool imputations."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn import ensemble

from benchmarks.document import markdown_table, write_block
from benchmarks.measuring import Stopwatch
from benchmarks.tasks import read_wide
from pymc_cmf import Relation, fit

RANK = 20
QUIET: dict[str, Any] = {"chains": 1, "progressbar": False, "check": False}


def _boosted(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """A model for each column, of all the others."""
    typed = table.astype({name: "category" for name in table if table[name].dtype.kind == "O"})
    filled = table.copy()
    for name in columns:
        named, known = table[name].dtype.kind == "O", table[name].notna()
        kind = "Classifier" if named else "Regressor"
        model = getattr(ensemble, f"HistGradientBoosting{kind}")(
            early_stopping=True, random_state=0
        )
        others = typed.drop(columns=name)
        filled[name] = model.fit(others[known], table[name][known]).predict(others)
    return filled


def survey(data: Path, seeds: int) -> str:
    full, kinds = read_wide(data, "nhanes/adults"), read_wide(data, "nhanes/columns")["type"]
    table = full.mask(np.random.default_rng(0).random(full.shape) < 0.1)
    tested = table.isna() & full.notna()
    numbers = list(kinds.index[kinds == "continuous"])
    words = list(kinds.index[kinds.isin(["binary", "nominal"])])

    def errors(filled: pd.DataFrame) -> list[float]:
        squares = (
            (x - full[numbers])[tested] ** 2 for x in (filled[numbers], table[numbers].mean())
        )
        wrong = [(filled[name] != full[name])[tested[name]].mean() for name in words]
        return [np.divide(*(each.mean() for each in squares)).mean(), np.mean(wrong)]

    cells, own = full[numbers][tested].stack().dropna(), []
    for seed in range(seeds):
        with Stopwatch() as watch:
            relation = Relation("y", table, "person", "item", "auto")
            result = fit([relation], RANK, draws=150, tune=150, random_seed=seed, **QUIET)
        found = result.predict("y", list(cells.index))
        covered = (found["lower"].to_numpy() <= cells) & (cells <= found["upper"].to_numpy())
        own.append([*errors(result.impute("y")), covered.mean(), watch.cpu_seconds])
    with Stopwatch() as watch:
        trees = errors(_boosted(table, numbers + words))
    error, wrong, coverage, seconds = np.mean(own, axis=0)
    rows = [
        ["pymc_cmf", f"{error:.3f}", f"{wrong:.3f}", f"{coverage:.1%}", f"{seconds:.0f}"],
        ["Boosted trees", *(f"{each:.3f}" for each in trees), "", f"{watch.cpu_seconds:.0f}"],
    ]
    return markdown_table(["Tool", "Relative MSE", "Wrong labels", "Coverage", "CPU seconds"], rows)


def scores(data: Path, seeds: int) -> str:
    table, ends, rows = pd.read_csv(data / "llm-scores/scores.csv.gz"), ["model", "benchmark"], []
    for name, family in (('`"auto"`', "auto"), ("The default", None)):
        figures = []
        for seed in range(seeds):
            parts = []
            for _, test in table.groupby("fold_42"):
                relation = Relation.from_long("score", table.drop(test.index), *ends, family)
                result = fit([relation], 6, draws=200, tune=200, random_seed=seed, **QUIET)
                parts.append(result.predict("score", test[ends], unknown="prior"))
            found = pd.concat(parts).loc[table.index]
            covered = table["score"].between(found["lower"], found["upper"])
            errors, widths = abs(found["median"] - table["score"]), found["upper"] - found["lower"]
            figures.append([errors.median(), covered.mean(), widths.median()])
        error, coverage, width = np.mean(figures, axis=0)
        rows.append([name, f"{error:.2f}", f"{coverage:.1%}", f"{width:.1f}"])
    return markdown_table(["Family", "Median absolute error", "Coverage", "Median width"], rows)


def _covers(tables: list[pd.DataFrame], slope: float) -> bool:
    """Whether the 90% interval of Rubin's rules holds the slope of column 1 on column 0."""
    lines = [stats.linregress(each[0], each[1]) for each in tables]
    slopes, within = [each.slope for each in lines], np.mean([each.stderr**2 for each in lines])
    between = (1 + 1 / len(tables)) * np.var(slopes, ddof=1) if len(tables) > 1 else 0.0
    freedom = (len(tables) - 1) * (1 + within / between) ** 2 if between else np.inf
    return abs(np.mean(slopes) - slope) < stats.t.ppf(0.95, freedom) * np.sqrt(within + between)


def pooling(studies: int) -> str:
    covered = []
    for study in range(studies):
        rng = np.random.default_rng(study)
        loadings = rng.normal(size=(2, 6))
        full = pd.DataFrame(rng.normal(size=(200, 2)) @ loadings + rng.normal(size=(200, 6)))
        slope = loadings[:, 0] @ loadings[:, 1] / (loadings[:, 0] @ loadings[:, 0] + 1)
        relation = Relation("y", full.mask(rng.random(full.shape) < 0.3), "row", "column", "auto")
        result = fit([relation], 4, draws=200, tune=100, random_seed=study, **QUIET)
        several, one = result.impute("y", draws=20), result.impute("y")
        covered.append([_covers(several, slope), *(_covers([x], slope) for x in (one, full))])
    several, one, whole = np.mean(covered, axis=0)
    return (
        f"In {studies} simulated studies with 30% of the cells missing, the 90% interval of a "
        f"regression's slope covers the truth in {several:.0%} when 20 imputations are pooled by "
        f"Rubin's rules, in {one:.0%} on the one table of means, and in {whole:.0%} with no gaps."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--studies", type=int, default=100)
    options = parser.parse_args()
    write_block("survey", survey(options.data, options.seeds))
    write_block("survey_scores", scores(options.data, options.seeds))
    write_block("survey_pooling", pooling(options.studies))


if __name__ == "__main__":
    main()
