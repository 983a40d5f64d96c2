"""From whatever a simulator returns to the table's columns: by name where it has names, or else in order."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from hpcabc.arrays import Shape, Shapes, column_names, element_names, split_element
from hpcabc.cautions import Caution
from hpcabc.errors import InputError, listing
from hpcabc.job.loading import Job
from hpcabc.rows import Array
from hpcabc.simulators.protocol import RowFailure
from hpcabc.simulators.records import ArraysFound, LongerArray, read_records, room_for, with_room

_PLAIN = {float, int, np.float64}


class Record(list[tuple[str, Any]]):
    """Names with their values. Unlike a mapping, it has an order that means something."""


def record_of(output: Any, batched: bool) -> Record | Mapping[str, Any] | None:
    """None for an output without names."""
    if isinstance(output, Record | Mapping):
        return output
    if names := getattr(output, "_fields", None) or getattr(getattr(output, "dtype", None), "names", None):
        return Record(
            (name, getattr(output, name) if isinstance(output, tuple) else output[name]) for name in names
        )
    if isinstance(output, list | tuple):
        if not output or type(output[0]) in _PLAIN or not (batched or len(output) == 1):
            return None
        if record_of(output[0], False) is None:
            return None
        rows = [dict(record_of(row, False) or {}) for row in output]
        return Record((name, [row.get(name) for row in rows]) for name in rows[0])
    if dataclasses.is_dataclass(output):
        return Record((one.name, getattr(output, one.name)) for one in dataclasses.fields(output))
    if isinstance(output, SimpleNamespace):
        return Record(vars(output).items())
    if hasattr(output, "iloc"):  # pandas, whose default labels are positions
        named = any(isinstance(label, str) for label in output.keys())  # noqa: SIM118
        return Record((str(label), value) for label, value in output.items()) if named else None
    if names := getattr(output, "column_names", None) or getattr(
        output, "columns", None
    ):  # other data frames
        return Record((name, output[name]) for name in names)
    return {name: output[name] for name in output.keys()} if hasattr(output, "keys") else None  # noqa: SIM118


def numbers(value: Any) -> Array:
    try:
        return np.asarray(
            list(value) if getattr(value, "dtype", None) == np.dtype(object) else value, dtype=float
        )
    except (TypeError, ValueError) as error:
        raise RowFailure(f"the output is not an array of numbers: {error}") from None


def with_arrays(data: Any) -> Any:
    """Data from JSON or TOML, with each list of numbers as an array."""
    if isinstance(data, dict):
        return {name: with_arrays(part) for name, part in data.items()}
    if not isinstance(data, list):
        return data
    cells = np.array(data, dtype=object)
    if all(isinstance(cell, int | float | None) for cell in cells.flat):
        return np.array(data, dtype=float if None in cells else None)
    return list(map(with_arrays, data))


@dataclass(frozen=True)
class Expected:
    """What is known of the statistics."""

    names: list[str]  # empty until a summary has named them
    shapes: Shapes | None = None
    structure: Mapping[str, str] = field(default_factory=dict)
    max_records: Mapping[str, int] = field(default_factory=dict)
    stored_in_order: bool = False
    whose: str = "simulator"  # that returns them

    @staticmethod
    def of(job: Job, whose: str) -> "Expected":
        model = job.file.model
        return Expected(
            job.statistics(whose), job.shapes, model.structure, model.max_records, job.stored_in_order, whose
        )

    @property
    def only_array(self) -> str | None:
        """A set or series that is the only statistic may come without its name."""
        return min(self.structure) if len(self.structure) == 1 and self.names == [*self.structure] else None


class Outputs:
    def __init__(self, expected: Expected, batched: bool) -> None:
        self._names, self._shapes, self._batched = expected.names, expected.shapes, batched
        self._stored_in_order, self._whose = expected.stored_in_order, expected.whose
        self._structure, self._most = expected.structure, expected.max_records
        self.columns = column_names(self._names, self._shapes or {})
        self.warnings: list[Caution] = []

    def __call__(self, output: Any, rows: int) -> Array:
        if output is None:
            raise RowFailure(f"the {self._whose} returned None")
        lead = (rows,) if self._batched else ()
        if len(self._names) == 1 and self._structure and not self.is_named(output):
            return self._joined([output], lead)
        is_flat = not (lead or self._shapes or self._structure)
        if is_flat and type(output) in (dict, list, tuple):  # time counts for these
            values = [output.get(name) for name in self._names] if type(output) is dict else output
            if len(values) == len(self._names) and _PLAIN.issuperset(map(type, values)):
                return np.array(values, dtype=float)
        is_plain = type(output) is np.ndarray and not output.dtype.names
        if is_plain or (record := record_of(output, self._batched)) is None:
            return self._in_order(numbers(output), lead)
        by_name = record if isinstance(record, Mapping) else dict(record)
        values = [by_name[name] if name in by_name else self.element(by_name, name) for name in self._names]
        if missing := [name for name, value in zip(self._names, values, strict=True) if value is ...]:
            return self._unmatched(record, missing, lead)
        if isinstance(record, Record) and len(by_name) < len(record):
            raise InputError(
                f"The {self._whose} returned a name twice: {listing(name for name, _ in record)}. Rename one."
            )
        if self._stored_in_order and hasattr(output, "_fields") and list(by_name) != self._names:
            raise InputError(
                f"The simulator returns {listing(by_name)}, and this table's rows were stored in that order "
                f"under the names {listing(self._names)}, so they are wrong. Simulate into a new table."
            )
        return self._joined(values, lead)

    def is_named(self, output: Any) -> bool:
        """The only statistic may come bare, also as a data frame with a row for each record."""
        record = record_of(output, self._batched)
        is_frame = hasattr(output, "columns") and not self._batched
        return record is not None and (self._names[0] in dict(record) or not is_frame)

    def element(self, by_name: Mapping[str, Any], column: str) -> Any:
        """A job may name single elements of an array. Ellipsis stands for none."""
        name, index = split_element(column)
        try:
            return numbers(by_name[name])[(slice(None),) * self._batched + index]
        except (KeyError, IndexError):
            return ...

    def _own_shape(self, array: Array, lead: Shape) -> Shape:
        shape = array.shape[len(lead) :]
        return shape if math.prod(shape) != 1 else ()

    def _unmatched(self, record: Record | Mapping[str, Any], missing: list[str], lead: Shape) -> Array:
        pairs = list(record.items() if isinstance(record, Mapping) else record)
        if isinstance(record, Record) and len(missing) == len(self._names) == len(pairs):
            warning = Caution("unmatched_outputs", outputs=[name for name, _ in pairs], names=[*self._names])
            self.warnings[:] = self.warnings or [warning]
            return self._joined([value for _, value in pairs], lead)
        shapes = {str(name): self._own_shape(np.asarray(value, dtype=object), lead) for name, value in pairs}
        raise InputError(
            f"The {self._whose} returned no '{missing[0]}', only {listing(column_names(shapes, shapes))}. "
            "Make its names and the statistics in [model] agree. An array needs only its own name there."
        )

    def _joined(self, values: list[Any], lead: Shape) -> Array:
        if not (lead or self._shapes or self._structure) and all(type(value) in _PLAIN for value in values):
            return np.array(values, dtype=float)
        arrays, shapes = {}, {}
        for name, value in zip(self._names, values, strict=True):
            array = arrays[name] = (
                self._records(name, value, lead) if name in self._structure else numbers(value)
            )
            if array.shape[: len(lead)] != lead and array.size != lead[0]:
                raise InputError(
                    f"The {self._whose} returned shape {array.shape} for '{name}', in a batch of "
                    f"{lead[0]} rows. Give each statistic a value, or an array, for each row."
                )
            if array.size != math.prod(lead) or name in self._structure:
                shapes[name] = array.shape[len(lead) :]
        if shapes != (self._shapes or {}):
            self._refuse(shapes, arrays)
        return np.concatenate([array.reshape(*lead, -1) for array in arrays.values()], axis=-1)

    def _records(self, name: str, value: Any, lead: Shape) -> Array:
        """Padded to the table's length; or else to the length that a table would need."""
        known, most = (self._shapes or {}).get(name), self._most.get(name)
        rows = read_records(name, value, lead, known)
        room = known[0] if known else most or rows.shape[1]
        if min(rows.shape[1], most or math.inf) > room:
            room = room_for(rows.shape[1], most)
        padded = with_room(rows, room, most)
        return padded if lead else padded[0]

    def _refuse(self, shapes: Shapes, arrays: dict[str, Array]) -> None:
        changed = {name for name in arrays if shapes.get(name) != (self._shapes or {}).get(name)}
        if self._shapes and changed <= self._structure.keys() & self._shapes.keys():
            raise LongerArray(shapes)
        for name, array in arrays.items():
            if not np.isfinite(array).any():  # which may stand for an array that could not be made
                raise RowFailure(f"the statistic '{name}' is empty, NaN or infinite")
        if self._shapes is None:
            raise ArraysFound(shapes)
        name = min(changed - self._structure.keys() or changed)
        found, wanted = (
            f"shape {one[name]}" if name in one else "one number" for one in (shapes, self._shapes)
        )
        raise InputError(
            f"The {self._whose} returned {found} for '{name}', where the table has {wanted}. Make it the "
            "same in every row, by padding or binning it, or declare it a set or a series with structure in "
            "[model]."
        )

    def _in_order(self, values: Array, lead: Shape) -> Array:
        expected = (*lead, len(self.columns))
        if values.shape == expected:
            return values
        if np.squeeze(values).shape == tuple(size for size in expected if size != 1):
            return values.reshape(expected)
        if values.size == 1 and not np.isfinite(values).any():
            raise RowFailure(f"the {self._whose} returned NaN or infinity")
        raise InputError(
            f"The {self._whose} returned shape {values.shape}, but [model] names {len(self.columns)} "
            f"statistics ({listing(self.columns)}), which needs {expected}. Make them agree, or return an "
            f"array under its name to get {element_names(self._names[0], (1,))[0]} and so on."
        )
