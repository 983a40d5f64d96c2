"""A table of very many statistics as a table of their principal components."""

from dataclasses import replace
from functools import partial

import numpy as np

from hpcabc.errors import log
from hpcabc.fitting.batches import Batches
from hpcabc.fitting.reference import Reference
from hpcabc.fitting.summarising import held_if_small
from hpcabc.identity import identity_of
from hpcabc.job.options import InferenceOptions
from hpcabc.methods import METHODS
from hpcabc.methods.method import LEAST_ROWS_TO_LEARN
from hpcabc.rows import Array, finite_rows
from hpcabc.selection.records import Chunk, Survey
from hpcabc.selection.source import mapped
from hpcabc.selection.survey import random_rows
from hpcabc.summaries.compression import Compression, most_uncompressed
from hpcabc.summaries.gaps import gaps_of_rows
from hpcabc.tasks import generator_for
from hpcabc.threads import serial_libraries

_FITTED_ROWS, _FITTED_VALUES = (1000, 20_000), 16_000_000


def is_compressed(options: InferenceOptions, found: Survey, most: int | None = None) -> bool:
    """Wherever a distance would be learned from so many."""
    is_learned = options.distance == "learned" or (
        not options.distance and METHODS[options.method].multiplies
    )
    varies = bool((np.ptp(found.parameter_range, axis=0) > 0).any())
    is_wide = int(np.count_nonzero(found.scale)) > (most or most_uncompressed(found.usable))
    return is_learned and is_wide and varies and found.usable >= LEAST_ROWS_TO_LEARN


def _learn(batches: Batches, found: Survey, seed: int) -> Compression:
    size = np.clip(_FITTED_VALUES // len(found.scale), *_FITTED_ROWS) * (1 + found.failed / found.usable)
    with batches.scanning() as scheduler:
        sample = random_rows(batches.source, scheduler, round(size)).usable().clipped()
    log.info(f"Compressing {len(found.scale):,} statistics")
    parameters = sample.parameters[:, np.ptp(sample.parameters, axis=0) > 0]
    with serial_libraries():
        return Compression.fit(sample.rows, parameters, sample.statistics, generator_for(seed))


def _components(compression: Compression, patterns: Array, chunk: Chunk) -> Array:
    usable = finite_rows(chunk.statistics)
    rows = chunk.usable().clipped()
    statistics = rows.statistics
    if patterns.any():
        statistics = np.where(gaps_of_rows(patterns, rows.rows), np.nan, statistics)
    own = compression(statistics, rows.rows)
    (found := np.full((len(chunk), own.shape[1]), np.nan, chunk.statistics.dtype))[usable] = own
    return found


def in_components(
    batches: Batches, reference: Reference, found: Survey, seed: int, patterns: Array
) -> tuple[Reference, Compression]:
    """Each row first gets one of the `patterns` of gaps."""
    source = reference.source
    name = identity_of(source.identity, seed)
    compression = source.kept(f"{name}.compression", partial(_learn, batches, found, seed))
    compression = compression.for_gaps(patterns) if patterns.any() else compression
    names, rule = compression.statistic_names(source.statistic_names), identity_of(name, patterns)
    source = mapped(source, partial(_components, compression, patterns), names, rule)
    source = held_if_small(replace(batches, source=source))
    return replace(reference, source=source, gap_columns=compression.gap_columns), compression
