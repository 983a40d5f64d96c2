"""The page as a whole, and the files that go with it."""

import functools
from collections.abc import Callable, Iterable
from pathlib import PurePosixPath
from typing import Any

import jinja2
from matplotlib.figure import Figure

from hpcabc.display import TextTable
from hpcabc.errors import listing
from hpcabc.job.options import ChoiceOptions, InferenceOptions
from hpcabc.results import answers
from hpcabc.results.paper import estimates, latex, wording
from hpcabc.results.paper.methods import methods
from hpcabc.results.record import PredictionRecord, Record
from hpcabc.results.report import of_others
from hpcabc.results.report.blocks import Block, layout
from hpcabc.results.report.of_posteriors import OPEN_ROWS, result_blocks
from hpcabc.results.report.of_scenarios import averaged_blocks
from hpcabc.results.report.pictures import Drawing
from hpcabc.results.result import AnyResult, Averaged, Choice, Prediction, Result
from hpcabc.results.storage import FIGURE_PREFIX, PAPER, REPORT
from hpcabc.results.tables import misfit_table, named_values

_SHOWN_WARNINGS, _MOST_WARNINGS = 6, 1000


def _settings(record: Record) -> TextTable:
    """Options are left out where they have their default."""
    defaults = (ChoiceOptions if record.command == "choose" else InferenceOptions)().stored()
    options = {
        key.replace("_", " "): value
        for key, value in record.options.items()
        if (key == "method" and record.command != "validate")
        or (key not in ("method", "new_prior", "statistics", "label", "unit") and value != defaults.get(key))
    }
    rows = [["predicted with", wording.predictor(record)]] if isinstance(record, PredictionRecord) else []
    for table in record.tables:
        number = table.get("round", 1)
        name = listing(table.get("models", [])) or (
            f"round {number}" if number + len(record.tables) > 2 else "table"
        )
        where = f" in {PurePosixPath(table['path']).name}" if "path" in table else ""
        rows.append([name, f"{table['rows']:,} rows{where}, from {wording.source(table)}"])
    section = (
        {}
        if isinstance(record, PredictionRecord)
        else (record.prior or {}) | (record.options.get("new_prior") or {})
    )
    rows += [[f"prior of {listing(names, 4)}", text] for text, names in wording.priors(section).items()]
    rows += [["constraints", listing(section["constraints"])]] if section.get("constraints") else []
    rows += [["statistics", wording.statistics(record.statistics)]]
    rows += [[key, wording.in_words(value)] for key, value in options.items() if value not in (None, {}, [])]
    return [["setting", "value"], *rows, ["software", ", ".join(map(" ".join, record.versions.items()))]]


def _title_and_blocks(result: AnyResult) -> tuple[str, list[Block]]:
    if isinstance(result, Averaged):
        return "Scenarios and their posterior", averaged_blocks(result)
    if isinstance(result, Result):
        return "Posterior", result_blocks(result)
    if isinstance(result, Choice):
        return "Model choice", of_others.choice_blocks(result)
    if isinstance(result, Prediction):
        return "Predictions", of_others.prediction_blocks(result)
    return "Validation", of_others.validation_blocks(result)


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpcabc.results", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("page.html.jinja", globals={"layout": layout})


def warm_up() -> None:
    """Load the template, fonts and image writers, ahead of the first page."""
    (figure := Figure(figsize=(1, 1))).add_subplot()
    Drawing.of(figure, "", "svg")
    _template()


def _drawn(kind: str, block: Block) -> Drawing | None:
    return Drawing.of(block.figure(), block.title, kind) if block.figure else None


def render(
    result: AnyResult, figures: str = "svg", each: Callable[[Any, list[Block]], Iterable[Any]] = map
) -> dict[str, bytes]:
    """Files by their path within the result's folder. `each` is a `map`, which draws the figures."""
    title, blocks = _title_and_blocks(result)
    for block, drawing in zip(blocks, each(functools.partial(_drawn, figures), blocks), strict=True):
        block.drawing = drawing
    if isinstance(result, Result | Choice):
        entries = answers.entries_of(result)
        blocks[:0] = [
            Block("What the model does not reproduce", tables=[misfit_table(entries, OPEN_ROWS)]),
            Block("Gaps in the data", lines=named_values(entries, "missing")),
        ]
    blocks, written = [block for block in blocks if not block.is_empty], methods(result)
    warnings = list(map(wording.without_folders, result.all_warnings()))
    page = _template().render(
        title=title,
        record=result.record,
        answers=answers.answers(result),
        warnings=warnings[:_SHOWN_WARNINGS],
        more_warnings=warnings[_SHOWN_WARNINGS:_MOST_WARNINGS],
        blocks=blocks,
        methods=written,
        settings=Block("Settings", tables=[_settings(result.record)], prose=True),
    )
    texts = {
        "methods.txt": written.text,
        "references.bib": written.bibtex,
        "estimates.csv": estimates.as_csv(result),
        "estimates.tex": latex.tables_file(estimates.rounded_tables(result)),
    }
    files = {name: text.encode(errors="replace") for name, text in texts.items() if text}
    for block in blocks:
        if block.drawing:
            files[f"{FIGURE_PREFIX}{block.file}.{figures}"] = block.drawing.file
    return {f"{PAPER}/{name}": content for name, content in files.items()} | {
        REPORT: page.encode(errors="replace")
    }
