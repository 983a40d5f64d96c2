import numpy as np
import pytest
from helpers import points_at

from hpcabc.densities.flow import Flow
from hpcabc.rows import Sample


def arbitrary_flow(axes):
    """Its weights are random, so that it is far from normal."""
    rng = np.random.default_rng(1)
    values = rng.normal(size=(500, axes)).cumsum(axis=1)
    sample = Sample(np.arange(500), values, rng.normal(values))
    flow = Flow.start(sample, np.ones(500), "cpu", rng)
    flow.weights[:] += rng.normal(0, 0.03, flow.weights.shape) * flow.networks.mask.numpy()
    return flow, sample


@pytest.mark.parametrize("axes", [1, 4])
def test_placing_undoes_the_residuals(axes):
    flow, sample = arbitrary_flow(axes)
    np.testing.assert_allclose(
        flow.place(flow.residuals(sample), sample.statistics), sample.parameters, atol=1e-3
    )


def test_the_density_sums_to_one():
    flow, sample = arbitrary_flow(2)
    side, step = np.linspace(-7, 7, 281, retstep=True)
    grid = points_at(np.reshape(np.meshgrid(side, side), (2, -1)).T, sample.statistics[0])
    density = np.exp(flow.log_prob(grid, np.zeros(len(grid.rows), int)))
    assert density.sum() * step**2 == pytest.approx(1, abs=0.005)
