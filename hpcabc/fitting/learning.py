"""What is learned once from random rows of a table: the distance, and networks for all observations."""

from dataclasses import dataclass, replace

import numpy as np

from hpcabc.cluster.allotment import usable_cores
from hpcabc.errors import InputError
from hpcabc.fitting.batches import Batches
from hpcabc.fitting.dealing import TaskCache, TaskRunner
from hpcabc.fitting.estimator import Estimator, generator_for
from hpcabc.fitting.reference import Reference
from hpcabc.fitting.streaming import TableStream, as_sample
from hpcabc.job.options import InferenceOptions
from hpcabc.methods.auto import Auto
from hpcabc.methods.auto.steps import LEAST_ROWS_TO_FIT, SharedFit
from hpcabc.methods.likelihood import Likelihood
from hpcabc.methods.likelihood.posterior import Lesson
from hpcabc.results.output import Checkpoints
from hpcabc.rows import Array
from hpcabc.selection.nearest import Metric
from hpcabc.selection.source import Chunk
from hpcabc.selection.survey import Survey, random_rows
from hpcabc.summaries.projection import learn_projection
from hpcabc.threads import allowing_threads, serial_libraries

_HELD_ROWS, _HELD_VALUES = 100_000, 20_000_000  # a larger table is streamed
_LEAST_ROWS_FOR_DISTANCE = 1000
_MOST_RAW_STATISTICS = 24  # with more, the likelihood is that of their learned summary


@dataclass(frozen=True)
class Learner:
    batches: Batches
    reference: Reference
    found: Survey
    checkpoints: Checkpoints

    @property
    def _held(self) -> int:
        return min(_HELD_ROWS, _HELD_VALUES // len(self.reference.source.statistic_names))

    def _stream(self, estimator: Estimator, left_out: Array) -> TableStream | None:
        if self.found.attempted.sum() <= self._held:
            return None
        rows = self.found.usable - len(left_out)
        return TableStream(
            self.reference.source, self.batches.scheduler, estimator.narrow, left_out, rows, self._held
        )

    def _sample(self, left_out: Array) -> Chunk:
        source, sample = self.reference.source, self.found.sample
        if len(sample) < self.found.attempted.sum():
            with self.batches.scanning() as scheduler:
                sample = random_rows(source, scheduler, self._held)
        sample = sample.take(slice(self._held)).usable().clipped()
        return sample.take(~np.isin(sample.rows, left_out))

    def teach(
        self, estimator: Estimator, options: InferenceOptions, left_out: Array | None = None
    ) -> Estimator:
        """Rows in `left_out` serve as pseudo-observations, so nothing is learned from them."""
        left_out, method = np.zeros(0) if left_out is None else left_out, estimator.method
        enough = self.found.usable - len(left_out) >= LEAST_ROWS_TO_FIT
        insists = options.distance == "learned" or isinstance(method, Likelihood)
        if insists and not enough:
            what, other = (
                ("likelihood", "--method auto")
                if isinstance(method, Likelihood)
                else ("distance", "--distance mad")
            )
            raise InputError(
                f"A learned {what} needs at least {LEAST_ROWS_TO_FIT} rows. Simulate more, or use {other}."
            )
        if not insists and not (enough and isinstance(method, Auto)):
            return estimator
        sample = self._sample(left_out)
        with serial_libraries(), allowing_threads(usable_cores()):
            return self._learn(estimator, options, sample, left_out)

    def _learn(
        self, estimator: Estimator, options: InferenceOptions, sample: Chunk, left_out: Array
    ) -> Estimator:
        rng, method, cache = generator_for(estimator.seed), estimator.method, self.reference.source.cache_file
        run = TaskRunner(TaskCache(cache and cache.parent, self.checkpoints.within("learned")))
        summary = None
        if options.distance == "learned" or (
            options.distance is None and len(sample) >= _LEAST_ROWS_FOR_DISTANCE
        ):
            parameters = estimator.narrow(sample).parameters
            projection = learn_projection(
                parameters, sample.statistics, options.device, rng, only_to_reduce=options.distance is None
            )
            metric = Metric(np.ones(projection.size), projection)
            estimator = replace(estimator, metric=metric, statistic_columns=projection.columns)
            if projection.learned and len(projection.columns) > _MOST_RAW_STATISTICS:
                summary = projection.leading(2 * parameters.shape[1])
        sample, space = estimator.narrow(sample), estimator.space
        whole = not self.found.failed and not options.where and not self.reference.reweighting
        lesson = Lesson(
            as_sample(sample),
            self._stream(estimator, left_out),
            space,
            summary,
            self.reference.support,
            whole,
            options.device,
        )
        estimator = replace(estimator, run=run.for_one_observation())
        if isinstance(method, Auto):
            return replace(estimator, shared=SharedFit.train(lesson, method.budget, rng, run))
        if isinstance(method, Likelihood):
            return replace(estimator, likelihood=lesson.learn(method.budget, rng, run))
        return estimator
