"""Score every task beside SMURFF, myFM and cmfrec, and write the docs' accuracy table."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from statistics import mean

from benchmarks.document import NOT_RUN, markdown_table, write_block
from benchmarks.jobs import OUTPUT, read_result, run_job
from benchmarks.tasks import TASKS as ALL_TASKS

# million-alone is for timing only.
TASKS = {name: each for name, each in ALL_TASKS.items() if name != "million-alone"}
PEERS = {"smurff": "SMURFF", "myfm": "myFM", "cmfrec": "cmfrec"}
TOOLS = ["ours", *PEERS]
# Fixed, as the peers' lengths are.
LENGTH = {"tune": 500, "draws": 500}
# The peer lacks the likelihood.
INEXPRESSIBLE = {
    ("smurff", "implicit-ordinal"),
    ("cmfrec", "implicit-ordinal"),
    ("cmfrec", "liked"),
}


def _runs(tool: str, task: str, fold: int) -> dict[int, Path]:
    """Map each seed of a fold to the file of its result."""
    repeated = tool == "ours" and fold in TASKS[task].reported and task != "million"
    seeds = (1, 2, 3) if repeated else (1,)
    return {s: OUTPUT / "accuracy" / f"{tool}_{task}_fold{fold}_seed{s}.json" for s in seeds}


def _average(tool: str, task: str, folds: Iterable[int], key: str = "score") -> float | None:
    """Average over seeds, then over folds. None unless every run is there."""
    means = []
    for fold in folds:
        results = [read_result(path) or {} for path in _runs(tool, task, fold).values()]
        if not all(key in result for result in results):
            return None
        means.append(mean(result[key] for result in results))
    return mean(means)


def _verdict(ours: float | None, peers: dict[str, float]) -> str:
    if ours is None or not peers:
        return ""
    best = min(peers, key=peers.__getitem__)
    gap = ours - peers[best]
    if abs(gap) < 0.001:
        return f"tie with {PEERS[best]}"
    return f"{'win over' if gap < 0 else 'loss to'} {PEERS[best]} by {abs(gap):.3f}"


def _comparison(task: str, folds: tuple[int, ...]) -> list[str]:
    scores = {tool: s for tool in TOOLS if (s := _average(tool, task, folds)) is not None}
    cells = [
        f"{scores[tool]:.4f}"
        if tool in scores
        else ("n/a" if (tool, task) in INEXPRESSIBLE else NOT_RUN)
        for tool in TOOLS
    ]
    return [*cells, _verdict(scores.pop("ours", None), scores)]


def _table() -> str:
    rows = []
    for task, definition in TASKS.items():
        coverage = _average("ours", task, definition.reported, "coverage")
        own = ["" if coverage is None else f"{coverage:.1%}"]
        label = f"**{task}**, {definition.metric}"
        rows.append([label, *_comparison(task, definition.reported), *own])
        if definition.folds != definition.reported:
            rows.append(["↳ mean of five folds", *_comparison(task, definition.folds), ""])
    header = ["Task", "pymc_cmf", *PEERS.values(), "Against the best peer", "90% coverage"]
    return markdown_table(header, rows)


def _cold_movies_table() -> str:
    task = "cold-movies"
    columns = {
        "RMSE by rating": ("score", ".4f"),
        "RMSE by movie": ("score_by_entity", ".4f"),
        "Bias by rating": ("bias", "+.3f"),
        "Bias by movie": ("bias_by_entity", "+.3f"),
    }
    rows = []
    for tool in TOOLS:
        row = [PEERS.get(tool, "pymc_cmf")]
        for key, spec in columns.values():
            value = _average(tool, task, TASKS[task].reported, key)
            row.append(NOT_RUN if value is None else format(value, spec))
        rows.append(row)
    return markdown_table(["Tool", *columns], rows)


def _run_missing(tool: str, task: str, options: argparse.Namespace) -> bool:
    """Run the jobs that have no saved result, and say whether all of them succeeded."""
    succeeded = True
    for fold in TASKS[task].reported if options.reported_only else TASKS[task].folds:
        for seed, path in _runs(tool, task, fold).items():
            if path.exists() and tool not in options.fresh:
                continue
            data = str(options.data.resolve())
            arguments = {"task": task, "data": data, "fold": fold, "seed": seed}
            if tool == "ours":
                result = run_job("ours.score", arguments | LENGTH, save_as=path)
            else:
                arguments["tool"] = tool
                result = run_job(
                    "peers.scoring.score", arguments, save_as=path, python=options.peers
                )
            succeeded &= result is not None
    return succeeded


def main() -> None:
    """Run what is missing, then write the table from all saved results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--peers", default=sys.executable, help="the peers' Python")
    parser.add_argument("--tools", nargs="*", choices=TOOLS, default=TOOLS)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--fresh", nargs="+", choices=TOOLS, default=[], help="tools to run again")
    parser.add_argument("--reported-only", action="store_true", help="skip the other folds")
    options = parser.parse_args()
    outcomes = [
        _run_missing(tool, task, options)
        for task in options.tasks
        for tool in options.tools
        if (tool, task) not in INEXPRESSIBLE
    ]
    write_block("accuracy", _table())
    write_block("cold_movies", _cold_movies_table())
    if not all(outcomes):
        sys.exit("Some jobs failed.")


if __name__ == "__main__":
    main()
