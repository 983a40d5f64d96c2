"""posterior.zarr: the samples and draws of all observations, end to end."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.cautions import kind_in_old_file
from hpcabc.errors import InputError
from hpcabc.results.parts import ARRAYS, Part, PosteriorsOnDisk
from hpcabc.results.posterior import SAMPLE_ARRAYS, Posterior, Simulated
from hpcabc.results.record import FitRecord
from hpcabc.results.result import Averaged, Choice, Result
from hpcabc.rows import Array
from hpcabc.table.chunks import create_array
from hpcabc.table.header import check_version

# Version 1 describes every observation in its attributes, which have to be read all at once.
MOST_IN_VERSION_1, FORMAT_VERSION = 2000, 2
# A result of up to so many observations is returned in memory, as `read_samples` would give it.
MOST_READ = ContextVar("most_read", default=MOST_IN_VERSION_1)
_CHUNK_VALUES = 1_000_000
_OWNERS = {"observation": 0, "draw_observation": 1}  # and the column of a part's sizes that each repeats by


@contextmanager
def damage_reported(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, RuntimeError, FileNotFoundError) as error:
        raise InputError(f"The result in {folder} is damaged ({error}). Run its command again.") from None


def upgraded(entry: dict[str, Any]) -> dict[str, Any]:
    """Releases before 0.3 stored warnings, and the remedy for an unsettled result, only as sentences."""
    if "warning_kinds" in entry:
        return entry
    if settling := entry.get("details", entry).get("settling"):
        reason = f"not settled: {settling['reason']}. "
        settling["remedy"] = next(
            (text.partition(reason)[2] for text in entry["warnings"] if reason in text), ""
        )
    return entry | {"warning_kinds": list(map(kind_in_old_file, entry["warnings"]))}


class _Appender:
    """It fills an array of so many rows, a whole chunk at a time."""

    def __init__(self, group: Any, name: str, rows: int, *dimensions: str) -> None:
        self._settings, self._rows = (group, name, dimensions), rows
        self._array: Any = None
        self._waiting, self._done = list[Array](), 0

    def add(self, values: Array) -> None:
        if self._array is None and (len(values) or not self._rows):
            (group, name, dimensions), shape = self._settings, (self._rows, *values.shape[1:])
            chunk_rows = max(1, min(self._rows, _CHUNK_VALUES // max(1, math.prod(shape[1:]))))
            self._array = create_array(group, name, shape, chunk_rows, dimensions, dtype=values.dtype)
        if not values.size:
            return
        self._waiting.append(values)
        count = sum(map(len, self._waiting))
        if ready := count if self._done + count == self._rows else count - count % self._array.chunks[0]:
            joined = np.concatenate(self._waiting)
            self._array[self._done : self._done + ready] = joined[:ready]
            self._waiting, self._done = [joined[ready:].copy()], self._done + ready


def write_samples(path: Path, result: Result, sizes: Array, parts: Iterable[Part]) -> None:
    """`sizes` are as in `PosteriorsOnDisk`, and it can be read back in the same parts."""
    import zarr  # not at the top: only rank 0 needs it, and not before the end

    is_large, (_, samples, draws, text) = len(result) > MOST_IN_VERSION_1, sizes.sum(axis=0).tolist()
    attributes: dict[str, Any] = {
        "format_version": FORMAT_VERSION if is_large else 1,
        "parameter_names": result.parameter_names,
        "statistic_names": result.simulated.statistic_names,
        "settings": result.settings,
        "rounds": len(result.rounds),
    }
    if isinstance(result, Averaged):
        attributes |= {"scenarios": result.scenario_names, "choice": result.choice.summary()}
    if is_large:
        attributes |= {"parts": sizes.tolist(), "categories": result.categories}
    else:
        attributes["observations"] = [posterior.description() for posterior in result]
    group = zarr.create_group(path, attributes=attributes, zarr_format=3)
    arrays = {
        name: _Appender(group, name, samples, "sample", "parameter")
        for name in (*SAMPLE_ARRAYS, "observation")
    }
    arrays |= {
        name: _Appender(group, name, draws, "draw", "parameter") for name in ("draws", "draw_observation")
    }
    entries, first = _Appender(group, "entries", text, "byte"), 0
    for part in parts:
        for name in ARRAYS:
            arrays[name].add(part.array(name))
        for name, column in _OWNERS.items():
            arrays[name].add(np.repeat(first + np.arange(len(part.sizes)), part.sizes[:, column]))
        if is_large or result.on_disk:
            entries.add(part.entries)
        first += len(part.sizes)
    for kind, values in (
        ("parameter", result.simulated.parameters),
        ("statistic", result.simulated.statistics),
    ):
        _Appender(group, f"table_{kind}s", len(values), "table_row", kind).add(values)


@dataclass(frozen=True)
class ZarrParts:
    path: Path
    sizes: Array

    def _read(self, name: str, number: int, column: int) -> Array:
        import zarr

        stop = self.sizes[: number + 1, column].sum()
        with damage_reported(self.path.parent):
            return np.asarray(
                zarr.open_array(self.path / name, mode="r")[stop - self.sizes[number, column] : stop]
            )

    def entries(self, number: int) -> Array:
        return self._read("entries", number, 3)

    def part(self, number: int) -> Part:
        """Without its rows of the CSV files."""
        first, count = self.sizes[:number, 0].sum(), self.sizes[number, 0]
        owners = (self._read(name, number, 1 + column) - first for name, column in _OWNERS.items())
        sizes = np.column_stack([np.bincount(own, minlength=count) for own in owners])
        arrays = {name: self._read(name, number, 1 + (name == "draws")) for name in ARRAYS}
        return Part(sizes, arrays, entries := self.entries(number), entries[:0], entries[:0])


def _on_disk(path: Path, attributes: dict[str, Any]) -> PosteriorsOnDisk:
    reader = ZarrParts(path.absolute(), np.array(attributes["parts"]))
    return PosteriorsOnDisk(reader, reader.sizes, attributes["parameter_names"], attributes["categories"])


def _held(group: Any, descriptions: list[dict[str, Any]]) -> list[Posterior]:
    def by_observation(name: str, owner: str) -> list[Any]:
        return np.split(
            _whole(group[name]), np.searchsorted(_whole(group[owner]), range(1, len(descriptions)))
        )

    parts = {name: by_observation(name, "observation") for name in SAMPLE_ARRAYS}
    parts["draws"] = by_observation("draws", "draw_observation")
    return [
        Posterior(**upgraded(description), **{name: pieces[place] for name, pieces in parts.items()})
        for place, description in enumerate(descriptions)
    ]


def _whole(array: Any) -> Array:
    return array[...] if array.size else np.zeros(array.shape, array.dtype)


def read_samples(path: Path) -> Result:
    import zarr

    group: Any = zarr.open_group(path, mode="r")
    attributes = group.attrs.asdict()
    check_version(attributes["format_version"], FORMAT_VERSION, path)
    for name, array in group.arrays():
        if array.size and sum(1 for file in (path / name / "c").rglob("*") if file.is_file()) < array.nchunks:
            raise ValueError(f"part of '{name}' is missing")
    is_large = attributes["format_version"] > 1
    posteriors = _on_disk(path, attributes) if is_large else _held(group, attributes["observations"])
    rows = _whole(group["table_parameters"]), _whole(group["table_statistics"])
    rounds = [read_samples(path / f"round-{number + 1}") for number in range(attributes["rounds"])]
    simulated = Simulated(attributes["statistic_names"], *rows)
    record = FitRecord.from_settings(attributes["settings"])
    if not (names := attributes.get("scenarios")):
        return Result(posteriors, simulated, record, rounds)
    scenarios = {name: read_samples(path / f"scenario-{number}") for number, name in enumerate(names, 1)}
    return Averaged(
        posteriors, simulated, record, choice=Choice.from_summary(attributes["choice"]), scenarios=scenarios
    )
