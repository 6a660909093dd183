"""Leave large draws on disk, for the system to read as they are used."""

from __future__ import annotations

import mmap
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import h5py
import numpy as np

from pymc_cmf.io.arrays import Entry, read_checked

_LARGE_FILE = 64 * 2**20
_LEAST, _PIECE = 4096, 2**22  # bytes: of an array that is worth mapping, and of one read


class _Mapping(mmap.mmap):
    guard: h5py.File  # HDF5 refuses to write over a file that it has open


@contextmanager
def private_copy(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """A copy without a name, which nobody can write to, and which vanishes with its last use."""
    with tempfile.TemporaryFile() as copy:
        file.seek(0)
        try:
            shutil.copyfileobj(file, copy, _PIECE)
            copy.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"load: {error.strerror}, while copying the draws to a temporary file. Set TMPDIR "
                "to a folder with more room, or pass lazy=False or lazy=True",
                tempfile.gettempdir(),
            ) from error
        yield copy


def is_large(file: IO[bytes]) -> bool:
    return os.fstat(file.fileno()).st_size > _LARGE_FILE


class DrawReader:
    """Reads draws, or maps them into memory, as ``lazy`` asks in `load`."""

    def __init__(self, file: IO[bytes], lazy: bool | None) -> None:
        self._file, self._verify, self._mapped = file, not lazy, None
        if lazy or (lazy is None and is_large(file)):
            with suppress(OSError):  # some file systems cannot
                self._mapped = _Mapping(file.fileno(), 0, access=mmap.ACCESS_READ)
                if lazy:
                    self._mapped.guard = h5py.File(file.name, "r")

    def __call__(self, variable: Any, entry: Entry) -> np.ndarray:
        start = variable.id.get_offset()  # None unless it lies in one piece, as it is
        plain = variable.dtype == np.dtype(entry["dtype"]) and variable.nbytes >= _LEAST
        if self._mapped is None or not plain or start is None or start % variable.dtype.alignment:
            return read_checked(variable, entry)
        array = np.frombuffer(self._mapped, variable.dtype, variable.size, start)
        if self._verify and self._checksum(start, variable.nbytes) != entry["crc32"]:
            raise OSError("a checksum does not match")
        return array.reshape(variable.shape)

    def _checksum(self, start: int, size: int) -> int:
        """Checksum a stretch of the file by plain reads, which leave none of it in memory."""
        self._file.seek(start)
        found = 0
        for done in range(0, size, _PIECE):
            found = zlib.crc32(self._file.read(min(_PIECE, size - done)), found)
        return found
