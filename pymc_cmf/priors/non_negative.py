"""A prior for rows that cannot be negative, so that dimensions are parts that add up."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.label_types import as_labels
from pymc_cmf.data.messages import examples, show
from pymc_cmf.kernels.conjugate import Chooser
from pymc_cmf.priors.base import (
    LOG_2PI,
    Graph,
    Hyper,
    Hyperparameter,
    Precision,
    RowDistribution,
    SharedCovariance,
)
from pymc_cmf.priors.variances import sd_logp

# For each dimension, sd**2 ~ InverseGamma(_ALPHA, _BETA) and mu ~ Normal(0, sd**2 / _KAPPA).
_ALPHA, _BETA, _KAPPA = 3.0, 8.0, 0.25


@dataclass(frozen=True, eq=False)
class NonNegative(SharedCovariance):
    """Rows that cannot be negative: signatures, gene programmes, topics or discriminations.

    An entry is proportional to ``exp(size[row]) * softplus(z[row, dimension])``. ``z`` is Normal,
    with a learned mean and standard deviation for each dimension, so a dimension can be near zero
    in most rows, or in all. ``size`` lets rows differ by orders of magnitude.

    Where all the ends of a relation have this prior, its mean is the product of their rows, with
    no intercept. Exposure, offsets and slopes multiply the mean of a count.

    Parameters
    ----------
    known : DataFrame of entity x named dimension, optional
        Fixed values, such as published signatures. A missing value is learned.
    allowed : DataFrame of entity x named dimension, optional
        A mask, outside which entries are 0. It may list entities that are folded in later.
    expected : DataFrame of entity x named dimension, optional
        A soft mask, such as gene sets. Entries outside it are 0 unless the data insist. An entity
        that it does not list is outside every set.

    Notes
    -----
    Named dimensions come first, and the rest of the rank is learned. A name means the same
    dimension in the priors of all entity types.
    """

    known: Any = None
    allowed: Any = None
    expected: Any = None

    learned = ("mu", "sd")
    has_axes = True

    def __post_init__(self) -> None:
        for key, given in self.frames.items():
            object.__setattr__(self, key, _read_frame(key, given))

    @property
    def frames(self) -> dict[str, pd.DataFrame]:
        """The keywords that were given."""
        every = {"known": self.known, "allowed": self.allowed, "expected": self.expected}
        return {key: each for key, each in every.items() if each is not None}

    def hyperparameters(self, variance: float | None = None) -> dict[str, Hyperparameter]:
        start = math.sqrt(_BETA / _ALPHA)
        return {"mu": Hyperparameter(1, 0.0), "sd": Hyperparameter(1, start, "positive")}

    def row_mean(self, hyper: Hyper, width: int) -> np.ndarray:
        return np.asarray(hyper["mu"])

    def row_cov(self, hyper: Hyper, width: int) -> np.ndarray:
        return np.square(hyper["sd"][..., None]) * np.eye(width)

    def add_to(self, graph: Graph, named: Callable[[str], str]) -> RowDistribution:
        sd = graph.root_inverse_gamma(named("sd"), _ALPHA, _BETA)
        return RowDistribution(graph.normal(named("mu"), 0.0, sd / math.sqrt(_KAPPA)), sd=sd)

    def log_density(self, hyper: Hyper, precision: Precision) -> dict[str, float]:
        spread = hyper["sd"] / math.sqrt(_KAPPA)
        mean = -np.sum((hyper["mu"] / spread) ** 2 + 2 * np.log(spread) + LOG_2PI) / 2
        return {"mu": float(mean), "sd": sd_logp(hyper["sd"], _ALPHA, _BETA)}

    def update(
        self,
        hyper: Hyper,
        free: Collection[str],
        rows: Any,
        weights: Any,
        choose: Chooser,
        used: np.ndarray | None = None,
    ) -> Hyper:
        """With a mask ``used`` (row, width), the other entries are integrated out."""
        used = np.ones(rows.shape) if used is None else used
        mu, sd, count = hyper["mu"], hyper["sd"], used.sum(axis=0)
        if "mu" in free:
            precision = _KAPPA + count
            mu = (used * rows).sum(axis=0) / precision
            mu += sd / np.sqrt(precision) * choose.noise(len(mu))
        if "sd" in free:
            squares = (used * (rows - mu) ** 2).sum(axis=0) + (weights**2).sum(axis=0)
            squares += _KAPPA * mu**2
            sd = choose.sd(_ALPHA + (count + len(weights) + 1) / 2, _BETA + squares / 2)
        return {key: each for key, each in (("mu", mu), ("sd", sd)) if key in free}


def _read_frame(key: str, given: Any) -> pd.DataFrame:
    """A checked copy, with numbers as its values and text as the names of its dimensions."""
    context = f"NonNegative: {key}"
    if isinstance(given, pd.Series):
        given = given.to_frame()
    if not isinstance(given, pd.DataFrame) or given.empty:
        raise ValueError(
            f"{context} must be a DataFrame with a row for each entity and a column for each "
            f"named dimension, not {'an empty one' if hasattr(given, 'empty') else type(given)}."
        )
    labels, names = as_labels(given.index, context), pd.Index(list(map(str, given.columns)))
    for axis in (each for each in (labels, names) if each.has_duplicates):
        raise ValueError(f"{context} repeats {examples(axis[axis.duplicated()])}. List each once.")
    values = given.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if key == "known":
        valid, cure = (np.isfinite(values) & (values >= 0)) | given.isna().to_numpy(), "0 or more"
    else:
        valid, cure = (values == 0) | (values == 1), "True or False"
    if not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise ValueError(
            f"{context} has {show(given.iloc[row, column])} for {show(labels[row])} in "
            f"{names[column]!r}. Each value must be {cure}, and the labels go in the index."
        )
    for name in names[(values == 0).all(axis=0)] if key == "known" else ():
        raise ValueError(f"{context}: {name!r} is 0 everywhere. Drop that column.")
    return pd.DataFrame(values, labels, names)
