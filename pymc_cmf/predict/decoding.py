"""The way out of a model: from its cells and numbers to the user's columns, levels and dtypes.

Most relations need no decoding. A table with a family for each column does, and `decoder_of` tells
the two apart. `data.mixed_tables` is the way in.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, softmax

from pymc_cmf.data.labels import locate
from pymc_cmf.data.messages import show
from pymc_cmf.families import Bernoulli, Categorical
from pymc_cmf.families.base import by_code
from pymc_cmf.families.mixed import Column, Mixed
from pymc_cmf.model.relation_model import RelationModel
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.predict.grid import Grid
from pymc_cmf.predict.requests import Request

_FEWEST_ROWS = 20  # that show some binary columns to be the dummies of one category


@dataclass(frozen=True)
class Decoder:
    """Decodes a relation with one family, for which most steps change nothing."""

    relation: RelationModel

    def log_density(
        self, found: np.ndarray, values: np.ndarray, eta: np.ndarray, keywords: Mapping[str, Any]
    ) -> np.ndarray:
        """Turn the log density (cell, draw) of the model's cells into that of the user's."""
        return found

    def best_guesses(self, grid: Grid, missing: np.ndarray) -> np.ndarray:
        """One value (cell,) for each cell in a mask."""
        return grid.means()[missing]

    def levels(self, posterior: Posterior, request: Request) -> dict[str, np.ndarray]:
        """The columns that `predict` adds to its table."""
        return {}

    def require_levels(self, posterior: Posterior, request: Request) -> None:
        """Refuse cells whose column has no levels."""

    def columns(self, known: pd.Index) -> np.ndarray | None:
        """The positions of the user's columns, if the model has others too."""
        return None

    def table(self, values: np.ndarray, axes: Sequence[pd.Index]) -> pd.DataFrame:
        """A completed matrix, in the user's dtypes."""
        return pd.DataFrame(values, axes[0], axes[1], copy=False)

    def keep_one_hot(
        self, tables: np.ndarray, missing: np.ndarray, grid: Grid, rng: np.random.Generator | None
    ) -> None:
        """Change filled ``tables`` (table, row, column) so that dummies have one 1 in each row."""


class MixedDecoder(Decoder):
    """Decodes a table with a family for each column."""

    @property
    def family(self) -> Mixed:
        return self.relation.family  # type: ignore[return-value]

    def _asked(self, posterior: Posterior, request: Request) -> Iterator[tuple[Any, Column, Any]]:
        """The label, the column and the cells of each column that is asked about."""
        numbers = locate(self.family.labels, posterior.labels[self.relation.entities[1]])
        for number, at in by_code(numbers[request.ends[1]]):
            yield self.family.labels[number], self.family.columns[number], at

    def log_density(
        self, found: np.ndarray, values: np.ndarray, eta: np.ndarray, keywords: Mapping[str, Any]
    ) -> np.ndarray:
        for at, member, _, odds, own in self.family.groups(eta, keywords):
            if isinstance(member, Categorical):
                by_level = member.log_probabilities(odds, own["later"])
                found[at] = by_level[member.ranks(values[at]), np.arange(len(at))]
        return found

    def best_guesses(self, grid: Grid, missing: np.ndarray) -> np.ndarray:
        return self._guesses(grid.posterior, grid.request(*np.nonzero(missing)))

    def _guesses(self, posterior: Posterior, request: Request) -> np.ndarray:
        found = np.empty(len(request))
        for at, eta, keywords in request.chunks(posterior):
            found[at] = self.family.best_guesses(eta, **keywords)
        return found

    def levels(self, posterior: Posterior, request: Request) -> dict[str, np.ndarray]:
        """The most probable level of each cell whose column has named levels, or else None."""
        found, asked = np.full(len(request), None), self._asked(posterior, request)
        if named := [(column, at) for _, column, at in asked if column.levels is not None]:
            guesses = self._guesses(posterior, request)
            for column, at in named:
                found[at] = column.restored(guesses[at]).tolist()
        return {"level": found}

    def require_levels(self, posterior: Posterior, request: Request) -> None:
        for label, column, _ in self._asked(posterior, request):
            if not column.family.has_levels:
                raise ValueError(
                    f"{self.relation.data.context}: the column {show(label)} is "
                    f"{column.family.name}, which has no levels. Leave its cells out, or use "
                    "predict()."
                )

    def columns(self, known: pd.Index) -> np.ndarray:
        return locate(known, self.family.declared.labels)

    def table(self, values: np.ndarray, axes: Sequence[pd.Index]) -> pd.DataFrame:
        own = (self.family.columns[at] for at in locate(self.family.labels, axes[1]))
        columns = {at: each.restored(values[:, at]) for at, each in enumerate(own)}
        return pd.DataFrame(columns, range(len(values))).set_axis(axes[0]).set_axis(axes[1], axis=1)

    def keep_one_hot(
        self, tables: np.ndarray, missing: np.ndarray, grid: Grid, rng: np.random.Generator | None
    ) -> None:
        labels = grid.posterior.labels[self.relation.entities[1]][grid.partners]
        # If exactly one of some independent cells is 1, their chances go as their odds.
        for group in self._one_hot_groups():
            if (at := locate(labels, self.family.labels[group])).min() < 0:
                continue
            asked = np.zeros_like(missing)
            asked[:, at] = gaps = missing[:, at]
            if not gaps.any():
                continue
            means = grid.request(*np.nonzero(asked)).draws(grid.posterior)
            chances = np.clip(means, 1e-12, 1 - 1e-12)
            odds = np.full((len(tables), *missing.shape), -np.inf)
            odds[:, asked] = logit(chances.mean(axis=0) if rng is None else chances)
            undecided = gaps.any(axis=1) & ~(~gaps & (tables[0][:, at] == 1)).any(axis=1)
            odds, filled = odds[:, undecided][..., at], np.zeros((len(tables), *gaps.shape))
            if rng is None and self.family.columns[group[0]].levels is None:
                filled[:, undecided] = softmax(odds, axis=-1)
            else:
                noise = 0.0 if rng is None else rng.gumbel(size=odds.shape)
                filled[:, undecided] = np.eye(len(at))[(odds + noise).argmax(axis=-1)]
            tables[..., at] = np.where(gaps, filled, tables[..., at])

    def _one_hot_groups(self) -> Iterator[list[int]]:
        """Neighbouring binary columns that hold exactly one 1 in every complete training row."""
        own, cells = self.family.declared.columns, self.relation.cells
        binary = [at for at, each in enumerate(own) if type(each.family) is Bernoulli]
        if len(binary) < 2:
            return
        places = locate(self.family.labels[binary], self.relation.labels[1])[cells.ends[1]]
        table, kept = np.full((self.relation.shape[0], len(binary)), np.nan), places >= 0
        table[cells.ends[0][kept], places[kept]] = cells.values[kept]
        start = 0
        while start < len(binary):
            ones, stop = np.nan_to_num(table[:, start]), start + 1
            while stop < len(binary) and (ones := ones + (table[:, stop] == 1)).max() <= 1:
                stop += 1
            totals = table[:, start:stop].sum(axis=1)
            if stop - start > 1 and np.sum(totals == 1) >= _FEWEST_ROWS and not np.any(totals == 0):
                yield binary[start:stop]
                start = stop
            else:
                start += 1


def decoder_of(relation: RelationModel) -> Decoder:
    return (MixedDecoder if isinstance(relation.family, Mixed) else Decoder)(relation)
