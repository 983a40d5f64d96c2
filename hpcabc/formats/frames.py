"""Tables from data frames and arrays, and what the readers of binary files share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError, listing, suggestion
from hpcabc.formats.decoding import decoded
from hpcabc.formats.names import clean, require_distinct
from hpcabc.formats.reading import BrokenFile
from hpcabc.formats.sheet import Batch, Sheet
from hpcabc.rows import Array, split

BATCH_VALUES = 2_000_000


def unreadable(path: Path, kind: str, error: Exception) -> InputError:
    return BrokenFile(
        path, f"cannot be read as {kind} ({error})", "Check that it is whole, or save it as CSV."
    )


def _label(value: Any) -> str:
    if value is None or str(value) in ("nan", "<NA>"):
        return ""
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value)


def as_batch(
    origin: str, names: Sequence[str], columns: Mapping[int, Any], numbers: Sequence[int], label: int | None
) -> Batch:
    rows = len(next(iter(columns.values())))
    values = np.empty((rows, len(numbers)))
    for place, column in enumerate(numbers):
        try:
            if (
                kind := np.asarray(columns[column]).dtype
            ).kind in "cmMV":  # NumPy would make numbers of these
                raise TypeError(f"it holds {kind}")
            values[:, place] = columns[column]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{origin}: column '{names[column]}' is not numeric ({error}). Leave it out."
            ) from None
    values[np.isnan(values)] = np.nan  # R's NA is a kind of NaN that makes NumPy warn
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
        for start, stop in split((0, len(columns[0][1])), 1 + BATCH_VALUES // len(names)):
            yield as_batch(origin, names, {at: columns[at][1][start:stop] for at in wanted}, numbers, label)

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
    if np.ma.isMaskedArray(value) and not value.dtype.names:
        value = np.ma.filled(value.astype(float if value.dtype.kind in "fiub" else object), np.nan)
    try:
        array = np.atleast_1d(np.asanyarray(value))
    except ValueError:
        raise InputError(
            f"The rows of '{name}' differ in length. Give one array of rows by columns."
        ) from None
    if array.dtype.names:
        return [column for field in array.dtype.names for column in object_columns(array[field], field)]
    if array.dtype.kind == "S":
        array = np.reshape(decoded(array.ravel().tolist(), f"'{name}'"), array.shape)
    if array.ndim > 2:
        raise InputError(f"'{name}' has {array.ndim} dimensions. Give rows by columns.")
    return (
        [(name, array)]
        if array.ndim == 1
        else [(f"{name}{at + 1}", array[:, at]) for at in range(array.shape[1])]
    )


def pick_objects(objects: Mapping[str, Any], members: str | None, path: Path) -> Sheet:
    """An archive's objects side by side: all of them, or those named after a colon."""
    chosen = members.split("+") if members else list(objects)
    for member in chosen:
        if member not in objects:
            raise InputError(f"{path} holds no '{member}'. {suggestion(member, objects)}")
    try:
        columns = object_columns({member: objects[member] for member in chosen}, "")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError:  # a list whose parts differ in length
        columns = [("", np.zeros(0)), ("", np.zeros(1))]
    if len({len(values) for _, values in columns}) > 1 or len(dict(columns)) < len(columns):
        raise InputError(
            f"{path} holds objects that do not form one table: {listing(chosen)}. Name those to read "
            f"side by side after a colon, as in {path.name}:{'+'.join(chosen[:2])}."
        )
    first = objects[chosen[0]]
    is_bare = type(first) is np.ndarray and not first.dtype.names
    numbered = is_bare and (len(chosen) == 1 or all(np.ndim(objects[member]) == 2 for member in chosen))
    return replace(columns_sheet(str(path), columns), numbered=numbered)
