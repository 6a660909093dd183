"""Predictions for every pair of some entities and some partners, through matrix products."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cmf import families
from pymc_cmf.families.base import row_quantiles
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.requests import Request
from pymc_cmf.schema.relation_model import RelationModel
from pymc_cmf.schema.terms.term import Side

# Families whose mean is one increasing function of eta, the same in every draw.
_LINKS: dict[type, str] = {
    families.Normal: "identity",
    families.StudentT: "identity",
    families.Implicit: "identity",
    families.Bernoulli: "logit",
    families.Binomial: "logit",
    families.Poisson: "log",
    families.NegativeBinomial: "log",
    families.Gamma: "log",
}
_HELD = 8_000_000  # numbers of one side that are held at once
_TILE = 1_000_000  # (draw, entity, partner) values that are worked on at once
_INNER = 1024  # terms that are summed in one matrix product
_ROUNDING = 2.0**-23  # twice single precision's, which covers the second-order terms
_UNDERFLOW = 1e-33


@dataclass(frozen=True, eq=False)
class Grid:
    """Tables are (own, partner). Positions count among all known entities."""

    posterior: Posterior
    relation: RelationModel
    end: int  # the end of the relation that ``own`` is at
    own: np.ndarray
    partners: np.ndarray
    offset: np.ndarray | None = None  # with the log exposure
    trials: np.ndarray | None = None

    def __post_init__(self) -> None:
        relation = self.relation
        if own := [
            name for each in relation.data.slopes if not each.of for name in each.covariates
        ]:
            raise ValueError(
                f"{relation.data.context} has Slopes on {own[0]!r}, which each cell brings. Use "
                "predict(), with that column in the cells."
            )
        self.posterior.require_covariates(
            relation, {self.end: self.own, self.partner_end: self.partners}
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.own), len(self.partners)

    @property
    def partner_end(self) -> int:
        return 1 - self.end

    def request(self, own: np.ndarray, partners: np.ndarray) -> Request:
        """Some cells, by their places in the table."""
        ends = {self.end: self.own[own], self.partner_end: self.partners[partners]}
        offset = None if self.offset is None else self.offset[own, partners][None]
        trials = None if self.trials is None else self.trials[own, partners]
        return Request(self.relation, (ends[0], ends[1]), offset, trials)

    def means(self) -> np.ndarray:
        """The posterior mean of each cell's expected value, in double precision."""
        if self._link == "identity":
            return self._mean_eta(np.float64)[0]
        return self._summarize(None)

    def bounds(self, quantile: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Limits between which `means`, or that quantile of the expected value, is sure to lie."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self._link is None:
                middle = self._summarize(quantile)
                error = 1e-9 * np.abs(middle).max(axis=1, keepdims=True)
                lower, upper = middle - error, middle + error
            elif quantile is not None:
                lower, upper = self._quantile_bounds(quantile)
            elif self._link == "identity":
                upper, error = self._mean_eta(np.float32)
                lower = upper - error
                upper += error
            else:
                lower, upper = self._curved_mean_bounds()
        overflowed = ~(np.isfinite(lower) & np.isfinite(upper))
        lower[overflowed], upper[overflowed] = -np.inf, np.inf
        return lower, upper

    @property
    def _link(self) -> str | None:
        return _LINKS.get(type(self.relation.family))

    @property
    def _width(self) -> int:
        return sum(term.width for term in self.relation.all_terms if len(term.operands) > 1) + 2

    def _shift(self, at: Any) -> Any:
        return self.relation.center + (0.0 if self.offset is None else self.offset[at])

    def _design(self, is_own: bool, at: slice, draws: slice, dtype: type) -> np.ndarray:
        """(entity, draw, width). The two sides' inner product is eta without `_shift`."""
        posterior, relation = self.posterior, self.relation
        end, positions = (
            (self.end, self.own[at]) if is_own else (self.partner_end, self.partners[at])
        )
        sources = posterior.at(draws), posterior.lookup(draws), {end: positions}
        side = Side.of(relation.all_terms, *sources, relation.unit, is_own)
        count = len(range(posterior.count)[draws])
        design: np.ndarray = np.empty((len(positions), count, self._width), dtype)
        by_draw, start = design.transpose(1, 0, 2), 0
        for rows in side.columns:
            by_draw[..., start : (start := start + rows.shape[-1])] = rows
        # The unit stays on one side, so that the error bound does not depend on it.
        by_draw[..., -2], by_draw[..., -1] = (
            (side.level, relation.unit) if is_own else (1.0, side.level / relation.unit)
        )
        return design

    def _mean_eta(self, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        """One product over (draw, width), and the most that single precision can be off by."""
        count, everyone = self.posterior.count, slice(None)
        step = max(min(_INNER, _HELD // max(self.shape)) // self._width, 1)
        total: np.ndarray = np.zeros(self.shape, dtype)
        product = np.empty_like(total)
        squares = [np.zeros(size) for size in self.shape]
        for draws in _slices(count, step):
            sides = [self._design(is_own, everyone, draws, dtype) for is_own in (True, False)]
            left, right = (each.reshape(len(each), -1) for each in sides)
            total += np.matmul(left, right.T, out=product)
            for square, each in zip(squares, (left, right), strict=True):
                square += np.einsum("ij,ij->i", each, each) / count
        mean, shift = np.divide(total, count, dtype=float), self._shift(everyone)
        mean += shift
        error = _product_error(step * self._width + count // step + 1, *squares)
        error += 1e-12 * np.abs(shift)
        return mean, error

    def _tiles(self, dtype: type) -> Iterator[tuple[tuple[slice, slice], np.ndarray, np.ndarray]]:
        """Each tile's place, eta (draw, own, partner) without the shift, and its error bound."""
        count, draws = self.posterior.count, slice(None)
        held = max(2 * _HELD // (count * self._width), 1)
        # Odd sizes, because strides of a power of two make the cache miss at every draw.
        tall = min(int((_TILE / count) ** 0.5), held, len(self.own)) | 1
        wide = min(_TILE // (count * tall), held // 8) | 1
        for outer in _slices(len(self.own), held):
            left = self._design(True, outer, draws, dtype)
            own_squares = _largest_square(left)
            bands = [(at, left[at].transpose(1, 0, 2).copy()) for at in _slices(len(left), tall)]
            for partners in _slices(len(self.partners), wide):
                right = self._design(False, partners, draws, dtype)
                error = _product_error(self._width, own_squares, _largest_square(right))
                right = np.ascontiguousarray(right.transpose(1, 2, 0))
                for inner, band in bands:
                    own = slice(outer.start + inner.start, outer.start + inner.stop)
                    yield (own, partners), band @ right, error[inner]

    def _summarize(self, quantile: float | None) -> np.ndarray:
        table, family = np.empty(self.shape), self.relation.family
        for at, eta, _ in self._tiles(np.float64):
            eta += self._shift(at)
            keywords = self.posterior.family_parameters(self.relation, ())
            if self.trials is not None:
                keywords["trials"] = self.trials[at].reshape(-1, 1)
            means = family.mean(eta.reshape(len(eta), -1).T, **keywords)
            found = means.mean(axis=1) if quantile is None else row_quantiles(means, [quantile])
            table[at] = found.reshape(eta.shape[1:])
        return table

    def _curved_mean_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.empty(self.shape), np.empty(self.shape)
        for at, eta, error in self._tiles(np.float32):
            shift = self._shift(at)
            eta += np.asarray(shift, np.float32)
            if self._link == "logit":
                np.exp(np.negative(eta, out=eta), out=eta)
                np.reciprocal(np.add(eta, 1, out=eta), out=eta)
            else:
                np.exp(eta, out=eta)
            # Under either link, an error in eta changes the mean by at most its exponential.
            ratio = np.exp(2 * error + _ROUNDING * (2 * np.abs(shift) + len(eta) + 16))
            mean = eta.sum(axis=0).astype(float) / len(eta)
            trials = 1.0 if self.trials is None else self.trials[at]
            lower[at] = trials * (mean / ratio - _UNDERFLOW)
            upper[at] = trials * (mean + _UNDERFLOW) * ratio
        return lower, upper

    def _quantile_bounds(self, quantile: float) -> tuple[np.ndarray, np.ndarray]:
        """The quantile lies between two order statistics, which the link keeps in order."""
        lower, upper, count = np.empty(self.shape), np.empty(self.shape), self.posterior.count
        below = int(np.clip(quantile * count - 0.5, 0, count - 1))
        above, mean = min(below + 1, count - 1), self.relation.family.mean
        for at, eta, error in self._tiles(np.float32):
            ordered = eta.transpose(1, 2, 0).copy()
            ordered.sort()
            keywords = {} if self.trials is None else {"trials": self.trials[at]}
            shift = self._shift(at)
            error = error + 1e-12 * np.abs(shift)
            lower[at] = mean(ordered[..., below] - error + shift, **keywords)
            upper[at] = mean(ordered[..., above] + error + shift, **keywords)
        return lower, upper


def _slices(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _largest_square(design: np.ndarray) -> np.ndarray:
    return np.einsum("isk,isk->is", design, design).max(axis=1).astype(float)


def _product_error(terms: int, left_squares: np.ndarray, right_squares: np.ndarray) -> np.ndarray:
    """A rounded inner product is off by at most ``terms * eps * |x| * |y|``, in any order."""
    left, right = np.sqrt(left_squares + _UNDERFLOW), np.sqrt(right_squares + _UNDERFLOW)
    return np.outer((terms + 4) * _ROUNDING * left, right)
