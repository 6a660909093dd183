"""What the columns of a mixed table learn, packed into one variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import locate
from pymc_cmf.families.mixed import Mixed, priors_of
from pymc_cmf.model.dispersions import Dispersion, FamilyParameter
from pymc_cmf.priors.base import Graph
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Lookup

_SIGMA_SD = 0.7
_REACH = 3.0  # in prior sds


@dataclass(frozen=True, eq=False, kw_only=True)
class ColumnParameters(FamilyParameter):
    """Noise, dispersions and gaps, each with its own log-normal prior. ``prior`` is an outline."""

    names: tuple[str, ...]
    medians: np.ndarray
    sds: np.ndarray
    places: np.ndarray  # (entity, prior.size): of each column's parameters, and then -1

    @classmethod
    def of(cls, relation: str, family: Mixed, entities: pd.Index) -> tuple[Dispersion, ...]:
        if (outline := family.parameters(1.0).get("parameters")) is None:
            return ()
        places, entries = np.full((len(entities), outline.size or 0), -1), list[Any]()
        rows = locate(entities, family.labels)
        for row, label, column in zip(rows, family.labels, family.columns, strict=True):
            own = [
                (
                    f"{label}: {key}" + f"[{at}]" * bool(p.size),
                    p.median,
                    _SIGMA_SD if key == "sigma" else p.sd,
                )
                for key, p in priors_of(column.family, column.unit).items()
                for at in range(p.size or 1)
            ]
            places[row, : len(own)] = len(entries) + np.arange(len(own))
            entries += own
        names, medians, sds = zip(*entries, strict=True)
        priors: dict[str, Any] = {"medians": np.array(medians), "sds": np.array(sds)}
        return (cls(relation, "parameters", 1, outline, names=names, places=places, **priors),)

    @property
    def by_entity(self) -> bool:
        return False

    @property
    def entries(self) -> Sequence[Any]:
        return self.names

    @property
    def initial(self) -> Any:
        return self.medians

    def at(self, values: Values, lookup: Lookup, entity: str, positions: Any) -> Any:
        return values[self.name][..., np.maximum(self.places[positions], 0)]

    def add_to(self, graph: Graph) -> None:
        graph.log_normal(self.name, self.medians, self.sds)

    def entry_logp(self, values: Values) -> np.ndarray:
        return self.prior.logp(values[self.name], self.medians, self.sds)

    def room(self, values: Values, entries: Any) -> tuple[Any, Any]:
        # A column that has a dimension to itself has its joint mode at no noise at all.
        here, reach = np.log(values[self.name] / self.medians)[entries], _REACH * self.sds[entries]
        return -reach - here, reach - here

    def batches(self) -> list[tuple[Any, Any]]:
        return [(each[each >= 0], np.flatnonzero(each >= 0)) for each in self.places.T]
