"""Write a netCDF file atomically, also when the disk fills up or the user interrupts."""

from __future__ import annotations

import errno
import io
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf

from pymc_cmf.io.signals import instead_of_stopping

# Longer writes are of arrays, which HDF5 does not read back.
_LONGEST_METADATA = 2**18
# So that large arrays can be mapped into memory where they lie.
_ALIGNED: dict[str, Any] = {"alignment_threshold": 4096, "alignment_interval": 64}


class _UnfailingFile(io.RawIOBase):
    """A file whose writes never fail, since after a failure HDF5 may crash the process.

    So the first error is kept for later, and what follows it is written to memory.
    """

    def __init__(self, file: io.FileIO) -> None:
        self.error: BaseException | None = None
        self._file, self._position, self._size = file, 0, 0
        self._unwritten: list[tuple[int, bytes]] = []

    def interrupt(self) -> None:
        self.error = KeyboardInterrupt()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, content: Any) -> int:
        view, done = memoryview(content).cast("B"), 0
        try:
            while self.error is None and done < len(view):
                self._file.seek(self._position + done)
                done += self._file.write(view[done:])
        except OSError as error:
            self.error = error.with_traceback(None)  # its frames refer to HDF5's buffer
        if done < len(view) <= _LONGEST_METADATA:
            self._unwritten.append((self._position, bytes(view)))
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        self._file.seek(start)
        view[:] = self._file.read(len(view)).ljust(len(view), b"\0")
        for at, content in self._unwritten:
            low, high = max(at, start), min(at + len(content), start + len(view))
            if low < high:
                view[low - start : high - start] = content[low - at : high - at]
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self.error = self.error or error
        return self._size


@contextmanager
def new_file(path: str | os.PathLike[str]) -> Iterator[Any]:
    """A netCDF file that takes the place of ``path`` only once it is whole."""
    target = Path(os.path.realpath(os.path.expanduser(path)))  # so that a link stays a link
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "save needs a file's name, not a folder", str(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "save: there is no such folder", str(target.parent))
    if target.exists() and not target.is_file():
        raise ValueError(f"save: {str(path)!r} is not an ordinary file. Give another path.")
    partial = target.with_name(f".pymc_cmf-{secrets.token_hex(8)}.partial")
    try:
        with io.FileIO(partial, "x+") as raw:
            if target.exists():
                shutil.copymode(target, partial)
            guarded = _UnfailingFile(raw)
            with instead_of_stopping(guarded.interrupt):
                try:
                    with h5netcdf.File(guarded, "w", **_ALIGNED) as file:
                        yield file
                finally:
                    if guarded.error is not None:
                        raise guarded.error
            os.fsync(raw.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"save: {error.strerror or error}", os.fspath(path)) from error
    finally:
        partial.unlink(missing_ok=True)
