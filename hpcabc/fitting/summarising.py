"""A table of raw data as a table of its learned summary, which every method and scan can then take."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcabc.cluster.allotment import usable_cores
from hpcabc.cluster.executor import Executor
from hpcabc.densities.axes import bounding_statistics
from hpcabc.errors import InputError, log
from hpcabc.fitting.batches import Batches
from hpcabc.fitting.reference import Reference
from hpcabc.identity import identity_of
from hpcabc.job.options import ChoiceOptions, FitOptions
from hpcabc.methods.method import LEAST_ROWS_TO_LEARN
from hpcabc.raw_data import Layout, RawData
from hpcabc.rows import Array
from hpcabc.selection.records import Chunk
from hpcabc.selection.source import Source, held, mapped, thinned
from hpcabc.selection.survey import all_rows, random_rows, random_rows_by_model
from hpcabc.summaries.describing import describe
from hpcabc.summaries.learned_summary import LearnedSummary
from hpcabc.summaries.raw_gaps import RawGaps
from hpcabc.table.header import software_versions
from hpcabc.tasks import generator_for
from hpcabc.threads import allowing_threads, serial_libraries

_FITTED, _CHECKED = (20_000, 10_000_000), (10_000, 3_000_000)  # rows and values, at most
_DESCRIBED_ROWS = 3000
_HELD_VALUES = 30_000_000  # the summary of a larger table is worked out again in each scan


def with_lengths(source: Source, layout: Layout, gaps: RawGaps | None = None) -> Source:
    """Rows with absent records are then usable."""
    names = [*source.statistic_names, *(f"length of {array.name}" for array in layout.arrays)]
    whole = mapped(source, lambda chunk: layout.with_lengths(chunk.statistics), names, identity_of(layout))
    if not gaps:
        return whole
    return mapped(whole, lambda chunk: gaps.in_rows(chunk.statistics, chunk.rows), names, identity_of(gaps))


@dataclass(frozen=True)
class _Learned:
    summary: LearnedSummary
    described: Chunk  # random rows
    lengths: Array  # the least and the greatest, by arrays


@dataclass(frozen=True)
class Summarised:
    raw: Source  # with lengths
    source: Source
    summary: LearnedSummary
    described: Chunk
    lengths: Array
    gaps: RawGaps | None

    @property
    def identity(self) -> object:
        return self.source.identity

    def has_usual_lengths(self, data: RawData) -> bool:
        """Where the table's lengths vary, any is data like the rest."""
        least, greatest = self.lengths
        return bool(((data.lengths == least) | (least < greatest)).all())

    def data_of(self, batches: Batches, rows: Array) -> RawData:
        source = thinned(self.raw, lambda chunk: np.isin(chunk.rows, rows), identity_of(rows))
        with batches.scanning() as scheduler:
            found = Chunk.join(all_rows(source, scheduler))
        found = found.take(np.searchsorted(found.rows, rows))
        return self.summary.layout.in_fixed_order(self.summary.layout(found.statistics))


def _sample(batches: Batches, raw: Source, most_rows: int, most_values: int, by_model: bool) -> Chunk:
    size = max(5 * LEAST_ROWS_TO_LEARN, min(most_rows, most_values // len(raw.statistic_names)))
    with batches.scanning() as scheduler:
        if by_model:
            sample = Chunk.join(random_rows_by_model(raw, scheduler, size))
            sample = sample.take(np.random.default_rng(0).permutation(len(sample)))
        else:
            sample = random_rows(raw, scheduler, size).usable()
    if len(sample) < LEAST_ROWS_TO_LEARN:
        raise InputError(
            f"Sets and series need at least {LEAST_ROWS_TO_LEARN} usable rows to learn from, and there are "
            f"{len(sample)}. Simulate more. A row is not usable if it has a gap in a record or in a series."
        )
    return sample.clipped()


def raw_sample(executor: Executor, reference: Reference, options: FitOptions) -> Chunk:
    """Random rows with their lengths, which are kept beside the table."""
    assert reference.layout
    raw, by_model = with_lengths(reference.source, reference.layout), isinstance(options, ChoiceOptions)
    draw = partial(_sample, Batches(executor, raw, options.scheduler), raw, *_CHECKED, by_model)
    return raw.kept(f"{identity_of(raw.identity, by_model)}.sample", draw)


def _learn(batches: Batches, raw: Source, layout: Layout, seed: int, device: str, by_model: bool) -> _Learned:
    sample = _sample(batches, raw, *_FITTED, by_model)
    log.info("Learning a summary of the raw data")
    data, rng = layout(sample.statistics), generator_for(seed)
    columns = np.eye(len(raw.model_names))[sample.models] if by_model else sample.parameters.astype(float)
    named = zip(raw.model_names if by_model else raw.parameter_names, columns.T, strict=True)
    if not (targets := {name: column for name, column in named if np.ptp(column) > 0}):
        raise InputError("No parameter or model varies among the usable rows, so there is nothing to learn.")
    with serial_libraries(), allowing_threads(usable_cores()):
        summary = LearnedSummary.fit(layout, sample.rows, data, targets, device, rng, labels=by_model)
    few = sample.take(slice(_DESCRIBED_ROWS))
    few = replace(few, statistics=describe(layout, data.take(slice(_DESCRIBED_ROWS))))
    summary = summary.with_extremes(
        lambda columns: bounding_statistics(few.parameters, few.statistics[:, columns])
    )
    return _Learned(summary, few, np.array([data.lengths.min(axis=0), data.lengths.max(axis=0)]))


def _summary_of(summary: LearnedSummary, chunk: Chunk) -> Array:
    found, usable = (
        np.full((len(chunk), len(summary.statistic_names)), np.nan),
        ~np.isnan(chunk.statistics[:, -1]),
    )
    if usable.any():
        rows = chunk.take(usable).clipped()
        found[usable] = summary(summary.layout(rows.statistics), rows.rows)
    return found.astype(chunk.statistics.dtype)


def held_if_small(batches: Batches) -> Source:
    """For a source whose statistics are costly to work out."""
    source = batches.source
    if source.rows * (len(source.parameter_names) + len(source.statistic_names)) > _HELD_VALUES:
        return source

    def every_row() -> list[Chunk]:
        with batches.scanning() as scheduler:
            return all_rows(source, scheduler)

    return held(source, source.kept(f"{source.identity}.summaries", every_row))


def _summarise(
    batches: Batches, layout: Layout, gaps: RawGaps | None, seed: int, device: str, by_model: bool
) -> Summarised:
    """What was learned is kept beside the table."""
    raw = with_lengths(batches.source, layout, gaps)
    name = identity_of(raw.identity, seed, device, by_model, software_versions("torch"))

    learned = raw.kept(f"{name}.summary", partial(_learn, batches, raw, layout, seed, device, by_model))
    source = mapped(raw, partial(_summary_of, learned.summary), learned.summary.statistic_names, name)
    source = held_if_small(replace(batches, source=source))
    return Summarised(raw, source, learned.summary, learned.described, learned.lengths, gaps)


def in_summary(
    executor: Executor, reference: Reference, options: FitOptions
) -> tuple[Reference, Summarised | None]:
    """As it is, if it has no set or series. The summary predicts the parameters, or else the model."""
    if not (layout := reference.layout):
        return reference, None
    batches, by_model = (
        Batches(executor, reference.source, options.scheduler),
        isinstance(options, ChoiceOptions),
    )
    found = _summarise(batches, layout, reference.gaps, reference.seed_for(options), options.device, by_model)
    return replace(reference, source=found.source, structure={}, gaps=None), found
