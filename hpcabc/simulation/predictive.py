"""Posterior predictive checks: simulating data from the posterior, spread over the ranks."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.cluster.executor import Executor
from hpcabc.diagnostics.curves import curves
from hpcabc.diagnostics.tails import predictive_check
from hpcabc.errors import SimulatorError
from hpcabc.formats.observations import Observation
from hpcabc.formats.structure import Structure, layout_of, under_names, widest_names
from hpcabc.job.loading import Job
from hpcabc.raw_data import Layout, RawData
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Result
from hpcabc.rows import Array, finite_rows, split
from hpcabc.simulation.histories import add_histories
from hpcabc.simulators.maker import Recipe, RowMaker
from hpcabc.simulators.records import ArraysFound
from hpcabc.simulators.seeds import Call
from hpcabc.summaries.describing import describe, described_names
from hpcabc.summaries.raw_gaps import RawGaps

_DEFAULT_SIMULATIONS = 200
_DEFAULT_SHARE_OF_TABLE = 0.05  # the most that the checks of all observations may cost by default
_FOR_A_SPECTRUM = 20  # simulations, which a report needs to draw the predicted one
ROWS_A_TASK = 4
_NO_ROUND = 0  # so that these simulations share no noise with any table's


@dataclass
class _Predictor:
    """Builds its simulator on the rank that uses it."""

    job: Job
    chosen: list[str]  # the statistics of the fit
    structure: Structure
    ranks: int
    is_whole: bool  # whether no statistics were left out, so that an array may be longer than the table's
    maker: RowMaker | None = None

    def __call__(self, task: tuple[Array, Call]) -> RawData | None:
        """The rows that worked."""
        self.maker = self.maker or RowMaker(self.job, Recipe([]), ranks=self.ranks)
        try:
            statistics = self.maker.simulate_at(*task).statistics
        except SimulatorError:  # reported later, and no reason to lose the posterior
            return None
        except ArraysFound as longer:
            self.close()
            self.job, self.maker = longer.added_to(self.job), None
            return self(task)
        own = self.maker.simulator.statistic_names
        names = (
            widest_names(self.job.file.model.structure, [self.chosen, own]) if self.is_whole else self.chosen
        )
        statistics, layout = under_names(statistics, own, names), layout_of(self.structure, names)
        statistics = layout.with_lengths(statistics) if layout else statistics
        statistics = statistics[finite_rows(statistics)]
        return layout(statistics) if layout else RawData(statistics, [])

    def close(self) -> None:
        if self.maker:
            self.maker.simulator.close()


def predictive_size(asked: int | None, rows: int, observations: int) -> int:
    """The simulations for each observation."""
    is_affordable = rows * _DEFAULT_SHARE_OF_TABLE / observations >= _DEFAULT_SIMULATIONS
    return _DEFAULT_SIMULATIONS * is_affordable if asked is None else asked


def add_predictive_checks(
    executor: Executor, job: Job, result: Result, observations: Sequence[Observation], size: int | None
) -> None:
    """Add to each posterior's details and warnings, from `size` simulations or the default number."""
    record = result.record
    least = _FOR_A_SPECTRUM * bool(job.coalescent and size is None and len(result) == 1)
    if job.coalescent:
        add_histories(job, result)
    if not (size := max(least, predictive_size(size, record.usable_rows, len(result)))):
        return
    result.read_all()
    pairs = zip(result, observations, strict=True)
    if not (good := [(one, own) for one, own in pairs if not one.error and "distances" not in one.details]):
        return
    spans, tasks = list(split((0, size), ROWS_A_TASK)), []
    for posterior, _ in good:
        drawn = posterior.adjusted[
            weighted.resample(posterior.weights, size, np.random.default_rng(record.seed))
        ]
        tasks += [(drawn[start:stop], Call(record.seed, _NO_ROUND, start)) for start, stop in spans]
    structure = record.options["structure"]
    is_whole = not record.options["statistics"] and not record.options["without"]
    predictor = _Predictor(job, record.statistics, structure, executor.size, is_whole)
    simulated, layout = iter(executor.map(predictor, tasks)), layout_of(structure, record.statistics)
    for posterior, observed in good:
        if parts := [part for part in itertools.islice(simulated, len(spans)) if part]:
            names, aside = observed.names or record.statistics, set(posterior.details["set_aside"])
            left = observed.without([place for place, name in enumerate(names) if name in aside])
            data = left.data or left.given
            _record(
                posterior, layout or Layout([], np.zeros(0), record.statistics), data, RawData.join(parts)
            )
        else:
            posterior.warn(Caution("predictive_failed"))


def _record(posterior: Posterior, layout: Layout, observed: RawData, simulated: RawData) -> None:
    if layout.arrays:
        gaps = RawGaps.of(layout, simulated, cuts=True).like([observed])
        if gaps.patterns.any() and len(observed) == 1 and gaps.can_match(observed):
            observed, simulated = gaps.aligned(observed), gaps.punched(simulated, np.arange(len(simulated)))
        posterior.details["curves"] = curves(layout, observed, simulated, "posterior")
    is_fixed = np.ptp(simulated.lengths, axis=0) == 0
    if (
        posterior.details.get("unlike_a_row")
        and (observed.lengths != simulated.lengths[0])[:, is_fixed].any()
    ):
        return  # the statistics that describe them would not be comparable
    names = [name for group in described_names(layout) for name in group]
    own, others = describe(layout, observed), describe(layout, simulated)
    if not (present := ~np.isnan(own).all(axis=0)).all():
        own, others, names = own[:, present], others[:, present], np.array(names)[present].tolist()
    if len(own) == 1:
        posterior.details["posterior_predictive"], warnings = predictive_check(others, own[0], names)
    else:
        posterior.details["posterior_predictive"] = {"simulations": len(others), "statistics": {}}
        unlike = [
            name
            for name, given, made in zip(names, own.T, others.T, strict=True)
            if not weighted.look_alike(given[~np.isnan(given)], made)
        ]
        warnings = [Caution("predictive_misfit", names=unlike)] * bool(unlike)
    posterior.warn(*warnings)
    failing = (name for caution in warnings for name in caution.facts["names"])
    posterior.update({"misfit": list(dict.fromkeys([*posterior.details["misfit"], *failing]))})
