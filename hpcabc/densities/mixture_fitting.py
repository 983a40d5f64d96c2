"""How long, and on which rows, a mixture density is trained. `budget` scales the steps."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcabc import weighted
from hpcabc.densities.axes import Axis
from hpcabc.densities.mixture import Mixture
from hpcabc.densities.training import Schedule, train
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array, Sample
from hpcabc.summaries.features import Features, find_replicates
from hpcabc.tasks import Runner, Stream

_USUAL = Schedule(steps=700, batch=128, rate=0.015, growth=(0.4, 0.15))
_IN_TWO_TASKS = replace(_USUAL, steps=400, batch=512, largest_batch=512, tasks=2)
_LOCAL_STEPS, _LONG = 220, 5000
_LEAST_ROWS_TO_TRAIN = 200  # on fewer, networks do no better than the linear fit that they start from
_STILL_LEARNING, _NOISE = 0.06, 0.03  # nats gained over the second half of a schedule
_GAIN_TIMES_ROOT = 15  # of the rows, between those two
_LONGER = 2
_LARGE = 60_000  # from so many rows, an even number of members is trained in several tasks
_HELD_ROWS = 100_000


def _schedule(rows: float, effort: float, rate: float) -> Schedule:
    schedule = replace(_USUAL if rows < _LARGE else _IN_TWO_TASKS, rate=rate).scaled(rows, effort)
    if schedule.steps > _LONG and schedule.tasks > 1:
        return replace(schedule, steps=round(schedule.steps * 0.6), batch=2 * schedule.batch, tasks=4)
    return schedule


@dataclass(frozen=True)
class TableFit:
    """A mixture for the whole table. Its training comes in ever longer stages, for as long as they gain."""

    mixture: Mixture
    sample: Sample
    stream: Stream | None
    rows: int
    effort: float  # of the next stage
    stages: int = 0
    late_gain: float = math.inf  # over the second half of the last stage

    @staticmethod
    def start(
        space: ParameterSpace,
        axes: list[Axis],
        sample: Sample,
        stream: Stream | None,
        budget: float,
        device: str,
        rng: np.random.Generator,
    ) -> "TableFit":
        rows = stream.rows if stream else len(sample.rows)
        members, weights = 5 if rows < _LARGE else 4, np.ones(len(sample.rows))
        features = Features.fit(sample.statistics, find_replicates(sample.statistics, sample.parameters))
        mixture = Mixture.start(space, axes, features, sample, weights, members, device, rng)
        return TableFit(mixture, sample, stream, rows, budget)

    @property
    def hard(self) -> bool:
        """Whether it was still learning. A larger table is worth pursuing smaller gains."""
        return self.late_gain > np.clip(_GAIN_TIMES_ROOT / math.sqrt(self.rows), _NOISE, _STILL_LEARNING)

    @property
    def small(self) -> bool:
        return self.rows < _LARGE

    @property
    def may_go_on(self) -> bool:
        """Each tenfold of the rows that can be held allows one more stage."""
        return self.hard and self.stages < min(4, 2 + round(math.log10(max(1, self.rows / _HELD_ROWS))))

    def after_a_stage(self, rng: np.random.Generator, run: Runner) -> "TableFit":
        schedule = _schedule(self.rows, self.effort, 0.01 if self.stages else 0.015)
        mixture, gain = train(self.mixture, self.sample, schedule, rng, run, stream=self.stream)
        return replace(
            self, mixture=mixture, effort=self.effort * _LONGER, stages=self.stages + 1, late_gain=gain
        )


def refine(
    mixture: Mixture, sample: Sample, weights: Array, budget: float, rng: np.random.Generator, run: Runner
) -> Mixture:
    """Go on training, on the rows near an observation."""
    schedule = _schedule(weighted.effective_size(weights), budget / 2, 0.004)
    return train(mixture, sample, schedule, rng, run, weights=weights)[0]


def fit_nearby(
    like: Mixture, sample: Sample, weights: Array, budget: float, rng: np.random.Generator, run: Runner
) -> Mixture:
    """Start afresh, so that the scales and the linear fit are those of the rows near an observation."""
    features = Features.fit(sample.statistics[weights > 0], like.features.replicates)
    start = Mixture.start(like.space, like.axes, features, sample, weights, like.fold_count, like.device, rng)
    if (rows := weighted.effective_size(weights)) < _LEAST_ROWS_TO_TRAIN:
        return start
    schedule = _schedule(rows, budget * 0.6, 0.008)
    schedule = replace(schedule, steps=max(schedule.steps, round(budget * _LOCAL_STEPS)))
    return train(start, sample, schedule, rng, run, weights=weights)[0]
