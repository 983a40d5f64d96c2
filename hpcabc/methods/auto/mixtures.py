"""The mixture densities that `auto` tries: one for the whole table, and others near an observation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcabc import weighted
from hpcabc.densities.axes import axes_for
from hpcabc.densities.mixture import Mixture
from hpcabc.densities.training import Schedule, train
from hpcabc.methods.auto.policy import POLICY
from hpcabc.methods.method import LEAST_ROWS_TO_LEARN, Nearby, TrainingTable
from hpcabc.regression.adjustment import pinned_parameters
from hpcabc.selection.records import Neighbourhood
from hpcabc.summaries.features import Features, find_replicates
from hpcabc.tasks import ROWS_WORTH_SHARING, Runner, generator_for

_SCHEDULE = Schedule(steps=700, batch=128, rate=0.015, growth=(0.4, 0.15))
# Two tasks of three members each take a quarter longer than one of five, but two ranks can share them.
_IN_TWO_TASKS = replace(_SCHEDULE, batch=112, tasks=2)
_IN_LARGE_BATCHES = replace(_IN_TWO_TASKS, steps=400, batch=512, largest_batch=512)
_LONG = 5000  # steps, from which each member is a task


def _for_size(rows: float) -> tuple[Schedule, int]:
    """With the number of members."""
    if rows >= POLICY.large_table:
        return _IN_LARGE_BATCHES, 4
    return (_IN_TWO_TASKS, 6) if rows >= ROWS_WORTH_SHARING else (_SCHEDULE, 5)


def _schedule(rows: float, effort: float, rate: float) -> Schedule:
    schedule = replace(_for_size(rows)[0], rate=rate).scaled(rows, effort)
    if schedule.steps > _LONG and rows >= POLICY.large_table:
        return replace(schedule, steps=round(schedule.steps * 0.6), batch=2 * schedule.batch, tasks=4)
    return schedule


@dataclass(frozen=True)
class Stages:
    """A mixture for the whole table. Its training comes in ever longer stages, for as long as they gain."""

    mixture: Mixture
    table: TrainingTable
    budget: float
    seed: int
    done: int = 0
    late_gain: float = math.inf  # over the second half of the last stage

    @staticmethod
    def start(table: TrainingTable, budget: float, rng: np.random.Generator) -> "Stages | None":
        """None where the rows are too few, or there is nothing to learn."""
        if table.rows < LEAST_ROWS_TO_LEARN:
            return None
        _, parameters, statistics = sample = table.sample()
        weights, members = np.ones(len(statistics)), _for_size(table.rows)[1]
        pinned = pinned_parameters(table.space, parameters, statistics, weights, statistics[0])
        if not (axes := axes_for(table.space, sample, pinned)) or not np.ptp(statistics, axis=0).any():
            return None
        features = Features.fit(statistics, find_replicates(statistics, parameters))
        return Stages(
            Mixture.start(table.space, axes, features, sample, weights, members, table.device, rng),
            table,
            budget,
            int(rng.integers(2**63)),
        )

    @property
    def still_learning(self) -> bool:
        return bool(
            self.late_gain
            > np.clip(POLICY.late_gain_times_root / self.table.rows**0.5, *POLICY.still_learning)
        )

    @property
    def may_go_on(self) -> bool:
        """Two stages; or three for a million rows, and so on."""
        allowed = np.clip(round(math.log10(self.table.rows / 1000)), 2, POLICY.most_stages)
        return self.still_learning and bool(self.done < allowed)

    def next(self, run: Runner) -> "Stages":
        rng = generator_for(self.seed, self.done)
        schedule = _schedule(
            self.table.rows, self.budget * 2**self.done, 0.01 if self.done else _SCHEDULE.rate
        )
        mixture, gain = train(self.mixture, self.table.sample(), schedule, rng, run, stream=self.table.stream)
        return replace(self, mixture=mixture, done=self.done + 1, late_gain=gain)


def ever_nearer_rows(nearby: Nearby, mixture: Mixture) -> Iterator[Neighbourhood]:
    inputs = nearby.rows.kept.statistics.shape[1] + len(mixture.axes)
    fewest = max(POLICY.fewest_rows, POLICY.rows_per_input * inputs)
    size = len(nearby.rows) if nearby.fixed_size else round(len(nearby.rows) / POLICY.first_narrowing)
    while size >= fewest and weighted.effective_size((near := nearby.nearest(size)).weights) >= fewest / 2:
        yield near
        size = 0 if nearby.fixed_size else round(size / POLICY.narrowing)


def fitted_afresh(
    like: Mixture, near: Neighbourhood, budget: float, rng: np.random.Generator, run: Runner
) -> Mixture:
    """So that the scales and the linear fit are those of the rows near an observation."""
    sample, weights = near.kept.as_sample(), near.weights
    features = Features.fit(sample.statistics[weights > 0], like.features.replicates)
    start = Mixture.start(like.space, like.axes, features, sample, weights, like.fold_count, like.device, rng)
    schedule = _schedule(weighted.effective_size(weights), budget * 0.6, 0.008)
    return train(start, sample, schedule, rng, run, weights=weights)[0]
