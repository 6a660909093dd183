"""The statistics that `diagnose` reads are ArviZ's."""

import arviz as az
import numpy as np
import pytest
from scipy import signal

from pymc_cmf.inference.mixing import mixing


@pytest.mark.parametrize(("chains", "draws"), [(2, 500), (3, 21), (4, 46)])
def test_r_hat_and_effective_sample_sizes_are_those_of_arviz(chains, draws):
    rng = np.random.default_rng(0)
    series = [
        signal.lfilter([1], [1, -correlation], rng.normal(size=(chains, draws)))
        for correlation in np.linspace(-0.9, 1.0, 12)
    ]
    apart, tied = series[5] + np.arange(chains)[:, None], series[8].round()
    series += [apart, tied, series[5] * (1 + np.arange(chains)[:, None])]
    expected = [
        [az.rhat(x), az.ess(x, method="bulk"), az.ess(x, method="tail", prob=(0.05, 0.95))]
        for x in series
    ]
    found = mixing(chains, np.reshape(series, (len(series), -1)))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_quantity_that_is_constant_or_has_a_gap_has_no_r_hat():
    quantities = np.vstack([np.ones(100), np.append(np.nan, np.arange(99.0))])
    assert np.isnan(mixing(2, quantities)[:, 0]).all()
