"""Turn the speed jobs' results into Markdown."""

import math
import os
import platform
import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np

from benchmarks.document import NOT_RUN, figure, markdown_table
from benchmarks.jobs import Result
from benchmarks.mixing import effective_sizes

TOOL_NAMES = {
    "ours": "pymc_cmf",
    "smurff": "SMURFF",
    "myfm": "myFM",
    "mofa": "mofapy2",
    "nuts": "NUTS",
}
# Each comparison of long chains: its task, its rank and its tools.
CHAINS = {
    "ratings-10": ("ratings", 10, ("ours", "smurff", "myfm", "nuts")),
    "ratings-25": ("ratings", 25, ("ours", "smurff", "myfm")),
    "liked": ("liked", 10, ("ours", "smurff", "myfm")),
}


class _Figures:
    """Look-ups of the median over a job's turns, which is NaN for a job that has no result."""

    def __init__(self, results: dict[str, Result]) -> None:
        self._results = {job: result | _rates(result) for job, result in results.items()}

    def _turns(self, job: str, key: str) -> np.ndarray:
        turns = [each for name, each in self._results.items() if name.partition("#")[0] == job]
        return np.array([each.get(key, math.nan) for each in turns] or [math.nan])

    def __call__(self, job: str, key: str = "sweep_seconds") -> float:
        return float(np.median(self._turns(job, key)))

    def ratio(self, job: str, other: str, key: str = "sweep_seconds") -> float:
        """Turn by turn."""
        return float(np.median(self._turns(job, key) / self._turns(other, key)))


def _rates(result: Result) -> dict[str, float]:
    """Return the median and 5th percentile over cells of the ESS per CPU second."""
    rates = {}
    for method in ("bulk", "tail") if "draws" in result else ():
        per_second = effective_sizes(np.array(result["draws"]), method) / result["cpu_seconds"]
        rates[method], rates[f"{method}_low"] = np.percentile(per_second, [50, 5])
    return rates


def _ratio_rows(get: _Figures) -> Iterator[tuple[str, str, float]]:
    def ratio(comparison: str, peer: str, key: str = "sweep_seconds") -> float:
        return get.ratio(f"{comparison}_ours", f"{comparison}_{peer}", key)

    def sweep(work: str, comparison: str) -> tuple[str, str, float]:
        return work, "sweep time ÷ SMURFF's", ratio(comparison, "smurff")

    for rank in (10, 25):
        work, comparison = f"**ratings**, rank {rank}", f"ratings-{rank}"
        for key in ("bulk", "tail"):
            yield work, f"{key} ESS/s ÷ SMURFF's", ratio(comparison, "smurff", key)
        yield sweep(work, comparison)
    for peer, name in (("release", "version 0.1"), ("myfm", "myFM"), ("nuts", "NUTS")):
        yield "**ratings**, rank 10", f"bulk ESS/s ÷ {name}'s", ratio("ratings-10", peer, "bulk")
    yield sweep("**ratings** through `pm.sample`", "pm-sample")
    worse = np.min([ratio("liked", peer, "bulk") for peer in ("smurff", "myfm")])
    yield "**liked**", "bulk ESS/s ÷ the better peer's", worse
    yield sweep("The paper's size", "paper")
    yield sweep("**million-alone**", "million")
    yield "**million-alone**", "speed-up from a second thread", ratio("million", "threads2")
    yield "Spider", "sweep time ÷ that of **ratings**", get("spider_ours", "ratio")
    yield "CLL with the defaults", "time ÷ mofapy2's", ratio("cll", "mofa", "seconds")
    yield "CLL with the defaults", "relative MSE", get("cll_ours", "score")
    yield "CLL with the defaults", "mofapy2's relative MSE", get("cll_mofa", "score")


def _cost_rows(get: _Figures) -> Iterator[tuple[str, str, float]]:
    cold = get.ratio("start-up_cold", "start-up_release", "seconds")
    yield "A small fit, empty caches", "time ÷ version 0.1's", cold
    work = "A small fit, warm cache"
    yield work, "seconds beyond importing PyMC", get("start-up_warm", "seconds")
    yield "Fold in one user, score all movies", "seconds", get("fold-in_ours", "seconds")
    work = "Top 10 for 6,040 users"
    yield work, "seconds", get("top-n_ours", "seconds")
    yield work, "peak GB beyond the fit", get("top-n_ours", "extra_bytes") / 1e9


def _chain_table(get: _Figures, results: dict[str, Result]) -> str:
    rows = []
    for comparison, (task, rank, tools) in CHAINS.items():
        for tool in tools:
            job = f"{comparison}_{tool}"
            rows.append(
                [
                    f"**{task}**, rank {rank}",
                    TOOL_NAMES[tool],
                    results.get(job, results.get(f"{job}#0", {})).get("sweeps", NOT_RUN),
                    figure(1e3 * get(job)),
                    *(
                        f"{figure(get(job, key))} ({figure(get(job, f'{key}_low'))})"
                        for key in ("bulk", "tail")
                    ),
                    figure(get(job, "peak_bytes") / 1e6),
                    figure(get(job, "score"), ".4f"),
                ]
            )
    header = ["Work", "Tool", "Sweeps", "ms per sweep", "Bulk ESS/s", "Tail ESS/s", "Peak MB"]
    return markdown_table([*header, "Held-out error"], rows)


def _sweep_table(get: _Figures) -> str:
    jobs = {
        "The paper's size": "paper_ours",
        "The paper's size, SMURFF": "paper_smurff",
        "**million-alone**": "million_ours",
        "**million-alone**, two threads": "million_threads2",
        "**million-alone**, SMURFF": "million_smurff",
        "Spider": "spider_ours",
    }
    rows = ([work, figure(1e3 * get(job))] for work, job in jobs.items())
    return markdown_table(["Work", "ms per sweep"], rows)


def _start_up_line(get: _Figures) -> str:
    cold, smurff, myfm = (
        figure(get(f"start-up_{n}", "seconds")) for n in ("cold", "smurff", "myfm")
    )
    pymc = figure(get("start-up_warm", "pymc_import_seconds"))
    return (
        f"Other start-up times, in seconds: the small fit with empty caches, {cold}; importing "
        f"PyMC, {pymc}; importing SMURFF and fitting, {smurff}; the same for myFM, {myfm}."
    )


def _kernel_line(get: _Figures) -> str:
    reached, peak = get("kernel_ours", "gflops"), get("kernel_ours", "peak_gflops")
    if math.isnan(reached):
        return f"Arithmetic rate of the row kernel: {NOT_RUN}."
    return (
        f"The row kernel reaches {figure(reached)} GFLOP/s, which is {reached / peak:.0%} of one "
        f"core's peak in double precision, {figure(peak)}."
    )


def _machine_line(results: dict[str, Result]) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    runs = len({result["run"] for result in results.values()})
    return (
        f"Measured in {'one run' if runs == 1 else f'{runs} separate runs'} on "
        f"{model[1] if model else platform.machine()} ({os.cpu_count()} cores), "
        f"with Python {platform.python_version()} and PyMC {version('pymc')}."
    )


def report(results: dict[str, Result]) -> str:
    """Return the whole block, given each job's result by the job's name."""
    get = _Figures(results)
    rows = [[*row[:2], figure(row[2])] for row in (*_ratio_rows(get), *_cost_rows(get))]
    return "\n\n".join(
        [
            _machine_line(results),
            markdown_table(["Work", "Measure", "Result"], rows),
            _chain_table(get, results),
            _sweep_table(get),
            _start_up_line(get),
            _kernel_line(get),
        ]
    )
