"""Model choice: probabilities and Bayes factors, from several tables or from one with labels."""

from typing import Any

from hpcabc.cluster.executor import Executor
from hpcabc.errors import InputError
from hpcabc.fitting.choices import choose_models
from hpcabc.fitting.models import Tables, open_models
from hpcabc.fitting.reference import observations_for
from hpcabc.formats.observations import observation_identity
from hpcabc.job.options import ChoiceOptions
from hpcabc.model_choice.chooser import prior_probabilities
from hpcabc.model_choice.groups import groups_of
from hpcabc.results.output import Output
from hpcabc.results.result import Choice

PSEUDO_OBSERVATIONS = 100  # of each model, by default


def choose(
    executor: Executor,
    tables: Tables,
    observed: Any,
    options: ChoiceOptions,
    output: Output,
    per_model: int,
) -> Choice:
    """With `per_model` pseudo-observations from each model, also a cross-validated confusion matrix."""
    reference = open_models(tables, options)
    source, models = reference.source, reference.source.model_names
    (
        prior_probabilities(options.model_prior, models),
        groups_of(options.group, models),
    )  # refused before any work
    if observed is None and not per_model:
        raise InputError("Give --observed, or --validate to see only how well the models can be told apart.")
    observations = (
        []
        if observed is None
        else observations_for(observed, reference.stored_statistics, reference.structure, options)
    )
    asked = observation_identity(observations)
    identity = {"tables": [source.identity, models], "observations": asked}
    output.claim({**identity, "options": ["choose", options.identity, per_model]})
    choice = choose_models(executor, reference, observations, options, output.checkpoints, per_model)
    output.publish(choice, report=options.report)
    return choice
