"""What one unit of a covariate adds to a linear predictor, through `Slopes` or through features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cmf.data.left_out import LeftOut
from pymc_cmf.features.encoder import FeatureEncoder
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.terms.covariates import Levels
from pymc_cmf.terms.parts import Part, Values
from pymc_cmf.terms.regression import LevelTerm
from pymc_cmf.terms.term import Lookup, Term

_SECONDS_A_DAY = 86_400


def table_width(encoder: FeatureEncoder | None) -> int:
    return 0 if encoder is None else encoder.table_width


def used_features(schema: Schema, entity: str) -> np.ndarray:
    """(encoded column,): whether an entity with cells has it. Without the data, all count."""
    design: Any = schema.specification.entities[entity].features
    if isinstance(design, LeftOut):
        return np.ones(design.shape[1], bool)
    ends = ((r, at) for r in schema.relations.values() for at in range(len(r.entities)))
    rows = np.concatenate([r.covered(at) for r, at in ends if r.entities[at] == entity])
    return abs(design[rows]).sum(axis=0) > 0


def per_unit(coding: FeatureEncoder | Levels, weights: np.ndarray, used: np.ndarray) -> np.ndarray:
    """From weights (..., encoded column) to the effects of one unit of the user's columns.

    A time's unit is a day. A level is compared with the mean of its column's levels that
    are ``used`` (encoded column,), since only their prior knows the others.
    """
    if isinstance(coding, Levels):
        return weights - weights[..., used].mean(axis=-1, keepdims=True)
    found, weights = [], coding.own_weights(weights, -1)
    for code, at, norm in coding.table_columns():
        found.append(weights[..., at] / norm)
        values = found[-1][..., : code.width - code.has_gaps]
        if code.spread == 0:  # a constant encodes as zeros, so its weight is only the prior's
            values[:] = np.nan
        elif code.kind == "category":
            known = used[at][: values.shape[-1]]
            found[-1] -= (values[..., known] if known.any() else values).mean(-1, keepdims=True)
        else:
            values *= (_SECONDS_A_DAY if code.kind in ("date", "duration") else 1) / code.spread
    return np.concatenate(found, axis=-1)


@dataclass(frozen=True, eq=False)
class Response:
    """The slopes on the covariates at one axis of a relation, for each entity at the end ``by``."""

    relation: RelationModel
    coding: FeatureEncoder | Levels
    axis: Any
    by: int | None
    terms: Sequence[Term]
    used: np.ndarray

    @property
    def names(self) -> list[str]:
        return list(self.coding.names[: getattr(self.coding, "table_width", None)])

    def draws(self, values: Values, lookup: Lookup, at: np.ndarray) -> np.ndarray:
        """(draw, entity or 1, covariate), in the user's units."""
        by_term = (self._of(term, values, lookup, at) for term in self.terms)
        return per_unit(self.coding, sum(by_term, np.zeros(())), self.used)

    def _of(self, term: Term, values: Values, lookup: Lookup, at: np.ndarray) -> Any:
        if isinstance(term, LevelTerm) and term.by is None:
            return self.relation.unit * values[term.effects.name][:, None]
        weights = term.product(lookup, {self.by: at}, term.weights(values, self.relation.unit))
        if not isinstance(own := term.operands[self.axis], Part):
            return weights
        for end in term.operands.keys() - {self.axis, self.by}:
            weights = weights * term.operands[end].of(values).mean(axis=1, keepdims=True)
        assert isinstance(self.coding, FeatureEncoder)
        beta = own.as_matrix(values[own.named("beta")])[:, : self.coding.table_width]
        return (weights * np.ones((1, 1, own.width))) @ beta.swapaxes(1, 2)


def responses(schema: Schema, relation: RelationModel, of: int | None) -> list[Response]:
    """The responses to the covariates at the end ``of``.

    By default these are all `Slopes`, and the features of the ends that they describe, or else of
    the first end that has features.
    """
    encoders = [schema.specification.entities[entity].encoder for entity in relation.entities]
    featured = [end for end, encoder in enumerate(encoders) if table_width(encoder)]
    # Before a transform, a feature has no one slope.
    featured = [end for end in featured if relation.entities[end] not in schema.transforms]
    described = {axis for axis in relation.covariates.values() if not isinstance(axis, str)}
    found, ends = [], (described or set(featured[:1])) if of is None else {of}
    for covariates, axis in relation.covariates.items():
        if of in (None, axis):
            terms = [term for term in relation.all_terms if term.operands.get(axis) is covariates]
            by = next((end for term in terms for end in term.operands if end != axis), None)
            if isinstance(coding := covariates.coding, Levels):
                used = np.ones(len(coding.levels), bool)
                if not covariates.left_out:
                    codes = relation.cells.axes[axis]
                    codes = codes if covariates.table is None else covariates.table[codes]
                    used = np.bincount(codes, minlength=len(used)) > 0
                found.append(Response(relation, coding, axis, by, terms, used))
            else:
                found.append(Response(relation, coding.encoder, axis, by, terms, coding.varies))
    for end in sorted(ends.intersection(featured)):
        terms = [t for t in relation.terms if end in t.operands and not t.has_covariates]
        by, encoder = 1 - end if len(relation.entities) == 2 else None, encoders[end]
        assert encoder is not None
        used = used_features(schema, relation.entities[end])
        found.append(Response(relation, encoder, end, by, terms, used))
    return found


def summed(
    group: Sequence[Response], keys: Sequence[Any], values: Values, lookup: Lookup, at: np.ndarray
) -> np.ndarray:
    """The slopes (draw, entity, key), summed over the terms through which each covariate acts.

    A key is (axis, name).
    """
    places = {key: place for place, key in enumerate(keys)}
    total = np.zeros((len(next(iter(values.values()))), len(at), len(keys)))
    for each in group:
        own = np.array([places.get((each.axis, name), -1) for name in each.names])
        total[..., own[own >= 0]] += each.draws(values, lookup, at)[..., own >= 0]
    return total
