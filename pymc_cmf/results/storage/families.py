"""Built-in families by name and options. A user's own is code, so it is only recognised."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from pymc_cmf.families import Family
from pymc_cmf.families.registry import BUILT_IN
from pymc_cmf.results.storage.arrays import Entry, PoolReader, PoolWriter
from pymc_cmf.results.storage.values import read_value, write_value
from pymc_cmf.runs.fingerprint import is_users_own, sample_densities
from pymc_cmf.schema.relation_model import RelationModel as Likelihood

Families = Mapping[str, Family] | Iterable[Family] | Family | None


def write_built_in(family: Any, pool: PoolWriter) -> Entry:
    options = {each.name: write_value(getattr(family, each.name), pool) for each in fields(family)}
    return {"name": family.name, "options": options}


def read_built_in(entry: Entry, pool: PoolReader) -> Family:
    options = {key: read_value(value, pool) for key, value in entry["options"].items()}
    return BUILT_IN[entry["name"]](**options)


def write_family(likelihood: Likelihood, pool: PoolWriter) -> Entry:
    family, relation = likelihood.family, likelihood.relation
    if not is_users_own(family):
        return {
            "declared": write_built_in(relation.family, pool),
            "fitted": write_built_in(family, pool),
        }
    cells, at = likelihood.cells, likelihood.probes
    values, trials = cells.values[at], None if cells.trials is None else cells.trials[at]
    densities = sample_densities(family, likelihood.spread, values, trials)
    custom = _signature(family, likelihood.spread) | {
        "values": pool.put(values),
        "value_trials": None if trials is None else pool.put(trials),
        "densities": pool.put(densities),
    }
    return {"custom": custom}


def _signature(family: Family, spread: float) -> Entry:
    parameters = {
        key: {
            "median": float(each.median),
            "sd": float(each.sd),
            "positive": bool(each.positive),
            "size": each.size,
        }
        for key, each in family.parameters(spread).items()
    }
    return {
        "name": family.name,
        "parameters": parameters,
        "discrete": bool(family.discrete),
        "trials": bool(family.uses_trials),
    }


class GivenFamilies:
    """What the user handed to `load`."""

    def __init__(self, given: Any) -> None:
        self._by_key = dict(given) if isinstance(given, Mapping) else {}
        if isinstance(given, Iterable):
            self._all = list(given.values() if isinstance(given, Mapping) else given)
        else:
            self._all = [] if given is None else [given]
        if not all(isinstance(family, Family) for family in self._all):
            raise ValueError(
                "load: families must be a list of Family objects, such as Custom(...), or a dict "
                f"of them keyed by relation or family name, not {given!r}."
            )

    def find(self, relation: str, name: str) -> Family:
        for key in (relation, name):
            if key in self._by_key and self._by_key[key].name == name:
                return self._by_key[key]
        if relation in self._by_key:  # `require_same` says how it differs
            return self._by_key[relation]
        named = list({id(each): each for each in self._all if each.name == name}.values())
        if len(named) == 1:
            return named[0]
        problem = f"{len(named)} of that name were given" if named else "a file holds no code"
        raise ValueError(
            f"load: relation {relation!r} was fitted with your own family {name!r}, and {problem}. "
            f"Define it as before, and pass families={{{relation!r}: family}}."
        )


def require_same(
    relation: str, family: Family, spread: float, entry: Entry, pool: PoolReader
) -> None:
    """Refuse a family under which the stored draws would mean something else."""
    start = f"load: the family given for relation {relation!r} is not the one that was fitted"
    cure = "Define it as it was when the fit was saved."
    for key, given in _signature(family, spread).items():
        if given != entry[key]:
            raise ValueError(f"{start}: it has {key} = {given!r}, not {entry[key]!r}. {cure}")
    trials = None if entry["value_trials"] is None else pool.get(entry["value_trials"])
    found = sample_densities(family, spread, pool.get(entry["values"]), trials)
    if not np.allclose(found, pool.get(entry["densities"]), 1e-6, 1e-6, equal_nan=True):
        raise ValueError(f"{start}: its log density has other values. {cure}")
