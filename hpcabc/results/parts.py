"""The posteriors of very many observations. They lie on disk in parts, and are read as they are needed."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, overload

import numpy as np

from hpcabc.results import spreadsheets
from hpcabc.results.posterior import SAMPLE_ARRAYS, Posterior
from hpcabc.rows import Array

ARRAYS = (*SAMPLE_ARRAYS, "draws")
Categories = dict[str, list[list[Any]]]
_IN_FULL = 20  # checks of the first observations, and of the first that do not fit
_SHARED = (
    "warnings",
    "warning_kinds",
    "settled",
    "missing",
    "misfit",
    "set_aside",
    "distances",
    "unlike_a_row",
)


def recoded(codes: Array, name: str, old: Categories, new: Categories) -> Array:
    """A parameter's values, where its categories have other codes."""
    if name not in old or name not in new:
        return codes
    by_value = {value: code for code, value in new[name]}
    own, others = np.transpose([(code, by_value[value]) for code, value in old[name]])
    return others[np.abs(codes[:, None] - own).argmin(axis=1)]


def as_bytes(text: str) -> Array:
    return np.frombuffer(text.encode(errors="replace"), np.uint8)


def _shortened(values: Array) -> Array:
    return values[:1] if np.array_equal(values[1:], values[:-1], equal_nan=True) else values


@dataclass(frozen=True)
class Part:
    """Some observations, as a result's files have them. Texts are arrays of bytes."""

    sizes: Array  # for each observation, the rows of its sample and of its draws
    arrays: dict[str, Array]  # one whose rows are all alike has only the first
    entries: Array  # of summary.json, one on each line
    draws_csv: Array
    observations_csv: Array

    @staticmethod
    def of(posteriors: Sequence[Posterior], categories: Categories) -> "Part":
        entries = [one.summary() for one in posteriors]
        first = posteriors[0]
        columns = len(
            spreadsheets.observation_columns(first.parameter_names, categories, first.scenario_names)
        )
        rows = (spreadsheets.safe(spreadsheets.observation_row(entry, columns)) for entry in entries)
        return Part(
            np.array([(len(one.weights), len(one.draws)) for one in posteriors]),
            {name: _shortened(np.concatenate([getattr(one, name) for one in posteriors])) for name in ARRAYS},
            as_bytes("\n".join(json.dumps(entry, ensure_ascii=False) for entry in entries)),
            as_bytes(
                "".join(spreadsheets.rows_of(one.name, one.labelled_draws().values()) for one in posteriors)
            ),
            as_bytes(spreadsheets.as_text(rows)),
        )

    @property
    def totals(self) -> list[int]:
        """Its observations, the rows of its samples and of its draws, and the bytes of its entries."""
        return [len(self.sizes), *self.sizes.sum(axis=0).tolist(), len(self.entries)]

    def array(self, name: str) -> Array:
        values = self.arrays[name]
        return np.broadcast_to(values, (self.sizes[:, int(name == "draws")].sum(), *values.shape[1:]))

    def posteriors(self, parameter_names: list[str], categories: Categories) -> list[Posterior]:
        ends = self.sizes.cumsum(axis=0)[:-1]
        split = {name: np.split(self.array(name).copy(), ends[:, int(name == "draws")]) for name in ARRAYS}
        return [
            Posterior.from_summary(
                json.loads(line), parameter_names, categories, {name: split[name][at] for name in ARRAYS}
            )
            for at, line in enumerate(self.entries.tobytes().split(b"\n"))
        ]


class PartReader(Protocol):
    def part(self, number: int) -> Part: ...

    def entries(self, number: int) -> Array: ...


class _Brief(Mapping[str, Any]):
    """An observation's checks, all of which but its name it shares with others."""

    __slots__ = ("_name", "_shared")

    def __init__(self, name: str, shared: dict[str, Any]) -> None:
        self._name, self._shared = name, shared

    def __getitem__(self, key: str) -> Any:
        return self._name if key == "name" else self._shared[key]

    def __iter__(self) -> Iterator[str]:
        return iter(["name", *self._shared])

    def __len__(self) -> int:
        return 1 + len(self._shared)


def _shared(entry: dict[str, Any]) -> dict[str, Any]:
    found = {key: entry[key] for key in _SHARED if key in entry}
    found |= {"kept": entry["kept"], "error": entry.get("error"), "observed": {}}
    found["settling"] = {key: value for key, value in entry["settling"].items() if key != "divergence"}
    choice = entry.get("auto", {})
    return found | {"auto": {key: choice[key] for key in ("method", "distance", "kernel") if key in choice}}


@dataclass(eq=False)
class PosteriorsOnDisk(Sequence[Posterior]):
    reader: PartReader
    sizes: Array  # each part's totals
    parameter_names: list[str]
    categories: Categories
    attributes: dict[str, Any] = field(default_factory=dict)  # that each posterior is given
    _last: tuple[int, list[Posterior]] = (-1, [])

    def __len__(self) -> int:
        return int(self.sizes[:, 0].sum())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": (-1, [])}

    def _of_part(self, number: int) -> list[Posterior]:
        if self._last[0] != number:
            self._last = number, self.reader.part(number).posteriors(self.parameter_names, self.categories)
            for posterior in self._last[1]:
                vars(posterior).update(self.attributes)
        return self._last[1]

    @overload
    def __getitem__(self, key: int) -> Posterior: ...

    @overload
    def __getitem__(self, key: slice) -> list[Posterior]: ...

    def __getitem__(self, key: int | slice) -> Posterior | list[Posterior]:
        if isinstance(places := range(len(self))[key], range):
            return [self[place] for place in places]
        number = int(np.searchsorted(ends := self.sizes[:, 0].cumsum(), places, side="right"))
        return self._of_part(number)[places - ends[number]]

    def __iter__(self) -> Iterator[Posterior]:
        return itertools.chain.from_iterable(map(self._of_part, range(len(self.sizes))))

    def lines(self) -> Iterator[bytes]:
        for number in range(len(self.sizes)):
            yield from self.reader.entries(number).tobytes().split(b"\n")

    def checks(self) -> list[Mapping[str, Any]]:
        """In little room: most have only what is needed to count them."""
        found, known, misfits = list[Mapping[str, Any]](), dict[str, dict[str, Any]](), 0
        for entry in map(json.loads, self.lines()):
            misfits += bool(entry.get("misfit"))
            if len(found) < _IN_FULL or (entry.get("misfit") and misfits <= _IN_FULL):
                found.append({"parameter_names": self.parameter_names, "error": None} | entry)
            else:
                found.append(_Brief(entry["name"], known.setdefault(repr(own := _shared(entry)), own)))
        return found
