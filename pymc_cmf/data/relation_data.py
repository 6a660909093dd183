"""What a `Relation` holds, as the record that the rest of the package works on."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_cmf.data import coverage, pairs
from pymc_cmf.data.amounts import at_ends
from pymc_cmf.data.cells import Cells, cell_keys, check_cells, end_names
from pymc_cmf.data.coverage import Coverage, unlisted, with_zeros
from pymc_cmf.data.left_out import LeftOut
from pymc_cmf.data.queries import Query
from pymc_cmf.data.slopes import Slopes
from pymc_cmf.families.base import Family
from pymc_cmf.families.continuous import Normal
from pymc_cmf.families.implicit import Implicit
from pymc_cmf.families.known import Known


@dataclass(frozen=True, eq=False)
class RelationData:
    """A relation's options, as `Relation` describes them, and its cells.

    Attributes
    ----------
    listed : Cells
        The cells that the user's table lists.
    coverage : Coverage
        What it says about the cells that are not listed.
    amounts : dict of str to Known
        The trials, exposure and offset that can be looked up for absent cells too.
    source_columns : tuple or None
        The label columns of the long table that it came from, or None for a matrix or an array.
    amount_columns : dict of str to str
        The columns of that table that held the trials, exposure and offset.
    fibres : tuple of str, or None
        The label columns of the two ends whose pairs have intercepts; empty for none; or None to
        let the pattern of the cells decide.
    decided : CellPattern, Decided or None
        What `model.defaults` read from the whole relation, once it is in a model or a fold.
    family_given, absent_given : bool
        Whether the user chose them. If not, a fold-in or an update uses those of training.
    filled : int or None
        In a tensor with absent="zero", how many of `listed`, at its end, the table did not list.
    had_blanks : bool
        Whether the table listed cells without a value, which `listed` leaves out.
    time : str, False or None
        The label column of the end that is time. `model.time` fills in the default.
    """

    name: str
    entities: tuple[str, ...]
    family: Family
    family_given: bool
    weight: float
    intercepts: bool | tuple[str, ...]
    standardize: bool
    private: int
    implicit_features: bool
    directed: bool | None
    listed: Cells
    coverage: Coverage
    amounts: dict[str, Known] = field(default_factory=dict)
    source_columns: tuple[Hashable, ...] | None = None
    amount_columns: dict[str, str] = field(default_factory=dict)
    slopes: tuple[Slopes, ...] = ()
    fibres: tuple[str, ...] | None = None
    decided: Any = None
    absent_given: bool = True
    filled: int | None = None
    had_blanks: bool = False
    time: str | Literal[False] | None = None

    def __post_init__(self) -> None:
        vars(self)["coverage"] = Coverage(self.coverage)  # a file holds its name

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "cells"}

    @property
    def context(self) -> str:
        """How a message about it begins."""
        return f"relation {self.name!r}"

    @property
    def absent(self) -> str:
        """The value of ``absent=`` that its coverage stands for."""
        return "zero" if self.coverage.all_pairs else "missing"

    def only(self, cells: Cells) -> "RelationData":
        """The same relation over just these cells, which are not checked."""
        listed = Coverage.FILLED if self.coverage.zeros_are_unseen else Coverage.LISTED
        return replace(self, listed=cells, coverage=listed, amounts={}, filled=None)

    @property
    def label_columns(self) -> tuple[str, ...]:
        return end_names(*self.entities)

    @property
    def intercept_ends(self) -> tuple[int, ...]:
        """The ends whose entities have intercepts."""
        chosen = self.label_columns if self.intercepts else ()
        chosen = self.intercepts if isinstance(self.intercepts, tuple) else chosen
        return tuple(map(self.label_columns.index, chosen))

    @property
    def time_end(self) -> int | None:
        return self.label_columns.index(self.time) if self.time else None

    @property
    def undirected(self) -> bool:
        return self.directed is False

    @property
    def pair(self) -> tuple[int, ...]:
        """The two ends that have the same type, or none."""
        return pairs.pair_of(self.entities)

    def has_fibres(self, ends: tuple[int, ...]) -> bool:
        """Whether the cells that share their entities at two ends could share an intercept."""
        apart = not set(ends) & set(self.pair)
        return len(self.entities) > 2 and (apart or (self.undirected and ends == self.pair))

    def covariate_tables(self, entity: str) -> list[Any]:
        """The tables of the slopes that are of an entity type."""
        types = dict(zip(self.label_columns, self.entities, strict=True))
        return [t for s in self.slopes if s.of and types[s.of] == entity for t in s.covariates]

    def with_covariates(self, entity: str, change: Callable[[Any], Any]) -> "RelationData":
        """Apply ``change`` to each of the `covariate_tables` of an entity type."""
        types, slopes = dict(zip(self.label_columns, self.entities, strict=True)), list(self.slopes)
        for at, each in enumerate(slopes):
            if each.of and types[each.of] == entity:
                slopes[at] = replace(each, covariates=list(map(change, each.covariates)))
        return replace(self, slopes=tuple(slopes))

    def end_prefix(self, end: int) -> str:
        """What the names of the variables at an end begin with, after the relation's name."""
        if len(self.entities) == 2:
            return "" if self.undirected else ("row_", "col_")[end]
        return f"{(self.entities if self.undirected else self.label_columns)[end]}_"

    def canonical(self, ends: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Positions at each end, such that a cell and its undirected mirror are the same."""
        return pairs.unordered(ends, self.pair) if self.undirected else tuple(ends)

    def look_up(self, key: str, amount: Known, cells: Cells) -> np.ndarray:
        """The amount (cell,) of some cells, or NaN where it has none."""
        pair = self.pair if self.undirected else ()
        return pairs.either_way(f"{self.context}, {key}", amount, cells, pair)

    def with_amounts(self, cells: Cells) -> Cells:
        """Look up the amounts that go by label, and add them to some cells."""
        found = {key: self.look_up(key, each, cells) for key, each in self.amounts.items()}
        return replace(cells, amounts=cells.amounts | found)

    @cached_property
    def cells(self) -> Cells:
        """The observed cells, in the order of `Relation.cells`; absent zeros unless implied."""
        if not self.coverage.all_pairs or isinstance(self.listed, LeftOut):
            return self.listed
        if self.coverage.implied:
            return self.listed.take(~np.isnan(self.listed.values))
        zeros = unlisted(self.context, self.listed, self.pair, self.undirected)
        cells = with_zeros(self.listed, self.with_amounts(zeros))
        if self.source_columns is not None:  # a long table keeps its order, with the zeros last
            return cells
        return cells.take(np.argsort(cell_keys(cells.codes, cells.shape), kind="stable"))

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.family, Implicit)

    @property
    def count(self) -> int:
        """The length of `cells`, without writing any zero out."""
        if self.coverage.implied or not self.coverage.all_pairs or isinstance(self.listed, LeftOut):
            return len(self.cells)
        gaps = np.count_nonzero(np.isnan(self.listed.values))
        return coverage.pair_count(self.listed.shape, self.directed) - int(gaps)

    @property
    def can_imply_zeros(self) -> bool:
        """Whether it is large and sparse, and each zero's amounts follow from its two labels."""
        if self.coverage not in (Coverage.ALL_PAIRS, Coverage.MEASURED):
            return False
        # A tile of zeros is evaluated at one set of the family's parameters.
        if self.count <= coverage.IMPLIED_FROM or self.family.varies or self.time:
            return False
        valued = np.count_nonzero(~np.isnan(self.listed.values))
        if not 0 < valued < self.count / 2 or self.listed.amounts.keys() - self.amounts.keys():
            return False
        for key, amount in self.amounts.items():
            factors = np.concatenate(at_ends(amount, self.listed.labels))
            valid = np.isfinite(factors).all() and (factors > 0).all()
            if (
                not valid
                or self.undirected
                or key == "offset"
                or (key == "trials" and (factors % 1).any())
            ):
                return False
        trials = np.ones(1) if self.family.uses_trials else None
        return not self.family.outside_support(np.zeros(1), trials).any()

    def with_zeros_implied(self) -> "RelationData":
        return replace(self, coverage=Coverage.IMPLIED) if self.can_imply_zeros else self

    def written_out(self) -> "RelationData":
        """Undo `with_zeros_implied`, so that `cells` lists the absent zeros again."""
        implied = self.coverage is Coverage.IMPLIED
        return replace(self, coverage=Coverage.ALL_PAIRS) if implied else self

    def typical_values(self) -> np.ndarray:
        """The values of its cells, with implied zeros in proportion."""
        if (whole := self.written_out()) is self:
            return self.cells.values
        return coverage.with_some_zeros(self.cells.values, whole.count)

    def bound_family(self, family: Family) -> Family:
        """``family``, with the options that it reads from the values and any implied zeros."""
        values = self.cells.values
        try:
            return family.bind(np.append(values, 0) if self.coverage.implied else values)
        except ValueError as error:
            raise ValueError(f"{self.context}: {error}") from None

    def covered(self, end: int) -> pd.Index:
        """The labels at an end that have a cell, listed or not."""
        labels = self.listed.labels[end]
        return labels if self.coverage.all_pairs else labels[self.listed.counts(end) > 0]

    def query(self, cells: Cells, index: pd.Index | None = None, table: Any = None) -> Query:
        """Some cells of this relation, with which a user's numbers can be lined up."""
        pair = self.pair if self.undirected else ()
        return Query(cells, self.entities, self.source_columns, index, table, pair)

    def as_query(self) -> Query:
        """The relation's own cells, as a query."""
        return self.query(self.cells, pd.RangeIndex(len(self.cells)))

    def with_cells(self, cells: Cells, **changes: Any) -> "RelationData":
        """A relation with the same options whose `cells` are exactly these."""
        only = self.only(cells)
        kept = self.coverage if self.coverage.implied else only.coverage
        return replace(only, coverage=kept, **changes).checked()

    def checked(self) -> "RelationData":
        """Return the relation, or raise if it is empty or its family rules out some value."""
        # In a fold-in, labels alone stand for zeros against all the trained partners.
        if not self.coverage.all_pairs or not any(self.listed.shape):
            self.require_cells()
        if self.can_imply_zeros and not isinstance(self.family, Normal):
            coverage.check_time(self.context, self.count)
        family = self.family if self.family_given else None
        check_cells(self.name, self.with_zeros_implied().cells, family)
        return self

    def require_cells(self) -> None:
        if self.count == 0:
            raise ValueError(
                f"{self.context} is empty: it has no observed cell. Check the table and any "
                "filter on it, or leave the relation out."
            )
