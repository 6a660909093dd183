"""Turn the cells that a user asks about into positions, with their offsets and trials."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_cmf.data.cells import add_offsets
from pymc_cmf.data.labels import locate, positions_of
from pymc_cmf.data.messages import warn
from pymc_cmf.data.queries import Query
from pymc_cmf.families.base import by_code
from pymc_cmf.families.mixed import Mixed
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.arguments import per_cell, per_draw_and_cell
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.terms.parts import Values

# The number of (cell, draw) values that are worked on at once.
_CHUNK = 1_000_000
# Each keyword for amounts, and the column of the cells that stands in for it.
_COLUMNS = {"offsets": "offset", "trials": "trials", "exposure": "exposure"}


@dataclass(frozen=True, eq=False)
class Request:
    """Cells of one relation, by position among all known entities."""

    relation: RelationModel
    ends: tuple[np.ndarray, ...]
    offset: np.ndarray | None = None  # (draw or 1, cell), with the log exposure
    trials: np.ndarray | None = None
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)  # the cells' own, encoded
    whole: bool = True  # whether a categorical cell is meant, or only the first of its choices

    def __len__(self) -> int:
        return len(self.ends[0])

    def chunks(
        self, posterior: Posterior
    ) -> Iterator[tuple[np.ndarray, np.ndarray, dict[str, Any]]]:
        """Yield each chunk's places among the cells, and the family's ``eta`` and keywords.

        ``eta`` is (cell, draw), and has passed through any bend of the link.
        """
        # In the order of the largest factor, a chunk reads few of its rows.
        order = np.argsort(self.ends[np.argmax(self.relation.shape)], kind="stable")
        mixed = family if isinstance(family := self.relation.family, Mixed) else None
        depth = 1 + mixed.depth // 4 if mixed else 1  # columns of many levels take more memory
        size = max(_CHUNK // depth // max(posterior.count, 500), 1)
        for start in range(0, len(order), size):
            at = order[start : start + size]
            ends = [end[at] for end in self.ends]
            own = {name: each[at] for name, each in self.covariates.items()}
            eta = posterior.log_mean(self.relation, ends, own)
            if self.offset is not None:
                eta += self.offset[:, at].T
            keywords = self.keywords(posterior, at)
            if mixed and self.whole:
                keywords |= self._choices(posterior, mixed, ends, own)
            yield at, eta, keywords

    def keywords(self, posterior: Posterior, at: Any = slice(None)) -> dict[str, Any]:
        """The family's keywords at some of the cells, to broadcast against (cell, draw)."""
        found = posterior.family_parameters(self.relation, [end[at] for end in self.ends])
        return found if self.trials is None else found | {"trials": self.trials[at, None]}

    def _choices(
        self, posterior: Posterior, family: Mixed, ends: Sequence[np.ndarray], covariates: Values
    ) -> dict[str, Any]:
        """Each cell's column, and the log-odds (choice, cell, draw) of its later choices."""
        known = posterior.labels[self.relation.entities[1]]
        columns, positions = locate(family.labels, known)[ends[1]], locate(known, family.labels)
        present = dict(by_code(columns))
        most = max(len(family.columns[number].later) for number in present)
        later = np.zeros((most, len(columns), posterior.count))
        for number, at in present.items():
            own = {key: each[at] for key, each in covariates.items()}
            for odds, other in zip(later, family.columns[number].later, strict=False):
                cells = ends[0][at], np.full(len(at), positions[other])
                choice = family.columns[other]
                odds[at] = choice.center + choice.unit * posterior.eta(self.relation, cells, own)
        return {"column": columns[:, None], "later": later}

    def draws(self, posterior: Posterior, rng: np.random.Generator | None = None) -> np.ndarray:
        """The expected values (draw, cell), or with ``rng`` new observations."""
        family, draws = self.relation.family, np.empty((posterior.count, len(self)))
        for at, eta, own in self.chunks(posterior):
            found = family.mean(eta, **own) if rng is None else family.draw(rng, eta, **own)
            draws[:, at] = found.T
        return draws


def needed_amounts(relation: RelationModel, given: Mapping[str, Any]) -> dict[str, str]:
    """The keywords that the relation's cells need, with their columns. Others are refused."""
    has = {*relation.data.listed.amount_names, *["offset"] * relation.has_offset}
    for keyword, column in _COLUMNS.items():
        if given.get(keyword) is not None and column not in has:
            raise ValueError(
                f"{relation.data.context} was fitted without {keyword}. Leave {keyword}= out."
            )
    return {keyword: column for keyword, column in _COLUMNS.items() if column in has}


def read_amounts(
    relation: RelationModel, posterior: Posterior, query: Query, **given: Any
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The total offset and the trials of some cells, from keywords or else from their columns."""
    context, needed, found = relation.data.context, needed_amounts(relation, given), {}
    given = {key: query.aligned(f"{context}, {key}", each) for key, each in given.items()}
    columns, count = query.cells.amounts, len(query.cells)
    for keyword, column in _COLUMNS.items():
        if keyword not in needed:
            if column in columns:
                warn(f"{context} was fitted without {keyword}: the column {column!r} is not used.")
            continue
        value = columns.get(column) if given.get(keyword) is None else given[keyword]
        if value is None:
            raise ValueError(
                f"{context} was fitted with {keyword}, so these cells need them too. Pass "
                f"{keyword}=, or add a column {column!r} to the cells."
            )
        if keyword == "offsets":
            found[keyword] = per_draw_and_cell(f"{context}, offsets", value, posterior, count)
            # With both kinds of offset, the column is the relation's and the keyword the model's.
            has_both = relation.has_offset and column in relation.data.listed.amount_names
            if has_both and given.get(keyword) is not None:
                found[keyword] = found[keyword] + per_cell(context, columns.get(column, 0.0), count)
            continue
        found[keyword] = amounts = per_cell(f"{context}, {keyword}", value, count)
        if (amounts <= 0).any() or (keyword == "trials" and (amounts % 1).any()):
            kind = "whole numbers of at least 1" if keyword == "trials" else "positive"
            raise ValueError(f"{context}: {keyword} must be {kind}.")
    log_exposure = np.log(found["exposure"])[None] if "exposure" in found else None
    return add_offsets(found.get("offsets"), log_exposure), found.get("trials")


def make_request(
    posterior: Posterior,
    relation: RelationModel,
    query: Query,
    cure: str,
    unseen: bool = False,
    **amounts: Any,
) -> Request:
    context, cells = relation.data.context, query.cells
    ends = tuple(
        positions_of(context, entity, posterior.labels[entity], labels, cure)[codes]
        for entity, labels, codes in zip(relation.entities, cells.labels, cells.codes, strict=True)
    )
    posterior.require_covariates(relation, dict(enumerate(ends)))
    offset, trials = read_amounts(relation, posterior, query, **amounts)
    return Request(relation, ends, offset, trials, relation.encode_covariates(cells, unseen))
