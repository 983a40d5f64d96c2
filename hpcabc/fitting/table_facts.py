"""What the checks know of a table before any observation. It is worked out once, and kept beside it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.diagnostics.described_fit import DescribedFit, Description
from hpcabc.diagnostics.hints import FEWEST_RECORDS
from hpcabc.diagnostics.raw_checks import RawChecks
from hpcabc.diagnostics.table_checks import table_warnings
from hpcabc.fitting.hints import StructureHint
from hpcabc.fitting.preparing import Prepared, Surveyed
from hpcabc.identity import identity_of
from hpcabc.methods.method import LEAST_ROWS_TO_LEARN
from hpcabc.results.posterior import Simulated
from hpcabc.results.record import FitRecord, Record
from hpcabc.rows import Array
from hpcabc.summaries.distance import Metric
from hpcabc.threads import serial_libraries

_PLOTTED_ROWS, _PLOTTED_VALUES = 2000, 500_000
_LEAST_ROWS, _MOST_VALUES = 300, 2_000_000  # that are described


@dataclass(frozen=True)
class TableFacts:
    hint: StructureHint | None
    described: DescribedFit | None
    warnings: list[Caution]


@serial_libraries()
def _find(table: Surveyed, parameters: Array) -> TableFacts:
    source, sample = table.reference.source, table.found.sample.usable().clipped()
    sample = sample.take(slice(max(_LEAST_ROWS, _MOST_VALUES // len(source.statistic_names))))
    names, described = source.statistic_names, None
    hint = StructureHint.of(names, parameters, sample)
    if len(names) >= FEWEST_RECORDS and len(sample) >= LEAST_ROWS_TO_LEARN:
        description = hint.description if hint else Description(np.arange(len(names))[:, None], "series")
        described = DescribedFit.fit(description, sample.parameters[:, parameters], sample.statistics)
    whole_prior = table.reference.round == 1
    return TableFacts(
        hint, described, table_warnings(table.found, source.parameter_names, names, whole_prior=whole_prior)
    )


def facts_of(table: Surveyed, parameters: Array) -> TableFacts:
    """`parameters` are the columns of those that its model has."""
    source = table.reference.source
    return source.kept(f"{identity_of(source.identity)}.facts", partial(_find, table, parameters))


def raw_checks_of(prepared: Prepared) -> RawChecks | None:
    summarised = prepared.summarised
    return RawChecks(summarised.summary.layout, summarised.described.statistics) if summarised else None


def plotted_rows(prepared: Prepared, raw: RawChecks | None, parameters: Array) -> Simulated:
    source, sample = prepared.uncompressed.reference.source, prepared.uncompressed.found.sample.usable()
    names = raw.names if raw else source.statistic_names
    sample = prepared.summarised.described if prepared.summarised else sample
    shown = sample.take(slice(max(100, min(_PLOTTED_ROWS, _PLOTTED_VALUES // len(names)))))
    folder = source.cache_file and source.cache_file.parent
    return Simulated(names, shown.parameters[:, parameters], shown.statistics, folder)


def fit_record(general: Record, prepared: Prepared, warnings: list[Caution], metric: Metric) -> FitRecord:
    found, is_whole = prepared.uncompressed.found, prepared.summarised or prepared.compression
    return FitRecord(
        **vars(general),
        usable_rows=found.usable,
        failed_rows=found.failed,
        table_warnings=list(map(str, warnings)),
        fitted_statistics=general.statistics
        if is_whole
        else [general.statistics[at] for at in metric.columns],
    )
