"""How strongly each dimension goes with annotations that the model did not see."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import examples, show, warn
from pymc_cmf.data.readers.frames import as_matrix_frame, is_frame
from pymc_cmf.interpret.tables import STATISTICS, summarize
from pymc_cmf.posterior.record import FitRecord, check_prob


class _Annotation(NamedTuple):
    known: np.ndarray  # (entity,)
    # (contrast, entity), orthonormal: one centred number, or the indicators of several groups.
    design: sparse.csc_array
    measure: str


def associations(record: FitRecord, entity: str, annotations: Any, prob: float) -> pd.DataFrame:
    check_prob(prob)
    table, found = _lined_up(annotations, entity, record.labels(entity)), record.interpretation
    read = [_read(name, column) for name, column in table.items()]
    frames = []
    for name, each, values in zip(table, read, _correlations(record, entity, read), strict=True):
        count, contrasts = int(each.known.sum()), max(each.design.shape[0] - 1, 1)
        summary = summarize(record, [values[:, None]], prob)[:, 0]
        # The mean scores of a spare dimension are tiny, but can correlate with anything.
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = summary[0] ** 2 / (1 - summary[0] ** 2) * (count - 1 - contrasts) / contrasts
        columns = {
            "annotation": [name] * len(found.names),
            "dimension": found.names,
            "measure": each.measure,
            "n": count,
            **dict(zip(STATISTICS, summary, strict=True)),
            "p_value": stats.f.sf(odds, contrasts, count - 1 - contrasts),
            "q_value": np.nan,
            "stability": found.stability,
        }
        frames.append(pd.DataFrame(columns))
    result = pd.concat(frames, ignore_index=True)
    if (tested := result["p_value"].notna()).any():
        result.loc[tested, "q_value"] = stats.false_discovery_control(result["p_value"][tested])
    return result


def _lined_up(annotations: Any, entity: str, labels: pd.Index) -> pd.DataFrame:
    if isinstance(annotations, pd.Series):
        annotations = annotations.to_frame()
    if not is_frame(annotations) or not annotations.shape[1]:
        raise ValueError(
            f"annotations must be a Series or a DataFrame, indexed by the labels of {entity!r}."
        )
    table = annotations
    if not isinstance(table, pd.DataFrame) or entity in table.columns:
        table = as_matrix_frame(annotations, entity, "annotations")
    found = locate(unique_labels(table.index, "annotations"), labels)
    if (found < 0).all():
        raise ValueError(
            f"annotations has none of the labels of {entity!r}, such as {examples(labels)}. Index "
            "it by them, with set_index()."
        )
    return table.iloc[found].reset_index(drop=True)[found >= 0].reindex(range(len(labels)))


def _read(name: Any, column: pd.Series) -> _Annotation:
    known = column.notna().to_numpy()
    values, at, measure = column[known].infer_objects(), np.flatnonzero(known), "correlation"
    if values.dtype.kind in "mM":
        values = (values - values.min()).dt.total_seconds()
    elif values.dtype.kind not in "biuf":
        ordered = isinstance(values.dtype, pd.CategoricalDtype)
        codes, levels = pd.factorize(values if ordered else values.map(str), sort=True)
        if len(levels) > max(len(values) // 2, 2):
            warn(
                f"annotations: {show(name)} has {len(levels)} levels for {len(values)} entities, "
                "like an id, so it gets NaN. Drop it, merge its levels, or make it numeric."
            )
            codes[:] = 0
        elif len(levels) > 2:
            entries = np.bincount(codes)[codes] ** -0.5
            design = sparse.csc_array((entries, (codes, at)), shape=(len(levels), len(known)))
            return _Annotation(known, design, "correlation ratio")
        elif len(levels) == 2:
            measure = f"correlation with {levels[1]}"
        values = pd.Series(codes)
    numbers, design = values.to_numpy(float), np.zeros((1, len(known)))
    if not np.isfinite(numbers).all():
        raise ValueError(f"annotations: {show(name)} holds infinite values. Make them NaN.")
    if len(numbers) < 3 or np.ptp(numbers) == 0:
        design[:] = np.nan
    else:
        design[0, at] = stats.zscore(numbers) / np.sqrt(len(numbers))
    return _Annotation(known, sparse.csc_array(design), measure)


def _correlations(record: FitRecord, entity: str, read: list[_Annotation]) -> list[np.ndarray]:
    """For each annotation, (draw, dimension)."""
    masks = np.array([each.known for each in read], dtype=float)
    design = sparse.vstack([each.design for each in read], format="csc")
    sums, squares, projections, start = np.zeros(()), np.zeros(()), np.zeros(()), 0
    for rows in record.interpretation.rows(record.posterior, entity, np.arange(masks.shape[1])):
        rows = rows.swapaxes(0, 1)
        flat, some = rows.reshape(len(rows), -1), slice(start, start := start + len(rows))
        sums, squares = sums + masks[:, some] @ flat, squares + masks[:, some] @ flat**2
        projections = projections + design[:, some] @ flat
    found, edges = [], np.cumsum([each.design.shape[0] for each in read])[:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = sums**2 / masks.sum(axis=1)[:, None]
        for own, level, square in zip(np.split(projections, edges), levels, squares, strict=True):
            part = own[0] if len(own) == 1 else np.sqrt(np.maximum((own**2).sum(axis=0) - level, 0))
            found.append(np.clip(part / np.sqrt(square - level), -1, 1).reshape(rows.shape[1:]))
    return found
