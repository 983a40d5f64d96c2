"""Result files: summary.json, posterior.zarr, draws.csv and predictions.csv."""

import csv
import json
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.cautions import kind_in_old_file
from hpcabc.errors import InputError
from hpcabc.files import make_folder, publishing, remove, write_atomically
from hpcabc.formats.names import clean, spreadsheet_safe
from hpcabc.results.posterior import SAMPLE_ARRAYS, Posterior, Simulated
from hpcabc.results.record import FitRecord, PredictionRecord, Record, ValidationRecord
from hpcabc.results.result import FORMAT_VERSION, AnyResult, Choice, Prediction, Result, Validation
from hpcabc.rows import Array
from hpcabc.table.chunks import create_array
from hpcabc.table.header import check_version

SUMMARY, SAMPLES, DRAWS, REPORT = "summary.json", "posterior.zarr", "draws.csv", "report.html"
PREDICTIONS = "predictions.csv"
PAPER, FIGURE_PREFIX = "for-paper", "figure-"
_PAPER_FILES = ("methods.txt", "references.bib", "estimates.csv", "estimates.tex")
RESULT_FILES = (SUMMARY, SAMPLES, DRAWS, PREDICTIONS, REPORT)
_CHUNK_VALUES = 1_000_000


def _add_array(group: Any, name: str, values: Array, *dimensions: str) -> None:
    chunk_rows = max(1, min(len(values), _CHUNK_VALUES // max(1, math.prod(values.shape[1:]))))
    array = create_array(group, name, values.shape, chunk_rows, dimensions, dtype=values.dtype)
    if values.size:
        array[...] = values


def _write_group(path: Path, result: Result) -> None:
    import zarr  # not at the top: only rank 0 needs it, and not before the end

    attributes = {
        "format_version": FORMAT_VERSION,
        "parameter_names": result[0].parameter_names,
        "statistic_names": result.simulated.statistic_names,
        "observations": [posterior.description() for posterior in result],
        "settings": result.settings,
        "rounds": len(result.rounds),
    }
    group = zarr.create_group(path, attributes=attributes, zarr_format=3)
    for name in SAMPLE_ARRAYS:
        _add_array(group, name, np.concatenate([getattr(p, name) for p in result]), "sample", "parameter")
    numbers = np.arange(len(result))
    _add_array(group, "observation", np.repeat(numbers, [len(p.weights) for p in result]), "sample")
    _add_array(group, "draws", np.concatenate([p.draws for p in result]), "draw", "parameter")
    _add_array(group, "draw_observation", np.repeat(numbers, [len(p.draws) for p in result]), "draw")
    _add_array(group, "table_parameters", result.simulated.parameters, "table_row", "parameter")
    _add_array(group, "table_statistics", result.simulated.statistics, "table_row", "statistic")
    for number, earlier in enumerate(result.rounds, 1):
        _write_group(path / f"round-{number}", earlier)


def _cells(column: Array) -> list[Any]:
    if column.dtype.kind in "OUb":
        return [spreadsheet_safe(value) if isinstance(value, str) else value for value in column.tolist()]
    if (column == np.rint(column.clip(-1e15, 1e15))).all():
        return column.astype(np.int64).tolist()
    return np.where(np.isnan(column), "", column.astype(object)).tolist()


def _write_rows(path: Path, names: list[str], parts: Iterable[tuple[list[str], Iterable[Array]]]) -> None:
    """Each part is some rows' observations, and their columns."""
    with publishing(path) as private, private.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["observation", *map(spreadsheet_safe, names)])
        for owners, columns in parts:
            writer.writerows(zip(map(spreadsheet_safe, owners), *map(_cells, columns), strict=True))


def _parsed(cells: tuple[str, ...]) -> Array:
    try:
        return np.array([cell or "nan" for cell in cells], dtype=float)
    except ValueError:
        return np.array(list(map(clean, cells)), dtype=object)


def _read_predictions(path: Path, record: PredictionRecord) -> dict[str, Array]:
    with path.open(encoding="utf-8", newline="") as file:
        _, *rows = csv.reader(file)
    names = [*(name for name in record.prior or {} if name != "constraints"), *record.statistics]
    return dict(zip(names, map(_parsed, list(zip(*rows, strict=True))[1:]), strict=True))


def remove_paper_files(folder: Path) -> None:
    """Only ours, since users may keep their own drafts among them."""
    for pattern in (*_PAPER_FILES, *(f"{FIGURE_PREFIX}*.{kind}" for kind in ("svg", "pdf"))):
        for path in (folder / PAPER).glob(pattern):
            remove(path)


def write_report(folder: Path, files: dict[str, bytes]) -> None:
    make_folder(folder / PAPER)
    for name, content in files.items():
        write_atomically(folder / name, content)


def save(result: AnyResult, folder: Path, report: Callable[[], dict[str, bytes]] | None = None) -> None:
    """summary.json comes last, so a folder that has one is whole."""
    remove(folder / SUMMARY)
    if isinstance(result, Result):
        with publishing(folder / SAMPLES) as private:
            _write_group(private, result)
            remove(folder / SAMPLES)
        parts = (([one.name] * len(one.draws), one.labelled(one.draws).values()) for one in result)
        _write_rows(folder / DRAWS, result[0].parameter_names, parts)
    if isinstance(result, Prediction):
        _write_rows(folder / PREDICTIONS, list(result.columns), [(result.owners, result.columns.values())])
    remove_paper_files(folder)
    if report:
        write_report(folder, report())
    # Infinity is not JSON; it can only come from an extrapolation that has its own warning.
    summary = json.loads(json.dumps(result.summary()), parse_constant=lambda _: None)
    write_atomically(folder / SUMMARY, json.dumps(summary, indent=1, ensure_ascii=False) + "\n", durable=True)


def _upgraded(entry: dict[str, Any]) -> dict[str, Any]:
    """Releases before 0.3 stored warnings, and the remedy for an unsettled result, only as sentences."""
    if "warning_kinds" in entry:
        return entry
    if settling := entry.get("details", entry).get("settling"):
        reason = f"not settled: {settling['reason']}. "
        settling["remedy"] = next(
            (text.partition(reason)[2] for text in entry["warnings"] if reason in text), ""
        )
    return entry | {"warning_kinds": list(map(kind_in_old_file, entry["warnings"]))}


def _read_group(path: Path) -> Result:
    import zarr

    group: Any = zarr.open_group(path, mode="r")
    attributes = group.attrs.asdict()
    check_version(attributes["format_version"], FORMAT_VERSION, path)
    arrays = {}
    for name, array in group.arrays():
        if array.size and sum(1 for file in (path / name / "c").rglob("*") if file.is_file()) < array.nchunks:
            raise ValueError(f"part of '{name}' is missing")
        arrays[name] = array[...] if array.size else np.zeros(array.shape, array.dtype)

    def by_observation(name: str, owner: str) -> list[Any]:
        return np.split(
            arrays[name], np.searchsorted(arrays[owner], range(1, len(attributes["observations"])))
        )

    parts = {name: by_observation(name, "observation") for name in SAMPLE_ARRAYS}
    parts["draws"] = by_observation("draws", "draw_observation")
    posteriors = [
        Posterior(**_upgraded(description), **{name: pieces[place] for name, pieces in parts.items()})
        for place, description in enumerate(attributes["observations"])
    ]
    simulated = Simulated(
        attributes["statistic_names"], arrays["table_parameters"], arrays["table_statistics"]
    )
    rounds = [_read_group(path / f"round-{number + 1}") for number in range(attributes["rounds"])]
    return Result(posteriors, simulated, FitRecord.from_settings(attributes["settings"]), rounds)


def load(folder: str | os.PathLike[str]) -> AnyResult:
    path = Path(folder)
    if not (path / SUMMARY).is_file():
        raise InputError(
            f"{path} holds no finished result ({SUMMARY}). Check the path, or let the job finish."
        )
    try:
        summary = json.loads((path / SUMMARY).read_bytes())
        check_version(summary["format_version"], FORMAT_VERSION, path)
        settings, entries = summary["settings"], list(map(_upgraded, summary["observations"]))
        if settings["command"] == "choose":
            extra = summary.get("confusion"), summary.get("separation", {})
            return Choice(entries, Record.from_settings(settings), *extra)
        if settings["command"] == "validate":
            own = summary["candidates"], summary["recommendation"], summary["warnings"]
            return Validation(
                *own, ValidationRecord.from_settings(settings), _upgraded(summary)["warning_kinds"]
            )
        if settings["command"] == "predict":
            record = PredictionRecord.from_settings(settings)
            return Prediction(entries, record, _read_predictions(path / PREDICTIONS, record))
        return _read_group(path / SAMPLES)
    except InputError:
        raise
    except (ValueError, KeyError, RuntimeError, FileNotFoundError) as error:
        raise InputError(f"The result in {path} is damaged ({error}). Run its command again.") from None
