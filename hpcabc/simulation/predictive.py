"""Posterior predictive checks: simulating data from the posterior, spread over the ranks."""

from dataclasses import dataclass

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.cluster.executor import Executor
from hpcabc.diagnostics.tails import predictive_check
from hpcabc.errors import SimulatorError
from hpcabc.job.loading import Job
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Result
from hpcabc.rows import Array, finite_rows, split
from hpcabc.simulators.maker import Recipe, RowMaker
from hpcabc.simulators.seeds import Call

_DEFAULT_SIMULATIONS = 200
_DEFAULT_SHARE_OF_TABLE = 0.05  # the most that the checks of all observations may cost by default
_ROWS_A_TASK = 4
_NO_ROUND = 0  # so that these simulations share no noise with any table's


@dataclass
class _Predictor:
    """Builds its simulator on the rank that uses it."""

    job: Job
    names: list[str]  # of the statistics wanted
    ranks: int
    maker: RowMaker | None = None

    def __call__(self, task: tuple[Array, Call]) -> Array:
        self.maker = self.maker or RowMaker(self.job, Recipe([]), ranks=self.ranks)
        columns = [self.maker.simulator.statistic_names.index(name) for name in self.names]
        try:
            return self.maker.simulate_at(*task).statistics[:, columns]
        except SimulatorError:  # reported later, and no reason to lose the posterior
            return np.full((len(task[0]), len(columns)), np.nan)

    def close(self) -> None:
        if self.maker:
            self.maker.simulator.close()


def add_predictive_checks(executor: Executor, job: Job, result: Result, size: int | None) -> None:
    """Add to each posterior's details and warnings, from `size` simulations or the default number."""
    record, good = result.record, [one for one in result if not one.error and "distances" not in one.details]
    if size is None:
        affordable = record.usable_rows * _DEFAULT_SHARE_OF_TABLE / len(result) >= _DEFAULT_SIMULATIONS
        size = _DEFAULT_SIMULATIONS * affordable
    if not size or not good:
        return
    spans, tasks = list(split((0, size), _ROWS_A_TASK)), []
    for posterior in good:
        drawn = posterior.adjusted[
            weighted.resample(posterior.weights, size, np.random.default_rng(record.seed))
        ]
        tasks += [(drawn[start:stop], Call(record.seed, _NO_ROUND, start)) for start, stop in spans]
    simulated = iter(executor.map(_Predictor(job, record.statistics, executor.size), tasks))
    for posterior in good:
        _record(posterior, np.concatenate([next(simulated) for _ in spans]))


def _record(posterior: Posterior, statistics: Array) -> None:
    worked = finite_rows(statistics)
    if not worked.any():
        posterior.warn(Caution("predictive_failed"))
        return
    observed = np.array(list(posterior.observed.values()))
    posterior.details["posterior_predictive"], warnings = predictive_check(
        statistics[worked], observed, list(posterior.observed)
    )
    posterior.warn(*warnings)
