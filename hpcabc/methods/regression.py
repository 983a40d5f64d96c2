"""What the methods share that adjust the kept rows by a regression. They train only a learned distance."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.diagnostics.assumption import AssumptionCheck
from hpcabc.methods.method import LEAST_ROWS_TO_LEARN, Estimate, Method, Nearby, Trained, TrainingTable
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.adjustment import Adjuster, adjust
from hpcabc.regression.classes import Predict, logistic_regression
from hpcabc.rows import Array
from hpcabc.tasks import Runner


class RegressionMethod(Method):
    one_shape: ClassVar[bool] = True  # it assumes so of the residuals of all kept rows, which is checked

    def fit(self, parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator) -> Adjuster:
        """To the kept rows, whose parameters are on their unbounded scale."""
        raise NotImplementedError

    def classifier(self) -> Predict:
        """For categorical parameters."""
        return logistic_regression

    def train(self, table: TrainingTable, rng: np.random.Generator, run: Runner) -> Trained:
        table, check = table.with_learned_distance(rng, by_default=False), None
        if self.one_shape and len((few := table.few_rows()).rows) >= LEAST_ROWS_TO_LEARN:
            check = AssumptionCheck.of(self.name, table.space, few, table.scale)
        return _TrainedRegression(table.metric, self, table.space, check)


@dataclass(frozen=True)
class _TrainedRegression(Trained):
    method: RegressionMethod
    space: ParameterSpace
    assumption: AssumptionCheck | None

    def _fit(self, parameters: Array, inputs: Array, weights: Array, rng: np.random.Generator) -> Adjuster:
        self.method.require_rows(int(np.count_nonzero(weights)), inputs.shape[1])
        return self.method.fit(parameters, inputs, weights, rng)

    def condition(self, observed: Array, nearby: Nearby, rng: np.random.Generator) -> Estimate:
        rows = nearby.rows.kept.parameters, nearby.rows.kept.statistics, nearby.rows.weights
        return Estimate(
            nearby.rows, adjust(*rows, observed, self.space, rng, self._fit, self.method.classifier())
        )

    def check(self, observed: Array, estimate: Estimate) -> list[Caution]:
        near = estimate.near
        return (
            self.assumption(near.kept, near.weights, observed, estimate.adjusted) if self.assumption else []
        )
