"""A table as its readers see it: one snapshot of which rows are stored."""

import copy
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.display import Displayed, TextTable
from hpcabc.errors import InputError, listing
from hpcabc.patience import Patience
from hpcabc.rows import Rows, Span, count, split, subtract, union
from hpcabc.table.ledger import BlockState, Lanes, state_digest
from hpcabc.table.store import Store

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Segment:
    """Consecutive stored rows within one block."""

    state: BlockState
    span: Span


class Table(Displayed):
    """A reference table on disk. Its public part is `path`, `len()`, the names, `complete`,
    `provenance` and `to_pandas()`; zarr, xarray and Dask open `path` directly.

    >>> import hpcabc
    >>> job = {
    ...     "model": {"simulator": "infinite_sites"},
    ...     "prior": {"theta": {"distribution": "uniform", "low": 0, "high": 10}},
    ...     "table": {"simulations": 5000},
    ...     "observed": {"segregating_sites": 10},
    ... }
    >>> print(hpcabc.simulate(job, "table.zarr"))  # doctest: +ELLIPSIS
    /.../table.zarr: 5,000 of 5,000 rows.
      parameters (1): theta
      statistics (1): segregating_sites
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._look(path)

    def _look(self, path: str | os.PathLike[str]) -> None:
        self.blocks = Store(path).ledger.blocks()
        # Opened after the listing, so that the arrays are at least as long as any record says.
        self.store = Store(path)
        self.header, self._rows = self.store.header, self.store.rows
        self.path: Path = self.store.path
        self.parameter_names = self.header.parameter_names
        self.statistic_names = self.header.statistic_names
        self.model_names = self.header.model_names
        stored = [span for state in self.blocks.values() for span in state.stored]
        self.missing = subtract([(0, len(self))], stored)

    def __len__(self) -> int:
        return self._rows

    def first(self, rows: int) -> "Table":
        """The same table, as if it ended after so many rows."""
        part = copy.copy(self)
        part._rows = min(rows, len(self))
        part.missing = subtract(self.missing, [(len(part), len(self))])
        return part

    def __fspath__(self) -> str:
        return str(self.path)

    def _parts(self) -> list[str | TextTable]:
        kinds = {
            "parameter": self.parameter_names,
            "statistic": self.statistic_names,
            "model": self.model_names,
        }
        named = (f"  {kind}s ({len(names)}): {listing(names)}" for kind, names in kinds.items() if names)
        return [f"{self.path}: {self.finished:,} of {len(self):,} rows.", *named]

    @property
    def complete(self) -> bool:
        """Whether every row is there."""
        return not self.missing

    @property
    def finished(self) -> int:
        return len(self) - count(self.missing)

    @property
    def provenance(self) -> dict[str, Any]:
        """The job, seeds and software that made it, or the files that it came from."""
        return self.header.to_attributes()

    @property
    def digest(self) -> str:
        return state_digest(self.blocks)

    def describe_missing(self) -> str:
        spans = listing((f"{start:,} to {stop - 1:,}" for start, stop in self.missing), 4)
        return f"{count(self.missing):,} of its {len(self):,} rows are missing (rows {spans})"

    def require_complete(self, alternative: str = "") -> None:
        patience = Patience(self.path)
        while self.missing and patience.waited(elsewhere=False):
            self._look(self.path)
        if self.missing:
            raise InputError(
                f"{self.path} is unfinished: {self.describe_missing()}. "
                f"Run {self.header.command} to finish it{alternative}."
            )

    def _fair_rows(self, lanes: Lanes) -> list[Span]:
        """Each lane up to its first gap. What finished beyond a gap did so by being quick."""
        if not self.missing:
            return [(0, len(self))]
        first_gap: dict[int, int] = {}
        for gap in self.missing:
            for start, _ in split((gap[0], min(gap[1], gap[0] + lanes.parts * lanes.stripe)), lanes.stripe):
                first_gap.setdefault(start // lanes.stripe % lanes.parts, start)
        ends = [first_gap.get(lane, len(self)) for lane in range(lanes.parts)]
        return union(span for lane, end in enumerate(ends) for span in lanes.rows_of(lane, end))

    def segments(self, *, partial: bool = False) -> list[Segment]:
        if not partial:
            self.require_complete(", or add --partial to use what is there")
        spans = max(map(self._fair_rows, self.store.ledger.lanes()), key=count)
        size = self.store.block_size
        return [Segment(self.blocks[part[0] // size], part) for span in spans for part in split(span, size)]

    def read_all(self, *, partial: bool = False) -> Iterator[Rows]:
        return (self.store.read(segment.state, segment.span) for segment in self.segments(partial=partial))

    def read_row(self, row: int) -> Rows | None:
        """One row, or None if it is not stored."""
        if row >= len(self) or not subtract([(row, row + 1)], self.missing):
            return None
        return self.store.read(self.blocks[row // self.store.block_size], (row, row + 1))

    def failures(self) -> Iterator[tuple[int, str]]:
        """The row number and reason of each failed simulation."""
        for state in self.blocks.values():
            reasons = self.store.ledger.failures(state.records[0]) if state.records else {}
            rows = {state.start + offset: why for offset, why in reasons.items()}
            for span in subtract(state.pieces, [(state.start, state.recorded_stop)]):
                rows |= {span[0] + at: why for at, why in self.store.read(state, span).failures.items()}
            yield from sorted(rows.items())

    def failure_summary(self) -> list[dict[str, Any]]:
        """Failures by reason, commonest first. Reasons that differ only in decimals count as one."""
        counts: Counter[str] = Counter()
        examples: dict[str, tuple[int, str]] = {}
        for row, why in self.failures():
            kind = re.sub(r"-?\d+\.\d+(e[-+]?\d+)?|\d{4,}", "#", why)
            if kind not in counts and len(counts) >= 1000:
                kind = why = "other reasons"
            counts[kind] += 1
            examples.setdefault(kind, (row, why))
        return [
            {"reason": examples[kind][1], "count": times, "first_row": examples[kind][0]}
            for kind, times in counts.most_common()
        ]

    def warnings(self) -> list[str]:
        """What anyone who uses the table must be told about how it was made."""
        return list(map(str, self.cautions()))

    def cautions(self) -> list[Caution]:
        changes = [
            Caution("changed_job", what=change["what"], rows=change["finished_rows"])
            for change in self.header.changes
        ]
        repeats = [
            Caution("repeated_rows", distinct=len(self) - self.header.repeated_rows, rows=len(self))
        ] * bool(self.header.repeated_rows)
        shared = [Caution("shared_noise", names=self.header.shared_noise)] * bool(self.header.shared_noise)
        return [*shared, *repeats, *self.store.ledger.notes(), *changes]

    def to_pandas(self, *, partial: bool = False) -> "pd.DataFrame":
        """All rows in memory: the model label if there is one, then parameters, then statistics."""
        import pandas as pd

        rows = Rows.join(list(self.read_all(partial=partial)))
        names = [*self.parameter_names, *self.statistic_names]
        frame = pd.DataFrame(np.hstack([rows.parameters, rows.statistics]), columns=names)
        if rows.models is not None:
            frame.insert(0, "model", np.array(self.model_names)[rows.models], allow_duplicates=True)
        return frame
