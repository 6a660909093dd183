"""Turn an entity type's features into a scaled sparse design matrix with groups of columns."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples, suggestion, warn
from pymc_cmf.features.bases import Basis, BasisSource
from pymc_cmf.features.codes import (
    Code,
    Entries,
    encode_block,
    encode_column,
    learn_column,
    root_mean_square,
)
from pymc_cmf.features.collinearity import residual_basis
from pymc_cmf.features.table import FeatureTable, read_features

__all__ = ["FeatureEncoder", "FeatureTable", "implicit_features", "read_features"]

# Beyond this many, the numeric columns of a table share one shrinkage instead of learning one each.
_MAX_NUMERIC_GROUPS = 16
_NUMERIC = ("number", "date", "duration")
# Numbers are not checked for collinearity with a category of more columns.
_MOST_LEVELS = 17
# A residual of so many standard deviations, in a row with a gap, comes from the gap.
_BROKEN_RESIDUAL = 4


@dataclass(frozen=True, repr=False)
class FeatureEncoder:
    """The encoding learned from a training table, to apply to that table and to new ones."""

    entity: str
    group_names: tuple[str, ...]
    _codes: tuple[Code, ...]
    _code_groups: tuple[int, ...]
    _group_norms: tuple[float, ...]
    bases: tuple[Basis, ...] = ()  # their columns and groups follow those of the tables
    # (table column, table column), if any is nearly collinear. See `features.collinearity`.
    residuals: sparse.csr_array | None = field(default=None, compare=False)

    @classmethod
    def learn(
        cls, entity: str, table: FeatureTable, labels: pd.Index | None = None
    ) -> "FeatureEncoder":
        """Learn levels, centres, scales and groups. The order of the rows has no effect.

        ``labels`` are all that will be trained, if the table may lack some.
        """
        plain = cls.learn_codes(entity, replace(table, bases=()))
        # Many numbers, such as an embedding, predict best when shrunk as they are.
        if sum(code.kind in _NUMERIC for code in plain._codes) <= _MAX_NUMERIC_GROUPS:
            plain = plain.with_residuals(table)
        trained = table.labels if labels is None else labels
        bases = tuple(_learn_basis(entity, source, trained) for source in table.bases)
        names = [*plain.group_names, *(name for each in bases for name, _ in each.groups)]
        return replace(plain, group_names=_made_unique(names), bases=bases)

    @classmethod
    def learn_codes(cls, entity: str, table: FeatureTable) -> "FeatureEncoder":
        """Learn how to encode each column of a table by itself."""
        context = f"features of {entity!r}"
        codes = [learn_column(context, column) for column in table.columns]
        if constant := [code.name for code in codes if code.spread == 0]:
            warn(
                f"{context}: {len(constant)} constant or empty column(s) encode as zeros: "
                f"{examples(constant)}. Drop them to silence this warning."
            )
        codes += [
            Code(block.name, "sparse", bool((block.rows < 0).any()), block.columns)
            for block in table.blocks
        ]
        chosen = [column.group for column in table.columns] + [b.group for b in table.blocks]
        groups = _group(codes, chosen, [column.table for column in table.columns])
        unscaled = cls(
            entity,
            _made_unique(name for _, name in groups),
            tuple(code for members in groups.values() for code in members),
            tuple(group for group, members in enumerate(groups.values()) for _ in members),
            (1.0,) * len(groups),
        )
        if not groups:
            return unscaled
        design = unscaled.encode(table, table.labels).tocsc()
        starts = design.indptr[np.searchsorted(unscaled.groups, np.arange(1, len(groups)))]
        norms = [root_mean_square(x, len(table.labels)) for x in np.split(design.data, starts)]
        return replace(unscaled, _group_norms=tuple(norm or 1.0 for norm in norms))

    def with_residuals(self, table: FeatureTable) -> "FeatureEncoder":
        """An encoder that gives each nearly collinear number as its residual on other columns."""
        levels, numbers = [], []
        for code, at, _ in self.table_columns():
            own = list(range(at.start, at.stop))
            if code.kind in _NUMERIC:
                numbers.append(own.pop(0))
            if code.kind != "sparse" and code.width <= _MOST_LEVELS:
                levels += own
        if not numbers or len(levels + numbers) == 1:
            return self
        design = self._encode_codes(table, table.labels)[0]
        return replace(self, residuals=residual_basis(design, np.array(levels), np.array(numbers)))

    @property
    def replaced(self) -> set[str]:
        """The names of the numbers that are encoded as residuals."""
        scales = np.ones(self.table_width) if self.residuals is None else self.residuals.diagonal()
        return {code.name for code, at, _ in self.table_columns() if scales[at.start] > 1}

    def muted(self, names: Collection[str]) -> "FeatureEncoder":
        """An encoder in which these columns are zero, and only serve the others' residuals."""
        kept = [np.full(code.width, float(code.name not in names)) for code in self._codes]
        return replace(self, residuals=self.residuals @ sparse.diags_array(np.concatenate(kept)))

    def table_columns(self) -> Iterator[tuple[Code, slice, float]]:
        """Yield each column's code, its slice of the design, and its group's divisor."""
        start = 0
        for code, group in zip(self._codes, self._code_groups, strict=True):
            yield code, slice(start, start := start + code.width), self._group_norms[group]

    def own_weights(self, weights: np.ndarray, axis: int) -> np.ndarray:
        """Turn weights of the encoded columns into those of the standardised columns themselves."""
        if self.residuals is None:
            return weights
        first = np.moveaxis(weights, axis, 0)[: self.table_width]
        found = self.residuals @ first.reshape(len(first), -1)
        return np.moveaxis(found.reshape(first.shape), 0, axis)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A unique name for each encoded column."""
        plain = [name for code in self._codes for name in code.names]
        groups = zip(self.group_names[len(self._group_norms) :], self._basis_sizes, strict=True)
        return _made_unique(plain + [f"{name}[{j}]" for name, size in groups for j in range(size)])

    @property
    def _basis_sizes(self) -> list[int]:
        return [size for basis in self.bases for size in basis.sizes]

    @property
    def table_width(self) -> int:
        """The number of encoded columns that come from tables. Those of the bases follow."""
        return sum(code.width for code in self._codes)

    @property
    def columns(self) -> set[str]:
        """The names of the training table's dense columns."""
        return {code.name for code in self._codes if code.kind != "sparse"}

    @property
    def groups(self) -> np.ndarray:
        """Each encoded column's position in `group_names`: non-decreasing, of shape (p,)."""
        groups = [*self._code_groups, *range(len(self._group_norms), len(self.group_names))]
        return np.repeat(groups, [code.width for code in self._codes] + self._basis_sizes)

    def encode(self, table: FeatureTable | None, labels: pd.Index) -> sparse.csr_array:
        """Return the design matrix of shape (len(labels), p); a label with no row is all gaps."""
        return self.encode_with_leftover(table, labels)[0]

    def encode_with_leftover(
        self, table: FeatureTable | None, labels: pd.Index
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the design, and the leftovers (label, group) that no trained weight covers.

        That is what lies outside the trained bases, or is unknown in a table.
        """
        context, sources = f"features of {self.entity!r}", self._sources(table)
        found = [self._encode_codes(table, labels)]
        found += [each.encode(context, sources.get(each), labels) for each in self.bases]
        designs, leftovers = zip(*found, strict=True)
        return sparse.csr_array(sparse.hstack(designs, format="csr")), np.hstack(leftovers)

    def grown(
        self, table: FeatureTable | None, labels: pd.Index, design: Any, leftover: np.ndarray
    ) -> tuple["FeatureEncoder", sparse.csr_array]:
        """Extend the bases and the design to reach the new entities among the encoded labels."""
        context, sources = f"features of {self.entity!r}", self._sources(table)
        column, group = self.table_width, len(self._group_norms)
        bases, pieces = list[Any](), [design[:, :column]]
        for basis in self.bases:
            columns = slice(column, column := column + sum(basis.sizes))
            groups = slice(group, group := group + len(basis.sizes))
            own = design[:, columns], leftover[:, groups]
            larger, piece = basis.grown(context, sources.get(basis), labels, *own)
            bases, pieces = [*bases, larger], [*pieces, piece]
        return replace(self, bases=tuple(bases)), sparse.hstack(pieces, format="csr")

    def _sources(self, table: FeatureTable | None) -> dict[Basis, BasisSource]:
        """Pair each trained basis with the source that has its columns, or the last of its kind."""
        if table is None:
            return {}
        trained = sorted(basis.kind for basis in self.bases)
        if (given := sorted(source._kind for source in table.bases)) != trained:
            before, now = (" and ".join(each) or "only tables" for each in (trained, given))
            raise ValueError(
                f"features of {self.entity!r}: training had {before}, but these have {now}. Give "
                "them in the form that they had in training, with a row of NaN where unknown."
            )
        paired, left = {}, list(table.bases)
        for basis in self.bases:
            if source := next((x for x in left if x._kind == basis.kind and basis.reads(x)), None):
                paired[basis] = source
                left.remove(source)
        for basis in (basis for basis in self.bases if basis not in paired):
            paired[basis], *others = (source for source in left if source._kind == basis.kind)
            if others:
                names = [each.name for each in self.bases if each.kind == basis.kind]
                raise ValueError(
                    f"features of {self.entity!r}: {paired[basis]!r} is none of those of training, "
                    f"which were over {examples(names, 6)}. Name its columns as they were there."
                )
        return paired

    def _encode_codes(
        self, table: FeatureTable | None, labels: pd.Index
    ) -> tuple[sparse.csr_array, np.ndarray]:
        none = np.empty(0, dtype=int)
        rows, cols, values = [none], [none], [np.empty(0)]
        has_gap, all_gaps = np.zeros(len(labels), bool), np.ones(len(labels), bool)
        sizes = np.bincount(np.array(self._code_groups, int))
        unknown = np.zeros((len(labels), len(sizes)))
        for (code, at, norm), group, (i, j, x, gaps) in zip(
            self.table_columns(), self._code_groups, self._entries(table, labels), strict=True
        ):
            marked = np.flatnonzero(gaps & code.has_gaps)
            rows += [i, marked]
            cols += [at.start + j, np.full(len(marked), at.stop - 1)]
            values += [x / norm, np.full(len(marked), 1 / norm)]
            has_gap, all_gaps = has_gap | gaps, all_gaps & gaps
            if not code.has_gaps:  # or else training has seen such entities, and allows for them
                unknown[gaps, group] += 1 / sizes[group]
        unknown[all_gaps] = 1
        design = sparse.csr_array(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(cols))),
            shape=(len(labels), self.table_width),
        )
        if self.residuals is not None:
            design = (design @ self.residuals).sorted_indices()
            suspect = has_gap.repeat(np.diff(design.indptr))
            suspect &= self.residuals.diagonal()[design.indices] != 1
            design.data[suspect & (np.abs(design.data) > _BROKEN_RESIDUAL)] = 0
        design.eliminate_zeros()
        return design, unknown

    def _entries(self, table: FeatureTable | None, labels: pd.Index) -> list[Entries]:
        if table is None:
            none = np.empty(0, dtype=int)
            return [(none, none, none, np.ones(len(labels), dtype=bool))] * len(self._codes)
        context = f"features of {self.entity!r}"
        self._check_columns(context, table)
        found = locate(table.labels, labels)
        columns = {column.name: column for column in table.columns}
        blocks = {name: block for block in table.blocks for name in block.columns}
        entries = []
        for code in self._codes:
            if code.kind != "sparse":
                column = columns[code.name]
                rows = np.where(found < 0, -1, column.rows[found])
                entries.append(encode_column(context, code, column, rows))
                continue
            block = blocks[code.levels[0]]
            if block.columns != code.levels and set(block.columns) != set(code.levels):
                raise ValueError(
                    f"{context}: the sparse columns {examples(code.levels)} were one table in "
                    "training. Split the tables in the same way."
                )
            rows = np.where(found < 0, -1, block.rows[found])
            entries.append(encode_block(code, block.columns, block.values, rows))
        return entries

    def _check_columns(self, context: str, table: FeatureTable) -> None:
        trained = {code.name: "dense" for code in self._codes if code.kind != "sparse"}
        trained |= {n: "sparse" for c in self._codes if c.kind == "sparse" for n in c.levels}
        given = {column.name: "dense" for column in table.columns}
        given |= {name: "sparse" for block in table.blocks for name in block.columns}
        if given == trained:
            return
        extra = [name for name in given if name not in trained]
        if missing := [name for name in trained if name not in given]:
            raise ValueError(
                f"{context}: {len(missing)} training column(s) are missing: {examples(missing)}."
                f"{suggestion(missing[0], extra[:1000]).replace('Did you mean', 'Is it')} Give "
                "the same columns as in training, with NaN where a value is unknown."
            )
        if extra:
            raise ValueError(
                f"{context}: {len(extra)} column(s) were not in training: {examples(extra)}. "
                "Drop them, or fit again with them."
            )
        name = next(name for name in given if given[name] != trained[name])
        raise ValueError(
            f"{context}: column {name!r} was {trained[name]} in training but is {given[name]} "
            f"now. Make it {trained[name]}."
        )


def implicit_features(
    own: np.ndarray, partner: np.ndarray, n_own: int, n_partner: int
) -> sparse.csr_array:
    """Return each entity's pattern of cells, divided by the square root of their count.

    Parameters
    ----------
    own, partner : int array of shape (n_cells,)
        The two ends of each cell. A pair that repeats counts once.
    n_own, n_partner : int
        The shape of the result.
    """
    pattern = sparse.csr_array((np.ones(len(own)), (own, partner)), shape=(n_own, n_partner))
    counts = np.diff(pattern.indptr)
    pattern.data = 1 / np.sqrt(np.repeat(counts, counts))
    return pattern


def _learn_basis(entity: str, source: BasisSource, labels: pd.Index) -> Basis:
    context, filled = f"features of {entity!r}", source._filled()
    if filled._frame.empty:
        raise ValueError(f"{context}: {source!r} holds only gaps. Leave it out.")
    if len(unplaced := labels[locate(filled._frame.index, labels) < 0]):
        warn(
            f"{context}: {source._kind} says nothing of {len(unplaced):,} label(s), which count as "
            f"far from all others: {examples(unplaced)}."
        )
    return filled._learn(context, unplaced)


def _group(
    codes: list[Code], chosen: list[str | None], tables: list[int]
) -> dict[tuple[str, str], list[Code]]:
    """Gather the codes by (origin, name), so that a column named "boolean" stays apart."""
    n_numeric = sum(c.kind in _NUMERIC and g is None for c, g in zip(codes, chosen, strict=True))
    groups: dict[tuple[str, str], list[Code]] = {}
    pools: dict[int, str] = {}
    for at, (code, group) in enumerate(zip(codes, chosen, strict=True)):
        if group is not None:
            key = "chosen", group
        elif code.kind == "boolean":
            key = "pooled", "boolean"
        elif code.kind in (*_NUMERIC, "empty") and n_numeric > _MAX_NUMERIC_GROUPS:
            name = f"numeric_{len(pools) + 1}" if pools else "numeric"
            key = "pooled", pools.setdefault(tables[at], name)
        else:
            key = code.kind, code.name
        groups.setdefault(key, []).append(code)
    return groups


def _made_unique(names: Iterable[str]) -> tuple[str, ...]:
    unique: dict[str, None] = {}
    for name in names:
        candidate, count = name, 1
        while candidate in unique:
            count += 1
            candidate = f"{name} ({count})"
        unique[candidate] = None
    return tuple(unique)
