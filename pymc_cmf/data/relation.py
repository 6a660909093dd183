"""A labelled table of observations between two entity types."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data import pairs, zeros
from pymc_cmf.data.amounts import Amount, look_up, read_amount, read_long_amount
from pymc_cmf.data.cells import Cells, check_cells, check_trials_and_exposure, end_names
from pymc_cmf.data.labels import check_label_types
from pymc_cmf.data.long import check_long, read_long
from pymc_cmf.data.options import checked_options
from pymc_cmf.data.queries import Query, read_cells
from pymc_cmf.data.wide import is_sparse, read_wide
from pymc_cmf.families.base import Family

_KEPT_OPTIONS = ("weight", "intercepts", "standardize", "private", "implicit_features", "directed")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Relation:
    """Observed values for pairs of entities, such as users' ratings of movies.

    A relation is immutable, and keeps its own copy of the data.

    Parameters
    ----------
    name : str
        Names the relation's variables in the model.
    matrix : DataFrame, DataArray, array or sparse matrix of shape (n_rows, n_cols)
        NaN or a mask marks a missing cell; 0 is data. Arrays get the labels 0, 1, 2, ...
    rows, cols : str
        Entity types. Relations that name the same type share its factors, joined by label.
    family : str or Family, optional
        The likelihood, Normal by default.
    absent : {"missing", "zero"}, optional
        What a cell that is not stored means. Required for sparse input.
    weight : float
        The power to which the likelihood is raised.
    intercepts : bool
        Whether each row and each column has an intercept.
    standardize : bool
        Whether a Normal relation is standardised inside the model.
    private : int
        The number of extra latent dimensions that only this relation uses.
    implicit_features : bool
        Whether each entity's pattern of observed cells informs its prior mean.
    directed : bool, optional
        Required when ``rows == cols``, and refused otherwise.
    trials, exposure : number, Series or table, optional
        Binomial trials, or the exposure of counts: one number, a Series by row or column label,
        or a table like `matrix`.

    Examples
    --------
    >>> Relation("rating", [[5, None], [3, 0]], rows="user", cols="movie").values
    array([5., 3., 0.])
    """

    name: str
    rows: str
    cols: str
    family: Family
    absent: str
    weight: float
    intercepts: bool
    standardize: bool
    private: int
    implicit_features: bool
    directed: bool | None
    _family_given: bool
    _source_columns: tuple[Hashable, Hashable] | None
    _listed: Cells
    _amounts: dict[str, Amount]  # the trials and exposure that can be looked up for absent cells
    _row_major: bool
    # A zero records no interaction, as under absent="zero". The parts of a split keep that.
    _zeros_are_unseen: bool

    def __init__(
        self,
        name: str,
        matrix: Any,
        rows: str,
        cols: str,
        family: str | Family | None = None,
        *,
        absent: str | None = None,
        weight: float = 1.0,
        intercepts: bool = True,
        standardize: bool = True,
        private: int = 0,
        implicit_features: bool = False,
        directed: bool | None = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> None:
        self._set_options(
            name,
            rows,
            cols,
            family,
            absent=absent,
            weight=weight,
            intercepts=intercepts,
            standardize=standardize,
            private=private,
            implicit_features=implicit_features,
            directed=directed,
        )
        dense = not is_sparse(matrix)
        if not dense and absent is None:
            raise ValueError(
                f"{self._context}: sparse input must say what a cell that is not stored means. "
                "Pass absent='missing' if it is unknown, or absent='zero' if it is an observed 0."
            )
        cells = read_wide(self._context, matrix, rows, cols, keep_nan=absent == "zero")
        amounts = {
            option: read_amount(f"{self._context}, {option}", given, cells, (rows, cols))
            for option, given in (("trials", trials), ("exposure", exposure))
            if given is not None
        }
        self._set_cells(cells, amounts, None, row_major=True, dense=dense)

    @classmethod
    def from_long(
        cls,
        name: str,
        table: Any,
        rows: str,
        cols: str,
        family: str | Family | None = None,
        *,
        columns: Sequence[Hashable] | None = None,
        absent: str = "missing",
        row_labels: Any = None,
        col_labels: Any = None,
        weight: float = 1.0,
        intercepts: bool = True,
        standardize: bool = True,
        private: int = 0,
        implicit_features: bool = False,
        directed: bool | None = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> "Relation":
        """Make a relation from a table with one row per cell.

        Parameters
        ----------
        table : pandas or polars DataFrame of shape (n_cells, n_columns)
        columns : tuple, optional
            The columns with the row label, the column label and the value; by default
            ``(rows, cols, name)``. Two names mean an edge list of ones, for ``absent="zero"``.
        absent : {"missing", "zero"}
            What a pair that the table does not list means.
        row_labels, col_labels : list-like, optional
            Entities to include even if they have no cell.
        trials, exposure : optional
            As for `Relation`, or a column's name, or an array of shape (n_cells,).
        name, rows, cols, family
            As for `Relation`.
        weight, intercepts, standardize, private, implicit_features, directed
            As for `Relation`.
        """
        self = cls.__new__(cls)
        self._set_options(
            name,
            rows,
            cols,
            family,
            absent=absent,
            weight=weight,
            intercepts=intercepts,
            standardize=standardize,
            private=private,
            implicit_features=implicit_features,
            directed=directed,
        )
        context = self._context
        chosen = (*self.label_columns, name) if columns is None else columns
        names = check_long(context, table, chosen, absent)
        cells = read_long(context, table, names, row_labels, col_labels)
        source = names[0], names[1]
        amounts: dict[str, Amount] = {}
        per_row: dict[str, Any] = {}
        for option, given in (("trials", trials), ("exposure", exposure)):
            if given is not None:
                what = f"{context}, {option}"
                amount = read_long_amount(what, given, table, cells, (rows, cols), source)
                if isinstance(amount, np.ndarray):
                    per_row[option] = amount
                else:
                    amounts[option] = amount
        self._set_cells(replace(cells, **per_row), amounts, source)
        return self

    @property
    def label_columns(self) -> tuple[str, str]:
        """The names of the two columns of `cells`."""
        return end_names(self.rows, self.cols)

    @property
    def cells(self) -> pd.DataFrame:
        """The labels of the observed cells, in the model's order, of shape (n_cells, 2)."""
        cells, (first, second) = self._observed, self.label_columns
        return pd.DataFrame(
            {first: cells.row_labels.take(cells.rows), second: cells.col_labels.take(cells.cols)}
        )

    @property
    def values(self) -> np.ndarray:
        """The observed values, of shape (n_cells,), aligned with `cells`."""
        return self._observed.values

    @property
    def trials(self) -> np.ndarray | None:
        """The trials, of shape (n_cells,), aligned with `cells`; or None."""
        return self._observed.trials

    @property
    def exposure(self) -> np.ndarray | None:
        """The exposure, of shape (n_cells,), aligned with `cells`; or None."""
        return self._observed.exposure

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of row entities and of column entities."""
        return self._listed.shape

    def __repr__(self) -> str:
        usual = checked_options("name", "rows", "cols")
        changed = "".join(
            f", {option}={getattr(self, option)!r}"
            for option in ("absent", *_KEPT_OPTIONS)
            if getattr(self, option) != usual[option]
        )
        return (
            f"<Relation {self.name!r}: {self.shape[0]:,} {self.rows} x {self.shape[1]:,} "
            f"{self.cols}, {len(self._observed):,} cells, {self.family.name}{changed}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_observed"}

    @classmethod
    def _from_cells(
        cls, name: str, cells: Cells, rows: str, cols: str, **options: Any
    ) -> "Relation":
        """Wrap distinct cells, keeping their order. `source_columns` is an option too."""
        self = cls.__new__(cls)
        source = options.pop("source_columns", None)
        self._set_options(name, rows, cols, **options)
        self._set_cells(cells, {}, None if source is None else (source[0], source[1]))
        return self

    def _with_cells(self, cells: Cells, **changes: Any) -> "Relation":
        """Return a relation with the same options whose observed cells are exactly `cells`."""
        options = {key: getattr(self, key) for key in ("name", "rows", "cols", *_KEPT_OPTIONS)}
        options["family"] = self.family if self._family_given else None
        options["source_columns"] = self._source_columns
        part = self._from_cells(cells=cells, **(options | changes))
        vars(part).update(_zeros_are_unseen=self._zeros_are_unseen)
        return part

    def _query(self, cells: Any) -> Query:
        """Read cells that a user asks about, which may be those of another relation."""
        if not isinstance(cells, Relation):
            return read_cells(self.name, self.label_columns, self._source_columns, cells)
        query = read_cells(self.name, self.label_columns, None, cells.cells)
        return replace(query, extras=cells._extras)

    @property
    def _extras(self) -> dict[str, np.ndarray]:
        """The trials and exposure that it has, as the columns of a query about its cells."""
        amounts = {"trials": self.trials, "exposure": self.exposure}
        return {option: each for option, each in amounts.items() if each is not None}

    def _aligned(self, context: str, given: Any) -> Any:
        """Put a Series into the order of `cells`. Anything else passes through."""
        return self._query(self).aligned(context, given) if isinstance(given, pd.Series) else given

    @cached_property
    def _observed(self) -> Cells:
        """The observed cells, absent zeros included, in the order of `cells`."""
        if self.absent == "missing":
            return self._listed
        absent = zeros.own_zeros(self._context, self._listed, self.directed)
        return self._with_zeros(self._listed, absent)

    def _observed_against(self, side: int, partners: pd.Index) -> Cells:
        """The observed cells of new entities on `side`, with absent zeros over all `partners`."""
        if self.absent == "missing":
            return self._listed
        listed, absent = zeros.zeros_against(
            self._context, self._listed, self.directed, side, partners
        )
        cells = self._with_zeros(listed, absent)
        check_trials_and_exposure(self.name, cells)
        return cells

    @property
    def _context(self) -> str:
        return f"relation {self.name!r}"

    def _set_options(self, *names: Any, **options: Any) -> None:
        vars(self).update(checked_options(*names, **options))

    def _set_cells(
        self,
        cells: Cells,
        amounts: dict[str, Amount],
        source_columns: tuple[Hashable, Hashable] | None,
        *,
        row_major: bool = False,
        dense: bool = False,
    ) -> None:
        context = self._context
        vars(self).update(_amounts=amounts, _source_columns=source_columns, _row_major=row_major)
        vars(self).update(_zeros_are_unseen=self.absent == "zero")
        if self.absent == "missing":
            cells = cells.take(~np.isnan(cells.values))
        if self.rows == self.cols:
            cells = pairs.share_labels(cells)
            cells = pairs.drop_diagonal(context, cells, zeros_are_listed=not row_major)
        check_label_types(context, cells.row_labels)
        check_label_types(context, cells.col_labels)
        if self.directed is False:
            filler = dense and self.absent == "zero"
            cells = pairs.merge_mirrors(context, cells, zero_is_absent=filler)
        vars(self).update(_listed=self._with_amounts(cells))
        # In a fold-in, labels alone stand for zeros against all the trained partners.
        if self.absent == "missing" or not any(self.shape):
            self._require_cells()
        # Without a family it may be meant for fold-in, where it takes the trained relation's.
        if self._family_given:
            check_cells(self.name, self._observed, self.family)
        else:
            check_trials_and_exposure(self.name, self._observed)

    def _require_cells(self) -> None:
        if len(self._observed) == 0:
            raise ValueError(
                f"{self._context} is empty: it has no observed cell. Check the table and any "
                "filter on it, or leave the relation out."
            )

    def _with_amounts(self, cells: Cells) -> Cells:
        found: dict[str, Any] = {
            option: look_up(
                amount,
                cells,
                undirected=self.directed is False,
                context=f"{self._context}, {option}",
            )
            for option, amount in self._amounts.items()
        }
        return replace(cells, **found)

    def _with_zeros(self, listed: Cells, absent: Cells) -> Cells:
        unknown: dict[str, Any] = {
            option: np.full(len(absent), np.nan)
            for option in ("trials", "exposure")
            if getattr(listed, option) is not None and option not in self._amounts
        }
        absent = self._with_amounts(replace(absent, **unknown))
        return zeros.with_zeros(listed, absent, row_major=self._row_major)
