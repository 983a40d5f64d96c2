import itertools

import numpy as np
import pytest

from hpcabc.densities.axes import axes_for
from hpcabc.densities.likelihood import LearnedLikelihood
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Sample
from hpcabc.summaries.smoothing import Smoothing


def test_the_probabilities_of_counts_sum_to_one():
    rng, space = np.random.default_rng(1), ParameterSpace(["p"])
    chances = rng.uniform(size=(3000, 1))
    sample = Sample(np.arange(3000), chances, rng.binomial([4, 9], chances**2).astype(float))
    smoothing = Smoothing.fit(sample.statistics, rng)
    likelihood = LearnedLikelihood.start(space, axes_for(space, sample), smoothing, sample, 2, "cpu", rng)
    likelihood.weights[:] += rng.normal(0, 0.05, likelihood.weights.shape) * likelihood.networks.mask.numpy()
    counts = np.array(list(itertools.product(range(-10, 15), range(-10, 20))), float)
    for member in range(2):
        logs = likelihood.log_prob(
            Sample(np.arange(750), np.full((750, 1), 0.3), counts), np.full(750, member)
        )
        assert np.exp(logs).sum() == pytest.approx(1, abs=1e-3)
