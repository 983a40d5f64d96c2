"""The text of a result's CSV files."""

import csv
import io
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcabc.formats.names import spreadsheet_safe
from hpcabc.rows import Array

_QUANTILES = {"q2.5": "0.025", "median": "0.5", "q97.5": "0.975"}


def as_text(rows: Iterable[Iterable[Any]]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


def safe(cells: Iterable[Any]) -> list[Any]:
    return [spreadsheet_safe(cell) if isinstance(cell, str) else cell for cell in cells]


def _cells(column: Array) -> list[Any]:
    if column.dtype.kind in "OUb":
        return safe(column.tolist())
    if (column == np.rint(column.clip(-1e15, 1e15))).all():
        return column.astype(np.int64).tolist()
    return (
        np.where(gaps, "", column.astype(object)) if (gaps := np.isnan(column)).any() else column
    ).tolist()


def rows_of(observation: str, columns: Iterable[Array]) -> str:
    """Of one observation's draws or predictions."""
    return as_text(zip(itertools.repeat(spreadsheet_safe(observation)), *map(_cells, columns)))


def observation_columns(
    names: Sequence[str], categories: Mapping[str, list[list[Any]]], scenarios: Sequence[str]
) -> list[str]:
    columns = ["observation", "settled", "warnings", "fit_p_value", "misfit", "missing"]
    columns += [f"model_is_{name}" for name in scenarios]
    for name in names:
        kinds = (
            [f"is_{value}" for _, value in categories[name]]
            if name in categories
            else ["mean", "sd", *_QUANTILES]
        )
        columns += [f"{name}_{kind}" for kind in (*kinds, "settled")]
    return columns


def own_fit(entry: Mapping[str, Any]) -> dict[str, Any] | None:
    """The test of fit; in a choice, that of the most probable model."""
    fit, models = entry.get("goodness_of_fit"), entry.get("models")
    return fit.get(max(models, key=models.get)) if fit and models else fit


def observation_row(entry: Mapping[str, Any], columns: int) -> list[Any]:
    """From an entry of summary.json. It is filled up with None, where there is no posterior."""
    row = [entry["name"], entry.get("settled"), " ".join(entry["warning_kinds"])]
    row += [(own_fit(entry) or {}).get("p_value"), " ".join(entry.get("misfit", []))]
    row += [len(entry.get("missing", [])), *entry.get("models", {}).values()]
    for found in entry["parameters"].values():
        numbers = found["mean"], found["sd"], *(found["quantiles"][level] for level in _QUANTILES.values())
        row += [*(found["probabilities"].values() if "probabilities" in found else numbers), found["settled"]]
    return row + [None] * (columns - len(row))
