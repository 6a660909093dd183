"""Turn the cells that a user asks about into positions, with their offsets and trials."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmf.data.labels import locate, unknown_labels
from pymc_cmf.data.messages import warn
from pymc_cmf.data.queries import Query
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.schema.likelihood import Likelihood

# The number of (cell, draw) values that are worked on at once.
_CHUNK = 1_000_000


def per_cell(context: str, given: Any, count: int) -> np.ndarray:
    """A finite number for each cell, from one number or from that many."""
    array = _finite(context, given)
    if array.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"{context}: its shape is {array.shape}, but there are {count} cells. Give one "
            "number, or one for each cell."
        )
    return np.broadcast_to(array, count)


def per_draw_and_cell(context: str, given: Any, posterior: Posterior, count: int) -> np.ndarray:
    """An offset as (draw or 1, cell). It may come as (chain, draw, cell)."""
    if isinstance(given, xr.DataArray) and {"chain", "draw"} <= set(given.dims):
        given = given.transpose("chain", "draw", ...)
    if np.ndim(given) < 2:
        return per_cell(context, given, count)[None]
    array, shape = (
        _finite(context, given),
        (posterior.chains, posterior.count // posterior.chains, count),
    )
    if array.shape != shape:
        raise ValueError(
            f"{context}: its shape is {array.shape}. Give (cell,) = ({count},), or "
            f"(chain, draw, cell) = {shape}."
        )
    return array.reshape(posterior.count, count)


def _finite(context: str, given: Any) -> np.ndarray:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{context} must be numbers: {error}") from None
    if not np.isfinite(array).all():
        at = int(np.argmin(np.isfinite(array)))
        raise ValueError(f"{context} must be finite, but is {array.flat[at]} at position {at}.")
    return array


@dataclass(frozen=True, eq=False)
class Request:
    """Cells of one relation, by position among all known entities."""

    likelihood: Likelihood
    rows: np.ndarray
    cols: np.ndarray
    offset: np.ndarray | None = None  # (draw or 1, cell), with the log exposure
    trials: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def chunks(
        self, posterior: Posterior
    ) -> Iterator[tuple[np.ndarray, np.ndarray, dict[str, Any]]]:
        """For each share of the cells: their places, ``eta`` (cell, draw), and family keywords."""
        # In the order of the larger factor, a chunk reads few of its rows.
        side = int(len(self.likelihood.labels[1]) > len(self.likelihood.labels[0]))
        order = np.argsort((self.rows, self.cols)[side], kind="stable")
        size = max(_CHUNK // max(posterior.count, 500), 1)
        for start in range(0, len(order), size):
            at = order[start : start + size]
            eta = posterior.eta(self.likelihood, self.rows[at], self.cols[at])
            if self.offset is not None:
                eta += self.offset[:, at].T
            keywords = posterior.family_parameters(self.likelihood, self.cols[at])
            if self.trials is not None:
                keywords["trials"] = self.trials[at, None]
            yield at, eta, keywords


def positions_of(
    context: str, entity: str, known: pd.Index, labels: pd.Index, cure: str
) -> np.ndarray:
    positions = locate(known, labels)
    if (positions < 0).any():
        raise unknown_labels(context, entity, known, labels[positions < 0], cure)
    return positions


def read_amounts(
    likelihood: Likelihood, posterior: Posterior, count: int, columns: dict[str, Any], **given: Any
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The total offset and the trials of ``count`` cells, from keywords or else from columns."""
    cells, context = likelihood.cells, f"relation {likelihood.name!r}"
    needs = {
        "offsets": likelihood.has_offset,
        "trials": cells.trials is not None,
        "exposure": cells.log_exposure is not None,
    }
    found = {}
    for keyword, needed in needs.items():
        column, value = {"offsets": "offset"}.get(keyword, keyword), given.get(keyword)
        if value is not None and not needed:
            raise ValueError(f"{context} was fitted without {keyword}. Leave {keyword}= out.")
        if not needed:
            if column in columns:
                warn(f"{context} was fitted without {keyword}: the column {column!r} is not used.")
            continue
        value = columns.get(column) if value is None else value
        if value is None:
            raise ValueError(
                f"{context} was fitted with {keyword}, so these cells need them too. Pass "
                f"{keyword}=, or add a column {column!r} to the cells."
            )
        if keyword == "offsets":
            found[keyword] = per_draw_and_cell(f"{context}, offsets", value, posterior, count)
            continue
        found[keyword] = amounts = per_cell(f"{context}, {keyword}", value, count)
        if (amounts <= 0).any() or (keyword == "trials" and (amounts % 1).any()):
            kind = "whole numbers of at least 1" if keyword == "trials" else "positive"
            raise ValueError(f"{context}: {keyword} must be {kind}.")
    offset = found.get("offsets")
    if "exposure" in found:
        offset = np.log(found["exposure"])[None] + (0.0 if offset is None else offset)
    return offset, found.get("trials")


def make_request(
    posterior: Posterior, likelihood: Likelihood, query: Query, cure: str, **amounts: Any
) -> Request:
    context = f"relation {likelihood.name!r}"
    rows, cols = (
        positions_of(context, entity, posterior.labels[entity], labels, cure)
        for entity, labels in zip(
            likelihood.entities, (query.row_labels, query.col_labels), strict=True
        )
    )
    amounts = {key: query.aligned(f"{context}, {key}", each) for key, each in amounts.items()}
    return Request(
        likelihood,
        rows,
        cols,
        *read_amounts(likelihood, posterior, len(rows), query.extras, **amounts),
    )
