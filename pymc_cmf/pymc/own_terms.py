"""The log density of the user's own terms, as a function of the rows on which they depend."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_cmf.pymc.subgraphs import RowsRead, dependents, summands
from pymc_cmf.pymc.view import ModelView, terms_on, view_of
from pymc_cmf.terms.parts import Values

NO_ROW, MANY_ROWS = -1, -2
_ROWS_TRIED = 25  # to judge what share of the rows a potential reads


def _summands(model: Any, terms: list[Any], tables: Iterable[Any]) -> list[Any]:
    logps = model.logp(terms, jacobian=False, sum=False) if terms else []
    logps = [getattr(each, "values", each) for each in logps]  # those of pymc.dims
    varying = dependents(logps, tables)
    return [part for each in logps for part in summands(each, varying)]


class OwnTerms:
    """The terms on some ``parts``, whose rows the sweep proposes and these terms accept.

    Attributes
    ----------
    terms : list
        The model's variables and potentials.
    point : dict
        The values of all else that they depend on. The step sets it for each draw.
    """

    def __init__(self, model: Any, view: ModelView, parts: frozenset[str], mode: Any) -> None:
        variables = {name: view.updatable[name] for name in sorted(parts)}
        self.parts = parts
        self._tables = {name: model.rvs_to_values[each] for name, each in variables.items()}
        self.terms = [term for term in terms_on(model, variables.values()) if term in view.foreign]
        self._model, self._graphs = model, _summands(model, self.terms, self._tables.values())
        varying = dependents(self._graphs, self._tables.values())
        checks = (e.owner for e in varying if e.owner and isinstance(e.owner.op, CheckAndRaise))
        conditions = [each for node in checks for each in node.inputs[1:] if each in varying]
        entries = pt.concatenate([each.ravel() for each in self._graphs]).astype("float64")
        self._function = model.compile_fn(
            [entries, pt.all(conditions)],
            inputs=model.value_vars,
            on_unused_input="ignore",
            mode=mode,
        )
        self.point: Mapping[str, np.ndarray] = {}

    def entries(self, values: Values) -> tuple[np.ndarray, bool]:
        """Log densities that add up to the terms', and whether all their parameters are valid.

        One invalid parameter makes all the entries of its term minus infinity.
        """
        rows = {each.name: values[name].astype(each.dtype) for name, each in self._tables.items()}
        entries, valid = self._function({**self.point, **rows})
        return np.fmax(entries, -np.inf), bool(valid)  # NaN counts as impossible

    def total(self, values: Values) -> float:
        return float(self.entries(values)[0].sum())

    def required(self, values: Values) -> float:
        """The `total` of a draw, which the terms must allow."""
        if (total := self.total(values)) == -np.inf:
            raise ValueError(
                f"Tuning found no rows that {[term.name for term in self.terms]} allow. Give "
                f"pm.sample initvals for {sorted(self.parts)} at which their density is finite."
            )
        return total

    def owners(self, parts: Iterable[str]) -> np.ndarray:
        """For each entry, the row of these parts that it reads, or `NO_ROW` or `MANY_ROWS`."""
        tables = [self._tables[name] for name in parts]
        read = RowsRead(self._model, self._graphs, tables, self.point)
        rows = np.arange(len(self.point[tables[0].name]), dtype=float)
        low, high = read.lowest(rows), -read.lowest(-rows)
        return np.select([low > high, low == high], [NO_ROW, low], MANY_ROWS).astype(int)


def own_priors(model: Any) -> dict[str, str]:
    """By entity type, a potential on most of its rows, or a variable that is given by row.

    Other terms do not bear on a new entity: its outcomes are not observed, and it is not among the
    entities that a constraint picks out.
    """
    found: dict[str, str] = {}
    view = view_of(model := model.root)
    schema = view.schema
    for name in view.tensors.keys() - view.random:
        entities = (
            e for e, dim in schema.variables.dim.items() if dim in schema.variables.free[name].dims
        )
        if name not in (part.name for part in schema.parts):
            found |= dict.fromkeys(entities, name)
    for part in (part for parts in view.schema.blocks.values() for part in parts):
        variable = view.tensors[part.name]
        for term in terms_on(model, [variable]) if variable in model.free_RVs else ():
            if term in model.potentials and term in view.foreign:
                tables = [model.rvs_to_values[variable]]
                graphs = _summands(model, [term], tables)
                read = RowsRead(model, graphs, tables, model.initial_point())
                rows = np.arange(part.count)
                tried = rows[:: max(part.count // _ROWS_TRIED, 1)]
                alone = (np.where(rows == row, 0.0, np.inf) for row in tried)
                if np.mean([read.lowest(each).min() <= 0 for each in alone]) > 0.5:
                    found[part.entity] = term.name
    return found
