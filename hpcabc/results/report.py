"""report.html: one page that needs no network and no other file."""

import base64
import functools
import io
import json
import warnings
from dataclasses import dataclass, field
from typing import Any

import jinja2
from matplotlib.figure import Figure

from hpcabc.display import TextTable
from hpcabc.errors import listing
from hpcabc.results import plots, tables
from hpcabc.results.posterior import Posterior
from hpcabc.results.record import Record
from hpcabc.results.result import AnyResult, Choice, Prediction, Result, Validation

_DETAILED_OBSERVATIONS = 3
_SHOWN_WARNINGS = 12
_OVERVIEW_CELLS = 40_000
_DOTS_PER_INCH = 120
_CSS_DOTS_PER_INCH = 96


def _png(figure: Figure) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show any name that the font cannot
        figure.savefig(content, format="png", dpi=_DOTS_PER_INCH, pil_kwargs={"compress_level": 3})
    return content.getvalue()


@dataclass
class _Block:
    """A heading with whichever of text, table and picture it has."""

    title: str
    text: str = ""
    table: TextTable | None = None
    figure: Figure | None = None
    folded: bool = False
    lines: list[str] = field(default_factory=list)

    @property
    def picture(self) -> dict[str, Any] | None:
        if self.figure is None or not self.figure.axes:
            return None
        return {
            "data": base64.b64encode(_png(self.figure)).decode(),
            "width": round(self.figure.get_figwidth() * _CSS_DOTS_PER_INCH),
        }


def _fit_text(fit: dict[str, Any]) -> str:
    odd = (
        f" It is extreme in {listing(fit['disagreeing_statistics'])}."
        if fit["disagreeing_statistics"]
        else ""
    )
    return (
        f"Goodness of fit: p = {fit['p_value']:.2g}; "
        f"a very small value means that the model seldom gives such data.{odd}"
    )


def _checks(posterior: Posterior, prefix: str) -> list[_Block]:
    blocks = []
    if predictive := posterior.details.get("posterior_predictive"):
        ordered = sorted(predictive["statistics"].items(), key=lambda item: item[1]["p_value"])
        rows = [
            [
                name,
                *map(
                    tables.number, (posterior.observed[name], found["low"], found["high"], found["p_value"])
                ),
            ]
            for name, found in ordered
        ]
        text = (
            f"{predictive['simulations']:,} data sets simulated from the posterior, "
            "with the worst agreement first."
        )
        blocks.append(
            _Block(
                f"{prefix}Posterior predictive check",
                text,
                [["statistic", "observed", "2.5%", "97.5%", "p"], *rows],
                folded=True,
            )
        )
    if choice := posterior.details.get("auto"):
        rows = [
            [
                one["method"] + " with variance correction" * one["variance_correction"],
                one["distance"],
                f"{one['share']:.0%}" if "share" in one else "",
                f"{one['kept']:,}",
                f"{one['score']:.3f}",
            ]
            for one in sorted(choice["candidates"], key=lambda one: one["score"])
        ]
        text = f"It chose {choice['method']} on {choice['kept']:,} rows, because {choice['reason']}."
        table = (
            [["method", "distance", "share", "kept", "log score (lower is better)"], *rows] if rows else None
        )
        blocks.append(_Block(f"{prefix}What auto compared", text, table, folded=True))
    return blocks


def _posterior_blocks(result: Result, posterior: Posterior) -> list[_Block]:
    key, prefix = posterior.name, f"{posterior.name}: " if len(result) > 1 else ""
    fit = posterior.details.get("goodness_of_fit")
    blocks = [
        _Block(
            f"{prefix}Estimates",
            " ".join([*tables.verdict([posterior.details]), tables.headline(posterior)]),
            tables.estimates_table(posterior),
        ),
        _Block(
            f"{prefix}Prior and posterior",
            "Each axis is cut to where the posterior lies.",
            figure=plots.marginals(result, key),
        ),
        _Block(
            f"{prefix}Pairs",
            "For up to five parameters: those that the data narrow most.",
            figure=plots.pairs(result, key),
        ),
        _Block(
            f"{prefix}The observation among the simulations",
            f"The statistics in which it is most extreme. {_fit_text(fit) if fit else ''}",
            figure=plots.observation(result, key),
        ),
        _Block(
            f"{prefix}Residuals",
            "The lines are the 10%, 50% and 90% points. If they slope or fan out, "
            "keep fewer rows or use a more flexible method.",
            figure=plots.residuals(result, key),
        ),
    ]
    return [block for block in blocks if block.figure is None or block.figure.axes] + _checks(
        posterior, prefix
    )


def _result_blocks(result: Result) -> list[_Block]:
    if len(result) == 1:
        return _posterior_blocks(result, result[0])
    good = [posterior for posterior in result if not posterior.error]
    detailed = good if len(good) <= _DETAILED_OBSERVATIONS else good[:1]
    most = _OVERVIEW_CELLS // len(result[0].parameter_names)
    text = (
        f"Medians and 95% intervals for {min(most, len(result)):,} of {len(result):,} observations; "
        "summary.json has all."
    )
    rest = (
        "" if detailed is good else " Only the first is shown in detail below; hpcabc.plots draws any other."
    )
    return [
        _Block("Estimates", text, tables.overview_table(result, most)),
        _Block("All observations", f"Medians and 95% intervals.{rest}", figure=plots.intervals(result)),
        *(block for posterior in detailed for block in _posterior_blocks(result, posterior)),
    ]


def _choice_blocks(choice: Choice) -> list[_Block]:
    blocks, good = [], [entry for entry in choice.observations if entry["models"]]
    if good:
        text = f"By {good[0]['method']} on {good[0]['kept']:,} kept rows."
        blocks.append(
            _Block(
                "Model probabilities",
                text,
                tables.probabilities_table(choice),
                plots.model_probabilities(choice),
            )
        )
    for entry in good[:10]:
        fits = [f"{model}. {_fit_text(fit)}" for model, fit in entry["goodness_of_fit"].items()]
        title = f"{entry['name']}: Bayes factors and fit"
        blocks.append(_Block(title, table=tables.bayes_factor_table(entry), lines=fits, folded=len(good) > 3))
    if choice.confusion:
        text = (
            f"The true model was chosen for {choice.confusion['accuracy']:.0%} of rows, "
            "each left out of its own fit."
        )
        blocks.append(
            _Block(
                "Can the models be told apart?",
                text,
                tables.confusion_table(choice.confusion),
                plots.confusion(choice),
            )
        )
    return blocks


def _validation_blocks(validation: Validation) -> list[_Block]:
    place = "near the observation" if validation.record.near else "from the whole prior"
    text = (
        f"{validation.candidates[0]['pseudo_observations']:,} pseudo-observations {place}. "
        "The error is the median's mean squared error "
        "over the prior's variance: 1 means that nothing was learned. Brackets hold 95% confidence limits."
    )
    return [
        _Block("Recommendation", validation.recommendation),
        _Block("Error and coverage", text, tables.validation_table(validation)),
        *(
            _Block(
                f"Ranks: {one['method']}, {one['kept']:,} rows kept",
                "Flat is right; a U is too narrow, a hump too wide, a slope biased.",
                figure=plots.ranks(validation, place),
            )
            for place, one in enumerate(validation.candidates[:12])
        ),
    ]


def _prediction_blocks(prediction: Prediction) -> list[_Block]:
    entries, text = prediction.observations, "An array's elements run from left to right, last index fastest."
    options = ", ".join(
        f"{key} = {value}" for key, value in prediction.record.model.get("options", {}).items()
    )
    made = f"From {entries[0]['draws']:,} draws of the posterior{options and f', with {options}'}."
    return [
        *(
            _Block(
                f"{entry['name']}: " * (len(entries) > 1) + "Predicted and observed",
                text,
                figure=plots.bands(prediction, place),
            )
            for place, entry in enumerate(entries[:_DETAILED_OBSERVATIONS])
        ),
        _Block("Quantiles", made, tables.predictions_table(prediction, _OVERVIEW_CELLS // 9)),
    ]


def _settings_block(record: Record) -> _Block:
    def plain(value: Any) -> str:
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    options = (
        f"{key} = {plain(value)}" for key, value in record.options.items() if value not in (None, [], {})
    )
    rows = [
        ["setting", "value"],
        ["options", ", ".join(options)],
        ["statistics", listing(record.statistics, 300)],
    ]
    rows += [[f"prior: {name}", plain(entry)] for name, entry in (record.prior or {}).items()]
    for table in record.tables:
        model = f", seed {table['seed']}, model {plain(table['job']['model'])}" if table.get("job") else ""
        rows.append(
            [
                f"table, round {table.get('round', 1)}",
                f"{table.get('path', 'arrays')}: {table['rows']:,} {table['origin']} rows{model}",
            ]
        )
    rows.append(["software", ", ".join(" ".join(item) for item in record.versions.items())])
    text = (
        "Method: Blum and François (2010), Non-linear regression models for Approximate Bayesian Computation."
    )
    return _Block("Settings and versions", text, rows)


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpcabc.results"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("report.html.jinja")


def warm_up() -> None:
    """Load the template, fonts and image writer, ahead of the first page."""
    figure = Figure(figsize=(1, 1))
    figure.add_subplot()
    _png(figure)
    _template()


def render(result: AnyResult) -> str:
    if isinstance(result, Result):
        title, blocks = "Posterior", _result_blocks(result)
    elif isinstance(result, Choice):
        title, blocks = "Model choice", _choice_blocks(result)
    elif isinstance(result, Prediction):
        title, blocks = "Predictions", _prediction_blocks(result)
    else:
        title, blocks = "Validation", _validation_blocks(result)
    found = result.all_warnings()
    return _template().render(
        title=title,
        blocks=blocks,
        settings=_settings_block(result.record),
        command=result.record.command,
        created=result.record.created,
        warnings=found[:_SHOWN_WARNINGS],
        more_warnings=found[_SHOWN_WARNINGS:],
    )
