"""A table from users' files, streamed in bounded memory."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from hpcabc.errors import InputError, listing, log
from hpcabc.formats.import_columns import ImportRequest, plan_columns
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array, Rows
from hpcabc.table.header import Header
from hpcabc.table.table import Table
from hpcabc.table.writing import write_table

_MOST_MODELS = 1000


def _row_counters(first_rows: Array) -> Array:
    return (np.diff(first_rows, axis=0) == 1).all(axis=0) & (len(first_rows) >= 10)


def _encode_labels(labels: Array, codes: dict[str, int], first_row: int) -> Array:
    names, first, position = np.unique(labels.astype(str), return_index=True, return_inverse=True)
    for place in np.argsort(first):
        if names[place] in ("", "NA"):
            raise InputError(
                f"Data row {first_row + first[place] + 1} has no model label. Give it one, or remove it."
            )
        codes.setdefault(str(names[place]), len(codes))
    if len(codes) > _MOST_MODELS:
        raise InputError(
            f"The model column has over {_MOST_MODELS:,} different values. Check --model-column."
        )
    return np.array([codes[name] for name in names], np.int32)[position]


def _applicable(priors: Mapping[str, dict[str, Any]], parameters: list[str]) -> dict[str, dict[str, Any]]:
    return {
        model: prior for model, prior in priors.items() if set(prior) - {"constraints"} <= set(parameters)
    }


def import_table(request: ImportRequest, path: Path) -> Table:
    if not request.files:
        raise InputError("Name at least one file to import.")
    columns = plan_columns(request)
    parameters, width = columns.parameters, len(columns.parameters)
    if request.prior and (odd := set(request.prior.names) - set(parameters)):
        raise InputError(
            f"The prior has {listing(sorted(odd))}, but the parameters are {listing(parameters)}. "
            "Make them agree."
        )
    first = next(columns.batches, None)
    if first is None:
        raise InputError(f"{columns.origins[0]} has no rows. Check that it is the right file.")
    counters = _row_counters(first[0][:, width:]) & (not columns.chosen_by_user)
    if counters.any():
        log.warning(
            f"Left out {listing(np.array(columns.statistics)[counters])}, which only counts the rows."
        )
    statistics = [name for name, counter in zip(columns.statistics, counters, strict=True) if not counter]
    space = ParameterSpace(parameters, request.prior)
    codes: dict[str, int] = {}
    content = xxhash.xxh3_64()

    def stream() -> Iterator[Rows]:
        done = 0
        for numbers, labels in itertools.chain([first], columns.batches):
            content.update(np.ascontiguousarray(numbers).data)
            with np.errstate(over="ignore"):
                numbers = numbers.astype(request.dtype, copy=False)
            space.check_range(numbers[:, :width])
            models = None if labels is None else _encode_labels(labels, codes, done)
            yield Rows(numbers[:, :width], numbers[:, width:][:, ~counters], models)
            done += len(numbers)

    def header() -> Header:
        return Header(
            parameters,
            statistics,
            "imported",
            model_names=list(codes),
            prior=request.prior.section if request.prior else None,
            model_priors={} if request.prior else _applicable(columns.model_priors, parameters),
            sources=[
                {
                    "files": [Path(origin).name for origin in columns.origins[:100]],
                    "checksum": content.hexdigest(),
                }
            ],
        )

    return write_table(path, header, stream(), request.dtype)
