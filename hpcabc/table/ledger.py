"""The completeness record: which rows of a table are on disk.

Everything needed to plan work is in file names, so one listing gives the whole state, and no two
writers ever need to change the same file.
"""

import json
import os
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xxhash

from hpcabc.cautions import Caution, kind_in_old_file
from hpcabc.files import digest, make_folder, remove
from hpcabc.patience import Patience
from hpcabc.rows import Span, subtract, union

_RECORD = re.compile(r"(\d+)-(\d+)-([0-9a-f]{16}(?:\.[0-9a-f]{16})+)\.json")
_PIECE = re.compile(r"(\d+)-(\d+)\.npz")
_LANES = re.compile(r"(\d+)-(\d+)")


@dataclass(frozen=True)
class Record:
    """Says that a block's first `rows` rows are in the arrays, with these checksums."""

    block: int
    rows: int
    checksums: tuple[str, ...]  # of parameters, statistics and, if there are any, models

    @property
    def file_name(self) -> str:
        return f"{self.block}-{self.rows}-{'.'.join(self.checksums)}.json"


@dataclass
class BlockState:
    """What is stored of one block: records (longest first), and pieces that wait to join it."""

    block: int
    start: int
    records: list[Record] = field(default_factory=list)
    pieces: list[Span] = field(default_factory=list)

    @property
    def recorded_stop(self) -> int:
        return self.start + (self.records[0].rows if self.records else 0)

    @property
    def stored(self) -> list[Span]:
        return union([(self.start, self.recorded_stop), *self.pieces])

    def holds(self, stop: int) -> bool:
        """Whether every row of the block before `stop` is stored."""
        return not subtract([(self.start, stop)], self.stored)


@dataclass(frozen=True)
class Lanes:
    """How independent jobs share a table: stripes of rows, dealt out in turn."""

    parts: int = 1
    stripe: int = 1 << 62

    def rows_of(self, lane: int, rows: int) -> list[Span]:
        starts = range(lane * self.stripe, rows, self.parts * self.stripe)
        return [(start, min(rows, start + self.stripe)) for start in starts]


def _names(folder: Path) -> list[str]:
    # Copies by git or object stores drop empty folders.
    return sorted(os.listdir(folder)) if folder.is_dir() else []  # noqa: PTH208 (paths are slow to build)


class Ledger:
    """Owns the names of all files under a table's `ledger` group."""

    def __init__(self, table: Path, block_size: int) -> None:
        self.folder = table / "ledger"
        self.block_size = block_size

    def _place(self, kind: str, name: str) -> Path:
        return self.folder / kind / name

    def lay_out(self) -> None:
        """Make the folders now, so that no node looks for one in vain and remembers that."""
        for kind in ("blocks", "pieces", "notes", "state"):
            make_folder(self.folder / kind)

    def record_path(self, record: Record) -> Path:
        return self._place("blocks", record.file_name)

    def piece_path(self, piece: Span) -> Path:
        return self._place("pieces", f"{piece[0]}-{piece[1]}.npz")

    def cache_path(self, state: str, key: str) -> Path:
        return self._place("cache", f"{state}-{key}.npz")

    def write(self, path: Path, content: bytes | str, *, durable: bool = False) -> None:
        Patience(self.folder).write(path, content, durable=durable)

    def blocks(self) -> dict[int, BlockState]:
        """The state of every block that has anything stored."""
        pieces, records = defaultdict(list), defaultdict(list)
        # Pieces first: a piece is removed only after its record is written, so no row is missed.
        for found in filter(None, map(_PIECE.fullmatch, _names(self.folder / "pieces"))):
            pieces[int(found[1]) // self.block_size].append((int(found[1]), int(found[2])))
        for found in filter(None, map(_RECORD.fullmatch, _names(self.folder / "blocks"))):
            records[int(found[1])].append(Record(int(found[1]), int(found[2]), tuple(found[3].split("."))))
        return {
            block: BlockState(
                block,
                block * self.block_size,
                sorted(records[block], key=lambda record: -record.rows),
                sorted(pieces[block]),
            )
            for block in sorted(records.keys() | pieces.keys())
        }

    def failures(self, record: Record) -> dict[int, str]:
        """Reasons by offset in the block. They only explain the NaN rows, so losing them is no damage."""
        try:
            stored = json.loads(self.record_path(record).read_bytes())["failures"]
            return {
                offset: why
                for why, offsets in stored.items()
                for offset in offsets
                if offset in range(record.rows)
            }
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            return {}

    def count_failures(self, state: BlockState) -> int:
        """Without reading a row's values. A piece that a running job has just removed counts for none."""
        failed = set(self.failures(state.records[0])) if state.records else set()
        for piece in state.pieces:
            with suppress(Exception), np.load(self.piece_path(piece)) as stored:
                failed.update((stored["failed"] + piece[0] - state.start).tolist())
        return len(failed)

    def add_record(self, record: Record, failures: dict[int, str]) -> None:
        by_reason = defaultdict(list)
        for offset, why in sorted(failures.items()):
            by_reason[why].append(offset)
        self.write(self.record_path(record), json.dumps({"failures": by_reason}))

    def lanes(self) -> list[Lanes]:
        """Every way in which the table has been shared out, and the way of a single job."""
        found = filter(None, map(_LANES.fullmatch, _names(self.folder / "lanes")))
        return [Lanes(), *(Lanes(int(match[1]), int(match[2])) for match in found)]

    def add_lanes(self, lanes: Lanes) -> None:
        self.write(self._place("lanes", f"{lanes.parts}-{lanes.stripe}"), "")

    def notes(self) -> list[Caution]:
        """Warnings that were raised while simulating, and that every result must repeat."""
        found = {}
        for name in (name for name in _names(self.folder / "notes") if name.endswith(".txt")):
            sentence, kinds = self._place("notes", name).read_text("utf-8", "replace"), name.split(".")[1:-1]
            found[sentence] = Caution(kinds[0] if kinds else kind_in_old_file(sentence), sentence=sentence)
        return list(found.values())

    def add_note(self, caution: Caution) -> None:
        self.write(self._place("notes", f"{digest(str(caution))}.{caution.kind}.txt"), str(caution))

    def own_state(self) -> set[str]:
        """The paths of the data that the simulator has been seen to change itself."""
        paths: set[str] = set()
        for name in _names(self.folder / "state"):
            with suppress(
                OSError, ValueError, TypeError, RecursionError
            ):  # the worst that follows is a refusal
                paths.update(json.loads(self._place("state", name).read_bytes()))
        return paths

    def add_own_state(self, paths: list[str]) -> None:
        self.write(self._place("state", f"{digest(paths)}.json"), json.dumps(paths))

    def take_over_from(self, other: "Ledger") -> None:
        """All that does not depend on how the rows are stored."""
        for kind in ("notes", "state", "lanes"):
            for name in _names(other.folder / kind):
                self.write(self._place(kind, name), other._place(kind, name).read_bytes())

    def drop_cache(self) -> None:
        for name in _names(self.folder / "cache"):
            if not name.endswith(".partial"):  # which another job is still writing
                remove(self._place("cache", name))


def state_digest(blocks: dict[int, BlockState]) -> str:
    """Changes whenever the table's rows do."""
    running = xxhash.xxh3_64()
    for state in blocks.values():
        running.update(f"{[record.file_name for record in state.records]}{state.pieces}".encode())
    return running.hexdigest()
