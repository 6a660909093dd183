"""What a family learns beside the linear predictor: noise, dispersions and cutpoints."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cmf.families import Family, Normal, Parameter
from pymc_cmf.kernels.conjugate import Chooser, Stretch
from pymc_cmf.priors.base import Graph
from pymc_cmf.priors.variances import sd_logp, sd_stretch
from pymc_cmf.schema.parts import Values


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
    def typical(self) -> str:
        """The name of the variable that speaks for the whole relation."""
        return self.name if self.end is None else f"{self.relation}_typical_{self.key}"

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
        """(draw, entity), from the prior given each draw of the typical value."""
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
    """A parameter with a Normal or log-normal prior, updated by Metropolis steps."""

    prior: Parameter

    @property
    def outline(self) -> Parameter:
        return self.prior

    def add_to(self, graph: Graph) -> None:
        add = graph.log_normal if self.prior.positive else graph.normal
        add(self.name, self.prior.median, np.float64(self.prior.sd))

    def log_density(self, values: Values) -> dict[str, float]:
        return {self.name: float(self.prior.logp(values[self.name]).sum())}


def dispersions_of(relation: str, family: Family, unit: float) -> tuple[Dispersion, ...]:
    """What the family learns, for values on the scale of ``unit``."""
    if isinstance(family, Normal) and family.sigma in (None, "column"):
        end = None if family.sigma is None else 1
        return (Noise(relation, "sigma", end, unit, 1.5, 0.05 * unit**2, 2.0),)
    return tuple(
        FamilyParameter(relation, key, None, p) for key, p in family.parameters(unit).items()
    )
