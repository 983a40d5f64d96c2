import numpy as np
import pytest
from scipy import stats

from hpcabc.densities.axes import Axis
from hpcabc.densities.rows_prior import prior_of_rows
from hpcabc.priors.transforms import ParameterSpace


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_rows_that_crowd_against_a_bound_still_have_a_density(seed):
    rows, rng = stats.beta(0.1, 0.1).rvs((10_000, 1), random_state=seed), np.random.default_rng(0)
    prior = prior_of_rows(ParameterSpace(["p"]), [Axis("p")], rows, None, True, rng)
    assert np.isfinite(prior.log_density(np.linspace(0.01, 0.99, 99)[:, None])).all()
    assert (np.diff(prior.values(np.linspace(-5, 5, 10_001)[:, None])[:, 0]) >= 0).all()
