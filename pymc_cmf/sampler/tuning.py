"""What a chain learns while it tunes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

# The first sweeps from a random start take Newton steps, and hold the variances and scales.
WARM_SWEEPS = 12
# Until then, variables may be far from where they belong, so their random walks take more steps.
_SETTLING_SWEEPS = 100
_SLOWEST_RATE = 0.1  # for the averages of moves that are made in only some sweeps


@dataclass
class Tuning:
    """Curvatures and step lengths by name. They change only while ``active``."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    sweeps: int = 0
    random_start: bool = False
    active: bool = True
    _checked: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

    def get(self, name: str, initial: Callable[[], np.ndarray]) -> np.ndarray:
        """A saved chain may lack an array, or have it in another shape. It then starts afresh."""
        if name not in self._checked or name not in self.arrays:
            fresh = initial()
            if self.arrays.setdefault(name, fresh).shape != fresh.shape:
                self.arrays[name] = fresh
            self._checked.add(name)
        return self.arrays[name]

    @property
    def warming(self) -> bool:
        return self.active and self.random_start and self.sweeps < WARM_SWEEPS

    @property
    def settling(self) -> bool:
        return self.active and self.sweeps < _SETTLING_SWEEPS

    @property
    def _settled_sweeps(self) -> int:
        return max(self.sweeps - WARM_SWEEPS * self.random_start, 0)

    @property
    def curvature_rate(self) -> float:
        """The weight of the present curvature. Early sweeps are forgotten polynomially."""
        return 4 / (self._settled_sweeps + 4)

    def track(self, average: np.ndarray, present: np.ndarray | float) -> None:
        """Move a running average in place toward its present value, if that is finite."""
        if self.active and np.isfinite(present).all():
            average += max(self.curvature_rate, _SLOWEST_RATE) * (present - average)

    def adapt(
        self, step: np.ndarray, acceptance: np.ndarray | float, target: float, longest: float
    ) -> None:
        """Move step lengths in place toward a target acceptance. NaN counts as a rejection."""
        if self.active and not self.warming:
            excess = np.fmax(acceptance, 0.0) - target
            np.minimum(step * np.exp(excess / np.sqrt(self._settled_sweeps + 1)), longest, out=step)
