"""The level of a relation, and of each entity in it."""

from __future__ import annotations

from dataclasses import dataclass

from pymc_cmf.priors import Prior, Spherical
from pymc_cmf.schema.terms.term import Coefficient, Term, TermContext, TermSpec, Unknowns


@dataclass(frozen=True)
class Base(TermSpec):
    """``base ~ Normal(0, sd)``."""

    sd: float

    @classmethod
    def settle(cls, context: TermContext) -> list[Base]:
        return [cls(3.0)] if context.data.intercepts or context.family.needs_base else []

    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        return [Term("base", 1, {}, Coefficient(unknowns.named("base"), self.sd))]


@dataclass(frozen=True)
class Intercepts(TermSpec):
    """``intercept[entity]`` at each of the ``ends``."""

    ends: tuple[int, ...]
    prior: Prior

    @classmethod
    def settle(cls, context: TermContext) -> list[Intercepts]:
        chosen, columns = context.data.intercepts, context.data.label_columns
        ends = tuple(map(columns.index, chosen if isinstance(chosen, tuple) else columns))
        return [cls(ends, Spherical(2.0, 0.1))] if context.data.intercepts else []

    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        parts = {end: unknowns.part(end, "intercept", self.prior) for end in self.ends}
        return [Term("intercept", 1, {end: part}) for end, part in parts.items()]
