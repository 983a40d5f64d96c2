"""Results as rows of text, for the terminal and the report alike. The first row is the header."""

import math
from typing import Any

from hpcabc.display import TextTable
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import AnyResult, Choice, Result, Validation

_MOST_SHOWN = 20
_MOST_WARNINGS = 5


def number(value: float | None, spread: float = 0.0) -> str:
    """Four digits, or as many as it takes to show differences of a tenth of `spread`."""
    if value is None:
        return "-"
    digits = 4
    if value and 0 < spread < abs(value) < math.inf:
        digits = min(15, max(4, 2 + math.ceil(math.log10(abs(value) / spread))))
    return (
        f"{value:,.0f}"
        if 1e4 <= abs(value) < 1e9 and digits <= math.log10(abs(value)) + 1
        else f"{value:.{digits}g}"
    )


def headline(posterior: Posterior) -> str:
    if posterior.error:
        return "No posterior."
    method = posterior.method
    if choice := posterior.details.get("auto"):
        method = f"auto chose {choice['method']} with the {choice['distance']} distance"
    text = (
        f"{method}; {len(posterior.weights):,} rows kept, "
        f"effective sample size {posterior.effective_sample_size:,.0f}."
    )
    if rounds := posterior.details.get("rounds"):
        gap = f"largest gap {rounds['largest_gap']:.2f}, in {rounds['largest_gap_parameter']}"
        verdict = "agree, and are pooled" if rounds["agree"] else "differ, so the earlier is not used"
        text += f" The last two of {rounds['count']} rounds {verdict} ({gap})."
    return text


def estimates_table(posterior: Posterior) -> TextTable:
    rows = [["parameter", "mean", "sd", "2.5%", "25%", "50%", "75%", "97.5%"]]
    for name, found in posterior.estimates().items():
        if "probabilities" in found:
            rows += [
                [f"P({name} = {value})", f"{share:.3f}", *[""] * 6]
                for value, share in found["probabilities"].items()
            ]
        else:
            located = [number(value, found["sd"]) for value in (found["mean"], *found["quantiles"].values())]
            rows.append([name, located[0], number(found["sd"]), *located[1:]])
    return rows


def overview_table(result: Result, most: int | None = None) -> TextTable:
    """Medians with 95% intervals, one row for each observation."""

    def cell(found: dict[str, Any] | None) -> str:
        if found is None:
            return "-"
        if shares := found.get("probabilities"):
            return "{} ({:.2f})".format(*max(shares.items(), key=lambda item: item[1]))
        return "{} ({} to {})".format(
            *(number(found["quantiles"][level], found["sd"]) for level in ("0.5", "0.025", "0.975"))
        )

    names = result[0].parameter_names
    rows = [
        [one.name, str(len(one.warnings)), *map(cell, map(one.estimates().get, names))]
        for one in result.observations[:most]
    ]
    return [["observation", "warnings", *names], *rows]


def probabilities_table(choice: Choice, most: int | None = None) -> TextTable:
    models = next(list(entry["models"]) for entry in choice.observations if entry["models"])
    rows = [
        [entry["name"], *(number(entry["models"].get(name)) for name in models)]
        for entry in choice.observations[:most]
    ]
    return [["observation", *models], *rows]


def bayes_factor_table(entry: dict[str, Any]) -> TextTable:
    factors = entry["bayes_factors"]
    return [
        ["for \\ against", *factors],
        *([name, *map(number, row.values())] for name, row in factors.items()),
    ]


def confusion_table(confusion: dict[str, Any]) -> TextTable:
    rows = zip(confusion["models"], confusion["counts"], strict=True)
    return [["true \\ chosen", *confusion["models"]], *([name, *map(str, counts)] for name, counts in rows)]


def validation_table(validation: Validation) -> TextTable:
    rows = [
        [
            "method",
            "kept",
            "parameter",
            "error",
            "50% covers",
            "80% covers",
            "95% covers",
            "rank p",
            "verdict",
        ]
    ]
    for candidate in validation.candidates:
        for name, found in candidate["parameters"].items():
            coverage = [
                "{observed:.1%} ({low:.0%}-{high:.0%})".format(**level)
                for level in found["coverage"].values()
            ]
            tested = [f"{found['rank_p_value']:.2g}", found["verdict"]]
            rows.append(
                [
                    candidate["method"],
                    f"{candidate['kept']:,}",
                    name,
                    f"{found['prediction_error']:.3g}",
                    *coverage,
                    *tested,
                ]
            )
    return rows


def overview(result: AnyResult | Posterior) -> list[str | TextTable]:
    """What is printed of a result, but for its warnings."""
    if isinstance(result, Posterior):
        return [f"Posterior: {headline(result)}", *([] if result.error else [estimates_table(result)])]
    if isinstance(result, Validation):
        return [validation_table(result), result.recommendation]
    if isinstance(result, Result):
        title = (
            f"Medians and 95% intervals for {min(len(result), _MOST_SHOWN)} of {len(result):,} observations:"
        )
        return overview(result[0]) if len(result) == 1 else [title, overview_table(result, _MOST_SHOWN)]
    parts: list[str | TextTable] = []
    if result.observations:
        parts += ["Model probabilities:", probabilities_table(result, _MOST_SHOWN)]
    if found := result.confusion:
        title = f"The true model was chosen for {found['accuracy']:.0%} of the pseudo-observations:"
        parts += [title, confusion_table(found)]
    return parts


def overview_with(result: AnyResult | Posterior, warnings: list[str]) -> list[str | TextTable]:
    more = [f"And {len(warnings) - _MOST_WARNINGS:,} more warnings."] * (len(warnings) > _MOST_WARNINGS)
    return [*overview(result), *(f"Warning: {text}" for text in warnings[:_MOST_WARNINGS]), *more]
