"""Keep the shards of a chain on the workers of a Dask cluster, as actors."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle

from pymc_cmf.data.stored_cells import StoredCells
from pymc_cmf.inference.executors import PAUSED_CURE, Stall, is_loss, lost_worker, worker_states
from pymc_cmf.model.schema import Schema
from pymc_cmf.sampler.shards.shard import Command, Piece, Request, Shard
from pymc_cmf.sampler.shards.sharded import ShardedSweep
from pymc_cmf.sampler.shards.shares import Division, Splitter, require_shardable, share_of

_LOOK_SECONDS = 2.0
# A run that lengthens itself needs its workers again once it has checked its draws.
_LINGER_SECONDS = 10.0


def check_client(client: Any, shards: int) -> list[str]:
    """The addresses of the workers that are to hold the shards."""
    if not hasattr(client, "get_executor"):
        raise ValueError(
            "shards= needs a Dask client as executor=, such as distributed.Client(). On one "
            "machine, threads= does the same."
        )
    states = worker_states(client)
    if len(states) < shards:
        raise ValueError(
            f"shards={shards} needs as many workers, but the cluster has {len(states)}. Lower it, "
            f"or scale the cluster and call client.wait_for_workers({shards})."
        )
    ready = sorted(address for address, state in states.items() if state != "paused")
    if len(ready) < shards:
        raise ValueError(
            f"shards={shards} needs as many workers, but Dask has paused {len(states) - len(ready)}"
            f" of the cluster's {len(states)} for their memory. {PAUSED_CURE}"
        )
    return ready[:shards]


def _occupy() -> None:
    """Run until released. An adaptive cluster would take a worker with only an actor for idle."""
    from distributed import Status, get_worker, secede

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    secede()  # so that it takes none of the worker's threads
    while task.state not in ("cancelled", "resumed") and worker.status in (
        Status.running,
        Status.paused,
    ):
        time.sleep(0.2)


def _split(shared: bytes, number: int, frame: Any) -> list[Piece]:
    source, splitter = cloudpickle.loads(shared)
    return list(splitter.pieces(source.cells_of(number, frame)))


@dataclass(frozen=True, eq=False)
class _Parcel:
    """Dask would take a list apart. This it pickles whole, and sends its arrays without a copy."""

    content: Any


class _Actor:
    def __init__(self, read: dict[str, list[Piece]]) -> None:
        self._read = read

    def start(self, message: bytes) -> None:
        """It is unpickled here, where the handles of the other actors can find this worker."""
        share, sent, peers = cloudpickle.loads(message)
        self._shard, self._read = Shard(share, self._read | sent, partial(_pull, peers)), {}

    def run(self, commands: _Parcel) -> _Parcel:
        return _Parcel(self._shard.run(commands.content))

    async def serve(self, request: _Parcel) -> _Parcel:
        """A coroutine, so that the worker answers it while its thread for actors is in `run`."""
        return _Parcel(self._shard.serve(*request.content))


def _pull(peers: Sequence[tuple[str, Any]], requests: Mapping[int, Request]) -> list[Any]:
    """From one worker to others. It must never wait for ever: later fits need this thread."""
    from distributed import get_client

    calls = [(*peers[at], peers[at][1].serve(_Parcel(each))) for at, each in requests.items()]
    found = []
    while calls:
        address, actor, call = calls[0]
        try:
            found.append(call.result(_LOOK_SECONDS).content)
            del calls[0]
        except TimeoutError:
            if actor.key not in get_client().has_what([address]).get(address, ()):
                raise OSError(f"{address} no longer has its shard") from None
    return found


class _Cluster:
    def __init__(self, client: Any, shards: int) -> None:
        self._client, self._addresses = client, check_client(client, shards)
        self._occupying = [client.submit(_occupy, workers=[a], pure=False) for a in self._addresses]
        self._futures: list[Any] = []

    def close(self) -> None:
        if self._client.status == "running":
            self._client.cancel(self._futures)  # if only released, the actors would keep them alive
        release = threading.Timer(_LINGER_SECONDS, self._occupying.clear)
        release.daemon = True
        release.start()

    def start(self, schema: Schema, divisions: dict[str, Division], threads: int) -> None:
        """Workers read the stored tables, and trade the pieces. Others are sent from here."""
        client, read, sent = self._client, {}, {}
        for name, relation in schema.relations.items():
            splitter = Splitter.of(relation, divisions)
            if relation.stored is None:
                sent[name] = splitter.pieces(relation.data.cells)
            else:
                read[name] = self._read(relation.stored, splitter)
        for shard, at in enumerate(self._addresses):
            own = {name: each[shard] for name, each in read.items()}
            self._futures.append(client.submit(_Actor, own, actor=True, workers=[at], pure=False))
        with client.as_current():
            self._actors = [self._wait(each, Stall(client)) for each in self._futures]
        read = own = {}  # so that Dask forgets the pieces
        calls, peers = [], list(zip(self._addresses, self._actors, strict=True))
        for shard, actor in enumerate(self._actors):
            share = share_of(schema, divisions, shard, threads)
            cells = {name: [next(pieces)] for name, pieces in sent.items()}
            calls.append(actor.start(cloudpickle.dumps((share, cells, peers))))
            del cells
            if sent:  # to hold one shard's cells at a time
                self._wait(calls[-1])
        list(map(self._wait, calls))

    def _read(self, cells: StoredCells, splitter: Splitter) -> list[list[Any]]:
        """For each shard, the futures of its pieces."""
        import dask

        shared = dask.delayed(cloudpickle.dumps((cells.source, splitter)), pure=True)
        split = dask.delayed(_split, nout=len(self._addresses))
        parts = [split(shared, *each) for each in enumerate(cells.partitions.tasks())]
        futures = self._client.compute([piece for part in parts for piece in part])
        return [futures[shard :: len(self._addresses)] for shard in range(len(self._addresses))]

    def exchange(self, commands: Sequence[Sequence[Command]]) -> list[Any]:
        if lost := [each for each in self._futures if each.status != "finished"]:
            raise lost_worker(OSError(f"its shard is {lost[0].status}"))
        calls = [actor.run(_Parcel(own)) for actor, own in zip(self._actors, commands, strict=True)]
        return [self._wait(call).content for call in calls]

    def _wait(self, future: Any, stall: Stall | None = None) -> Any:
        """Dask would wait for ever for a worker that has gone, since the shard is tied to it.

        A paused worker still answers an actor's calls, so only a task can ``stall``.
        """
        while True:
            try:
                return future.result(_LOOK_SECONDS)
            except TimeoutError:
                if gone := set(self._addresses) - set(self._client.nthreads()):
                    raise lost_worker(OSError(f"{gone.pop()} has left the cluster")) from None
                if stall is not None and stall.is_hopeless():
                    raise lost_worker(CancelledError()) from None
            except Exception as error:
                if isinstance(error, OSError) or is_loss(error):
                    raise lost_worker(error) from error
                raise


@contextmanager
def sharded_sweep(schema: Schema, client: Any, shards: int, threads: int) -> Iterator[ShardedSweep]:
    """The workers hold their cells until the context ends."""
    require_shardable(schema)
    divisions = {name: Division(schema, name, shards) for name in schema.blocks}
    cluster = _Cluster(client, shards)
    try:
        cluster.start(schema, divisions, threads)
        yield ShardedSweep(schema, divisions, cluster.exchange)
    finally:
        cluster.close()
