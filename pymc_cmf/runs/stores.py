"""Where a run's draws go: memory, or a checkpoint folder that also holds each chain's state."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock, Timeout

from pymc_cmf.runs.capacity import available_memory, require_room
from pymc_cmf.runs.chain import Chain, Plan, Record, record_layout
from pymc_cmf.runs.fingerprint import fingerprints
from pymc_cmf.schema.schema import Schema
from pymc_cmf.sweep.tuning import Tuning

FORMAT_VERSION = 1
_SHORTEN = "Ask for fewer draws, with a larger thin= to keep the chain as long"


class MemoryStore:
    def __init__(self, schema: Schema, plan: Plan, chains: int) -> None:
        cure = f"{_SHORTEN}, or write them to disk with checkpoint=folder."
        require_room(schema, chains * plan.draws, available_memory(), "memory", cure)
        self._arrays = {
            name: np.empty((chains, plan.draws, *shape), kind)
            for name, (shape, kind) in record_layout(schema).items()
        }

    def keep(self, chain: int, draw: int, record: Record) -> None:
        for name, array in self._arrays.items():
            array[chain, draw] = record[name]

    def save(self, number: int, chain: Chain) -> None:
        """Nothing outlives the process."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Each as (chain, draw, ...)."""
        return self._arrays


def chain_to_arrays(chain: Chain) -> dict[str, np.ndarray]:
    """A chain's state without pickle."""
    tuning = chain.tuning
    scalars = [chain.sweeps, tuning.sweeps, tuning.random_start, chain.rng.bit_generator.state]
    return {
        "scalars": np.array(json.dumps(scalars)),
        **{f"value::{name}": np.asarray(value) for name, value in chain.values.items()},
        **{f"tuning::{name}": array for name, array in tuning.arrays.items()},
    }


def chain_from_arrays(arrays: Mapping[str, np.ndarray]) -> Chain:
    def section(prefix: str) -> dict[str, np.ndarray]:
        names = (name for name in arrays if name.startswith(prefix))
        return {name.removeprefix(prefix): np.array(arrays[name]) for name in names}

    sweeps, tuned, random_start, generator = json.loads(str(arrays["scalars"]))
    rng = np.random.default_rng(0)
    rng.bit_generator.state = generator
    return Chain(section("value::"), Tuning(section("tuning::"), tuned, random_start), rng, sweeps)


def _replace_file(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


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
        self._folder, self._schema, self._stack = Path(path), schema, stack
        self._plan, self._chains, self._layout = plan, chains, record_layout(schema)
        self._paths = {name: self._folder / f"draws-{i}.npy" for i, name in enumerate(self._layout)}
        self._files: list[dict[str, tuple[IO[bytes], int]]] = []
        ours = {"lock", "run.partial"}
        if self._folder.exists() and not (self._folder / "run.json").exists():  # noqa: SIM102
            if self._folder.is_file() or {each.name for each in self._folder.iterdir()} - ours:
                raise ValueError(
                    f"checkpoint: {str(path)!r} exists and is not a checkpoint folder. Give a new "
                    "path, or an empty folder."
                )
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(FileLock(self._folder / "lock", timeout=0))
        except Timeout:
            raise ValueError(f"checkpoint: another run is using {str(path)!r}.") from None

    def settle_seed(self, seed: int, seed_was_given: bool) -> int:
        """Start the folder, or check that it holds this very run. Returns the run's seed."""
        settings = {**asdict(self._plan), "chains": self._chains, "random_seed": seed}
        identity = fingerprints(self._schema) | settings
        path = self._folder / "run.json"
        if not path.exists():
            room, cure = shutil.disk_usage(self._folder).free, f"{_SHORTEN}, or use another disk."
            require_room(self._schema, self._chains * self._plan.draws, room, "the disk", cure)
            content = {
                "format_version": FORMAT_VERSION,
                "run": identity,
                "draws": list(self._layout),
            }
            _replace_file(path, lambda file: file.write(json.dumps(content, indent=1).encode()))
            return seed
        try:
            content = json.loads(path.read_text())
            version, stored = content["format_version"], content["run"]
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged(error) from error
        if version > FORMAT_VERSION:
            raise ValueError(f"checkpoint: {path} is from a newer pymc_cmf. Upgrade to resume it.")
        if not seed_was_given:
            identity["random_seed"] = stored["random_seed"]
        differing = [key for key in identity | stored if identity.get(key) != stored.get(key)]
        if differing:
            said = (
                f"{key} (it has {stored[key]!r})" if key in settings else key for key in differing
            )
            raise ValueError(
                f"checkpoint: {str(self._folder)!r} was made from other data or settings: "
                f"{', '.join(said)}. Repeat the original call to resume it, or give a new path. "
                "For more draws, call extend() on the finished fit."
            )
        return stored["random_seed"]

    def resume(self, fresh: list[Chain]) -> list[Chain]:
        """The stored chains, with ``fresh`` ones where none was stored yet."""
        paths = [self._folder / f"chain-{number}.npz" for number in range(self._chains)]
        try:
            if not any(path.exists() for path in paths):
                for name, (shape, kind) in self._layout.items():
                    size = self._chains, self._plan.draws, *shape
                    np.lib.format.open_memmap(self._paths[name], "w+", kind, size)
            offsets = {name: array.offset for name, array in self.arrays().items()}
            chains = list(fresh)
            for number, path in enumerate(paths):
                if path.exists():
                    with path.open("rb") as file, np.load(file) as arrays:
                        chains[number] = chain_from_arrays(arrays)
        except (ValueError, KeyError, EOFError, FileNotFoundError, BadZipFile) as error:
            raise self._damaged(error) from error
        # Plain writes rather than a memory map, whose pages would count as this process's memory.
        self._files = [
            {
                name: (self._stack.enter_context(path.open("r+b")), offsets[name])
                for name, path in self._paths.items()
            }
            for _ in paths
        ]
        return chains

    def _damaged(self, error: Exception) -> ValueError:
        return ValueError(
            f"checkpoint: {str(self._folder)!r} is damaged ({error}). Delete it to start again."
        )

    def keep(self, chain: int, draw: int, record: Record) -> None:
        for name, (file, start) in self._files[chain].items():
            content = np.asarray(record[name], self._layout[name][1]).tobytes()
            file.seek(start + (chain * self._plan.draws + draw) * len(content))
            file.write(content)

    def save(self, number: int, chain: Chain) -> None:
        for file, _ in self._files[number].values():
            file.flush()
            os.fsync(file.fileno())
        arrays: dict[str, Any] = chain_to_arrays(chain)
        _replace_file(self._folder / f"chain-{number}.npz", lambda file: np.savez(file, **arrays))

    def arrays(self) -> dict[str, Any]:
        """Each as (chain, draw, ...), read from disk as it is used."""
        return {name: np.load(path, mmap_mode="r") for name, path in self._paths.items()}
