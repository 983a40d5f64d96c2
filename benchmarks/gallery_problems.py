"""Small problems with exact answers, each of a kind that users bring."""

from dataclasses import replace

import numpy as np
from known_answers import Censored, Impossible, Mixture, ModelChoice, Problem
from measuring import JOBS
from scipy.stats import beta, binom, cauchy, gamma, lognorm, nbinom, norm, poisson
from scipy.stats import t as student

from hpcabc.job.loading import load_job
from hpcabc.simulators.builtin import queue


def uniform(low, high, distribution="uniform"):
    return {"distribution": distribution, "low": low, "high": high}


def decades(low, high):
    return uniform(low, high, "loguniform")


def integer(low, high):
    return uniform(low, high, "integer")


def one_of(*values):
    return {"distribution": "categorical", "values": list(values)}


def counts(mean, size):
    return nbinom(size, size / (size + mean))


def outbreak(R):
    """Dies out at once, or else grows with R."""
    return [Mixture(np.minimum(1, 1 / R), poisson(0), poisson(1000 * -np.expm1(-1.5 * np.maximum(R - 1, 0))))]


STANDARD, WIDE = {"distribution": "normal", "mean": 0, "sd": 1}, uniform(-5, 5)
QUEUE = load_job(JOBS / "queue" / "paper.toml")
QUEUE_DATA = np.loadtxt(QUEUE.observed, delimiter=",", skiprows=1)
POPULATION = Problem({"N": decades(1e2, 1e7)}, lambda N: [counts(0.05 * N, 10)], [40])


def rate_up_to(high):
    return Problem({"rate": decades(1, high)}, lambda rate: [poisson(rate)], [20], noise=1)


def location_within(reach):
    return Problem({"m": uniform(-reach, reach)}, lambda m: [norm(m, 1), norm(m, 1)], [1.2, 2.0])


GALLERY = {
    # Categories and whole numbers
    "category sets a spread": Problem(
        {"c": one_of(1, 3), "m": STANDARD}, lambda c, m: [norm(m, 0.5), norm(0, c)], [0.5, 4]
    ),
    "category sets a radius": Problem(
        {"c": one_of(1, 2, 3), "a": uniform(0, 2 * np.pi)},
        lambda c, a: [norm(c * np.cos(a), 0.35), norm(c * np.sin(a), 0.35)],
        [-1.2, 1.1],
    ),
    "small integer": Problem({"K": integer(1, 20)}, lambda K: [norm(K, 0.4)], [3.3]),
    "integer's parity": Problem({"K": integer(1, 12)}, lambda K: [norm(K, 2), norm(K % 2, 0.4)], [6.5, 0.8]),
    "large integer": Problem({"n": integer(10, 500)}, lambda n: [binom(n.astype(int), 0.3)], [41]),
    "mixed parameters": Problem(
        {"c": one_of(0, 1), "K": integer(1, 8), "m": uniform(0, 4)},
        lambda c, K, m: [norm(m + c, 0.4), poisson(3 * K), norm(m * K, 2), norm(c, 0.7)],
        [2.4, 11, 7.0, 0.6],
    ),
    # Several modes
    "minor mode": Problem(
        {"t": WIDE, "a": WIDE, "b": WIDE},
        lambda t, a, b: [norm(t**2, 0.3), norm(t, 2), norm(a, 0.3), norm(b, 0.3)],
        [4, 2, 1, -1],
        events={"t < 0": lambda t, **_: t < 0, "gap": lambda t, **_: abs(t) < 1.5},
    ),
    "three modes": Problem(
        {"t": uniform(0, 9)},
        lambda t: [norm(np.sin(t), 0.1), norm(t, 4)],
        [0.6, 2],
        events={"t < 1.6": lambda t: t < 1.6, "t > 5": lambda t: t > 5},
    ),
    "labels that can swap": Problem(
        {"a": uniform(0, 4), "b": uniform(0, 4)},
        lambda a, b: [norm(np.minimum(a, b), 0.2), norm(np.maximum(a, b), 0.2), norm(a, 1.5)],
        [1, 3, 1.2],
        events={"a < b": lambda a, b: a < b},
    ),
    # Edges
    "against a bound": Problem({"x": uniform(0, 10)}, lambda x: [norm(x, 1)], [-0.8]),
    "no successes": Problem({"p": uniform(0, 1)}, lambda p: [binom(30, p)], [0]),
    "maximum of uniforms": Problem(
        {"top": uniform(0, 10)},
        lambda top: [beta(8, 1, scale=top)],
        [4],
        events={"top < 3.98": lambda top: top < 3.98},
    ),
    "the paper's queue": Impossible(
        QUEUE.prior.section,
        queue,
        QUEUE_DATA,
        events={"theta1 > min": lambda theta1, **_: theta1 > QUEUE_DATA[0]},
    ),
    "constraint": Problem(
        {"t1": uniform(0, 5), "t2": uniform(0, 5), "constraints": ["t1 < t2"]},
        lambda t1, t2: [norm(t1, 0.5), norm(t2, 0.5)],
        [2.6, 2.4],
    ),
    "dependent bounds": Problem(
        {"t1": uniform(0, 5), "t2": uniform("t1", "t1 + 3")},
        lambda t1, t2: [norm(t1, 0.6), norm(t2, 0.3)],
        [2.5, 2.2],
    ),
    # Shapes
    "thin curved ridge": Problem(
        {"a": uniform(-2, 2), "b": uniform(-1, 4)},
        lambda a, b: [norm(b - a**2, 0.05), norm(a, 1)],
        [0.3, 0.5],
        events={"on the ridge": lambda a, b: abs(b - a**2 - 0.3) < 0.1},
    ),
    "only a product is known": Problem(
        {"N": decades(1e2, 1e5), "mu": decades(1e-5, 1e-2)}, lambda N, mu: [counts(40 * N * mu, 30)], [55]
    ),
    "mean and variance": Problem(
        {"mu": uniform(-3, 3), "v": decades(0.05, 20)},
        lambda mu, v: [norm(mu, np.sqrt(v / 10)), gamma(4.5, scale=v / 4.5)],
        [0.7, 1.5],
    ),
    # Priors over many decades
    "decades": POPULATION,
    "decades, no prior": replace(POPULATION, prior_given=False),
    "two rates, no prior": Problem(
        {"a": decades(1e-3, 1e2), "b": decades(1e-2, 1e3)},
        lambda a, b: [lognorm(0.3, scale=a), lognorm(0.3, scale=a + b)],
        [0.02, 0.4],
        prior_given=False,
    ),
    # Point masses
    "outbreak that may die out": Problem({"R": uniform(0.5, 3)}, outbreak, [150], limit=0.25),
    "counts with many zeros": Problem(
        {"rate": uniform(0, 20), "empty": uniform(0.3, 0.9)},
        lambda rate, empty: [Mixture(empty, poisson(0), poisson(rate))] * 5,
        [0, 7, 0, 0, 9],
    ),
    "detection limit": Problem({"x": uniform(-6, 4)}, lambda x: [Censored(norm(x, 0.5), 0)] * 2, [0, 0.4]),
    # Heavy tails
    "Cauchy values": Problem(
        {"m": uniform(-10, 10)}, lambda m: [cauchy(m)] * 5, [1.2, 2.5, 1.9, -14, 2.2], limit=0.25
    ),
    "heavy-tailed scale": Problem(
        {"scale": decades(0.1, 10)}, lambda scale: [student(2, 0, scale)] * 4, [0.5, -2, 11, 1.1]
    ),
    "an occasional outlier": Problem(
        {"m": WIDE}, lambda m: [Mixture(0.85, norm(m, 0.4), norm(m, 30))] * 3, [1.1, 24, 1.6]
    ),
    # Useless statistics, and parameters
    "200 useless statistics": Problem(
        {"a": WIDE, "b": WIDE},
        lambda a, b: [norm(a, 0.3), norm(b, 0.3), norm(a + b, 0.3)],
        [1, -2, -0.8],
        noise=200,
    ),
    "one statistic in 203": Problem({"a": WIDE}, lambda a: [norm(a, 0.3)], [1.7], noise=202),
    "a spread among noise": Problem(
        {"sd": uniform(0.2, 3)}, lambda sd: [norm(0, sd)] * 3, [1.5, -0.4, 0.9], noise=30
    ),
    "a parameter with no effect": Problem(
        {"m": STANDARD, "idle": decades(1, 100)}, lambda m, idle: [norm(m, 0.3)], [0.4]
    ),
    # Far out in the prior
    "the prior's tail": Problem({"m": STANDARD}, lambda m: [norm(m, 0.3)], [3.1]),
    "a skewed prior's tail": Problem(
        {"rate": {"distribution": "exponential", "mean": 5}}, lambda rate: [poisson(rate)] * 2, [27, 31]
    ),
    # Model choice
    "models of unequal size": ModelChoice([(rate_up_to(10), 0.1), (rate_up_to(1e5), 1.9)]),
    "priors of unequal width": ModelChoice(
        [(location_within(1), 0.3), (location_within(5), 1.4), (location_within(50), 0.3)]
    ),
}
