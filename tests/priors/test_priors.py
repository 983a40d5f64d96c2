import numpy as np
import pytest
from helpers import UNIT
from scipy import stats

from hpcabc import InputError
from hpcabc.expressions import Expression
from hpcabc.priors.prior import Prior
from hpcabc.priors.transforms import ParameterSpace

CONTINUOUS = [
    ({"distribution": "uniform", "low": -2, "high": 5}, stats.uniform(-2, 7)),
    ({"distribution": "loguniform", "low": 0.01, "high": 30}, stats.loguniform(0.01, 30)),
    ({"distribution": "normal", "mean": 3, "sd": 2}, stats.norm(3, 2)),
    ({"distribution": "normal", "mean": 3, "sd": 2, "low": 2, "high": 9}, stats.truncnorm(-0.5, 3, 3, 2)),
    ({"distribution": "exponential", "mean": 50}, stats.expon(scale=50)),
    ({"distribution": "exponential", "mean": 2, "high": 1}, stats.truncexpon(0.5, scale=2)),
    ({"distribution": "gamma", "a": 2, "scale": 3}, stats.gamma(2, scale=3)),
    ({"distribution": "scipy.stats.beta", "a": 2, "b": 5}, stats.beta(2, 5)),
]


def draw(section, size=20_000):
    return Prior(section).draw(size, np.random.default_rng(1))


@pytest.mark.parametrize(("entry", "truth"), CONTINUOUS)
def test_draws_follow_the_distribution(entry, truth):
    values = draw({"x": entry})
    assert stats.kstest(values[:, 0], truth.cdf).pvalue > 1e-3
    np.testing.assert_allclose(Prior({"x": entry}).to_unit(values), truth.cdf(values), atol=1e-9)


@pytest.mark.parametrize(("entry", "truth"), CONTINUOUS)
@pytest.mark.parametrize("probit", [False, True])
def test_transforms_invert_and_never_leave_the_support(entry, truth, probit):
    space, values = ParameterSpace(["x"], Prior({"x": entry}), probit=probit), draw({"x": entry}, 100)
    np.testing.assert_allclose(space.from_line(space.to_line(values, None), values), values, rtol=1e-7)
    extreme = space.from_line(np.array([[-1e4], [1e4]]), values[:2])
    assert truth.support()[0] <= extreme.min() < extreme.max() <= truth.support()[1]


@pytest.mark.parametrize(
    ("entry", "values", "shares"),
    [
        ({"distribution": "integer", "low": 2, "high": 5}, [2, 3, 4, 5], [1, 1, 1, 1]),
        (
            {"distribution": "poisson", "mu": 3, "low": 1, "high": 4},
            [1, 2, 3, 4],
            stats.poisson(3).pmf([1, 2, 3, 4]),
        ),
        ({"distribution": "categorical", "values": ["a", "b"], "probabilities": [0.2, 0.8]}, [0, 1], [1, 4]),
        ({"distribution": "categorical", "values": [0.5, 8]}, [0.5, 8], [1, 1]),
    ],
)
def test_discrete_draws(entry, values, shares):
    found, counts = np.unique(draw({"k": entry}), return_counts=True)
    assert found.tolist() == values
    assert stats.chisquare(counts, np.array(shares) / sum(shares) * counts.sum()).pvalue > 1e-3


def test_dependent_bounds_formulas_and_fixed_values_in_any_order():
    section = {"gap": {"expression": "b - a"}, "b": {**UNIT, "low": "a", "high": "a + 2"}, "a": UNIT, "c": 7}
    gap, b, a, c = draw(section).T
    np.testing.assert_array_equal(gap, b - a)
    assert stats.kstest(gap, stats.uniform(0, 2).cdf).pvalue > 1e-3
    assert (c == 7).all()


def test_a_constraint_conditions_the_prior():
    t1, t2 = draw({"t1": UNIT, "t2": UNIT, "constraints": ["t1 < t2"]}).T
    assert (t1 < t2).all()
    assert stats.kstest(t1, stats.beta(1, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"a": UNIT, "constraints": ["a > 2"]}, "meet the constraints 'a > 2'"),
        ({"a": UNIT, "constraints": ["a + 1"]}, "not a condition"),
        ({"alpha": UNIT, "constraints": ["alpa < 1"]}, "Did you mean 'alpha'"),
        ({"a": {**UNIT, "low": "b"}, "b": {**UNIT, "low": "a"}}, "circle"),
        ({"a": UNIT, "b": {**UNIT, "low": "2 * a"}}, "'b' is undefined at a ="),
        ({"a": {**UNIT, "low": 1}}, "low is below high"),
        ({"a": {**UNIT, "distribution": "loguniform"}}, "positive"),
        ({"a": {**UNIT, "hihg": 1}}, "Did you mean 'high'"),
        ({"a": {**UNIT, "distribution": "unifrom"}}, "Did you mean 'uniform'"),
        ({"a": {"distribution": "gamma"}}, "Add a value for a"),
        (
            {"a": {"distribution": "categorical", "values": [1, 2], "probabilities": [0.5, 0.6]}},
            "add up to 1",
        ),
        ({"constraints": UNIT, "a": UNIT}, "reserved"),
        ({}, "empty"),
    ],
)
def test_bad_priors_are_explained(section, message):
    with pytest.raises(InputError, match=message):
        draw(section, 30)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a ^ 2 + 7 % 4", [2, -6]),
        ("max(a, 2, `b c`) / 2", [2, 1.5]),
        ("0 < a <= 1 or not µ > 1", [True, False]),
        ("lambda * log10(100)", [10, 12]),
        ("9 ** 9 ** 9 ** 9 > a", [True, True]),
    ],
)
def test_expressions(text, expected):
    columns = {"a": [1.0, 3.0], "b c": [4.0, 0.0], "µ": [2.0, 2.0], "lambda": [5.0, 6.0]}
    assert Expression(text, columns)({k: np.array(v) for k, v in columns.items()}).tolist() == expected


@pytest.mark.parametrize(
    "text", ["print(a)", "a.real", "[a][0]", "'x' < a", "a if a else 1", "a <", "a | 1", "-" * 500 + "a"]
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(InputError, match="Cannot read the expression"):
        Expression(text, ["a"])


def test_the_density_of_a_prior_with_every_kind_of_parameter():
    prior = Prior(
        {
            "a": {"distribution": "loguniform", "low": 1e-9, "high": 1e3},
            "b": {"distribution": "normal", "mean": "a", "sd": 2, "low": 0},
            "n": {"distribution": "poisson", "mu": 4},
            "c": {"distribution": "categorical", "values": ["x", "y"], "probabilities": [0.2, 0.8]},
            "d": {"expression": "a + b"},
        }
    )
    a, b, n, c, _ = (values := prior.draw(500, np.random.default_rng(1))).T
    exact = stats.loguniform(1e-9, 1e3).logpdf(a) + stats.truncnorm(-a / 2, np.inf, a, 2).logpdf(b)
    exact += stats.poisson(4).logpmf(n) + np.log(np.where(c, 0.8, 0.2))
    np.testing.assert_allclose(prior.log_density(prior.columns(values)), exact, atol=1e-4)
