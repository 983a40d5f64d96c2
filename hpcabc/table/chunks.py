"""Zarr arrays with whole rows in each chunk.

Zarr makes and lengthens them. Chunks in our own encoding go straight through the codecs' libraries,
which is several times quicker, and spares each simulating rank the import of zarr.
"""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import blosc

from hpcabc.files import flush_to_disk, read_shared
from hpcabc.patience import Patience
from hpcabc.rows import Array

_CRC_BYTES = 4


@contextmanager
def _without_blosc_threads() -> Iterator[None]:
    """Blosc would start them from the main thread, where they would compete with the other ranks."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before, blosc.use_threads = blosc.use_threads, False
    try:
        yield
    finally:
        blosc.use_threads = before


def create_array(
    group: Any,
    name: str,
    shape: tuple[int, ...],
    chunk_rows: int,
    dimensions: tuple[str, ...],
    **options: Any,
) -> Any:
    from zarr.codecs import BloscCodec, Crc32cCodec

    return group.create_array(
        name,
        shape=shape,
        chunks=(chunk_rows, *(max(1, width) for width in shape[1:])),
        compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
        dimension_names=dimensions[: len(shape)],
        config={"write_empty_chunks": True},  # so that a missing file is known to be lost
        **options,
    )


def _crc(content: Array | bytes) -> bytes:
    return google_crc32c.value(content).to_bytes(_CRC_BYTES, "little")


class ChunkedArray:
    """A snapshot of one array's metadata, with access to its chunks by number."""

    def __init__(self, path: Path) -> None:
        self._path = path
        metadata = json.loads(read_shared(path / "zarr.json"))
        self.shape: tuple[int, ...] = tuple(metadata["shape"])
        self.dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
        self._chunk_shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.chunk_rows: int = self._chunk_shape[0]
        self._fill = np.array(metadata["fill_value"]).astype(self.dtype)
        codecs, keys = metadata["codecs"], metadata["chunk_key_encoding"]
        # Another tool may have stored the same values in another way.
        self._is_ours = (
            [codec["name"] for codec in codecs] == ["bytes", "blosc", "crc32c"]
            and codecs[0].get("configuration") == {"endian": "little"}
            and keys == {"name": "default", "configuration": {"separator": "/"}}
            and self._chunk_shape[1:] == self.shape[1:]
        )

    def _through_zarr(self) -> Any:
        import zarr

        array = zarr.open_array(self._path, mode="r+", zarr_format=3)
        return array.with_config({"write_empty_chunks": True})

    def _file(self, number: int) -> Path:
        return self._path / f"c/{number}{'/0' * (len(self.shape) - 1)}"

    def grow(self, rows: int) -> None:
        """Another job may have gone further since the snapshot, and shrinking would delete its chunks."""
        array = self._through_zarr()
        self.shape = (rows, *self.shape[1:])
        if array.shape[0] < rows:
            array.resize(self.shape)
        flush_to_disk(self._path / "zarr.json")

    def shorten(self, rows: int) -> None:
        self.shape = (rows, *self.shape[1:])
        self._through_zarr().resize(self.shape)
        flush_to_disk(self._path / "zarr.json")

    def read(self, number: int, rows: int) -> Array:
        """A chunk's first rows. A lost or damaged chunk may raise, or may give other values."""
        if 0 in self.shape[1:]:
            return np.empty((rows, 0), self.dtype)
        if not self._is_ours:
            return self._through_zarr()[number * self.chunk_rows : number * self.chunk_rows + rows]
        content = np.frombuffer(read_shared(self._file(number)), np.uint8)
        packed = content[:-_CRC_BYTES]
        # Blosc may crash on damaged bytes, so they are checked first.
        if not len(packed) or _crc(packed) != content[-_CRC_BYTES:].tobytes():
            raise ValueError("the chunk does not match its CRC")
        values = np.empty(self._chunk_shape, self.dtype)
        with _without_blosc_threads():
            blosc.decompress(packed, values)
        return values[:rows]

    def write(self, number: int, values: Array, *, durable: bool = False) -> None:
        """Replace a chunk by these first rows of it, which are contiguous and of the array's type."""
        if not values.size:
            return
        if not self._is_ours:
            self._through_zarr()[number * self.chunk_rows : number * self.chunk_rows + len(values)] = values
            for file in self._path.rglob("*") if durable else ():
                flush_to_disk(file)
            return
        if lacking := self.chunk_rows - len(values):
            values = np.concatenate([values, np.full((lacking, *self.shape[1:]), self._fill)])
        with _without_blosc_threads():
            packed = blosc.compress(values, b"lz4", 1, blosc.SHUFFLE)
        file = self._file(number)
        Patience(self._path).write(file, packed, _crc(packed), durable=durable)
        if durable:
            flush_to_disk(file.parent)
