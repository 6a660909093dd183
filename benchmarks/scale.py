"""A hundred million cells on one machine, and one chain on shards. It needs an idle machine."""

import argparse
import ctypes
import gc
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow

from benchmarks.document import write_block
from benchmarks.jobs import OUTPUT, Result, read_result, run_job
from benchmarks.measuring import memory_bytes
from benchmarks.ours import sweep_seconds
from pymc_cmf import Fit, Relation, fit
from pymc_cmf.inference import cluster

RANK, PART, TURNS = 32, 10**7, 5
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


def _bytes_held() -> float:
    """Without what the allocators keep after reading the cells."""
    gc.collect()
    pyarrow.default_memory_pool().release_unused()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    return memory_bytes("VmRSS")


def _sharded_turn(relation: Relation, client: Any, shards: int) -> tuple[float, ...]:
    """A sweep's seconds and bytes, what the first worker holds, and the client's growth."""
    address, exchange = min(client.nthreads()), cluster._Cluster.exchange
    sizes: list[int] = []
    time.sleep(1)  # for the workers to drop the last turn's shards
    held, idle = [client.run(_bytes_held)[address]], _bytes_held()
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak memory

    def watched(self: Any, commands: Any, own: Any) -> Any:
        if commands[-1].method == "swap_tuning":
            held.append(client.run(_bytes_held)[address])
        return exchange(self, commands, own)

    def counted(function: Any, size: Any) -> Any:
        def call(given: Any) -> Any:
            found = function(given)
            sizes.append(size(given, found))
            return found

        return call

    def sent(given: Any, found: bytes) -> int:  # commands go to all, and a share is no traffic
        return len(found) * shards * isinstance(given, list)

    pickler = mock.Mock(
        dumps=counted(cluster.cloudpickle.dumps, sent),
        loads=counted(cluster.cloudpickle.loads, lambda given, _: len(given)),
    )
    with (
        mock.patch.object(cluster._Cluster, "exchange", watched),
        mock.patch.object(cluster, "cloudpickle", pickler),
    ):
        result = fit([relation], RANK, draws=8, executor=client, shards=shards, **RUN)
    seconds, grown = float(sweep_seconds(result)[1:].mean()), 1e9 * _besides_draws(result) - idle
    return seconds, sum(sizes) / 8, max(held) - held[0], grown


def sharded(folder: str) -> Result:
    from distributed import Client

    relation, small = _read(folder), Relation("y", np.eye(9), "user", "item")
    settings = {"threads_per_worker": 1, "memory_limit": 0, "dashboard_address": None}
    with Client(n_workers=2, host="127.0.0.1", direct_to_workers=True, **settings) as client:
        fit([small], RANK, draws=20, executor=client, shards=2, **RUN)  # loads the kernels
        turns = np.array(
            [[_sharded_turn(relation, client, n) for n in (2, 1)] for _ in range(TURNS)]
        )
    two, one = np.median(turns, axis=0)
    return {
        "client": two[3],
        "speed": float(np.median(turns[:, 1, 0] / turns[:, 0, 0])),
        "seconds": two[0],
        "memory": two[2] / one[2],
        "megabytes": two[1] / 1e6,
        "megabytes_one": one[1] / 1e6,
    }


def _report(folder: Path) -> str:
    small, large, shards = (read_result(folder / f"{n}.json") for n in ("small", "large", "shards"))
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
    if small and shards:
        # Each further worker is sent the factors again. A billion cells have 100 times the rows.
        further = shards["megabytes"] - shards["megabytes_one"]
        projected = 100 * (shards["megabytes_one"] + 31 * further) / 1e3
        lines += [
            f"- Ten million on two workers: {shards['speed']:.2f} times as fast as on one worker, "
            f"and {small['seconds'] / shards['seconds']:.2f} times as fast as without shards. Each "
            f"holds {shards['memory']:.2f} of the one worker's memory, and the client's grows by "
            f"{shards['client'] / 1e6:.0f} MB.",
            f"- Such a sweep exchanges {shards['megabytes']:.0f} MB. By projection, a "
            f"billion cells of 8 million entities on 32 workers exchange {projected:.0f} GB.",
        ]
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
    write_block("scale", _report(OUTPUT / "scale"))


if __name__ == "__main__":
    main()
