"""Families by name."""

from __future__ import annotations

from difflib import get_close_matches

from pymc_cmf.families.base import Family
from pymc_cmf.families.censored import CensoredNormal
from pymc_cmf.families.continuous import Gamma, Normal, StudentT
from pymc_cmf.families.discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from pymc_cmf.families.implicit import Implicit
from pymc_cmf.families.ordinal import Ordinal
from pymc_cmf.families.proportions import Beta
from pymc_cmf.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

BUILT_IN: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Normal,
        Bernoulli,
        Poisson,
        Binomial,
        NegativeBinomial,
        Gamma,
        Ordinal,
        StudentT,
        CensoredNormal,
        Implicit,
        Beta,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
    )
}


def resolve_family(family: str | Family | None) -> Family:
    """Turn what the user gave as ``family`` into a family object."""
    if family is None:
        return Normal()
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        raise ValueError(f"family must be an object, not a class: write {family.__name__}().")
    if isinstance(family, str) and family in BUILT_IN:
        return BUILT_IN[family]()
    close = get_close_matches(str(family).lower(), BUILT_IN, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"unknown family {family!r}.{hint} Use one of {', '.join(map(repr, BUILT_IN))}, "
        "or an object from pymc_cmf.families."
    )
