"""Non-negative rows, as a fixed transform of ordinary ones.

    row[i] = fixed[i] + free[i] * scale * exp(size[i]) * softplus(z[i] + shift[i])

Draws hold ``z`` and ``size``, which are Normal. So features, hyperparameters, saved files and draws
from the prior treat them as any other rows, and only terms see the transform.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_cmf.data.labels import locate
from pymc_cmf.priors import NonNegative, Prior, Spherical

SIZE_PRIOR = Spherical(2.0, 0.5)
# The average of softplus(z) over a row's free entries. The larger, the nearer it is to max(z, 0).
TYPICAL = 2.0
LEAST_PRODUCT = 1e-60  # it is added before a log, since masks can make a product exactly 0
_UNEXPECTED = -6.0  # the shift of an entry outside a soft mask
_ABSENT = -700.0  # a z whose softplus is as good as 0


def softplus_inverse(x: np.ndarray) -> np.ndarray:
    return x + np.log(-np.expm1(-x))


def dimension_names(priors: Iterable[Prior]) -> list[str]:
    """The named dimensions of a model, with those that have known values first."""
    frames = [each.frames for each in priors if isinstance(each, NonNegative)]
    ordered = (own[key] for key in ("known", "allowed", "expected") for own in frames if key in own)
    return list(dict.fromkeys(name for frame in ordered for name in frame.columns))


@dataclass(frozen=True, eq=False)
class Transform:
    """Its tables (entity + 1, width) end with the row of any entity that was not trained."""

    prior: NonNegative
    names: Sequence[str]
    labels: pd.Index
    size: str  # the name of the variable
    scale: float
    free: np.ndarray
    fixed: np.ndarray
    shift: np.ndarray

    @classmethod
    def of(
        cls, prior: NonNegative, names: Sequence[str], labels: pd.Index, width: int, size: str
    ) -> Transform:
        def table(frame: pd.DataFrame | None, unlisted: float, unnamed: float) -> np.ndarray:
            found = np.full((len(labels) + 1, width), unnamed)
            if frame is not None:
                values = np.vstack([frame.to_numpy(), np.full(frame.shape[1], unlisted)])
                rows = np.append(locate(frame.index, labels), -1)
                found[:, list(map(names.index, frame.columns))] = values[rows]
            return found

        known, allowed = table(prior.known, np.nan, np.nan), table(prior.allowed, 1.0, 1.0)
        shift = _UNEXPECTED * (1 - table(prior.expected, 0.0, 1.0))
        # Learned dimensions are on the scale of the known ones.
        entry = 1.0 if prior.known is None else float(np.nanmean(prior.known.to_numpy()))
        tables = allowed * np.isnan(known), allowed * np.nan_to_num(known), shift
        return cls(prior, names, labels, size, entry / TYPICAL, *tables)

    @property
    def typical(self) -> np.ndarray:
        """(width,): the average entry that the prior expects."""
        expected = self.free * np.where(self.shift < 0, 0.01, 1.0)
        return (self.fixed + self.scale * TYPICAL * expected)[:-1].mean(axis=0)

    def __call__(self, z: Any, size: Any, at: Any) -> Any:
        """The rows (..., item, width) of the entities at some positions, as arrays or tensors."""
        free, fixed, shift = (
            each[:-1][at] if isinstance(at, slice) else each.take(at, axis=0, mode="clip")
            for each in (self.free, self.fixed, self.shift)
        )
        if self.prior.expected is not None:
            z = z + shift
        if isinstance(z, np.ndarray):
            rows = np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))  # thrice as fast as logaddexp
        else:
            rows = pt.softplus(z)
        rows = rows * (np.exp(size) * np.float64(self.scale))[..., None]
        return rows * free + fixed if self.prior.frames else rows

    def rows(self, name: str, entity: str, lookup: Callable[[str, str, Any], Any], at: Any) -> Any:
        """The same, from the variables that a ``lookup`` finds."""
        return self(lookup(name, entity, at), lookup(self.size, entity, at), at)

    def of_newcomers(self, labels: pd.Index) -> Transform:
        """For the rows of a fold-in. The masks may list their labels."""
        at = np.append(locate(self.labels, labels), -1)
        own = Transform.of(self.prior, self.names, labels, self.free.shape[1], self.size)
        return replace(own, fixed=self.fixed[at])

    def stored(self, z: np.ndarray) -> np.ndarray:
        """New rows as their draws hold them. Those carry their own masks, unlike trained ones."""
        shifted = z + (self.shift[:-1] - self.shift[-1])
        return np.where((self.free + self.fixed)[:-1] > 0, shifted, _ABSENT)
