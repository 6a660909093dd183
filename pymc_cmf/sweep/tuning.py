"""What a chain learns while it tunes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

# The first sweeps from a random start take Newton steps, and hold the variances and scales.
WARM_SWEEPS = 12


@dataclass
class Tuning:
    """Curvatures and step lengths by name. They change only while ``active``."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    sweeps: int = 0
    random_start: bool = False
    active: bool = True

    def get(self, name: str, initial: Callable[[], np.ndarray]) -> np.ndarray:
        if name not in self.arrays:
            self.arrays[name] = initial()
        return self.arrays[name]

    @property
    def warming(self) -> bool:
        return self.active and self.random_start and self.sweeps < WARM_SWEEPS

    @property
    def _settled_sweeps(self) -> int:
        return max(self.sweeps - WARM_SWEEPS * self.random_start, 0)

    @property
    def curvature_rate(self) -> float:
        """The weight of the present curvature. Early sweeps are forgotten polynomially."""
        return 4 / (self._settled_sweeps + 4)

    def adapt(
        self, step: np.ndarray, acceptance: np.ndarray | float, target: float, longest: float
    ) -> None:
        """Move step lengths in place toward a target acceptance. NaN counts as a rejection."""
        if self.active and not self.warming:
            excess = np.fmax(acceptance, 0.0) - target
            np.minimum(step * np.exp(excess / np.sqrt(self._settled_sweeps + 1)), longest, out=step)
