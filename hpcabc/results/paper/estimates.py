"""A result's main table: with all its digits for a spreadsheet, and rounded for LaTeX."""

import csv
import io
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcabc.display import TextTable
from hpcabc.formats.names import spreadsheet_safe
from hpcabc.priors.labels import Labels
from hpcabc.results import tables
from hpcabc.results.highest_density import LEVEL
from hpcabc.results.result import AnyResult, Averaged, Choice, Prediction, Result, Validation

Row = dict[str, Any]
MOST_OBSERVATIONS = 2000  # observations.csv has all


def _moments(found: dict[str, Any]) -> Row:
    quantiles = {f"q{100 * float(level):g}": value for level, value in found["quantiles"].items()}
    return {"mean": found["mean"], "sd": found["sd"], **quantiles}


def _parameter_rows(entry: dict[str, Any], labels: Labels) -> Iterator[Row]:
    for name, found in entry["parameters"].items():
        own = {"observation": entry["name"], "parameter": name}
        own |= {"label": labels.label_of(name), "unit": labels.unit_of(name)} if labels.stored() else {}
        rest = {"learned": found.get("learned", {}).get("amount"), "settled": found["settled"]}
        if shares := found.get("probabilities"):
            yield from (
                own | {"value": value, "probability": share} | rest for value, share in shares.items()
            )
            continue
        pieces = found["hpd"][str(LEVEL)]
        ends = {"hpd95_low": pieces[0][0], "hpd95_high": pieces[-1][1], "hpd95_pieces": len(pieces)}
        ends["hpd95"] = "; ".join(f"[{low!r}, {high!r}]" for low, high in pieces)
        yield (
            own
            | _moments(found)
            | {"mode": found["mode"], **ends, "density_scale": found["density_scale"]}
            | rest
        )


def _posterior_rows(entry: dict[str, Any], labels: Labels) -> Iterator[Row]:
    """The rows of an average come first, and have no model."""
    if "scenarios" not in entry:
        yield from _parameter_rows(entry, labels)
        return
    lead = {"observation": entry["name"], "model": "", "model_probability": ""}
    yield from (lead | row for row in _parameter_rows(entry, labels))
    for name, share in entry["models"].items():
        own = lead | {"model": name, "model_probability": share}
        yield from (own | row for row in _parameter_rows(entry["scenarios"][name], labels))


def _rows(result: AnyResult) -> list[Row]:
    if isinstance(result, Result):
        entries = itertools.islice(result.entries(), MOST_OBSERVATIONS)
        return [row for entry in entries for row in _posterior_rows(entry, result.record.labels)]
    if isinstance(result, Validation):
        return result.rows()
    if isinstance(result, Prediction):
        return [
            {"observation": entry["name"], "output": name, "observed": entry["observed"].get(name)}
            | _moments(found)
            for entry in result.observations
            for name, found in entry["outputs"].items()
        ]
    rows = [
        {"observation": entry["name"], "kind": kind, "name": name, "probability": share}
        for entry in result.observations
        for kind in ("model", "group")
        for name, share in entry.get(f"{kind}s", {}).items()
    ]
    if rows or not result.confusion:
        return rows
    return [
        {"true_model": true, "chosen_model": chosen, "count": count}
        for true, counts in zip(result.confusion["models"], result.confusion["counts"], strict=True)
        for chosen, count in zip(result.confusion["models"], counts, strict=True)
    ]


def as_csv(result: AnyResult) -> str:
    rows, text = _rows(result), io.StringIO()
    writer = csv.DictWriter(text, dict.fromkeys(key for row in rows for key in row), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {key: spreadsheet_safe(cell) if isinstance(cell, str) else cell for key, cell in row.items()}
        )
    return text.getvalue()


def _posteriors_table(result: Result) -> TextTable:
    rows = [["Observation", "Parameter", "Median", "95% interval", "Mode", "95% HPD"]]
    for posterior in result.observations[:MOST_OBSERVATIONS]:
        for name, found in posterior.estimates().items():
            title = posterior.labels.title(name)
            if shares := found.get("probabilities"):
                own = [
                    [f"P({title} = {value})", f"{share:.2f}", "", "", ""] for value, share in shares.items()
                ]
            elif name in result.formulas and np.isin(posterior.priors[name].sample, (0, 1)).all():
                own = [[f"P({title})", f"{found['mean']:.2f}", "", "", ""]]  # a comparison
            else:
                quantiles = tables.median_and_ends(name, posterior, found)
                mode, interval, middle, low, high = tables.mode_and_interval(
                    name, posterior, found, quantiles
                )
                own = [[title, middle, f"{low} to {high}", mode, interval]]
            rows += [[posterior.name, *row] for row in own]
    return rows if len(result) > 1 else [row[1:] for row in rows]


def _scenarios_table(result: Averaged) -> TextTable:
    rows = []
    for name, own in result.scenarios.items():
        header, *body = _posteriors_table(own)
        rows += [[name, *row] for row in body]
    return [["Scenario", *header], *rows]


def _choice_tables(choice: Choice) -> list[TextTable]:
    kinds = ["models"] * any(entry["models"] for entry in choice.observations)
    found = [
        tables.probabilities_table(choice, None, kind)
        for kind in kinds + ["groups"] * tables.has_groups(choice)
    ]
    found += [rates] if len(rates := tables.error_rate_table(choice)) > 1 else []
    return found + ([tables.confusion_table(choice.confusion)] if choice.confusion else [])


def rounded_tables(result: AnyResult) -> list[TextTable]:
    if isinstance(result, Averaged):
        chosen = tables.probabilities_table(result.choice, MOST_OBSERVATIONS)
        return [chosen, _posteriors_table(result), _scenarios_table(result)]
    if isinstance(result, Result):
        return [_posteriors_table(result)]
    if isinstance(result, Choice):
        return _choice_tables(result)
    if isinstance(result, Validation):
        return [tables.validation_table(result, limits=False)]  # with them it is too wide for a page
    return [tables.predictions_table(result)]
