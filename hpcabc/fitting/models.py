"""Several tables, or one with labels, read as one source in which each row has its model."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hpcabc.errors import InputError, listing
from hpcabc.files import digest
from hpcabc.fitting.reference import (
    Reference,
    chosen_statistics,
    describe_table,
)
from hpcabc.job.options import ChoiceOptions
from hpcabc.selection.source import Source, table_source
from hpcabc.table.table import Table

Tables = Any  # one table, a list of them, or a mapping from model names; in a list, a pair is (name, table)


def _named(tables: Tables) -> list[tuple[str | None, Any]]:
    if isinstance(tables, Mapping):
        return list(tables.items())
    listed = [tables] if isinstance(tables, str | os.PathLike) else tables
    return [one if isinstance(one, tuple) else (None, one) for one in listed]


def _model_names(named: list[tuple[str | None, Any]], tables: list[Table]) -> list[list[str]]:
    """Each table's models: its labels, or one named after its file (its folder, where file names repeat)."""
    stems = [table.path.stem for table in tables]
    names = [
        table.model_names or [given or (stem if stems.count(stem) == 1 else table.path.parent.name)]
        for (given, _), table, stem in zip(named, tables, stems, strict=True)
    ]
    flat = [name for group in names for name in group]
    if len(set(flat)) < len(flat) or len({table.path.resolve() for table in tables}) < len(tables):
        raise InputError(
            f"A model appears twice among {listing(flat)}. Name tables as NAME=PATH, "
            "or merge those of one model."
        )
    if len(flat) < 2:
        raise InputError(
            "Model choice needs two models or more: several tables, or one imported with --model-column."
        )
    return names


def open_models(given: Tables, options: ChoiceOptions) -> Reference:
    named = _named(given)
    tables = [Table(path) for _, path in named]
    names = _model_names(named, tables)
    models = [name for group in names for name in group]
    statistics = chosen_statistics(options.statistics, tables[0].statistic_names)
    sources: list[Source] = []
    descriptions, warnings = [], []
    for table, own in zip(tables, names, strict=True):
        if table.header.round > 1:
            raise InputError(
                f"{table.path} covers only part of its prior, which would inflate its model. Use round 1."
            )
        if not options.statistics and set(table.statistic_names) != set(statistics):
            odd = sorted(set(table.statistic_names) ^ set(statistics))
            raise InputError(
                f"The tables differ in the statistics {listing(odd)}. Name shared ones with --statistics."
            )
        source = table_source(
            table,
            statistics=statistics,
            parameters=[],
            where=options.where,
            partial=options.partial,
            labels=tuple(map(models.index, own)),
            first_row=sum(map(len, tables[: len(sources)])),
        )
        description, inherited = describe_table(table, source)
        sources.append(source)
        descriptions.append(description | {"models": own})
        warnings += [f"{table.path.name}: {text}" for text in inherited]
    identity = digest([source.identity for source in sources])
    joined = replace(
        sources[0],
        units=[unit for source in sources for unit in source.units],
        model_names=models,
        rows=sum(source.rows for source in sources),
        dtype=min(source.dtype for source in sources),
        identity=identity,
        cache_file=tables[0].store.ledger.cache_path(tables[0].digest, identity),
    )
    return Reference(joined, warnings=warnings, descriptions=descriptions)
