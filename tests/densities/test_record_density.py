"""Whatever its weights, the density of a record adds up to one, and sees nothing that comes later."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from hpcabc.arrays import element_names
from hpcabc.densities.axes import Axis
from hpcabc.densities.likelihood import LearnedLikelihood
from hpcabc.formats.structure import layout_of
from hpcabc.methods.likelihood.record_fit import start_densities
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Sample
from hpcabc.summaries.smoothing import Smoothing

SPACE, STEPS = ParameterSpace(["m"], None), 45
DRAWS = {
    "count": lambda m, rng: rng.poisson(np.exp(1 + m), (len(m), STEPS)),
    "level": lambda m, rng: rng.binomial(3, 1 / (1 + np.exp(m)), (len(m), STEPS)),
    "real": lambda m, rng: rng.normal(m, 1, (len(m), STEPS)),
}


def shaken(density, rng):
    noise = 0.03 * rng.normal(size=density.weights.shape) * density.networks.mask.numpy()
    return replace(density, weights=np.repeat((density.weights + noise)[:1], 8, axis=0))


def density_of(name, kind):
    rng, layout = np.random.default_rng(1), layout_of({"x": kind}, element_names("x", (STEPS,)))
    m = rng.normal(size=(300, 1))
    sample = Sample(np.arange(300), m, layout.with_lengths(DRAWS[name](m, rng).astype(float)))
    table, raw = (
        SimpleNamespace(space=SPACE, device="cpu"),
        SimpleNamespace(layout=layout, sample=lambda: sample),
    )
    return shaken(start_densities(table, raw, [Axis("m")], 1, rng, linked=True)[0], rng), sample


@pytest.mark.parametrize("name", DRAWS)
def test_a_step_of_a_series_has_a_density_that_ignores_the_future(name):
    density, sample = density_of(name, "series")
    grid = {"count": np.arange(3000), "level": np.arange(4), "real": np.linspace(-40, 40, 3000)}[name]
    rows = sample.take(np.zeros(len(grid), int))
    rows.statistics[:, 42] = grid
    logs = density.terms(rows, np.random.default_rng(1))(rows.parameters)
    np.testing.assert_allclose(logs[:, :42], logs[:1, :42].repeat(len(grid), axis=0), atol=1e-4)
    if name == "real":  # it is the density of the scaled value, without the normal's constant
        total = np.trapezoid(np.exp(logs[:, 42]), density.values[0](grid[:, None])[1]) / (2 * np.pi) ** 0.5
    else:
        total = np.exp(logs[:, 42]).sum()
    assert total == pytest.approx(1, abs=2e-3)


def test_training_in_segments_and_an_observation_in_one_piece_see_the_same_series():
    density, sample = density_of("count", "series")
    row = sample.take(slice(1))
    segments = density.examples(row).inputs
    in_parts = (
        density.networks.log_prob(density.weights, np.zeros(3, int), segments).sum() * density.segment_size
    )
    whole = density.at(density.layout(row.statistics))(row.parameters, np.array([0]))
    assert whole[0, 0] == pytest.approx(in_parts, rel=1e-4)


def test_the_likelihood_by_cell_adds_up_to_one():
    rng = np.random.default_rng(1)
    sample = Sample(
        np.arange(2000), m := rng.normal(size=(2000, 1)), rng.poisson(np.exp(3 + m / 4), (2000, 2)) * 1.0
    )
    smoothing = Smoothing.fit(sample.statistics, rng)
    likelihood = shaken(
        LearnedLikelihood.start(SPACE, [Axis("m")], smoothing, sample, 1, "cpu", rng, by_cell=True), rng
    )
    grid = np.mgrid[:150, :150].reshape(2, -1).T * 1.0
    logs = likelihood.log_prob(Sample(np.arange(len(grid)), np.zeros((len(grid), 1)), grid))
    assert np.exp(logs).sum() == pytest.approx(1, abs=2e-3)
