"""The contract that every likelihood meets."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_cmf.families.known import ANY, Known

# Quantiles of a new observation are read from at least this many replicates per cell.
REPLICATES = 500
# A fixed number; None to learn one; or "column" or another end, to learn one for each entity there.
# In `cmf_model` it may also be a tensor of the user's own variables.
Option = float | str | Variable | None


@dataclass(frozen=True)
class Parameter:
    """A learned parameter of a family, such as a dispersion.

    Parameters
    ----------
    median : float
        The prior median.
    sd : float
        The prior standard deviation: of the logarithm when ``positive``, else of the value.
    positive : bool
        A log-normal prior if true, a Normal one otherwise.
    size : int, optional
        The length of a vector of such parameters. A scalar by default.
    by : str, optional
        ``"column"``, ``"row"`` or the name of an end, to learn one for each entity there. The
        prior is then that of their typical value, around which they have two thirds of its sd.
    """

    median: float = 1.0
    sd: float = 1.5
    positive: bool = True
    size: int | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        require_positive("Parameter", sd=self.sd)
        if self.positive:
            require_positive("Parameter", median=self.median)

    def distance(self, value: Any, origin: Any) -> Any:
        """How far ``value`` lies from ``origin`` on the unbounded scale."""
        return np.log(value / origin) if self.positive else value - origin

    def moved(self, origin: Any, distance: Any) -> Any:
        """The inverse of `distance`."""
        return origin * np.exp(distance) if self.positive else origin + distance

    def logp(self, value: np.ndarray, median: Any = None, sd: Any = None) -> np.ndarray:
        """The log prior density, or that with another median and sd."""
        median, sd = self.median if median is None else median, self.sd if sd is None else sd
        normal = -0.5 * (self.distance(value, median) / sd) ** 2
        normal -= np.log(sd * math.sqrt(2 * math.pi))
        return normal - np.log(value) if self.positive else normal


def refuse_tensor(what: str, given: Any) -> None:
    """Say where a PyMC variable may stand, if one stands where it may not."""
    if any(
        isinstance(e, Variable) for e in (given if isinstance(given, list | tuple) else [given])
    ):
        raise ValueError(
            f"{what} is a PyMC variable, which it cannot be here. Only cmf_model, inside `with "
            "pm.Model():`, takes your own variables: in offsets=, as the parameter of a relation's "
            "family, or as one tensor for the mean or cov of an entity type's FixedNormal."
        )


def require_positive(owner: str, **numbers: Any) -> None:
    """Refuse any of the named options that is given but is not a positive, finite number."""
    for name, number in numbers.items():
        refuse_tensor(f"{owner}: {name}", number)
        valid = isinstance(number, Real) and math.isfinite(number) and float(number) > 0
        if number is not None and not valid:
            raise ValueError(f"{owner}: {name} must be a positive, finite number, not {number!r}.")


def require_positive_options(family: Family, *keys: str) -> None:
    """Do as `require_positive` for options that may also be a tensor or the name of an end."""
    for key in keys:
        if not isinstance(given := getattr(family, key), str | Variable):
            require_positive(type(family).__name__, **{f'{key} (or "column")': given})


def as_double(number: Any) -> Any:
    # PyTensor would store a plain Python float that fits in single precision as float32.
    return np.float64(number) if isinstance(number, int | float) else number


def unflatten(sizes: Mapping[str, int | None], entries: Iterable[Any]) -> dict[str, Any]:
    """Group scalars by parameter: a list for a vector of that size, else the scalar itself."""
    rest = iter(entries)
    return {
        key: [next(rest) for _ in range(size)] if size else next(rest)
        for key, size in sizes.items()
    }


class Family(ABC):
    """The base of all likelihoods. To write your own, use `Custom`.

    A family is a density for one cell given its linear predictor ``eta``. Each method takes
    the learned parameters, the options that are fixed by column or by cell, and ``trials`` where
    they are used, by keyword. They broadcast against ``eta``; a vector parameter is indexed by its
    first axis.
    """

    name: ClassVar[str]
    support: ClassVar[str] = "any finite number"
    discrete: ClassVar[bool] = False
    has_levels: ClassVar[bool] = False  # so it gives `probabilities`
    # Whether each column has a family of its own, so that values of two columns do not compare.
    by_column: ClassVar[bool] = False
    uses_trials: ClassVar[bool] = False
    takes_exposure: ClassVar[bool] = False
    log_link: ClassVar[bool] = False  # so its predictions are bent beyond the data
    # Whether its log density is quadratic in eta, so that rows have a closed-form conditional.
    conjugate: ClassVar[bool] = False
    # What ranking needs: "identity", "logit" or "log" if the mean is that function of eta alone,
    # the same in every draw. Otherwise each cell's mean is computed in full.
    link: ClassVar[str | None] = None
    # Fixed options that a mixed table passes as keywords, so that its columns share one density.
    constants: ClassVar[tuple[str, ...]] = ()
    # Whether the data fix its parameters. In a table of few columns, one's own noise can hardly be
    # told from a dimension of its own: predictions are the same, but the log-likelihood is not.
    identified: ClassVar[bool] = True
    # The cure for a cell whose known options are not listed.
    unlisted: ClassVar[str] = "Fit with a family that lists them too."
    # Whether the location is learned even with intercepts=False.
    needs_base: ClassVar[bool] = False
    # The parameters that `derived` gives in a more readable form.
    restated: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        """Check each field of a dataclass family that is declared as an `Option`."""
        options = (each.name for each in fields(self) if each.type == "Option")  # type: ignore[arg-type]
        require_positive_options(self, *options)

    @property
    def can_draw(self) -> bool:
        """Whether it can make new observations, which their intervals need."""
        return True

    def describe(self) -> str:
        """How the summary of a fit names it."""
        return self.name

    def latent(self, values: np.ndarray) -> np.ndarray:
        """Under a log link, the ``eta`` at which each positive value is typical."""
        return np.log(values)

    @property
    def has_sizes(self) -> bool:
        """Whether an intercept multiplies the means, so that it is the log of an entity's size."""
        return self.log_link

    def log_ratios(
        self, values: np.ndarray, eta: np.ndarray, labels: pd.Index, columns: np.ndarray
    ) -> np.ndarray:
        """How far the logs of values in ``labels[columns]`` lie above ``eta``. NaN is unknown."""
        if self.discrete:
            return np.log(values + 0.5) - np.logaddexp(eta, np.log(0.5))
        return self.latent(values) - eta

    def require_one(self, context: str, consequence: str) -> None:
        """Refuse a family for each column. ``consequence`` completes the message."""
        if self.by_column:
            raise ValueError(f"{context} has a family for each column, {consequence}")

    def members(self, labels: pd.Index, columns: np.ndarray) -> Iterator[tuple[Family, Any]]:
        """Yield each family that cells in ``labels[columns]`` follow, with those cells' places."""
        yield self, slice(None)

    @property
    def forms(self) -> tuple[Family, ...]:
        """The densities among which a cell's keyword ``form`` chooses, if there is a choice."""
        return ()

    def any_categorical(self, columns: pd.Index, at: Any = slice(None)) -> bool:
        """Whether any of ``columns[at]`` is categorical, and so has no mean."""
        return False

    def outside_support(self, values: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """Mark the values that this family cannot produce."""
        return np.zeros(len(values), dtype=bool)

    def doubt(self, values: np.ndarray) -> str:
        """Return a warning if valid values suggest that an option is wrong, or else ""."""
        return ""

    def bind(self, values: np.ndarray) -> Family:
        """Settle the options that are read from the training values."""
        return self

    def parameters(self, unit: float) -> Mapping[str, Parameter]:
        """The learned parameters, for values on the scale of ``unit``."""
        return {}

    def learned(self, **priors: Parameter) -> dict[str, Parameter]:
        """The priors of those options that are not fixed."""
        given = {key: getattr(self, key) for key in priors}
        free = (key for key in priors if isinstance(given[key], str | None))
        return {key: replace(priors[key], by=given[key]) for key in free}

    def option(self, key: str, parameters: Mapping[str, Any]) -> Any:
        """An option at some cells, whether it is learned or fixed."""
        return as_double(parameters.get(key, getattr(self, key)))

    def known(self) -> dict[str, Known]:
        """The options that are fixed by column or by cell."""
        return {key: each for key, each in vars(self).items() if isinstance(each, Known)}

    def tables(self) -> dict[str, Any]:
        """The options that a relation has yet to line up with its cells, as `Known` numbers."""
        return {}

    def given(self) -> dict[str, Any]:
        """The options that are tensors of the user's own variables."""
        return {key: each for key, each in vars(self).items() if isinstance(each, Variable)}

    def learning(self, **options: Any) -> Family:
        """A copy with these options in the place of the `given` ones."""
        return replace(self, **options)  # type: ignore[type-var]

    @property
    def varies(self) -> bool:
        """Whether its parameters differ between cells."""
        return bool(self.known()) or any(each.by for each in self.parameters(1.0).values())

    def known_of_newcomers(
        self, end: int, rows: np.ndarray, values: np.ndarray, count: int
    ) -> dict[str, np.ndarray]:
        """The known options (count,) that it reads from the cells of new entities at an end."""
        return {}

    def units(self, end: int | None, labels: pd.Index) -> np.ndarray:
        """Return the data's units for one step of ``eta``, for each of some entities at an end."""
        return np.ones(len(labels))

    def keyword_sizes(self) -> dict[str, int | None]:
        """The keywords of its density but ``trials``, with the lengths of the vectors."""
        learned = {key: each.size for key, each in self.parameters(1.0).items()}
        return dict.fromkeys(self.known()) | learned

    def template(self, *options: str) -> Family:
        """Blank its known numbers and these options, so that like families are compiled once."""
        if not (keys := [*self.known(), *options]):
            return self
        bare = copy.copy(self)
        vars(bare).update(dict.fromkeys(keys, ANY))
        return bare

    def derived(self, **parameters: Any) -> dict[str, list[Any] | Any]:
        """Readable functions of the parameters, for arrays and tensors alike."""
        return {}

    def location_scale(
        self, values: np.ndarray, offset: np.ndarray | float, intercepts: bool
    ) -> tuple[float, float]:
        """The centre and unit of ``eta`` under ``standardize=True``."""
        return 0.0, 1.0

    @abstractmethod
    def logp(self, value: Any, eta: Any, **parameters: Any) -> Any:
        """The log density, as an elementwise PyTensor expression."""

    @abstractmethod
    def distribution(self, eta: Any, **parameters: Any) -> Any:
        """A PyMC random graph shaped like ``eta``, for forward sampling."""

    @abstractmethod
    def mean(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        """The expected value."""

    def variance(self, eta: np.ndarray, **parameters: Any) -> np.ndarray | None:
        """The variance, or None to have it estimated from replicates."""
        return None

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        """One observation for each element of ``eta``."""

    def probabilities(self, eta: np.ndarray, **parameters: Any) -> dict[Any, np.ndarray]:
        """The chance (cell,) of each level, if it has levels, averaged over the draws of eta."""
        return {}

    def replicates(self, eta: np.ndarray, **parameters: Any) -> np.ndarray:
        """New observations (cell, replicate) from ``eta`` (cell, draw).

        Every cell uses the same random numbers, so that its summary does not depend on
        which other cells were asked for.
        """
        cells, draws = eta.shape
        copies = -(-REPLICATES // draws)
        full = {
            name: np.broadcast_to(value, (*np.shape(value)[:-2], cells, draws))
            for name, value in parameters.items()
        }
        rng = np.random.default_rng(0)
        start = rng.bit_generator.state
        out = np.empty((cells, copies * draws))
        for cell in range(cells):
            rng.bit_generator.state = start
            own = {name: np.tile(value[..., cell, :], copies) for name, value in full.items()}
            out[cell] = self.draw(rng, np.tile(eta[cell], copies), **own)
        return out

    def quantiles(self, eta: np.ndarray, levels: Sequence[float], **parameters: Any) -> np.ndarray:
        """Quantiles (level, cell) of a new observation, mixed over ``eta`` (cell, draw)."""
        return row_quantiles(self.replicates(eta, **parameters), levels, self.discrete)


def by_code(codes: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield each distinct code with the positions at which it occurs."""
    return iter(pd.Series(codes).groupby(codes).indices.items())


def row_quantiles(table: np.ndarray, levels: Sequence[float], discrete: bool = False) -> np.ndarray:
    """Quantiles (level, row). Sorting is vectorised, and several times faster than np.quantile."""
    ordered = np.sort(table, axis=-1)
    count = ordered.shape[-1]
    position = np.clip(np.asarray(levels) * count - 0.5, 0, count - 1)
    if discrete:
        return ordered[:, np.ceil(position - 0.5).astype(int)].T
    below = position.astype(int)
    low, high = ordered[:, below], ordered[:, np.minimum(below + 1, count - 1)]
    return (low + (position - below) * (high - low)).T
