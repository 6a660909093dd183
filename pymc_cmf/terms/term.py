"""The one form that every term of a linear predictor has.

    term[cell] = sum_l coefficient[l] * prod_end operand[end][cell's entity at that end, l]

The graph, the sweep, prediction and fold-in know only this form. So a new kind of term declares
its unknowns and says where they enter, and that is all. `Term.product` and `Term.total` evaluate
it, on arrays or on tensors, and `Side` groups those into the two tables that the kernels multiply.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import pandas as pd

from pymc_cmf.data.relation_data import RelationData
from pymc_cmf.families import Family
from pymc_cmf.priors import Prior
from pymc_cmf.priors.autoregressive import Timeline
from pymc_cmf.terms.parts import Part, Values

# (variable, entity type, positions or a slice) -> those rows of the variable, as (..., row, ...).
Lookup = Callable[[str, str, Any], Any]
# By end: positions among its entities, or a slice. They run in step, one for each item. The cells'
# own covariates are further axes, by name.
Positions = Mapping[Any, Any]


def rows_in(values: Values) -> Lookup:
    """The lookup for one state, of arrays or of tensors."""
    return lambda name, entity, at: values[name][at]


@dataclass(frozen=True, eq=False)
class Coefficient:
    """An unknown that all cells share. Each entry is ``Normal(0, sd)``."""

    name: str
    sd: float
    dim: str | None = None  # None for a scalar
    start: float = 0.0

    def as_vector(self, values: Values) -> Any:
        """(..., width)."""
        return values[self.name] if self.dim else values[self.name][..., None]


@dataclass(frozen=True, eq=False)
class Term:
    """One summand of a linear predictor. Its role follows from its operands."""

    width: int
    operands: Mapping[Any, Any]  # by end: a Part, or fixed covariates, with their `rows`
    coefficient: Coefficient | None = None
    # Whether `total` picks one effect for each cell, instead of multiplying rows.
    gathers: ClassVar[bool] = False
    # Whether any operand is non-negative, so that its stored rows are not those of the product.
    transformed: ClassVar[bool] = False
    # Whether the term is the log of its product, which only `total` takes.
    logged: ClassVar[bool] = False

    @property
    def has_covariates(self) -> bool:
        """Whether any operand is fixed, so that its unknowns are slopes."""
        return not all(isinstance(each, Part) for each in self.operands.values())

    @property
    def is_product(self) -> bool:
        """Whether it multiplies unknown rows at several ends."""
        return len(self.operands) > 1 and not self.has_covariates

    @property
    def is_intercept(self) -> bool:
        """Whether it is an unknown of the entity at one end."""
        return len(self.operands) == 1 and not self.has_covariates

    @property
    def is_by_cell(self) -> bool:
        """Whether it is computed cell by cell, and not as a product of two tables."""
        return self.gathers or self.logged or any(isinstance(axis, str) for axis in self.operands)

    def weights(self, values: Values, unit: float = 1.0) -> Any:
        """The coefficient times ``unit``: (..., 1, width), or a number."""
        if self.coefficient is None:
            return unit
        return unit * self.coefficient.as_vector(values)[..., None, :]

    def product(self, lookup: Lookup, positions: Positions, weights: Any = None) -> Any:
        """``weights`` times the operands at the given ends: (..., item, width)."""
        for end, operand in self.operands.items():
            if end in positions:
                rows = operand.rows(lookup, positions[end])
                weights = rows if weights is None else rows * weights
        return 1.0 if weights is None else weights

    def total(self, values: Values, lookup: Lookup, positions: Positions, unit: float) -> Any:
        """``unit`` times the term (..., item), at items that have all its operands."""
        whole = self.product(lookup, positions, self.weights(values, unit))
        return whole[..., 0] if self.width == 1 else whole.sum(axis=-1)


class Side(NamedTuple):
    """What some terms need from some of the ends.

    With the side of the other ends, their sum is ``level + other.level + sum(columns *
    other.columns)``: a product of two tables, which is all that the kernels compute.
    """

    columns: list[Any]  # (..., item, width) for each term that has operands on both sides
    level: Any  # (..., item), or a number: the terms that have none on the other side

    @classmethod
    def of(
        cls,
        terms: Iterable[Term],
        values: Values,
        lookup: Lookup,
        positions: Positions,
        unit: float,
        weighted: bool,
    ) -> Side:
        """The side that has the ends in ``positions``. See `split` for ``weighted``."""
        shared, whole = cls.split(terms, positions, weighted)
        columns = [
            term.product(lookup, positions, term.weights(values, unit) if weighted else None)
            for term in shared
        ]
        return cls(columns, sum_of(whole, values, lookup, positions, unit))

    @staticmethod
    def split(
        terms: Iterable[Term], positions: Positions, weighted: bool
    ) -> tuple[list[Term], list[Term]]:
        """The terms that a side shares with the other, and those that are wholly its own.

        One of the two sides is ``weighted``: it takes the coefficients, and the terms that have
        no operand.
        """
        shared, whole = [], []
        for term in terms:
            here = [end in positions for end in term.operands]
            if all(here) and (here or weighted):
                whole.append(term)
            elif any(here):
                shared.append(term)
        return shared, whole


def sum_of(
    terms: Iterable[Term], values: Values, lookup: Lookup, positions: Positions, unit: float
) -> Any:
    """``unit`` times the sum (..., item) of terms, at items that have all their operands."""
    return sum((term.total(values, lookup, positions, unit) for term in terms), 0.0)


class Unknowns(Protocol):
    """Declares the unknowns of one relation's terms."""

    data: RelationData
    factors: Sequence[Part]  # the shared factor at each end
    labels: Sequence[pd.Index]  # of each end
    timelines: Mapping[str, Timeline]  # by entity type

    def named(self, suffix: str) -> str: ...
    def dim(self, suffix: str, coordinate: Sequence[Any]) -> str: ...
    def part(
        self,
        end: int,
        suffix: str,
        prior: Prior,
        dim: str | None = None,
        in_rows: bool = True,
        trait_scale: float | None = None,
    ) -> Part: ...
    def levels(self, suffix: str, prior: Prior, dim: str, across: str | None = None) -> Part: ...


@dataclass(frozen=True, eq=False)
class TermContext:
    """What decides which terms a relation has."""

    data: RelationData
    family: Family
    scaled: bool
    labels: Mapping[str, pd.Index]  # by entity type
    has_offset: bool = False  # from the user's own model
    described: Collection[str] = ()  # the entity types that have features
    # By end, the sd of its levels in the relation's unit, if that unit leaves them out.
    levels: Mapping[int, float] = field(default_factory=dict)


class TermSpec(ABC):
    """A kind of term, as a frozen dataclass of all its constants. A saved file holds these."""

    @classmethod
    @abstractmethod
    def settle(cls, context: TermContext) -> Sequence[TermSpec]:
        """The terms of this kind that a relation asks for."""

    @abstractmethod
    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        """Declare the unknowns, and say where they enter."""
