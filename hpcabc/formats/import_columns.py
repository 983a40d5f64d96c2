"""Which columns of which files an import reads, and as what."""

import glob
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError, listing, log, suggestion
from hpcabc.formats.names import NameIndex, choose_columns
from hpcabc.formats.opening import format_of, open_sheet, split_member
from hpcabc.formats.sheet import Batch, Sheet
from hpcabc.priors.prior import Prior


@dataclass(frozen=True)
class ImportRequest:
    files: Sequence[str]
    parameters: Sequence[str] = ()
    statistics: Sequence[str] = ()
    model_column: str | None = None
    parameter_files: Sequence[str] = ()  # if given, `files` hold only statistics
    format: str | None = None
    prior: Prior | None = None
    dtype: str = "float64"


def _expand(locations: Sequence[str]) -> list[str]:
    """Patterns too, since thousands of files overflow a command line."""
    found = [
        match
        for location in map(str, locations)
        for match in ([] if Path(location).exists() else sorted(glob.glob(location))) or [location]  # noqa: PTH207
    ]
    seen: set[tuple[Path, str | None]] = set()
    for location in found:
        path, member = split_member(location)
        if (path.resolve(), member) in seen:
            raise InputError(f"{location} is named twice, which would count its rows twice. Name it once.")
        seen.add((path.resolve(), member))
    return found


def _open_all(locations: Sequence[str], named_format: str | None) -> list[Sheet]:
    files = _expand(locations)
    binaries = [file for file in files if Path(file).suffix == ".bin"]
    if (
        binaries
        and len(files) == len(binaries) + 1
        and format_of(Path(binaries[0]), named_format) == "diyabc"
    ):
        header = next(file for file in files if file not in binaries)
        return [open_sheet(file, named_format, header=header) for file in binaries]
    return [open_sheet(file, named_format) for file in files]


def _as_parts_of_one(sheets: list[Sheet]) -> list[Sheet]:
    """After `split`, only the first file has the header."""
    first = sheets[0]
    return [
        sheet if sheet.named or len(sheet.names) != len(first.names) else replace(sheet, names=first.names)
        for sheet in sheets
    ]


def _numeric_names(sheet: Sheet) -> list[str]:
    return [name for place, name in enumerate(sheet.names) if name and place not in sheet.text_columns]


def _pick(choices: Sequence[str], sheet: Sheet) -> list[str]:
    names = [sheet.names[place] for place in choose_columns(choices, sheet.names, sheet.origin)]
    if "" in names:
        raise InputError(
            f"{sheet.origin}: a chosen column holds row names or nothing. Positions count it, from 1."
        )
    return names


def _stack(sheets: list[Sheet], names: list[str], label: str | None) -> Iterator[Batch]:
    """The same columns of each file in turn, found by name."""
    for sheet in sheets:
        index = NameIndex(sheet.names)
        places = []
        for name in [*names, *([label] if label else [])]:
            if (place := index.find(name)) is None:
                hint = suggestion(name, filter(None, sheet.names))
                raise InputError(
                    f"{sheet.origin} has no column '{name}', which {sheets[0].origin} has. {hint}"
                )
            places.append(place)
        yield from sheet.read(places[: len(names)], places[-1] if label else None)


def _side_by_side(left: Iterator[Batch], right: Iterator[Batch]) -> Iterator[Batch]:
    def cut(batch: Batch, rows: slice) -> Batch:
        return batch[0][rows], None if batch[1] is None else batch[1][rows]

    def refill(held: Batch | None, stream: Iterator[Batch]) -> Batch | None:
        return held if held is not None and len(held[0]) else next(stream, None)

    first, second, done = refill(None, left), refill(None, right), 0
    while first is not None and second is not None:
        rows = min(len(first[0]), len(second[0]))
        a, b = cut(first, slice(rows)), cut(second, slice(rows))
        yield np.hstack([a[0], b[0]]), b[1] if a[1] is None else a[1]
        first, second = (
            refill(cut(first, slice(rows, None)), left),
            refill(cut(second, slice(rows, None)), right),
        )
        done += rows
    if first is not None or second is not None:
        raise InputError(
            f"The {'parameters' if first is None else 'statistics'} end after {done:,} rows, and the other "
            "file goes on. They must have one row each for every simulation, in the same order."
        )


@dataclass(frozen=True)
class Columns:
    parameters: list[str]
    statistics: list[str]
    label: str | None
    batches: Iterator[Batch]  # parameters, then statistics
    chosen_by_user: bool
    model_priors: dict[str, dict[str, Any]]
    origins: list[str]


def _open_sides(request: ImportRequest) -> tuple[list[Sheet], list[Sheet]]:
    """The files with the parameters, and those with the statistics; the same list if they are the same."""
    sheets = _open_all(request.files, request.format)
    if request.parameter_files:
        return _as_parts_of_one(_open_all(request.parameter_files, request.format)), _as_parts_of_one(sheets)
    if (
        len(sheets) == 2
        and all(s.named for s in sheets)
        and not set(_numeric_names(sheets[0])) & set(_numeric_names(sheets[1]))
    ):
        # Two files with no column in common are R abc's `param` and `sumstat`.
        known = NameIndex(sheets[1].names)
        swapped = any(
            known.find(name) is not None
            for name in request.parameters or (request.prior.names if request.prior else ())
        )
        return [sheets[swapped]], [sheets[not swapped]]
    sheets = _as_parts_of_one(sheets)
    return sheets, sheets


def plan_columns(request: ImportRequest) -> Columns:
    left, right = _open_sides(request)
    apart, label, label_side = left is not right, right[0].model_column, right
    if request.model_column:
        label_side = left if NameIndex(left[0].names).find(request.model_column) is not None else right
        label = _pick([request.model_column], label_side[0])[0]
    wanted = request.parameters or (request.prior.names if request.prior else ())
    parameters = (
        _pick(wanted, left[0]) if wanted else left[0].parameters or (_numeric_names(left[0]) if apart else [])
    )
    parameters = [name for name in parameters if name != label]
    if not parameters and not label:
        raise InputError(
            f"{left[0].origin} does not say which columns are parameters. "
            "Name them with --parameters (such as a,b "
            f"or 2-5), or give --model-column. Its columns: {listing(filter(None, left[0].names), 20)}."
        )
    if request.statistics:
        statistics = _pick(request.statistics, right[0])
    else:
        rest = _numeric_names(right[0]) if right[0].statistics is None else right[0].statistics
        statistics = [
            name
            for name in rest
            if name != label and not (name in parameters and (right[0].named or not apart))
        ]
        if skipped := [
            right[0].names[at] for at in right[0].text_columns if right[0].names[at] not in ("", label)
        ]:
            log.warning(f"Left out the text columns {listing(skipped)}.")
    if apart:
        batches = _side_by_side(
            _stack(left, parameters, label if label_side is left else None),
            _stack(right, statistics, label if label_side is right else None),
        )
        parameters = parameters if left[0].named else [f"p{name[1:]}" for name in parameters]
        statistics = statistics if right[0].named else [f"s{name[1:]}" for name in statistics]
    else:
        batches = _stack(right, [*parameters, *statistics], label)
    if both := {*parameters, label} & set(statistics):
        raise InputError(
            f"'{both.pop()}' is chosen as a statistic and as a parameter or label. Choose it once."
        )
    origins = list(dict.fromkeys(sheet.origin for sheet in (*left, *right)))
    return Columns(
        parameters, statistics, label, batches, bool(request.statistics), right[0].model_priors, origins
    )
