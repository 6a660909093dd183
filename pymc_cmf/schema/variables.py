"""The names, dimensions and starting values of a model's variables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.priors import Diagonal, FixedNormal, NormalInverseWishart, Spherical
from pymc_cmf.schema.likelihood import Likelihood
from pymc_cmf.schema.parts import Part

_SAMPLE_DIMS = ("chain", "draw")


@dataclass(frozen=True, eq=False)
class Variable:
    dims: tuple[str, ...]
    start: np.ndarray
    support: str  # "real", "positive" or "covariance"


class Variables:
    """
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
        parts: Sequence[Part],
        likelihoods: Sequence[Likelihood],
    ) -> None:
        taken = {*_SAMPLE_DIMS, "latent", *(likelihood.name for likelihood in likelihoods)}
        # PyMC and xarray refuse a variable that is named like a dimension.
        self.dim = {name: f"{name}_id" if name in taken else name for name in labels}
        self._names = [*_SAMPLE_DIMS, *self.dim.values()]
        self.coords: dict[str, Any] = {self.dim[name]: labels[name] for name in labels}
        self._shared_dims: set[str] = set()
        self.free: dict[str, Variable] = {}
        self.derived: dict[str, tuple[str, ...]] = {}
        self.monitored: list[str] = []
        for part in parts:
            self._add_part(part)
        for likelihood in likelihoods:
            self._add_likelihood(likelihood)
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

    def _derive(self, name: str, dims: Sequence[str]) -> None:
        self._names.append(name)
        self.derived[name] = tuple(dims)
        self.monitored.append(name)

    def _add_part(self, part: Part) -> None:
        prior, axes = part.prior, range(part.width)
        latent = [] if part.latent_dim is None else [self._dim(part.latent_dim, axes)]
        if isinstance(prior, NormalInverseWishart):
            square = [*latent, self._dim(f"{latent[0]}_bis", axes)]
            self._add(part.named("cov"), square, prior.scale / prior.nu, "covariance")
            self._add(part.named("mu"), latent, prior.mean)
        elif isinstance(prior, Diagonal | Spherical):
            dims = latent if isinstance(prior, Diagonal) else []
            self._add(part.named("sd"), dims, np.sqrt(prior.beta / prior.alpha), "positive")
        if (features := part.features) is not None:
            group = self._dim(f"{part.entity}_feature_group", features.group_names)
            feature = self._dim(f"{part.entity}_feature", features.names)
            alpha, beta = features.sd_prior
            self._add(part.named("beta_sd"), [group], np.sqrt(beta / alpha), "positive")
            self._add(part.named("beta"), [feature, *latent], 0.0)
        mean = prior.mean if isinstance(prior, NormalInverseWishart | FixedNormal) else 0.0
        self._add(part.name, [self.dim[part.entity], *latent], mean)

    def _add_likelihood(self, likelihood: Likelihood) -> None:
        named, spread = likelihood.named, likelihood.spread
        self._names += [likelihood.name, named("cell"), named("weight")]
        if likelihood.base:
            self._add(likelihood.base, [], 0.0)
        if likelihood.scale:
            self._add(likelihood.scale, ["latent"], 1.0)
        if likelihood.column_noise:
            self._add(named("typical_sigma"), [], spread, "positive")
            self._add(named("sigma"), [self.dim[likelihood.entities[1]]], spread, "positive")
            self.monitored.append(named("typical_sigma"))
        elif likelihood.noise:
            self._add(likelihood.noise, [], spread, "positive")
            self.monitored.append(likelihood.noise)
        for key, parameter in likelihood.parameters.items():
            size, support = parameter.size, "positive" if parameter.positive else "real"
            dims = [self._dim(named(f"{key}_index"), range(size))] if size else []
            self._add(named(key), dims, parameter.median, support)
        starts = {key: self.free[named(key)].start for key in likelihood.parameters}
        for key, value in likelihood.family.derived(**starts).items():
            vector = isinstance(value, list)
            dims = [self._dim(named(f"{key}_index"), range(len(value)))] if vector else []
            self._derive(named(key), dims)
        hidden = likelihood.family.restated
        self.monitored += [named(key) for key in likelihood.parameters if key not in hidden]
        self._derive(named("loglik"), [])
        (rows, cols), (row_labels, col_labels) = likelihood.cells.ends, likelihood.labels
        probes = [f"{row_labels[rows[at]]}, {col_labels[cols[at]]}" for at in likelihood.probes]
        self._derive(named("eta"), [self._dim(named("probe"), probes)])
