"""A table from users' files, streamed in bounded memory."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from hpcabc.cautions import Caution
from hpcabc.diagnostics.pairs import PairCheck
from hpcabc.errors import InputError, listing, log
from hpcabc.formats.import_columns import plan_columns
from hpcabc.formats.import_files import ImportRequest, broken_files
from hpcabc.formats.names import clean
from hpcabc.formats.reading import Reading, reading_as
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array, Rows
from hpcabc.table.header import Header
from hpcabc.table.store import require_storable
from hpcabc.table.table import Table
from hpcabc.table.writing import write_table

_MOST_MODELS = 1000


def _row_counters(first_rows: Array) -> Array:
    with np.errstate(all="ignore"):
        return (np.diff(first_rows, axis=0) == 1).all(axis=0) & (len(first_rows) >= 10)


class _Labels:
    """Each model's code, in order of first appearance."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}
        self._spellings: dict[str, dict[str, None]] = {}

    def __call__(self, labels: Array, first_row: int) -> Array:
        written, first, position = np.unique(labels.astype(str), return_index=True, return_inverse=True)
        if len(written) + len(self.codes) > 10 * _MOST_MODELS:
            raise _too_many_models()
        names = [clean(text) for text in written.tolist()]
        for place in np.argsort(first):
            if names[place] in ("", "NA"):
                raise InputError(
                    f"Data row {first_row + first[place] + 1} has no model label. Give it one, or remove it."
                )
            self.codes.setdefault(names[place], len(self.codes))
            self._spellings.setdefault("".join(names[place].casefold().split()), {})[str(written[place])] = (
                None
            )
        if len(self.codes) > _MOST_MODELS:
            raise _too_many_models()
        return np.array([self.codes[name] for name in names], np.int32)[position]

    def warnings(self) -> list[Caution]:
        return [
            Caution(
                "similar_labels",
                labels=list(map(repr, group)),
                counted="one model" if len(set(map(clean, group))) == 1 else "different models",
            )
            for group in self._spellings.values()
            if len(group) > 1
        ]


def _too_many_models() -> InputError:
    return InputError(f"The model column has over {_MOST_MODELS:,} different values. Check --model-column.")


def _applicable(priors: Mapping[str, dict[str, Any]], parameters: list[str]) -> dict[str, dict[str, Any]]:
    return {
        model: prior for model, prior in priors.items() if set(prior) - {"constraints"} <= set(parameters)
    }


def import_table(request: ImportRequest, path: Path) -> Table:
    if not request.files:
        raise InputError("Name at least one file to import.")
    with reading_as(Reading(request.encoding)) as reading:
        return _import(request, path, reading)


def _import(request: ImportRequest, path: Path, reading: Reading) -> Table:
    columns = plan_columns(request)
    parameters, width = columns.parameters, len(columns.parameters)
    if request.prior and (odd := set(request.prior.names) - set(parameters)):
        raise InputError(
            f"The prior has {listing(sorted(odd))}, but the parameters are {listing(parameters)}. "
            "Make them agree."
        )
    first = next(columns.batches, None)
    if first is None and reading.broken:
        raise broken_files()
    if first is None:
        raise InputError(f"{columns.origins[0]} has no rows. Check that it is the right file.")
    require_storable(parameters, first[1][0][:1000, :width], request.dtype)
    counters = _row_counters(first[1][0][:, width:]) & (not columns.chosen_by_user)
    if counters.any():
        log.warning(
            f"Left out {listing(np.array(columns.statistics)[counters])}, which only counts the rows. "
            "If it is a statistic, name it in --statistics."
        )
    statistics = [name for name, counter in zip(columns.statistics, counters, strict=True) if not counter]
    space, encode, content = ParameterSpace(parameters, request.prior), _Labels(), xxhash.xxh3_64()
    pairs = (
        PairCheck(len(columns.origins), width, len(columns.statistics))
        if columns.apart and statistics
        else None
    )

    def stream() -> Iterator[Rows]:
        done = 0
        for origin, (numbers, labels) in itertools.chain([first], columns.batches):
            if pairs:
                pairs.add(origin, numbers)
            content.update(np.ascontiguousarray(numbers).data)
            with np.errstate(over="ignore"):
                numbers = numbers.astype(request.dtype, copy=False)
            space.check_range(numbers[:, :width])
            models = None if labels is None else encode(labels, done)
            yield Rows(numbers[:, :width], numbers[:, width:][:, ~counters], models)
            done += len(numbers)
        if reading.broken and not request.skip_broken:
            raise broken_files()

    def notes() -> Iterator[Caution]:
        yield from (*reading.warnings.values(), *encode.warnings(), *(pairs.warnings() if pairs else ()))
        if reading.broken:
            yield (Caution("broken_files", files=reading.describe_broken(12)))

    def header() -> Header:
        return Header(
            parameters,
            statistics,
            "imported",
            model_names=list(encode.codes),
            prior=request.prior.section if request.prior else None,
            labels=request.prior.labels.stored() if request.prior else {},
            model_priors={} if request.prior else _applicable(columns.model_priors, parameters),
            sources=[
                {
                    "files": [Path(origin).name for origin in columns.origins[:100]],
                    "checksum": content.hexdigest(),
                }
                | ({"left_out": [one.finding for one in reading.broken]} if reading.broken else {})
            ],
        )

    return write_table(path, header, stream(), request.dtype, notes())
