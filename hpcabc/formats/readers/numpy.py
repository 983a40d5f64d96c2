"""NumPy's arrays and archives."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hpcabc.errors import InputError
from hpcabc.formats.decoding import require_file
from hpcabc.formats.frames import BATCH_VALUES, columns_sheet, object_columns, pick_objects, unreadable
from hpcabc.formats.sheet import Batch, Reader, Sheet
from hpcabc.rows import split


def open_numpy(path: Path, members: str | None = None) -> Sheet:
    require_file(path)
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if not isinstance(content, np.ndarray):
            with content:
                return pick_objects(dict(content), members, path)
    except InputError:
        raise
    except Exception as error:
        raise unreadable(path, "NumPy arrays of numbers", error) from None
    shape = columns_sheet(str(path), object_columns(content[:1], "V"), named=bool(content.dtype.names))

    def read(numbers: Sequence[int], label: int | None) -> Iterator[Batch]:
        for start, stop in split((0, len(content)), 1 + BATCH_VALUES // len(shape.names)):
            # A new mapping for each batch, or every page read would stay resident.
            part = np.load(path, mmap_mode="r")[start:stop]
            yield from columns_sheet(str(path), object_columns(part, "V")).read(numbers, label)

    return Sheet(shape.origin, shape.names, read, shape.text_columns, shape.named)


ENTRY = Reader(open_numpy, (".npy", ".npz"))
