"""Leave large draws in their file, for the system to read as they are used."""

from __future__ import annotations

import mmap
import os
import zlib
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from pymc_cmf.io.arrays import Entry, read_checked

_LARGE_FILE = 64 * 2**20
_LEAST, _PIECE = 4096, 2**22  # bytes: of an array that is worth mapping, and of one read


class DrawReader:
    """``lazy`` is as in `load`. The mapping lasts as long as any array in it."""

    def __init__(self, file: BinaryIO, lazy: bool | None) -> None:
        self._file, self._verify, self._mapped = file, not lazy, None
        if lazy or (lazy is None and os.fstat(file.fileno()).st_size > _LARGE_FILE):
            with suppress(OSError):  # some file systems cannot
                self._mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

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
        """Through plain reads, which leave nothing in the process's memory."""
        self._file.seek(start)
        found = 0
        for done in range(0, size, _PIECE):
            found = zlib.crc32(self._file.read(min(_PIECE, size - done)), found)
        return found
