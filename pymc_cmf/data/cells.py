"""The cells of a relation as flat arrays, and the checks of their values."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import show
from pymc_cmf.families.base import Family


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells in coordinate form. The arrays are read-only and share no memory with the user's.

    Attributes
    ----------
    row_labels, col_labels : Index
        Unique labels in the user's order; the same ones twice for a type with itself.
    rows, cols : int32 array of shape (n_cells,)
        Positions in those labels.
    values : float64 array of shape (n_cells,)
    trials, exposure : float64 array of shape (n_cells,), or None
    """

    row_labels: pd.Index
    col_labels: pd.Index
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    trials: np.ndarray | None = None
    exposure: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("rows", "cols", "values", "trials", "exposure"):
            if (array := getattr(self, name)) is not None:
                dtype = np.int32 if name in ("rows", "cols") else np.float64
                object.__setattr__(self, name, _read_only(array, dtype))

    def __reduce__(self) -> tuple[Any, ...]:
        # Unpickled arrays are writeable, so go through the constructor.
        return Cells, tuple(getattr(self, field.name) for field in fields(self))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of row labels and of column labels."""
        return len(self.row_labels), len(self.col_labels)

    def take(self, which: np.ndarray) -> "Cells":
        """Select cells by a mask or by positions, and keep every label."""
        if which.dtype == bool and which.all():
            return self
        arrays = (self.rows, self.cols, self.values, self.trials, self.exposure)
        taken: list[Any] = [None if array is None else seal(array[which]) for array in arrays]
        return Cells(self.row_labels, self.col_labels, *taken)

    def describe(self, position: int) -> str:
        """Name one cell by its labels."""
        return describe_cell(
            self.row_labels[self.rows[position]], self.col_labels[self.cols[position]]
        )


def end_names(rows: str, cols: str) -> tuple[str, str]:
    """Name the two ends of a cell, given the entity types."""
    return (f"{rows}_from", f"{cols}_to") if rows == cols else (rows, cols)


def describe_cell(row_label: Any, col_label: Any) -> str:
    """Name a cell in a message."""
    return f"cell ({show(row_label)}, {show(col_label)})"


def seal(array: np.ndarray) -> np.ndarray:
    """Make a new array read-only, so that `Cells` adopts it instead of copying it."""
    array.flags.writeable = False
    return array


def cell_keys(rows: np.ndarray, cols: np.ndarray, n_cols: int) -> np.ndarray:
    """Number the cells in row-major order (int64)."""
    keys = rows.astype(np.int64)
    keys *= n_cols
    keys += cols
    return keys


def check_distinct(context: str, cells: Cells) -> None:
    """Refuse a cell that is listed twice."""
    keys = cell_keys(cells.rows, cells.cols, cells.shape[1])
    keys.sort()
    repeated = keys[1:] == keys[:-1]
    if repeated.any():
        row, col = divmod(int(keys[repeated.argmax()]), cells.shape[1])
        raise ValueError(
            f"{context}: {repeated.sum()} duplicate cell(s), such as "
            f"{describe_cell(cells.row_labels[row], cells.col_labels[col])}. Keep one value per "
            "cell: drop_duplicates() or groupby() a table, or sum_duplicates() a sparse matrix."
        )


def check_cells(name: str, cells: Cells, family: Family) -> None:
    """Check the values, trials and exposure of relation `name` against its family."""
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
    if cells.exposure is not None and not family.takes_exposure:
        raise ValueError(
            f"{context}: the {family.name} family takes no exposure. Leave exposure= out, or use "
            "a count family such as 'poisson'."
        )
    check_trials_and_exposure(name, cells)
    outside = np.asarray(family.outside_support(cells.values, cells.trials))
    if outside.any():
        first = int(outside.argmax())
        trials = "" if cells.trials is None else f" with {cells.trials[first]:g} trials"
        raise ValueError(
            f"{context}: {outside.sum()} value(s) are outside the support of the {family.name} "
            f"family ({family.support}), such as {show(cells.values[first])}{trials} at "
            f"{cells.describe(first)}. Correct them, mark them missing with NaN, or choose "
            "another family."
        )


def check_trials_and_exposure(name: str, cells: Cells) -> None:
    """Check what must hold of trials and exposure under any family."""
    for option, amounts in (("trials", cells.trials), ("exposure", cells.exposure)):
        if amounts is None:
            continue
        valid = np.isfinite(amounts) & (amounts > 0)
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
