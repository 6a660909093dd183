"""The cells of a large table that stay where they are stored, until something needs them.

One pass checks every part, and keeps the labels, the counts and a sample. That is all that a model
needs to be laid out. Each part is then read again by whoever samples it.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.util import hash_array

from pymc_cmf.data.cells import Cells, appended
from pymc_cmf.data.labels import check_label_types, extend_labels
from pymc_cmf.data.readers.partitions import MUST_STAY, Partitions
from pymc_cmf.families import Family, Ordinal

STORED_FROM = 2_000_000  # rows of the table
SAMPLE = 200_000
_PIECE = 2**20


def _label_hashes(labels: pd.Index) -> np.ndarray:
    if (array := labels.to_numpy()).dtype == object:  # pandas cannot hash all text, or mixtures
        texts = (str(each).encode(errors="surrogatepass") for each in array)
        array = np.fromiter(map(zlib.crc32, texts), np.uint64, len(array))
    return hash_array(array)


def _hashes(cells: Cells) -> Iterator[np.ndarray]:
    """Yield a hash of each cell's labels, for about a million cells at a time."""
    tables = list(map(_label_hashes, cells.labels))
    for start in range(0, len(cells), _PIECE):
        found = np.zeros(1, np.uint64)
        for table, codes in zip(tables, cells.codes, strict=True):
            found = hash_array(found + table[codes[start : start + _PIECE]])
        yield found


def sample_of(cells: Cells, share: float) -> Cells:
    """Choose about that share of the cells by their labels, so that their order has no effect."""
    chosen = (each < min(share, 1.0) * 2.0**64 for each in _hashes(cells))
    return cells.take(np.concatenate([np.empty(0, bool), *chosen]))


def _checksum(cells: Cells) -> int:
    """Hash the cells so that the checksum of several parts is the sum of their checksums."""
    total, arrays = 0, (cells.values, *cells.amounts.values())
    for number, found in enumerate(_hashes(cells)):
        for array in arrays:
            found = hash_array(found + array[number * _PIECE :][:_PIECE].view(np.uint64))
        total += int(found.sum())
    return total


def _extremes(cells: Cells, family: Family) -> Cells:
    """Keep what a sample could miss: a cell of each level, or each column's largest rate."""
    if isinstance(family, Ordinal):
        return cells.take(np.unique(cells.values, return_index=True)[1])
    if not family.log_link:
        return cells.take(np.empty(0, int))
    offset = cells.total_offset
    rates = pd.Series(cells.values if offset is None else cells.values * np.exp(-offset))
    return cells.take(rates.groupby(cells.codes[1]).idxmax().to_numpy(int))


class _Summary(NamedTuple):
    sample: Cells
    extremes: Cells
    tallies: list[np.ndarray]  # (2, label) at each end: the number of cells, and their sum
    checksum: int


def _summarise(read: Any, family: Family, share: float, _: int, frame: pd.DataFrame) -> _Summary:
    cells = read(frame)
    ends = zip(cells.codes, cells.shape, strict=True)
    tallies = [np.array([np.bincount(c, w, n) for w in (None, cells.values)]) for c, n in ends]
    return _Summary(sample_of(cells, share), _extremes(cells, family), tallies, _checksum(cells))


@dataclass(frozen=True, eq=False)
class Source:
    """How to read the parts of a table again. It is small enough to send to workers."""

    context: str
    read: Callable[[pd.DataFrame], Cells]
    checksums: Sequence[int]

    def cells_of(self, number: int, frame: pd.DataFrame) -> Cells:
        if _checksum(cells := self.read(frame)) != self.checksums[number]:
            raise ValueError(
                f"{self.context}: its table has changed since the Relation was made. {MUST_STAY}"
            )
        return cells


class StoredCells(Cells):
    """Cells that stay in storage. Using ``codes``, ``values`` or ``amounts`` loads them all.

    Attributes
    ----------
    sample : Cells
        A uniform sample, with all the labels.
    with_extremes : Cells
        That, and the cells that show the range of the values.
    sums : list of arrays of shape (label,)
        The sum of each label's values, at each end.
    """

    partitions: Partitions
    source: Source
    sample: Cells
    with_extremes: Cells
    sums: list[np.ndarray]
    _counts: list[np.ndarray]
    _count: int

    def __new__(cls, *given: Any, **fields: Any) -> Any:
        # `dataclasses.replace` asks for a changed copy, which is no longer what is stored.
        return Cells(**fields) if fields else super().__new__(cls)

    def __init__(
        self,
        context: str,
        partitions: Partitions,
        read: Callable[[pd.DataFrame], Cells],
        family: Family,
        rows: int,
        declared: Sequence[pd.Index],
    ) -> None:
        """Pass over the parts once. ``read`` gives a part's cells; ``declared`` labels lead."""
        labels, tallies = list(declared), [np.zeros((2, len(each))) for each in declared]
        samples, extremes, checksums = list[Cells](), list[Cells](), []
        # Twice as many, since some rows may be gaps.
        parts = partitions.map(partial(_summarise, read, family, 2 * SAMPLE / rows))
        for name, part in zip(partitions.names, parts, strict=True):
            for end, own in enumerate(part.sample.labels):
                differs = own.dtype != labels[end].dtype
                labels[end], at = extend_labels(labels[end], own)
                if differs:
                    check_label_types(f"{context}, {name}", labels[end])
                added = len(labels[end]) - tallies[end].shape[1]
                tallies[end] = np.pad(tallies[end], [(0, 0), (0, added)])
                tallies[end][:, at] += part.tallies[end]
            samples = [_joined(labels, [*samples, part.sample])]
            extremes = [_extremes(_joined(labels, [*extremes, part.extremes]), family)]
            checksums.append(part.checksum)
        counts = [each[0].astype(int) for each in tallies]
        sample = sample_of(samples[0], SAMPLE / max(counts[0].sum(), 1))
        vars(self).update(
            labels=tuple(labels),
            covariates={},
            partitions=partitions,
            source=Source(context, read, checksums),
            sample=sample,
            with_extremes=appended(sample, *extremes),
            sums=[each[1] for each in tallies],
            _counts=counts,
            _count=int(counts[0].sum()),
        )

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<{len(self):,} stored cells>"

    def __reduce__(self) -> tuple[Any, ...]:
        return self.whole.__reduce__()

    @property
    def amount_names(self) -> set[str]:
        return self.sample.amount_names

    def counts(self, end: int) -> np.ndarray:
        return self._counts[end]

    def parts(self) -> Iterator[Cells]:
        """Read the parts again, one at a time. Each has its own labels."""
        return self.partitions.map(self.source.cells_of)

    @cached_property
    def whole(self) -> Cells:
        return _joined(self.labels, list(self.parts()))

    codes = property(lambda self: self.whole.codes)  # type: ignore[assignment]
    values = property(lambda self: self.whole.values)  # type: ignore[assignment]
    amounts = property(lambda self: self.whole.amounts)  # type: ignore[assignment]


def _joined(labels: Sequence[pd.Index], parts: Sequence[Cells]) -> Cells:
    """The cells of all the parts, coded by their positions among these labels."""
    return appended(replace(parts[0].take(np.empty(0, int)), labels=tuple(labels)), *parts)
