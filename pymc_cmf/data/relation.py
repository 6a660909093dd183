"""A labelled table of observations between entity types."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_cmf.data import building
from pymc_cmf.data.cells import end_names
from pymc_cmf.data.options import checked_options
from pymc_cmf.data.queries import Query, read_cells
from pymc_cmf.data.readers.annotated import read_anndata, read_mudata
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.data.slopes import Slopes, cell_columns
from pymc_cmf.families.base import Family

_OPTIONS = (
    "absent",
    "weight",
    "intercepts",
    "standardize",
    "private",
    "implicit_features",
    "directed",
    "time",
)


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
    family : str, Family or mapping, optional
        The likelihood, Normal by default. A mapping from column to family gives each column its
        own family, centre, scale and noise; then columns may hold text. "auto", for the table or
        for a column, chooses by dtype and values. Print ``relation.family`` to see the choices.
    absent : {"missing", "zero"}, optional
        What a cell that is not stored means. Required for sparse input, but for the family
        "implicit", under which it is always an uncertain zero.
    weight : float
        The power to which the likelihood is raised.
    intercepts : bool, str or list of str
        Whether each row and each column has an intercept; or the ends that have them: "rows",
        "cols" or entity types.
    standardize : bool
        Whether a Normal relation is standardised inside the model.
    private : int
        The number of extra latent dimensions that only this relation uses.
    implicit_features : bool
        Whether each entity's pattern of observed cells informs its prior mean.
    directed : bool, optional
        Required when ``rows == cols``, and refused otherwise.
    trials, exposure, offset : number, Series or table, optional
        Binomial trials, the exposure of counts, or a known term of the linear predictor: one
        number, a Series by row or column label, or a table like `matrix`.
    slopes : Slopes or list of Slopes, optional
        Regressions on covariates, which are added to the linear predictor.
    time : str or False, optional
        The end that is time, whose labels are numbers, dates or periods, evenly spaced or not. Its
        rows are then autoregressive, and each series has serially correlated noise. By default, an
        end of dates or periods along which the cells form series, in a table of up to 300,000.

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
    intercepts: bool | tuple[str, ...]
    standardize: bool
    private: int
    implicit_features: bool
    directed: bool | None
    time: str | Literal[False] | None
    _data: RelationData

    def __init__(
        self,
        name: str,
        matrix: Any,
        rows: str,
        cols: str,
        family: str | Family | Mapping[Any, str | Family] | None = None,
        *,
        absent: str | None = None,
        weight: float = 1.0,
        intercepts: bool | str | Sequence[str] = True,
        standardize: bool = True,
        private: int = 0,
        implicit_features: bool = False,
        directed: bool | None = None,
        trials: Any = None,
        exposure: Any = None,
        offset: Any = None,
        slopes: Slopes | Sequence[Slopes] | None = None,
        time: str | Literal[False] | None = None,
    ) -> None:
        options = checked_options(**locals(), entities=(rows, cols))
        amounts = {"trials": trials, "exposure": exposure, "offset": offset}
        vars(self).update(vars(as_relation(building.from_wide(options, matrix, amounts, slopes))))

    @classmethod
    def from_long(
        cls,
        name: str,
        table: Any,
        rows: str,
        cols: str,
        family: str | Family | Mapping[Any, str | Family] | None = None,
        *,
        columns: Sequence[Hashable] | None = None,
        absent: str | None = None,
        row_labels: Any = None,
        col_labels: Any = None,
        weight: float = 1.0,
        intercepts: bool | str | Sequence[str] = True,
        standardize: bool = True,
        private: int = 0,
        implicit_features: bool = False,
        directed: bool | None = None,
        trials: Any = None,
        exposure: Any = None,
        offset: Any = None,
        slopes: Slopes | Sequence[Slopes] | None = None,
        time: str | Literal[False] | None = None,
    ) -> "Relation":
        """Make a relation from a table with one row per cell.

        Parameters
        ----------
        table : DataFrame of shape (n_cells, n_columns), or path
            A pandas, polars or Dask frame, or a Parquet file or folder. The last two are read a
            part at a time, and only the columns that are needed. Of a plain matrix of over two
            million rows no copy is kept: it is read again when needed, and must not change.
        columns : tuple, optional
            The columns with the row label, the column label and the value; by default
            ``(rows, cols, name)``. Two names mean an edge list of ones, for ``absent="zero"``
            or the family "implicit". Under that family, repeated pairs add up.
        absent : {"missing", "zero"}, optional
            What a pair that the table does not list means. By default it is missing.
        row_labels, col_labels : list-like, optional
            Entities to include even if they have no cell.
        trials, exposure, offset : optional
            As for `Relation`, or a column's name, or an array of shape (n_cells,).
        name, rows, cols, family
            As for `Relation`.
        weight, intercepts, standardize, private, implicit_features, directed, slopes, time
            As for `Relation`.
        """
        options = checked_options(**locals(), entities=(rows, cols))
        declared = {"row_labels": row_labels, "col_labels": col_labels}
        amounts = {"trials": trials, "exposure": exposure, "offset": offset}
        data = building.from_long(options, table, columns, declared, amounts, slopes)
        return as_relation(data, cls)

    @classmethod
    def from_tensor(
        cls,
        name: str,
        data: Any,
        entities: Sequence[str],
        family: str | Family | None = None,
        *,
        columns: Sequence[Hashable] | None = None,
        absent: str | None = None,
        labels: Mapping[str, Any] | None = None,
        weight: float = 1.0,
        intercepts: bool | str | Sequence[str] = True,
        standardize: bool = True,
        private: int = 0,
        directed: bool | None = None,
        trials: Any = None,
        exposure: Any = None,
        offset: Any = None,
        slopes: Slopes | Sequence[Slopes] | None = None,
        time: str | Literal[False] | None = None,
        fibres: Sequence[str] | Literal[False] | None = None,
    ) -> "Relation":
        """Make a relation with any number of ends, such as cell line x drug x dose.

        Parameters
        ----------
        data : long DataFrame, DataArray or array
            A frame, of any kind that `from_long` takes, has one row per cell. The others have one
            axis per end, and NaN or a mask marks a missing cell. Dims that are named after the
            ends may come in any order.
        entities : sequence of str
            The type at each end. One may occur twice, with `directed`; its ends are then called
            ``<type>_from`` and ``<type>_to``.
        columns : tuple, optional
            A frame's label columns, and then the value's; by default the ends' names and `name`.
        absent : {"missing", "zero"}, optional
            What a combination of labels that a frame does not list means. By default it is missing.
        labels : mapping of str to list-like, optional
            By type, entities to include even if a frame has no cell for them.
        trials, exposure, offset : optional
            A number, a Series by label or by cell, a column's name, or an array like `data`.
        fibres : pair of str, or False, optional
            Two ends. The cells that share both entities, such as one dose-response curve, get an
            intercept of their own. By default they do where such fibres are long and some are
            missing whole, unless `intercepts` is given.
        name, family, weight, intercepts, standardize, private, directed, slopes, time
            As for `Relation`.

        Examples
        --------
        >>> Relation.from_tensor("flow", np.ones((4, 3, 2)), ("station", "day", "slot")).shape
        (4, 3, 2)
        """
        entities = tuple(np.ravel(np.array(entities, dtype=object)))
        options = checked_options(**locals())
        context, labels = f"relation {name!r}", labels or {}
        amounts = {"trials": trials, "exposure": exposure, "offset": offset}
        is_long = building.is_long(data)
        if set(labels) - set(entities) or (not is_long and (columns or labels)):
            raise ValueError(
                f"{context}: columns= and labels= are for a long frame, and labels= is keyed by "
                f"the types {entities}."
            )
        if is_long:
            ends = zip(end_names(*entities), entities, strict=True)
            declared = {f"labels of {end!r}": labels.get(entity) for end, entity in ends}
            found = building.from_long(options, data, columns, declared, amounts, slopes)
        else:
            found = building.from_wide(options, data, amounts, slopes)
        return as_relation(building.with_fibres(found, fibres), cls)

    @classmethod
    def from_anndata(
        cls,
        name: str,
        adata: Any,
        rows: str,
        cols: str,
        family: str | Family | None = None,
        *,
        layer: str | None = None,
        covariates: str | Sequence[str] | None = None,
        **options: Any,
    ) -> "Relation":
        """Make a relation from an AnnData, labelled by its ``obs_names`` and ``var_names``.

        What a sparse matrix does not store is an observed zero, unless ``absent="missing"``.
        Variables that new data lack were not measured, so their cells are missing.

        Parameters
        ----------
        adata : AnnData of shape (n_obs, n_vars)
        layer : str, optional
            By default, ``X``.
        covariates : str or list of str, optional
            Columns of ``obs``, such as the batch. Each variable gets `Slopes` on them, so that the
            factors describe what they leave.
        name, rows, cols, family, **options
            As for `Relation`. ``exposure`` (for size factors), ``offset`` and ``trials`` may also
            name a column of ``obs``.
        """
        given = options | {"family": family}
        return cls(**read_anndata(name, adata, rows, cols, layer, covariates, given))

    @classmethod
    def from_mudata(
        cls,
        mdata: Any,
        rows: str,
        family: str | Family | Mapping[str, Any] | None = None,
        *,
        cols: Mapping[str, str] | None = None,
        **options: Any,
    ) -> list["Relation"]:
        """Make a relation from each modality of a MuData, named after it.

        Modalities may have different observations, which are joined by name.

        Parameters
        ----------
        mdata : MuData
        rows : str
            The entity type of the observations.
        cols : mapping of str to str, optional
            By modality, the entity type of its variables. By default ``<modality>_feature``.
        family, **options
            As for `from_anndata`: one value for all modalities, or a mapping by modality. A column
            that a modality's ``obs`` lacks is read from the MuData's.

        Returns
        -------
        list of Relation
        """
        given = options | {"family": family, "cols": cols}
        return [cls(**each) for each in read_mudata(mdata, rows, given)]

    @property
    def entities(self) -> tuple[str, ...]:
        """The entity type at each end. `rows` and `cols` are the first two."""
        return self._data.entities

    @property
    def slopes(self) -> tuple[Slopes, ...]:
        """Its regressions on covariates."""
        return self._data.slopes

    @property
    def label_columns(self) -> tuple[str, ...]:
        """The names of the columns of `cells`."""
        return self._data.label_columns

    @property
    def cells(self) -> pd.DataFrame:
        """The labels of the observed cells, in the model's order, of shape (n_cells, n_ends)."""
        ends = zip(self.label_columns, self._data.as_query().labels, strict=True)
        return pd.DataFrame(dict(ends))

    @property
    def values(self) -> np.ndarray:
        """The observed values, of shape (n_cells,), aligned with `cells`."""
        return self._data.cells.values

    @property
    def trials(self) -> np.ndarray | None:
        """The trials, of shape (n_cells,), aligned with `cells`; or None."""
        return self._data.cells.trials

    @property
    def exposure(self) -> np.ndarray | None:
        """The exposure, of shape (n_cells,), aligned with `cells`; or None."""
        return self._data.cells.amounts.get("exposure")

    @property
    def offset(self) -> np.ndarray | None:
        """The known offset, of shape (n_cells,), aligned with `cells`; or None."""
        return self._data.cells.amounts.get("offset")

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of entities at each end."""
        return self._data.listed.shape

    def __repr__(self) -> str:
        usual = checked_options("name", ("rows", "cols")) | {"absent": "missing"}
        changed = "".join(
            f", {option}={getattr(self, option)!r}"
            for option in _OPTIONS
            if getattr(self, option) != usual[option]
        )
        changed += "".join(f", {each}" for each in self.slopes)
        ends = " x ".join(f"{n:,} {e}" for n, e in zip(self.shape, self.entities, strict=True))
        cells = f"{self._data.count:,} cells"
        return f"<Relation {self.name!r}: {ends}, {cells}, {self.family.name}{changed}>"


def data_of(relation: Relation) -> RelationData:
    """The record behind a relation."""
    return relation._data


def as_relation(data: RelationData, kind: type[Relation] = Relation) -> Relation:
    """Wrap a record in the public class."""
    relation = kind.__new__(kind)
    vars(relation).update({key: getattr(data, key) for key in ("name", "family", *_OPTIONS)})
    vars(relation).update(rows=data.entities[0], cols=data.entities[1], _data=data)
    return relation


def read_query(data: RelationData, cells: Any) -> Query:
    """Read the cells of `data` that a user asks about, which may be those of another relation."""
    if isinstance(cells, Relation):
        query, own = read_cells(data.name, data.entities, None, cells.cells), data_of(cells).cells
        found = replace(query.cells, amounts=own.amounts, covariates=own.covariates)
    else:
        query = read_cells(
            data.name, data.entities, data.source_columns, cells, data.amount_columns
        )
        covariates = cell_columns(f"{data.context}, cells", data.slopes, query.table)
        found = replace(query.cells, covariates=covariates)
    return data.query(found, query.index, query.table)
