"""What is added to a finished fit: derived quantities, labels and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcabc.cluster.executor import Executor
from hpcabc.fitting.gathering import Gatherer
from hpcabc.job.loading import about_scenario
from hpcabc.job.options import PRESENTING_OPTIONS, InferenceOptions
from hpcabc.priors.derived import Derivation, formulas_within, require_a_scenario
from hpcabc.priors.labels import Labels
from hpcabc.priors.prior import Prior
from hpcabc.results.averaging import average
from hpcabc.results.derived import with_derived
from hpcabc.results.marginal_priors import MarginalPrior, marginal_priors
from hpcabc.results.output import Checkpoints
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Averaged, Result

_BLOCK = 200  # observations


def _derived(
    derivation: Derivation, priors: dict[str, MarginalPrior], block: Sequence[Posterior]
) -> list[Posterior]:
    found = [with_derived(one, derivation) for one in block]
    for posterior in found:
        posterior.priors = priors
    return found


@dataclass(frozen=True)
class Presentation:
    formulas: Mapping[str, str]
    labels: Labels

    @staticmethod
    def checked(
        options: InferenceOptions, fitted: Sequence[str], prior: Prior | None, formulas: Mapping[str, str]
    ) -> "Presentation":
        """Before any work. `formulas` come before those of the options, which may replace them."""
        derivation, labels = Derivation(fitted, formulas := {**formulas, **options.derive}), options.labels
        labels.require_among(derivation.names)
        if formulas and prior and prior.names == list(fitted):
            draws = derivation(prior.draw(1000, np.random.default_rng(0)))
            derivation.require_finite(draws, "the prior", everywhere=False)
        return Presentation(formulas, (prior.labels if prior else Labels()) | labels)

    def over(self, labels: Labels) -> "Presentation":
        return replace(self, labels=labels | self.labels)

    def is_that_of(self, result: Result) -> bool:
        return [*result.formulas.items()] == [*self.formulas.items()] and result.record.labels == self.labels

    def _of_scenarios(self, executor: Executor, result: Averaged, checkpoints: Checkpoints) -> Averaged:
        """A scenario keeps the formulas of its own prior."""
        scenarios, known = result.scenarios, result.fitted_names
        own_names = {
            key: [name for name in one.parameter_names if name in known] for key, one in scenarios.items()
        }
        require_a_scenario(self.formulas, list(own_names.values()))
        found = {}
        for key, one in scenarios.items():
            formulas = {name: text for name, text in one.formulas.items() if name in known}
            formulas |= formulas_within(self.formulas, own_names[key], known)
            with about_scenario(key):
                found[key] = Presentation(formulas, self.labels)(executor, one, checkpoints)
        return average(found, result.choice, self.formulas)

    def __call__(self, executor: Executor, result: Result, checkpoints: Checkpoints) -> Result:
        """These take the place of what the result had."""
        if self.is_that_of(result):
            return result
        if isinstance(result, Averaged):
            return self._of_scenarios(executor, result, checkpoints)
        options = {key: one for key, one in result.record.options.items() if key not in PRESENTING_OPTIONS}
        options |= self.labels.stored() | ({"derive": dict(self.formulas)} if self.formulas else {})
        record, rounds = (
            replace(result.record, options=options),
            [self(executor, one, Checkpoints()) for one in result.rounds],
        )
        if result.formulas == self.formulas:
            return Result(result.observations, result.simulated, record, rounds)
        derivation = Derivation(result.fitted_names, self.formulas)
        simulated = replace(
            result.simulated, parameters=derivation.where_defined(result.simulated.parameters)
        )
        derive = partial(
            _derived, derivation, marginal_priors(record, derivation.names, simulated.parameters)
        )
        if result.on_disk:
            saved = checkpoints.within(result.record, self)
            gather = Gatherer(derive, derivation.names, result.categories, saved)
            return Result(gather(executor, "Deriving", result.observations, _BLOCK), simulated, record)
        posteriors = derive(result.observations)
        if rounds:
            each = {"estimates": [one[0].estimates() for one in rounds]}
            posteriors[0].update({"rounds": posteriors[0].details["rounds"] | each})
        return Result(posteriors, simulated, record, rounds)
