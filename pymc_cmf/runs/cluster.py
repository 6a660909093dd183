"""Keep the shards of a chain on the workers of a Dask cluster, as actors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import cloudpickle

from pymc_cmf.runs.executors import lost_worker
from pymc_cmf.schema.schema import Schema
from pymc_cmf.sweep.shard import Command, Shard
from pymc_cmf.sweep.sharded import ShardedSweep
from pymc_cmf.sweep.shares import Division, require_shardable, share_of

_LOOK_SECONDS = 2.0


def check_client(client: Any, shards: int) -> None:
    if not hasattr(client, "get_executor"):
        raise ValueError(
            "shards= needs a Dask client as executor=, such as distributed.Client(). On one "
            "machine, threads= does the same."
        )
    if (workers := len(client.nthreads())) < shards:
        raise ValueError(
            f"shards={shards} needs as many workers, but the cluster has {workers}. Lower it, or "
            f"scale the cluster and call client.wait_for_workers({shards})."
        )


class _Actor:
    """Messages are pickled here, so that what all shards get is pickled once."""

    def start(self, share: bytes) -> None:
        self._shard = Shard(cloudpickle.loads(share))

    def run(self, commands: bytes, own: bytes) -> bytes:
        return cloudpickle.dumps(self._shard.run(*map(cloudpickle.loads, (commands, own))))


class _Cluster:
    def __init__(self, client: Any, shards: int) -> None:
        self._client, self._addresses = client, sorted(client.nthreads())[:shards]
        self.futures = [client.submit(_Actor, actor=True, workers=[at]) for at in self._addresses]

    def start(self, schema: Schema, divisions: dict[str, Division], threads: int) -> None:
        with self._client.as_current():
            self._actors = list(map(self._wait, self.futures))
        for shard, actor in enumerate(self._actors):  # in turn, to hold one share at a time
            self._wait(actor.start(cloudpickle.dumps(share_of(schema, divisions, shard, threads))))

    def exchange(self, commands: Sequence[Command], own: Sequence[Sequence[Any]]) -> list[Any]:
        if lost := [each for each in self.futures if each.status != "finished"]:
            raise lost_worker(OSError(f"its shard is {lost[0].status}"))
        message, pairs = cloudpickle.dumps(commands), zip(self._actors, own, strict=True)
        calls = [actor.run(message, cloudpickle.dumps(each)) for actor, each in pairs]
        return [cloudpickle.loads(self._wait(call)) for call in calls]

    def _wait(self, future: Any) -> Any:
        """Dask would wait for ever for a worker that has gone, since the shard is tied to it."""
        while True:
            try:
                return future.result(_LOOK_SECONDS)
            except TimeoutError:
                if gone := set(self._addresses) - set(self._client.nthreads()):
                    raise lost_worker(OSError(f"{gone.pop()} has left the cluster")) from None
            except (OSError, CancelledError) as error:
                raise lost_worker(error) from error


@contextmanager
def sharded_sweep(schema: Schema, client: Any, shards: int, threads: int) -> Iterator[ShardedSweep]:
    """The workers hold their cells until the context ends."""
    require_shardable(schema)
    check_client(client, shards)
    divisions = {name: Division(schema, name, shards) for name in schema.blocks}
    cluster = _Cluster(client, shards)
    try:
        cluster.start(schema, divisions, threads)
        yield ShardedSweep(schema, divisions, cluster.exchange)
    finally:
        for future in cluster.futures:
            future.release()
