"""The cells of a relation as flat arrays, and the checks of their values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.amounts import known_at
from pymc_cmf.data.labels import extend_labels, locate
from pymc_cmf.data.messages import show
from pymc_cmf.families.base import Family
from pymc_cmf.families.continuous import Normal

# What a cell may carry beside its value.
AMOUNTS = ("trials", "exposure", "offset")


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells in coordinate form. The arrays are read-only and share no memory with the user's.

    Attributes
    ----------
    labels : tuple of Index
        For each end, unique labels in the user's order; the same ones for a type with itself.
    codes : tuple of int32 arrays of shape (n_cells,)
        Positions in those labels.
    values : float64 array of shape (n_cells,)
    amounts : dict of str to float64 array of shape (n_cells,)
        Those of `AMOUNTS` that the cells have.
    covariates : dict of Index of shape (n_cells,)
        The columns of a long table on which there are slopes, as they came.
    """

    labels: tuple[pd.Index, ...]
    codes: tuple[np.ndarray, ...]
    values: np.ndarray
    amounts: dict[str, np.ndarray] = field(default_factory=dict)
    covariates: dict[Any, pd.Index] = field(default_factory=dict)

    def __post_init__(self) -> None:
        vars(self).update(
            codes=tuple(_read_only(each, np.int32) for each in self.codes),
            values=_read_only(self.values, np.float64),
            amounts={key: _read_only(each, np.float64) for key, each in self.amounts.items()},
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Unpickled arrays are writeable, so go through the constructor.
        return Cells, tuple(vars(self).values())

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of labels at each end."""
        return tuple(map(len, self.labels))

    @property
    def amount_names(self) -> set[str]:
        return set(self.amounts)

    @property
    def trials(self) -> np.ndarray | None:
        return self.amounts.get("trials")

    @property
    def total_offset(self) -> np.ndarray | None:
        """The offset plus the log of the exposure."""
        offset, exposure = self.amounts.get("offset"), self.amounts.get("exposure")
        return add_offsets(offset, None if exposure is None else np.log(exposure))

    def counts(self, end: int) -> np.ndarray:
        """The number of cells of each label at an end."""
        return np.bincount(self.codes[end], minlength=self.shape[end])

    def take(self, which: np.ndarray) -> "Cells":
        """Select cells by a mask or by positions, and keep every label."""
        if which.dtype == bool and which.all():
            return self
        return replace(
            self,
            codes=tuple(seal(each[which]) for each in self.codes),
            values=seal(self.values[which]),
            amounts={key: seal(each[which]) for key, each in self.amounts.items()},
            covariates={key: each[which] for key, each in self.covariates.items()},
        )

    def keeping(self, kept: Sequence[np.ndarray]) -> "Cells":
        """Keep the labels in a mask at each end, and the cells that have only such labels."""
        cells = self.take(np.all([on[at] for on, at in zip(kept, self.codes, strict=True)], axis=0))
        labels = tuple(own[on] for own, on in zip(self.labels, kept, strict=True))
        codes = tuple((on.cumsum() - 1)[at] for on, at in zip(kept, cells.codes, strict=True))
        return replace(cells, labels=labels, codes=codes)

    def positions_in(self, known: Sequence[pd.Index]) -> list[np.ndarray]:
        """Each cell's position (int32) among other labels at each end, or -1."""
        ends = zip(known, self.labels, self.codes, strict=True)
        return [locate(other, own).astype(np.int32)[codes] for other, own, codes in ends]

    def among(self, known: Sequence[pd.Index]) -> "Cells":
        """Recode the cells by their positions among other labels. The result has no labels."""
        return replace(self, labels=(), codes=tuple(map(seal, self.positions_in(known))))

    def describe(self, position: int) -> str:
        """Name one cell by its labels."""
        ends = zip(self.labels, self.codes, strict=True)
        return describe_cell(*(labels[codes[position]] for labels, codes in ends))


def appended(first: Cells, *others: Cells) -> Cells:
    """Concatenate the cells of several tables. The labels of the first keep their positions."""
    labels, codes, parts = list(first.labels), [[own] for own in first.codes], (first, *others)
    for part, end in product(others, range(len(labels))):
        own = part.codes[end]
        if part.labels[end] is not labels[end]:
            labels[end], places = extend_labels(labels[end], part.labels[end])
            own = places.astype(np.int32)[own]
        codes[end].append(own)
    return Cells(
        tuple(labels),
        tuple(seal(np.concatenate(end, dtype=np.int32)) for end in codes),
        seal(np.concatenate([part.values for part in parts])),
        {key: seal(np.concatenate([p.amounts[key] for p in parts])) for key in first.amounts},
        {key: _stacked([p.covariates[key] for p in parts if len(p)]) for key in first.covariates},
    )


def _stacked(columns: Sequence[pd.Index]) -> pd.Index:
    """Join columns of covariates. A category keeps all its levels, in their order."""
    first, *others = columns or [pd.Index([])]
    if not isinstance(first, pd.CategoricalIndex):
        return first.append(others)
    values = np.concatenate([np.asarray(each) for each in columns])
    levels = first.categories.append(pd.Index(values).dropna().unique()).unique()
    return pd.CategoricalIndex(values, levels, first.ordered)


def add_offsets(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Add two offsets, either of which may be None for zero."""
    return second if first is None else first if second is None else first + second


def end_names(*entities: str) -> tuple[str, ...]:
    """Name the ends of a cell, given the entity types."""
    return tuple(
        name
        if entities.count(name) == 1
        else f"{name}_{'to' if name in entities[:end] else 'from'}"
        for end, name in enumerate(entities)
    )


def describe_cell(*labels: Any) -> str:
    """Name a cell in a message."""
    return f"cell ({', '.join(map(show, labels))})"


def seal(array: np.ndarray) -> np.ndarray:
    """Make a new array read-only, so that `Cells` adopts it instead of copying it."""
    array.flags.writeable = False
    return array


def cell_keys(codes: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Number the cells in row-major order (int64)."""
    keys = codes[0].astype(np.int64)
    for each, size in zip(codes[1:], shape[1:], strict=True):
        keys *= size
        keys += each
    return keys


def is_among(codes: Any, others: Any, shape: Sequence[int]) -> np.ndarray:
    """Mark the cells that are also among ``others``. Both are codes (end, cell)."""
    return np.isin(cell_keys(codes, shape), cell_keys(others, shape))


def check_distinct(context: str, cells: Cells) -> None:
    """Refuse a cell that is listed twice."""
    keys = cell_keys(cells.codes, cells.shape)
    keys.sort()
    repeated = keys[1:] == keys[:-1]
    if repeated.any():
        first = int(np.argmax(cell_keys(cells.codes, cells.shape) == keys[repeated.argmax()]))
        raise duplicate_cells(context, repeated.sum(), cells.describe(first))


def duplicate_cells(context: str, count: int, example: str) -> ValueError:
    return ValueError(
        f"{context}: {count} duplicate cell(s), such as {example}. Keep one value per cell: "
        "drop_duplicates() or groupby() a table, or sum_duplicates() a sparse matrix."
    )


def check_cells(name: str, cells: Cells, family: Family | None) -> None:
    """Check the values and amounts of relation `name`. Without a family, check only the amounts."""
    if family is None:
        return check_amounts(name, cells)
    context = f"relation {name!r}"
    if family.uses_trials and cells.trials is None:
        raise ValueError(
            f"{context}: the {family.name} family needs the number of trials. Pass trials=."
        )
    if cells.trials is not None and not family.uses_trials:
        raise ValueError(
            f"{context}: the {family.name} family takes no trials. Leave trials= out, or use "
            "family='binomial'."
        )
    if "exposure" in cells.amounts and not family.takes_exposure:
        raise ValueError(
            f"{context}: the {family.name} family takes no exposure. Leave exposure= out, or use "
            "a count family such as 'poisson'."
        )
    check_amounts(name, cells)
    limits = set(family.constants) & set(family.known())
    known = known_at(context, family, cells.labels, dict(enumerate(cells.codes))) if limits else {}
    if isinstance(family, Normal):  # every value needs its own known sd
        known_at(context, family, cells.labels, dict(enumerate(cells.codes)))
    outside = np.asarray(family.outside_support(cells.values, cells.trials, **known))
    if outside.any():
        first = int(outside.argmax())
        trials = "" if cells.trials is None else f" with {cells.trials[first]:g} trials"
        raise ValueError(
            f"{context}: {outside.sum()} value(s) are outside the support of the {family.name} "
            f"family ({family.support}), such as {show(cells.values[first])}{trials} at "
            f"{cells.describe(first)}. Correct them, mark them missing with NaN, or choose "
            "another family."
        )


def check_amounts(name: str, cells: Cells) -> None:
    """Check what must hold of trials, exposure and offsets under any family."""
    for option, amounts in cells.amounts.items():
        valid = np.isfinite(amounts) & ((amounts > 0) | (option == "offset"))
        if option == "trials":
            valid &= amounts == np.round(amounts)
        if valid.all():
            continue
        first = int(valid.argmin())
        if np.isnan(amounts[first]):
            raise ValueError(
                f"relation {name!r}: {option} is not known for {cells.describe(first)}. Every "
                "observed cell needs it, absent zeros included: pass a number, a Series by label "
                "or a full table."
            )
        rule = "a whole number of at least 1" if option == "trials" else "positive"
        raise ValueError(
            f"relation {name!r}: {option} must be {rule}, but is {show(amounts[first])} at "
            f"{cells.describe(first)}. Correct it, or mark the cell's value missing with NaN."
        )


def _read_only(array: Any, dtype: type) -> np.ndarray:
    sealed = type(array) is np.ndarray and array.flags.owndata and not array.flags.writeable
    return array if sealed and array.dtype == dtype else seal(np.array(array, dtype=dtype))
