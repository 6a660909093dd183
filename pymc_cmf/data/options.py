"""Check the options of a relation before its table is read."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_cmf.data.cells import end_names
from pymc_cmf.data.coverage import Coverage
from pymc_cmf.data.pairs import pair_of
from pymc_cmf.data.readers.column_types import is_by_column
from pymc_cmf.families.implicit import Implicit
from pymc_cmf.families.registry import resolve_family

_COVERAGE = {"missing": Coverage.LISTED, "zero": Coverage.ALL_PAIRS}


def checked_options(
    name: str,
    entities: tuple[str, ...],
    family: Any = None,
    *,
    absent: str | None = None,
    weight: float = 1.0,
    intercepts: Any = True,
    standardize: bool = True,
    private: int = 0,
    implicit_features: bool = False,
    directed: bool | None = None,
    time: Any = None,
    **others: Any,
) -> dict[str, Any]:
    """The fields of a `RelationData` that need no table, from all of a constructor's arguments."""
    if not isinstance(name, str) or not name:
        raise ValueError(f"a relation's name must be non-empty text, got {_brief(name)}.")
    context = f"relation {name!r}"
    for end, entity in enumerate(entities):
        option = ("rows", "cols")[end] if len(entities) == 2 else "each of entities"
        if not isinstance(entity, str) or not entity:
            raise ValueError(
                f"{context}: {option} must name an entity type, such as 'user', got "
                f"{_brief(entity)}."
            )
    if by_column := is_by_column(family):
        _check_mixed(context, entities, absent)
    try:
        resolved = family if by_column else resolve_family(family)  # the reader settles those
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
    pair = pair_of(entities)
    if len(entities) < 2 or len(pair) > 2:
        raise ValueError(
            f"{context}: entities must list two or more types, of which one may occur twice, not "
            f"{entities}. Give the other repeated ends types of their own."
        )
    if pair and directed is None:
        raise ValueError(
            f"{context}: it relates {entities[pair[0]]!r} to itself, so pass directed=True (as for "
            "trust) or directed=False (as for friendship)."
        )
    if not pair and directed is not None:
        raise ValueError(
            f"{context}: directed is only for a relation of a type with itself, but this one "
            f"relates {' to '.join(map(repr, entities))}. Leave it out."
        )
    if implicit_features is True and len(entities) > 2:
        raise ValueError(
            f"{context}: implicit_features is for matrices, not tensors. Leave it out."
        )
    if implicit := isinstance(resolved, Implicit):
        if len(entities) > 2:
            raise ValueError(
                f"{context}: the implicit family is for matrices, not tensors. Join the other "
                "ends into one, or use 'bernoulli' with absent='zero'."
            )
        if absent == "missing":
            raise ValueError(
                f"{context}: under the implicit family an unlisted pair is an uncertain zero, and "
                "not missing. Leave absent= out."
            )
    flags = {"standardize": standardize, "implicit_features": implicit_features}
    flags |= {} if directed is None else {"directed": directed}
    for option, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise ValueError(f"{context}: {option} must be True or False, got {_brief(flag)}.")
    if time is not None and time is not False:
        time = end_names(*entities)[end_named(f"{context}, time", entities, time)]
    return {
        "name": name,
        "time": time,
        "entities": entities,
        "intercepts": _intercepts(context, entities, intercepts, directed),
        "family": resolved,
        "family_given": family is not None,
        "coverage": Coverage.CLICKS if implicit else _COVERAGE[absent or "missing"],
        "absent_given": absent is not None,
        "weight": float(weight),
        "private": int(private),
        "directed": None,
    } | {option: bool(flag) for option, flag in flags.items()}


def _check_mixed(context: str, entities: tuple[str, ...], absent: Any) -> None:
    what = f"{context}: a family for each column, as with 'auto' and 'categorical',"
    if len(entities) != 2 or entities[0] == entities[1]:
        raise ValueError(
            f"{what} is for a matrix between two types, not for a tensor or a type with itself. "
            "Give each family, or each level, a relation of its own."
        )
    if isinstance(absent, str) and absent == "zero":
        raise ValueError(f"{what} does not go with absent='zero'. Write the zeros into the table.")


def end_named(context: str, entities: tuple[str, ...], name: Any) -> int:
    """The end that an option names: by its type or label column, or as "rows" or "cols"."""
    columns = end_names(*entities)
    for names in (columns, ("rows", "cols")):
        if isinstance(name, str) and name in names:
            return names.index(name)
    raise ValueError(f"{context}: {_brief(name)} is not one of its ends. Choose from {columns}.")


def _intercepts(context: str, entities: tuple[str, ...], given: Any, directed: Any) -> Any:
    """Return True, False, or the label columns of the ends that have intercepts."""
    if isinstance(given, bool | np.bool_):
        return bool(given)
    names, pair = [given] if isinstance(given, str) else given, pair_of(entities)
    choices = (*entities, *end_names(*entities), "rows", "cols")
    if not isinstance(names, list | tuple) or not all(name in choices for name in names):
        raise ValueError(
            f"{context}: intercepts must be True or False, or name the ends that have them, as in "
            f"'cols' or {entities[-1]!r}; got {_brief(given)}."
        )
    ends = {end for end, entity in enumerate(entities) if entity in names}
    ends |= {end_named(context, entities, name) for name in names if name not in entities}
    if directed is False and len(ends.intersection(pair)) == 1:
        raise ValueError(
            f"{context}: the ends of an undirected pair have intercepts both or neither."
        )
    return tuple(end_names(*entities)[end] for end in sorted(ends))


def _brief(value: Any) -> str:
    return f"a {type(value).__name__}" if hasattr(value, "columns") else repr(value)
