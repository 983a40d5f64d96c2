"""The posteriors under several scenarios, averaged by the scenarios' probabilities."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from hpcabc.cautions import Caution, about_each, from_stored
from hpcabc.diagnostics.settling import Verdict
from hpcabc.formats.structure import under_names
from hpcabc.job.options import PRESENTING_OPTIONS
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.results.parts import Categories, recoded
from hpcabc.results.posterior import QUANTILES, Posterior, Simulated, scenario_of_draws
from hpcabc.results.record import FitRecord
from hpcabc.results.result import Averaged, Choice, Entry, Result
from hpcabc.rows import Array

_MATTERS = QUANTILES[0]  # a probability that can move an end of a 95% interval anywhere
_LEAST_PROBABILITY = 1e-12  # so that a parameter of an impossible scenario still has its posterior
_NOT_OF_THE_CHOICE = (
    "name",
    "method",
    "kept",
    "effective_sample_size",
    "parameters",
    "observed",
    "warnings",
    "warning_kinds",
)


def _categories(results: Mapping[str, Result], names: list[str]) -> Categories:
    """Of the parameters that are categories wherever they occur."""
    found: Categories = {}
    for name in names:
        each = [one.categories.get(name) for one in results.values() if name in one.parameter_names]
        if all(each):
            values = list(dict.fromkeys(value for pairs in each for _, value in pairs or ()))
            are_numbers = not any(isinstance(value, str | bool) for value in values)
            found[name] = [[float(value if are_numbers else at), value] for at, value in enumerate(values)]
    return found


@dataclass(frozen=True)
class _Averager:
    names: list[str]
    categories: Categories

    def aligned(self, values: Array, names: list[str], categories: Categories) -> Array:
        """With NaN for the parameters that a scenario lacks."""
        columns = [
            recoded(own, name, categories, self.categories) for name, own in zip(names, values.T, strict=True)
        ]
        return under_names(np.column_stack(columns).astype(float), names, self.names)

    def _verdict(
        self, choice: Entry, posteriors: Mapping[str, Posterior], shares: Mapping[str, float]
    ) -> Verdict:
        def doubted(settled: Mapping[str, bool | None]) -> list[str]:
            """The scenarios at fault, if together they matter."""
            names = sorted((name for name in settled if not settled[name]), key=lambda name: -shares[name])
            return names * (
                sum(map(shares.__getitem__, names)) > _MATTERS * sum(map(shares.__getitem__, settled))
            )

        estimates = {key: one.estimates() for key, one in posteriors.items()}
        each = {
            name: {key: own[name]["settled"] for key, own in estimates.items() if name in own}
            for name in self.names
        }
        unsettled = [
            name for name, own in each.items() if doubted(own) or (len(own) > 1 and not choice["settled"])
        ]
        settling = choice["settling"]
        if not choice["settled"]:
            return Verdict(False, settling["reason"], settling["remedy"], None, unsettled)
        if names := doubted({key: one.settled for key, one in posteriors.items()}):
            settling = posteriors[names[0]].details["settling"]
            return Verdict(
                False, f"under {names[0]}, {settling['reason']}", settling["remedy"], None, unsettled
            )
        if doubted({key: one.details["set_aside"] == choice["set_aside"] for key, one in posteriors.items()}):
            reason = "the scenarios set aside different values, so they answer from different data"
            return Verdict(False, reason, "Leave out the doubtful values with --without.", None, self.names)
        return Verdict(
            True, "other tables of these sizes would give much the same answer", "", None, unsettled
        )

    def _errors(
        self,
        average: Posterior,
        choice: Entry,
        posteriors: Mapping[str, Posterior],
        shares: Mapping[str, float],
    ) -> list[list[float]]:
        """From those of each scenario's fit, and from the rows that the probabilities rest on."""
        variances, found = {key: one.sampling_variances() for key, one in posteriors.items()}, []
        for name in self.names:
            own, odds = np.transpose(
                [(one[name], shares[key]) for key, one in variances.items() if name in one]
            )
            mixing = (1 - np.sum((odds / odds.sum()) ** 2)) / choice["effective_sample_size"]
            values, weights = average.marginal(name)
            variance = SamplingVariance.like_a_sample(np.average(own, weights=odds) + mixing)
            found.append(variance.quantile_errors(values[:, None], weights, QUANTILES)[0].tolist())
        return found

    def _sample(self, posteriors: Mapping[str, Posterior], shares: Mapping[str, float]) -> dict[str, Array]:
        each = list(posteriors.values())
        arrays = {
            key: [self.aligned(getattr(one, key), one.parameter_names, one.categories) for one in each]
            for key in ("adjusted", "unadjusted", "draws")
        }
        arrays |= {key: [getattr(one, key) for one in each] for key in ("distances", "rows", "round")}
        arrays["weights"] = [
            one.weights * shares[key] / sum(shares.values()) for key, one in posteriors.items()
        ]
        draws = np.stack(arrays.pop("draws"))
        joined = {key: np.concatenate(parts) for key, parts in arrays.items()}
        return joined | {"residuals": np.full(joined["adjusted"].shape, np.nan, np.float32), "draws": draws}

    def __call__(self, choice: Entry, posteriors: Mapping[str, Posterior]) -> Posterior:
        first = next(iter(posteriors.values()))
        scenarios = {"scenarios": {key: one.summary() for key, one in posteriors.items()}}
        if problem := choice.get("error") or next(
            (one.error for one in posteriors.values() if one.error), None
        ):
            average = Posterior.failed(first.name, first.method, self.names, problem)
            average.update(scenarios | {"models": {}})
            return average
        shares = {key: max(share, _LEAST_PROBABILITY) for key, share in choice["models"].items()}
        sample: dict[str, Any] = self._sample(posteriors, shares)
        owners = scenario_of_draws(choice["models"], len(first.draws))
        sample["draws"] = sample["draws"][owners, np.arange(len(owners))]
        details = {key: value for key, value in choice.items() if key not in _NOT_OF_THE_CHOICE} | scenarios
        average = Posterior(
            first.name,
            first.method,
            self.names,
            choice["observed"],
            **sample,
            details=details,
            categories=self.categories,
        )
        average.update(self._verdict(choice, posteriors, shares).stored())
        average.update({"quantile_errors": self._errors(average, choice, posteriors, shares)})
        average.warn(*_warnings(choice, posteriors))
        return average


def _warnings(choice: Entry, posteriors: Mapping[str, Posterior]) -> list[Caution]:
    """Those of the choice, and of each scenario that is probable enough to matter."""
    each = {
        name: [
            one
            for one in from_stored(posterior.checks)
            if not {str(one), str(one.about(name))} & {*choice["warnings"]}
        ]
        for name, posterior in posteriors.items()
        if choice["models"][name] > _MATTERS / len(posteriors)
    }
    return [*from_stored(choice), *about_each(each)]


def _record(results: Mapping[str, Result], choice: Choice, formulas: Mapping[str, str]) -> FitRecord:
    records = [one.record for one in results.values()]
    options = {key: value for key, value in records[0].options.items() if key not in PRESENTING_OPTIONS}
    options |= {key: reduce(or_, (one.options[key] for one in records)) for key in ("transform", "bounds")}
    options |= reduce(or_, (one.labels for one in records)).stored() | {"seed": choice.record.seed}
    return replace(
        records[0],
        options=options | ({"derive": dict(formulas)} if formulas else {}),
        prior=None,
        tables=choice.record.tables,
        created=choice.record.created,
        usable_rows=sum(one.usable_rows for one in records),
        failed_rows=sum(one.failed_rows for one in records),
        table_warnings=[],
    )


def average(results: Mapping[str, Result], choice: Choice, formulas: Mapping[str, str]) -> Averaged:
    """`formulas` are those that were asked of all scenarios, each of which has them if it can."""
    fitted = (name for one in results.values() for name in one.parameter_names if name not in formulas)
    names = [*dict.fromkeys(fitted), *formulas]
    averager = _Averager(names, _categories(results, names))
    each = zip(choice.observations, *results.values(), strict=True)
    posteriors = [averager(entry, dict(zip(results, own, strict=True))) for entry, *own in each]
    statistics = next(iter(results.values())).simulated.statistic_names
    rows = [
        (
            averager.aligned(one.simulated.parameters, one.parameter_names, one.categories),
            under_names(one.simulated.statistics, one.simulated.statistic_names, statistics),
        )
        for one in results.values()
    ]
    parameters, values = (np.vstack(parts) for parts in zip(*rows, strict=True))
    order = np.random.default_rng(0).permutation(len(values))[: len(rows[0][1])]
    simulated = Simulated(statistics, parameters[order], values[order])
    return Averaged(
        posteriors, simulated, _record(results, choice, formulas), choice=choice, scenarios=dict(results)
    )
