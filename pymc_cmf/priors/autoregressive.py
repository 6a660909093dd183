"""Autoregressions over times that may be unevenly spaced.

One lag turns a series ``x`` into its innovations, which are independent with equal variances:

    w[t] = a[t] * (x[t] - exp(-gap[t] / memory) * x[earlier[t]])

The first lag links each time to the one before, and its gap counts in typical steps. Each cycle
adds a lag that links a time to the same time one cycle before. The lags are applied in turn, as in
a multiplicative seasonal AR model. ``a`` is 1 at a gap of 1, and less after a longer gap or none.

Time is the last axis here. ``memory`` is (..., lag), and a series is (..., any, time).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_cmf.families import Parameter
from pymc_cmf.kernels.conjugate import Chooser, Stretch, cholesky
from pymc_cmf.priors.base import Hyper, Hyperparameter, Prior, RowPrior, ScaleByDimension

# The prior of the rows' memory, in steps or in cycles.
ROW_MEMORY = Parameter(2.0, 2.0)


@dataclass(frozen=True)
class TimeScale:
    """The typical step of an entity type's times, and the periods of its cycles, in their units."""

    step: float
    cycles: tuple[float, ...] = ()

    @property
    def lag_names(self) -> list[str]:
        return ["step", *(f"cycle {period:g}" for period in self.cycles)]


class Lag(NamedTuple):
    earlier: np.ndarray  # (time,), or 0 where it is not linked
    gap: np.ndarray
    linked: np.ndarray  # 1.0 or 0.0

    @classmethod
    def of_cycle(cls, times: np.ndarray, period: float, step: float) -> Lag:
        """A time is linked to at most one later time, which is within half a step of its place."""
        earlier = np.searchsorted(times, times - period - step / 2)
        linked = times[earlier] < times - period + step / 2
        at = np.flatnonzero(linked)
        linked[at[1:][np.diff(earlier[at]) == 0]] = False
        return cls(earlier * linked, np.ones(len(times)), linked.astype(float))


class Timeline:
    """The lags of some sorted times. `whiten` and `log_determinant` also take tensors."""

    def __init__(self, times: np.ndarray, scale: TimeScale) -> None:
        self.times, self.scale, order = times, scale, np.arange(len(times))
        gaps = np.append(1.0, np.diff(times) / scale.step)
        self.lags = [Lag(np.maximum(order - 1, 0), gaps, (order > 0).astype(float))]
        self.lags += [Lag.of_cycle(times, period, scale.step) for period in scale.cycles]

    def without_cycles(self) -> Timeline:
        return Timeline(self.times, TimeScale(self.scale.step))

    def weights(self, memory: Any) -> list[tuple[Any, Any]]:
        """For each lag, those (..., 1, time) of a time's own value and of the earlier one."""
        found = []
        for number, lag in enumerate(self.lags):
            rate = 1 / memory[..., number, None, None]
            decay = np.exp(-rate * lag.gap) * lag.linked
            own = np.sqrt((1 - np.exp(-2 * rate)) / (1 - decay**2))
            found.append((own, own * decay))
        return found

    def stages(self, weights: Sequence[tuple[Any, Any]], series: Any) -> list[Any]:
        """The series, and what it is after each lag."""
        found = [series]
        for lag, (own, other) in zip(self.lags, weights, strict=True):
            found.append(own * found[-1] - other * found[-1].take(lag.earlier, axis=-1))
        return found

    def whiten(self, memory: Any, series: Any) -> Any:
        """The innovations."""
        return self.stages(self.weights(memory), series)[-1]

    def log_determinant(self, memory: Any) -> Any:
        """Of `whiten`, for one series."""
        return sum(np.log(own).sum(axis=(-2, -1)) for own, _ in self.weights(memory))

    def colour(
        self, memory: np.ndarray, innovations: np.ndarray, held: Any = False, series: Any = None
    ) -> np.ndarray:
        """The inverse of `whiten`. The times that are ``held`` keep their values in ``series``."""
        weights, found = self.weights(memory), innovations
        kept = [0.0] * len(weights) if series is None else self.stages(weights, series)[:-1]
        for lag, (own, other), old in reversed(list(zip(self.lags, weights, kept, strict=True))):
            found, decay = np.where(held, old, found / own), np.where(held, 0.0, other / own)
            earlier = lag.earlier
            while decay.max() > 1e-17:  # each pass doubles how far back the sums reach
                found = found + decay * found.take(earlier, axis=-1)
                decay, earlier = decay * decay.take(earlier, axis=-1), earlier[earlier]
        return found

    def untie(
        self, memory: np.ndarray, series: np.ndarray, noise: Callable[[], np.ndarray], keep: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw auxiliary variables, given which the series after ``keep`` lags is independent.

        A link ``a x - b x' ~ Normal(m, 1 / p)`` is what remains when ``c`` is integrated out of
        ``a x ~ Normal(c + m, s / p)`` and ``b x' ~ Normal(c, (1 - s) / p)``, where ``s`` is
        ``a / (a + b)``. ``noise`` draws innovations. Returns the means, and the precisions
        relative to those of the innovations.
        """
        weights = self.weights(memory)
        stages, mean = self.stages(weights, series), np.zeros_like(series)
        precision = np.ones_like(weights[0][0])
        for number in reversed(range(keep, len(self.lags))):
            lag, (own, other), x = self.lags[number], weights[number], stages[number]
            share, total = own / (own + other), precision * (own + other)
            link = (1 - share) * (own * x - mean) + share * other * x.take(lag.earlier, axis=-1)
            link += np.sqrt(share * (1 - share) / precision) * noise()
            linear, precision, at = total * (link + mean), total * own, np.flatnonzero(lag.linked)
            linear[..., lag.earlier[at]] += (total * link)[..., at]
            precision[..., lag.earlier[at]] += (total * other)[..., at]
            mean = linear / precision
        return mean, precision

    def row_prior(
        self, memory: np.ndarray, residual: np.ndarray, cov: np.ndarray, choose: Chooser
    ) -> RowPrior:
        """Independent priors for the next update of rows' residuals (..., time, width)."""
        series = residual.swapaxes(-1, -2)
        root = cholesky(cov) if cov.ndim == 2 else np.linalg.cholesky(cov)
        mean, precision = self.untie(memory, series, lambda: root @ choose.noise(*series.shape))
        return RowPrior(
            mean.swapaxes(-1, -2), np.linalg.inv(cov), precision.swapaxes(-1, -2) ** -0.5
        )


@dataclass(frozen=True, eq=False)
class Autoregressive(Prior):
    """The rows' deviations from their means are autoregressions.

    The ``inner`` prior gives the mean, and the covariance of the innovations. This is none of the
    classes of independent rows, so no move that assumes those applies.
    """

    inner: Prior
    timeline: Timeline
    memory: str  # the name of the variable, which all the parts of a type share

    @staticmethod
    def of(inner: Prior, timeline: Timeline, memory: str) -> Autoregressive:
        kind = _ByDimension if isinstance(inner, ScaleByDimension) else Autoregressive
        made = kind(inner, timeline, memory)
        # A fixed transform over time changes none of these.
        same = "learned has_axes row_mean row_cov inverse add_to log_density rotated stretched"
        vars(made).update({name: getattr(inner, name) for name in same.split()})
        return made

    def hyperparameters(self, variance: float | None = None) -> dict[str, Hyperparameter]:
        return self.inner.hyperparameters(variance)

    def row_scales(self, hyper: Hyper) -> np.ndarray:
        """Only to say that each row has a precision of its own: see `Timeline.row_prior`."""
        return np.ones((len(self.timeline.times), 1))

    @property
    def separable(self) -> bool:
        return self.inner.separable

    @property
    def isotropic(self) -> bool:
        return self.inner.isotropic


def of_innovations(prior: Prior) -> Prior:
    """The prior of an autoregression's innovations, as independent rows."""
    assert isinstance(prior, Autoregressive)
    return prior.inner


class _ByDimension(Autoregressive, ScaleByDimension):
    def dimension_stretch(self, hyper: Hyper, precision: np.ndarray) -> Stretch:
        assert isinstance(self.inner, ScaleByDimension)
        return self.inner.dimension_stretch(hyper, precision)
