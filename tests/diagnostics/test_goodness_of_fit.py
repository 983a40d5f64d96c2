import numpy as np
import pytest

from hpcabc.diagnostics.fit import FALSE_ALARMS, GoodnessOfFit


def spectra(rows, rng, count=40):
    level, slope = rng.uniform([np.log(50), 0.3], [np.log(2000), 1.5], (rows, 2)).T[:, :, None]
    return np.exp(level - slope * np.log(np.arange(1, count + 1)))


def linear(count):
    return lambda rows, rng: (
        rng.uniform(-3, 3, (rows, 1)) * np.cos(np.arange(count)) + rng.normal(size=(rows, count))
    )


MODELS = {
    "five": linear(5),
    "a thousand": linear(1000),
    "counts": lambda rows, rng: rng.poisson(spectra(rows, rng)),
    "heavy tails of any scale": lambda rows, rng: (
        rng.standard_cauchy((rows, 8)) * rng.lognormal(0, 2, (rows, 1))
    ),
    "shares with three digits": lambda rows, rng: rng.dirichlet(np.ones(6), rows),
    "constant or rare": lambda rows, rng: rng.poisson([0, 0.001, 0.01, 0.1], (rows, 4)),
}


@pytest.mark.parametrize("name", MODELS)
def test_false_alarms_are_as_rare_as_they_are_said_to_be(name):
    rng, rows, tested = np.random.default_rng(1), 1200 if name == "a thousand" else 4000, 1000
    check, observed = GoodnessOfFit.fit(MODELS[name](rows, rng)), MODELS[name](tested, rng).astype(float)
    observed = observed.round(3) if "digits" in name else observed
    error = (FALSE_ALARMS * (1 / tested + 1 / len(check.largest))) ** 0.5
    assert np.mean([bool(fit.culprits) for fit in check(observed)]) < FALSE_ALARMS + 3 * error


@pytest.fixture(scope="module")
def check():
    return GoodnessOfFit.fit(MODELS["counts"](4000, np.random.default_rng(1)))


def test_counts_that_are_far_off_are_named_and_no_others(check):
    rng = np.random.default_rng(2)
    for means in spectra(20, rng):
        observed, places = (
            rng.poisson(means).astype(float),
            sorted(rng.choice(range(5, 39), 2, replace=False)),
        )
        observed[places] += np.round(9 * means[places] ** 0.5 + 9)
        observed[39] = np.nan
        fit = check.explained(observed)
        assert (fit.culprits, fit.is_local) == (places, True)
        assert (
            np.abs(check.predicted(observed, places) - means[places]).max() < 2 * means[places].max() ** 0.5
        )


def test_a_small_shift_in_every_cell_is_a_misfit_that_no_few_cells_explain(check):
    means = np.round(1000 / np.arange(1, 41) ** 0.7)
    fit = check.explained(means + np.round(2 * means**0.5) * (-1) ** np.arange(40))
    assert fit.culprits and not fit.is_local
