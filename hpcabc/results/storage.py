"""Result files: summary.json, posterior.zarr, draws.csv, observations.csv and predictions.csv."""

import csv
import json
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError
from hpcabc.files import flush_to_disk, make_folder, publishing, remove, write_atomically
from hpcabc.formats.names import clean
from hpcabc.priors.prior import Prior
from hpcabc.results import spreadsheets
from hpcabc.results.parts import Part
from hpcabc.results.posterior import MODEL
from hpcabc.results.record import PredictionRecord, ValidationRecord
from hpcabc.results.result import FORMAT_VERSION, AnyResult, Averaged, Choice, Prediction, Result, Validation
from hpcabc.results.samples import (
    ZarrParts,
    damage_reported,
    read_samples,
    upgraded,
    write_samples,
)
from hpcabc.rows import Array, split
from hpcabc.table.header import check_version

SUMMARY, SAMPLES, DRAWS, REPORT = "summary.json", "posterior.zarr", "draws.csv", "report.html"
OBSERVATIONS, PREDICTIONS = "observations.csv", "predictions.csv"
PAPER, FIGURE_PREFIX = "for-paper", "figure-"
_PAPER_FILES = ("methods.txt", "references.bib", "estimates.csv", "estimates.tex")
RESULT_FILES = (SUMMARY, SAMPLES, DRAWS, OBSERVATIONS, PREDICTIONS, REPORT)
_HELD_IN_A_PART = 100  # observations


def _header(names: Iterable[str]) -> bytes:
    return spreadsheets.as_text([spreadsheets.safe(names)]).encode(errors="replace")


def _parts_of(result: Result) -> tuple[Array, Iterable[Part]]:
    if stored := result.on_disk:
        return stored.sizes, map(stored.reader.part, range(len(stored.sizes)))
    spans = split((0, len(result)), _HELD_IN_A_PART)
    parts = [Part.of(result.observations[start:stop], result.categories) for start, stop in spans]
    return np.array([part.totals for part in parts]), parts


def _write_subgroups(path: Path, result: Result) -> None:
    scenarios = result.scenarios.values() if isinstance(result, Averaged) else ()
    for kind, results in (("round", result.rounds), ("scenario", scenarios)):
        for number, own in enumerate(results, 1):
            write_samples(path / f"{kind}-{number}", own, *_parts_of(own))
            _write_subgroups(path / f"{kind}-{number}", own)


def _write_posteriors(result: Result, folder: Path) -> None:
    """In one pass over its parts."""
    (sizes, parts), names = _parts_of(result), result.parameter_names
    with (
        publishing(folder / DRAWS) as draws_path,
        publishing(folder / OBSERVATIONS) as observations_path,
        draws_path.open("wb") as draws,
        observations_path.open("wb") as observations,
        publishing(folder / SAMPLES) as samples,
    ):

        def written(part: Part) -> Part:
            draws.write(part.draws_csv.data)
            observations.write(part.observations_csv.data)
            return part

        draws.write(_header(["observation", *[MODEL] * bool(result.scenario_names), *names]))
        observations.write(
            _header(spreadsheets.observation_columns(names, result.categories, result.scenario_names))
        )
        write_samples(samples, result, sizes, map(written, parts))
        _write_subgroups(samples, result)
        remove(folder / SAMPLES)


def _write_predictions(prediction: Prediction, path: Path) -> None:
    ends = np.cumsum([entry["draws"] for entry in prediction.observations]).tolist()
    rows = (
        spreadsheets.rows_of(
            entry["name"], (own[end - entry["draws"] : end] for own in prediction.columns.values())
        )
        for entry, end in zip(prediction.observations, ends, strict=True)
    )
    write_atomically(path, _header(["observation", *prediction.columns]), *rows)


def _as_json(content: Any, indent: int | None = None) -> bytes:
    # Infinity is not JSON; it can only come from an extrapolation that has its own warning.
    finite = json.loads(
        content if isinstance(content, bytes) else json.dumps(content), parse_constant=lambda _: None
    )
    return json.dumps(finite, indent=indent, ensure_ascii=False).encode()


def _summary_text(result: AnyResult) -> Iterator[bytes]:
    """Of very many observations, each has one line."""
    if not isinstance(result, Result) or not result.on_disk:
        yield _as_json(result.summary(), 1) + b"\n"
        return
    before, opening, after = _as_json(result.summary(observations=False), 1).partition(b'"observations": [')
    yield before + opening
    for place, line in enumerate(result.on_disk.lines()):
        yield b",\n  "[not place :] + (_as_json(line) if b"NaN" in line or b"Infinity" in line else line)
    yield b"\n " + after + b"\n"


def _parsed(cells: tuple[str, ...]) -> Array:
    try:
        return np.array([cell or "nan" for cell in cells], dtype=float)
    except ValueError:
        return np.array(list(map(clean, cells)), dtype=object)


def _read_predictions(path: Path, record: PredictionRecord) -> dict[str, Array]:
    with path.open(encoding="utf-8", newline="") as file:
        _, *rows = csv.reader(file)
    parameters = Prior(record.prior).names if record.prior else record.options.get("columns", [])
    names = [*parameters, *record.statistics]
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
        _write_posteriors(result, folder)
    if isinstance(result, Prediction):
        _write_predictions(result, folder / PREDICTIONS)
    remove_paper_files(folder)
    if report:
        write_report(folder, report())
    with publishing(folder / SUMMARY) as private:
        with private.open("wb") as file:
            file.writelines(_summary_text(result))
        flush_to_disk(private)


def move(draft: Path, folder: Path, report: dict[str, bytes] | None) -> None:
    """A saved posterior takes the place of another, whose report goes too."""
    (folder / SAMPLES).rename(draft / "replaced")
    for name in (SAMPLES, DRAWS, OBSERVATIONS, SUMMARY):
        (draft / name).replace(folder / name)
    remove(folder / REPORT)
    remove_paper_files(folder)
    if report:
        write_report(folder, report)


def read_from(folder: Path, result: Result) -> None:
    """From now on, a result that was saved there and lies on disk reads those files, and not its parts."""
    if stored := result.on_disk:
        stored.reader = ZarrParts(folder / SAMPLES, stored.sizes)
    for number, own in enumerate(result.scenarios.values() if isinstance(result, Averaged) else (), 1):
        if stored := own.on_disk:
            stored.reader = ZarrParts(folder / SAMPLES / f"scenario-{number}", stored.sizes)


def load(folder: str | os.PathLike[str]) -> AnyResult:
    path = Path(folder)
    if not (path / SUMMARY).is_file():
        raise InputError(
            f"{path} holds no finished result ({SUMMARY}). Check the path, or let the job finish."
        )
    with damage_reported(path):
        if (path / SAMPLES / "entries").is_dir():  # so summary.json may be too large to read
            return read_samples(path / SAMPLES)
        summary = json.loads((path / SUMMARY).read_bytes())
        check_version(summary["format_version"], FORMAT_VERSION, path)
        settings, entries = summary["settings"], list(map(upgraded, summary["observations"]))
        if settings["command"] == "choose":
            return Choice.from_summary(summary | {"observations": entries})
        if settings["command"] == "validate":
            own = summary["candidates"], summary["recommendation"], summary["warnings"]
            return Validation(
                *own, ValidationRecord.from_settings(settings), upgraded(summary)["warning_kinds"]
            )
        if settings["command"] == "predict":
            record = PredictionRecord.from_settings(settings)
            return Prediction(entries, record, _read_predictions(path / PREDICTIONS, record))
        return read_samples(path / SAMPLES)
