"""Response curves: the expected value along one covariate, with all else at its average.

eta[entity, value] = mean over partners of eta + slopes[entity] . (design[value] - mean design)
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import examples, suggestion
from pymc_cmf.features.codes import is_categorical
from pymc_cmf.interpret.correlations import some_partners
from pymc_cmf.interpret.responses import Response, responses, table_width
from pymc_cmf.interpret.tables import STATISTICS, long_table, row_chunks
from pymc_cmf.model.bend import bent
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.record import FitRecord
from pymc_cmf.terms.covariates import Design, variables_of
from pymc_cmf.terms.regression import Covariates, tables_of, with_cells
from pymc_cmf.terms.term import Positions

_POINTS, _MOST_AVERAGED = 50, 100
# The averages are over at most so many cells, or these partners if that is more.
_MOST_CELLS, _FEWEST_PARTNERS, _MOST_COMBINATIONS = 100_000, 200, 500


def response(
    record: FitRecord, name: str, covariate: Any, values: Any, prob: float, total: bool
) -> pd.DataFrame:
    posterior, relation = record.posterior, record.schema.relation(name)
    context = relation.data.context
    every = {own: _variables(relation, own) for own in relation.covariates}
    tables = {own: table for own, table in every.items() if table is not None}
    features = _features(posterior, relation)
    along = [own for own, table in tables.items() if str(covariate) in table]
    through = [(each, code) for each, code in features if code.name == str(covariate)]
    if not (along or through):
        known = [*(n for t in tables.values() for n in t), *(code.name for _, code in features)]
        raise ValueError(
            f"{context} has no response to {covariate!r}.{suggestion(covariate, known)} "
            + (f"Choose from {examples(list(dict.fromkeys(known)), 10)}" if known else "Add Slopes")
            + ". For the levels of a random effect, read slopes()."
        )
    end = _end_of_curves(relation, along, through)
    own = relation.covered(end)
    if relation.family.any_categorical(relation.labels[end], own):
        raise ValueError(
            f"{context} has categorical cells, which have no mean. Use probabilities()."
        )
    partners = some_partners(relation, end, max(_MOST_CELLS // len(own), _FEWEST_PARTNERS))
    if along:
        grid = _grid(context, tables[along[0]][str(covariate)], values)
    else:
        grid = _grid(context, pd.Series([through[0][1].low, through[0][1].high]), values)
    changes = {}
    for each, table in tables.items():
        if (axis := relation.covariates[each]) != end:
            usual = each.encoded(posterior.lookup(), partners[axis]).mean(axis=0)
            changes[each] = _design(context, each, table, str(covariate), grid) - usual

    def means(at: np.ndarray) -> np.ndarray:
        """(draw, entity, value)."""
        eta = np.zeros((1, 1, len(grid))) + _average(posterior, relation, at, partners)
        for each, change in changes.items():
            eta += _slopes(posterior, relation, each, end, at, partners) @ change.T
        for route, code in through:
            slope = route.draws(posterior.draws, posterior.lookup(), at)
            usual = _mean_feature(posterior, route, code, partners[route.axis])
            eta += slope[..., [route.names.index(code.name)]] * (grid.to_numpy(float) - usual)
        return _expected(posterior, relation, end, at, partners, eta)

    pieces = row_chunks(relation, len(own), len(grid), posterior.count, "Give fewer values=.")
    chunks: Any = (means(own[at]) for at in pieces)
    rows = {relation.data.label_columns[end]: relation.labels[end][own]}
    if total:
        rows, chunks = {}, [sum(each.sum(axis=1, keepdims=True) for each in chunks)]
    key = f"{covariate}_value" if covariate in (*STATISTICS, *rows) else str(covariate)
    table = long_table(record, chunks, prob, rows, key, grid)
    return table[[key, *table.columns.drop(key)]]


def _variables(relation: RelationModel, own: Covariates) -> pd.DataFrame | None:
    """The user's columns behind a design, at the entities or cells that it was trained on."""
    if not isinstance(design := own.coding, Design) or design.takes_others:
        return None
    data, axis = relation.data, relation.covariates[own]
    of = None if own.entity is None else data.label_columns[axis]
    tables = [t for each in data.slopes if each.of == of for t in tables_of(data, each)]
    labels = with_cells(data, None if of is None else axis, tables)
    plain = {str(name) for table in tables if isinstance(table, pd.DataFrame) for name in table}
    names = [name for each in design.formulas for name in each.fixed_variables]
    names += [str(name) for name in design.columns if str(name) in plain]
    found = variables_of(data.context, names, tables, labels)
    levels = {name for each in design.formulas for name in each.categories}
    for name, column in found.items():
        if name in levels or (is_categorical(column.array) and name in map(str, design.columns)):
            found[name] = column.astype("category")
        elif column.dtype.kind not in "Mm":
            found[name] = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    return found


def _features(posterior: Posterior, relation: RelationModel) -> list[tuple[Response, Any]]:
    """The numbers in tables of features, each with the slopes that it has through the factors."""
    schema, found = posterior.schema, []
    for end, entity in enumerate(relation.entities):
        encoder = schema.specification.entities[entity].encoder
        if table_width(encoder) and len(relation.entities) == 2 and not schema.transforms:
            each = responses(schema, relation, end)[-1]
            codes = (code for code, _, _ in encoder.table_columns())  # type: ignore[union-attr]
            found += [(each, c) for c in codes if c.kind in ("number", "boolean") and c.spread]
    return found


def _mean_feature(posterior: Posterior, through: Response, code: Any, at: np.ndarray) -> float:
    """Over some entities. The code's centre counts those that have no cell too."""
    spec = posterior.schema.specification.entities[through.relation.entities[through.axis]]
    assert spec.encoder is not None and spec.features is not None
    means = np.asarray(spec.features[at].mean(axis=0)).ravel()[: spec.encoder.table_width]
    if spec.encoder.residuals is not None:
        means = np.linalg.solve(spec.encoder.residuals.T, means)
    place, norm = next((p.start, norm) for c, p, norm in spec.encoder.table_columns() if c is code)
    return code.center + code.spread * norm * means[place]


def _end_of_curves(relation: RelationModel, along: list[Covariates], through: list[Any]) -> int:
    """The end by which the slopes vary, or else the last that the covariate does not describe."""
    axes = [relation.covariates[own] for own in along] + [each.axis for each, _ in through]
    terms = (t for t in relation.all_terms if set(along) & set(t.operands.values()))
    varying = [end for term in terms for end in term.operands if end not in axes]
    if not (ends := varying or [e for e in range(len(relation.shape))[::-1] if e not in axes]):
        raise ValueError(f"{relation.data.context} has that covariate at every end. Rename one.")
    return ends[0]


def _grid(context: str, column: pd.Series, values: Any) -> pd.Index:
    if values is not None:
        grid = pd.Index(values if np.ndim(values) else [values])
        if grid.empty or grid.hasnans:
            raise ValueError(f"{context}: values must list values of the covariate, without gaps.")
        return pd.to_datetime(grid) if column.dtype.kind == "M" else grid
    if column.dtype == "category" or column.nunique() <= 2 < len(column):
        return pd.Index(column.dropna().drop_duplicates().sort_values().tolist())
    low, high = column.min(), column.max()
    return pd.Index([low + (high - low) * step for step in np.linspace(0, 1, _POINTS)])


def _design(
    context: str, own: Covariates, table: pd.DataFrame, name: str, grid: pd.Index
) -> np.ndarray:
    """(value or 1, column): numbers are at their means, and categories in their proportions."""
    others = table.drop(columns=name, errors="ignore")
    levels = others.select_dtypes("category").assign(_all=0)
    groups = levels.groupby(list(levels), observed=True, dropna=False).ngroup()
    _, first, counts = np.unique(groups, return_index=True, return_counts=True)
    kept = np.argsort(-counts, kind="stable")[:_MOST_COMBINATIONS]
    rows = others.iloc[first[kept]].assign(
        **{key: each.mean() for key, each in others.items() if key not in levels}
    )
    grid = grid if name in table else grid[:1]
    rows = rows.iloc[np.tile(np.arange(len(kept)), len(grid))].reset_index(drop=True)
    rows[name] = grid.repeat(len(kept))
    encoded = own.coding.encode(f"{context}, response", [rows], rows.index)
    return np.average(encoded.reshape(len(grid), len(kept), -1), 1, counts[kept])


def _average(
    posterior: Posterior, relation: RelationModel, own: np.ndarray, partners: Positions
) -> np.ndarray:
    """(draw, entity, 1): the mean of ``eta`` over the partners."""
    found, count = [], len(next(iter(partners.values())))
    by_cell = {axis: each for axis, each in partners.items() if isinstance(axis, str)}
    for position in own:
        ends = [partners.get(at, np.full(count, position)) for at in range(len(relation.shape))]
        found.append(posterior.eta(relation, ends, by_cell).mean(axis=0))
    return np.transpose(found)[..., None]


def _slopes(
    posterior: Posterior,
    relation: RelationModel,
    covariates: Covariates,
    end: int,
    own: np.ndarray,
    partners: Positions,
) -> Any:
    """(draw, entity or 1, column): the weights of a design, averaged over any other end."""
    found, axis, lookup = 0.0, relation.covariates[covariates], posterior.lookup()
    for term in (each for each in relation.all_terms if each.operands.get(axis) is covariates):
        weights = term.product(lookup, {end: own}, term.weights(posterior.draws, relation.unit))
        for other in term.operands.keys() - {axis, end}:
            rows = term.operands[other].rows(lookup, partners[other])
            weights = weights * rows.mean(axis=-2, keepdims=True)
        found = found + weights
    return found


def _expected(
    posterior: Posterior,
    relation: RelationModel,
    end: int,
    own: np.ndarray,
    partners: Positions,
    eta: np.ndarray,
) -> np.ndarray:
    """The means at ``eta`` (draw, entity, value), with the average offset and trials."""
    if relation.bend is not None:
        knots = posterior.knots(relation, {end: own})[:, None]
        eta = bent(eta, relation.bend.at_cells(knots, eta))
    cells = relation.representative.cells
    eta = eta + (0.0 if cells.offset is None else cells.offset.mean())
    # A parameter that differs between partners, such as the odds of a zero, is averaged over them.
    varying = {each.end for each in relation.dispersions} - {None, end}
    count = min(len(next(iter(partners.values()))), _MOST_AVERAGED if varying else 1)
    total: Any = 0.0
    for partner in range(count):
        same = [partner] * len(own)
        ends = [own if at == end else partners[at][same] for at in range(len(relation.shape))]
        keywords = posterior.family_parameters(relation, ends)
        if cells.trials is not None:
            keywords["trials"] = cells.trials.mean()
        total = total + np.transpose([relation.family.mean(each, **keywords) for each in eta.T])
    return total / count
