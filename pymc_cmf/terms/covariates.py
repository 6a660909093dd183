"""How covariates become numbers: a centred design, or a code for one of many levels."""

from __future__ import annotations

import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.formulas import Formula, as_text, require_levels
from pymc_cmf.data.label_types import as_labels
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples, show, spelling, warn
from pymc_cmf.features.codes import Code, _level, is_categorical
from pymc_cmf.features.encoder import FeatureEncoder, read_features

# A category with more levels is not written out as columns, so their number costs nothing.
MOST_COLUMN_LEVELS, _MOST_LISTED = 16, 64  # of those with cells, and with the unused ones
_MOST_COLUMNS = 512
_MOST_COMPARED = _MOST_COLUMNS // (MOST_COLUMN_LEVELS + 1)  # across terms, for collinearity


def _frames(tables: Sequence[Any]) -> list[pd.DataFrame]:
    return [each for each in tables if isinstance(each, pd.DataFrame)]


def _column(context: str, tables: Sequence[Any], name: Any, labels: pd.Index) -> pd.Series:
    """One covariate for each of the labels, with NaN where its table lacks the label."""
    for frame in _frames(tables):
        for column in (column for own, column in frame.items() if str(own) == str(name)):
            found = locate(as_labels(frame.index, context), labels)
            return column.reset_index(drop=True).reindex(found).set_axis(labels)
    raise ValueError(f"{context}: the covariate {name!r} is missing. Give the training columns.")


def variables_of(
    context: str, names: Collection[str], tables: Sequence[Any], labels: pd.Index
) -> pd.DataFrame:
    """Some covariates, for each of the labels."""
    return pd.DataFrame({n: _column(context, tables, n, labels) for n in names}, labels)


def formula_table(context: str, formula: Formula, variables: pd.DataFrame) -> pd.DataFrame:
    """The columns of all the terms of a formula, without its random effects."""
    terms = formula.columns(context, variables).values()
    return pd.DataFrame({n: each for term in terms for n, each in term.items()}, variables.index)


def _refuse_gaps(context: str, column: pd.Series, entity: str, cure: str) -> None:
    if column.isna().any():
        raise ValueError(
            f"{context}: the covariate {column.name!r} is missing for {entity} "
            f"{examples(column.index[column.isna()])}. {cure}"
        )


@dataclass(frozen=True, eq=False)
class Design:
    """Numbers and small categories, encoded as features are, and centred."""

    encoder: FeatureEncoder
    center: np.ndarray
    columns: tuple[Any, ...]  # those that it reads from frames
    complete: tuple[Any, ...]  # those of them that had no gap in training
    takes_others: bool  # whether it reads tables that are not frames
    limits: np.ndarray  # (2, covariate): the range of the entities that have cells
    formulas: tuple[Formula, ...] = ()  # which make its columns from the user's
    terms: dict[str, str] | None = None  # the term of the formula that each column belongs to

    @property
    def names(self) -> Sequence[str]:
        return self.encoder.names

    @property
    def varies(self) -> np.ndarray:
        """(covariate,): whether it differs between the entities that have cells."""
        return self.limits[1] > self.limits[0]

    def encode(self, context: str, tables: Sequence[Any], labels: pd.Index) -> np.ndarray:
        """(label, covariate)."""
        entity = self.encoder.entity
        for formula in self.formulas:
            variables = variables_of(context, formula.fixed_variables, tables, labels)
            tables = [formula_table(context, formula, variables), *tables]
        levels = {c.name: c.levels for c in self.encoder._codes if c.kind == "category"}
        for name in self.columns:
            column = _column(context, tables, name, labels)
            if str(name) in levels:
                own = (each.column_of(name) for each in self.formulas if name in each.factors)
                require_levels(context, next(own, name), as_text(column), levels[str(name)])
            if name in self.complete:
                _refuse_gaps(context, column, entity, "It had no gap in training, so give a value.")
        table = read_features(entity, _select(tables, self.columns, self.takes_others))
        design = self.encoder.encode(table, labels).toarray() - self.center
        low, high = self.limits
        far = (np.maximum(design - high, low - design) > high - low) & (high > low)
        for at in np.flatnonzero(far.any(axis=0)).tolist():
            warn(
                f"{context}: the covariate {self.names[at]!r} is far outside its training range "
                f"for {self.encoder.entity} {examples(labels[far[:, at]])}, so its slope is "
                "extrapolated. Check its units, and that it agrees with the other covariates."
            )
        return design


def _select(tables: Sequence[Any], columns: Sequence[Any], others: bool) -> list[Any]:
    frames, left = [], set(columns)
    for frame in _frames(tables):  # two relations may list the same column
        frames.append(frame.loc[:, frame.columns.isin(left)])
        left -= set(frame.columns)
    rest = [each for each in tables if others and not isinstance(each, pd.DataFrame)]
    return [frame for frame in frames if frame.shape[1]] + rest


@dataclass(frozen=True, eq=False)
class Levels:
    """A random effect: a category with many levels, or ``(1 | group)`` in a formula."""

    entity: str
    column: Any
    levels: pd.Index
    group: tuple[str, ...] = ()  # from a formula: the columns whose combinations are the levels

    @classmethod
    def of_group(
        cls, context: str, entity: str, group: tuple[str, ...], variables: pd.DataFrame
    ) -> Levels:
        empty = cls(entity, ":".join(group), pd.Index([]), group)
        found = empty._read(context, [variables], variables.index)
        return replace(empty, levels=pd.Index(sorted(found.unique())))

    @property
    def names(self) -> Sequence[str]:
        return [f"{self.column}={level}" for level in self.levels]

    def _read(self, context: str, tables: Sequence[Any], labels: pd.Index) -> pd.Series:
        columns = [_column(context, tables, name, labels) for name in self.group or [self.column]]
        first, *others = columns = list(map(as_text, columns)) if self.group else columns
        for column in columns:
            _refuse_gaps(context, column, self.entity, "Give it a level, such as 'unknown'.")
        return first.str.cat([each.array for each in others], ":") if others else first

    def encode(
        self, context: str, tables: Sequence[Any], labels: pd.Index, unseen: bool = True
    ) -> np.ndarray:
        """(label,): the position of each level. A new one has a negative code of its own."""
        column = self._read(context, tables, labels)
        codes = locate(self.levels, as_labels(column, context)).astype(np.int32)
        if (new := codes < 0).any():
            if not (unseen or self.group):
                raise ValueError(
                    f"{context}: the level {show(column[new].iloc[0])} of {self.column!r} was not "
                    f"seen in training. Fit it as (1 | {self.column}) in formula=, or predict "
                    "with unknown='prior'."
                )
            places, names = pd.factorize(as_text(column[new]))
            known = {spelling(str(each)): each for each in self.levels}
            if name := next((each for each in names if spelling(each) in known), None):
                warn(
                    f"{context}: {name!r} counts as a new level of {self.column!r}, though "
                    f"training had {known[spelling(name)]!r}. Spell them alike if they are one."
                )
            codes[new] = np.array([-1 - zlib.crc32(each.encode()) // 2 for each in names])[places]
        return codes


def _with_unused_levels(code: Code, columns: Mapping[Any, pd.Series]) -> Code:
    """A Categorical may list levels that only new cells will have."""
    column = next((each for name, each in columns.items() if str(name) == code.name), None)
    if code.kind != "category" or column is None or column.dtype != "category":
        return code
    listed = (level for level in map(_level, column.cat.categories) if level.strip())
    levels = tuple(dict.fromkeys([*code.levels, *listed]))
    return replace(code, levels=levels) if len(levels) <= _MOST_LISTED else code


def learn_codings(
    context: str, entity: str, tables: Sequence[Any], used: pd.Index, others: Sequence[Any]
) -> list[Design | Levels]:
    """One design for all but the categories with many levels, and then each of those.

    ``used`` are the labels that have cells. ``others`` are the tables of other terms that can take
    over what these covariates share with them.
    """
    columns, wide = _columns_of(context, entity, tables, used)
    takes_others = len(_frames(tables)) < len(tables)
    if not (columns or takes_others):
        return list(wide)
    design = _learn_design(context, entity, tables, columns, takes_others, used)
    outside = _columns_of(context, entity, others, used)[0]
    outside = {name: each for name, each in outside.items() if name not in columns}
    if outside and not takes_others and len(outside | columns) <= _MOST_COMPARED:
        both, names = [*_select(others, list(outside), False), *tables], set(map(str, outside))
        wider = _learn_design(context, entity, both, outside | columns, False, used)
        if wider.encoder.replaced - names - design.encoder.replaced:
            design = _learn_design(context, entity, both, outside | columns, False, used, names)
    return [design, *wide]


def _columns_of(
    context: str, entity: str, tables: Sequence[Any], used: pd.Index
) -> tuple[dict[Any, pd.Series], list[Levels]]:
    """The columns of frames that a design writes out, and the categories with too many levels."""
    wide, columns = [], {}
    for name, column in (item for frame in _frames(tables) for item in frame.items()):
        named = is_categorical(column.array)
        levels = column.dropna().astype("category").cat.categories if named else ()
        if len(levels) > MOST_COLUMN_LEVELS and (
            column.nunique() > _MOST_LISTED
            or _column(context, tables, name, used).nunique() > MOST_COLUMN_LEVELS
        ):
            wide.append(Levels(entity, name, as_labels(levels, f"{context}, {name!r}")))
        else:
            columns[name] = column
    return columns, wide


def _learn_design(
    context: str,
    entity: str,
    tables: Sequence[Any],
    columns: Mapping[Any, pd.Series],
    takes_others: bool,
    used: pd.Index,
    muted: Collection[str] = (),
) -> Design:
    table = read_features(entity, _select(tables, list(columns), takes_others))
    encoder = FeatureEncoder.learn_codes(entity, table)
    codes = (_with_unused_levels(code, columns) for code in encoder._codes)
    encoder = replace(encoder, _codes=tuple(codes))
    if len(encoder.names) > _MOST_COLUMNS:
        raise ValueError(
            f"{context}: they have {len(encoder.names):,} columns, and the limit is "
            f"{_MOST_COLUMNS}. Give so many as features=, which act through the factors."
        )
    encoder = encoder.with_residuals(table)
    encoder = encoder.muted(muted) if muted else encoder
    # Sorted, so that the order of the input has no effect.
    design = np.sort(encoder.encode(table, used).toarray(), axis=0)
    center = design.mean(axis=0)
    complete = tuple(name for name, each in columns.items() if each.count() == len(table.labels))
    return Design(encoder, center, tuple(columns), complete, takes_others, design[[0, -1]] - center)
