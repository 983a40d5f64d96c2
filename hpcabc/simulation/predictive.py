"""Posterior predictive checks: simulating data from the posterior, spread over the ranks."""

from contextlib import ExitStack
from functools import cache

import numpy as np

from hpcabc import weighted
from hpcabc.cluster.world import World
from hpcabc.diagnostics.fit import predictive_check
from hpcabc.errors import SimulatorError
from hpcabc.job.loading import Job
from hpcabc.job.options import InferenceOptions
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Result
from hpcabc.rows import Array, finite_rows, split
from hpcabc.simulators.maker import Recipe, RowMaker
from hpcabc.simulators.seeds import Call

_DEFAULT_SIMULATIONS = 200
_DEFAULT_SHARE_OF_TABLE = 0.05  # the most that the checks of all observations may cost by default
_ROWS_A_TASK = 4
_NO_ROUND = 0  # so that these simulations share no noise with any table's


def add_predictive_checks(world: World, job: Job, result: Result, options: InferenceOptions) -> None:
    """Collective. Adds to the details and warnings of rank 0's posteriors."""

    def plan() -> list[tuple[int, Array, Call]]:
        affordable = (
            result.settings["usable_rows"] * _DEFAULT_SHARE_OF_TABLE / len(result) >= _DEFAULT_SIMULATIONS
        )
        size = _DEFAULT_SIMULATIONS * affordable if options.predictive is None else options.predictive
        seed, tasks = result.settings["options"]["seed"], []
        for place, posterior in enumerate(result):
            if size and not posterior.error:
                drawn = posterior.adjusted[
                    weighted.resample(posterior.weights, size, np.random.default_rng(seed))
                ]
                tasks += [
                    (place, drawn[a:b], Call(seed, _NO_ROUND, a)) for a, b in split((0, size), _ROWS_A_TASK)
                ]
        return tasks

    with ExitStack() as stack:

        @cache
        def maker() -> RowMaker:
            made = RowMaker(job, Recipe([]), ranks=world.size)
            stack.callback(made.simulator.close)
            return made

        def simulate(task: tuple[int, Array, Call]) -> tuple[list[str], Array]:
            names = maker().simulator.statistic_names
            try:
                return names, maker().simulate_at(task[1], task[2]).statistics
            except SimulatorError:  # reported below, and no reason to lose the posterior
                return names, np.full((len(task[1]), len(names)), np.nan)

        tasks = world.on_root(plan)
        simulated = world.map(simulate, tasks)

    def record() -> None:
        by_observation: dict[int, list[Array]] = {}
        for task, (_, statistics) in zip(tasks, simulated, strict=True):
            by_observation.setdefault(task[0], []).append(statistics)
        for place, parts in by_observation.items():
            columns = [simulated[0][0].index(name) for name in result[place].observed]
            _record(result[place], np.concatenate(parts)[:, columns])

    world.on_root(record)


def _record(posterior: Posterior, statistics: Array) -> None:
    worked = finite_rows(statistics)
    if not worked.any():
        posterior.warnings.append("The simulator failed at every draw from the posterior. Check both.")
        return
    observed = np.array(list(posterior.observed.values()))
    posterior.details["posterior_predictive"], warnings = predictive_check(
        statistics[worked], observed, list(posterior.observed)
    )
    posterior.warnings += warnings
