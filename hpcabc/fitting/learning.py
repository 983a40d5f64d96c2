"""What is learned once from random rows of a table: the distance, and networks for all observations."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcabc.cluster.launch import usable_cores
from hpcabc.errors import InputError
from hpcabc.fitting.auto import LEAST_ROWS_TO_FIT, SharedFit
from hpcabc.fitting.batches import Batches
from hpcabc.fitting.contest import as_sample
from hpcabc.fitting.dealing import Dealer, Shelf
from hpcabc.fitting.estimator import Estimator, generator_for
from hpcabc.fitting.likelihood import Lesson
from hpcabc.fitting.reference import Reference
from hpcabc.inference.methods.auto import Auto
from hpcabc.inference.methods.likelihood import Likelihood
from hpcabc.inference.projection import ProjectionTask
from hpcabc.inference.threads import allowing_threads, serial_libraries
from hpcabc.job.options import InferenceOptions
from hpcabc.results.output import Checkpoints
from hpcabc.rows import Array
from hpcabc.selection.nearest import Metric
from hpcabc.selection.source import Chunk
from hpcabc.selection.survey import Survey, random_rows

_ROWS, _LIKELIHOOD_ROWS = 100_000, 1_000_000
_MOST_VALUES = 20_000_000
_LEAST_ROWS_FOR_DISTANCE = 1000
_MOST_RAW_STATISTICS = 24  # with more, the likelihood is that of their learned summary


@dataclass(frozen=True)
class Learner:
    batches: Batches
    reference: Reference
    found: Survey
    checkpoints: Checkpoints

    def _sample(self, rows: float, left_out: Array) -> Chunk:
        source, sample = self.reference.source, self.found.sample
        if len(sample) < self.found.attempted.sum():
            with self.batches.scanning() as scheduler:
                sample = random_rows(
                    source, scheduler, min(round(rows), _MOST_VALUES // len(source.statistic_names))
                )
        sample = sample.usable()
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
        rows = _LIKELIHOOD_ROWS if isinstance(method, Likelihood) else _ROWS
        sample = self._sample(rows * max(1, options.budget), left_out)
        with serial_libraries(), allowing_threads(usable_cores()):
            return self._learn(estimator, options, sample)

    def _learn(self, estimator: Estimator, options: InferenceOptions, sample: Chunk) -> Estimator:
        rng, method, cache = generator_for(estimator.seed), estimator.method, self.reference.source.cache_file
        run = Dealer(Shelf(cache and cache.parent, self.checkpoints.within("learned")))
        summary = None
        if options.distance == "learned" or (
            options.distance is None and len(sample) >= _LEAST_ROWS_FOR_DISTANCE
        ):
            few = sample.take(slice(round(_ROWS * max(1, options.budget))))
            parameters = estimator.narrow(few).parameters
            projection = ProjectionTask(
                parameters, few.statistics, options.device, rng, options.distance is None
            ).result(run)
            metric = Metric(np.ones(projection.size), projection)
            estimator = replace(estimator, metric=metric, statistic_columns=projection.columns)
            if projection.learned and len(projection.columns) > _MOST_RAW_STATISTICS:
                summary = partial(projection.predict, outputs=2 * parameters.shape[1])
        sample, space = estimator.narrow(sample), estimator.space
        whole = not self.found.failed and not options.where
        lesson = Lesson(as_sample(sample), space, summary, self.reference.support, whole, options.device)
        if isinstance(method, Auto):
            return replace(
                estimator, shared=SharedFit.train(lesson, self.found.usable, method.budget, rng, run)
            )
        if isinstance(method, Likelihood):
            return replace(estimator, likelihood=lesson.learn(method.budget, rng, run))
        return estimator
