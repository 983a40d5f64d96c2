"""A column of R's is read by what its class means, or is refused by that name."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpcabc.formats.decoding import decoded
from hpcabc.formats.names import require_distinct

# Classes whose stored numbers are the values themselves.
_PLAIN = {
    "AsIs",
    "ts",
    "table",
    "matrix",
    "array",
    "numeric",
    "integer",
    "double",
    "logical",
    "mcmc",
    "noquote",
}
_PLAIN |= {"difftime", "units", "labelled", "haven_labelled", "character"}


def _filled(values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values)
    if array.dtype.kind in "SO" and any(isinstance(cell, bytes) for cell in array.ravel()):
        return np.array(decoded(array.ravel(), "Text in R's file"), dtype=object).reshape(array.shape)
    return array


def _refused(kind: str, rows: int) -> np.ndarray:
    """As text, it is left out unless it is chosen, and then this is the reason given."""
    return np.full(rows, f"values of R's class {kind}", dtype=object)


def _integer64(values: Any, _attributes: Mapping[str, Any]) -> Any:
    """bit64 keeps each integer in the bits of a double."""
    whole = np.ascontiguousarray(np.ma.getdata(values), float).view(np.int64)
    numbers = np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
    return values.copy(data=numbers) if hasattr(values, "coords") else numbers


def _without_missing_codes(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """SPSS marks missing values by codes such as -99, which haven keeps beside the column."""
    numbers, (low, high) = _filled(values).astype(float), attributes.get("na_range", (np.nan, np.nan))
    is_code = np.isin(numbers, attributes.get("na_values", ())) | ((low <= numbers) & (numbers <= high))
    return np.where(is_code, np.nan, numbers)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    levels = np.array([None, *_filled(attributes["levels"])], dtype=object)
    return levels[np.nan_to_num(_filled(codes)).astype(int)]


def _columns(name: str, value: Any, rows: int) -> Iterator[tuple[str, Any]]:
    """A matrix or a data frame within a data frame gives several, named as R prints them."""
    if hasattr(value, "columns"):
        yield from ((f"{name}.{inner}", column.to_numpy()) for inner, column in value.items())
    elif isinstance(value, list | Mapping) or np.ndim(value) not in (1, 2):
        yield name, _refused("list" if isinstance(value, list | Mapping) else "array", rows)
    elif (array := _filled(value)).size == len(array):
        yield name, array.ravel()
    else:
        labels = value.coords.get(value.dims[1]) if hasattr(value, "coords") else None
        inner = (
            range(1, array.shape[1] + 1)
            if labels is None or value.dims[1] not in value.coords
            else labels.values
        )
        yield from ((f"{name}.{label}", column) for label, column in zip(inner, array.T, strict=True))


def _data_frame(content: Any, attributes: Mapping[str, Any]) -> Any:
    import pandas as pd

    require_distinct(list(map(str, _filled(attributes["names"]))), "A data frame")
    labels = attributes["row.names"]
    is_count = np.ma.is_masked(labels)  # R stores 1 to n as (NA, -n)
    index = pd.RangeIndex(1, abs(labels[1]) + 1) if is_count else _filled(labels)
    names = map(str, _filled(attributes["names"]))
    found = [
        one
        for name, value in zip(names, content.values(), strict=True)
        for one in _columns(name, value, len(index))
    ]
    require_distinct([name for name, _ in found], "A data frame")
    return pd.DataFrame(dict(found), index=index)


def _any_class(value: Any, attributes: Mapping[str, Any]) -> Any:
    classes = list(map(str, attributes["class"]))
    for kind, read in (("data.frame", _data_frame), ("integer64", _integer64), ("factor", _factor)):
        if kind in classes and "nanotime" not in classes:
            return read(value, attributes)
    if {"na_values", "na_range"} & attributes.keys() and np.asarray(value).dtype.kind in "fi":
        return _without_missing_codes(value, attributes)
    if isinstance(value, list | Mapping) or (
        _PLAIN & set(classes) and not {"Date", "POSIXct"} & set(classes)
    ):
        return value
    return _refused(classes[0], np.size(value))


class EveryClass(dict[str | bytes, Any]):
    def get(self, _key: Any, _default: Any = None) -> Any:
        return _any_class
