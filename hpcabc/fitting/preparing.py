"""From a table as it is stored to the one that a method sees: summarised or compressed, and surveyed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcabc.cluster.executor import Executor
from hpcabc.errors import log
from hpcabc.fitting.batches import Batches
from hpcabc.fitting.compressing import in_components, is_compressed
from hpcabc.fitting.reference import Reference
from hpcabc.fitting.summarising import Summarised, in_summary
from hpcabc.job.options import InferenceOptions
from hpcabc.rows import Array
from hpcabc.selection.records import Survey
from hpcabc.selection.source import Source
from hpcabc.selection.survey import survey
from hpcabc.summaries.compression import Compression


@dataclass(frozen=True)
class Surveyed:
    reference: Reference
    batches: Batches
    found: Survey


@dataclass(frozen=True)
class Prepared:
    fitted: Surveyed
    uncompressed: Surveyed  # whose statistics are those that users know, unless they are a summary
    summarised: Summarised | None
    compression: Compression | None = None


@dataclass
class Preparer:
    """It scans no source twice."""

    executor: Executor
    scheduler: str
    _surveys: dict[str, Survey] = field(default_factory=dict)

    def survey(self, source: Source) -> Survey:
        if source.identity not in self._surveys:
            with Batches(self.executor, source, self.scheduler).scanning() as scheduler:
                if not self._surveys:
                    log.info(f"Scanning {source.rows:,} rows with Dask, for the scales and the nearest rows")
                self._surveys[source.identity] = survey(source, scheduler)
        return self._surveys[source.identity]

    def _surveyed(self, reference: Reference) -> Surveyed:
        source = reference.source
        return Surveyed(reference, Batches(self.executor, source, self.scheduler), self.survey(source))

    def summarised(self, reference: Reference, options: InferenceOptions) -> Prepared:
        reference, summarised = in_summary(self.executor, reference, options)
        return Prepared(table := self._surveyed(reference), table, summarised)

    def compressed(
        self,
        start: Prepared,
        options: InferenceOptions,
        observed: Sequence[Array] = (),
        most: int | None = None,
    ) -> Prepared:
        """If its statistics are too many. `observed` has the outcomes of each observation, for their gaps."""
        table = start.uncompressed
        if start.summarised or not is_compressed(options, table.found, most):
            return start
        patterns = np.unique(np.isnan(np.vstack(observed or [table.found.median])), axis=0)
        seed = table.reference.seed_for(options)
        reference, compression = in_components(table.batches, table.reference, table.found, seed, patterns)
        return replace(start, fitted=self._surveyed(reference), compression=compression)
