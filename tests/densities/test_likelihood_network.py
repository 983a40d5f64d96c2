import itertools

import numpy as np
import pytest
import torch

from hpcabc.densities.axes import Sample, axes_for
from hpcabc.densities.likelihood import LearnedLikelihood
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.summaries.smoothing import Smoothing


def test_the_probabilities_of_counts_sum_to_one():
    rng, space = np.random.default_rng(1), ParameterSpace(["p"])
    chances = rng.uniform(size=(3000, 1))
    sample = Sample(np.arange(3000), chances, rng.binomial([4, 9], chances**2).astype(float))
    smoothing = Smoothing.fit(sample.statistics, rng)
    likelihood = LearnedLikelihood.start(space, axes_for(space, sample), sample, smoothing, "cpu", rng, 2)
    noise = torch.tensor(rng.normal(0, 0.05, likelihood.weights.shape), dtype=torch.float32)
    likelihood.weights.add_(noise * likelihood.networks.mask)
    counts = np.array(list(itertools.product(range(5), range(10))), float)
    assert np.exp(likelihood(np.full((50, 1), 0.3), counts)).sum(axis=1) == pytest.approx(1, abs=1e-3)
