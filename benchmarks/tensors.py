"""Tensors beside TensorLy's masked CP and SMURFF. See docs/benchmarks/tensors.md."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.document import figure, markdown_table, write_block
from benchmarks.jobs import OUTPUT, Result, read_result, run_job
from benchmarks.measuring import Stopwatch
from benchmarks.mixing import effective_sizes
from benchmarks.tensor_tasks import TENSOR_TASKS, TensorTask
from pymc_cmf import Fit, Relation, families, fit

SWEEPS, MIXING_SWEEPS = 600, 1000
# Chosen on `TensorTask.validation`. The others have the default family.
FAMILIES = dict.fromkeys(("metro-rm40", "metro-nm40"), families.Normal("station"))
FAMILIES["synergy"] = families.StudentT()


def fitted(task: TensorTask, family: Any, sweeps: int, seed: int) -> Fit:
    relation = Relation.from_tensor(
        "y",
        task.train,
        task.entities,
        family,
        columns=(*task.ends, "value"),
        directed=False if len(set(task.entities)) < len(task.entities) else None,
    )
    run: dict[str, Any] = {"draws": sweeps, "tune": sweeps, "chains": 1, "random_seed": seed}
    return fit([relation], task.rank, progressbar=False, check=False, **run)


def ours(name: str, data: str, seeds: int) -> Result:
    task, scores, covered = TENSOR_TASKS[name](Path(data)), [], []
    for seed in range(seeds):
        found = fitted(task, FAMILIES.get(name), SWEEPS // 2, seed).predict("y", task.test)
        scores.append(task.score(found["mean"].to_numpy()))
        covered.append(task.test["value"].between(found["lower"], found["upper"]).mean())
    return {"score": np.mean(scores), "coverage": np.mean(covered), "scores": scores}


def mixing(name: str, data: str, cells: list[int]) -> Result:
    task = TENSOR_TASKS[name](Path(data))
    fitted(task, None, 5, 0)  # compiles
    with Stopwatch() as watch:
        result = fitted(task, None, MIXING_SWEEPS, 0)
    draws = result.predict_draws("y", task.test.iloc[cells]).to_numpy()[0]
    return {"cpu_seconds": watch.cpu_seconds, "draws": draws}


def _rate(result: Result | None) -> float:
    if result is None:
        return np.nan
    return np.median(effective_sizes(np.array(result["draws"]), "bulk")) / result["cpu_seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--peers", required=True, help="the Python that has SMURFF and TensorLy")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*", default=[*TENSOR_TASKS, "tensorly", "mixing"])
    options, folder = parser.parse_args(), OUTPUT / "tensors"
    for name in set(options.only) & set(TENSOR_TASKS):
        arguments = {"name": name, "data": options.data, "seeds": options.seeds}
        run_job("tensors.ours", arguments, save_as=folder / f"{name}.json")
    for name in ("serology", "doses") if "tensorly" in options.only else ():
        arguments, path = {"name": name, "data": options.data}, folder / f"{name}-tensorly.json"
        run_job("peers.on_tensors.tensorly", arguments, save_as=path, python=options.peers)
    if "mixing" in options.only:
        arguments = {"name": "serology", "data": options.data, "cells": list(range(0, 4000, 20))}
        run_job("tensors.mixing", arguments, save_as=folder / "mixing.json")
        arguments, path = arguments | {"sweeps": MIXING_SWEEPS}, folder / "mixing-smurff.json"
        run_job("peers.on_tensors.smurff_mixing", arguments, save_as=path, python=options.peers)
    rows = []
    for name in TENSOR_TASKS:
        own, peer = (read_result(folder / f"{name}{tool}.json") for tool in ("", "-tensorly"))
        if own is not None:
            theirs = f"{peer['score']:.4g} at rank {peer['rank']}" if peer else ""
            metric = "MSE" if name == "synergy" else "RMSE"
            rows.append(
                [f"**{name}**, {metric}", f"{own['score']:.4g}", f"{own['coverage']:.1%}", theirs]
            )
    rates = [_rate(read_result(folder / f"mixing{tool}.json")) for tool in ("", "-smurff")]
    table = markdown_table(["Task", "pymc_cmf", "90% coverage", "TensorLy"], rows)
    times = figure(rates[0] / rates[1], ".1f")
    ratio = f"On **serology**, bulk ESS per second is {times} times SMURFF's."
    write_block("tensors", f"{table}\n\n{ratio}")


if __name__ == "__main__":
    main()
