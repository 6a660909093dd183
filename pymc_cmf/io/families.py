"""A user's own family is code, so a file only recognises it when it is given again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cmf.data.left_out import LeftOut
from pymc_cmf.families import Family
from pymc_cmf.io.fingerprint import signature
from pymc_cmf.model.specification import RelationSpec

Families = Mapping[str, Family] | Iterable[Family] | Family | None


class RefusalError(ValueError):
    """The file may be sound, but cannot be loaded as it was asked for."""


def by_key(given: Any) -> dict[Any, Family]:
    """What the user handed to `load`, as a mapping."""
    listed = [] if given is None else given if isinstance(given, Iterable) else [given]
    found = dict(given if isinstance(given, Mapping) else enumerate(listed))
    if not all(isinstance(family, Family) for family in found.values()):
        raise ValueError(
            "load: families must be a list of Family objects, such as Custom(...), or a dict "
            f"of them keyed by relation or family name, not {given!r}."
        )
    return found


def with_family(spec: RelationSpec, declared: Any, fitted: Any) -> RelationSpec:
    return replace(spec, family=fitted, data=replace(spec.data, family=declared))


def restore(spec: RelationSpec, saved: dict[str, Any], given: dict[Any, Family]) -> RelationSpec:
    """Put the user's family back, unless the stored draws would mean something else under it."""
    relation, name = spec.data.name, saved["name"]
    keyed = [given[key] for key in (relation, name) if key in given]
    named: list[Any] = [each for each in keyed if each.name == name][:1] or [given.get(relation)]
    if named == [None]:
        named = list({id(each): each for each in given.values() if each.name == name}.values())
    if len(named) != 1:
        problem = f"{len(named)} of that name were given" if named else "a file holds no code"
        raise RefusalError(
            f"load: relation {relation!r} was fitted with your own family {name!r}, and {problem}. "
            f"Define it as before, and pass families={{{relation!r}: family}}."
        )
    fitted = named[0]
    if not isinstance(spec.data.listed, LeftOut):
        fitted = spec.data.bound_family(fitted)
    found = signature(fitted, spec.unit, saved["values"], saved["value_trials"])
    outline = (
        key for key in ("name", "parameters", "discrete", "trials") if found[key] != saved[key]
    )
    faults = [f"it has {key} = {found[key]!r}, not {saved[key]!r}" for key in outline]
    if faults or not np.allclose(found["densities"], saved["densities"], 1e-6, 1e-6, True):
        raise RefusalError(
            f"load: the family given for relation {relation!r} is not the one that was fitted: "
            f"{faults[0] if faults else 'its log density has other values'}. Define it as it was "
            "when the fit was saved."
        )
    return with_family(spec, named[0], fitted)
