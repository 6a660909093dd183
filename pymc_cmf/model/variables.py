"""The names, dimensions and starting values of a model's variables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.priors.autoregressive import ROW_MEMORY, Autoregressive
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.serial import MEMORY, TYPICAL_SD

_SAMPLE_DIMS = ("chain", "draw")


def dim_of(entity: str, relations: Collection[str]) -> str:
    """PyMC and xarray refuse a variable that is named like a dimension."""
    return f"{entity}_id" if entity in {*_SAMPLE_DIMS, "latent", *relations} else entity


@dataclass(frozen=True, eq=False)
class Variable:
    dims: tuple[str, ...]
    start: np.ndarray
    support: str  # "real", "positive" or "covariance"


class Variables:
    """Every variable that a model records.

    Attributes
    ----------
    free : dict of str to Variable
        The unknowns.
    derived : dict of str to tuple of str
        The dims of the quantities that are recorded beside them.
    monitored : list of str
        Those of both that the data identify.
    coords : dict of str to sequence
    dim : dict of str to str
        The dimension of each entity type.
    """

    def __init__(
        self,
        labels: Mapping[str, pd.Index],
        dims: Mapping[str, Sequence[Any]],
        parts: Sequence[Part],
        relations: Collection[RelationModel],
    ) -> None:
        self.dim = {name: dim_of(name, [each.name for each in relations]) for name in labels}
        self._names = [*_SAMPLE_DIMS, *self.dim.values()]
        self.coords: dict[str, Any] = {self.dim[name]: labels[name] for name in labels}
        self._shared_dims: set[str] = set()
        self.free: dict[str, Variable] = {}
        self.derived: dict[str, tuple[str, ...]] = {}
        self.monitored: list[str] = []
        for dim, coordinate in dims.items():
            self._dim(dim, coordinate)
        for part in parts:
            self._add_part(part)
        for relation in relations:
            self._add_relation(relation)
        for name, count in Counter(self._names).items():
            if count > 1 or "/" in name or "::" in name or name.endswith("__"):
                raise ValueError(
                    f"The name {name!r} cannot be used in the model: it stands for two things, "
                    "holds '/' or '::', or ends in '__'. Rename the relation or entity type "
                    "that it comes from."
                )

    def shape(self, dims: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in dims)

    def _dim(self, name: str, coordinate: Any) -> str:
        if name not in self._shared_dims:
            self._shared_dims.add(name)
            self._names.append(name)
            self.coords[name] = coordinate
        return name

    def _add(self, name: str, dims: Sequence[str], start: Any, support: str = "real") -> None:
        self._names.append(name)
        start = np.broadcast_to(np.asarray(start, dtype=float), self.shape(dims))
        self.free[name] = Variable(tuple(dims), start, support)

    def _derive(self, name: str, dims: Sequence[str], monitored: bool = True) -> None:
        self._names.append(name)
        self.derived[name] = tuple(dims)
        self.monitored += [name] * monitored

    def _add_part(self, part: Part) -> None:
        latent, starts = [part.dim] if part.dim else [], {}
        for suffix, (axes, start, support, by_row) in part.prior.hyperparameters().items():
            second = [self._dim(f"{part.dim}_bis", self.coords[dim]) for dim in latent * (axes > 1)]
            first = [self.dim[part.entity]] if by_row else []
            self._add(part.named(suffix), first + latent[:axes] + second, start, support)
            starts[suffix] = start
        if (features := part.features) is not None:
            group = self._dim(f"{part.entity}_feature_group", features.group_names)
            feature = self._dim(f"{part.entity}_feature", features.names)
            alpha, beta = features.sd_prior
            self._add(part.named("beta_sd"), [group], np.sqrt(beta / alpha), "positive")
            self._add(part.named("beta"), [feature, *latent], 0.0)
        if isinstance(prior := part.prior, Autoregressive) and prior.memory not in self.free:
            lags = self._dim(f"{part.entity}_lag", prior.timeline.scale.lag_names)
            self._add(prior.memory, [lags], ROW_MEMORY.median, "positive")
        mean = part.from_matrix(part.prior.row_mean(starts, part.width))
        self._add(part.name, [self.dim.get(part.entity, part.entity), *latent], mean)

    def _add_relation(self, relation: RelationModel) -> None:
        named = relation.named
        self._names += [relation.name, named("cell"), named("weight")]
        self._names += [named("zeros")] * (relation.zeros is not None)
        for coefficient in filter(None, (term.coefficient for term in relation.all_terms)):
            dims = [coefficient.dim] if coefficient.dim else []
            self._add(coefficient.name, dims, coefficient.start)
        common = (term.coefficient for term in relation.all_terms if term.has_covariates)
        self.monitored += [each.name for each in common if each]
        for each in relation.dispersions:
            start, entries = each.initial, each.entries
            support = "positive" if each.outline.positive else "real"
            dims = [self._dim(f"{each.name}_index", entries)] if entries else []
            self._add(each.typical, dims, start, support)
            if each.by_entity and each.end is not None:
                self._add(each.name, [self.dim[relation.entities[each.end]], *dims], start, support)
        if serial := relation.serial:
            self._add(serial.typical_sd, [], TYPICAL_SD.median, "positive")
            self._add(serial.sd, serial.dims[:-1], TYPICAL_SD.median, "positive")
            self._add(serial.memory, [], MEMORY.median, "positive")
            self._add(serial.path, serial.dims, 0.0)
        starts = {name: variable.start for name, variable in self.free.items()}
        restated = [each for each in relation.dispersions if each.key in relation.family.restated]
        by_entity = [self.dim[relation.entities[d.end]] for d in restated if d.end is not None]
        for name, value in relation.derived(starts).items():
            vector = isinstance(value, list)
            dims = [self._dim(f"{name}_index", range(len(value)))] if vector else []
            self._derive(name, dims + by_entity, monitored=not by_entity)
        hidden = () if by_entity else restated
        if identified := relation.family.identified:
            self.monitored += [each.typical for each in relation.dispersions if each not in hidden]
        self._derive(named("loglik"), [], monitored=identified)
        probes = [
            ", ".join(f"{labels[at]}" for labels, at in zip(relation.labels, cell, strict=True))
            for cell in zip(*relation.probe_ends, strict=True)
        ]
        self._derive(named("eta"), [self._dim(named("probe"), probes)])
