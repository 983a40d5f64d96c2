import numpy as np
import pytest
import torch
from gallery_problems import STANDARD, integer, one_of, uniform

from hpcabc.densities.axes import axes_for
from hpcabc.densities.layered import Layered, Packed
from hpcabc.densities.mixture import Mixture
from hpcabc.priors.prior import Prior
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Sample
from hpcabc.summaries.features import Features

NORMAL, UNIFORM, COUNT, KIND = STANDARD, uniform(0, 1), integer(0, 300), one_of(1, 3, 7)


@pytest.mark.parametrize(
    "marginals", [[NORMAL], [UNIFORM], [NORMAL, UNIFORM, UNIFORM], [UNIFORM, COUNT, KIND]]
)
def test_a_mixtures_written_gradient_is_that_of_its_density(marginals):
    rng, prior = np.random.default_rng(1), Prior(dict(zip("abc", marginals, strict=False)))
    space, values = ParameterSpace(prior.names, prior), prior.draw(500, rng)
    sample = Sample(np.arange(500), values, rng.normal(values / values.std(axis=0)))
    features = Features.fit(sample.statistics, [])
    mixture = Mixture.start(space, axes_for(space, sample, []), features, sample, np.ones(500), 3, "cpu", rng)
    networks, rows = mixture.networks, Packed(mixture.inputs(sample), torch.device("cpu"))
    weights = networks.tensor(mixture.weights)
    written, automatic = networks.gradient_at(weights), Layered.gradient_at(networks, weights)
    for _ in range(3):
        weights += networks.tensor(rng.normal(0, 0.08, weights.shape)) * networks.mask
        batch = rows[rng.integers(500, size=(3, 64))]
        expected = automatic(batch)
        assert expected.abs().max() > 1
        assert torch.allclose(written(batch), expected, atol=1e-4 * float(expected.abs().max()))
