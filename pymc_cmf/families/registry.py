"""Families by name."""

from __future__ import annotations

from difflib import get_close_matches

from pymc_cmf import families
from pymc_cmf.families import Family, Normal

# Every exported family that has a name of its own, which `Custom` has not.
BUILT_IN: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (getattr(families, export) for export in families.__all__)
    if issubclass(kind, Family) and hasattr(kind, "name")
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
    close = get_close_matches(str(family).lower(), [*BUILT_IN, "auto"], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"unknown family {family!r}.{hint} Use one of {', '.join(map(repr, BUILT_IN))}, "
        "'auto', an object from pymc_cmf.families, or a mapping of those by column."
    )
