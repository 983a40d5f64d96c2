"""Further raw data with exact posteriors: covariates, hidden states, several channels and a smooth curve."""

import numpy as np
from field_exact import Problem
from field_problems import LOG, U, columns
from scipy import stats


# A set with covariates: 150 plots, each with its count of plants, its altitude, and one of three soils.
def _expected_plants(theta, altitude, soil):
    level, slope, clay, _ = columns(theta)
    return np.exp(level + slope * altitude + clay * (soil == 1))


def plots(theta, rng, size=150):
    altitude, soil = rng.standard_normal((len(theta), size)), rng.integers(3, size=(len(theta), size))
    k = theta[:, 3:]
    return np.stack(
        [rng.negative_binomial(k, k / (k + _expected_plants(theta, altitude, soil))), altitude, soil], 2
    )


def plots_likelihood(theta, x):
    k = theta[:, 3:]
    return stats.nbinom.logpmf(x[:, 0], k, k / (k + _expected_plants(theta, x[:, 1], x[:, 2]))).sum(1)


# A series of two channels: two surveys of one hidden log abundance, for 80 years.
def surveys(theta, rng, size=80):
    level, persistence, process, error = theta.T
    state, seen = rng.normal(0, process / np.sqrt(1 - persistence**2)), []
    for _ in range(size):
        seen.append(rng.normal(level + state, [error, 2 * error]).T)
        state = rng.normal(persistence * state, process)
    return np.stack(seen, 1)


def surveys_likelihood(theta, x):
    level, persistence, process, error = theta.T
    mean, variance, total = 0.0, process**2 / (1 - persistence**2), 0.0
    for year in x:  # the Kalman filter
        for value, noise in zip(year, (error**2, 4 * error**2), strict=True):
            gap, spread = value - level - mean, variance + noise
            total -= (gap**2 / spread + np.log(spread)) / 2
            mean, variance = mean + variance / spread * gap, variance * noise / spread
        mean, variance = persistence * mean, persistence**2 * variance + process**2
    return total


# A series with hidden regimes: 120 weekly counts, at a low or a high rate.
def regimes(theta, rng, size=120):
    low, ratio, rising, falling = theta.T
    high, counts = rng.random(len(theta)) < rising / (rising + falling), []
    for _ in range(size):
        counts.append(rng.poisson(low * ratio**high))
        high = rng.random(len(theta)) < np.where(high, 1 - falling, rising)
    return np.stack(counts, 1)


def regimes_likelihood(theta, x):
    low, ratio, rising, falling = theta.T
    high, total = rising / (rising + falling), 0.0
    for count in x:
        chances = [1 - high, high] * stats.poisson.pmf(count, [low, low * ratio]) + 1e-300
        total, high = total + np.log(chances.sum(0)), chances[1] / chances.sum(0)
        high = high * (1 - falling) + (1 - high) * rising
    return total


# A series with no noise but that of measuring: logistic growth, seen on 40 days.
def _sizes(theta, size=40):
    rate, capacity, start, _ = columns(theta)
    return capacity / (1 + (capacity / start - 1) * np.exp(-rate * np.arange(size)))


def growth(theta, rng):
    return rng.lognormal(np.log(_sizes(theta)), theta[:, 3:])


def growth_likelihood(theta, x):
    return stats.norm.logpdf(np.log(x), np.log(_sizes(theta)), theta[:, 3:]).sum(1)


FURTHER = [
    Problem(
        "plots",
        "set",
        {"level": (U, 0, 3), "slope": (U, -1, 1), "clay": (U, -1, 1), "k": (LOG, 1, 20)},
        plots,
        plots_likelihood,
    ),
    Problem(
        "surveys",
        "series",
        {"level": (U, 2, 6), "persistence": (U, 0, 0.95), "process": (LOG, 0.1, 1), "error": (LOG, 0.1, 1)},
        surveys,
        surveys_likelihood,
    ),
    Problem(
        "regimes",
        "series",
        {"low": (LOG, 1, 10), "ratio": (U, 2, 5), "rising": (U, 0.02, 0.3), "falling": (U, 0.02, 0.3)},
        regimes,
        regimes_likelihood,
    ),
    Problem(
        "growth",
        "series",
        {"rate": (U, 0.1, 0.6), "capacity": (LOG, 200, 2000), "start": (LOG, 1, 20), "sd": (LOG, 0.05, 0.4)},
        growth,
        growth_likelihood,
    ),
]
