"""A table as a CSV or Parquet file."""

import gzip
from pathlib import Path

import numpy as np

from hpcabc.errors import InputError
from hpcabc.files import publishing
from hpcabc.formats.exporting import write_csv, write_parquet
from hpcabc.table.table import Table


def export_table(table: Table, target: Path, *, kind: str | None, partial: bool, overwrite: bool) -> None:
    kind = kind or ("parquet" if target.suffix.lower() in (".parquet", ".pq") else "csv")
    if target.is_dir() or (target.exists() and not overwrite):
        raise InputError(
            f"{target} exists already. Choose another name, or add --overwrite to replace a file."
        )
    if not table.segments(partial=partial):
        raise InputError(
            f"{table.path} has no finished rows that can be used yet. Let `hpcabc simulate` run on."
        )
    names = [*table.parameter_names, *table.statistic_names]
    if table.model_names:
        names.insert(
            0, next(label for n in range(len(names) + 1) if (label := "model" + "_" * n) not in names)
        )
    batches = (
        (rows.models, np.hstack([rows.parameters, rows.statistics]))
        for rows in table.read_all(partial=partial)
    )
    target.parent.mkdir(parents=True, exist_ok=True)
    with publishing(target) as private:
        if kind == "parquet":
            write_parquet(private, names, table.model_names, batches)
            return
        with gzip.open(private, "wb", 4) if target.suffix == ".gz" else private.open("wb") as file:
            write_csv(file, names, table.model_names, batches)
