"""The kept rows as they are."""

import numpy as np

from hpcabc.methods.method import Estimate, Method, Nearby, Trained, TrainingTable
from hpcabc.rows import Array
from hpcabc.tasks import Runner


class _KeptRows(Trained):
    def condition(self, observed: Array, nearby: Nearby, rng: np.random.Generator) -> Estimate:
        return Estimate.unadjusted(nearby.rows)


class Rejection(Method):
    kept_per_root, default_kernel, adjusts = 2, "uniform", False
    described = (
        "The parameters of the kept simulations were taken as the posterior, without adjustment "
        "{Pritchard1999}."
    )

    def rows_needed(self, statistics: int) -> int:
        return 1

    def train(self, table: TrainingTable, rng: np.random.Generator, run: Runner) -> Trained:
        return _KeptRows(table.with_learned_distance(rng, by_default=False).metric)


ENTRY = Rejection
