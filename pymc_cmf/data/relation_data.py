"""What a `Relation` holds, as the record that the rest of the package works on."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data import coverage, pairs
from pymc_cmf.data.amounts import Amount, at_ends, look_up
from pymc_cmf.data.cells import Cells, cell_keys, check_amounts, check_cells, end_names
from pymc_cmf.data.coverage import Coverage
from pymc_cmf.data.labels import check_label_types
from pymc_cmf.data.queries import Query
from pymc_cmf.data.slopes import Slopes
from pymc_cmf.families.base import Family
from pymc_cmf.families.continuous import Normal
from pymc_cmf.families.implicit import Implicit


@dataclass(frozen=True, eq=False)
class RelationData:
    """A relation's options, as `Relation` describes them, and its cells.

    Attributes
    ----------
    listed : Cells
        Those that the user's table lists.
    amounts : dict of str to Amount
        The trials, exposure and offset that can be looked up for absent cells too.
    family_given : bool
        If not, the relation may be meant for fold-in, where it takes the trained family.
    absent_given : bool
        If not, a long table that is meant for fold-in or an update takes the trained ``absent``.
    filled : int or None
        In a tensor with absent="zero", how many of `listed`, at its end, the table did not list.
    had_blanks : bool
        Whether the table listed cells without a value, which `listed` leaves out.
    source_columns : tuple or None
        The label columns of the long table that it came from.
    row_major : bool
        Whether absent zeros stand among the listed cells, as in a matrix, or after them.
    zeros_are_unseen : bool
        Whether a zero records no interaction, as under absent="zero". A split's parts keep that.
    fibres : tuple of str, or None
        The label columns of the two ends whose pairs have intercepts; empty for none; or None to
        let the pattern of the cells decide.
    decided : Decided or None
        What `model.defaults` read from the whole relation, once it is in a model or a fold.
    implied : bool
        Whether absent zeros are left out of `cells`, for the model to sum over without them. It is
        true of the implicit family, and of a large, sparse relation once it is inside a model.
    """

    name: str
    entities: tuple[str, ...]
    family: Family
    family_given: bool
    absent: str
    weight: float
    intercepts: bool | tuple[str, ...]
    standardize: bool
    private: int
    implicit_features: bool
    directed: bool | None
    listed: Cells
    amounts: dict[str, Amount] = field(default_factory=dict)
    source_columns: tuple[Hashable, ...] | None = None
    row_major: bool = False
    zeros_are_unseen: bool = False
    implied: bool = False
    slopes: tuple[Slopes, ...] = ()
    fibres: tuple[str, ...] | None = None
    decided: Any = None
    measured: bool = False
    absent_given: bool = True
    filled: int | None = None
    had_blanks: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "cells"}

    @property
    def context(self) -> str:
        """How a message about it begins."""
        return f"relation {self.name!r}"

    @property
    def coverage(self) -> Coverage:
        """What it says about the cells that are not listed."""
        if self.absent == "missing":
            return Coverage.FILLED if self.zeros_are_unseen else Coverage.LISTED
        if self.implied:
            return Coverage.CLICKS if self.is_implicit else Coverage.IMPLIED
        return Coverage.MEASURED if self.measured else Coverage.ALL_PAIRS

    def only(self, cells: Cells) -> "RelationData":
        """The same relation over just these cells, which are not checked."""
        return replace(self, listed=cells, absent="missing", implied=False, amounts={}, filled=None)

    @property
    def label_columns(self) -> tuple[str, ...]:
        return end_names(*self.entities)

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

    def end_prefix(self, end: int) -> str:
        """What the names of the variables at an end begin with, after the relation's name."""
        if len(self.entities) == 2:
            return "" if self.undirected else ("row_", "col_")[end]
        return f"{(self.entities if self.undirected else self.label_columns)[end]}_"

    def canonical(self, ends: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Positions at each end, such that a cell and its undirected mirror are the same."""
        return pairs.unordered(ends, self.pair) if self.undirected else tuple(ends)

    def look_up(self, key: str, amount: Amount, cells: Cells) -> np.ndarray:
        return look_up(
            f"{self.context}, {key}", amount, cells, self.pair if self.undirected else ()
        )

    @cached_property
    def cells(self) -> Cells:
        """The observed cells, in the order of `Relation.cells`; absent zeros unless implied."""
        if self.absent == "missing":
            return self.listed
        if self.implied:
            return self.listed.take(~np.isnan(self.listed.values))
        absent = coverage.unlisted(self.context, self.listed, self.pair, self.undirected)
        return self._with_zeros(self.listed, absent)

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.family, Implicit)

    @property
    def count(self) -> int:
        """The length of `cells`, without writing any zero out."""
        if self.absent == "missing" or self.implied:
            return len(self.cells)
        gaps = np.count_nonzero(np.isnan(self.listed.values))
        return coverage.pair_count(self.listed.shape, self.directed) - int(gaps)

    @property
    def can_imply_zeros(self) -> bool:
        """Whether it is large and sparse, and its zeros' amounts are those of their two ends."""
        if self.absent != "zero" or self.implied or self.count <= coverage.IMPLIED_FROM:
            return False
        if self.family.varies:  # a tile of zeros is evaluated at one set of parameters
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
        return replace(self, implied=True) if self.can_imply_zeros else self

    def written_out(self) -> "RelationData":
        """With the zeros of absent="zero" among its `cells` again."""
        return replace(self, implied=False) if self.implied and not self.is_implicit else self

    def typical_values(self) -> np.ndarray:
        """The values of its cells, with implied zeros in proportion."""
        if (whole := self.written_out()) is self:
            return self.cells.values
        return coverage.with_some_zeros(self.cells.values, whole.count)

    def as_query(self) -> Query:
        """Its own cells, as if a user had asked about them."""
        index = pd.RangeIndex(len(self.cells))
        return Query(self.cells, self.entities, self.source_columns, index)

    def with_cells(self, cells: Cells, **changes: Any) -> "RelationData":
        """A relation with the same options whose `cells` are exactly these."""
        absent = "zero" if self.implied else "missing"
        return replace(
            self, listed=cells, absent=absent, amounts={}, filled=None, **changes
        ).checked()

    def cleaned(self, *, zeros_fill: bool = False) -> "RelationData":
        """Without gaps, the diagonal or mirror cells. `zeros_fill` is true of a dense matrix."""
        cells = self.listed
        if self.absent == "missing":
            cells = cells.take(~np.isnan(cells.values))
        had_blanks = len(cells) < len(self.listed)
        if self.directed is not None:
            cells = pairs.share_labels(cells, self.pair)
            cells = pairs.drop_diagonal(
                self.context, cells, self.pair, zeros_are_listed=not self.row_major
            )
        for labels in cells.labels:
            check_label_types(self.context, labels)
        if self.undirected:
            filler = zeros_fill and self.absent == "zero"
            cells = pairs.merge_mirrors(self.context, cells, self.pair, zero_is_absent=filler)
        absent, unseen = self.absent, self.absent == "zero" and not self.implied
        filled = None
        if unseen and len(self.entities) > 2:
            zeros = coverage.unlisted(self.context, cells, self.pair, self.undirected)
            cells, absent, filled = coverage.with_zeros(cells, zeros), "missing", len(zeros)
        listed = self._with_amounts(cells)
        return replace(
            self,
            listed=listed,
            absent=absent,
            zeros_are_unseen=unseen,
            filled=filled,
            had_blanks=had_blanks,
        ).checked()

    def checked(self) -> "RelationData":
        """Itself, unless it is empty or has values that its family cannot."""
        # In a fold-in, labels alone stand for zeros against all the trained partners.
        if self.absent == "missing" or not any(self.listed.shape):
            self.require_cells()
        if self.can_imply_zeros and not isinstance(self.family, Normal):
            coverage.check_time(self.context, self.count)
        cells = self.with_zeros_implied().cells
        if self.family_given:
            check_cells(self.name, cells, self.family)
        else:
            check_amounts(self.name, cells)
        return self

    def require_cells(self) -> None:
        if self.count == 0:
            raise ValueError(
                f"{self.context} is empty: it has no observed cell. Check the table and any "
                "filter on it, or leave the relation out."
            )

    def _with_amounts(self, cells: Cells) -> Cells:
        found = {key: self.look_up(key, each, cells) for key, each in self.amounts.items()}
        return replace(cells, amounts=cells.amounts | found)

    def _with_zeros(self, listed: Cells, absent: Cells) -> Cells:
        cells = coverage.with_zeros(listed, self._with_amounts(absent))
        if not self.row_major:
            return cells
        return cells.take(np.argsort(cell_keys(cells.codes, cells.shape), kind="stable"))
