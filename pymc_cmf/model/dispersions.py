"""What a family learns beside the linear predictor: noise, dispersions and cutpoints."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.families import Family, Normal, Parameter
from pymc_cmf.kernels.conjugate import Chooser, Stretch
from pymc_cmf.priors.base import Graph
from pymc_cmf.priors.variances import sd_logp, sd_stretch
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Lookup


@dataclass(frozen=True)
class Dispersion(ABC):
    """A learned keyword of a family: one for the relation, or one for each entity at ``end``.

    Those by entity scatter around a typical value, which is learned too.
    """

    relation: str
    key: str
    end: int | None

    @property
    def name(self) -> str:
        return f"{self.relation}_{self.key}"

    @property
    def by_entity(self) -> bool:
        """Whether its variable has a row for each entity at ``end``."""
        return self.end is not None

    @property
    def typical(self) -> str:
        """The name of the variable that speaks for the whole relation."""
        return f"{self.relation}_typical_{self.key}" if self.by_entity else self.name

    @property
    def entries(self) -> Sequence[Any]:
        """The coordinate of a vector. A scalar has none."""
        return range(self.outline.size or 0)

    @property
    def initial(self) -> Any:
        return self.outline.median

    def at(self, values: Values, lookup: Lookup, entity: str, positions: Any) -> Any:
        """Those of some entities at ``end``: (..., entity), or (..., entity, size)."""
        return lookup(self.name, entity, positions)

    @property
    @abstractmethod
    def outline(self) -> Parameter:
        """Its size and support, and as the median its starting value."""

    @abstractmethod
    def add_to(self, graph: Graph) -> None:
        """Add its variables to a PyMC model."""

    @abstractmethod
    def log_density(self, values: Values) -> dict[str, float]:
        """Of each of its variables, on the natural scale."""

    def of_new_entities(self, values: Values, count: int, choose: Chooser) -> np.ndarray:
        """(draw, entity, ...), from the prior given each draw of the typical value."""
        raise NotImplementedError


@dataclass(frozen=True)
class Noise(Dispersion):
    """A Normal's ``sigma``, which is conjugate.

    The typical variance is ``InverseGamma(alpha, beta)``, and that of an entity is
    ``InverseGamma(entity_alpha, entity_alpha * typical**2)``.
    """

    start: float
    alpha: float
    beta: float
    entity_alpha: float

    @property
    def outline(self) -> Parameter:
        return Parameter(self.start)

    def _prior(self, typical: Any) -> tuple[float, Any]:
        if self.end is None:
            return self.alpha, self.beta
        return self.entity_alpha, self.entity_alpha * typical**2

    def add_to(self, graph: Graph) -> None:
        typical = graph.root_inverse_gamma(self.typical, self.alpha, self.beta)
        if self.end is not None:
            graph.root_inverse_gamma(self.name, *self._prior(typical))

    def log_density(self, values: Values) -> dict[str, float]:
        typical = values[self.typical]
        found = {self.typical: sd_logp(typical, self.alpha, self.beta)}
        if self.end is not None:
            found[self.name] = sd_logp(values[self.name], *self._prior(typical))
        return found

    def entry_logp(self, values: Values) -> np.ndarray:
        """The log prior density of each entry of its own variable."""
        sigma, (alpha, beta) = values[self.name], self._prior(values[self.typical])
        ratio = beta / sigma**2
        return alpha * np.log(ratio) - ratio + np.log(2 / sigma) - math.lgamma(alpha)

    def given_errors(self, typical: Any, counts: Any, squares: Any, choose: Chooser) -> np.ndarray:
        """``sigma`` from its conditional, given tempered counts and sums of squared errors."""
        alpha, beta = self._prior(typical)
        return choose.sd(alpha + counts / 2, beta + squares / 2)

    def of_new_entities(self, values: Values, count: int, choose: Chooser) -> np.ndarray:
        return self.given_errors(values[self.typical][:, None], 0.0, np.zeros(count), choose)

    def update(
        self, values: Values, free: Collection[str], counts: Any, squares: Any, choose: Chooser
    ) -> Values:
        """A Gibbs step for its free variables."""
        typical, found = values[self.typical], {}
        if self.end is not None and self.typical in free:
            sigma, alpha = values[self.name], self.entity_alpha
            entities = Stretch(
                2 * alpha * len(sigma), square=alpha * np.sum((typical / sigma) ** 2)
            )
            density = sd_stretch(typical, self.alpha, self.beta).plus(entities)
            typical = found[self.typical] = typical * choose.stretch(density, 1)[0]
        if self.name in free:
            found[self.name] = self.given_errors(typical, counts, squares, choose)
        return found


@dataclass(frozen=True)
class FamilyParameter(Dispersion):
    """A parameter with a Normal or log-normal prior, updated by Metropolis steps.

    If it is by entity, that is the prior of the typical value. An entity's own has the same form,
    with the typical value as its median and ``spread`` as its sd.
    """

    prior: Parameter
    spread: float = 0.0

    @property
    def outline(self) -> Parameter:
        return self.prior

    def add_to(self, graph: Graph) -> None:
        add = graph.log_normal if self.prior.positive else graph.normal
        typical = add(self.typical, self.prior.median, np.float64(self.prior.sd))
        if self.by_entity:
            add(self.name, typical, np.float64(self.spread))

    def _by_entity(self, values: Values) -> np.ndarray:
        """The typical value, with an axis for the entities."""
        return np.expand_dims(values[self.typical], -2 if self.prior.size else -1)

    def entry_logp(self, values: Values) -> np.ndarray:
        """The log prior density of each entry of its own variable."""
        if not self.by_entity:
            return self.prior.logp(values[self.name])
        return self.prior.logp(values[self.name], self._by_entity(values), self.spread)

    def log_density(self, values: Values) -> dict[str, float]:
        found = {self.name: float(self.entry_logp(values).sum())}
        if self.by_entity:
            found[self.typical] = float(self.prior.logp(values[self.typical]).sum())
        return found

    def room(self, values: Values, entries: Any) -> tuple[Any, Any]:
        """How far down and up a search for the mode may move some entries."""
        return -np.inf, np.inf

    def batches(self) -> list[tuple[Any, Any]]:
        """Entries that share no cell, as an index into the variable and one into the entities."""
        size = self.prior.size
        return [((..., at), ...) for at in range(size)] if size else [(..., ...)]

    def of_new_entities(self, values: Values, count: int, choose: Chooser) -> np.ndarray:
        typical = self._by_entity(values)
        noise = choose.noise(len(typical), count, *typical.shape[2:])
        return self.prior.moved(typical, self.spread * noise)

    def typical_given_entities(self, values: Values, choose: Chooser) -> np.ndarray:
        """From its conditional, which is Normal on the unbounded scale."""
        prior, own = self.prior, values[self.name]
        precision = prior.sd**-2 + len(own) / self.spread**2
        linear = prior.distance(own, prior.median).sum(axis=0) / self.spread**2
        # The mode is on the natural scale, where a log-normal has one more factor of 1 / x.
        linear -= prior.positive and choose.rng is None
        noise = choose.noise(*own.shape[1:]) / np.sqrt(precision)
        return np.asarray(prior.moved(prior.median, linear / precision + noise))


def dispersions_of(
    data: RelationData, family: Family, unit: float, spread: float | None
) -> tuple[Dispersion, ...]:
    """What the family learns, for values on the scale of ``unit``, or with levels of ``spread``."""
    if isinstance(family, Normal) and isinstance(family.sigma, str | None):
        end = _end_of(data, "sigma", family.sigma)
        return (Noise(data.name, "sigma", end, spread or unit, 1.5, 0.05 * unit**2, 2.0),)
    return tuple(
        FamilyParameter(data.name, key, None, prior)
        if prior.by is None
        else FamilyParameter(
            data.name, key, _end_of(data, key, prior.by), replace(prior, by=None), prior.sd / 1.5
        )
        for key, prior in family.parameters(unit).items()
    )


def _end_of(data: RelationData, key: str, by: str | None) -> int | None:
    if by is None:
        return None
    ends = {"row": 0} | {name: end for end, name in enumerate(data.label_columns)} | {"column": 1}
    if by not in ends:
        raise ValueError(
            f"{data.context}: its family learns {key} by {by!r}, which is not one of its ends. "
            f"Choose from {tuple(ends)}."
        )
    if data.undirected and data.entities.count(data.entities[ends[by]]) > 1:
        raise ValueError(
            f"{data.context} is undirected, so it has no columns. Learn one {key} for all its "
            f"cells: leave {by!r} out."
        )
    return ends[by]
