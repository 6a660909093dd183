"""Time pymc_cmf and its peers in one run, and write the docs' speed tables and plot."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks.document import write_block
from benchmarks.jobs import OUTPUT, RELEASE, ROOT, check_out_release, read_result, run_job
from benchmarks.timing.plot import plot_error_against_time
from benchmarks.timing.report import CHAINS, TOOL_NAMES, report

RESULTS = OUTPUT / "speed"
TUNE, DRAWS = 100, 900
TURNS = 3
NUTS_TUNE, NUTS_DRAWS = 150, 250
CHAIN_TURNS = {"ratings-10": TURNS, "ratings-25": 1, "liked": 1}


@dataclass(frozen=True)
class Job:
    """One subprocess. Its result is saved as ``<comparison>_<name>.json``."""

    comparison: str
    name: str
    tool: str
    function: str
    arguments: dict[str, Any]
    environment: dict[str, str] = field(default_factory=dict)
    checkout: Path = ROOT

    @property
    def path(self) -> Path:
        return RESULTS / f"{self.comparison}_{self.name}.json"


def _in_turns(*jobs: Job, turns: int = TURNS) -> Iterator[Job]:
    """Alternate jobs whose ratio is wanted, so that a drift in the machine's speed hits all."""
    return (replace(job, name=f"{job.name}#{turn}") for turn in range(turns) for job in jobs)


def _jobs(data: str, empty_folder: str) -> Iterator[Job]:
    def sweeps(comparison: str, tool: str, task: str, count: int, threads: int = 1) -> Job:
        arguments = {"tool": tool, "data": data, "task": task, "count": count}
        if threads == 1:
            return Job(comparison, tool, tool, "timing.any_tool.sweeps", arguments)
        arguments["threads"] = threads
        return Job(comparison, f"threads{threads}", tool, "timing.any_tool.sweeps", arguments)

    def ours(comparison: str, name: str, function: str, **arguments: Any) -> Job:
        return Job(comparison, name, "ours", f"timing.ours_only.{function}", arguments)

    for comparison, (task, rank, tools) in CHAINS.items():
        problem = {"data": data, "task": task, "rank": rank}
        yield (warm_up := ours(comparison, "warm-up", "warm_cache", **problem))
        chains = []
        for tool in tools:
            tune, draws = (NUTS_TUNE, NUTS_DRAWS) if tool == "nuts" else (TUNE, DRAWS)
            arguments = problem | {"tool": tool, "tune": tune, "draws": draws}
            chains.append(Job(comparison, tool, tool, "timing.any_tool.chain", arguments))
        before = []
        if comparison == "ratings-10":
            release = Path(empty_folder, RELEASE)
            yield replace(warm_up, name="release-warm-up", checkout=release)
            before = [replace(chains[0], name="release", checkout=release)]
        yield from _in_turns(*chains[:2], *before, turns=CHAIN_TURNS[comparison])
        yield from chains[2:]

    yield ours("spider", "ours", "small_against_large", data=data, turns=TURNS)
    for turn, tool in product(range(TURNS), ("ours", "mofa")):
        arguments = {"tool": tool, "data": data, "seed": turn}
        yield Job("cll", f"{tool}#{turn}", tool, "timing.any_tool.cll", arguments)
    yield ours("pm-sample", "ours", "through_pm_sample", data=data)
    yield sweeps("pm-sample", "smurff", "ratings", 300)
    yield sweeps("paper", "ours", "paper", 60)
    yield sweeps("paper", "smurff", "paper", 60)
    yield from _in_turns(*(sweeps("million", "ours", "million-alone", 40, n) for n in (1, 2)))
    yield sweeps("million", "smurff", "million-alone", 40)
    yield ours("fold-in", "ours", "fold_in_latency", data=data)
    yield ours("top-n", "ours", "top_ten", data=data)

    for turn, name in product(range(TURNS), ("release", "cold", "warm")):
        folder = f"{empty_folder}/{turn}-{name == 'release'}"  # the cold run fills it for the warm
        caches = {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        }
        job = Job(
            "start-up",
            f"{name}#{turn}",
            "ours",
            "timing.any_tool.start_up",
            {"tool": "ours"},
            caches,
        )
        yield replace(job, checkout=Path(empty_folder, RELEASE)) if name == "release" else job
    for tool in ("smurff", "myfm"):
        yield Job("start-up", tool, tool, "timing.any_tool.start_up", {"tool": tool})
    yield Job("kernel", "ours", "ours", "kernel.measure", {})


def main() -> None:
    """Run the chosen jobs afresh, then report from all saved results."""
    comparisons = list(dict.fromkeys(job.comparison for job in _jobs("", "")))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--peers", default=sys.executable, help="the peers' Python")
    parser.add_argument("--only", nargs="*", choices=comparisons, default=comparisons)
    parser.add_argument("--tools", nargs="+", choices=list(TOOL_NAMES), default=list(TOOL_NAMES))
    options = parser.parse_args()

    run = datetime.now().isoformat()
    with tempfile.TemporaryDirectory() as empty_folder:
        check_out_release(empty_folder)
        jobs = list(_jobs(str(options.data.resolve()), empty_folder))
        chosen = [j for j in jobs if j.comparison in options.only and j.tool in options.tools]
        for job in chosen:
            run_job(
                job.function,
                job.arguments,
                save_as=job.path,
                python=sys.executable if job.tool in ("ours", "nuts") else options.peers,
                environment=job.environment,
                notes={"run": run},
                checkout=job.checkout,
            )
    results = {job.path.stem: result for job in jobs if (result := read_result(job.path))}
    write_block("speed", report(results))
    plot_error_against_time(results)
    if not all(job.path.exists() for job in chosen):
        sys.exit("Some jobs failed.")


if __name__ == "__main__":
    main()
