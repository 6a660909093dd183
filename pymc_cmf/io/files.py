"""The manifest of a saved file, and the format's versions."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from pymc_cmf.io import version_1, version_2
from pymc_cmf.io.arrays import Entry, Pool, checksum, packing, read_checked
from pymc_cmf.io.codec import decode_plain
from pymc_cmf.io.families import RefusalError
from pymc_cmf.io.groups import MANIFEST, OWN_GROUP
from pymc_cmf.io.mapping import DrawReader, is_large, private_copy
from pymc_cmf.io.records import Record

FORMAT_VERSION = 3
# To change a released format, raise FORMAT_VERSION, and add the function that turns a fit of the
# version before it into the new one, under that older version. Keep every older test file.
MIGRATIONS: dict[int, Callable[[Record], Record]] = {2: version_2.migrate}


def write_manifest(group: Any, manifest: Entry) -> None:
    text = json.dumps(manifest, allow_nan=False, separators=(",", ":"))
    content = np.frombuffer(text.encode("ascii"), np.uint8)
    group.dimensions["manifest_byte"] = len(content)
    group.create_variable(MANIFEST, ("manifest_byte",), data=content, **packing(len(content)))
    group.attrs["manifest_crc32"] = np.int64(checksum(content))
    group.attrs["format_version"] = np.int64(FORMAT_VERSION)
    group.attrs["written_by"] = f"pymc_cmf {version('pymc-cmf')}"


@contextmanager
def saved_file(
    path: str | os.PathLike[str], lazy: bool | None = False
) -> Iterator[tuple[Any, Entry, Pool, DrawReader]]:
    """The open file, its manifest, its arrays, and the reader of its draws.

    The manifest's "fit" is a `Record` in today's format, whatever the version of the file.
    """
    context = f"load: {os.fspath(path)!r}"
    path = Path(path).expanduser()
    if (path / "run.json").exists():
        raise ValueError(
            f"{context} is a checkpoint, not a saved fit. Repeat the call to fit() that made it."
        )
    with ExitStack() as stack:
        raw: IO[bytes] = stack.enter_context(open(path, "rb"))
        if raw.read(8) != b"\x89HDF\r\n\x1a\n":
            raise ValueError(
                f"{context} is not a saved fit: it is empty, cut short or not a netCDF-4 file. "
                "Give a file that Fit.save wrote."
            )
        if lazy is None and is_large(raw):
            raw = stack.enter_context(private_copy(raw))
        try:
            with h5py.File(raw, "r") as file:
                yield (
                    file,
                    _read_manifest(context, file),
                    Pool(file[OWN_GROUP]),
                    DrawReader(raw, lazy),
                )
        except (RefusalError, MemoryError):
            raise
        except Exception as error:  # A wrong entry can fail in any way.
            raise ValueError(
                f"{context} is truncated or damaged ({type(error).__name__}: {error}). Copy it "
                "or save it again. If a newer pymc_cmf saved it, upgrade."
            ) from error


def _read_manifest(context: str, file: Any) -> Entry:
    if OWN_GROUP not in file or "format_version" not in file[OWN_GROUP].attrs:
        raise RefusalError(
            f"{context} is not a saved fit: Fit.save did not write it. If it holds the result of "
            "pm.sample, build the model again and call Fit(cmf, arviz.from_netcdf(path))."
        )
    group = file[OWN_GROUP]
    found = np.asarray(group.attrs["format_version"]).item()
    if not isinstance(found, int) or found < 1:
        raise OSError(f"its format version is {found!r}")
    if found > FORMAT_VERSION:
        raise RefusalError(
            f"{context} has format version {found}, from a newer pymc_cmf. This one reads up to "
            f"version {FORMAT_VERSION}. Upgrade pymc_cmf to load it."
        )
    entry = {"dtype": "uint8", "crc32": np.asarray(group.attrs["manifest_crc32"]).item()}
    manifest = json.loads(read_checked(group[MANIFEST], entry).tobytes())
    if found == 1:
        manifest = version_1.migrate(manifest)
    if found <= 2:
        manifest = version_2.rename(manifest)
    fit = decode_plain({"fit": manifest["fit"]}, Pool(group).get)
    for older in range(max(found, 2), FORMAT_VERSION):
        fit = MIGRATIONS[older](fit)
    return manifest | {"fit": fit}
