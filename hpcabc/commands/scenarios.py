"""A job with scenarios: a run for each, the choice among them, and their average."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hpcabc.arrays import split_element
from hpcabc.cluster.executor import Executor
from hpcabc.commands.run import run
from hpcabc.commands.stages import run_stages
from hpcabc.errors import InputError, listing, log, suggestion
from hpcabc.files import digest
from hpcabc.fitting.choices import choose_models
from hpcabc.fitting.models import open_models
from hpcabc.fitting.preflight import check_inference
from hpcabc.fitting.presenting import Presentation
from hpcabc.fitting.reference import chosen_statistics, observations_for
from hpcabc.formats.structure import widest_names
from hpcabc.job.loading import Job, Study, about_scenario
from hpcabc.job.options import ChoiceOptions, InferenceOptions
from hpcabc.model_choice.chooser import prior_probabilities
from hpcabc.model_choice.groups import groups_of
from hpcabc.priors.derived import require_a_scenario
from hpcabc.priors.labels import Labels
from hpcabc.priors.variables import Categorical
from hpcabc.results.averaging import average
from hpcabc.results.output import SCENARIOS, Output, scenario_table
from hpcabc.results.posterior import MODEL
from hpcabc.results.reporting import render_report
from hpcabc.results.result import Averaged, Choice, Result
from hpcabc.rounds.choosing import LastRound, refined
from hpcabc.simulation.observed import for_observation
from hpcabc.simulation.provenance import check_same_model, header_for
from hpcabc.simulation.shapes import learning_shapes, probed
from hpcabc.table.header import Header
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table


@dataclass(frozen=True)
class Scenario:
    job: Job
    header: Header
    options: InferenceOptions
    given: Path | None  # its first round's table, if that lies outside the run's folder
    observed: list[tuple[str, dict[str, float]]]

    @property
    def parameters(self) -> list[str]:
        return [*self.job.prior.names, *self.job.later_formulas]


def _having(by_name: Mapping[str, Any], parameters: Collection[str]) -> dict[str, Any]:
    known = {*parameters, *(split_element(name)[0] for name in parameters)}
    return {name: value for name, value in by_name.items() if name in known}


def _scenario(
    job: Job, options: InferenceOptions, own: Path, given: Path | None, *, allow_change: bool, runs_here: bool
) -> Scenario:
    path, job = given or own, job.with_structure(options.structure)
    rows = job.file.table.simulations
    if not is_vacant(path) and (given or Table(path).blocks):
        table = check_same_model(path, job, allow_change=allow_change)
        rows = len(table) if given else rows
    if rows is None:
        raise InputError("Say how many rows to make: add simulations to [table].")
    header = header_for(job := probed(for_observation(job, path, options)))
    own_options = replace(
        options,
        transform=_having(options.transform, job.prior.names),
        bounds=_having(options.bounds, job.prior.names),
        derive={},
        label={},
        unit={},
        report=False,
    )
    observations = check_inference(job, header, own_options, rows, runs_here=runs_here)
    names = chosen_statistics(options, header.statistic_names)
    return Scenario(job, header, own_options, given, [(one.name, one.named(names)) for one in observations])


def _require_same_data(scenarios: Mapping[str, Scenario], options: InferenceOptions) -> None:
    (first_name, first), *others = scenarios.items()
    structure = first.header.structure | options.structure
    for name, one in others:
        each = [chosen_statistics(options, own.header.statistic_names) for own in (first, one)]
        if odd := sorted({*widest_names(structure, each)} ^ {*widest_names(structure, each[::-1])}):
            raise InputError(
                f"The scenarios '{first_name}' and '{name}' differ in the statistics {listing(odd)}. Let "
                "both return the same, or name those that they share with --statistics."
            )
        is_plain = not structure  # or the records that a table has room for may differ
        if one.header.structure != first.header.structure or (is_plain and one.observed != first.observed):
            raise InputError(
                f"The scenarios '{first_name}' and '{name}' see the observed data differently, so they "
                "cannot be compared. Give them the same summary and structure."
            )


def _require_same_meanings(scenarios: Mapping[str, Scenario], options: InferenceOptions) -> None:
    """A name is one quantity in all scenarios."""
    units, kinds = dict[str, set[str]](), dict[str, set[bool]]()
    for one in scenarios.values():
        for name, variable in one.job.prior.variables.items():
            units.setdefault(name, set()).update(filter(None, [one.job.prior.labels.unit_of(name)]))
            values = variable.values if isinstance(variable, Categorical) else ()
            kinds.setdefault(name, set()).add(any(isinstance(value, str | bool) for value in values))
    for name in (name for name in units if len(units[name]) > 1 or len(kinds[name]) > 1):
        cause = (
            f"has the units {listing(sorted(units[name]))}"
            if len(units[name]) > 1
            else "is text in only some"
        )
        raise InputError(f"Among the scenarios, '{name}' {cause}, so it cannot be averaged. Rename one.")
    if MODEL in (*units, *options.derive):
        raise InputError(f"'{MODEL}' is the column that names a draw's scenario. Rename that parameter.")
    asked = options.transform | options.bounds
    for name in asked.keys() - _having(asked, units).keys():
        raise InputError(
            f"A transform or bounds are given for '{name}', which no scenario has. {suggestion(name, units)}"
        )


def checked_scenarios(
    study: Study,
    options: InferenceOptions,
    out: Path,
    tables: Path | None,
    *,
    allow_change: bool = False,
    runs_here: bool = True,
) -> dict[str, Scenario]:
    """All that can be found wrong before the first table. A scenario with no rows is simulated once."""
    if options.together:
        raise InputError(
            "Scenarios cannot be compared with --together. Declare the outcomes a set with structure."
        )
    choice, names = study.choice_options(options), list(study.jobs)
    prior_probabilities(choice.model_prior, names)
    groups_of(choice.group, names)
    scenarios = {}
    for name, job in study.jobs.items():
        given = tables and scenario_table(tables, name)
        with about_scenario(name):
            paths = scenario_table(out / SCENARIOS, name), None if not given or is_vacant(given) else given
            scenarios[name] = _scenario(job, options, *paths, allow_change=allow_change, runs_here=runs_here)
    _require_same_data(scenarios, options)
    _require_same_meanings(scenarios, options)
    presentation_of(scenarios, options)
    return scenarios


def presentation_of(scenarios: Mapping[str, Scenario], options: InferenceOptions) -> Presentation:
    each, labels = [one.parameters for one in scenarios.values()], Labels()
    for one in scenarios.values():
        labels |= one.job.prior.labels
    found = Presentation.checked(options, list(dict.fromkeys(name for own in each for name in own)), None, {})
    require_a_scenario(found.formulas, each)
    return found.over(labels)


def _claimed(
    study: Study, options: InferenceOptions, output: Output, tables: Path | None, *, allow_change: bool
) -> dict[str, Scenario]:
    """The folder's owner is the same whatever the scenarios are, since each one's folder guards itself."""
    assert output.folder
    if tables and all(is_vacant(scenario_table(tables, name)) for name in study.jobs):
        example = scenario_table(tables, next(iter(study.jobs)))
        raise InputError(
            f"{tables} has no table of a scenario, such as {example}. Give what `simulate` filled."
        )
    scenarios = checked_scenarios(study, options, output.folder, tables, allow_change=allow_change)
    observed = [[name, sorted(values.items())] for name, values in next(iter(scenarios.values())).observed]
    output.claim({"scenarios": True, "observations": observed, "options": options.identity}, tables)
    return scenarios


def _is_up_to_date(stored: Any, results: Mapping[str, Result], options: ChoiceOptions) -> bool:
    """Whether a stored choice was among these fits, and under these options."""

    def fits(each: Mapping[str, Result]) -> str:
        return digest([[name, one.record.created, one.record.tables] for name, one in each.items()])

    if not isinstance(stored, Averaged) or fits(stored.scenarios) != fits(results):
        return False
    return all(
        stored.choice.record.options.get(key) == value
        for key, value in options.stored().items()
        if key != "structure"
    )


def _shown(result: Any) -> list[Any]:
    return [result.record.labels, *([*one.formulas.items()] for one in result.scenarios.values())]


def _choose(
    executor: Executor,
    scenarios: Mapping[str, Scenario],
    results: Mapping[str, Result],
    options: ChoiceOptions,
    output: Output,
) -> Choice:
    def among(tables: Mapping[str, Path], whole_rows: tuple[float, ...] = ()) -> Choice:
        reference, job = open_models(tables, options, whole_rows), next(iter(scenarios.values())).job
        observed = observations_for(job.observed, reference.stored_statistics, reference.structure, options)
        return choose_models(executor, reference, observed, options, output.checkpoints, 0)

    log.info("Choosing among the scenarios")
    first = {name: one.given or output.of_scenario(name).round_table(1) for name, one in scenarios.items()}
    paths = first | {
        name: output.of_scenario(name).round_table(len(one.rounds))
        for name, one in results.items()
        if one.rounds
    }
    last = {name: LastRound(results[name], Table(paths[name]), scenarios[name].job.prior) for name in paths}
    return refined(among(first), last, partial(among, paths))


def run_scenarios(
    executor: Executor,
    study: Study,
    options: InferenceOptions,
    output: Output,
    tables: Path | None,
    *,
    allow_change: bool,
) -> Result:
    scenarios, results = _claimed(study, options, output, tables, allow_change=allow_change), {}
    for name, one in scenarios.items():
        log.info(f"The scenario {name}")
        attempt = partial(
            run,
            executor,
            options=one.options,
            output=output.of_scenario(name),
            first_table=one.given,
            allow_change=allow_change,
        )
        with about_scenario(name):
            results[name] = learning_shapes(attempt, one.job)
    stored, choosing = output.finished_result(report=options.report), study.choice_options(options)
    is_current = _is_up_to_date(stored, results, choosing)
    choice = stored.choice if is_current else _choose(executor, scenarios, results, choosing, output)
    result = presentation_of(scenarios, options)(executor, average(results, choice, {}), output.checkpoints)
    if not is_current:
        output.publish(result, report=options.report)
    elif _shown(result) != _shown(stored):
        output.replace(result, render_report(result) if options.report else None)
    return result


def run_first_stages(
    executor: Executor, study: Study, output: Output, tables: Path | None, count: int
) -> None:
    """Of every scenario."""
    for name, one in _claimed(study, study.file.inference, output, tables, allow_change=False).items():
        with about_scenario(name):
            run_stages(executor, one.job, one.options, output.of_scenario(name), one.given, count)
