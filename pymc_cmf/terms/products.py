"""Products of the factors at a cell's ends."""

from __future__ import annotations

from dataclasses import dataclass

from pymc_cmf.priors import NormalInverseWishart, Prior
from pymc_cmf.terms.term import Coefficient, Term, TermContext, TermSpec, Unknowns


@dataclass(frozen=True)
class SharedProduct(TermSpec):
    """The factors that relations share, with ``scale ~ Normal(0, scale_sd)`` if given."""

    scale_sd: float | None

    @classmethod
    def settle(cls, context: TermContext) -> list[SharedProduct]:
        return [cls(1.0 if context.scaled else None)]

    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        factors, scale = unknowns.factors, None
        if self.scale_sd is not None:
            # It starts at 1, since a scale of 0 would hide the factors from the likelihood.
            scale = Coefficient(unknowns.named("scale"), self.scale_sd, "latent", start=1.0)
        return [Term(factors[0].width, dict(enumerate(factors)), scale)]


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
