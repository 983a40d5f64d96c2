"""Writing rows as CSV or Parquet that R and pandas read."""

from collections.abc import Iterable, Sequence
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.formats.names import spreadsheet_safe
from hpcabc.rows import Array

Labelled = tuple[Array | None, Array]  # each row's position in the labels, and its numbers


def _arrow_table(names: Sequence[str], labels: Sequence[str], batch: Labelled) -> Any:
    import pyarrow as pa

    codes, numbers = batch
    columns = [pa.array(np.ascontiguousarray(column), from_pandas=True) for column in numbers.T]
    return pa.Table.from_arrays(
        columns if codes is None else [pa.array(labels).take(codes), *columns], list(names)
    )


def write_csv(
    file: BufferedIOBase, names: Sequence[str], labels: Sequence[str], batches: Iterable[Labelled]
) -> None:
    """Numbers keep every digit, and a missing one is an empty field."""
    from pyarrow import csv

    # Quoted, so that no name reads as a comment or a separator.
    file.write(
        (",".join('"{}"'.format(spreadsheet_safe(name).replace('"', '""')) for name in names) + "\n").encode()
    )
    safe = [spreadsheet_safe(label) for label in labels]
    for codes, numbers in batches:
        table = _arrow_table(names, safe, (codes, numbers.astype(float)))
        csv.write_csv(table, file, csv.WriteOptions(include_header=False))


def write_parquet(
    path: Path, names: Sequence[str], labels: Sequence[str], batches: Iterable[Labelled]
) -> None:
    from pyarrow import parquet

    tables = (_arrow_table(names, labels, batch) for batch in batches)
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
