"""Products of the factors at a cell's ends."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from pymc_cmf.kernels.predictor import add_draw_terms
from pymc_cmf.priors import NormalInverseWishart, Prior
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import (
    Coefficient,
    Lookup,
    Positions,
    Term,
    TermContext,
    TermSpec,
    Unknowns,
)
from pymc_cmf.terms.transforms import LEAST_PRODUCT


class NonNegativeProduct(Term):
    """A product with a non-negative factor at one end or more."""

    transformed = True

    def total(self, values: Values, lookup: Lookup, positions: Positions, unit: float) -> Any:
        """Each entity's row is transformed once, and not copied for each of its cells."""
        tables, indices = [], np.empty((len(self.operands), len(positions[0])), np.int32)
        for index, (end, part) in zip(indices, self.operands.items(), strict=True):
            used = np.bincount(positions[end]) > 0
            index[:] = (used.cumsum() - 1)[positions[end]]
            tables.append(part.rows(lookup, np.flatnonzero(used)))
        if not isinstance(tables[0], np.ndarray):
            rows = (table[index] for table, index in zip(tables, indices, strict=True))
            return unit * self.linked(reduce(mul, rows).sum(axis=-1))
        stacks = tuple(np.array(each, order="C", ndmin=3) for each in tables)
        found = np.zeros((indices.shape[1], len(stacks[0])))
        add_draw_terms(stacks, indices, np.ones((len(stacks[0]), self.width)), found)
        return unit * self.linked(found.T if tables[0].ndim == 3 else found[:, 0])

    def linked(self, product: Any) -> Any:
        return np.log(product + np.float64(LEAST_PRODUCT)) if self.logged else product


class LogProduct(NonNegativeProduct):
    """The log of a product of non-negative factors, which makes that product a count's mean."""

    logged = True


@dataclass(frozen=True)
class SharedProduct(TermSpec):
    """The factors that relations share, with ``scale ~ Normal(0, scale_sd)`` if given.

    ``link`` is "identity" or "log" if the product of non-negative factors is the relation's mean.
    """

    scale_sd: float | None
    link: str | None = None

    @classmethod
    def settle(cls, context: TermContext) -> list[SharedProduct]:
        return [cls(1.0 if context.scaled else None)]

    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        factors, scale = unknowns.factors, None
        if self.scale_sd is not None:
            # It starts at 1, since a scale of 0 would hide the factors from the likelihood.
            scale = Coefficient(unknowns.named("scale"), self.scale_sd, "latent", start=1.0)
        kind = NonNegativeProduct if any(each.transform for each in factors) else Term
        kind = LogProduct if self.link == "log" else kind
        return [kind(factors[0].width, dict(enumerate(factors)), scale)]


@dataclass(frozen=True)
class PrivateProduct(TermSpec):
    """Factors that only this relation uses."""

    width: int
    prior: Prior

    @classmethod
    def settle(cls, context: TermContext) -> list[PrivateProduct]:
        width = context.data.private
        return [cls(width, NormalInverseWishart().at_rank(width))] if width else []

    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        dim, ends = unknowns.dim("latent", range(self.width)), range(len(unknowns.factors))
        parts = {end: unknowns.part(end, "private_factor", self.prior, dim) for end in ends}
        return [Term(self.width, parts)]
