"""The level of a relation, and of each entity in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_cmf.data.labels import locate
from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.families.own_scales import OwnScales
from pymc_cmf.priors import FixedNormal, Prior, Spherical
from pymc_cmf.priors.sizes import Sizes
from pymc_cmf.terms.term import Coefficient, Term, TermContext, TermSpec, Unknowns

# For the variance that covariates leave. A smaller scale would collapse moderate effects that the
# data measure weakly, so only `for_precise_data` lowers it.
LEFT_BY_COVARIATES: dict[str, Any] = {"alpha": 0.5, "beta": 0.02}


@dataclass(frozen=True)
class Base(TermSpec):
    """``base ~ Normal(0, sd)``."""

    sd: float

    @classmethod
    def settle(cls, context: TermContext) -> list[Base]:
        return [cls(3.0)] if context.data.intercepts or context.family.needs_base else []

    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        return [Term(1, {}, Coefficient(unknowns.named("base"), self.sd))]


@dataclass(frozen=True)
class Intercepts(TermSpec):
    """``intercept[entity]`` at each of the ``ends``."""

    ends: tuple[int, ...]
    prior: Prior

    @classmethod
    def settle(cls, context: TermContext) -> list[Intercepts]:
        ends, columns = context.data.intercept_ends, context.data.label_columns
        if not ends:
            return []
        # An offset of the user's may be why an entity is large, and must keep that effect.
        sized = context.data.standardize and not (context.data.pair or context.has_offset)
        sized, slopes = sized and context.family.has_sizes, context.data.slopes
        priors = {end: _sizes(context, end) if sized else Spherical() for end in ends}
        for end, sd in context.levels.items():
            priors[end] = replace(priors[end], beta=max(priors[end].beta, sd**2))
        for end in ends:
            if any(each.of in (None, columns[end]) and each.by != columns[end] for each in slopes):
                priors[end] = replace(priors[end], **LEFT_BY_COVARIATES)
        # Values that were centred on their own mean say nothing of how far that mean is off.
        own = context.family.center.end if isinstance(context.family, OwnScales) else None
        wide = FixedNormal(0.0, 1.0).at_rank(1)
        apart = [cls((end,), wide if end == own else prior) for end, prior in priors.items()]
        differ = sized or slopes or context.levels or own in ends
        return apart if differ else [cls(ends, Spherical())]

    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        return [Term(1, {end: unknowns.part(end, "intercept", self.prior)}) for end in self.ends]


def _sizes(context: TermContext, end: int) -> Spherical:
    """The prior of one end's intercepts under a log link."""
    data, family, cells = context.data, context.family, context.data.cells
    if data.coverage.implied:  # its zeros are too many to list
        return Sizes()
    if end == 1 and not family.log_link:  # each column has a centre of its own
        return Spherical()
    offset = 0.0 if cells.total_offset is None else cells.total_offset
    logs = family.log_ratios(cells.values, np.zeros(len(cells)), cells.labels[1], cells.codes[1])
    logs -= offset
    for codes in cells.codes[:end] + cells.codes[end + 1 :]:
        logs -= np.bincount(codes, logs)[codes] / np.bincount(codes)[codes]
    labels, known = context.labels[data.entities[end]], ~np.isnan(logs)
    rows = locate(labels, cells.labels[end])[cells.codes[end][known]]
    unit = family.location_scale(cells.values, offset, True)[1]
    sizes = Sizes.of(logs[known], rows, len(labels), unit)
    # Features or covariates may be why an entity is large, and must keep that effect. The limit
    # still serves newcomers, whose levels are read net of those.
    explained = data.slopes or data.entities[end] in context.described
    return replace(sizes, excess=None) if explained else sizes


def level_names(data: RelationData) -> list[str]:
    """The keys of ``prior=`` for a relation: its base, all its intercepts, and each end's."""
    ends = (f"{data.end_prefix(end)}intercept" for end in range(len(data.entities)))
    return [f"{data.name}_{suffix}" for suffix in dict.fromkeys(["base", "intercept", *ends])]


def with_level_priors(
    data: RelationData, terms: Sequence[TermSpec], priors: Mapping[str, Prior]
) -> tuple[tuple[TermSpec, ...], float]:
    """The terms with these priors, and the base's prior mean, which the centre takes over."""
    found: list[TermSpec] = []
    (base, every, *_), used, shift = level_names(data), set[str](), 0.0
    for term in terms:
        if isinstance(term, Base) and base in priors:
            normal = _checked(base, priors[base], FixedNormal)
            found.append(Base(float(normal.cov.item()) ** 0.5))
            used, shift = used | {base}, normal.mean.item()
        elif isinstance(term, Intercepts) and priors.keys() - {base}:
            by_name: dict[str, list[int]] = {}
            for end in term.ends:
                own = f"{data.name}_{data.end_prefix(end)}intercept"
                by_name.setdefault(own if own in priors else every, []).append(end)
            for name, ends in by_name.items():
                prior = _checked(name, priors.get(name, term.prior), Spherical, FixedNormal)
                found.append(Intercepts(tuple(ends), prior))
            used |= by_name.keys()
        else:
            found.append(term)
    if unused := [name for name in priors if name not in used]:
        raise ValueError(
            f"prior of {unused[0]!r}: {data.context} has no such term that is left to set. Leave "
            "it out, or change intercepts=."
        )
    return tuple(found), shift


def _checked(name: str, prior: Prior, *kinds: type) -> Any:
    if not isinstance(prior, kinds):
        listed = " or ".join(f"priors.{kind.__name__}(...)" for kind in kinds)
        raise ValueError(f"prior of {name!r}: give {listed}, not {prior!r}.")
    try:
        return prior.at_rank(1)
    except ValueError as error:
        raise ValueError(f"prior of {name!r}: {error}") from None
