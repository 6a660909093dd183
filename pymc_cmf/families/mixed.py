"""A family for each column of a table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_cmf.families.base import Family, Parameter, by_code, unflatten
from pymc_cmf.families.categorical import Categorical
from pymc_cmf.families.continuous import LocationScale, Normal
from pymc_cmf.families.discrete import Bernoulli
from pymc_cmf.families.known import Known

# The keywords that hold the constants of a cell's family, such as its bounds.
CONSTANTS = ("first_constant", "second_constant")


def priors_of(family: Family, unit: float) -> Mapping[str, Parameter]:
    """Return the priors of one column's parameters. Here a Normal's noise is one of them."""
    owner = LocationScale if isinstance(family, Normal) else type(family)
    return owner.parameters(family, unit)  # type: ignore[arg-type]


def sizes_of(family: Family) -> dict[str, int | None]:
    return {key: each.size for key, each in priors_of(family, 1.0).items()}


def form_of(family: Family) -> Family:
    """The density alone, without the numbers that are its constants."""
    return family.template(*(key for key in family.constants if getattr(family, key) is not None))


def keywords_of(form: Family, constants: Sequence[Any], learned: Iterable[Any]) -> dict[str, Any]:
    """The keywords of a form's density, from a cell's constants and its learned entries."""
    return dict(zip(form.constants, constants, strict=False)) | unflatten(sizes_of(form), learned)


@dataclass(frozen=True, eq=False)
class Column:
    """``value ~ family(center + unit * eta)``.

    Attributes
    ----------
    levels : Index or None
        For text, booleans and categories: what each of `numbers` stands for, in the user's dtype.
    dtype : str
        Otherwise, the user's.
    whole : bool
        Whether its draws are rounded, because it holds whole numbers under a continuous family.
    later : tuple of int
        Inside a model, the places of the columns that hold a category's choices after the first.
    """

    family: Family
    levels: pd.Index | None = None
    dtype: str = "float64"
    center: float = 0.0
    unit: float = 1.0
    later: tuple[int, ...] = ()
    whole: bool = False

    @property
    def numbers(self) -> np.ndarray:
        """The values of its levels, in increasing order."""
        size = 2 if self.levels is None else len(self.levels)
        return np.array(getattr(self.family, "levels", None) or range(size), dtype=float)

    @property
    def constants(self) -> list[float]:
        """The constants of its family, padded with zeros to the length of `CONSTANTS`."""
        own = [getattr(self.family, key) or 0.0 for key in self.family.constants]
        return [*own, *[0.0] * (len(CONSTANTS) - len(own))]

    def restored(self, values: np.ndarray) -> pd.Series:
        """Values in the user's dtype, if that can hold them."""
        if self.levels is not None:
            return pd.Series(
                self.levels.take(self.numbers.searchsorted(values)), dtype=self.levels.dtype
            )
        array, dtype = pd.Series(values), pd.api.types.pandas_dtype(self.dtype)
        if dtype.kind != "f":
            limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
            if not (array.between(limits.min, limits.max) & (array % 1 == 0)).all():
                return array
        return array.astype(dtype)


@dataclass(frozen=True, eq=False, repr=False)
class Mixed(Family):
    """The families of a table's columns. It reads like a mapping, and prints as a table.

    A cell's keywords are its ``form``, ``center``, ``unit``, `CONSTANTS` and ``parameters``.
    Columns of one form have the same density. Inside a model, each choice of a categorical column
    is a Bernoulli column. The keywords ``column`` and ``later`` ask for the whole category instead.
    """

    labels: pd.Index
    columns: tuple[Column, ...]
    shown: int | None = None  # inside a model, how many of the columns are the user's
    by_column = has_levels = True
    identified = False
    support = "that of each column's family"

    @property
    def name(self) -> str:  # type: ignore[override]
        return "categorical" if len(self.categorical) == len(self.keys()) else "mixed"

    def keys(self) -> list[Any]:
        return self.labels[: self.shown].tolist()

    def __getitem__(self, label: Any) -> Family:
        column = self.columns[self.labels.get_loc(label)]
        if isinstance(column.family, Categorical) and column.levels is not None:
            return replace(column.family, levels=column.levels.tolist())  # not their codes
        return column.family

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys())

    def items(self) -> list[tuple[Any, Family]]:
        return [(label, self[label]) for label in self]

    def __repr__(self) -> str:
        def levels(column: Column) -> str:
            listed = (
                getattr(column.family, "levels", None) if column.levels is None else column.levels
            )
            names = [
                f"{x:g}" if isinstance(x, float) else str(x)
                for x in ([] if listed is None else listed)
            ]
            return (" < " if column.family.name == "ordinal" else ", ").join(names)

        lines = [(each.family.name, levels(each)) for each in self.columns[: self.shown]]
        return repr(pd.DataFrame(lines, self.keys(), ["family", "levels"]))

    @cached_property
    def categorical(self) -> list[int]:
        return [at for at, each in enumerate(self.columns) if isinstance(each.family, Categorical)]

    @cached_property
    def depth(self) -> int:
        """The most levels of a column, to which the keywords of a cell are proportional."""
        return max(len(each.numbers) for each in self.columns)

    @cached_property
    def _sized(self) -> np.ndarray:
        """(column,): whether ``eta`` is the log of its mean, but for a constant."""
        return np.array([each.family.log_link and each.unit == 1 for each in self.columns])

    @property
    def has_sizes(self) -> bool:
        return bool(self._sized.mean() > 0.5)

    def log_ratios(
        self, values: np.ndarray, eta: np.ndarray, labels: pd.Index, columns: np.ndarray
    ) -> np.ndarray:
        found, own = np.full(eta.shape, np.nan), self.labels.get_indexer(labels)[columns]
        for number in np.flatnonzero(self._sized):
            column, at = self.columns[number], own == number
            given = values[..., at], column.center + eta[..., at], labels, columns[at]
            found[..., at] = column.family.log_ratios(*given)
        return found

    def describe(self) -> str:
        counts = Counter(column.family.name for column in self.declared.columns)
        return ", ".join(f"{count} {name}" for name, count in counts.most_common())

    def members(self, labels: pd.Index, columns: np.ndarray) -> Iterator[tuple[Family, Any]]:
        return ((self[labels[code]], at) for code, at in by_code(columns))

    def any_categorical(self, columns: pd.Index, at: Any = slice(None)) -> bool:
        later = self.labels[len(self.keys()) :]
        return bool(columns[at].isin([*self.labels[self.categorical], *later]).any())

    @cached_property
    def declared(self) -> Mixed:
        """The user's own columns, without the centres, units and choices that a model adds."""
        own = self.columns[: self.shown]
        columns = tuple(replace(each, center=0.0, unit=1.0, later=()) for each in own)
        labels = self.labels[: self.shown]  # the names of later choices may have made them objects
        return Mixed(
            labels if labels.inferred_type == "string" else labels.infer_objects(), columns
        )

    @cached_property
    def _forms(self) -> tuple[np.ndarray, tuple[Family, ...]]:
        families = [form_of(each.family) for each in self.columns]
        for at in () if self.shown is None else self.categorical:
            families[at] = Bernoulli()
        numbers = {family: number for number, family in enumerate(dict.fromkeys(families))}
        return np.array([numbers[each] for each in families]), tuple(numbers)

    @property
    def forms(self) -> tuple[Family, ...]:
        return self._forms[1]

    @cached_property
    def _known(self) -> dict[str, Known]:
        table: dict[str, Any] = {"form": self._forms[0]}
        table |= {key: [getattr(each, key) for each in self.columns] for key in ("center", "unit")}
        table |= zip(
            CONSTANTS, np.transpose([each.constants for each in self.columns]), strict=True
        )
        return {key: Known.by_label(1, self.labels, each) for key, each in table.items()}

    def known(self) -> dict[str, Known]:
        return self._known

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        """Describe one vector for each column, whose first entries are that column's parameters."""
        size = max(sum(size or 1 for size in sizes_of(each).values()) for each in self.forms)
        return {"parameters": Parameter(size=size, by="column")} if size else {}

    def _blend(self, eta: Any, keywords: Mapping[str, Any], evaluate: Callable[..., Any]) -> Any:
        """``evaluate(family, eta, keywords)`` for each cell's form, as one PyTensor expression."""
        found, eta = None, keywords["center"] + keywords["unit"] * eta
        for number, family in enumerate(self.forms):
            # Other forms' cells are switched off on the way in too, so that no gradient is NaN.
            own = pt.eq(keywords["form"], number)
            usual = self.columns[list(self._forms[0]).index(number)].constants
            constants = [
                pt.switch(own, keywords[key], np.float64(each))
                for key, each in zip(CONSTANTS, usual, strict=True)
            ]
            entries = (pt.switch(own, keywords["parameters"][at], 1.0) for at in count())
            result = evaluate(
                family, pt.switch(own, eta, 0.0), keywords_of(family, constants, entries)
            )
            found = result if found is None else pt.switch(own, result, found)
        return pt.cast(found, "float64")

    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        return self._blend(eta, parameters, lambda family, x, own: family.logp(value, x, **own))

    def distribution(self, eta: Any, **parameters: Any) -> Any:
        return self._blend(eta, parameters, lambda family, x, own: family.distribution(x, **own))

    def groups(
        self, eta: np.ndarray, keywords: Mapping[str, Any]
    ) -> Iterator[tuple[np.ndarray, Any, Column | None, np.ndarray, dict[str, Any]]]:
        """Yield the places, family, column, eta and keywords of each form's or column's cells."""
        whole = "column" in keywords
        numbers = np.ravel(keywords["column" if whole else "form"]).astype(int)
        eta = keywords["center"] + keywords["unit"] * eta
        for number, at in by_code(numbers):
            column = self.columns[number] if whole else None
            family = column.family if column else self.forms[number]
            entries = (each[at] for each in keywords.get("parameters", ()))
            constants = [keywords[key][at] for key in CONSTANTS]
            own = {key: np.array(x) for key, x in keywords_of(family, constants, entries).items()}
            if isinstance(family, Categorical):
                own["later"] = keywords["later"][:, at]
            yield at, family, column, eta[at], own

    def _join(self, eta: np.ndarray, keywords: Mapping[str, Any], method: str) -> Any:
        found = np.empty(eta.shape)
        for at, family, _, x, own in self.groups(eta, keywords):
            found[at] = getattr(family, method)(x, **own)
        return found

    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self._join(eta, parameters, "mean")

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        return self._join(eta, parameters, "variance")

    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        found = np.empty(eta.shape)
        for at, family, column, x, own in self.groups(eta, parameters):
            drawn = family.draw(rng, x, **own)
            if column is not None and column.whole:
                outside = family.outside_support(nearest := drawn.round(), None)
                drawn = np.where(outside, np.ceil(drawn), nearest)
            found[at] = drawn
        return found

    def quantiles(self, eta: np.ndarray, levels: Sequence[float], **parameters: Any) -> np.ndarray:
        found = np.empty((len(levels), len(eta)))
        for at, family, _, x, own in self.groups(eta, parameters):
            found[:, at] = family.quantiles(x, levels, **own)
        return found

    def probabilities(self, eta: np.ndarray, **parameters: Any) -> dict[Any, np.ndarray]:
        found: dict[Any, np.ndarray] = {}
        for at, family, column, x, own in self.groups(eta, parameters):
            chances = family.probabilities(x, **own)
            names = chances if column is None or column.levels is None else column.levels.tolist()
            for name, chance in zip(names, chances.values(), strict=True):
                found.setdefault(name, np.zeros(len(eta)))[at] = chance
        return found

    def best_guesses(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        """(cell,): the most probable value in a column that has named levels, or else the mean."""
        found = np.empty(len(eta))
        for at, family, column, x, own in self.groups(eta, parameters):
            if column is None or column.levels is None:
                found[at] = family.mean(x, **own).mean(axis=1)
            else:
                chances = list(family.probabilities(x, **own).values())
                found[at] = column.numbers[np.argmax(chances, axis=0)]
        return found
