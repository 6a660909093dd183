"""Move an amount between terms that can stand in for each other.

No linear predictor changes, so these moves cost nothing per cell, and the amount is Normal under
the priors. Updating one block at a time would cross such a direction very slowly. Each is a
generalised Gibbs step (Liu and Sabatti 2000).
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from scipy.linalg import lapack

from pymc_cmf.kernels.conjugate import cholesky, solve_factor
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.priors.base import LearnedMean, LearnedSd, SharedCovariance
from pymc_cmf.sampler.moves.move import Move, Use, factor_uses
from pymc_cmf.sampler.state import State
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.regression import LevelTerm
from pymc_cmf.terms.term import Coefficient, Term, rows_in


def shifts(schema: Schema) -> Iterator[Move]:
    """All that the model's terms allow."""
    uses = factor_uses(schema)
    for relation in schema.relations.values():
        yield from _level_shifts(relation)
        yield from _covariate_shifts(relation, uses)
    for part, used in uses.items():
        found = [_partner_intercept(*use) for use in used]
        if len(intercepts := [each for each in found if each]) == len(used):
            yield MeanShift(part, used, intercepts, ())
            if weighted := [each for each in intercepts if _has_few_features(each)]:
                yield MeanShift(part, used, intercepts, weighted)


def _level_shifts(relation: RelationModel) -> Iterator[Move]:
    """From intercepts into the base, and from fibres into intercepts."""
    intercepts = list(relation.intercepts.values())
    for part in dict.fromkeys(intercepts):
        if relation.base is not None:
            yield RowShift(
                part, relation.base, np.full((part.count, 1), 1 / intercepts.count(part))
            )
    for fibres in relation.fibres:
        if not (relation.undirected and fibres.by in relation.data.pair):
            for axis, end in enumerate(fibres.ends):
                if (own := relation.intercepts.get(end)) and intercepts.count(own) == 1:
                    yield RowShift(fibres.effects, own, transposed=axis == 0)


def _covariate_shifts(relation: RelationModel, uses: Mapping[Part, list[Use]]) -> Iterator[Move]:
    """Between slopes and the deviations, intercepts, base or factors that resemble them."""
    terms = [term for term in relation.all_terms if term.has_covariates]
    intercepts = list(relation.intercepts.values())
    for covariates, axis in relation.covariates.items():
        common, *varying = (term for term in terms if term.operands.get(axis) is covariates)
        parts = {end: o for term in varying for end, o in term.operands.items() if end != axis}
        shared = common.effects if isinstance(common, LevelTerm) else common.coefficient
        assert shared is not None
        for part in parts.values():
            yield CovariateShift(part, shared)
        if isinstance(shared, Part):
            if relation.base is not None:
                yield RowShift(shared, relation.base)
        elif covariates.table is not None:
            if (own := relation.intercepts.get(axis)) and intercepts.count(own) == 1:
                yield CovariateShift(own, shared, covariates.table)
            for product in relation.products:
                factor = product.operands[axis]
                if parts and set(product.operands) == {axis, *parts} and len(uses[factor]) == 1:
                    ((by, part),) = parts.items()
                    yield FactorShift(factor, product, by, part, shared, covariates.table)


class RowShift(Move):
    """Takes ``design @ amount`` from a part's rows, and adds the amount to a ``target``.

    The design is a column of ones by default. The target is a coefficient or a part of width 1,
    so its prior precision is a number, and the eigenvectors of ``design' design`` make the entries
    of the amount independent. With ``transposed``, the part's columns play the role of its rows.
    """

    kind, climbs = "row_shift", True

    def __init__(
        self,
        part: Part,
        target: Coefficient | Part,
        design: np.ndarray | None = None,
        transposed: bool = False,
    ) -> None:
        needs = {part: SharedCovariance if part.width == 1 else LearnedSd}
        if isinstance(target, Part):
            needs[target] = SharedCovariance
        super().__init__(f"{part.name}/{target.name}", needs, [part.name, target.name])
        self._part, self._target, self._transposed = part, target, transposed
        if design is None:
            design = np.ones((part.width if transposed else part.count, 1))
        squares, self._axes = np.linalg.eigh(design.T @ design)
        self._squares, self._design = np.maximum(squares, 0)[:, None], design @ self._axes

    def applies(self, free: Collection[str]) -> bool:
        return super().applies(free) and (self._part.prior.isotropic or not self._transposed)

    def update(self, state: State) -> None:
        part, target, values = self._part, self._target, state.values
        rows, own = state.residual(part), state.precision(part).diagonal()
        if self._transposed:
            rows, own = rows.T, own[0]
        if isinstance(target, Part):
            present, theirs = state.residual(target), state.precision(target).item()
        else:
            present, theirs = values[target.name], target.sd**-2
        present = self._axes.T @ present.reshape(len(self._axes), -1)
        precision = self._squares * own + theirs
        linear = self._design.T @ rows * own - theirs * present
        amount = linear / precision + state.choose.noise(*linear.shape) / np.sqrt(precision)
        taken, old = self._design @ amount, values[target.name]
        values[part.name] = values[part.name] - part.from_matrix(
            taken.T if self._transposed else taken
        )
        values[target.name] = np.asarray(old + (self._axes @ amount).reshape(old.shape))


class CovariateShift(RowShift):
    """A `RowShift` into a common slope, which has few other ways to move."""

    kind = "covariate_shift"


def _partner_intercept(relation: RelationModel, term: Term, end: int) -> Part | None:
    """The intercept that can make up for a shift of the factor, if there is one."""
    other, *more = set(term.operands) - {end}
    return None if more or relation.undirected else relation.intercepts.get(other)


def _has_few_features(part: Part) -> bool:
    """Weights that outnumber the rows are held by their prior, and cannot make up for anything."""
    return part.features is not None and len(part.features.names) <= 2 * part.count


class MeanShift(Move):
    """Shifts a factor's rows and their mean, and lets the partners' intercepts make up for it.

    The base takes the partners' mean, which intercepts with a small sd would resist. The weights
    of the ``weighted`` intercepts take the share that the partners' features explain.
    Otherwise an effect of the features could never pass between the two.
    """

    kind, climbs = "mean_shift", True

    def __init__(
        self,
        part: Part,
        used: Sequence[Use],
        intercepts: Sequence[Part],
        weighted: Collection[Part],
    ) -> None:
        names = [part.name, part.named("mu"), *(each.name for each in intercepts)]
        names += [relation.base.name for relation, *_ in used if relation.base]
        super().__init__(
            part.name + "/weights" * bool(weighted),
            {part: LearnedMean, **dict.fromkeys(intercepts, SharedCovariance)},
            names + [each.named("beta") for each in weighted],
        )
        self._part, self._weighted = part, weighted
        self._uses = [
            (term, next(o for at, o in term.operands.items() if at != end), own, relation.base)
            for (relation, term, end), own in zip(used, intercepts, strict=True)
        ]

    def update(self, state: State) -> None:
        part, values, prior, mu = self._part, state.values, self._part.prior, self._part.named("mu")
        assert isinstance(prior, LearnedMean)
        precision = prior.kappa * state.precision(part)
        linear, designs = precision @ (prior.mean - values[mu]), {}
        for term, partner, intercept, base in self._uses:
            # Each variable loses its design times the amount.
            weights, beta = term.weights(values), intercept.named("beta")
            design = values[partner.name] * weights
            if base is not None:
                designs[base.name] = mean = design.sum(axis=0) / len(design)
                design -= mean
                precision += mean[:, None] * mean / base.sd**2
                linear += values[base.name] * mean / base.sd**2
            designs[intercept.name] = design
            pairs = [(state.residual(intercept), design)]
            if intercept.features and intercept in self._weighted:
                designs[beta] = values[partner.named("beta")] * weights
                sd = values[intercept.named("beta_sd")][intercept.features.groups, None]
                pairs = [
                    (pairs[0][0], design - state.explained(partner) * weights),
                    (state.relative_beta(intercept), designs[beta] / sd),
                ]
            own = state.precision(intercept).item()
            for centred, change in pairs:
                precision += own * (change.T @ change)
                linear += own * (centred[:, 0] @ change)
        amount = state.choose.normal(precision, linear)
        values[part.name], values[mu] = values[part.name] + amount, values[mu] + amount
        for name, design in designs.items():
            values[name] = np.asarray(values[name] - design @ amount)


class FactorShift(Move):
    """Adds ``design @ A`` to a factor, and takes ``partners @ A.T`` out of the partners' slopes.

    The ``common`` slope takes the partners' mean, which deviations with a small sd would resist.
    Without that slope's prior, the precision of ``A`` is a sum of two Kronecker products, which two
    eigenproblems make diagonal. Matheron's rule then conditions the draw on that prior.
    """

    kind, climbs = "factor_shift", True

    def __init__(
        self,
        factor: Part,
        product: Term,
        by: int,
        slopes: Part,
        common: Coefficient,
        design: np.ndarray,
    ) -> None:
        needs = dict.fromkeys((factor, slopes), SharedCovariance)
        names = [factor.name, slopes.name, common.name]
        super().__init__(f"{factor.name}/{slopes.name}", needs, names)
        self._factor, self._product, self._by, self._slopes = factor, product, by, slopes
        self._common, self._design, self._gram = common, design, design.T @ design

    def update(self, state: State) -> None:
        factor, slopes, product, design = self._factor, self._slopes, self._product, self._design
        values, own, theirs = state.values, state.precision(factor), state.precision(slopes)
        partners = product.product(
            rows_in(values), {self._by: slice(None)}, product.weights(values)
        )
        partners = partners - (mean := partners.sum(axis=0) / len(partners))
        left_values, left, failed = lapack.dsygv(self._gram, theirs)
        right_values, right, also_failed = lapack.dsygv(partners.T @ partners, own)
        if failed or also_failed:
            raise FloatingPointError("a covariance or precision matrix is not positive definite")
        precision = np.maximum(left_values[:, None], 0) + np.maximum(right_values, 0)
        linear = theirs @ state.residual(slopes).T @ partners
        linear -= design.T @ state.residual(factor) @ own
        # Where neither prior changes, neither does anything else.
        variance = 1 / np.where(precision > 1e-10 * precision.max(), precision, np.inf)
        # Turned into the eigenvectors' axes, so that rounding cannot change it through their signs.
        noise = cholesky(theirs) @ state.choose.noise(*precision.shape) @ cholesky(own).T
        noise = left.T @ noise @ right * np.sqrt(variance)
        turned, along = left.T @ linear @ right * variance + noise, mean @ right
        common, sd = values[self._common.name], self._common.sd
        misfit = common - left @ (turned @ along) + sd * state.choose.noise(len(common))
        root = cholesky(left * (variance @ along**2) @ left.T + sd**2 * np.eye(len(common)))
        pull = solve_factor(root, solve_factor(root, misfit), True) @ left
        amount = left @ (turned + pull[:, None] * variance * along) @ right.T
        values[factor.name] = values[factor.name] + design @ amount
        values[slopes.name] = values[slopes.name] - partners @ amount.T
        values[self._common.name] = common - amount @ mean
