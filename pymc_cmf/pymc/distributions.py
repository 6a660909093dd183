"""The distributions that PyMC lacks, or lacks on one of the two stacks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform
from scipy.special import gammaln, multigammaln

from pymc_cmf.families import Custom, Family, Implicit
from pymc_cmf.families.base import unflatten
from pymc_cmf.model.bend import bent


class LogCholesky(Transform):
    """A covariance as the lower triangle of its Cholesky factor, with the log of the diagonal."""

    name = "logchol"

    def __init__(self, size: int) -> None:
        self.size = size
        self.lower = np.tril_indices(size)
        self.on_diagonal = np.flatnonzero(self.lower[0] == self.lower[1])

    def forward(self, value: Any, *inputs: Any) -> Any:
        packed = pt.linalg.cholesky(value)[self.lower]
        return packed[self.on_diagonal].set(pt.log(packed[self.on_diagonal]))

    def backward(self, value: Any, *inputs: Any) -> Any:
        packed = value[self.on_diagonal].set(pt.exp(value[self.on_diagonal]))
        factor = pt.zeros((self.size, self.size))[self.lower].set(packed)
        return factor @ factor.T

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        powers = np.arange(self.size + 1.0, 1, -1)
        return self.size * np.log(2) + pt.sum(powers * value[self.on_diagonal])

    def pack(self, cov: np.ndarray) -> np.ndarray:
        """`forward` on an array."""
        packed = np.linalg.cholesky(cov)[self.lower]
        packed[self.on_diagonal] = np.log(packed[self.on_diagonal])
        return packed

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """`backward` on an array."""
        factor = np.zeros((self.size, self.size))
        factor[self.lower] = packed
        np.fill_diagonal(factor, np.exp(packed[self.on_diagonal]))
        return factor @ factor.T


def _whitened_square(factor: Any, columns: Any) -> Any:
    return pt.sum(pt.linalg.solve_triangular(factor, columns, lower=True, check_finite=False) ** 2)


def inverse_wishart(name: str, nu: float, scale_factor: Any, size: int, **options: Any) -> Any:
    """``InverseWishart(nu, scale_factor @ scale_factor.T)``, with a real ``nu``."""

    def draw(root: Any, shape: Any) -> Any:
        diagonal = pt.sqrt(pm.ChiSquared.dist(nu - np.arange(size)))
        bartlett = pm.Normal.dist(shape=(size, size)) * np.tri(size, k=-1) + diagonal * np.eye(size)
        half = pt.linalg.solve_triangular(bartlett, root.T, lower=True)
        return half.T @ half

    def logp(value: Any, root: Any) -> Any:
        factor = pt.linalg.cholesky(value)
        constant = -nu * size / 2 * np.log(2) - multigammaln(nu / 2, size)
        logs = nu * pt.log(pt.diagonal(root)) - (nu + size + 1) * pt.log(pt.diagonal(factor))
        return constant + pt.sum(logs) - _whitened_square(factor, root) / 2

    return pm.CustomDist(
        name,
        scale_factor,
        dist=draw,
        logp=logp,
        support_point=lambda variable, shape, root: root @ root.T / np.float64(nu),
        signature="(k,k)->(k,k)",
        default_transform=LogCholesky(size),
        class_name="InverseWishart",
        **options,
    )


def root_inverse_gamma(
    name: str,
    alpha: float,
    beta: Any,
    start: Callable[[], np.ndarray],
    shape: tuple[int, ...],
    **options: Any,
) -> Any:
    """A standard deviation whose square is ``InverseGamma(alpha, beta)``."""

    def draw(beta: Any, size: Any) -> Any:
        return pt.sqrt(beta / pm.Gamma.dist(np.float64(alpha), 1.0, shape=shape))

    def logp(value: Any, beta: Any) -> Any:
        ratio = beta / value**2
        density = np.float64(alpha) * pt.log(ratio) - ratio + pt.log(2 / value) - gammaln(alpha)
        return pt.switch(value > 0, density, -np.inf)

    return pm.CustomDist(
        name,
        beta,
        dist=draw,
        logp=logp,
        support_point=lambda *unused: pt.as_tensor(np.array(start())),
        default_transform=transforms.log,
        class_name="RootInverseGamma",
        **options,
    )


def started_normal(
    name: str, mean: Any, spread: Any, start: Callable[[], np.ndarray], joint: bool, **options: Any
) -> Any:
    """Normals that start at ``start()``, since PyMC cannot copy a model that has an initval.

    ``spread`` is their sd, or if they are ``joint``, the covariance along the last axis.
    """

    def draw(mean: Any, spread: Any, size: Any) -> Any:
        if joint:
            return pm.MvNormal.dist(mean, cov=spread, size=size)
        return pm.Normal.dist(mean, spread, size=size)

    return pm.CustomDist(
        name,
        mean,
        spread,
        dist=draw,
        support_point=lambda *unused: pt.as_tensor(np.array(start())),
        signature="(k),(k,k)->(k)" if joint else None,
        class_name="MvNormal" if joint else "Normal",
        **options,
    )


def scaled_normal_rows(name: str, sd: Any, cov: Any, shape: tuple[int, int], **options: Any) -> Any:
    """Row ``i`` is ``Normal(0, sd[i]**2 * cov)``, with one factorisation for all of them."""

    def draw(sd: Any, cov: Any, size: Any) -> Any:
        return sd[:, None] * (pm.Normal.dist(shape=shape) @ pt.linalg.cholesky(cov).T)

    def logp(value: Any, sd: Any, cov: Any) -> Any:
        factor = pt.linalg.cholesky(cov)
        logs = shape[0] * pt.log(pt.diagonal(factor)).sum() + shape[1] * pt.log(sd).sum()
        constant = np.prod(shape) * np.log(2 * np.pi) / 2
        return -_whitened_square(factor, value.T / sd) / 2 - logs - constant

    return pm.CustomDist(
        name,
        sd,
        cov,
        dist=draw,
        logp=logp,
        support_point=lambda *unused: pt.zeros(shape, "float64"),
        signature="(p),(k,k)->(p,k)",
        class_name="ScaledNormalRows",
        **options,
    )


def family_variable(
    name: str,
    family: Family,
    eta: Any,
    parameters: Mapping[str, Any],
    knot: float | None = None,
    **options: Any,
) -> Any:
    """A random variable with one value for each element of ``eta``.

    Its random draws bend at the ``knot``, if one is given. Its density does not.
    """
    # CustomDist takes only parameters that broadcast to the cells, so vectors are unpacked.
    sizes = family.keyword_sizes()
    flat = [
        entry
        for key, value in parameters.items()
        for entry in ([value[i] for i in range(sizes[key])] if sizes.get(key) else [value])  # type: ignore[arg-type]
    ]

    def keywords(entries: Any) -> dict[str, Any]:
        return unflatten({key: sizes.get(key) for key in parameters}, entries)

    def logp(value: Any, eta: Any, *entries: Any) -> Any:
        return family.logp(value.astype("float64"), eta, **keywords(entries))

    def draw(eta: Any, *entries_and_size: Any) -> Any:
        eta = eta if knot is None else bent(eta, knot, pt)
        return family.distribution(eta, **keywords(entries_and_size))

    def draw_with_numpy(eta: Any, *entries: Any, rng: Any, size: Any) -> np.ndarray:
        return family.draw(rng, eta, **keywords(entries))

    if isinstance(family, Implicit) or (isinstance(family, Custom) and not family.has_distribution):
        options |= {"random": draw_with_numpy, "dtype": "int64" if family.discrete else "float64"}
    else:
        options["dist"] = draw
    return pm.CustomDist(name, eta, *flat, logp=logp, class_name=type(family).__name__, **options)
