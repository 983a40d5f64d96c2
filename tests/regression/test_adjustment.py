"""Known answers that set the methods apart, and awkward tables."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LIMIT,
    UNIT,
    batched_job,
    normal_model,
    quantile_error,
    quantiles,
    shared_data,
)
from scipy import stats
from scipy.spatial import KDTree

import hpcabc
from hpcabc import InputError, weighted

ADJUSTING = ["loclinear", "ridge", "nch"]


def is_normal(posteriors, mean, sd, spread, width=1):
    """Whether the tables' mean errors are within four standard errors, once stretched by `width`.

    The errors are of the location, in units of `sd`, and of the log spread. `spread` is how much each
    varied over 30 other tables.
    """
    found = [one.estimates()["x"] for one in posteriors]
    errors = [((one["mean"] - mean) / sd, np.log(width * one["sd"] / sd)) for one in found]
    return (np.abs(np.mean(errors, axis=0)) < 4 * np.array(spread) / len(errors) ** 0.5).all()


def test_rejection_is_unweighted_unless_a_kernel_is_named():
    plain, weighted = (
        hpcabc.infer(normal_model(), [1.5], method="rejection", keep=300, kernel=k)[0]
        for k in (None, "triangular")
    )
    assert quantile_error(plain, stats.norm(0.75, 0.5**0.5).cdf, "x") < 4
    assert plain.effective_sample_size == pytest.approx(300)
    assert weighted.effective_sample_size < 250


@pytest.mark.parametrize(
    ("options", "right"),
    [
        ({"method": "nch"}, True),
        (
            {
                "method": "nch",
                "hidden_units": 4,
                "activation": "logistic",
                "weight_decay": 0.001,
                "linear_term": False,
            },
            True,
        ),
        ({"method": "loclinear", "variance_correction": True}, True),
        ({"method": "loclinear"}, False),
    ],
)
def test_a_spread_that_changes_with_the_statistic(options, right):
    rng = np.random.default_rng(1)
    s = rng.uniform(-2, 2, 8000)
    posterior = hpcabc.infer(({"x": rng.normal(s, np.exp(s))}, {"s": s}), [-1.5], tolerance=1, **options)[0]
    answer = [posterior], -1.5, np.exp(-1.5), (0.036, 0.018)
    assert is_normal(*answer) == right
    assert not is_normal(*answer, width=0.85)


def test_loclinear_reproduces_r_abc():
    folder = shared_data("musigma2")
    table, theirs = (
        pd.read_csv(folder / "table.csv", index_col=0),
        pd.read_csv(folder / "r-abc-loclinear.csv"),
    )
    ours = hpcabc.infer(
        table,
        folder / "observed.csv",
        parameters=["mu", "sigma2"],
        method="loclinear",
        tolerance=0.1,
        transform={"sigma2": "log"},
    )[0]
    np.testing.assert_array_equal(ours.rows, theirs["row"])
    np.testing.assert_allclose(ours.weights * theirs["weight"].sum(), theirs["weight"], atol=1e-8, rtol=0)
    np.testing.assert_allclose(ours.adjusted, theirs[["mu", "sigma2"]], atol=1e-8, rtol=0)


def with_degenerate_statistics(method, rows, seed):
    parameters, statistics = normal_model(rows, seed)
    s, rng = statistics["s"], np.random.default_rng(seed + 1)
    other = rng.normal(size=rows)
    statistics = statistics.assign(
        other=other, total=s + other, constant=4.0, rare=(rng.random(rows) < 0.02) * 1.0
    )
    observed = {"s": 1.5, "other": 0, "total": 1.5, "constant": 4, "rare": 0}
    return hpcabc.infer((parameters, statistics), observed, method=method, tolerance=0.6)[0]


@pytest.mark.parametrize(
    ("method", "rows", "spread"),
    [
        ("loclinear", 6000, (0.027, 0.016)),
        ("ridge", 6000, (0.027, 0.016)),
        ("nch", 6000, (0.040, 0.023)),
        ("auto", 900, (0.174, 0.062)),
    ],
)
@pytest.mark.slow
def test_degenerate_statistics_do_no_harm(method, rows, spread):
    posteriors = [with_degenerate_statistics(method, rows, seed) for seed in range(1, 10)]
    assert is_normal(posteriors, 0.75, 0.5**0.5, spread)
    assert not is_normal(posteriors, 0.75, 0.5**0.5, spread, width=0.85)
    assert posteriors[0].warnings == [
        "These statistics are constant in the table and were left out: constant."
    ]


@pytest.mark.parametrize("method", [*ADJUSTING, "flow", "auto"])
def test_a_statistic_equal_to_the_parameter(method):
    rng = np.random.default_rng(1)
    x, y = rng.random((2, 1500))
    data = ({"x": x, "y": y}, {"s": x, "t": rng.normal(y, 0.1)})
    found = hpcabc.infer(data, [0.3, 0.5], method=method, prior={"x": UNIT, "y": UNIT}, budget=0.2)[0]
    np.testing.assert_allclose(found.draws[:, 0], 0.3, atol=1e-9)
    assert found.estimates()["y"]["sd"] == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("method", [*ADJUSTING, "flow"])
@pytest.mark.parametrize("keep", [150, 700])  # fewer than the exact matches, and a few more
def test_when_all_weight_is_on_exact_matches_they_are_the_posterior(method, keep):
    rng = np.random.default_rng(1)
    x = rng.random(3000)
    s = rng.binomial(4, x)
    posterior = hpcabc.infer(({"x": x}, {"s": s}), [1], method=method, keep=keep)[0]
    np.testing.assert_array_equal(posterior.adjusted[:, 0], x[posterior.rows])
    assert (s[posterior.rows[posterior.weights > 0]] == 1).all()
    assert quantile_error(posterior, stats.beta(2, 4).cdf, "x") < 4


@pytest.mark.parametrize("method", ["rejection", *ADJUSTING])
def test_a_far_observation_is_named_and_stays_inside_the_prior(tmp_path, method):
    table = hpcabc.simulate(
        batched_job(prior={"x": UNIT, "y": {"distribution": "exponential", "mean": 1}}, statistics="ab"),
        tmp_path / "t",
    )
    posterior = hpcabc.infer(table, {"a": 0.5, "b": -500}, method=method)[0]
    assert posterior.details["misfit"] == ["b"]
    warnings = dict(zip(posterior.warning_kinds, posterior.warnings, strict=True))
    assert "outside all simulations in b = -500" in warnings["outside_table"]
    for values in (posterior.adjusted, posterior.draws):
        assert values.min() >= 0
        assert values[:, 0].max() <= 1


def test_without_a_prior_leaving_the_tables_range_is_a_warning():
    rng = np.random.default_rng(1)
    x = rng.random(3000)
    data = ({"x": x}, {"s": rng.normal(x, 0.2)})
    assert "leave the table's range of x" in hpcabc.infer(data, [0], method="loclinear")[0].warnings[0]
    assert not hpcabc.infer(data, [0], method="loclinear", bounds={"x": (0, 1)})[0].warnings


def test_many_draws_in_many_dimensions_are_no_twins_and_keep_the_marginals():
    rng = np.random.default_rng(1)
    x = rng.gamma(2, size=(600, 8))
    draws = hpcabc.infer((x, rng.random(600)), [0.5], method="rejection", tolerance=1, draws=3000)[0].draws
    assert stats.ks_2samp(draws, x).pvalue.min() > 0.01

    def spacing(points):
        return np.median(KDTree(points).query(points, 2)[0][:, 1])

    assert spacing(draws) == pytest.approx(spacing(rng.gamma(2, size=(3000, 8))), rel=0.1)


def test_smoothed_draws_keep_the_posterior():
    posterior = hpcabc.infer(normal_model(), [1.5], method="loclinear", keep=1000, draws=20_000)[0]
    assert (
        stats.kstest(posterior.draws[:, 0], stats.norm(0.75, 0.5**0.5).cdf).statistic
        < 2 / posterior.effective_sample_size**0.5
    )
    assert posterior.draws.std() == pytest.approx(posterior.estimates()["x"]["sd"], rel=0.01)


@pytest.mark.parametrize("method", ["loclinear", "nch", "auto"])
def test_a_categorical_parameter_gets_its_probabilities_and_its_own_adjustment(tmp_path, method):
    def shifted(params, rng):
        return rng.normal(params["x"] + 2 * (params["kind"] == "high"))

    prior = {
        "kind": {"distribution": "categorical", "values": ["low", "high"], "probabilities": [0.7, 0.3]},
        "x": {"distribution": "normal", "mean": 0, "sd": 1},
    }
    table = hpcabc.simulate(batched_job(shifted, prior, simulations=8000), tmp_path / "t")
    posterior = hpcabc.infer(table, [2.5], method=method, tolerance=0.8, draws=4000, budget=0.1)[0]
    low, high = 0.7 * stats.norm(0, 2**0.5).pdf(2.5), 0.3 * stats.norm(2, 2**0.5).pdf(2.5)
    error = 1 / posterior.effective_sample_size**0.5
    assert posterior.estimates()["kind"]["probabilities"]["high"] == pytest.approx(
        high / (low + high), abs=4 * error
    )
    means = posterior.to_pandas().groupby("kind")["x"].mean()
    assert [means["low"], means["high"]] == pytest.approx([1.25, 0.25], abs=8 * error)


def test_an_integer_parameter(tmp_path):
    table = hpcabc.simulate(
        batched_job(prior={"n": {"distribution": "integer", "low": 0, "high": 30}}, simulations=8000),
        tmp_path / "t",
    )
    posterior = hpcabc.infer(table, [12.4], method="nch", tolerance=0.3)[0]
    assert quantiles(posterior, "n")[1:4].tolist() == [12, 12, 13]
    assert posterior.estimates()["n"]["mean"] == pytest.approx(
        12.4, abs=LIMIT / posterior.effective_sample_size**0.5
    )
    assert posterior.estimates()["n"]["sd"] == pytest.approx(
        1, abs=LIMIT / (2 * posterior.effective_sample_size) ** 0.5
    )


def test_too_few_rows_with_weight():
    with pytest.raises(InputError, match=r"Too few kept rows for loclinear.*Raise tolerance"):
        hpcabc.infer(normal_model(), [0], method="loclinear", keep=4)


def test_a_flow_follows_a_curved_ridge_in_two_dimensions():
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 8000))
    rows = {"a": a, "b": b}, {"s": rng.normal(b - a**2, 0.2)}
    draws = hpcabc.infer(rows, [-1], method="flow", budget=0.3, draws=5000)[0].draws

    def shape(a, b, weights):
        """The ridge's centre and log width, and how the mass lies along it."""
        lower, centre, upper = weighted.quantiles(b - a**2, weights, [0.25, 0.5, 0.75])
        return np.array(
            [centre, np.log(upper - lower), *np.average([abs(a), a > 0], axis=1, weights=weights)]
        )

    grid = [axis.ravel() for axis in np.meshgrid(*[np.linspace(-4, 4, 1200)] * 2)]
    exact = shape(*grid, stats.norm.pdf(grid).prod(axis=0) * stats.norm.pdf(grid[1] - grid[0] ** 2, -1, 0.2))
    limits = 4 * np.array([0.004, 0.016, 0.007, 0.009])  # the spread over other tables, or of 5,000 draws
    assert (abs(shape(*draws.T, np.ones(5000)) - exact) < limits).all()
    # The right marginals alone are not enough.
    assert (abs(shape(draws[:, 0], rng.permutation(draws[:, 1]), np.ones(5000)) - exact) > limits).any()
