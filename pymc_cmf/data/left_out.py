"""Stand-ins for the data that ``Fit.save(data=False)`` leaves out. Any use of them is refused."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd


def left_out(what: str, cure: str = "") -> ValueError:
    return ValueError(
        f"This needs {what}, which the fit lacks, since it was saved with data=False. "
        f"{f'{cure}, or use' if cure else 'Use'} a fit that was saved with its data."
    )


@dataclass(frozen=True, eq=False)
class LeftOut:
    """A table that a file left out. It keeps the ``shape``, and refuses every other use."""

    what: str  # as a message names it
    shape: tuple[int, ...]

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):  # copy, pickle and NumPy look for optional methods
            raise AttributeError(name)
        raise left_out(self.what)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise left_out(self.what)

    __array__ = __getitem__ = __matmul__ = __rmatmul__ = _refuse


@dataclass(frozen=True, eq=False)
class LeftOutCells(LeftOut):
    """What a model still knows of a relation's cells.

    Attributes
    ----------
    labels : tuple of Index
    size, count : int
        The number of cells, without and with any implied zeros.
    amount_keys : tuple of str
        Which of trials, exposure and offset they had.
    clicks : tuple of arrays of shape (entity,), or None
        Under the implicit family, the number of each entity's cells, which weights its zeros.
    """

    labels: tuple[pd.Index, ...]
    size: int
    count: int
    amount_keys: tuple[str, ...]
    clicks: tuple[np.ndarray, ...] | None

    def __len__(self) -> int:
        return self.size

    @property
    def amount_names(self) -> set[str]:
        return set(self.amount_keys)
