"""Rank partners: read what a user asks for, and label the answer."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.cells import Cells
from pymc_cmf.data.labels import as_labels, locate, positions_of
from pymc_cmf.data.readers.frames import get_column, has_column, is_frame
from pymc_cmf.data.slopes import cell_columns
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.specification import whole_number
from pymc_cmf.new_data.strangers import with_strangers
from pymc_cmf.posterior.arguments import Keywords
from pymc_cmf.posterior.capacity import available_memory
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import FitRecord, labelled
from pymc_cmf.predict.catalogue import Catalogue, MeanTable
from pymc_cmf.predict.grid import Grid
from pymc_cmf.predict.ranking import best_partners

_BYTES_PER_LINE = 120  # of a ranking: five columns, held up to three times while it is put together
_SURELY_FITS = 10_000  # lines, for which asking the system would take longer than ranking
_FEW_LISTS = 32  # beyond this many, one large matrix product beats the catalogue
# A table of all means is kept if it takes about as long to make as a catalogue, and little memory.
_TABLE_ROWS, _TABLE_CELLS = 2000, 5_000_000


@dataclass(frozen=True, eq=False)
class ListOptions(Keywords):
    """The keywords of `Fit.top_n`."""

    entity: Any
    exclude_seen: bool
    candidates: Any
    exclude: Any
    quantile: float | None
    draw: int | str | None
    random_seed: Any
    unknown: str
    skip_unknown: bool


def top_n(
    record: FitRecord, name: str, labels: Any, n: int, options: ListOptions, amounts: dict[str, Any]
) -> pd.DataFrame:
    relation, n = record.schema.relation(name), whole_number("n", n, 1)
    _check(record.posterior, options)
    grid, firsts = _grid(record, relation, labels, options)
    columns = grid.rows.get(1, grid.partners)
    if relation.family.any_categorical(grid.posterior.labels[relation.entities[1]], columns):
        raise ValueError(
            f"{relation.data.context}: a categorical column has no mean to rank by. Choose other "
            "columns, or sort probabilities()."
        )
    lines = grid.shape[0] * min(n, len(grid.partners))
    if lines > _SURELY_FITS and _BYTES_PER_LINE * lines > (room := available_memory()):
        raise ValueError(
            f"relation {name!r}: {lines:,} lines need {_BYTES_PER_LINE * lines / 1e9:,.1f} GB, but "
            f"{room / 1e9:,.1f} GB is free. Lower n, or rank for some of the labels at a time."
        )
    quantile, draws = options.quantile, None
    if options.draw == "random":
        rng = np.random.default_rng(options.random_seed)
        draws = rng.integers(grid.posterior.count, size=grid.shape[0])
    elif options.draw is not None:
        draws = np.full(grid.shape[0], options.draw)
    else:
        by_draw = quantile is not None or grid.link != "identity"
        grid = replace(grid, catalogue=_catalogue(record, grid, by_draw))
    rows, partners, ranks, means, scores = best_partners(
        grid, n, options.exclude_seen, quantile, amounts, draws
    )
    ends = grid.own_axes(rows) | {grid.partner_end: partners}
    found = {
        column: grid.posterior.labels[relation.entities[end]].take(ends[end])
        for end, column in enumerate(relation.data.label_columns)
    }
    found |= {key: x[firsts[rows]] for key, x in _covariate_columns(relation, labels).items()}
    extra: dict[str, np.ndarray] = {} if quantile is None else {"quantile": scores}
    if draws is not None:
        extra = {"score": scores, "draw": draws[rows]}
    return labelled(found, {"rank": ranks, "mean": means, **extra})


def _check(posterior: Posterior, options: ListOptions) -> None:
    quantile, draw = options.quantile, options.draw
    if options.unknown not in ("raise", "prior"):
        raise ValueError(
            f"unknown must be 'raise' or 'prior', not {options.unknown!r}. To pass over unknown "
            "candidates, use skip_unknown=True."
        )
    if quantile is not None:
        if not (isinstance(quantile, Real) and 0 < quantile < 1):
            raise ValueError(f"quantile must lie between 0 and 1, not {quantile!r}.")
        if posterior.is_point:
            raise ValueError("A MAP fit has no quantiles. Leave quantile= out, or use MCMC.")
    if draw is None:
        if options.random_seed is not None:
            raise ValueError("random_seed is for draw='random'. Pass that, or leave it out.")
        return
    is_number = isinstance(draw, Integral) and not isinstance(draw, bool)
    if not (0 <= int(draw) < posterior.count if is_number else str(draw) == "random"):
        raise ValueError(
            f"draw must be 'random' or a number from 0 to {posterior.count - 1}, not {draw!r}."
        )
    if quantile is not None:
        raise ValueError("Rank by quantile= or by draw=, but not by both.")
    if posterior.is_point:
        raise ValueError("A MAP fit has no draws to explore with. Leave draw= out, or use MCMC.")


def _grid(
    record: FitRecord, relation: RelationModel, labels: Any, options: ListOptions
) -> tuple[Grid, np.ndarray]:
    """A grid with a row for each distinct list, and where each first occurs in ``labels``."""
    posterior, context, entities = record.posterior, relation.data.context, relation.entities
    given = _read_given(relation, labels, options.entity)
    (ranked,) = set(range(len(entities))) - set(given)
    hint = ""
    if len(entities) == 2 and entities[0] != entities[1]:
        hint = f" If they are {entities[ranked]!r}, pass entity={entities[ranked]!r}."

    def positions(keyword: str, end: int, listed: pd.Index, cure: str) -> np.ndarray:
        nonlocal posterior
        entity = entities[end]
        if options.unknown == "prior":
            posterior = with_strangers(record, posterior, entity, listed)
        cure = f"Fold them in with fold_in(), or pass unknown='prior'{cure}"
        return positions_of(f"{context}, {keyword}", entity, posterior.labels[entity], listed, cure)

    def partners_in(keyword: str) -> np.ndarray:
        listed = _as_list(getattr(options, keyword), f"{context}, {keyword}")
        if options.skip_unknown:
            listed = listed[locate(known, listed) >= 0]
        return positions(keyword, ranked, listed, " or skip_unknown=True.")

    known = posterior.labels[entities[ranked]]
    partners = np.arange(len(known))
    if options.candidates is not None:
        partners = np.unique(partners_in("candidates"))
    if options.exclude is not None:
        partners = partners[~np.isin(partners, partners_in("exclude"))]
    rows: dict[Any, np.ndarray] = {
        end: positions("labels", end, each, f".{hint}") for end, each in given.items()
    }
    firsts = np.arange(count := len(next(iter(given.values()))))
    if columns := _covariate_columns(relation, labels):  # each holds for a whole list
        rows |= relation.encode_covariates(Cells((), (), np.zeros(count), covariates=columns))
    grid = Grid(posterior, relation, rows, partners)
    if count > 1:
        firsts = np.sort(np.unique(np.column_stack([*rows.values()]), axis=0, return_index=True)[1])
        grid = grid.take(firsts)
    return grid, firsts


def _covariate_columns(relation: RelationModel, labels: Any) -> dict[Any, pd.Index]:
    return cell_columns(f"{relation.data.context}, labels", relation.data.slopes, labels)


def _as_list(labels: Any, context: str) -> pd.Index:
    if type(labels) is int and abs(labels) < 2**63:  # the commonest call, without a table's checks
        return pd.Index(np.array([labels], np.int64))
    return as_labels(labels if pd.api.types.is_list_like(labels) else [labels], context)


def _read_given(relation: RelationModel, labels: Any, entity: Any) -> dict[int, pd.Index]:
    """The labels at every end but the one that is ranked."""
    data, context = relation.data, f"{relation.data.context}, labels"
    names, count = data.label_columns, len(data.entities) - 1
    ends = list(range(count)) if entity is None else _ends_named(relation, entity)
    if is_frame(labels):
        choices = names, data.source_columns or names
        columns = max(choices, key=lambda each: sum(has_column(labels, key) for key in each))
        if entity is None:
            ends = [end for end, key in enumerate(columns) if has_column(labels, key)]
        if len(ends) != count:
            raise ValueError(
                f"{context}: a frame needs all of the columns {names} but the one that is ranked."
            )
        return {end: as_labels(get_column(labels, columns[end], context), context) for end in ends}
    if count == 1:
        return {ends[0]: _as_list(labels, context)}
    rows = (
        list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    )
    if isinstance(labels, tuple) and not any(map(pd.api.types.is_list_like, labels)):
        rows = [labels]
    if not all(pd.api.types.is_list_like(row) and len(row) == count for row in rows):
        raise ValueError(
            f"{context}: it has {count + 1} ends, so a list is for labels at {count} of them. "
            f"Pass ({', '.join(names[end] for end in ends)}) tuples, or a frame with "
            "a column for each end but the one that is ranked."
        )
    return {end: as_labels([row[at] for row in rows], context) for at, end in enumerate(ends)}


def _ends_named(relation: RelationModel, entity: Any) -> list[int]:
    names, types = relation.data.label_columns, relation.entities
    listed = list(entity) if isinstance(entity, list | tuple) else [entity]
    ends = [
        (names if each in names else types).index(each) for each in listed if each in names + types
    ]
    if len(set(ends)) == len(listed) == len(names) - 1:
        return ends
    if len(names) == 2:
        raise ValueError(
            f"relation {relation.name!r} has no end {entity!r}. Pass entity={names[0]!r} or "
            f"entity={names[1]!r}."
        )
    raise ValueError(
        f"relation {relation.name!r}: entity= must list all of {names} but the end that is "
        f"ranked, such as entity={names[1:]}; got {entity!r}."
    )


def _catalogue(record: FitRecord, grid: Grid, by_draw: bool) -> Catalogue | MeanTable | None:
    """Return the cached table of means or catalogue that speeds up a few lists, or None."""
    relation, axes = grid.relation, grid.rows
    rows, trained = relation.shape[grid.end], relation.shape[grid.partner_end]
    if grid.link is None or not 0 < grid.shape[0] <= _FEW_LISTS or grid.shape[1] < trained / 20:
        return None
    is_small = len(axes) == 1 and rows <= _TABLE_ROWS and rows * trained <= _TABLE_CELLS
    is_trained = grid.posterior.is_trained(relation.entities[grid.end], axes[grid.end])
    if is_small and not by_draw and is_trained.all():
        return record.cached(("means", relation.name, grid.end), grid.new_mean_table)

    def build() -> Catalogue | None:
        size = trained * grid.posterior.count * (grid.width + 8 * by_draw)
        return grid.new_catalogue(by_draw) if size < available_memory() / 2 else None

    return record.cached(("catalogue", relation.name, grid.partner_end, by_draw), build)
