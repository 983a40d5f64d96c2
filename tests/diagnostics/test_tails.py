import numpy as np
import pytest
from false_alarms import warnings_of

from hpcabc.diagnostics.tails import predictive_check

LAWS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "heavy tails": lambda rng, shape: rng.standard_cauchy(shape),
    "rare counts": lambda rng, shape: rng.poisson(0.05, shape).astype(float),
}


@pytest.mark.parametrize("statistics", [2, 200])
@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_the_predictive_check_seldom_warns_however_many_statistics_there_are(law, statistics):
    rng, names = np.random.default_rng(1), [f"s{number}" for number in range(statistics)]
    runs = [law(rng, (201, statistics)) for _ in range(500)]
    alarms = sum(bool(predictive_check(rows[1:], rows[0], names)[1]) for rows in runs)
    assert alarms <= 2.5 + 4 * 2.5**0.5  # one run in 200 is the most extreme of its own


@pytest.mark.parametrize(("statistics", "far"), [(2, 5), (200, 9)])
def test_the_predictive_check_finds_one_statistic_that_is_off(statistics, far):
    rng, names = np.random.default_rng(1), [f"s{number}" for number in range(statistics)]
    for _ in range(10):
        rows = rng.standard_normal((201, statistics))
        rows[0, 1] = far
        assert "observed s1 " in str(predictive_check(rows[1:], rows[0], names)[1][0])


@pytest.mark.parametrize(("measured", "noise"), [(2, 0), (200, 0)])
@pytest.mark.long
def test_all_checks_together_seldom_warn_of_a_true_model(measured, noise):
    runs = [run for seed in (1, 2) for run in warnings_of("auto", measured, noise, 8, seed, rows=3000)]
    assert sum(map(bool, runs)) <= 2  # at a rate of 3%, more would have a chance of 1%
