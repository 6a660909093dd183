"""Times in a zone whose clocks change."""

import numpy as np
import pandas as pd
import pytest
import zoo

from pymc_cmf import Relation, fit
from pymc_cmf.data.times import read_times


@pytest.mark.parametrize("zone", ["Europe/Paris", "America/New_York", "Australia/Lord_Howe"])
def test_times_keep_their_order_and_noons_are_a_day_apart(zone):
    labels = pd.date_range("2024-01-01", "2025-01-01", freq="10min", tz=zone)
    times = read_times("times", labels)
    assert (np.diff(times) > 0).all()
    assert np.allclose(np.diff(times[(labels.hour == 12) & (labels.minute == 0)]), 1)


@pytest.mark.parametrize("start", ["2024-03-26", "2024-10-22"])
def test_a_peak_at_noon_is_forecast_at_noon_after_the_change(start):
    hours = pd.date_range(start, periods=24 * 7, freq="h", tz="Europe/Paris")
    values = np.random.default_rng(0).normal(10.0 * (hours.hour == 12), 0.5, (4, len(hours)))
    past = Relation("y", pd.DataFrame(values.T, hours)[:120], "hour", "shop")
    result = fit([past], 1, draws=40, tune=60, chains=1, random_seed=0, **zoo.QUIET)
    for future in (hours[120:], hours[120:].tz_convert("UTC")):
        found = result.fold_in("hour", labels=future).predict("y", [(each, 0) for each in future])
        assert hours[120:][found["mean"] > 5].hour.tolist() == [12, 12]
