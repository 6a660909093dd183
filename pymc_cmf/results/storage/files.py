"""The manifest of a saved file, and the format's versions."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pymc_cmf.results.storage.arrays import (
    DamagedError,
    Entry,
    PoolReader,
    PoolWriter,
    checked,
    create_variable,
    fill,
)

FORMAT_VERSION = 1
OWN_GROUP, MANIFEST = "pymc_cmf", "manifest"
# To change the format: raise FORMAT_VERSION, and add the function that turns a manifest of the
# version before it into the new one, under that older version. Keep every older test file.
MIGRATIONS: dict[int, Callable[[Entry], Entry]] = {}


def write_manifest(file: Any, manifest: Entry, pool: PoolWriter) -> None:
    group = file.create_group(OWN_GROUP)
    pool.write(group)
    text = json.dumps(manifest, allow_nan=False, separators=(",", ":"))
    content = np.frombuffer(text.encode("ascii"), np.uint8)
    group.dimensions["manifest_byte"] = len(content)
    variable = create_variable(group, MANIFEST, ("manifest_byte",), content.dtype, compress=True)
    group.attrs["manifest_crc32"] = np.int64(fill(variable, content))
    group.attrs["format_version"] = np.int64(FORMAT_VERSION)
    group.attrs["written_by"] = f"pymc_cmf {version('pymc-cmf')}"


@contextmanager
def saved_file(path: str | os.PathLike[str]) -> Iterator[tuple[Any, Entry, PoolReader]]:
    """The open file, its manifest in today's format, and its arrays."""
    context = f"load: {os.fspath(path)!r}"
    path = Path(path).expanduser()
    if (path / "run.json").exists():
        raise ValueError(
            f"{context} is a checkpoint, not a saved fit. Repeat the call to fit() that made it."
        )
    with open(path, "rb") as raw:
        if raw.read(8) != b"\x89HDF\r\n\x1a\n":
            raise ValueError(
                f"{context} is not a saved fit: it is empty, cut short or not a netCDF-4 file. "
                "Give a file that Fit.save wrote."
            )
        try:
            with h5py.File(raw, "r") as file:
                yield file, _read_manifest(context, file), PoolReader(file[OWN_GROUP])
        except (DamagedError, OSError, KeyError, RuntimeError, OverflowError) as error:
            raise ValueError(
                f"{context} is truncated or damaged ({error}). Copy it or save it again."
            ) from error


def _read_manifest(context: str, file: Any) -> Entry:
    if OWN_GROUP not in file or "format_version" not in file[OWN_GROUP].attrs:
        raise ValueError(
            f"{context} is not a saved fit: Fit.save did not write it. If it holds the result of "
            "pm.sample, build the model again and call Fit(cmf, arviz.from_netcdf(path))."
        )
    group = file[OWN_GROUP]
    found = np.asarray(group.attrs["format_version"]).item()
    if not isinstance(found, int) or found < 1:
        raise DamagedError(f"its format version is {found!r}")
    if found > FORMAT_VERSION:
        raise ValueError(
            f"{context} has format version {found}, from a newer pymc_cmf. This one reads up to "
            f"version {FORMAT_VERSION}. Upgrade pymc_cmf to load it."
        )
    checksum = np.asarray(group.attrs["manifest_crc32"]).item()
    manifest = json.loads(checked(group[MANIFEST][()], "uint8", checksum).tobytes())
    for older in range(found, FORMAT_VERSION):
        manifest = MIGRATIONS[older](manifest)
    return manifest
