"""Results as rows of text, for the terminal, the report and a paper. The first row is the header."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from hpcabc.display import TextTable
from hpcabc.errors import listing
from hpcabc.results.highest_density import LEVEL
from hpcabc.results.marginal_priors import NEXT_TO_NOTHING
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Choice, Entry, Prediction, Result, Validation
from hpcabc.results.rounding import Rounded, Rounder, in_one_notation, number, rounded

_MOST_MODELS_ACROSS, _LARGEST_FACTOR = 8, 1000


def probability(share: float | None) -> str:
    """Two digits of its distance from 0 or 1."""
    return "-" if share is None else rounded(share, min(share, max(1 - share, 0.001)) / 10)


def _rounder(name: str, posterior: Posterior, found: dict[str, Any]) -> Rounder:
    """Where the prior states no bound, its sample has the only ones that are known."""
    if (prior := posterior.priors.get(name)) is None:
        return Rounder(found.get("sd", 0))
    low, high = (
        bound if math.isfinite(bound) else end
        for bound, end in zip(prior.limits, prior.sample[[0, -1]].tolist(), strict=True)
    )
    return Rounder(found["sd"], (low, high))


def median_and_ends(name: str, posterior: Posterior, found: dict[str, Any]) -> list[Rounded]:
    return _rounder(name, posterior, found).quantiles(found, ("0.5", "0.025", "0.975"))


def mean_and_sd(name: str, posterior: Posterior, found: dict[str, Any]) -> list[Rounded]:
    error, sd = found.get("quantile_errors", {}).get("0.5"), found["sd"]
    if error == 0:  # the median lies on a point mass
        error = sd / posterior.effective_sample_size**0.5
    return [_rounder(name, posterior, found)(found["mean"], error), Rounder(0)(sd, error and min(error, sd))]


def has_settled_intervals(entry: Entry) -> bool:
    unsettled = entry.get("settling", {}).get("unsettled_parameters")
    return bool(entry.get("settled")) if unsettled is None else not unsettled


def verdict_on_intervals(entry: Entry) -> str:
    """Where some of the intervals have settled, but not all of them, or not the posterior as a whole."""
    names = entry.get("parameter_names", ())
    unsettled = entry["settling"].get("unsettled_parameters", () if entry["settled"] else names)
    if (entry["settled"] and not unsettled) or not (
        settled := [one for one in names if one not in unsettled]
    ):
        return ""
    if not unsettled:
        return "Settled for every parameter, though not in the joint shape."
    reason = f": {entry['settling']['reason']}" * (not entry["settled"])
    return f"Settled for {listing(settled, 8)}. Not settled for {listing(unsettled, 8)}{reason}."


def verdict(entries: Sequence[Entry]) -> list[str]:
    """A line on whether these observations' results have settled, unless they were stored without one."""
    if not entries or "settled" not in entries[0]:
        return []
    if len(entries) > 1:
        settled, intervals = (
            sum(bool(one["settled"]) for one in entries),
            sum(map(has_settled_intervals, entries)),
        )
        more = f" So are all the intervals of {intervals - settled:,} more." * (intervals > settled)
        return [f"Settled for {settled:,} of {len(entries):,} observations.{more}"]
    word = {True: "Settled", False: "Not settled", None: "Not judged"}[entries[0]["settled"]]
    return [verdict_on_intervals(entries[0]) or f"{word}: {entries[0]['settling']['reason']}."]


def named_values(entries: Sequence[Entry], key: str) -> list[str]:
    """A line that names those that are missing, set aside or a misfit, if there are any."""
    if not (found := [one for one in entries if one.get(key)]):
        return []
    each = [f"{listing(one[key], 6)}" + f" (in {one['name']})" * (len(entries) > 1) for one in found[:4]]
    more = f"; and values of {len(found) - 4:,} more observations" * (len(found) > 4)
    return [f"{key.replace('_', ' ').capitalize()}: {'; '.join(each)}{more}."]


def left_out(entries: Sequence[Entry]) -> list[str]:
    return [*named_values(entries, "missing"), *named_values(entries, "set_aside")]


def misfit_table(entries: Sequence[Entry], most: int) -> TextTable:
    """Each culprit, beside what the other values predict for it."""
    rows = [["observation", "statistic", "observed", "the others predict", "set aside"]]
    for entry in entries:
        fits, known = entry.get("goodness_of_fit", {}), entry.get("described", {}) | entry["observed"]
        fits = fits.values() if "models" in entry else [fits]
        predicted = {name: value for fit in fits for name, value in fit.get("predicted", {}).items()}
        for name in entry.get("misfit", []):
            is_aside = "yes" if name in entry["set_aside"] else "no"
            rows.append([entry["name"], name, number(known.get(name)), number(predicted.get(name)), is_aside])
    return [row[len(entries) == 1 :] for row in rows[: 1 + most]]


def spending(account: dict[str, Any]) -> str:
    text = f"Simulations in each round: {' + '.join(f'{size:,}' for size in account['rows'])}."
    if saved := account["saved"]:
        text += f" More would hardly change the answer, so {saved:,} of {account['total']:,} were saved."
    return text


def headline(posterior: Posterior) -> str:
    if posterior.error:
        return "No posterior."
    if names := posterior.scenario_names:
        return f"the average over {listing(names)}, weighted by their probabilities."
    if "estimator" in posterior.details:
        return f"{len(posterior.weights):,} draws from an estimator, which fits no rows near the observation."
    method = posterior.method
    if choice := posterior.details.get("auto"):
        method = f"auto chose {choice['method']} with the {choice['distance']} distance"
    text = (
        f"{method}; {len(posterior.weights):,} rows kept, "
        f"effective sample size {posterior.effective_sample_size:,.0f}."
    )
    if choice and (tried := dict.fromkeys(one["method"] for one in choice["candidates"] if "share" in one)):
        text += f" It compared bagged networks: {listing(tried)}."
    if rounds := posterior.details.get("rounds"):
        gap = f"largest gap {rounds['largest_gap']:.2f}, in {rounds['largest_gap_parameter']}"
        used = f"round{'s' * (len(rounds['pooled']) > 1)} {listing(map(str, rounds['pooled']))}"
        which = "two" if rounds["count"] == 2 else f"last two of {rounds['count']}"
        text += f" The {which} rounds {'agree' if rounds['agree'] else 'differ'} ({gap})"
        text += f", and the kept rows are from {used}."
    if distinct := posterior.details.get("distinct_kept"):
        text += f" Of the kept rows, {distinct:,} are distinct."
    if ratio := posterior.details.get("new_prior"):
        text += (
            " Under the new prior, effectively {effective_rows:,.0f} of {usable_rows:,} rows remain.".format(
                **ratio
            )
        )
    if account := posterior.details.get("simulations"):
        text += f" {spending(account)}"
    return text


def estimates_table(posterior: Posterior) -> TextTable:
    rows = [["parameter", "mean", "sd", "2.5%", "25%", "50%", "75%", "97.5%"]]
    for name, found in posterior.estimates().items():
        if "probabilities" in found:
            rows += [
                [f"P({posterior.labels.title(name)} = {value})", f"{share:.3f}", *[""] * 6]
                for value, share in found["probabilities"].items()
            ]
        else:
            quantiles = _rounder(name, posterior, found).quantiles(found, found["quantiles"])
            numbers = in_one_notation([*mean_and_sd(name, posterior, found), *quantiles])
            rows.append([posterior.labels.title(name), *numbers])
    return rows


def mode_and_interval(
    name: str, posterior: Posterior, found: dict[str, Any], beside: Sequence[Rounded] = ()
) -> tuple[str, ...]:
    """An interval's pieces are joined by "and". The row's other numbers, `beside`, follow as text."""
    pieces = found["hpd"][str(LEVEL)]
    if name in posterior.categories:
        mode, *values = posterior.category_values(
            name, np.array([found["mode"], *(low for low, _ in pieces)])
        )
        return str(mode), listing(values), *in_one_notation(beside)
    # A mode or an end is rougher than a quantile, so it gets no more than two digits of its piece's width.
    logarithmic, rounder = found["density_scale"] == "log", _rounder(name, posterior, found)

    def short(value: float) -> Rounded:
        low, high = min(pieces, key=lambda piece: abs(min(max(value, piece[0]), piece[1]) - value))
        width = min(high - low, value) if logarithmic else high - low
        return rounder(value, max(width / 20, min(width / 4, found.get("quantile_errors", {}).get("0.5", 0))))

    ends: list[Rounded] = []
    for low, high in (map(short, piece) for piece in pieces):
        # A gap of under a twentieth of the next piece is too small to show.
        if ends and low.value - ends[-1].value <= (high.value - low.value) / 20:
            ends[-1] = high
        else:
            ends += [low, high]
    mode_text, *texts = in_one_notation([short(found["mode"]), *ends, *beside])
    spans = zip(texts[: len(ends) : 2], texts[1 : len(ends) : 2], strict=True)
    interval = " and ".join(low if low == high else f"{low} to {high}" for low, high in spans)
    return mode_text, interval, *texts[len(ends) :]


def density_table(posterior: Posterior) -> TextTable:
    rows = [["parameter", "mode", "95% HPD", "scale", "prior's 95%", "learned"]]
    for name, found in posterior.estimates().items():
        if learned := found.get("learned"):
            (low, high), rounder = learned["prior_interval"], _rounder(name, posterior, found)
            ends = [
                rounder(end, (end if posterior.priors[name].log else high - low) / 10) for end in (low, high)
            ]
            mode, interval, *prior = mode_and_interval(name, posterior, found, ends)
            prior_text = "-" if name in posterior.categories else " to ".join(prior)
            rows.append(
                [
                    posterior.labels.title(name),
                    mode,
                    interval,
                    found["density_scale"],
                    prior_text,
                    learned["amount"],
                ]
            )
    return rows


def scenarios_having(posterior: Posterior, name: str) -> tuple[str, ...]:
    """Those that have a parameter, unless all do."""
    scenarios = posterior.details.get("scenarios", {})
    having = tuple(key for key, one in scenarios.items() if name in one["parameters"])
    return having if len(having) < len(scenarios) else ()


def _scenario_notes(posterior: Posterior) -> list[str]:
    lacking: dict[tuple[str, ...], list[str]] = {}
    for name in posterior.parameter_names:
        if having := scenarios_having(posterior, name):
            lacking.setdefault(having, []).append(name)
    return [
        f"The estimates of {listing(names)} hold only under {' or '.join(having)}, which has the probability "
        f"{probability(sum(map(posterior.details['models'].get, having)))}."
        for having, names in lacking.items()
    ]


def density_notes(posterior: Posterior) -> list[str]:
    """The point masses, and the parameters that only some scenarios have or of which nothing was learned."""
    estimates = posterior.estimates().items()
    masses = [
        f"{name} is exactly {number(value)} with probability {probability(share)}."
        for name, one in estimates
        for value, share in one.get("point_masses", [])
    ]
    names = [name for name, one in estimates if one.get("learned", {}).get("amount") == NEXT_TO_NOTHING]
    return (
        _scenario_notes(posterior)
        + masses
        + [f"The data say next to nothing about {listing(names)}: the posterior is much like the prior."]
        * bool(names)
    )


def overview_table(result: Result, most: int | None = None) -> TextTable:
    """Medians with 95% intervals, one row for each observation. A question mark is for not settled."""

    def cell(posterior: Posterior, name: str, found: dict[str, Any] | None) -> str:
        if found is None:
            return "-"
        if shares := found.get("probabilities"):
            return "{} ({:.2f})".format(*max(shares.items(), key=lambda item: item[1]))
        return "{} ({} to {})".format(*in_one_notation(median_and_ends(name, posterior, found))) + "?" * (
            found["settled"] is False
        )

    names = result.parameter_names
    rows = [
        [one.name, str(len(one.warnings)), *map(partial(cell, one), names, map(one.estimates().get, names))]
        for one in result.observations[:most]
    ]
    return [["observation", "warnings", *map(result.record.labels.title, names)], *rows]


def most_probable(shares: dict[str, float]) -> list[str]:
    return sorted(shares, key=lambda name: -shares[name])


def probabilities_table(choice: Choice, most: int | None = None, kind: str = "models") -> TextTable:
    """`kind` is models or groups. If they are many, or of one observation, each gets a line."""
    names = next(list(entry[kind]) for entry in choice.observations if entry["models"])
    entries = choice.observations[:most]
    if len(names) <= _MOST_MODELS_ACROSS and len(choice.observations) > 1:
        rows = [[entry["name"], *(probability(entry[kind].get(name)) for name in names)] for entry in entries]
        return [["observation", *names], *rows]
    rows = [["observation", kind[:-1], "probability"]]
    each = len(names) if most is None else max(3, most // len(entries))
    for entry in entries:
        order, shares = most_probable(entry[kind]), entry[kind]
        shown, rest = order[:each], order[each:]
        rows += [[entry["name"], name, probability(shares[name])] for name in shown]
        if rest:
            total = sum(shares[name] for name in rest)
            rows.append([entry["name"], f"the other {len(rest):,} together", probability(total)])
    return rows if len(choice.observations) > 1 else [row[1:] for row in rows]


def has_groups(choice: Choice) -> bool:
    return any(entry.get("groups") for entry in choice.observations)


def percent(found: dict[str, float]) -> str:
    """An error rate with its standard error."""
    if found["rate"] in (0, 1):
        return f"{found['rate']:.0%} of {found['rows']:,}"
    return f"{found['rate']:.1%} ± {found['standard_error']:.1%}"


def error_rate_table(choice: Choice, most: int | None = None) -> TextTable:
    """Only its header, for a result that was stored without error rates."""
    keys = {"error_rate": "wrong model"} | (
        {"group_error_rate": "wrong group"} if choice.record.options.get("group") else {}
    )
    places = [("over the whole table", choice.separation)]
    places += [
        (
            f"near observation {entry['name']}" if len(choice.observations) > 1 else "near the observation",
            entry,
        )
        for entry in choice.observations[:most]
    ]
    rows = [[where, *(percent(own[key]) for key in keys)] for where, own in places if "error_rate" in own]
    return [["simulations", *keys.values()], *rows]


def shown_importance(result: Result | Choice) -> dict[str, list[dict[str, Any]]]:
    """What tells one of two models from the other is the same both ways, so it is shown once."""
    found = result.importance
    if isinstance(result, Choice) and len(found) == 2:
        return {" or ".join(found): next(iter(found.values()))}
    return found


def importance_table(result: Result | Choice, kind: str) -> TextTable:
    """The three most telling statistics for each parameter or model, with their shares of the score."""
    rows = [[kind, "most telling statistics", "nats in all"]]
    for name, ranked in shown_importance(result).items():
        total = sum(one["nats"] for one in ranked)
        best = (f"{listing(one['statistics'], 3)} ({one['nats'] / total:.0%})" for one in ranked[:3])
        rows.append([result.record.labels.label_of(name), "; ".join(best) or "none found", f"{total:.2f}"])
    return rows


def _bayes_factor(factor: float | None) -> str:
    """A larger one rests on next to no rows of the other model."""
    if not factor:
        return "-"
    if 1 / _LARGEST_FACTOR <= factor <= _LARGEST_FACTOR:
        return rounded(factor, factor / 10)
    return f"over {_LARGEST_FACTOR:,}" if factor > 1 else f"under {1 / _LARGEST_FACTOR:g}"


def bayes_factor_table(entry: Entry) -> TextTable:
    """Among the most probable models."""
    factors, names = entry["bayes_factors"], most_probable(entry["models"])[:_MOST_MODELS_ACROSS]
    return [["for \\ against", *names], *([a, *(_bayes_factor(factors[a][b]) for b in names)] for a in names)]


def confusion_table(confusion: dict[str, Any]) -> TextTable:
    rows = zip(confusion["models"], confusion["counts"], strict=True)
    return [["true \\ chosen", *confusion["models"]], *([name, *map(str, counts)] for name, counts in rows)]


def validation_table(validation: Validation, *, limits: bool = True) -> TextTable:
    form = "{observed:.1%}" + " ({low:.0%}-{high:.0%})" * limits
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
            coverage = [form.format(**level) for level in found["coverage"].values()]
            tested = [f"{found['rank_p_value']:.2g}", found["verdict"]]
            rows.append(
                [
                    candidate["method"],
                    f"{candidate['kept']:,}",
                    validation.record.labels.title(name),
                    f"{found['prediction_error']:.3g}",
                    *coverage,
                    *tested,
                ]
            )
    return rows


def predictions_table(prediction: Prediction, most: int | None = None) -> TextTable:
    rows = (
        [
            entry["name"],
            name,
            number(entry["observed"].get(name)),
            *in_one_notation(list(map(Rounder(found["sd"]), (found["mean"], *found["quantiles"].values())))),
        ]
        for entry in prediction.observations
        for name, found in entry["outputs"].items()
    )
    table = [
        ["observation", "output", "observed", "mean", "2.5%", "25%", "50%", "75%", "97.5%"],
        *islice(rows, most),
    ]
    return table if len(prediction.observations) > 1 else [row[1:] for row in table]
