"""Tables in binary files: R's .rds and .rda, Parquet, NumPy and Excel."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError, listing, suggestion
from hpcabc.formats.decoding import require_file
from hpcabc.formats.names import clean, require_distinct
from hpcabc.formats.sheet import Batch, Sheet
from hpcabc.rows import Array, split

_BATCH_VALUES = 2_000_000


def _unreadable(path: Path, kind: str, error: Exception) -> InputError:
    return InputError(
        f"{path} cannot be read as {kind} ({error}). Check that it is whole, or save it as CSV."
    )


def _label(value: Any) -> str:
    if value is None or str(value) in ("nan", "<NA>"):
        return ""
    return (
        str(int(value))
        if isinstance(value, float | np.floating) and value.is_integer()
        else clean(str(value))
    )


def _as_batch(
    origin: str, names: Sequence[str], columns: Mapping[int, Any], numbers: Sequence[int], label: int | None
) -> Batch:
    rows = len(next(iter(columns.values())))
    values = np.empty((rows, len(numbers)))
    for place, column in enumerate(numbers):
        try:
            values[:, place] = columns[column]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{origin}: column '{names[column]}' is not numeric ({error}). Leave it out."
            ) from None
    return values, None if label is None else np.array(
        [_label(value) for value in columns[label]], dtype=object
    )


def columns_sheet(origin: str, columns: Sequence[tuple[str, Array]], *, named: bool = True) -> Sheet:
    names = [clean(name) for name, _ in columns]
    require_distinct(names, origin)
    if len({len(values) for _, values in columns}) != 1:
        raise InputError(f"{origin}: its columns differ in length, or there are none. Save one table in it.")

    def read(numbers: Sequence[int], label: int | None) -> Iterator[Batch]:
        wanted = [*numbers, *([] if label is None else [label])]
        for start, stop in split((0, len(columns[0][1])), 1 + _BATCH_VALUES // len(names)):
            yield _as_batch(origin, names, {at: columns[at][1][start:stop] for at in wanted}, numbers, label)

    text = frozenset(place for place, (_, values) in enumerate(columns) if values.dtype.kind not in "fiub")
    return Sheet(origin, names, read, text, named)


def object_columns(value: Any, name: str) -> list[tuple[str, Array]]:
    """The columns of a data frame, a matrix with or without names, a vector, or a mapping of these."""
    if isinstance(value, Mapping):
        return [column for key, item in value.items() for column in object_columns(item, str(key))]
    if hasattr(value, "to_pandas") and getattr(value, "ndim", 0) == 2:  # an R matrix with names
        value = value.to_pandas()
    if hasattr(value, "columns"):
        series = [value.iloc[:, place] for place in range(value.shape[1])]
        return [
            (
                str(one.name),
                one.to_numpy(float, na_value=np.nan) if one.dtype.kind in "fiub" else one.to_numpy(object),
            )
            for one in series
        ]
    array = np.atleast_1d(
        np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asanyarray(value)
    )
    if array.dtype.names:
        return [column for field in array.dtype.names for column in object_columns(array[field], field)]
    if array.ndim > 2:
        raise InputError(f"'{name}' has {array.ndim} dimensions. Give rows by columns.")
    return (
        [(name, array)]
        if array.ndim == 1
        else [(f"{name}{at + 1}", array[:, at]) for at in range(array.shape[1])]
    )


def _pick(objects: Mapping[str, Any], members: str | None, path: Path) -> Sheet:
    """An archive's objects side by side: all of them, or those named after a colon."""
    chosen = members.split("+") if members else list(objects)
    for member in chosen:
        if member not in objects:
            raise InputError(f"{path} holds no '{member}'. {suggestion(member, objects)}")
    columns = object_columns({member: objects[member] for member in chosen}, "")
    if len({len(values) for _, values in columns}) > 1 or len(dict(columns)) < len(columns):
        raise InputError(
            f"{path} holds objects that do not form one table: {listing(chosen)}. Name those to read "
            f"side by side after a colon, as in {path.name}:{'+'.join(chosen[:2])}."
        )
    return columns_sheet(str(path), columns)


def read_r_objects(path: Path) -> dict[str, Any]:
    import rdata

    require_file(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about R classes that mean nothing to a table
            if path.suffix.lower() != ".rds":
                return {str(name): value for name, value in rdata.read_rda(path).items()}
            content = rdata.read_rds(path)
    except Exception as error:
        raise _unreadable(path, "R data", error) from None
    return (
        {str(name): value for name, value in content.items()}
        if isinstance(content, dict)
        else {path.stem: content}
    )


def open_r(path: Path, members: str | None = None) -> Sheet:
    return _pick(read_r_objects(path), members, path)


def open_numpy(path: Path, members: str | None = None) -> Sheet:
    require_file(path)
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if not isinstance(content, np.ndarray):
            with content:
                return _pick(dict(content), members, path)
    except InputError:
        raise
    except Exception as error:
        raise _unreadable(path, "NumPy arrays of numbers", error) from None
    shape = columns_sheet(str(path), object_columns(content[:1], "V"), named=bool(content.dtype.names))

    def read(numbers: Sequence[int], label: int | None) -> Iterator[Batch]:
        for start, stop in split((0, len(content)), 1 + _BATCH_VALUES // len(shape.names)):
            # A new mapping for each batch, or every page read would stay resident.
            part = np.load(path, mmap_mode="r")[start:stop]
            yield from columns_sheet(str(path), object_columns(part, "V")).read(numbers, label)

    return Sheet(shape.origin, shape.names, read, shape.text_columns, shape.named)


def open_parquet(path: Path) -> Sheet:
    import pyarrow as pa
    from pyarrow import parquet, types

    require_file(path)
    try:
        schema = parquet.read_schema(path)
    except (pa.ArrowException, OSError) as error:
        raise _unreadable(path, "Parquet", error) from None
    names = ["" if name.startswith("__index_level_") else clean(name) for name in schema.names]
    require_distinct(names, str(path))

    def read(numbers: Sequence[int], label: int | None) -> Iterator[Batch]:
        wanted = [*numbers, *([] if label is None else [label])]
        try:
            with parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
                for batch in file.iter_batches(
                    1 + _BATCH_VALUES // len(names), columns=[schema.names[at] for at in wanted]
                ):
                    columns = {at: batch[schema.names[at]].to_numpy(zero_copy_only=False) for at in wanted}
                    yield _as_batch(str(path), names, columns, numbers, label)
        except (pa.ArrowException, OSError) as error:
            raise _unreadable(path, "Parquet", error) from None

    numeric = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal, types.is_null)
    text = frozenset(
        place for place, kind in enumerate(schema.types) if not any(test(kind) for test in numeric)
    )
    return Sheet(str(path), names, read, text)


def workbook_text(path: Path, sheet_name: str | None = None) -> str:
    """A workbook's one filled sheet as tab-separated text, so that it is read like any other."""
    import openpyxl

    require_file(path)
    try:
        book = openpyxl.load_workbook(path, data_only=True)
    except Exception as error:
        raise _unreadable(path, "an Excel workbook", error) from None
    sheets = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    filled = {
        title: rows for title, rows in sheets.items() if any(v is not None for row in rows for v in row)
    }
    if sheet_name is None and len(filled) == 1:
        sheet_name = next(iter(filled))
    if sheet_name not in filled:
        raise InputError(
            f"{path} has the filled sheets: {listing(filled) or 'none'}. Name one, as in {path.name}:SHEET."
        )

    def cell(value: Any) -> str:
        return (
            '"{}"'.format(" ".join(value.split()).replace('"', '""'))
            if isinstance(value, str)
            else str(value)
        )

    return "".join("\t".join("" if v is None else cell(v) for v in row) + "\n" for row in filled[sheet_name])
