"""Clicks beside the ALS of the `implicit` package. See docs/benchmarks/clicks.md."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.document import figure, markdown_table, write_block
from benchmarks.jobs import OUTPUT, Result, read_result, run_job
from benchmarks.measuring import Stopwatch, memory_bytes
from benchmarks.ours import sweep_seconds
from benchmarks.tasks import CLICK_LIST, CLICK_RANK, click_task, read_long, recall
from pymc_cmf import Fit, Relation, fit

QUIET: dict[str, Any] = {"cores": 1, "progressbar": False, "check": False, "random_seed": 1}
ENDS = "user", "item"
CHOSEN, HIGH_RANK = {"target": "y"}, 384
# What each row passes to `fit`, beside the defaults.
ROWS = {
    "articles-map": ("articles", "MAP", {"method": "map"}),
    "articles-map-sides": ("articles", "MAP with tags and citations", {"method": "map", **CHOSEN}),
    "articles": ("articles", "Sampled", {}),
    "places-map": ("places", "MAP", {"method": "map"}),
    "places": ("places", "Sampled", {}),
}


def _clicks(cells: pd.DataFrame, family: str = "implicit", **options: Any) -> Relation:
    return Relation.from_long("y", cells, *ENDS, family, columns=tuple(cells), **options)


def _sides(data: Path) -> list[Relation]:
    tags, cites = (read_long(data, f"citeulike/{name}") for name in ("tags", "citations"))
    cites = cites[cites["article"] != cites["article2"]]
    pair = {"columns": tuple(cites), "directed": False}
    return [
        Relation.from_long("tagged", tags, "item", "tag", "implicit", columns=tuple(tags)),
        Relation.from_long("cites", cites, "item", "item", "implicit", **pair),
    ]


def _besides_draws(result: Fit) -> float:
    return (memory_bytes() - result.idata.posterior.nbytes) / 1e9


def _compile(cells: pd.DataFrame, **settings: Any) -> None:
    """On many cells, since large tables have kernels of their own."""
    fit([_clicks(cells.head(100_000))], CLICK_RANK, **settings, **QUIET)


def ours(row: str, data: str) -> Result:
    task, _, settings = ROWS[row]
    train, test = click_task(task, Path(data))
    relations = [_clicks(train), *(_sides(Path(data)) if row.endswith("sides") else ())]
    _compile(train, **{"method": "map"} if "method" in settings else {"draws": 2, "tune": 20})
    with Stopwatch() as watch:
        result = fit(relations, CLICK_RANK, **settings, **QUIET)
    peak, known = _besides_draws(result), test["user"].isin(result.labels("user"))
    lists = result.top_n("y", test["user"][known].unique(), n=CLICK_LIST)
    return {"recall": recall(lists, test), "cpu_seconds": watch.cpu_seconds, "gigabytes": peak}


def high_rank(data: str) -> Result:
    train, test = click_task("places", Path(data))
    _compile(train, method="map", max_iterations=2)
    with Stopwatch() as watch:
        result = fit([_clicks(train)], HIGH_RANK, method="map", **QUIET)
    peak, users = _besides_draws(result), test["user"].unique()
    found = recall(result.top_n("y", users, n=CLICK_LIST), test)
    return {"recall": found, "cpu_seconds": watch.cpu_seconds, "gigabytes": peak}


def new_articles(data: str) -> Result:
    """Every fifth article has no training click, and only those are candidates."""
    cells = pd.concat(click_task("articles", Path(data)))
    new, tagged = cells["item"] % 5 == 0, _sides(Path(data))[0]
    result = fit([_clicks(cells[~new]), tagged], CLICK_RANK, target="y", method="map", **QUIET)
    test, stock = (
        cells[new & cells["user"].isin(result.labels("user"))],
        cells["item"][new].unique(),
    )
    lists = result.top_n("y", test["user"].unique(), CLICK_LIST, candidates=stock, unknown="prior")
    return {"recall": recall(lists, test), "chance": CLICK_LIST / len(stock)}


def sweeps(data: str) -> Result:
    """An implicit sweep over a Normal one of the listed cells, in alternated turns."""
    train = click_task("places", Path(data))[0]
    noise = np.random.default_rng(0).normal(size=len(train))
    both = _clicks(train), _clicks(train.assign(y=noise), "normal")
    short = {"draws": 4, "tune": 0, "chains": 1, **QUIET}
    turns = [
        [np.median(sweep_seconds(fit([each], CLICK_RANK, **short))) for each in both]
        for _ in range(3)
    ]
    return {"ratio": float(np.median([own / plain for own, plain in turns]))}


def zeros(data: str) -> Result:
    plays = read_long(Path(data), "lastfm/plays")[["row", "col"]].set_axis(ENDS, axis=1)
    relation = _clicks(plays, "bernoulli", absent="zero")
    result = fit([relation], 10, draws=3, tune=3, chains=1, **QUIET)
    return {"gigabytes": _besides_draws(result), "seconds": float(sweep_seconds(result).mean())}


EXTRAS = {each.__name__: each for each in (new_articles, sweeps, zeros)}


def _report(folder: Path) -> str:
    rows = []
    for task in ("articles", "places"):
        peer = read_result(folder / f"{task}-als.json") or {"cpu_seconds": np.nan}
        own = {label: row for row, (name, label, _) in ROWS.items() if name == task}
        for label, row in {"ALS": f"{task}-als", **own}.items():
            if found := read_result(folder / f"{row}.json"):
                times = figure(found["cpu_seconds"] / peer["cpu_seconds"], ".1f")
                peak = f"{found['gigabytes']:.1f}" if "gigabytes" in found else ""
                rows.append([f"**{task}**", label, f"{found['recall']:.3f}", times, peak])
    header = ["Task", "Fit", f"Recall@{CLICK_LIST}", "Time ÷ ALS's", "Peak GB besides the draws"]
    sentences = {
        "new_articles": "Among articles with no click, ranked by their tags alone, recall is "
        "{recall:.3f}, and {chance:.3f} by chance.",
        "sweeps": "A sweep on **places** takes {ratio:.2f} times that of a Normal relation of its "
        "listed cells.",
        "zeros": "All of Last.fm as a Bernoulli with absent zeros, at rank 10, takes "
        "{gigabytes:.2f} GB besides the draws, and {seconds:.1f} s a sweep.",
    }
    found = {name: read_result(folder / f"{name}.json") for name in sentences}
    lines = [f"- {sentences[name].format(**each)}" for name, each in found.items() if each]
    return "\n".join([markdown_table(header, rows), "", *lines])


def _beside_als_at_a_high_rank(data: str, peers: str, folder: Path) -> None:
    own = run_job("clicks.high_rank", {"data": data}, save_as=folder / "high.json")
    given = {"data": data, "task": "places", "rank": HIGH_RANK}
    peer = run_job("peers.with_als.score", given, save_as=folder / "high-als.json", python=peers)
    if own and peer:
        write_block(
            "high-rank",
            f"At rank {HIGH_RANK}, MAP on **places** has a recall of {own['recall']:.3f}, and ALS "
            f"{peer['recall']:.3f}. It takes {own['cpu_seconds'] / peer['cpu_seconds']:.1f} times "
            f"as long as ALS, and {own['gigabytes']:.1f} GB at the peak.",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--peers", required=True, help="the Python that has implicit")
    every = ["articles-als", "places-als", *ROWS, *EXTRAS, "high-rank"]
    parser.add_argument("--only", nargs="*", default=every)
    options, folder = parser.parse_args(), OUTPUT / "clicks"
    for name in options.only:
        given, path = {"data": options.data}, folder / f"{name}.json"
        if name == "high-rank":
            _beside_als_at_a_high_rank(options.data, options.peers, folder)
        elif name in ROWS:
            run_job("clicks.ours", given | {"row": name}, save_as=path)
        elif name in EXTRAS:
            run_job(f"clicks.{name}", given, save_as=path)
        else:
            given["task"] = name.removesuffix("-als")
            run_job("peers.with_als.score", given, save_as=path, python=options.peers)
    if options.only != ["high-rank"]:
        write_block("clicks", _report(folder))


if __name__ == "__main__":
    main()
