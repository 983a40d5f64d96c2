"""A result at a glance: the verdict, one table, and what to do next. The report has the details."""

from collections.abc import Sequence
from typing import Any

from hpcabc.cautions import Caution
from hpcabc.display import TextTable, parts_of
from hpcabc.errors import listing
from hpcabc.results import answers, tables
from hpcabc.results.highest_density import LEVEL
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import (
    AnyResult,
    Averaged,
    Choice,
    Entry,
    Prediction,
    Result,
    Validation,
    ranked_warnings,
)
from hpcabc.results.rounding import in_one_notation, number

Parts = list[str | TextTable]
_MOST_SHOWN, _MOST_SCENARIOS, _MOST_WARNINGS = 20, 6, 3


def _note(name: str, posterior: Posterior, found: dict[str, Any]) -> str:
    """What a median and an interval would hide."""
    masses, pieces = found.get("point_masses", []), found.get("hpd", {}).get(str(LEVEL), [])
    notes = ["not settled"] * (found["settled"] is False)
    notes += (
        [f"only under {' or '.join(having)}"] if (having := tables.scenarios_having(posterior, name)) else []
    )
    if masses and found["density_scale"] != "discrete":
        value, share = max(masses, key=lambda mass: mass[1])
        notes.append(f"exactly {number(value)} with probability {tables.probability(share)}")
    elif len(pieces) > 1 and found["density_scale"] != "discrete":
        interval = tables.mode_and_interval(name, posterior, found)[1]
        notes += [f"lies in {interval}"] * (" and " in interval)
    return "; ".join(notes)


def _estimates(posterior: Posterior) -> TextTable:
    rows = [["parameter", "median", "2.5%", "97.5%", "mean", "sd", "learned", "note"]]
    for name, found in posterior.estimates().items():
        title, rest = posterior.labels.title(name), [found.get("learned", {}).get("amount", "")]
        rest.append(_note(name, posterior, found))
        for value, share in found.get("probabilities", {}).items():
            rows.append([f"P({title} = {value})", "", "", "", f"{share:.3f}", "", *rest])
        if "probabilities" not in found:
            numbers = [
                *tables.median_and_ends(name, posterior, found),
                *tables.mean_and_sd(name, posterior, found),
            ]
            rows.append([title, *in_one_notation(numbers), *rest])
    used = [place for place, column in enumerate(zip(*rows[1:], strict=True)) if any(column)]
    return [[row[place] for place in used] for row in rows]


def _shares(title: str, shares: dict[str, float]) -> list[str]:
    each = [f"{name} {tables.probability(shares[name])}" for name in tables.most_probable(shares)]
    return [f"{title}: {listing(each, _MOST_SCENARIOS)}."] * bool(each)


def _of_posterior(posterior: Posterior) -> Parts:
    first = [*tables.verdict([posterior.checks]), *tables.left_out([posterior.checks])]
    if posterior.error:
        return [*first, "No posterior."]
    if models := posterior.details.get("models"):
        first += _shares("The estimates are an average over the scenarios, by their probabilities", models)
        first += _shares("Groups", posterior.details.get("groups", {}))
    return [*first, "", _estimates(posterior), ""]


def _of_many(result: Result) -> Parts:
    entries, (header, *rows) = result.checks, tables.overview_table(result, _MOST_SHOWN)
    title = (
        f"Medians and 95% intervals for {len(rows)} of {len(result):,} observations"
        + ", with ? where one has not settled" * (not all(map(tables.has_settled_intervals, entries)))
        + ":"
    )
    if isinstance(result, Averaged):
        header.insert(1, "most probable")
        for row, entry in zip(rows, result.choice.observations, strict=False):
            shares = entry["models"]
            best = tables.most_probable(shares)[:1]
            row.insert(1, f"{best[0]} ({tables.probability(shares[best[0]])})" if best else "-")
    return [*tables.verdict(entries), *tables.left_out(entries), title, "", [header, *rows], ""]


def _of_choice(choice: Choice) -> Parts:
    """Groups and a confusion matrix are there only if they were asked for."""
    parts: Parts = [*tables.verdict(choice.observations), *tables.left_out(choice.observations)]
    for kind, key in (("model", "error_rate"), ("group", "group_error_rate")):
        if rate := choice.separation.get(key):
            parts.append(
                f"Over the whole table, the wrong {kind} is chosen for {tables.percent(rate)} of the rows."
            )
    if any(entry["models"] for entry in choice.observations):
        parts += ["", "Model probabilities:", tables.probabilities_table(choice, _MOST_SHOWN)]
    if tables.has_groups(choice):
        parts += ["", "Group probabilities:", tables.probabilities_table(choice, _MOST_SHOWN, "groups")]
    if found := choice.confusion:
        title = f"The true model was chosen for {found['accuracy']:.0%} of the pseudo-observations:"
        parts += ["", title, tables.confusion_table(found)]
    return [*parts, ""]


def overview(result: AnyResult | Posterior) -> Parts:
    """All but what to do next."""
    if isinstance(result, Posterior):
        return _of_posterior(result)
    if isinstance(result, Result):
        return _of_posterior(result[0]) if len(result) == 1 else _of_many(result)
    if isinstance(result, Prediction):
        rest = sum(len(entry["outputs"]) for entry in result.observations) - 3 * _MOST_SHOWN
        more = [f"summary.json has {rest:,} more."] * (rest > 0)
        title = f"Predictions from {result.observations[0]['draws']:,} draws:"
        return [title, "", tables.predictions_table(result, 3 * _MOST_SHOWN), *more, ""]
    if isinstance(result, Validation):
        return [tables.validation_table(result), "", result.recommendation]
    return _of_choice(result)


def _entries(result: AnyResult | Posterior) -> Sequence[Entry]:
    if isinstance(result, Validation):
        return [vars(result)]
    if isinstance(result, Posterior):
        return [result.checks]
    return result.checks if isinstance(result, Result) else result.observations


def _line(warning: Caution, entries: Sequence[Entry]) -> str:
    """Less a reason that the verdict has given already."""
    opening, _, rest = (text := str(warning)).partition("settled: ")
    reason, _, remedy = rest.partition(". ")
    if reason and len(entries) == 1 and reason in entries[0].get("settling", {}).get("reason", ""):
        text = f"{opening}settled. {remedy}"
    return f"Warning: {text}"


def warning_lines(result: AnyResult | Posterior) -> tuple[list[str], int]:
    """The most useful warnings, of as many kinds as may be, and the number of others."""
    warnings = ranked_warnings(entries := _entries(result))
    first_of_kind = {one.kind: place for place, one in reversed([*enumerate(warnings)])}.values()
    shown = sorted(range(len(warnings)), key=lambda place: place not in first_of_kind)[:_MOST_WARNINGS]
    return [_line(warnings[place], entries) for place in sorted(shown)], len(warnings) - len(shown)


def next_step(result: AnyResult) -> list[str]:
    """For a result without warnings."""
    found = answers.answers(result) if isinstance(result, Result | Choice) else []
    return [f"Next: {one.text}" for one in found[-1:]]


@parts_of.register
def _with_warnings(result: AnyResult | Posterior) -> Parts:
    lines, others = warning_lines(result)
    parts = [*overview(result), *lines, *[f"Further warnings: {others:,}."] * bool(others)]
    return parts if parts[-1] else parts[:-1]
