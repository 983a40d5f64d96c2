"""Training a method on a table, once: what it learned is kept beside the table."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import numpy as np

from hpcabc.caching import cached
from hpcabc.cluster.allotment import usable_cores
from hpcabc.fitting.batches import Batches
from hpcabc.fitting.dealing import TaskRunner
from hpcabc.fitting.preparing import Prepared
from hpcabc.fitting.streaming import TableStream
from hpcabc.fitting.summarising import Summarised
from hpcabc.fitting.table_fit import Setup, TableFit
from hpcabc.identity import identity_of
from hpcabc.methods.method import RawTable, TrainingTable
from hpcabc.results.output import Checkpoints
from hpcabc.rows import Array, Sample
from hpcabc.selection.survey import random_rows
from hpcabc.summaries.distance import Metric
from hpcabc.table.header import software_versions
from hpcabc.tasks import generator_for
from hpcabc.threads import allowing_threads, serial_libraries

_HELD_ROWS, _HELD_VALUES = 100_000, 20_000_000  # a larger table is streamed
_FEW_ROWS = 3000
_RAW_ROWS, _RAW_VALUES = (1000, 5000), 3_000_000  # of the sample of raw data
_RAW_PORTION_VALUES = 10_000_000
_MOST_CACHED = 16
T = TypeVar("T")


def _raw_table(summarised: Summarised, like: TableStream, batches: Batches) -> RawTable:
    width = len(summarised.raw.statistic_names)
    columns, size = replace(like.columns, statistics=np.arange(width)), max(100, _RAW_PORTION_VALUES // width)
    stream = replace(like, source=summarised.raw, columns=columns, size=size)

    @cache
    def sample() -> Sample:
        with batches.scanning() as scheduler:
            rows = random_rows(summarised.raw, scheduler, int(np.clip(_RAW_VALUES // width, *_RAW_ROWS)))
        return stream.fitted(rows).as_sample()

    return RawTable(summarised.summary, sample, stream)


def training_table(setup: Setup, prepared: Prepared, left_out: Array) -> tuple[TrainingTable, TableStream]:
    """Rows in `left_out` serve as pseudo-observations, so nothing is learned from them."""
    reference, batches, found = prepared.fitted.reference, prepared.fitted.batches, prepared.fitted.found
    source, options, summarised = reference.source, setup.options, prepared.summarised
    held, rows = min(_HELD_ROWS, _HELD_VALUES // len(found.scale)), found.usable - len(left_out)
    stream = TableStream(source, batches.scheduler, setup.columns, left_out, rows, held)

    @cache
    def sample() -> Sample:
        if len(found.sample) == found.attempted.sum():
            return stream.fitted(found.sample.take(slice(held))).as_sample()
        with batches.scanning() as scheduler:
            return stream.fitted(random_rows(source, scheduler, held)).as_sample()

    table = TrainingTable(
        setup.columns.space,
        rows,
        found.scale,
        Metric(found.scale),
        lambda: stream.fitted(found.sample.usable().take(slice(_FEW_ROWS))).as_sample(),
        sample,
        stream if found.attempted.sum() > held else None,
        reference.support,
        not found.failed and not options.where and not reference.reweighting,
        options.distance,
        options.device,
        _raw_table(summarised, stream, batches) if summarised else None,
        options.together,
        bool(setup.columns.coding and setup.columns.coding.with_flags),
        reference.gap_columns,
    )
    return table, stream


def learned_once(
    learn: Callable[[TrainingTable, np.random.Generator, TaskRunner], T],
    what: object,
    setup: Setup,
    prepared: Prepared,
    checkpoints: Checkpoints,
    left_out: Array | None = None,
) -> tuple[T, TrainingTable, TaskRunner]:
    """`what` tells `learn` from any other."""
    table, stream = training_table(setup, prepared, np.zeros(0) if left_out is None else left_out)
    # The stream stands for the rows. Every other field counts, so that a new one cannot be forgotten.
    inputs, beside = vars(table) | {"few_rows": None, "sample": stream}, stream.source.cache_file
    name = identity_of(what, inputs, setup.seed, software_versions("torch"))
    run = TaskRunner(checkpoints.within(name))
    with serial_libraries(), allowing_threads(usable_cores()):
        learned = cached(
            beside and beside.with_name(f"{name}.learned"),
            partial(learn, table, generator_for(setup.seed), run),
            most=_MOST_CACHED,
            shared=[table.space],
            was_costly=lambda: table.sample.cache_info().misses,  # type: ignore[attr-defined]
        )
    return learned, table, run


def train(
    setup: Setup, prepared: Prepared, checkpoints: Checkpoints, left_out: Array | None = None
) -> TableFit:
    method = setup.method
    trained, table, run = learned_once(
        method.train, [method.name, method], setup, prepared, checkpoints, left_out
    )
    return TableFit(setup, trained, table.stream and table.stream.only(trained.metric.columns), run)
