"""Parquet files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from hpcabc.formats.decoding import require_file
from hpcabc.formats.frames import BATCH_VALUES, as_batch, unreadable
from hpcabc.formats.names import clean, require_distinct
from hpcabc.formats.sheet import Batch, Reader, Sheet


def open_parquet(path: Path, _member: str | None) -> Sheet:
    import pyarrow as pa
    from pyarrow import parquet, types

    require_file(path)
    try:
        schema = parquet.read_schema(path)
    except (pa.ArrowException, OSError) as error:
        raise unreadable(path, "Parquet", error) from None
    names = ["" if name.startswith("__index_level_") else clean(name) for name in schema.names]
    require_distinct(names, str(path))

    def read(numbers: Sequence[int], label: int | None) -> Iterator[Batch]:
        wanted = [*numbers, *([] if label is None else [label])]
        try:
            with parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
                for batch in file.iter_batches(
                    1 + BATCH_VALUES // len(names), columns=[schema.names[at] for at in wanted]
                ):
                    columns = {at: batch[schema.names[at]].to_numpy(zero_copy_only=False) for at in wanted}
                    yield as_batch(str(path), names, columns, numbers, label)
        except (pa.ArrowException, OSError) as error:
            raise unreadable(path, "Parquet", error) from None

    numeric = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal, types.is_null)
    text = frozenset(
        place for place, kind in enumerate(schema.types) if not any(test(kind) for test in numeric)
    )
    index = [one for one in (schema.pandas_metadata or {}).get("index_columns", []) if one in schema.names]
    return Sheet(str(path), names, read, text, index_columns=frozenset(map(schema.names.index, index)))


ENTRY = Reader(open_parquet, (".parquet", ".pq"))
