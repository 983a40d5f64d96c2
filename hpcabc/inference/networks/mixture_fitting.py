"""How long, and on which rows, a mixture density is trained. `budget` scales the steps."""

import math
from dataclasses import replace

import numpy as np

from hpcabc import weighted
from hpcabc.inference.axes import Axis, Sample
from hpcabc.inference.networks.mixture import Mixture
from hpcabc.inference.networks.training import Schedule
from hpcabc.inference.tasks import Runner
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array

_ROWS, _STEPS, _BATCH = 10_000, 700, 128  # a table of so many rows gets so many steps, of this batch
_LEAST_STEPS, _LOCAL_STEPS = 40, 220
_LEAST_ROWS_TO_TRAIN = 200  # on fewer, networks do no better than the linear fit that they start from
_STILL_LEARNING = 0.15  # nats gained over the second half of a schedule
_LONGER = 2.5
_MOST_EMPHASIS = 2  # more would spend the networks on outliers


def _schedule(rows: float, effort: float, rate: float) -> Schedule:
    share = rows / _ROWS
    steps = max(_LEAST_STEPS, round(_STEPS * effort * share ** (0.4 if share > 1 else 0.5)))
    return Schedule(
        steps, round(np.clip(_BATCH * share**0.3, 32, 256)), rate, min(0.3, 0.1 / math.sqrt(share))
    )


def _emphasis(features: Array) -> Array:
    """More weight for rows with unusual statistics, which training would otherwise seldom meet.

    A weight that depends on the statistics alone leaves the posterior as it is.
    """
    centred = features - features.mean(axis=0)
    covariance = centred.T @ centred / len(centred)
    leverage = (np.linalg.solve(covariance + 0.01 * np.eye(len(covariance)), centred.T).T * centred).sum(
        axis=1
    )
    return np.minimum(1 + leverage / leverage.mean(), _MOST_EMPHASIS)


def fit_to_table(
    space: ParameterSpace,
    axes: list[Axis],
    sample: Sample,
    budget: float,
    device: str,
    rng: np.random.Generator,
    run: Runner,
) -> tuple[Mixture, bool]:
    """To a random sample. Also says whether the problem is hard, and so got a second and longer schedule."""
    rows = len(sample.rows)
    start = Mixture.start(space, axes, sample, np.ones(rows), device, rng)
    weights = _emphasis(start.features(sample.statistics))
    mixture, late_gain = start.trained(sample, weights, _schedule(rows, budget, 0.015), rng, run)
    if hard := late_gain > _STILL_LEARNING:
        mixture = mixture.trained(sample, weights, _schedule(rows, budget * _LONGER, 0.01), rng, run)[0]
    return mixture, hard


def refine(
    mixture: Mixture, sample: Sample, weights: Array, budget: float, rng: np.random.Generator
) -> Mixture:
    """Go on training, on the rows near an observation."""
    return mixture.trained(
        sample, weights, _schedule(weighted.effective_size(weights), budget / 2, 0.004), rng
    )[0]


def fit_nearby(
    like: Mixture, sample: Sample, weights: Array, budget: float, rng: np.random.Generator
) -> Mixture:
    """Start afresh, so that the scales and the linear fit are those of the rows near an observation."""
    start = Mixture.start(
        like.space, like.axes, sample, weights, str(like.weights.device), rng, like.features.replicates
    )
    if (rows := weighted.effective_size(weights)) < _LEAST_ROWS_TO_TRAIN:
        return start
    schedule = _schedule(rows, budget * 0.6, 0.008)
    return start.trained(
        sample, weights, replace(schedule, steps=max(schedule.steps, round(budget * _LOCAL_STEPS))), rng
    )[0]
