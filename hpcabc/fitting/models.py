"""Several tables or arrays, or one table with labels, read as one source in which each row has its model."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hpcabc.cautions import Caution, about_each
from hpcabc.errors import InputError, listing
from hpcabc.files import digest
from hpcabc.fitting.reference import (
    Reference,
    as_matrix,
    chosen_statistics,
    declared_structure,
    describe_table,
    is_pair,
    named_columns,
)
from hpcabc.formats.structure import Structure, widest_names
from hpcabc.job.options import ChoiceOptions
from hpcabc.rows import Rows
from hpcabc.selection.source import Source, array_source, padded, table_source
from hpcabc.table.table import Table

Tables = Any  # one table, a list of them, or a mapping from model names; in a list, a pair is (name, table)
Opened = Table | dict[str, Any]  # a table, or columns of statistics by name


def _open(given: Tables, structure: Structure) -> list[tuple[str | None, Opened]]:
    listed = [given] if isinstance(given, str | os.PathLike) else given
    listed = listed.items() if isinstance(listed, Mapping) else listed
    named = [one if isinstance(one, tuple) and len(one) == 2 else (None, one) for one in listed]
    if any(name is None and not isinstance(one, str | os.PathLike) for name, one in named):
        raise InputError(
            'Arrays need the names of their models. Give a mapping: {"first": ..., "second": ...}.'
        )
    return [
        (name, Table(one) if isinstance(one, str | os.PathLike) else _columns(one, structure))
        for name, one in named
    ]


def _columns(arrays: Any, structure: Structure) -> dict[str, Any]:
    """Of the statistics, which may follow the parameters in a pair, as they do for `infer`."""
    return named_columns(arrays[1] if is_pair(arrays) else arrays, "s", structure)


def _model_names(named: list[tuple[str | None, Opened]]) -> list[list[str]]:
    """Each table's models: its labels, or one named after its file (its folder, where file names repeat)."""
    paths = [one.path for _, one in named if isinstance(one, Table)]
    stems = [path.stem for path in paths]
    by_path = {path: path.stem if stems.count(path.stem) == 1 else path.parent.name for path in paths}
    names = [
        one.model_names or [given or by_path[one.path]] if isinstance(one, Table) else [str(given)]
        for given, one in named
    ]
    flat = [name for group in names for name in group]
    if len(set(flat)) < len(flat) or len({path.resolve() for path in paths}) < len(paths):
        raise InputError(
            f"A model appears twice among {listing(flat)}. Name tables as NAME=PATH, "
            "or merge those of one model."
        )
    if len(flat) < 2:
        raise InputError(
            "Model choice needs two models or more: several tables, or one imported with --model-column."
        )
    return names


def _statistic_names(one: Opened) -> list[str]:
    return one.statistic_names if isinstance(one, Table) else list(one)


def _read(
    one: Opened, wanted: list[str], structure: Structure, options: ChoiceOptions, **place: Any
) -> tuple[Source, dict[str, Any], list[Caution]]:
    """The rows, their description and their warnings. `place` is their labels and first row among all."""
    stored = set(_statistic_names(one))
    own, statistics = (
        widest_names(structure, [_statistic_names(one), wanted]),
        [name for name in wanted if name in stored],
    )
    if odd := sorted(set(wanted) ^ set(own) if options.uses_all_statistics else set(wanted) - set(own)):
        raise InputError(
            f"The tables differ in the statistics {listing(odd)}. Name shared ones with --statistics."
        )
    if not isinstance(one, Table):
        values = as_matrix(one[name] for name in statistics)
        source = array_source(Rows(values[:, :0], values), ([], statistics), where=options.where, **place)
        return source, {"rows": len(values), "origin": "arrays"}, []
    source = table_source(
        one, statistics=statistics, parameters=[], where=options.where, partial=options.partial, **place
    )
    description, warnings = describe_table(one, source)
    return source, description, warnings


def open_models(given: Tables, options: ChoiceOptions, whole_rows: tuple[float, ...] = ()) -> Reference:
    """Tables of later rounds need their `whole_rows`."""
    named = _open(given, options.structure)
    for _, one in named:
        if isinstance(one, Table) and one.header.round > 1 and not whole_rows:
            raise InputError(
                f"{one.path} covers only part of its prior, which would inflate its model. Use round 1."
            )
    names, first = _model_names(named), named[0][1]
    models = [name for group in names for name in group]
    recorded = (one.header.structure for _, one in named[::-1] if isinstance(one, Table))
    structure = declared_structure(
        dict(pair for own in recorded for pair in own.items()), options, _statistic_names(first)
    )
    widest = widest_names(structure, [_statistic_names(one) for _, one in named])
    statistics = chosen_statistics(options, widest)
    sources, descriptions, rows = [], [], 0
    by_table: dict[str, list[Caution]] = {}
    for (given_name, one), own in zip(named, names, strict=True):
        source, description, inherited = _read(
            one, statistics, structure, options, labels=tuple(map(models.index, own)), first_row=rows
        )
        rows += len(one) if isinstance(one, Table) else source.rows
        sources.append(padded(source, statistics))
        descriptions.append(description | {"models": own})
        # Tables in different folders may share a name.
        by_table.setdefault(given_name or description["path"].rpartition(os.sep)[2], []).extend(inherited)
    identity = digest([source.identity for source in sources])
    joined = replace(
        sources[0],
        units=[unit for source in sources for unit in source.units],
        model_names=models,
        rows=sum(source.rows for source in sources),
        dtype=min(source.dtype for source in sources),
        identity=identity,
        cache_file=first.store.ledger.cache_path(first.digest, identity)
        if isinstance(first, Table)
        else None,
    )
    shares_noise = any(isinstance(one, Table) and one.header.shared_noise for _, one in named)
    return Reference(
        joined,
        warnings=about_each(by_table),
        descriptions=descriptions,
        shares_noise=shares_noise,
        structure=structure,
        stored_statistics=widest,
        whole_rows=whole_rows,
    )
