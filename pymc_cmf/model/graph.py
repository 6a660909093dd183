"""Add a schema's variables to a PyMC model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cmf.model.distributions import (
    family_variable,
    inverse_wishart,
    root_inverse_gamma,
    scaled_normal_rows,
    standard_normal,
)
from pymc_cmf.model.marks import Mark
from pymc_cmf.model.ops import CellProducts, RowSums
from pymc_cmf.priors import FixedNormal, NormalInverseWishart
from pymc_cmf.schema.likelihood import (
    BASE_SD,
    COLUMN_NOISE_ALPHA,
    NOISE_ALPHA,
    NOISE_BETA,
    Likelihood,
)
from pymc_cmf.schema.parts import Part
from pymc_cmf.schema.schema import Schema


def add_coords(model: Any, coords: Mapping[str, Any]) -> None:
    for dim, labels in coords.items():
        if dim in model.coords and tuple(model.coords[dim] or ()) != tuple(labels):
            raise ValueError(
                f"The model already has a dimension {dim!r} with other labels, or in another "
                "order. Let cmf_model add it (it sorts the labels), or give yours another name."
            )
        if dim not in model.coords:
            model.add_coord(dim, labels)


class GraphBuilder:
    def __init__(self, schema: Schema, model: Any) -> None:
        self._schema, self._model = schema, model
        self._tensors: dict[str, Any] = {}

    def build(self, offsets: Mapping[str, Any]) -> None:
        self._schema.require_proper_priors()
        variables, model = self._schema.variables, self._model
        for name in (*variables.free, *variables.derived, *self._schema.likelihoods):
            if model.name_for(name) in model.named_vars:
                raise ValueError(
                    f"The model already has a variable {name!r}, which cmf_model needs to add. "
                    "Rename yours, or the relation or entity type."
                )
        add_coords(model, variables.coords)
        for part in self._schema.parts:
            self._add_part(part)
        for name, likelihood in self._schema.likelihoods.items():
            self._add_likelihood(likelihood, offsets.get(name))

    def _mark(self, name: str, on_offset: bool = False) -> Mark:
        prefix = f"{self._model.prefix}::" if self._model.prefix else ""
        return Mark(self._schema, prefix, name, on_offset)

    def _add(self, distribution: Any, name: str, *arguments: Any, **options: Any) -> Any:
        variable = self._schema.variables.free[name]
        if isinstance(distribution, type):  # the project's own distributions fix their shapes
            options["shape"] = variable.start.shape
        self._tensors[name] = distribution(name, *arguments, dims=variable.dims or None, **options)
        return self._tensors[name]

    def _add_normal(self, name: str, mean: Any, sd: Any) -> Any:
        return self._add(pm.Normal, name, self._mark(name)(mean), sd)

    def _add_sd(self, name: str, alpha: float, beta: Any) -> Any:
        start = self._schema.variables.free[name].start
        return self._add(root_inverse_gamma, name, alpha, self._mark(name)(beta), start)

    def _add_part(self, part: Part) -> None:
        prior, named, sd = part.prior, part.named, None
        if isinstance(prior, NormalInverseWishart):
            root = self._mark(named("cov"))(np.linalg.cholesky(prior.scale))
            cov = self._add(inverse_wishart, named("cov"), prior.nu, root, part.width)
            center = self._mark(named("mu"))(prior.mean)
            mean = self._add(pm.MvNormal, named("mu"), center, cov=cov / np.float64(prior.kappa))
        elif isinstance(prior, FixedNormal):
            mean, cov = pt.as_tensor(prior.mean), pt.as_tensor(prior.cov)
        else:
            sd = self._add_sd(named("sd"), prior.alpha, prior.beta)  # type: ignore[attr-defined]
            mean, cov = np.float64(0), sd**2 * np.eye(part.width)
        if (features := part.features) is not None:
            name, shape = named("beta"), (len(features.names), part.width)
            relative = self._add_sd(named("beta_sd"), *features.sd_prior)[features.groups]
            if sd is None:
                beta = self._add(scaled_normal_rows, name, self._mark(name)(relative), cov, shape)
            else:
                beta = self._add_normal(name, 0.0, part.from_matrix(relative[:, None] * sd))
            entries = features.matrix.tocoo()
            shift = RowSums()(
                entries.data, part.as_matrix(beta), entries.col, entries.row, part.count
            )
            mean = mean + part.from_matrix(pt.specify_shape(shift, (part.count, part.width)))
        if sd is None:
            self._add(pm.MvNormal, part.name, self._mark(part.name)(mean), cov=cov)
        else:
            self._add_normal(part.name, mean, sd)

    def _add_parameters(self, likelihood: Likelihood) -> None:
        if likelihood.base:
            self._add_normal(likelihood.base, 0.0, np.float64(BASE_SD))
        if likelihood.scale:
            # Its start is 1, since a scale of 0 would hide the factors from the likelihood.
            ones = np.ones(self._schema.rank)
            self._add(standard_normal, likelihood.scale, self._mark(likelihood.scale)(ones))
        if likelihood.noise:
            alpha, beta = NOISE_ALPHA, NOISE_BETA * likelihood.spread**2
            if likelihood.column_noise:
                typical = self._add_sd(likelihood.named("typical_sigma"), alpha, beta)
                alpha, beta = COLUMN_NOISE_ALPHA, COLUMN_NOISE_ALPHA * typical**2
            self._add_sd(likelihood.noise, alpha, beta)
        for key, prior in likelihood.parameters.items():
            name, sd = likelihood.named(key), np.float64(prior.sd)
            if prior.positive:
                self._add(pm.LogNormal, name, self._mark(name)(np.log(prior.median)), sd)
            else:
                self._add_normal(name, prior.median, sd)

    def _cell_terms(
        self, likelihood: Likelihood, offset: Any, chosen: np.ndarray | slice
    ) -> tuple[Any, dict[str, Any]]:
        """The linear predictor and the family's keywords at some places in the user's order."""
        tensors, observed, terms = self._tensors, likelihood.relation._observed, []
        rows, cols = (likelihood.cells.unsorted(end)[chosen] for end in likelihood.cells.ends)
        for product in likelihood.products:
            left, right = (tensors[part.name] for part in product.parts)
            right = right * tensors[product.scale] if product.scale else right
            terms.append(CellProducts()(left, right, rows, cols))
        if likelihood.base:
            terms.append(tensors[likelihood.base])
        for part, end in zip(likelihood.intercepts or (), (rows, cols), strict=False):
            terms.append(tensors[part.name][end])
        eta = np.float64(likelihood.center) + np.float64(likelihood.spread) * pt.add(*terms)
        if offset is not None:
            eta = eta + pt.broadcast_to(offset, (len(observed),))[chosen]
        if observed.exposure is not None:
            eta = eta + np.log(observed.exposure[chosen])
        keywords = {key: tensors[name] for key, name in likelihood.family_variables.items()}
        if likelihood.column_noise:
            keywords["sigma"] = keywords["sigma"][cols]
        if observed.trials is not None:
            keywords["trials"] = pt.as_tensor(observed.trials[chosen])
        return eta, keywords

    def _add_likelihood(self, likelihood: Likelihood, offset: Any) -> None:
        self._add_parameters(likelihood)
        name, named, family = likelihood.name, likelihood.named, likelihood.family
        values = likelihood.relation.values
        offset = None if offset is None else self._mark(name, on_offset=True)(offset)
        eta, keywords = self._cell_terms(likelihood, offset, slice(None))
        self._model.add_coord(named("cell"), length=len(values))
        marked = pt.specify_shape(self._mark(name)(eta), len(values))
        variable = family_variable(
            name, family, marked, keywords, observed=values, dims=named("cell")
        )
        if likelihood.weight != 1:
            # Apart from the observed variable, so that its pointwise log-likelihood is untempered.
            again = family.logp(variable.astype("float64"), eta, **keywords).sum()
            pm.Potential(named("weight"), np.float64(likelihood.weight - 1) * again)
        self._add_monitors(likelihood, offset)

    def _add_monitors(self, likelihood: Likelihood, offset: Any) -> None:
        """They are computed in every sweep, so they read the cells sorted, which is faster."""
        named, family, cells = likelihood.named, likelihood.family, likelihood.cells
        derived = family.derived(
            **{key: self._tensors[named(key)] for key in likelihood.parameters}
        )
        eta, keywords = self._cell_terms(likelihood, offset, cells.order)
        derived["loglik"] = family.logp(pt.as_tensor(cells.values), eta, **keywords).sum()
        derived["eta"] = self._cell_terms(likelihood, offset, cells.order[likelihood.probes])[0]
        for key, value in derived.items():
            tensor = pt.stack(value) if isinstance(value, list) else value
            dims = self._schema.variables.derived[named(key)]
            pm.Deterministic(named(key), tensor, dims=dims or None)
