"""Which files an import reads: those with the parameters, and those with the statistics."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hpcabc.errors import InputError, listing, log
from hpcabc.formats.decoding import lacks_last_line_break
from hpcabc.formats.names import NameIndex
from hpcabc.formats.opening import format_of, open_sheet, split_member
from hpcabc.formats.pairing import pair_by_name, unclear
from hpcabc.formats.reading import BrokenFile, current_reading
from hpcabc.formats.sheet import Sheet
from hpcabc.priors.prior import Prior

_MOST_PAIRS_PRINTED = 30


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
    encoding: str | None = None
    skip_broken: bool = False


@dataclass(frozen=True)
class Sides:
    left: list[Sheet]  # with the parameters
    right: list[Sheet]  # with the statistics; the same list if they are the same files
    in_pairs: bool = False  # or else each side's files are read end to end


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


def _open_all(files: Sequence[str], named_format: str | None) -> dict[str, Sheet]:
    """Broken files are noted, and left out."""
    binaries, header = [file for file in files if Path(file).suffix == ".bin"], None
    if (
        binaries
        and len(files) == len(binaries) + 1
        and format_of(Path(binaries[0]), named_format) == "diyabc"
    ):
        files, header = binaries, next(file for file in files if file not in binaries)
    sheets = {}
    for file in files:
        try:
            sheets[file] = open_sheet(file, named_format, header=header)
        except BrokenFile as broken:
            current_reading().broken.append(broken)
    return sheets


def _as_parts_of_one(sheets: list[Sheet]) -> list[Sheet]:
    """After `split`, only the first file has the header."""
    if not sheets:
        raise broken_files()
    first = sheets[0]
    return [
        sheet if sheet.named or len(sheet.names) != len(first.names) else replace(sheet, names=first.names)
        for sheet in sheets
    ]


def numeric_names(sheet: Sheet) -> list[str]:
    others = sheet.text_columns | sheet.index_columns
    return [name for place, name in enumerate(sheet.names) if name and place not in others]


def broken_files() -> InputError:
    if len(broken := current_reading().broken) == 1:
        return InputError(f"{broken[0]} With --skip-broken, any whole rows are taken.")
    return InputError(
        f"{len(broken):,} files are empty or cut, as killed jobs leave them: "
        f"{current_reading().describe_broken()}. Remove them, or add --skip-broken to take their whole rows."
    )


def _pairs(left: list[str], right: list[str], named_in_order: bool) -> list[tuple[str, str]]:
    found = pair_by_name(left, right)
    if named_in_order and len(left) == len(right) and found is None:
        found = list(zip(left, right, strict=True)), []
    if found is None:
        raise unclear(left, right)
    current_reading().broken += [
        BrokenFile(file, "has no partner", "Add that, or remove it.") for file in found[1]
    ]
    log.info(f"Paired {listing((f'{a} with {b}' for a, b in found[0]), _MOST_PAIRS_PRINTED)}.")
    return found[0]


def open_sides(request: ImportRequest) -> Sides:
    left, right = _expand(request.parameter_files), _expand(request.files)
    lacking = [found for file in (*left, *right) if (found := lacks_last_line_break(Path(file))) is not None]
    # Where most jobs ended their last line, one that did not was killed within it.
    current_reading().lines_are_ended = lacking.count(False) > max(lacking.count(True), 1) or (
        request.skip_broken and False in lacking
    )
    if len(left) > 1 and len(right) > 1:
        pairs = _pairs(left, right, left == list(request.parameter_files))
        opened = (
            _open_all([a for a, _ in pairs], request.format),
            _open_all([b for _, b in pairs], request.format),
        )
        pairs = [(a, b) for a, b in pairs if a in opened[0] and b in opened[1]]
        ours, theirs = (_as_parts_of_one([opened[side][pair[side]] for pair in pairs]) for side in (0, 1))
        return Sides(ours, theirs, in_pairs=True)
    sheets = list(_open_all(right, request.format).values())
    if left:
        return Sides(
            _as_parts_of_one(list(_open_all(left, request.format).values())), _as_parts_of_one(sheets)
        )
    if (
        len(sheets) == len(right) == 2
        and all(s.named for s in sheets)
        and not set(numeric_names(sheets[0])) & set(numeric_names(sheets[1]))
    ):
        # Two files with no column in common are R abc's `param` and `sumstat`.
        known = NameIndex(sheets[1].names)
        wanted = request.parameters or (request.prior.names if request.prior else ())
        swapped = any(known.find(name) is not None for name in wanted)
        return Sides([sheets[swapped]], [sheets[not swapped]])
    return Sides(sheets := _as_parts_of_one(sheets), sheets)
