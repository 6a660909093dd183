"""One penalised negative binomial regression for each column of a table of counts."""

import numpy as np
from scipy import stats

_ALPHAS = np.geomspace(0.02, 50, 40)


def ridge_negative_binomial(
    design: np.ndarray, counts: np.ndarray, train: np.ndarray, penalty: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means and log densities (row, column) of all rows, from a fit to the ``train`` ones.

    Fisher scoring alternates with each column's best dispersion. The intercept is almost free.
    """
    design, ridge = np.column_stack([np.ones(len(design)), design]), np.diag([0.01, *penalty])
    x, y = design[train], counts[train].T
    weights, alpha = np.zeros((len(y), x.shape[1])), np.ones((len(y), 1))
    weights[:, 0] = np.log(y.mean(axis=1) + 0.01)
    for step in range(60):
        mean = np.exp(weights @ x.T)
        if step % 10 == 9:
            alphas = _ALPHAS[:, None, None]
            fits = stats.nbinom.logpmf(y, alphas, alphas / (alphas + mean)).sum(axis=2)
            alpha = _ALPHAS[fits.argmax(axis=0), None]
        share = alpha / (alpha + mean)
        gradient = (share * (y - mean)) @ x - weights @ ridge
        hessian = (x.T * (share * mean)[:, None]) @ x + ridge
        weights += 0.5 * np.linalg.solve(hessian, gradient[..., None])[..., 0].clip(-1, 1)
    means = np.exp(design @ weights.T)
    return means, stats.nbinom.logpmf(counts, alpha.T, alpha.T / (alpha.T + means))
