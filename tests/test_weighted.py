import numpy as np

from hpcabc import weighted


def test_quantiles_are_numpys_with_ties_and_weights_of_zero():
    rng = np.random.default_rng(1)
    values = np.column_stack([rng.normal(size=200), rng.integers(4, size=200)])
    weights, levels = rng.exponential(size=200) * (rng.random(200) > 0.3), [0.001, 0.025, 0.5, 0.975, 1]
    expected = np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")
    assert np.array_equal(weighted.quantiles(values, weights, levels), expected)
