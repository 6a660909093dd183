"""Score panels over time: placebo studies, published effects, outages, a forecast and the cost."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from benchmarks.document import figure, markdown_table, write_block
from benchmarks.jobs import OUTPUT, Result, read_result, run_job
from benchmarks.measuring import Stopwatch
from benchmarks.tasks import read_long, read_wide
from pymc_cmf import Relation, Slopes, fit

SETTINGS = {"tune": 100, "draws": 200, "chains": 1, "progressbar": False, "check": False}
# Each panel's unit and outcome, and the last years that a placebo loses.
PANELS = {
    "prop99": ("state", "packs", 12),
    "cps": ("state", "log_wage", 10),
    "penn": ("country", "log_gdp", 10),
}
# Each study's unit, time, outcome, treatment and covariates.
STUDIES = {
    "prop99": ("state", "year", "packs", "treated", []),
    "gsynth_simulated": ("id", "time", "Y", "D", ["X1", "X2"]),
    "turnout": ("abb", "year", "turnout", "policy_edr", ["policy_mail_in", "policy_motor"]),
}
# Of each panel's placebos. They were chosen on the units that are not scored.
RANKS = {"prop99": 10, "cps": 1, "penn": 10}
DAY = 18  # half-hours of the car parks


def _simplex_weights(design: np.ndarray, target: np.ndarray, ridge: float) -> np.ndarray:
    """Least squares with an intercept, over weights that are not negative and sum to 1."""
    centred, size = design - design.mean(axis=0), design.shape[1]
    heavy = 1e4 * np.abs(centred).max()
    rows = np.vstack([centred, ridge * np.sqrt(len(design)) * np.eye(size), np.full(size, heavy)])
    return nnls(rows, np.r_[target - target.mean(), np.zeros(size), heavy], maxiter=10_000)[0]


def synthetic_did(table: pd.DataFrame, unit: Any, last: int) -> float:
    """Synthetic difference in differences, for one column of a table of times by units."""
    own, others = table[unit].to_numpy(), table.drop(columns=unit).to_numpy()
    noise = np.diff(others[:-last], axis=0).std(ddof=1)
    units = _simplex_weights(others[:-last], own[:-last], last**0.25 * noise)
    times = _simplex_weights(others[:-last].T, others[-last:].mean(axis=0), 1e-6 * noise)
    gap = own - others @ units
    return float(gap[-last:].mean() - times @ gap[:-last])


def placebos(name: str, data: Path, **options: Any) -> Result:
    """Twenty units in turn lose their last years. The true effect is 0."""
    (unit, outcome, last), cells = PANELS[name], read_long(data, f"panels/{name}")
    cells = cells[cells[unit] != "California"]
    table, units = cells.pivot(index="year", columns=unit, values=outcome), cells[unit].unique()
    found, peer = [], []
    for own in units[:: len(units) // 19][:20]:
        treated = (cells[unit] == own) & cells["year"].isin(table.index[-last:])
        rest = Relation.from_long(outcome, cells[~treated], unit, "year", time="year")
        found.append(fit([rest], RANKS[name], **options).effect(outcome, cells[treated]))
        peer.append(synthetic_did(table, own, last))
    effects = pd.concat(found)
    error = float(np.sqrt(np.mean(effects["mean"] ** 2)))
    return {
        "RMSE": error,
        "Covered, %": 100 * float(np.mean(effects["lower"] * effects["upper"] <= 0)),
        "Width over need": float(np.mean(effects["upper"] - effects["lower"]) / 3.29 / error),
        "Synthetic DiD, RMSE": float(np.sqrt(np.mean(np.square(peer)))),
    }


def study(name: str, rank: int, data: Path, **options: Any) -> Result:
    """The average effect on the treated."""
    (unit, time, outcome, flag, columns), cells = STUDIES[name], read_long(data, f"panels/{name}")
    treated, slopes = cells[flag] == 1, Slopes(columns) if columns else None
    rest = Relation.from_long(outcome, cells[~treated], unit, time, time=time, slopes=slopes)
    found = fit([rest], rank, **options | {"draws": 600}).effect(outcome, cells[treated]).iloc[0]
    return {"Effect": found["mean"], "5%": found["lower"], "95%": found["upper"]}


def _car_parks(data: Path) -> pd.DataFrame:
    table = read_wide(data, "birmingham/occupancy")
    return table.set_axis(pd.to_datetime(table.index))


def _fit_car_parks(table: pd.DataFrame, **options: Any) -> Any:
    return fit([Relation("cars", table, "time", "park")], 20, **options)


def _scores(result: Any, test: pd.Series) -> Result:
    found, truth = result.predict("cars", test.index), test.to_numpy()
    covered = (found["lower"] <= truth) & (truth <= found["upper"])
    error = np.sqrt(np.mean((found["mean"] - truth) ** 2))
    return {"RMSE": float(error), "Covered, %": 100 * float(covered.mean())}


def outages(whole_days: bool, data: Path, **options: Any) -> Result:
    """Two fifths of the cells are missing: scattered, or as whole days of one car park."""
    table, rng = _car_parks(data), np.random.default_rng(0)
    gaps = rng.random(table.shape) < 0.4
    if whole_days:
        gaps = np.repeat(rng.random((len(table) // DAY, table.shape[1])) < 0.4, DAY, axis=0)
    return _scores(_fit_car_parks(table.mask(gaps), **options), table.where(gaps).stack().dropna())


def forecast(data: Path, **options: Any) -> Result:
    """The last week, and each car park's total on each of its days."""
    table, week = _car_parks(data), 7 * DAY
    test = table[-week:].stack().dropna()
    ahead = _fit_car_parks(table[:-week], **options).fold_in("time", labels=table.index[-week:])
    draws = ahead.predict_draws("cars", test.index, kind="observation").to_numpy()[0]
    days = [test.index.get_level_values(0).date, test.index.get_level_values(1)]
    low, high = pd.DataFrame(draws.T).groupby(days).sum().quantile([0.05, 0.95], axis=1).to_numpy()
    totals, naive = test.groupby(days).sum().to_numpy(), (table - table.shift(week))[-week:]
    return _scores(ahead, test) | {
        "Daily totals covered, %": 100 * float(np.mean((low <= totals) & (totals <= high))),
        "RMSE where last week is known": _scores(ahead, test[naive.stack().dropna().index])["RMSE"],
        "Last week, RMSE": float(np.sqrt(np.nanmean(naive.to_numpy() ** 2))),
    }


def cost(times: int, data: Path, **options: Any) -> Result:
    """Of one sweep over 50 simulated series at rank 5, from the difference between two runs."""
    rng, seconds = np.random.default_rng(0), []
    wander = np.sin(rng.normal(0, 0.1, (times, 55)).cumsum(axis=0))
    values = wander[:, :5] @ rng.normal(size=(5, 50)) + wander[:, 5:] / 2
    relation = Relation("y", rng.normal(values, 0.2), "time", "series", time="time")
    for thin in (1, 7):
        with Stopwatch() as watch:
            fit([relation], 5, **options | {"tune": 0, "draws": 2, "thin": thin})
        seconds.append(watch.cpu_seconds)
    return {"CPU seconds a sweep": (seconds[1] - seconds[0]) / 12}


# By the table that they go to.
TASKS: dict[str, dict[str, Callable[..., Result]]] = {
    "placebos": {f"placebos-{name}": partial(placebos, name) for name in PANELS},
    "studies": {
        f"{name}-rank-{rank}": partial(study, name, rank)
        for name, rank in (
            ("prop99", 10),
            ("gsynth_simulated", 5),
            ("turnout", 4),
            ("turnout", 12),
        )
    },
    "outages": {
        f"outages-{kind}": partial(outages, kind == "days") for kind in ("scattered", "days")
    },
    "forecast": {"forecast": forecast},
    "time_cost": {f"times-{count}": partial(cost, count) for count in (10_000, 100_000)},
}
BY_NAME = {name: task for block in TASKS.values() for name, task in block.items()}


def score(name: str, data: str, seeds: int) -> Result:
    """The mean over the seeds."""
    runs = [BY_NAME[name](Path(data), random_seed=1 + at, **SETTINGS) for at in range(seeds)]
    return pd.DataFrame(runs).mean().to_dict() | {"Seeds": seeds}


def main() -> None:
    """Run the chosen tasks, and write the tables from all saved results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the data folder")
    parser.add_argument("--only", nargs="*", choices=BY_NAME, default=list(BY_NAME))
    parser.add_argument("--seeds", type=int, default=3)
    options, folder = parser.parse_args(), OUTPUT / "panels"
    for name in options.only:
        arguments = {"name": name, "data": options.data, "seeds": options.seeds}
        run_job("panels.score", arguments, save_as=folder / f"{name}.json")
    for block, tasks in TASKS.items():
        if found := {name: own for name in tasks if (own := read_result(folder / f"{name}.json"))}:
            keys = [key for key in next(iter(found.values())) if key != "job_seconds"]
            rows = [
                [f"**{name}**", *(figure(own[key]) for key in keys)] for name, own in found.items()
            ]
            write_block(block, markdown_table(["Task", *keys], rows))


if __name__ == "__main__":
    main()
