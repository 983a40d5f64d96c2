"""The sampler for costly likelihoods, given exact ones."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from hpcabc.densities.axes import Axis
from hpcabc.densities.rows_prior import RowsPrior
from hpcabc.methods.likelihood.overconfidence import Overconfidence
from hpcabc.methods.likelihood.product_posterior import ProductPosterior
from hpcabc.priors.prior import Prior
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.tasks import Here

NORMAL, ERROR = {"distribution": "normal", "mean": 0, "sd": 1}, 4 / 2000**0.5


def draws_under(section, log_likelihood, seed=1):
    prior, rng = Prior(section), np.random.default_rng(seed)
    space = ParameterSpace(prior.names, prior)
    likelihood = SimpleNamespace(
        prior=RowsPrior(space, prior.names, None),
        axes=[Axis(name, whole=name in space.whole) for name in prior.names],
        first=SimpleNamespace(weights=np.zeros(4)),
        at=lambda _: lambda values, members: np.tile(log_likelihood(*values.T), (len(members), 1)),
        growth=lambda _: 1,
        overconfidence=Overconfidence(),
        table_rows=10**6,
    )
    posterior = ProductPosterior(
        likelihood, SimpleNamespace(data=[0], statistics=np.zeros((1, 1))), rng, Here()
    )
    assert not posterior.warnings
    return posterior.draw(10_000, rng)


def test_it_does_not_lose_the_tails():
    spreads = [draws_under({"m": NORMAL}, lambda m: -2 * m**2, seed).std() * 5**0.5 for seed in range(10)]
    assert np.mean(spreads) == pytest.approx(1, abs=ERROR / 20**0.5)


def test_a_narrow_normal_in_many_dimensions():
    section = {f"m{at}": NORMAL for at in range(8)}
    draws = draws_under(section, lambda *m: stats.norm.logpdf(m, 1, 0.05).sum(axis=0))
    assert (draws.mean(axis=0) - 400 / 401) * 401**0.5 == pytest.approx(0, abs=ERROR)
    assert draws.std(axis=0) * 401**0.5 == pytest.approx(1, abs=ERROR / 2**0.5)


def test_unequal_modes_keep_their_weights_and_a_whole_number_its_impossible_values():
    section = {"m": NORMAL, "k": {"distribution": "integer", "low": 1, "high": 6}}
    draws = draws_under(section, lambda m, k: stats.norm.logpdf(abs(m - 0.5), 1, 0.03) - 50 * (k % 2))
    minor = 1 / (1 + np.exp((1.5**2 - 0.5**2) / 2))
    assert np.mean(draws[:, 0] > 0.5) == pytest.approx(minor, abs=ERROR / 2)
    assert set(draws[:, 1]) == {2, 4, 6}
