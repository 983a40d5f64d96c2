"""Several tables, or one with labels, read as one source in which each row has its model."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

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

Tables = Sequence[tuple[str | None, Path]]  # each with the name of its model, if one was given


def _model_names(named: Tables, tables: list[Table]) -> list[list[str]]:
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


def open_models(named: Tables, options: ChoiceOptions) -> Reference:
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
