"""Serially correlated noise: an autoregressive path for each series.

A series is the cells that share their entities at every end but time. Its innovations over one
typical step have the sd ``serial_sd[series]``, which scatters around ``typical_serial_sd``. All
series have one ``serial_memory``.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_cmf.families import Parameter
from pymc_cmf.kernels.conjugate import Chooser
from pymc_cmf.priors.autoregressive import Timeline
from pymc_cmf.priors.base import LOG_2PI
from pymc_cmf.terms.parts import Values
from pymc_cmf.terms.term import Lookup, Positions, Term, TermContext, TermSpec, Unknowns

TYPICAL_SD, SD_SPREAD = Parameter(0.05, 1.5), 0.6
# A path that forgot within a step could not be told from the white noise.
MEMORY = Parameter(10.0, 1.5)


@dataclass(frozen=True, eq=False, kw_only=True)
class SerialTerm(Term):
    """``path[*series, time]``."""

    path: str
    ends: tuple[int, ...]  # the end of each axis of the path, of which time is the last
    entities: tuple[str, ...]  # the type at each of those
    dims: tuple[str, ...]
    timeline: Timeline = field(repr=False)
    gathers = True

    @property
    def sd(self) -> str:
        return f"{self.path}_sd"

    @property
    def typical_sd(self) -> str:
        return f"{self.path.removesuffix('serial')}typical_serial_sd"

    @property
    def memory(self) -> str:
        return f"{self.path}_memory"

    def total(self, values: Values, lookup: Lookup, positions: Positions, unit: float) -> Any:
        return unit * lookup(self.path, self.entities[0], tuple(positions[e] for e in self.ends))

    def series_logp(self, path: Any, sd: Any, memory: Any) -> Any:
        """The log prior density (series,) of paths (series, time), as arrays or as tensors."""
        squares = (self.timeline.whiten(memory[None], path) ** 2).sum(axis=-1) / sd**2
        constant = len(self.timeline.times) * (np.log(sd) + LOG_2PI / 2)
        return self.timeline.log_determinant(memory[None]) - squares / 2 - constant

    def hyper_densities(self, values: Values) -> dict[str, np.ndarray]:
        """The log prior density of each entry of its variables, but for the path."""
        return {
            self.typical_sd: TYPICAL_SD.logp(values[self.typical_sd]),
            self.sd: TYPICAL_SD.logp(values[self.sd], values[self.typical_sd], SD_SPREAD),
            self.memory: MEMORY.logp(values[self.memory]),
        }

    def typical_given_sds(self, values: Values, choose: Chooser) -> np.ndarray:
        """From its conditional, which is log-normal."""
        logs = np.log(values[self.sd] / TYPICAL_SD.median)
        precision = TYPICAL_SD.sd**-2 + logs.size / SD_SPREAD**2
        drawn = logs.sum() / SD_SPREAD**2 / precision + choose.noise() / np.sqrt(precision)
        return np.asarray(TYPICAL_SD.median * np.exp(drawn))

    def log_density(self, values: Values) -> dict[str, float]:
        sd = values[self.sd].ravel()
        paths = self.series_logp(values[self.path].reshape(len(sd), -1), sd, values[self.memory])
        found = self.hyper_densities(values) | {self.path: paths}
        return {name: float(each.sum()) for name, each in found.items()}


@dataclass(frozen=True)
class SerialNoise(TermSpec):
    """Along the end that is time."""

    end: int

    @classmethod
    def settle(cls, context: TermContext) -> list[SerialNoise]:
        return [] if context.data.time_end is None else [cls(context.data.time_end)]

    def lay_out(self, unknowns: Unknowns) -> list[Term]:
        data = unknowns.data
        ends = (*(end for end in range(len(data.entities)) if end != self.end), self.end)
        dims = (unknowns.dim(f"serial_{data.label_columns[e]}", unknowns.labels[e]) for e in ends)
        term = SerialTerm(
            1,
            {},
            path=unknowns.named("serial"),
            ends=ends,
            entities=tuple(data.entities[end] for end in ends),
            dims=tuple(dims),
            timeline=unknowns.timelines[data.entities[self.end]].without_cycles(),
        )
        return [term]
