"""Sets and series with gaps, against the exact posterior given the values present."""

import numpy as np
import pytest
from scipy import linalg, special, stats
from test_raw_data import ROWS, assert_close, normal_posterior, raw_job

import hpcabc
from hpcabc.raw_data import Records

STEPS = 24
COVARIANCE = 4 * linalg.toeplitz(0.6 ** np.arange(STEPS))


def series(m, rng):
    return {"x": m + rng.multivariate_normal(np.zeros(STEPS), COVARIANCE, len(m))}


def exact(values, covariance):
    present = ~np.isnan(values)
    weights = np.linalg.solve(covariance[present][:, present], np.ones(present.sum()))
    return normal_posterior(weights.sum(), weights @ values[present])


def test_gaps_are_bridged_within_each_rows_own_records():
    values = np.array([[np.nan, 1, np.nan, np.nan, 7, np.nan], [4, np.nan, 2, 0, 0, 0]])[:, :, None]
    records = Records(values, np.array([6, 3]))
    assert records.bridged().values[:, :, 0].tolist() == [[1, 1, 3, 5, 7, 7], [4, 3, 2, 0, 0, 0]]
    assert records.as_set().values[:, :, 0].tolist() == [[1, 7], [4, 2]]
    assert [records.without_blanks(kind).lengths.tolist() for kind in ("series", "set")] == [[5, 3], [2, 2]]


@pytest.mark.parametrize("method", ["likelihood", "nch"])
@pytest.mark.long
def test_series_with_many_patterns_of_gaps_share_one_training(tmp_path, method):
    table, rng = (
        hpcabc.simulate(job := raw_job(series, kind="series"), tmp_path / "t"),
        np.random.default_rng(1),
    )
    observed = series(np.full((5, 1), 0.7), rng)["x"]
    for own, (start, stop) in zip(observed, [(0, 16), (2, 22), (6, 9), (10, 23), (20, 21)], strict=True):
        own[start:stop] = np.nan
    result = hpcabc.infer(
        table, observed, tmp_path / "out", method=method, budget=0.25, job=job, predictive=100
    )
    for posterior, own in zip(result, observed, strict=True):
        assert_close(posterior, *exact(own, COVARIANCE))
        assert posterior.details["missing"] == [f"x[{at}]" for at in np.flatnonzero(np.isnan(own))]
        assert len(posterior.details["curves"]["values"][0]["observed"]) == len(posterior.observed)
        assert "predictive_misfit" not in posterior.warning_kinds
    assert len(list((tmp_path / "t").rglob("*.summary"))) == 1


@pytest.mark.slow
def test_a_record_may_lack_a_value_and_a_plain_statistic_may_be_missing(tmp_path):
    pair = np.array([[9, 8.1], [8.1, 9]])

    def simulate(m, rng):
        noise = rng.multivariate_normal([0, 0], pair, (len(m), 12))
        return {"x": m[:, :, None] * [1, 0.2] + noise, "s": rng.normal(m[:, 0], 0.1)}

    table = hpcabc.simulate(raw_job(simulate, ["x", "s"]), tmp_path / "table")
    x = simulate(np.array([[0.5]]), np.random.default_rng(2))["x"][0]
    x[:4, 0], x[4:8, 1] = np.nan, np.nan
    (posterior,) = hpcabc.infer(table, {"x": x, "s": np.nan}, budget=0.3)
    present, slopes = ~np.isnan(x.ravel()), np.tile([1, 0.2], 12)
    weights = np.linalg.solve(np.kron(np.eye(12), pair)[present][:, present], slopes[present])
    assert_close(posterior, *normal_posterior(weights @ slopes[present], weights @ x.ravel()[present]))
    assert len(posterior.details["missing"]) == 9


def test_a_choice_of_models_takes_a_series_with_gaps():
    rng = np.random.default_rng(1)
    models = {
        name: series(np.full((ROWS, 1), mean), rng)["x"] for name, mean in (("low", -0.5), ("high", 0.5))
    }
    observed = np.r_[np.full(3, 1.5), np.full(STEPS - 6, np.nan), 0.5, -1, 2]
    (entry,) = hpcabc.choose(
        models, {"x": observed}, structure={"x": "series"}, method="mnlogistic"
    ).observations
    present = ~np.isnan(observed)
    low, high = (
        stats.multivariate_normal.logpdf(observed[present] - mean, cov=COVARIANCE[present][:, present])
        for mean in (-0.5, 0.5)
    )
    error = 4 * (20 * 0.25 / ROWS) ** 0.5  # for 20 weights
    assert entry["models"]["high"] == pytest.approx(special.expit(high - low), abs=error)
