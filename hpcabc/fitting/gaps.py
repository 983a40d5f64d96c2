"""Observations with gaps. Each is compared with rows that lack just what it lacks."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from hpcabc.cluster.executor import Executor
from hpcabc.errors import InputError
from hpcabc.fitting.reference import Reference
from hpcabc.fitting.summarising import raw_sample
from hpcabc.formats.observations import Observation
from hpcabc.identity import identity_of
from hpcabc.job.options import FitOptions
from hpcabc.rows import Array
from hpcabc.selection.records import Chunk
from hpcabc.selection.source import mapped
from hpcabc.summaries.raw_gaps import RawGaps

MOST_TRAININGS = 4  # more patterns than this share one
Whole = TypeVar("Whole")
Answer = TypeVar("Answer")
# From a table and observations to what is said of the table, and each one's answer or why it has none.
Work = Callable[[Reference, list[Observation]], tuple[Whole, Sequence[Answer | str]]]


def _plain_present(observations: Sequence[Observation]) -> Array:
    """In any of them."""
    good = [one.given.plain for one in observations if not one.problem]
    return ~np.isnan(np.vstack(good)).all(axis=0) if good else np.ones(0, bool)


def without_shared_gaps(
    reference: Reference, observations: Sequence[Observation]
) -> tuple[Reference, list[Observation]]:
    """Both without the plain statistics that every observation lacks."""
    if (present := _plain_present(observations)).all():
        return reference, list(observations)
    every = np.arange(len(reference.source.statistic_names))
    columns = np.setdiff1d(every, (reference.layout.plain if reference.layout else every)[~present])
    names = [reference.source.statistic_names[column] for column in columns]
    source = mapped(
        reference.source, lambda chunk: chunk.statistics.take(columns, axis=1), names, identity_of(names)
    )
    kept = [one if one.problem else one.with_plain(present) for one in observations]
    return replace(reference, source=source), kept


def missing_values(observation: Observation, statistics: list[str], raw: RawGaps | None) -> list[str]:
    """Where an array's length is data, it ends at its last value."""
    if observation.problem:
        return []
    padding = []
    if raw and observation.places:
        for places, own, fixed in zip(
            observation.places.arrays, observation.given.arrays, raw.fixed, strict=True
        ):
            after = places.present & ~places._replace(lengths=own.without_blanks("series").lengths).present
            padding += [] if fixed else places.values[after].ravel().tolist()
    unmeant = {(observation.names or statistics)[place] for place in padding}
    return [name for name in observation.missing(statistics) if name not in unmeant]


@dataclass(frozen=True)
class Gaps:
    reference: Reference
    sample: Chunk | None  # of raw data
    raw: RawGaps | None

    @staticmethod
    def of(executor: Executor, reference: Reference, options: FitOptions, *, cuts: bool) -> "Gaps":
        """Rows are cut to a shorter observation's length, for a fit that cannot allow for it."""
        if not (layout := reference.layout):
            return Gaps(reference, None, None)
        sample = raw_sample(executor, reference, options)
        return Gaps(reference, sample, RawGaps.of(layout, layout(sample.statistics), cuts=cuts))

    def _patterns(self, observation: Observation) -> Array:
        if self.raw and observation.data:
            return self.raw.like([observation.data]).patterns & self.raw.can_match(observation.data)
        return np.unique(np.isnan(observation.given.plain), axis=0)

    def _groups(self, observations: Sequence[Observation], most: int) -> list[list[int]]:
        """The positions of those that share a training, from the fewest gaps to the most."""
        groups: dict[tuple[int, bytes], list[int]] = {}
        for place, one in enumerate(observations):
            if not one.problem:
                patterns = self._patterns(one)
                groups.setdefault((int(patterns.sum()), patterns.tobytes()), []).append(place)
        whole = groups.pop(min(groups)) if groups and not min(groups)[0] else []
        others = [groups[key] for key in sorted(groups)]
        others = others if len(others) <= most else [sorted(place for own in others for place in own)]
        return [whole] * bool(whole or not others) + others

    def fitted_like(self, observations: Sequence[Observation]) -> tuple[Reference, list[Observation]]:
        """The table with their gaps."""
        reference, kept = without_shared_gaps(self.reference, observations)
        if (
            self.raw
            and (layout := reference.layout)
            and any(self._patterns(one).any() for one in observations)
        ):
            raw = replace(self.raw, layout=layout, codes=self.raw.codes[_plain_present(observations)])
            raw = raw.like([one.data for one in kept if one.data])
            reference = replace(reference, gaps=raw if raw.patterns.any() else None)
        return reference, kept

    def answer(
        self, observations: Sequence[Observation], work: Work[Whole, Answer], most: int = MOST_TRAININGS
    ) -> tuple[Whole, list[Answer | str]]:
        """What is said of the table is from the group with the fewest gaps."""
        answers: list[Answer | str] = [one.problem or "" for one in observations]
        wholes, problems = list[Whole](), list[str]()
        for places in self._groups(observations, most):
            try:
                whole, own = work(*self.fitted_like([observations[place] for place in places]))
                wholes.append(whole)
            except InputError as error:
                problems.append(str(error))
                own = problems[-1:] * len(places)
            for place, one in zip(places, own, strict=True):
                answers[place] = one
        if not wholes:
            raise InputError(problems[0])
        return wholes[0], answers

    def answer_too(
        self, observations: dict[int, Observation], work: Work[Whole, Answer]
    ) -> dict[int, Answer | str]:
        """For a comparison, which is worth one training at most, and may fail."""
        with suppress(InputError):
            if observations:
                return dict(zip(observations, self.answer([*observations.values()], work, 1)[1], strict=True))
        return {}
