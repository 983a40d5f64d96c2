import numpy as np
import pytest
import torch
from helpers import (
    normal_model,
)

import hpcabc
from hpcabc.methods.nch import Nch
from hpcabc.regression.batched import Loss, Networks
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.regression.quasi_newton import minimise
from hpcabc.summaries.scaling import scaling_to_predict
from hpcabc.threads import allowing_threads


@pytest.fixture(autouse=True)
def one_thread():
    """As in a fit. Torch's threads would wait for the core of the other test process."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


def test_out_of_bag_residuals_do_not_shrink_the_posterior():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(1500, 10))
    statistics = np.hstack([rng.normal(x), rng.standard_cauchy((1500, 40))])
    posterior = hpcabc.infer(
        (x, statistics), np.zeros(50), method="nch", tolerance=1, kernel="uniform", hidden_units=32
    )[0]
    ratio = np.mean([found["sd"] for found in posterior.estimates().values()]) / 0.5**0.5
    assert 1 - 4 / (2 * 15_000) ** 0.5 < ratio < 1.1


def test_four_units_follow_three_parameters_that_each_need_several():
    rng = np.random.default_rng(1)
    statistics = rng.uniform(-2, 2, (2000, 3))
    x = rng.normal(statistics**2, 0.1)
    paper = {"hidden_units": 4, "activation": "logistic", "weight_decay": 0.001, "linear_term": False}
    posterior = hpcabc.infer((x, statistics), [1, 0, -1], method="nch", tolerance=1, **paper)[0]
    found = np.array([(one["mean"], one["sd"]) for one in posterior.estimates().values()])
    np.testing.assert_allclose(found[:, 0], [1, 0, 1], atol=0.05)
    np.testing.assert_allclose(found[:, 1], 0.1, rtol=0.3)


@pytest.mark.parametrize("activation", ["tanh", "logistic"])
@pytest.mark.parametrize("softmax", [False, True])
def test_the_hand_written_gradient_is_the_losss(activation, softmax):
    rng = np.random.default_rng(1)
    networks = Networks(3, 2, NetworkOptions(networks=2, hidden_units=4, activation=activation))
    networks.tile_rows = 16
    loss = Loss(
        networks,
        rng.normal(size=(50, 3)),
        np.eye(2)[rng.integers(2, size=50)],
        rng.random((2, 50)) < 0.8,
        rng.random(50),
        softmax=softmax,
    )
    loss.decay = 0.3
    weights = networks.tensor(rng.normal(size=(2, 32)))
    differences = torch.stack(
        [(loss(weights + step)[0] - loss(weights - step)[0]) / 0.02 for step in torch.eye(32) * 0.01], dim=1
    )
    np.testing.assert_allclose(loss(weights)[1], differences, atol=1e-3)


def test_a_fit_does_not_depend_on_the_number_of_threads():
    parameters, statistics = (frame.to_numpy() for frame in normal_model(8000))

    def residuals(threads):
        with allowing_threads(threads):
            return (
                Nch(NetworkOptions(iterations=20))
                .fit(parameters, statistics, np.ones(8000), np.random.default_rng(1))
                .residuals
            )

    np.testing.assert_array_equal(residuals(1), residuals(3))


def test_the_quasi_newton_steps_solve_ill_conditioned_problems():
    """In more steps than are remembered. Steepest descent would need some ten thousand."""
    generator = torch.Generator().manual_seed(1)
    axes = torch.linalg.qr(torch.randn(3, 100, 100, generator=generator).double())[0]
    curvature = axes * torch.logspace(-3, 0, 100).double() @ axes.mT

    def objective(point):
        gradient = (curvature @ (point - 1)[:, :, None])[:, :, 0]
        loss = (gradient * (point - 1)).sum(dim=1) / 2
        return loss, gradient, loss

    assert (minimise(objective, torch.zeros(3, 100).double(), 300) - 1).abs().max() < 1e-4


@pytest.mark.parametrize(("scale", "bent"), [(np.log, True), (np.positive, False)])
def test_skewed_statistics_are_bent_only_where_that_straightens_the_relation(scale, bent):
    rng = np.random.default_rng(1)
    statistics = rng.lognormal(size=(2000, 2))
    targets = scale(statistics) @ [[1], [-1]] + rng.normal(0, 0.1, (2000, 1))
    assert np.isfinite(scaling_to_predict(statistics, targets, np.ones(2000)).knee).tolist() == [bent] * 2
