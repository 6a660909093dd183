"""A hundred million cells on one machine, and one chain on shards."""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.document import markdown_table, write_block
from benchmarks.jobs import OUTPUT, Result, read_result, run_job
from benchmarks.measuring import memory_bytes
from benchmarks.ours import sweep_seconds
from pymc_cmf import Fit, Relation, fit
from pymc_cmf.inference import cluster
from pymc_cmf.sampler.shards.shard import Shard
from pymc_cmf.sampler.sweep import Sweep

RANK, PART, SWEEPS = 32, 10**7, 10
RUN: dict[str, Any] = {
    "tune": 0,
    "chains": 1,
    "random_seed": 0,
    "progressbar": False,
    "check": False,
}


def simulate(folder: Path, parts: int) -> None:
    """Parquet files of ten million cells, each for 70,000 users of its own."""
    rng = np.random.default_rng(0)
    items = rng.normal(0, RANK**-0.25, (10_000 * parts, RANK)).astype("f4")
    for part in range(parts):
        users = rng.normal(0, RANK**-0.25, (70_000, RANK)).astype("f4")
        keys = rng.choice(len(users) * len(items), PART, replace=False)
        user, item = np.divmod(keys, len(items))
        value = rng.normal(0, 0.5, PART).astype("f4")
        for at in np.split(np.arange(PART), 100):
            value[at] += np.einsum("ck,ck->c", users[user[at]], items[item[at]])
        cells = pd.DataFrame({"user": user + part * len(users), "item": item, "y": value})
        cells.to_parquet(folder / f"{part}.parquet")


def _read(folder: str) -> Relation:
    return Relation.from_long("y", folder, "user", "item")


def _besides_draws(result: Fit) -> float:
    return (memory_bytes() - sum(each.nbytes for each in result.idata.posterior.values())) / 1e9


def alone(folder: str) -> Result:
    result = fit([_read(folder)], RANK, draws=9, **RUN)
    return {"seconds": float(sweep_seconds(result)[1:].mean()), "gigabytes": _besides_draws(result)}


def _bytes_in(message: Any) -> int:
    """Of its arrays, which are nearly all of it."""
    if isinstance(message, dict | list | tuple):
        return sum(map(_bytes_in, message.values() if isinstance(message, dict) else message))
    return getattr(message, "nbytes", 0)


def _watch_worker() -> None:
    """It keeps its counts on the class."""
    serve, run, counter = Shard.serve, Shard.run, cast(Any, Shard)

    def timed(self: Shard, commands: Any) -> Any:
        found, counter.seconds = run(self, commands), time.thread_time()
        return found

    def counted(self: Shard, *request: Any) -> Any:
        counter.served += _bytes_in([request, found := serve(self, *request)])
        return found

    counter.serve, counter.run, counter.served = counted, timed, 0


def _worker_readings() -> tuple[int, float, float]:
    return cast(Any, Shard).served, cast(Any, Shard).seconds, time.process_time()


def _per_sweep(relation: Relation, read: Callable[[], Any], **options: Any) -> np.ndarray:
    """How much some readings grow in a sweep, with its draw. The first is not counted."""
    run, readings = Sweep.run, []

    def watched(self: Sweep, state: Any) -> Any:
        readings.append(read() if len(readings) in (1, SWEEPS + 1) else None)
        return run(self, state)

    with mock.patch.object(Sweep, "run", watched):
        fit([relation], RANK, draws=SWEEPS + 2, **RUN, **options)
    return np.subtract(readings[-1], readings[1]) / SWEEPS


def sharded(folder: str) -> Result:
    import dask
    from distributed import Client

    relation, exchange, passed = _read(folder), cluster._Cluster.exchange, [0]
    alone = _per_sweep(relation, lambda: [time.thread_time(), time.process_time()])

    def counted(self: Any, commands: Any) -> Any:
        passed[0] += _bytes_in([commands, found := exchange(self, commands)])
        return found

    def read() -> list[float]:
        (one, *first), (other, *second) = map(client.run(_worker_readings).get, addresses)
        return [passed[0], one + other, time.thread_time(), time.process_time(), *first, *second]

    settings = {"threads_per_worker": 1, "memory_limit": 0, "dashboard_address": None}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        Client(n_workers=2, host="127.0.0.1", direct_to_workers=True, **settings) as client,
        mock.patch.object(cluster._Cluster, "exchange", counted),
    ):
        addresses = list(client.run(_watch_worker))
        through, between, *rest = _per_sweep(relation, read, executor=client, shards=2)
    own, *workers = np.reshape(rest, (3, 2))
    seconds = {"unsharded": alone, "client": own, "worker": np.max(workers, axis=0)}
    return seconds | {"through": through / 1e6, "between": between / 1e6}


def _report_shards(found: Result) -> str:
    alone, client, worker = (np.array(found[key]) for key in ("unsharded", "client", "worker"))
    rows = {
        "CPU seconds without shards": alone,
        "CPU seconds of the client": client,
        "CPU seconds of the busier worker": worker,
        "Speed over no shards, if those two take turns": alone / (client + worker),
    }
    table = markdown_table(
        ["A sweep", "The sampler's own thread", "The whole process, with Dask"],
        ([name, *(f"{x:.2f}" for x in each)] for name, each in rows.items()),
    )
    return (
        f"{table}\n\nA sweep passes {found['through']:.0f} MB to and from the client, and "
        f"{found['between']:.0f} MB between the workers."
    )


def _report(folder: Path) -> str:
    small, large = (read_result(folder / f"{n}.json") for n in ("small", "large"))
    lines = []
    if small:
        lines.append(
            f"- Ten million cells: {small['gigabytes']:.1f} GB at the peak, besides the draws."
        )
    if small and large:
        lines.append(
            f"- A hundred million: {large['gigabytes']:.1f} GB, and a sweep takes "
            f"{large['seconds'] / small['seconds']:.1f} times as long."
        )
    return "\n".join(lines)


def main() -> None:
    jobs = {"small": ("alone", 1), "shards": ("sharded", 1), "large": ("alone", 10)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=jobs, default=list(jobs))
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as folder:
            function, parts = jobs[name]
            simulate(Path(folder), parts)
            path = OUTPUT / "scale" / f"{name}.json"
            run_job(f"scale.{function}", {"folder": folder}, save_as=path)
    if lines := _report(OUTPUT / "scale"):
        write_block("scale", lines)
    if found := read_result(OUTPUT / "scale" / "shards.json"):
        write_block("shards", _report_shards(found))


if __name__ == "__main__":
    main()
