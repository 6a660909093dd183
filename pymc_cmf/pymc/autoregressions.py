"""Autoregressive rows and serial noise, as PyMC variables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cmf.priors.autoregressive import Timeline
from pymc_cmf.priors.base import LOG_2PI
from pymc_cmf.terms.serial import SerialTerm


def autoregressive_rows(
    name: str,
    mean: Any,
    cov: Any,
    memory: Any,
    timeline: Timeline,
    start: Callable[[], np.ndarray],
    **options: Any,
) -> Any:
    """Rows like ``mean``, (time, width) or (time,), with ``cov`` for their innovations."""
    count = len(timeline.times)

    def draw(mean: Any, cov: Any, memory: Any, rng: Any, size: Any) -> np.ndarray:
        noise = np.linalg.cholesky(cov) @ rng.standard_normal((len(cov), count))
        return mean + timeline.colour(memory, noise).T.reshape(mean.shape)

    def logp(value: Any, mean: Any, cov: Any, memory: Any) -> Any:
        root, noise = pt.linalg.cholesky(cov), (value - mean).reshape((count, -1)).T
        scores = pt.linalg.solve_triangular(root, timeline.whiten(memory, noise), lower=True)
        each = timeline.log_determinant(memory) - count * (pt.log(pt.diagonal(root)) + LOG_2PI / 2)
        return each.sum() - pt.sum(scores**2) / 2

    rows = "(t,k)" if mean.ndim == 2 else "(t)"
    return pm.CustomDist(
        name,
        mean,
        cov,
        memory,
        random=draw,
        logp=logp,
        support_point=lambda *unused: pt.as_tensor(np.array(start())),
        signature=f"{rows},(k,k),(l)->{rows}",
        class_name="AutoregressiveRows",
        dtype="float64",
        **options,
    )


def serial_paths(
    name: str, zeros: Any, sd: Any, memory: Any, term: SerialTerm, **options: Any
) -> Any:
    """Paths of the shape of ``zeros``."""
    count = len(term.timeline.times)

    def draw(zeros: Any, sd: Any, memory: Any, rng: Any, size: Any) -> np.ndarray:
        noise = sd[..., None] * rng.standard_normal(zeros.shape)
        return term.timeline.colour(np.reshape(memory, 1), noise)

    def logp(value: Any, zeros: Any, sd: Any, memory: Any) -> Any:
        return term.series_logp(value.reshape((-1, count)), sd.ravel(), memory).sum()

    series = ",".join(f"s{axis}" for axis in range(sd.ndim))
    return pm.CustomDist(
        name,
        zeros,
        sd,
        memory,
        random=draw,
        logp=logp,
        support_point=lambda variable, size, zeros, *unused: pt.zeros_like(zeros),
        signature=f"({series},t),({series}),()->({series},t)",
        class_name="SerialPaths",
        dtype="float64",
        **options,
    )
