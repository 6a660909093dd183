"""Exact moves of an amount between slopes or fibres, and the terms that can stand in for them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.regression import LevelTerm, covariates_in
from pymc_cmf.terms.term import Coefficient, Term, rows_in


def slope_shifts(
    relation: RelationModel, uses: Mapping[Part, Sequence[Any]]
) -> Iterator[tuple[Any, list[str]]]:
    """Each move, with the variables that it changes."""
    terms = [term for term in relation.all_terms if term.has_covariates]
    base = relation.base
    for fibres in relation.fibres:
        for axis, end in enumerate(
            () if relation.undirected and fibres.by in relation.data.pair else fibres.ends
        ):
            if own := relation.intercepts.get(end):
                yield (
                    partial(_shift_fibres, fibres.effects, own, axis),
                    [fibres.effects.name, own.name],
                )
    for covariates, axis in covariates_in(terms).items():
        common, *varying = (term for term in terms if term.operands.get(axis) is covariates)
        parts = {end: o for term in varying for end, o in term.operands.items() if end != axis}
        shared: Any = common.effects if isinstance(common, LevelTerm) else common.coefficient
        for part in parts.values():
            yield partial(_shift_deviations, part, shared), [part.name, shared.name]
        if isinstance(common, LevelTerm):
            if base is not None:
                yield (
                    partial(_shift_rows, shared, base, np.ones((shared.count, 1))),
                    [shared.name, base.name],
                )
        elif covariates.table is not None:
            if intercept := relation.intercepts.get(axis):
                yield (
                    partial(_shift_rows, intercept, shared, covariates.table),
                    [intercept.name, shared.name],
                )
            for product in relation.products:
                factor = product.operands[axis]
                if parts and set(product.operands) == {axis, *parts} and len(uses[factor]) == 1:
                    ((by, part),) = parts.items()
                    move = partial(_shift_factor, factor, product, by, part, covariates.table)
                    yield move, [factor.name, part.name]


def _shift_deviations(part: Part, common: Coefficient | Part, state: State) -> None:
    """Move an amount from every entity's deviations into the common slopes."""
    values, own = state.values, state.precision(part).diagonal()
    shared = (common.sd if isinstance(common, Coefficient) else values[common.named("sd")]) ** -2.0
    precision = own * part.count + shared
    linear = own * state.residual(part).sum(axis=0) - shared * values[common.name]
    amount = linear / precision + state.choose.noise(part.width) / np.sqrt(precision)
    values[part.name], values[common.name] = (
        values[part.name] - amount,
        values[common.name] + amount,
    )


def _shift_fibres(part: Part, intercept: Part, axis: int, state: State) -> None:
    """Move an amount from each entity's fibres, which lie along ``axis``, into its intercept."""
    values, effects = state.values, state.values[part.name]
    own, theirs = float(values[part.named("sd")]) ** -2, state.precision(intercept).item()
    precision = own * effects.shape[1 - axis] + theirs
    linear = own * effects.sum(axis=1 - axis) - theirs * state.residual(intercept)[:, 0]
    amount = linear / precision + state.choose.noise(len(linear)) / np.sqrt(precision)
    values[part.name] = effects - np.expand_dims(amount, 1 - axis)
    values[intercept.name] = values[intercept.name] + amount


def _shift_rows(part: Part, common: Coefficient, design: np.ndarray, state: State) -> None:
    """Add an amount to the coefficients, and take ``design @ amount`` out of the intercepts."""
    values, own = state.values, state.precision(part).item()
    precision = own * (design.T @ design) + np.eye(design.shape[1]) / common.sd**2
    linear = own * (state.residual(part)[:, 0] @ design) - values[common.name] / common.sd**2
    amount = state.choose.normal(precision, linear)
    values[part.name] = values[part.name] - design @ amount
    values[common.name] = values[common.name] + amount.reshape(values[common.name].shape)


def _shift_factor(
    factor: Part, product: Term, by: int, part: Part, design: np.ndarray, state: State
) -> None:
    """Add ``design @ A`` to a factor, and take ``partners @ A.T`` out of the partners' slopes.

    The precision of ``A`` is a sum of two Kronecker products. Two eigenproblems make it diagonal.
    """
    values, own, theirs = state.values, state.precision(factor), state.precision(part)
    partners = product.product(rows_in(values), {by: slice(None)}, product.weights(values))
    left_values, left = linalg.eigh(design.T @ design, theirs)
    right_values, right = linalg.eigh(partners.T @ partners, own)
    precision = np.maximum(left_values[:, None], 0) + np.maximum(right_values, 0)
    linear = theirs @ state.residual(part).T @ partners - design.T @ state.residual(factor) @ own
    # Where neither prior changes, neither does anything else.
    variance = np.divide(
        1, precision, out=np.zeros_like(precision), where=precision > 1e-10 * precision.max()
    )
    scores = left.T @ linear @ right * variance + state.choose.noise(*precision.shape) * np.sqrt(
        variance
    )
    amount = left @ scores @ right.T
    values[factor.name] = values[factor.name] + design @ amount
    values[part.name] = values[part.name] - partners @ amount.T
