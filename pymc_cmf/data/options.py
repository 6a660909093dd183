"""Check the options of a relation before its table is read."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_cmf.families.base import Family
from pymc_cmf.families.registry import resolve_family


def checked_options(
    name: str,
    rows: str,
    cols: str,
    family: str | Family | None = None,
    *,
    absent: str | None = None,
    weight: float = 1.0,
    intercepts: bool = True,
    standardize: bool = True,
    private: int = 0,
    implicit_features: bool = False,
    directed: bool | None = None,
) -> dict[str, Any]:
    """Return the fields of a `RelationData` that do not come from its table."""
    if not isinstance(name, str) or not name:
        raise ValueError(f"a relation's name must be non-empty text, got {_brief(name)}.")
    context = f"relation {name!r}"
    for option, entity in (("rows", rows), ("cols", cols)):
        if not isinstance(entity, str) or not entity:
            raise ValueError(
                f"{context}: {option} must name an entity type, such as 'user', got "
                f"{_brief(entity)}."
            )
    try:
        resolved = resolve_family(family)
    except ValueError as error:
        raise ValueError(f"{context}: {error}") from None
    if absent is not None and not (isinstance(absent, str) and absent in ("missing", "zero")):
        raise ValueError(f"{context}: absent must be 'missing' or 'zero', got {absent!r}.")
    if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 < float(weight) < math.inf:
        raise ValueError(
            f"{context}: weight must be a finite number above 0, got {_brief(weight)}."
        )
    if isinstance(private, bool) or not isinstance(private, Integral) or private < 0:
        raise ValueError(
            f"{context}: private must be a whole number of dimensions, 0 or more, got {private!r}."
        )
    if rows == cols and directed is None:
        raise ValueError(
            f"{context}: it relates {rows!r} to itself, so pass directed=True (as for trust) or "
            "directed=False (as for friendship)."
        )
    if rows != cols and directed is not None:
        raise ValueError(
            f"{context}: directed is only for a relation of a type with itself, but this one "
            f"relates {rows!r} to {cols!r}. Leave it out."
        )
    flags = {
        "intercepts": intercepts,
        "standardize": standardize,
        "implicit_features": implicit_features,
    } | ({} if directed is None else {"directed": directed})
    for option, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise ValueError(f"{context}: {option} must be True or False, got {_brief(flag)}.")
    return {
        "name": name,
        "entities": (rows, cols),
        "family": resolved,
        "family_given": family is not None,
        "absent": absent or "missing",
        "weight": float(weight),
        "private": int(private),
        "directed": None,
    } | {option: bool(flag) for option, flag in flags.items()}


def _brief(value: Any) -> str:
    return f"a {type(value).__name__}" if hasattr(value, "columns") else repr(value)
