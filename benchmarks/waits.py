"""Time default fits of eight small real tables, beside those of the release before."""

import argparse
import tempfile
import warnings
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

from benchmarks.document import NOT_RUN, markdown_table, write_block
from benchmarks.jobs import OUTPUT, RELEASE, ROOT, Result, check_out_release, read_result, run_job
from benchmarks.measuring import Stopwatch
from benchmarks.tasks import read_long, read_wide
from pymc_cmf import ConvergenceWarning, Relation, Similarity, Slopes, Smooth, families, fit

RESULTS = OUTPUT / "waits"
Model = tuple[list[Relation], int, dict[str, Any] | None]  # relations, rank and features


def _community(data: Path, name: str, family: str) -> list[Relation]:
    slopes = Slopes(read_wide(data, f"{name}/environment"), of="site", by="species")
    table = read_wide(data, f"{name}/abundance")
    return [Relation("y", table, "site", "species", family, slopes=slopes)]


def spider(data: Path) -> Model:
    return _community(data, "spider", "negative_binomial"), 2, None


def aravo(data: Path) -> Model:
    return _community(data, "aravo", "ordinal"), 3, {"species": read_wide(data, "aravo/traits")}


def cll(data: Path) -> Model:
    drugs, mutations = (read_wide(data, f"cll/{name}") for name in ("drugs", "mutations"))
    relations = [
        Relation("drugs", (drugs - drugs.mean()) / drugs.std(), "patient", "drug"),
        Relation("mutations", mutations, "patient", "gene", "bernoulli"),
    ]
    return relations, 15, None


def birds(data: Path) -> Model:
    cells = read_long(data, "birds/presence").query("test == 0")
    sites = read_wide(data, "birds/sites").query("test == 0")
    slopes = Slopes(environment := sites.filter(like="env"), of="site", by="species")
    relation = Relation.from_long("value", cells, "site", "species", "bernoulli", slopes=slopes)
    return [relation], 10, {"site": [Smooth(sites[["x", "y"]]), environment]}


def fungi(data: Path) -> Model:
    presence = read_wide(data, "fungi/presence")
    return [Relation("y", presence, "log", "species", "bernoulli")], 4, None


def davis(data: Path) -> Model:
    cells, ends = read_long(data, "davis/affinities").query("test == 0"), ("drug", "target")
    features = {end: Similarity(read_wide(data, f"davis/{end}_similarity")) for end in ends}
    family = families.CensoredNormal(lower=5)
    return [Relation.from_long("value", cells, *ends, family)], 32, features


def nhanes(data: Path) -> Model:
    return [Relation("y", read_wide(data, "nhanes/adults"), "person", "item", "auto")], 20, None


def serology(data: Path) -> Model:
    cells, ends = read_long(data, "serology/serology"), ("sample", "antigen", "receptor")
    return [Relation.from_tensor("value", cells, ends)], 4, None


TABLES = {
    each.__name__: each for each in (spider, aravo, cll, birds, fungi, davis, nhanes, serology)
}


def wait(table: str, data: str, seeds: int) -> Result:
    """A default fit for each seed, after a short one that fills the caches of compiled code."""
    relations, rank, features = TABLES[table](Path(data))
    options: dict[str, Any] = {"features": features, "cores": 1, "progressbar": False}
    fit(relations, rank, draws=20, tune=14, chains=1, random_seed=0, **options)
    runs = []
    for seed in range(1, seeds + 1):
        with warnings.catch_warnings(record=True) as caught, Stopwatch() as watch:
            warnings.simplefilter("always")
            result = fit(relations, rank, random_seed=seed, **options)
        converged = not any(each.category is ConvergenceWarning for each in caught)
        runs.append((watch.cpu_seconds, int(result.idata["posterior"].attrs["sweeps"]), converged))
    return dict(zip(("cpu_seconds", "sweeps", "converged"), zip(*runs, strict=True), strict=True))


def _report() -> str:
    rows, gains = [], []
    for table in TABLES:
        ours, old = (read_result(RESULTS / f"{table}-{each}.json") for each in ("ours", RELEASE))
        if not ours:
            continue
        now, before = median(ours["cpu_seconds"]), [NOT_RUN] * 3
        if old:
            gains.append((then := median(old["cpu_seconds"])) / now)
            before = [f"{then:.1f}", f"{median(old['sweeps']):,.0f}", f"{gains[-1]:.1f}"]
        sweeps = " / ".join(f"{each:,}" for each in ours["sweeps"])
        converged = f"{sum(ours['converged'])} of {len(ours['converged'])}"
        rows.append([table, f"{now:.1f}", sweeps, converged, *before])
    header = ["Table", "CPU seconds", "Sweeps a chain, by seed", "Converged"]
    header += ["Version 0.1's seconds", "Its sweeps", "Speed over it"]
    mean = f"{geometric_mean(gains):.1f}" if gains else NOT_RUN
    return markdown_table(header, [*rows, ["Geometric mean", *[""] * 5, mean]])


def main() -> None:
    """Run the chosen tables, and write the table from all saved results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--only", nargs="*", choices=TABLES, default=list(TABLES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--release-seeds", type=int, default=1, help="0 keeps the saved results")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        runs = [(RELEASE, check_out_release(folder), options.release_seeds)]
        for table in options.only:
            for version, checkout, seeds in [*runs, ("ours", ROOT, options.seeds)]:
                if seeds:
                    given = {"table": table, "data": str(options.data.resolve()), "seeds": seeds}
                    saved = RESULTS / f"{table}-{version}.json"
                    run_job("waits.wait", given, save_as=saved, checkout=checkout)
    write_block("waits", _report())


if __name__ == "__main__":
    main()
