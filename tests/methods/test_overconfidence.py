import numpy as np
import pytest
from scipy import stats

from hpcabc.densities.axes import Axis
from hpcabc.methods.likelihood.overconfidence import Overconfidence
from hpcabc.priors.transforms import ParameterSpace

ROWS, RECORDS = 3000, 50


def overconfidence(terms, parameters):
    return Overconfidence.of(terms, parameters, [Axis("m")], ParameterSpace(["m"], None))


@pytest.mark.parametrize("shared", [0, 0.01, 0.2])
def test_it_finds_the_design_effect_of_correlated_records(shared):
    rng = np.random.default_rng(1)
    m = rng.normal(size=(ROWS, 1))
    x = m + shared**0.5 * rng.normal(size=m.shape) + (1 - shared) ** 0.5 * rng.normal(size=(ROWS, RECORDS))
    found = overconfidence(lambda at: stats.norm.logpdf(x, at), m)
    exact = (RECORDS - 1) * shared * RECORDS / (RECORDS + 1)
    error = (1 + exact) * (2 / ROWS) ** 0.5
    # It reports only what is beyond 2.5 standard errors.
    assert found.variance == pytest.approx(max(0, exact - 2.5 * error), abs=3 * error if shared else 0)
    assert found.nats == pytest.approx(found.variance / 2)


def test_a_right_likelihood_is_not_blamed_where_its_information_goes_with_its_noise():
    rng = np.random.default_rng(1)
    m = rng.normal(size=(ROWS, 1))
    x = rng.exponential(np.exp(m), (ROWS, 10))
    assert overconfidence(lambda at: stats.expon.logpdf(x, scale=np.exp(at)), m).variance == 0
