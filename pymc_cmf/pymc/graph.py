"""Add a schema's variables to a PyMC model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_cmf.data.messages import examples
from pymc_cmf.families import Parameter
from pymc_cmf.model.indexed_cells import Partners
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.model.schema import Schema
from pymc_cmf.posterior.cell_labels import CellLabels
from pymc_cmf.priors.autoregressive import ROW_MEMORY, Autoregressive
from pymc_cmf.pymc.autoregressions import autoregressive_rows, serial_paths
from pymc_cmf.pymc.cell_labels import add_cell_dim
from pymc_cmf.pymc.distributions import (
    family_variable,
    inverse_wishart,
    root_inverse_gamma,
    scaled_normal_rows,
    started_normal,
)
from pymc_cmf.pymc.first_guess import first_guess
from pymc_cmf.pymc.marks import Mark
from pymc_cmf.pymc.ops import CellProducts, RowSums
from pymc_cmf.pymc.zeros_logp import zeros_logp
from pymc_cmf.terms.parts import Part
from pymc_cmf.terms.serial import MEMORY, SD_SPREAD, TYPICAL_SD, SerialTerm
from pymc_cmf.terms.term import Side, rows_in

# Replicates bend at this multiple of the largest value: beyond the reach of the posterior's means,
# and soon enough to keep the prior's on the scale of the data.
_BEYOND_DATA = 4


def add_coords(model: Any, coords: Mapping[str, Any]) -> None:
    for dim, labels in coords.items():
        if dim not in model.coords:
            model.add_coord(dim, labels)
        elif model.coords[dim] is None or not pd.Index(model.coords[dim]).equals(pd.Index(labels)):
            raise ValueError(
                f"The model already has a dimension {dim!r}, without the labels "
                f"{examples(labels)}. Let cmf_model add it, or give yours another name."
            )


class GraphBuilder:
    """Priors and dispersions add their own variables through it, as a `priors.base.Graph`."""

    def __init__(self, schema: Schema, model: Any, given: Mapping[str, Any]) -> None:
        """``given`` holds the user's tensors, by the name of the variable that each replaces."""
        self._schema, self._model, self._given = schema, model, given
        self._tensors: dict[str, Any] = {}

    def build(self, offsets: Mapping[str, Any]) -> None:
        self._schema.require_proper_priors()
        variables, model = self._schema.variables, self._model
        for name in (*variables.free, *variables.derived, *self._schema.relations):
            if name.startswith(":") or name.endswith(":"):
                raise ValueError(
                    f"PyMC allows no name that starts or ends with ':', such as {name!r}. Rename "
                    "the relation or entity type."
                )
            if model.name_for(name) in model.named_vars:
                raise ValueError(
                    f"The model already has a variable {name!r}, which cmf_model needs to add. "
                    "Rename yours, or the relation or entity type."
                )
        add_coords(model, variables.coords)
        for part in self._schema.parts:
            self._add_part(part)
        for name, relation in self._schema.relations.items():
            self._add_relation(relation, offsets.get(name))

    def _mark(self, name: str, on_offset: bool = False) -> Mark:
        prefix = f"{self._model.prefix}::" if self._model.prefix else ""
        return Mark(self._schema, prefix, name, on_offset)

    def _add(self, distribution: Any, name: str, *arguments: Any, **options: Any) -> Any:
        if name in self._given:
            return self.given(name)
        variable = self._schema.variables.free[name]
        if isinstance(distribution, type):  # the project's own distributions fix their shapes
            options["shape"] = variable.start.shape
        self._tensors[name] = distribution(name, *arguments, dims=variable.dims or None, **options)
        return self._tensors[name]

    def given(self, name: str) -> Any:
        dims = self._schema.variables.free[name].dims or None
        self._tensors[name] = pm.Deterministic(name, self._given[name], dims=dims)
        return self._tensors[name]

    def normal(self, name: str, mean: Any, sd: Any) -> Any:
        return self._add(pm.Normal, name, self._mark(name)(mean), sd)

    def log_normal(self, name: str, median: Any, sd: Any) -> Any:
        return self._add(pm.LogNormal, name, self._mark(name)(np.log(median)), sd)

    def half_normal(self, name: str, sd: Any) -> Any:
        return self._add(pm.HalfNormal, name, self._mark(name)(sd))

    def half_cauchy(self, name: str, scale: Any) -> Any:
        return self._add(pm.HalfCauchy, name, self._mark(name)(scale))

    def mv_normal(self, name: str, mean: Any, cov: Any) -> Any:
        return self._add(pm.MvNormal, name, self._mark(name)(mean), cov=cov)

    def inverse_wishart(self, name: str, nu: float, scale: np.ndarray) -> Any:
        root = self._mark(name)(np.linalg.cholesky(scale))
        return self._add(inverse_wishart, name, nu, root, len(scale))

    def root_inverse_gamma(self, name: str, alpha: float, beta: Any) -> Any:
        shape, marked = self._schema.variables.free[name].start.shape, self._mark(name)(beta)
        return self._add(root_inverse_gamma, name, alpha, marked, self._start(name), shape)

    def _start(self, name: str) -> Callable[[], np.ndarray]:
        """The `first_guess` is made only if PyMC asks for an initial point."""
        schema = self._schema
        return lambda: first_guess(schema)[name]

    def _add_part(self, part: Part) -> None:
        mean, cov, sd = part.prior.add_to(self, part.named)
        if sd is None and part.dim is None:  # an intercept with a fixed prior
            mean, sd = np.float64(mean.item()), np.sqrt(cov[0, 0])
        if part.prior.excess is not None:
            mean = mean + part.from_matrix(part.prior.excess)
        if (features := part.features) is not None:
            name, shape = part.named("beta"), (len(features.names), part.width)
            relative = self.root_inverse_gamma(part.named("beta_sd"), *features.sd_prior)[
                features.groups
            ]
            if sd is None:
                beta = self._add(scaled_normal_rows, name, self._mark(name)(relative), cov, shape)
            else:
                beta = self.normal(name, 0.0, part.from_matrix(relative[:, None] * sd))
            entries = features.matrix.tocoo()
            shift = RowSums()(
                entries.data, part.as_matrix(beta), entries.col, entries.row, part.count
            )
            mean = mean + part.from_matrix(pt.specify_shape(shift, (part.count, part.width)))
        if isinstance(part.prior, Autoregressive):
            self._add_times(
                part, part.prior, mean, cov if sd is None else np.eye(part.width) * sd**2
            )
        else:
            self._started(part.name, mean, cov if sd is None else sd, joint=sd is None)

    def _add_times(self, part: Part, prior: Autoregressive, mean: Any, cov: Any) -> None:
        if prior.memory not in self._tensors:
            self._of_parameter(prior.memory, ROW_MEMORY)
        start, memory = self._start(part.name), self._tensors[prior.memory]
        shape = self._schema.variables.free[part.name].start.shape
        mean = pt.specify_shape(self._mark(part.name)(mean) + np.zeros(shape), shape)
        self._add(autoregressive_rows, part.name, mean, cov, memory, prior.timeline, start)

    def _add_serial(self, term: SerialTerm) -> None:
        typical = self._of_parameter(term.typical_sd, TYPICAL_SD)
        sd = self.log_normal(term.sd, typical, np.float64(SD_SPREAD))
        zeros = self._mark(term.path)(np.zeros(self._schema.variables.free[term.path].start.shape))
        self._add(serial_paths, term.path, zeros, sd, self._of_parameter(term.memory, MEMORY), term)

    def _of_parameter(self, name: str, prior: Parameter) -> Any:
        return self.log_normal(name, prior.median, np.float64(prior.sd))

    def _started(self, name: str, mean: Any, spread: Any, joint: bool = False) -> None:
        shape, marked = self._schema.variables.free[name].start.shape, self._mark(name)(mean)
        self._add(started_normal, name, marked, spread, self._start(name), joint, shape=shape)

    def _at_cells(
        self, relation: RelationModel, offset: Any, chosen: np.ndarray | slice
    ) -> tuple[Any, dict[str, Any]]:
        """The family's ``eta`` and keywords at some places in the user's order."""
        tensors, cells, lookup = self._tensors, relation.data.cells, rows_in(self._tensors)
        ends = [relation.cells.unsorted(end)[chosen] for end in relation.cells.ends]
        partners, terms, unit = Partners.of(ends, 0, relation.shape), relation.terms, np.float64(1)
        left = Side.of(terms, tensors, lookup, {0: slice(None)}, unit, False)
        right = Side.of(terms, tensors, lookup, partners.positions, unit, True)
        codes = ends[0], partners.of_cell
        summed = [
            CellProducts()(*pair, *codes) for pair in zip(left.columns, right.columns, strict=True)
        ]
        for side, count, at in zip(
            (left, right), (relation.shape[0], partners.count), codes, strict=True
        ):
            summed.append(pt.broadcast_to(pt.as_tensor(side.level), (count,))[at])
        own = {
            key: relation.cells.unsorted(c)[chosen] for key, c in relation.cells.covariates.items()
        }
        axes: dict[Any, Any] = {**dict(enumerate(ends)), **own}
        summed += [term.total(tensors, lookup, axes, unit) for term in relation.cell_terms]
        eta = np.float64(relation.center) + np.float64(relation.unit) * pt.add(*summed)
        if offset is not None:
            eta = eta + pt.broadcast_to(offset, (len(cells),))[chosen]
        if (known := cells.total_offset) is not None:
            eta = eta + known[chosen]
        keywords = relation.cell_keywords(tensors, ends)
        if cells.trials is not None:
            keywords["trials"] = pt.as_tensor(cells.trials[chosen])
        if relation.zeros is not None and relation.data.is_implicit:
            precisions = relation.cells.unsorted(relation.zeros.precisions)
            keywords["precision"] = pt.as_tensor(precisions[chosen])
        return eta, keywords

    def _add_relation(self, relation: RelationModel, offset: Any) -> None:
        for each in filter(None, (term.coefficient for term in relation.all_terms)):
            self._started(each.name, 0.0, np.float64(each.sd))
        for dispersion in relation.dispersions:
            dispersion.add_to(self)
        if relation.serial:
            self._add_serial(relation.serial)
        name, named, family = relation.name, relation.named, relation.family
        values = relation.data.cells.values
        offset = None if offset is None else self._mark(name, on_offset=True)(offset)
        eta, keywords = self._at_cells(relation, offset, slice(None))
        add_cell_dim(self._model, named("cell"), CellLabels.of(self._schema, relation.data))
        marked = pt.specify_shape(self._mark(name)(eta), len(values))
        bends = relation.bend is not None and family.log_link
        knot = np.log(_BEYOND_DATA * values.max(initial=0) or 1) if bends else None
        variable = family_variable(
            name, family, marked, keywords, knot, observed=values, dims=named("cell")
        )
        if relation.weight != 1:
            # Apart from the observed variable, so that its pointwise log-likelihood is untempered.
            again = family.logp(variable.astype("float64"), eta, **keywords).sum()
            pm.Potential(named("weight"), np.float64(relation.weight - 1) * again)
        zeros = zeros_logp(relation, relation.zeros, self._tensors) if relation.zeros else None
        if zeros is not None:
            pm.Potential(named("zeros"), np.float64(relation.weight) * zeros)
        self._add_monitors(relation, offset, variable, zeros)

    def _add_monitors(
        self, relation: RelationModel, offset: Any, observed: Any, zeros: Any
    ) -> None:
        """They are computed in every sweep, so they read the cells sorted, which is faster."""
        named, cells, derived = relation.named, relation.cells, relation.derived(self._tensors)
        eta, keywords = self._at_cells(relation, offset, cells.order)
        values = observed.astype("float64")[cells.order]  # so that it follows pm.observe
        derived[named("loglik")] = relation.family.logp(values, eta, **keywords).sum()
        if zeros is not None:
            derived[named("loglik")] += zeros
        probes = cells.order[relation.probes]
        derived[named("eta")] = self._at_cells(relation, offset, probes)[0]
        for name, value in derived.items():
            tensor = pt.stack(value) if isinstance(value, list) else value
            pm.Deterministic(name, tensor, dims=self._schema.variables.derived[name] or None)
