"""Slopes: fixed covariates times coefficients that are common, and that vary by entity."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.formulas import Formula
from pymc_cmf.data.labels import locate, unknown_labels
from pymc_cmf.data.left_out import LeftOut
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import Slopes, labels_in
from pymc_cmf.families import Normal
from pymc_cmf.priors import Diagonal, Prior, Spherical
from pymc_cmf.priors.base import hashed_normals
from pymc_cmf.terms.covariates import Design, Levels, formula_table, learn_codings, variables_of
from pymc_cmf.terms.intercepts import LEFT_BY_COVARIATES, Intercepts
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.term import (
    Coefficient,
    Lookup,
    Positions,
    Term,
    TermContext,
    TermSpec,
    Unknowns,
)

# Levels may be few. With three, a shape of 0.5 would make 90% intervals at a new one cover 80%.
_RANDOM_EFFECT = Spherical(0.25, LEFT_BY_COVARIATES["beta"])
_DEVIATIONS: tuple[Prior, float] = Diagonal(1.5, 0.02), 5.0  # and the scale for their traits


@dataclass(frozen=True, eq=False)
class Covariates:
    """An operand that is fixed: a row for each entity at one end, or else for each cell.

    The cells' own are an axis of their own, under this name, which holds the encoded values.
    """

    name: str
    entity: str | None
    coding: Design | Levels
    table: np.ndarray | None  # encoded, for the trained entities
    listed: np.ndarray | None  # (entity,): whether the user's table has it
    left_out: bool = False  # whether a file has blanked the table, so that a fold-in may correct it

    def encoded(self, lookup: Lookup, at: Any) -> np.ndarray:
        if self.table is None or self.entity is None:
            return at
        trained = isinstance(at, slice) or (
            at.max(initial=0) < len(self.table) and not self.left_out
        )
        return self.table[at] if trained else lookup(self.name, self.entity, at)

    def rows(self, lookup: Lookup, at: Any) -> np.ndarray:
        """(item, covariate)."""
        encoded = self.encoded(lookup, at)
        if isinstance(self.coding, Levels):
            return (encoded[:, None] == np.arange(len(self.coding.levels))).astype(float)
        return encoded

    def of_cells(self, context: str, cells: Cells, unseen: bool = False) -> np.ndarray:
        """Encode the covariates that the cells bring."""
        frame = pd.DataFrame(cells.covariates, pd.RangeIndex(len(cells)))
        coding, given = self.coding, (context, [frame], frame.index)
        if isinstance(coding, Levels):
            return coding.encode(*given, unseen) if len(cells) else np.empty(0)
        return coding.encode(*given) if len(cells) else np.empty((0, len(coding.names)))


@dataclass(frozen=True, eq=False)
class LevelTerm(Term):
    """``effects[level]`` or ``effects[entity, level]``: a one-hot product, as a gather."""

    effects: Part = field(kw_only=True)
    axis: Any = field(kw_only=True)  # of the covariate
    by: int | None = field(kw_only=True)
    gathers = True

    def index(self, lookup: Lookup, positions: Positions) -> Any:
        """Where each item's effect stands in `effects`."""
        codes = self.operands[self.axis].encoded(lookup, positions[self.axis])
        return codes if self.by is None else (positions[self.by], codes)

    def total(self, values: Values, lookup: Lookup, positions: Positions, unit: float) -> Any:
        return unit * lookup(self.effects.name, self.effects.entity, self.index(lookup, positions))

    def without_new_levels(self, index: np.ndarray) -> Any:
        """An `index` that has the first level in the place of each new one."""
        return index.clip(0) if self.by is None else tuple(index.clip(0))

    def of_new_levels(self, values: Values, index: Any) -> np.ndarray:
        """Effects (draw, item) from the prior, for levels that the fit has not seen.

        The random numbers are a hash of the draw, the level and the entity. So all the cells of a
        new level share its effect, in every call and in every subset of the draws.
        """
        sd, effects = values[self.effects.named("sd")], values[self.effects.name]
        first = effects.reshape(len(effects), -1)[:, :1].astype(np.float32).view(np.uint32)
        return sd[:, None] * hashed_normals(first, *np.atleast_2d(index))


@dataclass(frozen=True, eq=False)
class Regression(TermSpec):
    """``covariates @ (slope + deviation[entity at the end by])``.

    ``slope`` is ``Normal(0, sd)``, or has the ``prior`` if it is the effect of many levels. The
    deviations have the ``prior``, and a ``trait_scale`` widens that of their features' weights.
    """

    suffix: str  # of its names, to tell it from the relation's others
    of: int | None
    by: int | None
    coding: Design | Levels
    table: np.ndarray | None
    listed: np.ndarray | None
    sd: float
    prior: Prior
    trait_scale: float | None = None

    @classmethod
    def settle(cls, context: TermContext) -> list[Regression]:
        data = context.data
        found: list[Regression] = []
        what = f"{data.context}, slopes"
        for slopes in data.slopes:
            of, by = (
                e if e is None else data.label_columns.index(e) for e in (slopes.of, slopes.by)
            )
            tables, listed = tables_of(data, slopes), None
            others = [t for each in _absorbing(data, slopes) for t in tables_of(data, each)]
            used = with_cells(data, of, tables)
            if of is not None:
                labels = context.labels[data.entities[of]]
                listed = locate(labels_in(data.entities[of], tables), labels) >= 0
                if len(lacking := used[locate(labels[listed], used) < 0]):
                    cure = "They have cells, so add them to the table of covariates."
                    raise unknown_labels(what, data.entities[of], labels[listed], lacking, cure)
            entity = "cell" if of is None else data.entities[of]
            for coding in _codings(what, entity, data, slopes, used):
                table = None
                if listed is not None:
                    encoded = coding.encode(what, [*tables, *others], labels[listed])
                    table = np.zeros((len(labels), *encoded.shape[1:]), encoded.dtype)
                    table[listed] = encoded
                priors = (_RANDOM_EFFECT, None) if isinstance(coding, Levels) else _DEVIATIONS
                suffix = f"_{len(found) + 1}" if found else ""
                found.append(cls(suffix, of, by, coding, table, listed, 1.5, *priors))
        return found

    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        dim = unknowns.dim(f"covariate{self.suffix}", self.coding.names)
        stem = f"slope{self.suffix}"
        entity = None if self.of is None else unknowns.data.entities[self.of]
        left_out = isinstance(unknowns.data.listed, LeftOut)
        covariates = Covariates(dim, entity, self.coding, self.table, self.listed, left_out)
        axis, width = dim if self.of is None else self.of, len(self.coding.names)
        wide, common = isinstance(self.coding, Levels), {axis: covariates}
        if wide:
            effects = unknowns.levels(stem, self.prior, dim)
            terms: list[Term] = [LevelTerm(width, common, effects=effects, axis=axis, by=None)]
        else:
            terms = [Term(width, common, Coefficient(unknowns.named(stem), self.sd, dim))]
        if self.by is not None:
            part = unknowns.part(self.by, stem, self.prior, dim, not wide, self.trait_scale)
            operands = common | {self.by: part}
            if wide:
                terms.append(LevelTerm(width, operands, effects=part, axis=axis, by=self.by))
            else:
                terms.append(Term(width, operands))
        return terms


def for_precise_data(context: TermContext, terms: Sequence[TermSpec]) -> Iterator[TermSpec]:
    """The terms, with a lower scale for `LEFT_BY_COVARIATES` if covariates leave very little."""
    scale = max(0.1 * _share_left(context, terms), 1e-6)
    for term in terms:
        if (
            isinstance(term, Intercepts | Regression)
            and isinstance(prior := term.prior, Spherical)
            and scale < prior.beta == LEFT_BY_COVARIATES["beta"]
        ):
            term = replace(term, prior=replace(prior, beta=scale))
        yield term


def _share_left(context: TermContext, terms: Sequence[TermSpec]) -> float:
    """The mean share of variance that least squares leaves in some columns of Normal data, or 1."""
    data = context.data
    designs: list[Any] = [
        t for t in terms if isinstance(t, Regression) and t.table is not None and t.table.ndim == 2
    ]
    if not designs or not isinstance(context.family, Normal) or data.coverage.implied:
        return 1.0
    of, by, cells, shares = designs[0].of, designs[0].by, data.cells, []
    table = np.hstack([each.table for each in designs if each.of == of])
    rows = locate(context.labels[data.entities[of]], cells.labels[of])
    columns = cells.codes[int(of == 0) if by is None else by]
    for column in _at_most(20, np.unique(columns)):
        at = _at_most(1000, np.flatnonzero(columns == column))
        x, y = np.c_[np.ones(len(at)), table[rows[cells.codes[of][at]]]], cells.values[at]
        if (spare := len(at) - x.shape[1]) >= 5 and y.var() > 0:
            left = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
            shares.append(left @ left / spare / y.var(ddof=1))
    return float(np.mean(shares or 1.0))


def _at_most(count: int, items: np.ndarray) -> np.ndarray:
    return items[:: len(items) // count + 1]


def tables_of(data: RelationData, slopes: Slopes) -> list[Any]:
    """The user's covariates, by entity or by cell."""
    if slopes.of is not None:
        return list(slopes.covariates)
    return [pd.DataFrame({name: data.cells.covariates[name] for name in slopes.covariates})]


def with_cells(data: RelationData, of: int | None, tables: Sequence[Any]) -> pd.Index:
    """The labels of covariates that have cells. Others are listed only to be predicted."""
    if of is None:
        return tables[0].index
    labels = data.cells.labels[of]
    return labels if data.coverage.implied else labels[np.unique(data.cells.codes[of])]


def _codings(
    context: str, entity: str, data: RelationData, slopes: Slopes, used: pd.Index
) -> list[Design | Levels]:
    """The design of one `Slopes`, and then its random effects."""
    every = slopes, *_absorbing(data, slopes)
    read = [_Read.of(context, entity, data, each, used) for each in every]
    others = [t for each in read[1:] for t in each.tables if isinstance(t, pd.DataFrame)]
    formulas = tuple(each.formula for each in read if each.formula)
    tables, formula, variables = read[0]
    found = learn_codings(context, entity, tables, used, others)
    if formula is None:
        return [replace(e, formulas=formulas) if isinstance(e, Design) else e for e in found]
    terms = {n: term for term, names in formula.columns(context, variables).items() for n in names}
    designs = [replace(e, formulas=formulas, terms=terms) for e in found if isinstance(e, Design)]
    wide = [(formula.column_of(each.column),) for each in found if isinstance(each, Levels)]
    groups = dict.fromkeys([*wide, *formula.groups])
    return [*designs, *(Levels.of_group(context, entity, each, variables) for each in groups)]


class _Read(NamedTuple):
    """The columns of one `Slopes`, with the formula and the variables that they came from."""

    tables: list[Any]
    formula: Formula | None = None
    variables: pd.DataFrame = None

    @classmethod
    def of(
        cls, context: str, entity: str, data: RelationData, slopes: Slopes, used: pd.Index
    ) -> _Read:
        tables = tables_of(data, slopes)
        if slopes.formula is None:
            return cls(tables)
        labels = labels_in(entity, tables)
        variables = variables_of(context, slopes.formula.variables, tables, labels)
        formula = slopes.formula.learn(context, variables, locate(used, labels) >= 0)
        return cls([formula_table(context, formula, variables)], formula, variables)


def _absorbing(data: RelationData, slopes: Slopes) -> list[Slopes]:
    """The other `Slopes` whose coefficients can absorb a multiple of these ones'.

    Those by entity can absorb common ones, and among equals the earlier absorb the later.
    """
    earlier = data.slopes[: data.slopes.index(slopes)]
    return [
        each
        for each in data.slopes
        if each.of == slopes.of and (each in earlier if each.by == slopes.by else slopes.by is None)
    ]


def covariates_in(terms: Sequence[Term]) -> dict[Covariates, Any]:
    """Each with its axis: an end, or its own name if the cells bring it."""
    return {o: axis for t in terms for axis, o in t.operands.items() if isinstance(o, Covariates)}
