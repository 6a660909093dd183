"""Slopes on real data: birds beside Hmsc, beetles beside regressions, fungi, and dated ratings."""

import argparse
import json
import os
import subprocess
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix

from benchmarks.document import markdown_table, write_block
from benchmarks.jobs import OUTPUT, ROOT, Result, read_result, run_job
from benchmarks.measuring import Stopwatch
from benchmarks.peers.ridge_counts import ridge_negative_binomial
from benchmarks.tasks import load_task, read_long, read_wide, to_long
from pymc_cmf import Fit, Relation, Similarity, Slopes, Smooth, evaluate, families, fit

SWEEPS = 300
FUNGI = ("covariates", "traits", "traits and phylogeny")
BEETLE_TERMS = "poly(Moist, 2) + pH * Management + log(Org) + log(Elevation)"
BEETLE_MODELS = {
    "pymc_cmf": "negative_binomial",
    "pymc_cmf with `power=2`": families.NegativeBinomial(power=2),
}
RIDGE = "A ridge negative binomial for each species"
BEETLE_SCORES = {
    "RMSE": ".1f",
    "Log score": ".3f",
    "Total / observed": ".2f",
    "The same at fitted sites": ".2f",
}


def _fit(
    relation: Relation, rank: int, features: Any, seed: int, sweeps: int = SWEEPS, tune: int = 0
) -> Fit:
    tune = tune or sweeps // 2
    run: dict[str, Any] = {"draws": sweeps - tune, "tune": tune, "chains": 1}
    return fit(
        [relation], rank, features=features, random_seed=seed, progressbar=False, check=False, **run
    )


def _log_loss(result: Fit, cells: pd.DataFrame) -> float:
    return -result.log_density("y", cells, cells["value"], unknown="prior").mean()


def birds(data: str, seeds: int) -> Result:
    cells, sites = read_long(Path(data), "birds/presence"), read_wide(Path(data), "birds/sites")
    old, new = (sites[sites["test"] == tested] for tested in (0, 1))

    def relation(slopes: Slopes | None) -> Relation:
        train, columns = cells[cells["test"] == 0], ("site", "species", "value")
        return Relation.from_long(
            "y", train, "site", "species", "bernoulli", columns=columns, slopes=slopes
        )

    def described(sites: pd.DataFrame) -> list[Any]:
        return [Smooth(sites[["x", "y"]]), sites.filter(like="env")]

    def seconds(slopes: Slopes | None, rank: int) -> float:
        with Stopwatch() as watch:
            _fit(relation(slopes), rank, {}, 0, 100)
        return watch.cpu_seconds

    slopes, losses, times = Slopes(old.filter(like="env"), of="site", by="species"), [], []
    _fit(relation(slopes), 10, {"site": described(old)}, 0, 4)  # compiles
    for seed in range(seeds):
        with Stopwatch() as watch:
            result = _fit(relation(slopes), 10, {"site": described(old)}, seed)
        wider = result.fold_in("site", features=described(new), covariates=new.filter(like="env"))
        losses.append(_log_loss(wider, cells[cells["test"] == 1]))
        times.append(watch.cpu_seconds)
    cost = np.median([seconds(slopes, 10) / seconds(None, 15) for _ in range(seeds)])
    return {"score": np.mean(losses), "cpu_seconds": np.median(times), "cost": cost}


def beetles(data: str, seeds: int) -> Result:
    counts, sites, traits = (
        read_wide(Path(data), f"beetles/{name}") for name in ("counts", "sites", "traits")
    )
    counts, sites = (each.reset_index(drop=True) for each in (counts, sites))  # codes repeat
    traits = traits.set_axis(traits.index.str.replace("_", "")).loc[:, "LYW":"LTL"]
    folds = np.random.default_rng(0).permutation(len(sites)) % 3

    def ours(family: Any, seed: int, new: np.ndarray) -> list[float]:
        formula = f"{BEETLE_TERMS} + (1 | Area/Grid)"
        slopes = Slopes(sites[~new], of="site", by="species", formula=formula)
        train = Relation("y", counts[~new], "site", "species", family, slopes=slopes)
        result = _fit(train, 2, {"species": traits}, seed, 800, 200)
        wider = result.fold_in("site", covariates=sites[new], random_seed=seed)
        test = Relation("y", counts[new], "site", "species", family)
        rmse, log_score = evaluate.score(wider, test)["score"][["rmse", "log_density"]]
        totals = (wider.replicated("y", each)["mean"][0] for each in (test, None))
        return [rmse**2, log_score, *totals]

    def ridge(penalties: tuple[float, float], new: np.ndarray) -> list[float]:
        fixed = np.asarray(model_matrix(BEETLE_TERMS, sites))[:, 1:]
        fixed = (fixed - fixed[~new].mean(axis=0)) / fixed[~new].std(axis=0)
        levels = pd.get_dummies(sites[["Area", "Grid"]]).to_numpy(float)
        penalty = np.repeat(penalties, [fixed.shape[1], levels.shape[1]])
        design, values = np.hstack([fixed, levels]), counts.to_numpy(float)
        means, log_scores = ridge_negative_binomial(design, values, ~new, penalty)
        squares = np.mean((means - values)[new] ** 2)
        return [squares, log_scores[new].mean(), means[new].sum(), means[~new].sum()]

    def pooled(method: Any) -> list[float]:
        squares, log_score, *totals = np.mean([method(folds == k) for k in range(3)], axis=0)
        return [np.sqrt(squares), log_score, *(3 * np.array(totals) / [1, 2] / counts.values.sum())]

    found = {
        name: np.mean([pooled(partial(ours, family, seed)) for seed in range(seeds)], axis=0)
        for name, family in BEETLE_MODELS.items()
    }
    best = min(pooled(partial(ridge, each)) for each in product((1, 3, 10, 30), (0.3, 3, 30)))
    return found | {RIDGE: best}


def fungi(data: str, seeds: int) -> Result:
    presence, logs, traits, phylogeny = (
        read_wide(Path(data), f"fungi/{name}")
        for name in ("presence", "logs", "traits", "phylogenetic_covariance")
    )
    cells = to_long(presence).rename(columns={"row": "log", "col": "species"})
    new = cells["species"].isin(presence.columns[::5]).to_numpy()
    held = ~new & (np.random.default_rng(0).random(len(cells)) < 0.2)
    slopes = Slopes(logs.select_dtypes("number"), of="log", by="species")
    relation = Relation.from_long(
        "y", cells[~new & ~held], "log", "species", "bernoulli", columns=tuple(cells), slopes=slopes
    )
    found = {}
    for name, own in zip(FUNGI, (None, traits, [traits, Similarity(phylogeny)]), strict=True):
        result = _fit(relation, 5, {} if own is None else {"species": own}, 0)
        found |= {
            f"{name}, cells": _log_loss(result, cells[held]),
            f"{name}, species": _log_loss(result, cells[new]),
        }
    return found


def dates(data: str, seeds: int) -> Result:
    task, cells = load_task("implicit-ordinal", data), read_long(Path(data), "ml-100k/ratings")
    cells["date"] = pd.to_datetime(cells["timestamp"], unit="s")
    cells["visit"] = cells["row"].astype(str) + cells["date"].dt.strftime(" %F")
    relation = Relation.from_long(
        "y",
        cells[cells["fold"] != 1],
        "user",
        "movie",
        "ordinal",
        columns=("row", "col", "value"),
        implicit_features=True,
        slopes=Slopes(["visit", "date"]),
    )
    fits = (_fit(relation, task.rank, task.features, seed) for seed in range(seeds))
    means = (each.predict("y", cells[cells["fold"] == 1], unknown="prior")["mean"] for each in fits)
    return {"score": np.mean([task.score(each.to_numpy()) for each in means])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--rscript", help="an Rscript that has Hmsc")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*", default=["birds", "beetles", "fungi", "dates"])
    options, folder = parser.parse_args(), OUTPUT / "ecology"
    folder.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        arguments = {"data": options.data, "seeds": options.seeds}
        run_job(f"ecology.{name}", arguments, save_as=folder / f"{name}.json")
    if options.rscript:
        command = [
            options.rscript,
            ROOT / "benchmarks/peers/with_hmsc.R",
            options.data,
            str(SWEEPS),
        ]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        printed = subprocess.check_output(command, env=one_thread, text=True).split()[-2:]
        (folder / "hmsc.json").write_text(
            json.dumps(dict(zip(("score", "cpu_seconds"), map(float, printed), strict=True)))
        )
    found, lines = (
        {n: read_result(folder / f"{n}.json") for n in ("birds", "hmsc", "fungi", "dates")},
        [],
    )
    if own := found["birds"]:
        lines.append(f"- **birds**: log loss {own['score']:.4f}.")
        if peer := found["hmsc"]:
            ratio = peer["cpu_seconds"] / own["cpu_seconds"]
            lines[-1] += f" Hmsc gets {peer['score']:.4f}, in {ratio:.0f} times the time."
        lines.append(
            f"- Rank 10 with five slopes by species takes {own['cost']:.2f} times rank 15's time."
        )
    if own := found["dates"]:
        lines.append(f"- **dates**: RMSE {own['score']:.4f}.")
    if own := found["fungi"]:
        rows = [
            [name, *(f"{own[f'{name}, {kind}']:.4f}" for kind in ("cells", "species"))]
            for name in FUNGI
        ]
        lines += [
            "",
            markdown_table(["**fungi**, log loss with", "Held-out cells", "New species"], rows),
        ]
    if lines:
        write_block("ecology", "\n".join(lines))
    if own := read_result(folder / "beetles.json"):
        rows = [
            [name, *map(format, own[name], BEETLE_SCORES.values())]
            for name in (*BEETLE_MODELS, RIDGE)
        ]
        write_block("beetles", markdown_table(["At new sites", *BEETLE_SCORES], rows))


if __name__ == "__main__":
    main()
