import numpy as np
import pytest
from helpers import (
    batched_job,
)

import hpcabc


def test_a_broken_relation_between_statistics_fails_the_goodness_of_fit():
    rng = np.random.default_rng(1)
    x = rng.normal(size=5000)
    data = ({"x": x}, {"a": rng.normal(x, 0.1), "b": rng.normal(x, 0.1), "c": rng.normal(size=5000)})
    misfit = hpcabc.infer(data, {"a": 1, "b": -1, "c": 0}, method="rejection", tolerance=0.9)[0]
    assert misfit.details["goodness_of_fit"] == {"p_value": 1 / 1501, "disagreeing_statistics": ["a", "b"]}
    assert "seldom produces" in misfit.warnings[0]
    y = rng.normal(size=300)
    fresh = hpcabc.infer(
        data,
        np.column_stack([rng.normal(y, 0.1), rng.normal(y, 0.1), rng.normal(size=300)]),
        method="rejection",
        draws=1,
    )
    share = np.mean([one.details["goodness_of_fit"]["p_value"] < 0.2 for one in fresh])
    assert share == pytest.approx(0.2, abs=4 * (0.16 / 300 + 0.16 / 999) ** 0.5)


def test_the_predictive_check_names_what_the_posterior_cannot_reproduce(tmp_path):
    def three_copies(params, rng):
        return rng.normal(params["x"][:, None], [0.05, 0.05, 0.3])

    job = batched_job(three_copies, statistics="abc", simulations=20_000)
    table = hpcabc.simulate(job, tmp_path / "t")
    fine, odd = hpcabc.infer(table, [[0, 0, 0.1], [0, 0, 1.3]], job=job, method="loclinear", predictive=1000)
    assert not fine.warnings
    assert "do not reproduce the observed c " in odd.warnings[-1]


def test_rows_pasted_out_of_order_are_noticed():
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, (4000, 3))
    only_spread = rng.normal(0, np.abs(x))
    for statistics, warned in [(only_spread, False), (rng.permutation(only_spread), True)]:
        warnings = hpcabc.infer((x, statistics), [0, 0, 0], method="rejection")[0].warnings
        assert any("No statistic predicts" in text for text in warnings) == warned
