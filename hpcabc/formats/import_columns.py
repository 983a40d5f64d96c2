"""Which columns of which files an import reads, and as what."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc.errors import InputError, listing, log, suggestion
from hpcabc.formats.import_files import ImportRequest, Sides, numeric_names, open_sides
from hpcabc.formats.names import NameIndex, choose_columns
from hpcabc.formats.reading import BrokenFile, current_reading
from hpcabc.formats.sheet import Batch, Sheet

Part = tuple[str, Batch]  # with the file, or the pair of files, that it came from


def _pick(choices: Sequence[str], sheet: Sheet) -> list[str]:
    names = [sheet.names[place] for place in choose_columns(choices, sheet.names, sheet.origin)]
    if "" in names:
        raise InputError(
            f"{sheet.origin}: a chosen column holds row names or nothing. Positions count it, from 1."
        )
    return names


def _stack(sheets: list[Sheet], names: list[str], label: str | None, first: Sheet) -> Iterator[Part]:
    """The same columns of each file in turn, found by name. A broken file gives its whole rows."""
    for sheet in sheets:
        index = NameIndex(sheet.names)
        places = []
        for name in [*names, *([label] if label else [])]:
            if (place := index.find(name)) is None:
                hint = suggestion(name, filter(None, sheet.names))
                raise InputError(f"{sheet.origin} has no column '{name}', which {first.origin} has. {hint}")
            places.append(place)
        try:
            for batch in sheet.read(places[: len(names)], places[-1] if label else None):
                yield sheet.origin, batch
        except BrokenFile as broken:
            current_reading().broken.append(broken)


def _side_by_side(left: Iterator[Part], right: Iterator[Part]) -> Iterator[Part]:
    def cut(part: Part, rows: slice) -> Part:
        return part[0], (part[1][0][rows], None if part[1][1] is None else part[1][1][rows])

    def refill(held: Part | None, stream: Iterator[Part]) -> Part | None:
        return held if held is not None and len(held[1][0]) else next(stream, None)

    known = len(current_reading().broken)
    first, second, done = refill(None, left), refill(None, right), 0
    while first is not None and second is not None:
        rows = min(len(first[1][0]), len(second[1][0]))
        a, b = cut(first, slice(rows))[1], cut(second, slice(rows))[1]
        yield f"{first[0]} with {second[0]}", (np.hstack([a[0], b[0]]), b[1] if a[1] is None else a[1])
        first = refill(cut(first, slice(rows, None)), left)
        second = refill(cut(second, slice(rows, None)), right)
        done += rows
    if (longer := first or second) and len(current_reading().broken) == known:
        fault = f"goes on where the {'parameters' if first is None else 'statistics'} end after {done:,} rows"
        remedy = "They must have one row each for every simulation, in the same order."
        current_reading().broken.append(BrokenFile(longer[0], fault, remedy))


def _apart(
    sides: Sides, parameters: list[str], statistics: list[str], labels: list[str | None]
) -> Iterator[Part]:
    left, right = sides.left, sides.right
    groups = [([a], [b]) for a, b in zip(left, right, strict=True)] if sides.in_pairs else [(left, right)]
    for ours, theirs in groups:
        yield from _side_by_side(
            _stack(ours, parameters, labels[0], left[0]), _stack(theirs, statistics, labels[1], right[0])
        )
    # Rows that are missing within one side would put all later ones beside the wrong partners.
    if not sides.in_pairs and len(left) + len(right) > 2 and current_reading().broken:
        raise InputError(
            f"The two sides no longer line up: {current_reading().describe_broken()}. Mend that, or give a "
            "parameter file for each file of statistics."
        )


@dataclass(frozen=True)
class Columns:
    parameters: list[str]
    statistics: list[str]
    label: str | None
    batches: Iterator[Part]  # parameters, then statistics
    chosen_by_user: bool
    model_priors: dict[str, dict[str, Any]]
    origins: list[str]
    apart: bool  # whether parameters and statistics come from different files


def plan_columns(request: ImportRequest) -> Columns:
    sides = open_sides(request)
    left, right = sides.left, sides.right
    apart, label, label_side = left is not right, right[0].model_column, right
    if request.model_column:
        label_side = left if NameIndex(left[0].names).find(request.model_column) is not None else right
        label = _pick([request.model_column], label_side[0])[0]
    named_by_prior = request.prior.names if request.prior else []
    in_order = (left[0].numbered or not left[0].named) and not set(named_by_prior) & set(left[0].names)
    wanted = request.parameters or (() if in_order else named_by_prior)
    parameters = (
        _pick(wanted, left[0]) if wanted else left[0].parameters or (numeric_names(left[0]) if apart else [])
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
        rest = numeric_names(right[0]) if right[0].statistics is None else right[0].statistics
        statistics = [
            name
            for name in rest
            if name != label and not (name in parameters and (right[0].named or not apart))
        ]
        if skipped := [
            right[0].names[at] for at in right[0].text_columns if right[0].names[at] not in ("", label)
        ]:
            log.warning(
                f"Left out the text columns {listing(skipped)}. If one names the models, give --model-column."
            )
        index = (right[0].names[at] for at in right[0].index_columns - right[0].text_columns)
        if skipped := [name for name in index if name not in ("", label, *parameters)]:
            log.info(f"Left out {listing(skipped)}, the index of the data frame.")
    if apart:
        batches = _apart(
            sides, parameters, statistics, [label if label_side is side else None for side in (left, right)]
        )
        parameters = parameters if left[0].named else [f"p{name[1:]}" for name in parameters]
        statistics = statistics if right[0].named else [f"s{name[1:]}" for name in statistics]
    else:
        batches = _stack(right, [*parameters, *statistics], label, right[0])
    if in_order and len(named_by_prior) == len(parameters) > 0:
        parameters = named_by_prior
        log.info(
            f"The parameters' columns have no names, so they are {listing(parameters)}, in the prior's order."
        )
    if both := {*parameters, label} & set(statistics):
        raise InputError(
            f"'{both.pop()}' is chosen as a statistic and as a parameter or label. Choose it once."
        )
    origins = list(dict.fromkeys(sheet.origin for sheet in (*left, *right)))
    return Columns(
        parameters,
        statistics,
        label,
        batches,
        bool(request.statistics),
        right[0].model_priors,
        origins,
        apart,
    )
