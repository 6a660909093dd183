"""A hundred million cells on one machine, and one chain on shards."""

import argparse
import tempfile
from pathlib import Path
from typing import Any, cast
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.document import write_block
from benchmarks.jobs import OUTPUT, Result, read_result, run_job
from benchmarks.measuring import memory_bytes
from benchmarks.ours import sweep_seconds
from pymc_cmf import Fit, Relation, fit
from pymc_cmf.inference import cluster
from pymc_cmf.sampler.shards.shard import Shard

RANK, PART, SWEEPS = 32, 10**7, 20
TUNE = 30  # before shards are timed, since an untuned chain makes its rare moves in every sweep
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
    """Count, on the class, the bytes that a worker's shard exchanges with the other."""
    serve, counter = Shard.serve, cast(Any, Shard)

    def counted(self: Shard, *request: Any) -> Any:
        counter.served += _bytes_in([request, found := serve(self, *request)])
        return found

    counter.serve, counter.served = counted, 0


def _sweep(relation: Relation, **options: Any) -> float:
    result = fit([relation], RANK, draws=SWEEPS, **RUN | {"tune": TUNE}, **options)
    return float(sweep_seconds(result)[1:].mean())


def sharded(folder: str) -> Result:
    from distributed import Client

    relation, exchange, passed = _read(folder), cluster._Cluster.exchange, [0]

    def counted(self: Any, commands: Any) -> Any:
        passed[0] += _bytes_in([commands, found := exchange(self, commands)])
        return found

    settings = {"threads_per_worker": 1, "memory_limit": 0, "dashboard_address": None}
    with (
        Client(n_workers=2, host="127.0.0.1", direct_to_workers=True, **settings) as client,
        mock.patch.object(cluster._Cluster, "exchange", counted),
    ):
        client.run(_watch_worker)
        turns = [_sweep(relation) / _sweep(relation, executor=client, shards=2) for _ in range(3)]
        between = sum(client.run(lambda: cast(Any, Shard).served).values())
    megabytes = np.divide([passed[0], between], 1e6 * (TUNE + SWEEPS) * len(turns))
    return {"turns": turns, "through": megabytes[0], "between": megabytes[1]}


def _report_shards(found: Result) -> str:
    least, median, most = sorted(found["turns"])
    return (
        f"Two workers are {median:.2f} times as fast as one thread without shards ({least:.2f} to "
        f"{most:.2f} over the turns). A sweep passes {found['through']:.0f} MB to and from the "
        f"client, and {found['between']:.0f} MB between the workers."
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
