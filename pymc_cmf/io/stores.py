"""Where a run's draws go: memory, or a checkpoint folder that also holds each chain's state."""

from __future__ import annotations

import errno
import json
import math
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock, Timeout
from numpy.lib.npyio import NpzFile

from pymc_cmf.io.codec import decode, encode
from pymc_cmf.io.fingerprint import REST, fingerprints
from pymc_cmf.model.schema import Schema
from pymc_cmf.posterior.capacity import (
    address_space,
    available_memory,
    bytes_per_draw,
    require_room,
)
from pymc_cmf.posterior.runs import Plan, Record, record_layout
from pymc_cmf.sampler.transition import Chain

_UNREADABLE = ValueError, KeyError, EOFError, FileNotFoundError, BadZipFile, TokenError
_SHORTEN = "Ask for fewer draws, with a larger thin= to keep the chain as long"


class MemoryStore:
    def __init__(self, schema: Schema, draws: int, chains: int, spare: Any = None) -> None:
        if spare is None:
            cure = f"{_SHORTEN}, or write them to disk with checkpoint=folder."
            require_room(chains * draws, bytes_per_draw(schema), available_memory(), "memory", cure)
        self._arrays: dict[str, np.ndarray] = spare or {
            name: np.empty((chains, draws, *shape), kind)
            for name, (shape, kind) in record_layout(schema).items()
        }

    def keep(self, chain: int, draw: int, record: Record) -> None:
        for name, array in self._arrays.items():
            array[chain, draw] = record[name]

    def save(self, number: int, chain: Chain) -> None:
        """Do nothing, since a run in memory cannot be resumed."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Return each variable's draws as (chain, draw, ...)."""
        return self._arrays

    def shortened(self, draws: int) -> dict[str, np.ndarray]:
        """The first draws of each chain, moved together in place: a copy might not fit."""
        return {name: _gather(array, draws) for name, array in self._arrays.items()}


def _gather(array: np.ndarray, draws: int) -> np.ndarray:
    """``array[:, :draws]`` without gaps, written over the start of ``array``."""
    shape = len(array), draws, *array.shape[2:]
    gathered = array.reshape(-1)[: math.prod(shape)].reshape(shape)
    for at in np.ndindex(shape[:2]):
        gathered[at] = array[at]
    return gathered


def _replace_file(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def stored_seed(folder: str | os.PathLike[str]) -> int | None:
    """The seed of the run in a checkpoint. What is wrong with one is reported on opening it."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return int(
            json.loads(Path(folder, "run.json").expanduser().read_text())["run"]["random_seed"]
        )
    return None


class Checkpoint:
    """A folder of ``run.json``, an ``.npy`` file per variable, and an ``.npz`` file per chain.

    A chain's state is replaced atomically, and only after its draws are on disk. Draws that were
    written after the last state are simply written again on resuming.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        schema: Schema,
        plan: Plan,
        chains: int,
        stack: ExitStack,
    ) -> None:
        self._folder, self._schema, self._stack = Path(path).expanduser(), schema, stack
        self._plan, self._chains, self._layout = plan, chains, record_layout(schema)
        self._paths = {name: self._folder / f"draws-{i}.npy" for i, name in enumerate(self._layout)}
        self._files: list[dict[str, tuple[IO[bytes], int]]] = []
        # Of the run's identity and each chain's draws so far.
        self._checksums: list[int] = []
        ours = {"lock", "run.partial"}
        if self._folder.exists() and not (self._folder / "run.json").exists():  # noqa: SIM102
            if self._folder.is_file() or {each.name for each in self._folder.iterdir()} - ours:
                raise ValueError(
                    f"checkpoint: {str(path)!r} exists and is not a checkpoint folder. Give a new "
                    "path, or an empty folder."
                )
        stack.push(self._explain_full_disk)
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(FileLock(self._folder / "lock", timeout=0))
        except Timeout:
            raise ValueError(f"checkpoint: another run is using {str(path)!r}.") from None

    def _explain_full_disk(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cure = "Make room, and repeat the call: the run resumes from its checkpoint"
            raise OSError(error.errno, f"{error.strerror}. {cure}", str(self._folder)) from error

    def identify(self, seed: int, starts: list[Chain]) -> None:
        """Start the folder, or check that it holds this very run."""
        settings = {**asdict(self._plan), "chains": self._chains, "random_seed": seed}
        # Another release may sample in another way, and so could not continue these chains.
        settings["the version of pymc_cmf"] = version("pymc-cmf")
        # A sweep may leave a NumPy scalar where a chain that was read back has an array.
        values = [{name: np.asarray(each) for name, each in c.values.items()} for c in starts]
        identity = fingerprints(self._schema, values) | settings
        path = self._folder / "run.json"
        if not path.exists():
            size = self._chains * self._plan.draws, bytes_per_draw(self._schema)
            free = shutil.disk_usage(self._folder).free
            require_room(
                *size,
                free,
                f"the disk of {str(self._folder)!r}",
                f"{_SHORTEN}, or use another disk.",
            )
            # The finished fit maps the files into memory.
            require_room(*size, address_space(), "ulimit -v", f"{_SHORTEN}, or raise that limit.")
            content = {"run": identity, "draws": list(self._layout)}
            _replace_file(path, lambda file: file.write(json.dumps(content, indent=1).encode()))
        try:
            stored = dict(json.loads(path.read_text())["run"])
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged(f"run.json: {error!r}") from error
        differing = [key for key in identity | stored if identity.get(key) != stored.get(key)]
        if differing:
            differing = [key for key in differing if key != REST] or differing
            said = (
                f"{key} (it has {stored.get(key)!r})" if key in settings else key
                for key in differing
            )
            raise ValueError(
                f"checkpoint: {str(self._folder)!r} was made from other data or settings: "
                f"{', '.join(said)}. Repeat the original call to resume it, or give a new path. "
                "For more draws, call extend() on the finished fit."
            )
        self._checksums = [
            zlib.crc32(json.dumps([identity, number]).encode()) for number in range(self._chains)
        ]

    def resume(self, fresh: list[Chain]) -> list[Chain]:
        """The stored chains, with ``fresh`` ones where none was stored yet."""
        paths = [self._folder / f"chain-{number}.npz" for number in range(self._chains)]
        if not any(path.exists() for path in paths):
            for name, (shape, kind) in self._layout.items():
                size = self._chains, self._plan.draws, *shape
                np.lib.format.open_memmap(self._paths[name], "w+", kind, size)
        offsets = {name: self._offset(name) for name in self._layout}
        # Plain writes rather than a memory map, whose pages would count as this process's memory.
        self._files = [
            {
                name: (self._stack.enter_context(path.open("r+b")), offsets[name])
                for name, path in self._paths.items()
            }
            for _ in paths
        ]
        return [
            self._read_chain(number, path) if path.exists() else fresh[number]
            for number, path in enumerate(paths)
        ]

    def _offset(self, name: str) -> int:
        """Where the draws of a variable start in its file."""
        path, (shape, kind) = self._paths[name], self._layout[name]
        try:
            array = np.lib.format.open_memmap(path, "r")
        except _UNREADABLE as error:
            raise self._damaged(f"{path.name}: {error}") from error
        if array.shape != (self._chains, self._plan.draws, *shape) or array.dtype != kind:
            raise self._damaged(f"{path.name} does not hold {name!r}")
        return array.offset

    def _read_chain(self, number: int, path: Path) -> Chain:
        try:
            with path.open("rb") as file, NpzFile(file) as arrays:
                entry = json.loads(arrays["state"].tobytes())
                chain, expected = decode(entry, arrays.__getitem__)
        except _UNREADABLE as error:
            raise self._damaged(f"{path.name}: {error}") from error
        for draw in range(self._plan.draws_after(chain.sweeps)):
            for _, own, size in self._places(number, draw):
                self._checksums[number] = zlib.crc32(own.read(size), self._checksums[number])
        if self._checksums[number] != expected:
            raise self._damaged(f"the draws are not those that {path.name} was saved with")
        return chain

    def _damaged(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint: {str(self._folder)!r} is damaged ({reason}). Delete it to start again."
        )

    def _places(self, chain: int, draw: int) -> Iterator[tuple[str, IO[bytes], int]]:
        """Each variable with its file, positioned at that draw, and the draw's size in bytes."""
        for name, (file, start) in self._files[chain].items():
            shape, kind = self._layout[name]
            size = math.prod(shape) * np.dtype(kind).itemsize
            file.seek(start + (chain * self._plan.draws + draw) * size)
            yield name, file, size

    def keep(self, chain: int, draw: int, record: Record) -> None:
        for name, file, _ in self._places(chain, draw):
            content = np.asarray(record[name], self._layout[name][1]).tobytes()
            file.write(content)
            self._checksums[chain] = zlib.crc32(content, self._checksums[chain])

    def save(self, number: int, chain: Chain) -> None:
        for file, _ in self._files[number].values():
            file.flush()
            os.fsync(file.fileno())
        arrays: dict[str, Any] = {}

        def put(array: np.ndarray) -> str:
            key = f"array-{len(arrays)}"
            arrays[key] = array
            return key

        entry = encode([chain, self._checksums[number]], put)
        arrays["state"] = np.frombuffer(json.dumps(entry).encode(), np.uint8)
        _replace_file(self._folder / f"chain-{number}.npz", lambda file: np.savez(file, **arrays))

    def arrays(self) -> dict[str, Any]:
        """Map each variable's draws (chain, draw, ...) into memory."""
        for file, _ in (each for files in self._files for each in files.values()):
            file.flush()
        return {name: np.load(path, mmap_mode="r") for name, path in self._paths.items()}

    def shortened(self, draws: int) -> dict[str, np.ndarray]:
        """The first draws of each chain. They may not fit in memory, and the run must stay whole
        to be resumed, so they go to nameless files that vanish with the arrays."""
        found: dict[str, np.ndarray] = {}
        for name, array in self.arrays().items():
            with tempfile.TemporaryFile(dir=self._folder) as file:
                for at in np.ndindex(self._chains, draws):
                    file.write(array[at].tobytes())
                file.flush()
                shape = self._chains, draws, *array.shape[2:]
                found[name] = np.memmap(file, array.dtype, "r", shape=shape)
        return found
