"""A table's Zarr arrays and its pieces: the one place where rows are read and written."""

import errno
import io
import json
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from hpcabc.errors import DamagedTableError, HpcabcError, InputError
from hpcabc.files import flush_to_disk, make_folder, publishing, read_shared, remove
from hpcabc.patience import Patience
from hpcabc.rows import Array, Rows, Span, lost_in
from hpcabc.table.chunks import ChunkedArray, create_array
from hpcabc.table.header import MOST_COLUMNS, Header
from hpcabc.table.ledger import BlockState, Ledger, Record
from hpcabc.table.swapping import finish_interrupted_swap

_LARGEST_BLOCK_BYTES = 1 << 30
_ARRAYS = ("parameters", "statistics", "models")  # in the order of a record's checksums


def checksum(values: Array) -> str:
    """Of the values, not of the file, so that it survives a change of codec or a longer block."""
    return xxhash.xxh3_64_hexdigest(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def uncompressed_row_bytes(header: Header, dtype: str) -> int:
    return (len(header.parameter_names) + len(header.statistic_names)) * np.dtype(dtype).itemsize


def fitting_block_size(header: Header, dtype: str, *, most_rows: int, most_bytes: int) -> int:
    """The largest round number of rows within both limits."""
    limit = max(1, min(most_rows, most_bytes // uncompressed_row_bytes(header, dtype)))
    return max(size for power in range(7) for step in (1, 2, 5) if (size := step * 10**power) <= limit)


def require_storable(names: Sequence[str], values: Array, dtype: str) -> None:
    """Given some rows of these parameters."""
    for name in np.array(names)[lost_in(dtype, values)]:
        raise InputError(
            f"The values of '{name}' would all be the same in {dtype}, which has seven digits and a range "
            "of 1e-38 to 1e38. Use the dtype float64."
        )


def is_vacant(path: Path) -> bool:
    finish_interrupted_swap(path)
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def lay_out(path: Path, header: Header, rows: int, block_size: int, dtype: str) -> "Store":
    """Write the metadata of an empty table at a private path."""
    import zarr  # not at the top: most ranks only write chunks

    widths = {"parameter": len(header.parameter_names), "statistic": len(header.statistic_names)}
    if sum(widths.values()) > MOST_COLUMNS:
        raise InputError(f"A table may have at most {MOST_COLUMNS:,} columns. Choose fewer statistics.")
    if block_size * sum(widths.values()) * np.dtype(dtype).itemsize > _LARGEST_BLOCK_BYTES:
        raise InputError(f"Blocks of {block_size:,} rows would take over 1 GB each. Lower block_size.")
    group = zarr.create_group(path, attributes=header.to_attributes(), zarr_format=3)
    group.create_group("ledger")
    for column, width in widths.items():
        shape, dimensions = (rows, width), ("row", column)
        create_array(group, f"{column}s", shape, block_size, dimensions, dtype=dtype, fill_value=np.nan)
    if header.model_names:
        create_array(group, "models", (rows,), block_size, ("row",), dtype="int32", fill_value=-1)
    store = Store(path)
    store.ledger.lay_out()
    for name in group.array_keys():
        make_folder(path / name / "c")
    return store


def await_table(path: Path) -> None:
    """For a table that another process has just made."""
    patience = Patience(path)
    while not (path / "zarr.json").is_file() and patience.waited():
        pass


def create_if_vacant(path: Path, header: Header, rows: int, block_size: int, dtype: str) -> None:
    """Of several jobs that start at once, the first rename wins and the others use its table."""
    if not is_vacant(path):
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with publishing(path.resolve()) as private:
            lay_out(private, header, rows, block_size, dtype)
            for metadata in private.rglob("zarr.json"):
                flush_to_disk(metadata)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        await_table(path)


class Store:
    """An open table. Opening reads metadata only and lists nothing."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()
        finish_interrupted_swap(self.path)
        if not (self.path / "zarr.json").is_file():
            hint = "Make one from it with `hpcabc import`." if self.path.is_file() else "Check the path."
            raise InputError(f"There is no reference table at {path}. {hint}")
        self._patience = Patience(self.path)
        try:
            attributes = json.loads(self._patience.retry(lambda: read_shared(self.path / "zarr.json")))
            self.header = Header.from_attributes(attributes.get("attributes", {}), self.path)
            names = _ARRAYS if self.header.model_names else _ARRAYS[:2]
            self._arrays = {name: self._open_array(name) for name in names}
        except InputError:
            raise
        except (ValueError, KeyError, IndexError, TypeError, AttributeError, FileNotFoundError) as error:
            raise DamagedTableError(
                f"The metadata of {path} is damaged ({error}). Restore its zarr.json files from a copy."
            ) from None
        statistics = self._arrays["statistics"]
        self.block_size: int = statistics.chunk_rows
        self.dtype = statistics.dtype.name
        self.ledger = Ledger(self.path, self.block_size)

    def _open_array(self, name: str) -> ChunkedArray:
        return Patience(self.path).retry(lambda: ChunkedArray(self.path / name))

    @property
    def rows(self) -> int:
        # A kill between two resizes leaves the arrays unequal until the next `grow`.
        return min(array.shape[0] for array in self._arrays.values())

    def block_stop(self, block: int) -> int:
        return min(self.rows, (block + 1) * self.block_size)

    def grow(self, rows: int) -> None:
        rows = max(rows, *(array.shape[0] for array in self._arrays.values()))
        for array in self._arrays.values():
            if array.shape[0] < rows:
                array.grow(rows)
                self.ledger.drop_cache()

    def shorten(self, rows: int) -> None:
        """No row may be stored beyond."""
        for array in self._arrays.values():
            array.shorten(rows)

    def _catch_up(self) -> None:
        """Follow what another job did to the table, so that its longer blocks are not overwritten."""
        current = self._open_array("statistics")
        if current.chunk_rows != self.block_size:
            raise HpcabcError(f"{self.path} was compacted while this job wrote to it. Run the job again.")
        if current.shape[0] != self.rows:
            rows = self.rows
            self._arrays = {name: self._open_array(name) for name in self._arrays}
            self.grow(rows)

    def save(self, start: int, rows: Rows) -> Span | None:
        """Store rows of one block: straight into the arrays if they fill it, else as the piece returned."""
        self._catch_up()
        block, offset = divmod(start, self.block_size)
        if offset or start + len(rows) < self.block_stop(block):
            return self._write_piece(start, rows)
        self.write_block(block, rows)
        return None

    def replace_header(self, header: Header) -> None:
        import zarr

        zarr.open_group(self.path, mode="r+").attrs.update(header.to_attributes())
        flush_to_disk(self.path / "zarr.json")
        self.header = header

    def write_block(self, block: int, rows: Rows, *, durable: bool = False) -> Record:
        """Write the first rows of a block, then its record."""
        checksums = []
        for name, array in self._arrays.items():
            values = np.ascontiguousarray(getattr(rows, name), dtype=array.dtype)
            checksums.append(checksum(values))
            array.write(block, values, durable=durable)
        record = Record(block, len(rows), tuple(checksums))
        self.ledger.add_record(record, rows.failures)
        if durable:
            flush_to_disk(self.ledger.record_path(record).parent)
        return record

    def _damage(self, what: str, span: Span) -> DamagedTableError:
        remedy = (
            f"Run {self.header.command} to make those rows again."
            if self.header.streams or self.header.origin == "transformed"
            else "Import or merge it again, or restore it from a copy."
        )
        return DamagedTableError(
            f"{what} (rows {span[0]:,} to {span[1] - 1:,}) of {self.path} is damaged or missing. {remedy}"
        )

    def _read_array(self, name: str, state: BlockState) -> Array:
        """One array's recorded rows of a block, checked against the record."""
        array, rows = self._arrays[name], state.records[0].rows
        span = (state.start, state.start + rows)
        try:
            values = array.read(state.block, rows)
        except (ValueError, RuntimeError, IndexError, FileNotFoundError) as error:
            raise self._damage(f"Block {state.block}", span) from error
        # Two jobs whose simulator is not reproducible leave two records, and the rows of either.
        if checksum(values) not in {record.checksums[_ARRAYS.index(name)] for record in state.records}:
            raise self._damage(f"Block {state.block}", span)
        return values

    def _read_recorded(self, state: BlockState, *, reasons: bool = True, parameters: bool = True) -> Rows:
        arrays = {
            name: self._read_array(name, state) for name in self._arrays if parameters or name != _ARRAYS[0]
        }
        arrays.setdefault("parameters", np.empty((state.records[0].rows, 0)))
        return Rows(**arrays, failures=self.ledger.failures(state.records[0]) if reasons else {})

    def _write_piece(self, start: int, rows: Rows) -> Span:
        content, labels = io.BytesIO(), dict[str, Any]({} if rows.models is None else {"models": rows.models})
        np.savez(
            content,
            parameters=rows.parameters.astype(self.dtype),
            statistics=rows.statistics.astype(self.dtype),
            failed=np.array(list(rows.failures), dtype=np.int64),
            reasons=np.array(list(rows.failures.values()), dtype=str),
            **labels,
        )
        piece = (start, start + len(rows))
        self.ledger.write(self.ledger.piece_path(piece), content.getvalue())
        return piece

    def _read_piece(self, piece: Span) -> Rows:
        try:
            content = read_shared(self.ledger.piece_path(piece))
        except FileNotFoundError as error:
            raise self._damage("A piece", piece) from error
        try:
            with np.load(io.BytesIO(content)) as stored:  # zip members carry their own CRC
                failures = dict(zip(stored["failed"].tolist(), stored["reasons"].tolist(), strict=True))
                rows = Rows(stored["parameters"], stored["statistics"], stored.get("models"), failures)
        except Exception as error:  # a flipped bit can surface as almost any error of the zip reader
            raise self._damage("A piece", piece) from error
        if not len(rows) == len(rows.parameters) == piece[1] - piece[0]:
            raise self._damage("A piece", piece)
        return rows

    def read(self, state: BlockState, span: Span, *, reasons: bool = True, parameters: bool = True) -> Rows:
        """Stored rows of one block, from its arrays and its pieces. What is not needed may be left out."""
        return self._patience.retry(lambda: self._read_current(state, span, reasons, parameters))

    def _read_current(self, state: BlockState, span: Span, reasons: bool, parameters: bool) -> Rows:
        try:
            return self._read(state, span, reasons, parameters)
        except DamagedTableError:
            # A running job may have joined the pieces into the block since `state` was listed.
            if not state.pieces or (current := self.ledger.blocks().get(state.block, state)) == state:
                raise
            return self._read_current(current, span, reasons, parameters)

    def _read(self, state: BlockState, span: Span, reasons: bool, parameters: bool) -> Rows:
        position, stop = span
        parts = []
        if position < state.recorded_stop:
            recorded = self._read_recorded(
                state, reasons=reasons, parameters=parameters or bool(state.pieces)
            )
            parts.append(recorded.slice(position - state.start, stop - state.start))
            position += len(parts[-1])
        for piece in sorted(state.pieces):
            if piece[0] <= position < min(piece[1], stop):
                parts.append(self._read_piece(piece).slice(position - piece[0], stop - piece[0]))
                position += len(parts[-1])
        if position < stop:
            raise self._damage(f"Block {state.block}", (position, stop))
        return Rows.join(parts)

    def assemble(self, state: BlockState) -> None:
        """Join a block's pieces into the arrays. The pieces go only once the block is safely on disk."""
        self._catch_up()
        self._patience = Patience(self.path)  # the pieces may be new
        stop = self.block_stop(state.block)
        if not state.holds(stop):
            return
        obsolete = [self.ledger.piece_path(piece) for piece in state.pieces if piece[1] <= stop]
        if state.recorded_stop < stop:
            self.write_block(state.block, self.read(state, (state.start, stop)), durable=True)
            obsolete += map(self.ledger.record_path, state.records)
        for path in obsolete:
            remove(path)

    def damage(self, state: BlockState) -> dict[Path, str]:
        """The ledger files of a block that vouch for rows which are not there, with what is wrong."""
        found = {}
        try:
            if state.records:
                self._patience.retry(lambda: self._read_recorded(state, reasons=False))
        except DamagedTableError as error:
            found.update({self.ledger.record_path(record): str(error) for record in state.records})
        for piece in state.pieces:
            try:
                self._patience.retry(partial(self._read_piece, piece))
            except DamagedTableError as error:
                found[self.ledger.piece_path(piece)] = str(error)
        return found
