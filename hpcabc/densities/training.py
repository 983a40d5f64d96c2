"""The one trainer of densities: which rows each member sees, for how long, and which weights are kept."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from hpcabc import stopping, weighted
from hpcabc.densities.density import Density
from hpcabc.densities.inputs import AnyInputs, Examples
from hpcabc.rows import Array, Sample
from hpcabc.tasks import Portions, Runner, report_steps

D = TypeVar("D", bound=Density)
_LEAST_STEPS, _LEAST_BATCH, _MOST_DECAY = 40, 32, 0.3
_CHECKS = 10
_PATIENCE = 6  # checks with no gain at all on the start
_MOST_HELD_OUT = 5000


@dataclass(frozen=True)
class Schedule:
    """Each kind of density states its own for 10,000 rows, and `scaled` suits that to a table."""

    steps: int
    batch: int
    rate: float
    growth: tuple[float, float] = (0.5, 0.25)  # the steps' power of the rows: up to 100,000, and beyond
    largest_batch: int = 1024
    tasks: int = 1  # among which the members are shared. It never depends on the number of ranks.
    decay: float = 0.1
    per_row: float = 2.5  # examples that are drawn from a portion of a stream, before the next is read

    def scaled(self, rows: float, effort: float) -> "Schedule":
        share, (early, late) = rows / 10_000, self.growth
        factor = min(share, 1) ** 0.5 * np.clip(share, 1, 10) ** early * max(share / 10, 1) ** late
        return replace(
            self,
            steps=max(_LEAST_STEPS, round(self.steps * effort * factor)),
            batch=round(np.clip(self.batch * share**0.3, _LEAST_BATCH, self.largest_batch)),
            decay=min(_MOST_DECAY, self.decay / share**0.5),
        )


@dataclass(frozen=True)
class Training:
    """A task. It gives the members' weights from when they did best on their own folds.

    It also gives the nats that the second half of the schedule gained there.
    """

    density: Density
    members: Array
    examples: Examples  # where there is a stream, they serve only as held-out rows
    stream: Portions | None
    schedule: Schedule
    rng: np.random.Generator

    @property
    def steps(self) -> int:
        return self.schedule.steps // _CHECKS * _CHECKS

    def _batches(self, rng: np.random.Generator) -> Iterator[tuple[AnyInputs, list[Array]]]:
        """Only one portion of a stream is in memory at a time."""
        stream, batch = self.stream, self.schedule.batch
        rows, first = (
            (stream.rows / stream.portions, rng.integers(stream.portions)) if stream else (np.inf, 0)
        )
        turns = min(self.steps, max(_CHECKS, round(self.steps * batch / (self.schedule.per_row * rows))))
        for turn, steps in enumerate(map(len, np.array_split(range(self.steps), turns))):
            own, sample = self.examples, stream.portion(int(first) + turn) if stream else None
            if sample and len(sample.rows):
                new = self.density.examples(sample, rng=rng)
                own = new if len(new.weights) >= len(own.weights) / 4 else own
            drawn = [
                weighted.resample(own.weights * (own.folds != one), steps * batch, rng)
                for one in self.members
            ]
            yield own.inputs, np.split(np.array(drawn), steps, axis=1)

    def _checked_weights(self, start: Array, rng: np.random.Generator) -> Iterator[Array]:
        from hpcabc.densities.descent import Descent

        plan, per_check = self.schedule, self.steps // _CHECKS
        descent = Descent(self.density.networks, start, self.steps, plan.rate, plan.decay, per_check / 2)
        for inputs, batches in self._batches(rng):
            for done in descent.through(inputs, batches):
                stopping.check()
                report_steps(1)
                if done % per_check == 0:
                    yield descent.average

    def __call__(self) -> tuple[Array, float]:
        rng, examples, start = copy.deepcopy(self.rng), self.examples, self.density.weights[self.members]
        rows = np.flatnonzero(examples.weights * np.isin(examples.folds, self.members))
        rows = rng.permutation(rows)[:_MOST_HELD_OUT]
        members, weights = np.searchsorted(self.members, examples.folds[rows]), examples.weights[rows]
        held_out = type(examples.inputs)(*(part[rows] for part in examples.inputs))

        def score(trial: Array) -> float:
            found = np.nan_to_num(self.density.networks.log_prob(trial, members, held_out), nan=-1e3)
            # Floored, so that one wild row cannot decide when to stop.
            return float(np.average(found.clip(np.median(found) - 30), weights=weights))

        scores, best, best_check = [score(start)], start, 0
        for check, trial in enumerate(self._checked_weights(start, rng), 1):
            scores.append(score(trial))
            if scores[-1] > scores[best_check]:
                best, best_check = trial, check
            elif check >= _PATIENCE and not best_check:
                break
        return best, max(scores) - max(scores[: _CHECKS // 2 + 1])


def train(
    density: D,
    sample: Sample,
    schedule: Schedule,
    rng: np.random.Generator,
    run: Runner,
    *,
    weights: Array | None = None,
    stream: Portions | None = None,
) -> tuple[D, float]:
    """A copy after more training, and what the second half of that gained. Random rows need no `weights`."""
    examples, count = density.examples(sample, weights), len(density.weights)
    groups = np.array_split(np.arange(count), min(count, schedule.tasks))
    pairs = zip(groups, rng.spawn(len(groups)), strict=True)
    found, gains = zip(
        *run([Training(density, own, examples, stream, schedule, its) for own, its in pairs]), strict=True
    )
    return replace(density, weights=np.vstack(found)), float(np.mean(gains))
