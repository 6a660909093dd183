"""Time models in which the factorization is one part, beside plain NUTS and the release before."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks import ours
from benchmarks.document import figure, markdown_table, write_block
from benchmarks.jobs import OUTPUT, ROOT, Result, check_out_release, read_result, run_job
from benchmarks.measuring import Stopwatch
from benchmarks.mixing import effective_sizes
from benchmarks.tasks import load_task, read_long, read_wide
from pymc_cmf import BlockHessianMH, Fit, Relation, cmf_model, families, fit, priors

RESULTS = OUTPUT / "own_model"
QUIET: dict[str, Any] = {"chains": 1, "progressbar": False, "random_seed": 1}


def cll(data: Path, small: bool = False, outcome: bool = True) -> Any:
    drugs, mutations = (read_wide(data, f"cll/{name}") for name in ("drugs", "mutations"))
    drugs, rank = (drugs - drugs.mean()) / drugs.std(), 5 if small else 15
    relations = [Relation("y", drugs.iloc[:, 2::5] if small else drugs, "patient", "drug")]
    if not small:
        others = mutations.drop(columns="IGHV", errors="ignore")
        relations.append(Relation("mutations", others, "patient", "gene", "bernoulli"))
    cmf = cmf_model(relations, rank)
    if outcome:
        status = read_wide(data, "cll/patients")["IGHV"].reindex(cmf.labels("patient"))
        known = np.flatnonzero(status.isin(["M", "U"]))
        score = cmf.model["patient_factor"][known] @ pm.Normal("w", 0, 2, shape=rank)
        logit = pm.Deterministic("own", pm.Normal("level") + score)
        pm.Bernoulli("ighv", logit_p=logit, observed=status.iloc[known] == "M")
    return cmf


def wages(data: Path) -> Any:
    table = read_long(data, "panels/cps").pivot(index="state", columns="year", values="log_wage")
    noise = families.Normal(pm.HalfNormal("own", 0.1))
    trend = pm.Normal("steps", 0, 0.1, shape=(table.shape[1], 2)).cumsum(axis=0)
    prior = {"year": priors.FixedNormal(trend, 0.01)}
    return cmf_model([Relation("y", table, "state", "year", noise)], 2, prior=prior)


def turnout(data: Path) -> Any:
    panel = read_long(data, "panels/turnout").pivot(index="abb", columns="year")
    start = pm.Normal.dist(0, 10)
    walk = pm.GaussianRandomWalk("walk", sigma=5, init_dist=start, shape=panel["turnout"].shape[1])
    offset = pm.Normal("own", 0, 10) * panel["policy_edr"].to_numpy() + walk
    return cmf_model([Relation("y", panel["turnout"], "state", "year")], 2, offsets={"y": offset})


def senate(data: Path) -> Any:
    votes = Relation("y", read_wide(data, "senate/votes"), "senator", "vote", "bernoulli")
    cmf = cmf_model([votes], 1)
    points, at = cmf.model["senator_factor"][:, 0], cmf.labels("senator").get_loc
    ordered = points[at("SESSIONS (R AL)")] > points[at("KENNEDY (D MA)")]
    pm.Potential("sign", pt.switch(ordered, 0, -np.inf))
    return cmf


MODELS = {
    "outcome": lambda data: cll(data, small=True),
    "parameters": wages,
    "offsets": turnout,
    "cll": cll,
    "cll-alone": lambda data: cll(data, outcome=False),
    "senate": senate,
}
AGAINST_NUTS = ("outcome", "parameters", "offsets")


def mixing(data: str, name: str, nuts: bool = False) -> Result:
    """Median bulk ESS for each CPU second from the first draw of tuning to the last draw."""
    clock: list[float] = []
    with pm.Model():
        cmf = MODELS[name](Path(data))
        idata = pm.sample(
            250 if nuts else 700,
            tune=150 if nuts else 300,
            step=pm.NUTS() if nuts else BlockHessianMH(),
            callback=lambda **_: clock.append(time.process_time()),
            compute_convergence_checks=False,
            **QUIET,
        )
    result, posterior, seconds = Fit(cmf, idata), idata["posterior"], clock[-1] - clock[0]
    cells = result.relations["y"].cells.sample(200, random_state=0)
    # Each side of a shared level can drift, so the whole linear predictor is judged.
    offsets = {"offsets": _turnout_offsets(data, posterior, cells)} if name == "offsets" else {}
    draws = {"cells": result.predict_draws("y", cells, **offsets).values[0]}
    if "own" in posterior:
        draws["own"] = posterior["own"].values[0].reshape(len(draws["cells"]), -1)
    found = {k: float(np.median(effective_sizes(v, "bulk"))) / seconds for k, v in draws.items()}
    if name == "senate":
        theirs = read_wide(Path(data), "senate/senators")["pscl_ideal"][cmf.labels("senator")]
        points = posterior["senator_factor"].values[0, :, :, 0].mean(axis=0)
        found["correlation"] = float(np.corrcoef(points, theirs)[0, 1])
    return found | {"seconds": seconds}


def _turnout_offsets(data: str, posterior: Any, cells: Any) -> np.ndarray:
    policy = read_long(Path(data), "panels/turnout").set_index(["abb", "year"])["policy_edr"]
    treated = policy.loc[list(cells.itertuples(index=False))].to_numpy()
    years = np.searchsorted(np.unique(policy.index.get_level_values("year")), cells["year"])
    return posterior["own"].values[..., None] * treated + posterior["walk"].values[..., years]


def panel(data: str, smooth: bool = False) -> Result:
    """The least ESS in 1,000 draws of a slope and a trend that the intercepts resemble."""
    rng, years = np.random.default_rng(0), np.arange(25.0)
    price = np.add.outer(rng.normal(size=40), rng.normal(size=25)) + rng.normal(0, 0.1, (40, 25))
    signal = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 25)) + np.sin(years / 4)
    sales = Relation("y", rng.normal(signal - price / 2, 0.1), "state", "year")
    with pm.Model():
        if smooth:
            kernel = pm.gp.cov.ExpQuad(1, ls=pm.LogNormal("length", np.log(5), 0.3))
            trend = pm.gp.HSGP([12], c=2, cov_func=kernel).prior("trend", years[:, None])
        else:
            start = pm.Normal.dist()
            trend = pm.GaussianRandomWalk("trend", sigma=0.3, init_dist=start, shape=len(years))
        cmf_model([sales], 2, offsets={"y": pm.Normal("slope") * price + trend})
        idata = pm.sample(1000, tune=300, compute_convergence_checks=False, **QUIET)
    draws = {name: idata["posterior"][name].values.reshape(1000, -1) for name in ("slope", "trend")}
    found = {name: float(effective_sizes(each, "bulk").min()) for name, each in draws.items()}
    return found | {"divergences": float(idata["sample_stats"]["diverging"].sum())}


def first_call(data: str) -> Result:
    """With PyTensor's cache empty, and this package's kernels already compiled."""
    warm = [Relation(name, np.eye(6), "a", f"{name} id", name) for name in ("normal", "bernoulli")]
    fit(warm, 2, draws=20, tune=30, check=False, **QUIET)
    with pm.Model(), Stopwatch() as watch:
        cll(Path(data))
        pm.sample(
            1,
            tune=1,
            step=BlockHessianMH(),
            compute_convergence_checks=False,
            nuts={"early_max_treedepth": 1, "max_treedepth": 1},
            **QUIET,
        )
    return {"seconds": watch.cpu_seconds}


def overhead(data: str, turns: int = 3, draws: int = 400) -> Result:
    """The CPU time of further draws on **ratings**, in `pm.sample` over that in `fit`."""
    task = load_task("ratings", data)
    relations = ours.relations(task)

    def seconds(through_pymc: bool, count: int) -> float:
        with Stopwatch() as watch:
            if through_pymc:
                pm.sample(count, tune=20, step=step, compute_convergence_checks=False, **QUIET)
            else:
                fit(relations, task.rank, draws=count, tune=20, thin=1, check=False, **QUIET)
        return watch.cpu_seconds

    with pm.Model():
        cmf_model(relations, task.rank)
        step = BlockHessianMH()
        times = [
            [[seconds(own, n) for n in (10, 10 + draws)] for own in (True, False)]
            for _ in range(turns + 1)
        ]
    extra = np.diff(np.min(times[1:], axis=0))  # the first turn compiles
    return {"ratio": (extra[0] / extra[1]).item()}


def _report() -> str:
    def read(job: str, key: str) -> float:
        return (read_result(RESULTS / f"{job}.json") or {}).get(key, np.nan)

    ratios = [
        (f"**{name}**", f"ESS/s of {what} ÷ plain NUTS's", name, f"{name}-nuts", key)
        for name in AGAINST_NUTS
        for key, what in (("cells", "cells"), ("own", "the user's quantity"))
    ]
    ratios += [
        ("**cll**", "ESS/s of cells ÷ that without the outcome", "cll", "cll-alone", "cells"),
        ("**cll**", "time of the first call ÷ version 0.1's", "first", "first-release", "seconds"),
    ]
    rows = [[task, what, figure(read(a, key) / read(b, key))] for task, what, a, b, key in ratios]
    counts = {"slope": "ESS of the slope", "trend": "least ESS of the trend"}
    counts["divergences"] = "divergences"
    plain = [
        (job, what, job, key, ",.0f") for job in ("walk", "hsgp") for key, what in counts.items()
    ]
    plain += [
        ("senate", "correlation with pscl's ideal points", "senate", "correlation", ".4f"),
        ("ratings", "time of a sweep in `pm.sample` ÷ in `fit`", "overhead", "ratio", ".2f"),
    ]
    for task, what, job, key, spec in plain:
        rows.append([f"**{task}**", what, figure(read(job, key), spec)])
    return markdown_table(["Task", "Figure", "Value"], rows)


def main() -> None:
    """Run the chosen jobs, and write the table from all saved results."""
    jobs: dict[str, tuple[str, Result]] = {name: ("mixing", {"name": name}) for name in MODELS}
    jobs |= {f"{name}-nuts": ("mixing", {"name": name, "nuts": True}) for name in AGAINST_NUTS}
    jobs |= {"first": ("first_call", {}), "first-release": ("first_call", {})}
    jobs |= {"walk": ("panel", {}), "hsgp": ("panel", {"smooth": True})}
    jobs["overhead"] = "overhead", {}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--only", nargs="*", choices=jobs, default=list(jobs))
    options = parser.parse_args()
    for job in options.only:
        function, given = jobs[job]
        with tempfile.TemporaryDirectory() as folder:
            checkout = check_out_release(folder) if job == "first-release" else ROOT
            empty = {"PYTENSOR_FLAGS": f"base_compiledir={folder}"} if "first" in job else {}
            run_job(
                f"own_model.{function}",
                given | {"data": str(options.data.resolve())},
                save_as=RESULTS / f"{job}.json",
                environment=empty | {"PYTHONPATH": str(checkout)},
                checkout=checkout,
            )
    write_block("own_model", _report())


if __name__ == "__main__":
    main()
