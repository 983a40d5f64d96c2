"""The last step for each posterior: what is said of its gaps, its fit and its prior's bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.fitting.gaps import missing_values
from hpcabc.fitting.miscalls import MiscallTest
from hpcabc.fitting.misfits import Finding, lists_of_values, overruled
from hpcabc.formats.observations import Observation
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.results.marginal_priors import MarginalPrior
from hpcabc.results.parts import Categories
from hpcabc.results.posterior import Posterior
from hpcabc.results.prior_bounds import bound_warnings
from hpcabc.results.record import FitRecord
from hpcabc.results.rounding import number
from hpcabc.summaries.raw_gaps import RawGaps

# A way to get a posterior, which may lie on disk; or the reason why there is none.
Answer = Callable[[], Posterior] | str


def categories_in(space: ParameterSpace) -> Categories:
    return {
        name: [[*pair] for pair in zip(one.codes.tolist(), one.values, strict=True)]
        for name, one in space.categorical.items()
    }


class Case(NamedTuple):
    observation: Observation
    finding: Finding | None
    answer: Answer
    mended: Answer | None  # without its culprits, where those were not set aside


def _effect(posterior: Posterior, answer: Answer | None) -> str:
    """Of the culprits, on the parameter that they move most."""
    if not callable(answer) or (mended := answer()).error:
        return ""
    before, (low, after, high) = (
        weighted.quantiles(one.adjusted, one.weights, levels)
        for one, levels in ((posterior, [0.5]), (mended, [0.025, 0.5, 0.975]))
    )
    at = int(np.argmax(np.abs(after - before[0]) / np.maximum(high - low, 1e-300)))
    old, new, *ends = map(number, (before[0, at], after[at], low[at], high[at]))
    return (
        f" Without those values, the median of {posterior.parameter_names[at]} would move furthest: "
        f"from {old} to {new}, with a 95% interval of {' to '.join(ends)}."
    )


@dataclass(frozen=True)
class Finisher:
    record: FitRecord
    priors: dict[str, MarginalPrior]
    raw: RawGaps | None
    miscalls: MiscallTest | None
    hints: list[Caution] = field(default_factory=list)

    def _finished(self, case: Case) -> Posterior:
        (observation, finding, answer, mended), names, options = (
            case,
            self.record.statistics,
            self.record.options,
        )
        posterior = (
            Posterior.failed(observation.name, options["method"], [*self.priors], answer)
            if isinstance(answer, str)
            else answer()
        )
        left, set_aside = (
            (None, finding) if options["robust"] and finding and finding.places else (finding, None)
        )
        keys, cautions = lists_of_values(missing_values(observation, names, self.raw), left, set_aside)
        posterior.priors = self.priors
        posterior.update(keys | ({"goodness_of_fit": finding.stored()} if finding else {}))
        if not posterior.error:
            posterior.observed, knows_prior = observation.named(names), self.record.prior is not None
            posterior.warn(*cautions, *self.hints, *bound_warnings(posterior, knows_prior=knows_prior))
            posterior.update(
                overruled(posterior.checks, left, "The model", _effect(posterior, mended), "posterior")
            )
            if self.miscalls:
                self.miscalls(posterior)
        return posterior

    def __call__(self, cases: Sequence[Case]) -> list[Posterior]:
        return list(map(self._finished, cases))
