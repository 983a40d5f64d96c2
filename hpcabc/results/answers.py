"""The three answers that a report opens on: has it settled, does the model fit, and what comes next."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcabc.errors import listing
from hpcabc.results.result import AnyResult, Averaged, Choice, Entry, Prediction, Result, Validation
from hpcabc.results.spreadsheets import own_fit
from hpcabc.results.tables import has_settled_intervals, verdict_on_intervals

_MISFITS = {"misfit", "outside_table", "predictive_misfit"}
_FALSE_ALARMS = 0.01
_UNUSUAL = 0.05  # reviewers take a p-value below this for a misfit
_NO_PROOF = "That does not show that the model is right."
_VALIDATE = "Before you publish, test the intervals with hpcabc validate TABLE --observed FILE."


@dataclass(frozen=True)
class Answer:
    question: str
    text: str
    good: bool | None = None


def entries_of(result: Result | Choice) -> Sequence[Entry]:
    """The checks of each observation that has a result."""
    if isinstance(result, Choice):
        return [entry for entry in result.observations if entry["models"]]
    return [entry for entry in result.checks if not entry["error"]]


def misfits(entry: Entry) -> bool:
    return not _MISFITS.isdisjoint(entry["warning_kinds"])


def _misfit_by_chance(entries: Sequence[Entry]) -> bool:
    return sum(map(misfits, entries)) <= _FALSE_ALARMS * len(entries)


def _some(names: list[str], entries: Sequence[Entry]) -> str:
    if len(names) == len(entries):
        return f"Not for any of the {len(entries):,} observations."
    return f"Not for {len(names):,} of the {len(entries):,} observations: {listing(names, 8)}."


def _settled(entries: Sequence[Entry]) -> Answer:
    question, unsettled = "Has it settled?", [entry["name"] for entry in entries if not entry.get("settled")]
    if "settled" not in entries[0]:
        return Answer(
            question,
            "This was not judged when the result was made. Infer again, into a new folder, to find out.",
        )
    if len(entries) > 1:
        text = _some(unsettled, entries) if unsettled else f"Yes, for all {len(entries):,} observations."
    else:
        text = (
            verdict_on_intervals(entries[0])
            or f"{'No' if unsettled else 'Yes'}: {entries[0]['settling']['reason']}."
        )
    if unsettled and all(map(has_settled_intervals, entries)):
        every = "Every interval has, though not every joint shape."
        return Answer(question, every if len(entries) > 1 else text)
    return Answer(question, text, False if unsettled else all(map(has_settled_intervals, entries)) or None)


def _fits(entries: Sequence[Entry]) -> Answer:
    question = "Does the most probable model fit?" if "models" in entries[0] else "Does the model fit?"
    if bad := [entry["name"] for entry in entries if misfits(entry)]:
        culprits = listing(entries[0].get("misfit", []), 6)
        own = (
            f"No: it does not reproduce {culprits}."
            if culprits
            else "No: it does not produce data like yours."
        )
        text = _some(bad, entries) if len(entries) > 1 else own
        by_chance = _misfit_by_chance(entries)
        return Answer(question, text + " So few can be chance." * by_chance, None if by_chance else False)
    if mended := [entry for entry in entries if entry.get("set_aside")]:
        own = (
            listing(mended[0]["set_aside"], 6)
            if len(entries) == 1
            else f"some values of {len(mended):,} observations"
        )
        return Answer(
            question,
            f"It cannot have made {own}, which were set aside. No misfit was found in the rest. {_NO_PROOF}",
        )
    if any("distances" in entry for entry in entries):
        return Answer(question, "A distance to the data cannot tell.")
    if not (fit := own_fit(entries[0])):
        return Answer(question, "There are too few simulations to tell.")
    if len(entries) > 1:
        return Answer(question, f"No misfit was found in any of the {len(entries):,} observations.")
    also = ", and simulations from the posterior agree with your data" * (
        "posterior_predictive" in entries[0]
    )
    unusual = " But your data are unusual for the model." * bool(fit["p_value"] < _UNUSUAL)
    return Answer(question, f"No misfit was found (p = {fit['p_value']:.2g}){also}.{unusual} {_NO_PROOF}")


def _next_step(result: Result | Choice, entries: Sequence[Entry]) -> str:
    if any(map(misfits, entries)) and not _misfit_by_chance(entries):
        remedy = (
            entries[0].get("settling", {}).get("remedy")
            if len(entries) == 1 and "misfit" in entries[0]["warning_kinds"]
            else ""
        )
        return remedy or "Check the observed values, the prior and the model before you use this result."
    for entry in (one for one in entries if one.get("settled") is False and not has_settled_intervals(one)):
        return f"For observation {entry['name']}: " * (len(entries) > 1) + entry["settling"]["remedy"]
    if result.all_warnings():
        return "Read the warnings below. Each says what would help."
    if isinstance(result, Result):
        return _VALIDATE
    return "Weigh the probabilities against the error rates, and then estimate the chosen model's parameters."


def answers(result: AnyResult) -> list[Answer]:
    if isinstance(result, Validation):
        calibrated = [one["calibrated"] for one in result.candidates]
        text = "Yes: no fault was found." if all(calibrated) else "No: the table below names the faults."
        if any(calibrated) and not all(calibrated):
            text = f"Those of {sum(calibrated)} of the {len(calibrated)} candidates can."
        return [
            Answer("Can the intervals be trusted?", text, any(calibrated)),
            Answer("What next?", result.recommendation),
        ]
    if isinstance(result, Prediction) or not (entries := entries_of(result)):
        return []
    fits = _fits(entries_of(result.choice) if isinstance(result, Averaged) else entries)
    return [_settled(entries), fits, Answer("What next?", _next_step(result, entries))]
