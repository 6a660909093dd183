"""Score every task beside SMURFF, myFM and cmfrec, and write the docs' accuracy table."""

import argparse
import sys
from pathlib import Path
from statistics import mean

from benchmarks.document import NOT_RUN, markdown_table, write_block
from benchmarks.jobs import OUTPUT, read_result, run_job
from benchmarks.tasks import TASKS as ALL_TASKS

# million-alone is for timing only.
TASKS = {name: each for name, each in ALL_TASKS.items() if name != "million-alone"}
PEERS = {"smurff": "SMURFF", "myfm": "myFM", "cmfrec": "cmfrec"}
TOOLS = ["ours", *PEERS]
# Fixed, as the peers' lengths are. It is the first round of a default fit of a large table.
LENGTH = {"tune": 100, "draws": 250}
# The peer lacks the likelihood.
INEXPRESSIBLE = {
    ("smurff", "implicit-ordinal"),
    ("cmfrec", "implicit-ordinal"),
    ("cmfrec", "liked"),
}


def _path(tool: str, task: str, fold: int) -> Path:
    return OUTPUT / "accuracy" / f"{tool}_{task}_fold{fold}.json"


def _average(tool: str, task: str, key: str = "score") -> float | None:
    """Over the reported folds. None unless every run is there."""
    results = [read_result(_path(tool, task, fold)) or {} for fold in TASKS[task].reported]
    return mean(each[key] for each in results) if all(key in each for each in results) else None


def _verdict(ours: float | None, peers: dict[str, float]) -> str:
    if ours is None or not peers:
        return ""
    best = min(peers, key=peers.__getitem__)
    gap = ours - peers[best]
    if abs(gap) < 0.001:
        return f"tie with {PEERS[best]}"
    return f"{'win over' if gap < 0 else 'loss to'} {PEERS[best]} by {abs(gap):.3f}"


def _comparison(task: str) -> list[str]:
    scores = {tool: s for tool in TOOLS if (s := _average(tool, task)) is not None}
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
        coverage = _average("ours", task, "coverage")
        own = ["" if coverage is None else f"{coverage:.1%}"]
        label = f"**{task}**, {definition.metric}"
        rows.append([label, *_comparison(task), *own])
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
            value = _average(tool, task, key)
            row.append(NOT_RUN if value is None else format(value, spec))
        rows.append(row)
    return markdown_table(["Tool", *columns], rows)


def _run_missing(tool: str, task: str, options: argparse.Namespace) -> bool:
    """Run the jobs that have no saved result, and say whether all of them succeeded."""
    succeeded = True
    for fold in TASKS[task].reported:
        if (path := _path(tool, task, fold)).exists() and tool not in options.fresh:
            continue
        arguments = {"task": task, "data": str(options.data.resolve()), "fold": fold, "seed": 1}
        if tool == "ours":
            result = run_job("ours.score", arguments | LENGTH, save_as=path)
        else:
            arguments["tool"] = tool
            result = run_job("peers.scoring.score", arguments, save_as=path, python=options.peers)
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
