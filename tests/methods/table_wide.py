"""A method that trains on the whole table. test_new_method.py adds it to a copy of the package."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcabc.errors import Stopped
from hpcabc.methods.method import Estimate, Method, Trained
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.adjustment import adjust
from hpcabc.regression.linear import LinearFit, fit_linear
from hpcabc.regression.location_scale import LocationScale, nothing
from hpcabc.rows import Array


@dataclass(frozen=True)
class Bootstrap:
    statistics: Array
    parameters: Array
    rng: np.random.Generator
    steps = 0

    def __call__(self):
        if log := os.environ.get("TASK_LOG"):
            with Path(log).open("a") as file:
                print(os.getpid(), file=file)
            if len(Path(log).read_text().split()) == int(os.environ.get("STOP_IN_TASK", 0)):
                raise Stopped("a test")
        return fit_linear(
            self.statistics, self.parameters, self.rng.exponential(size=len(self.statistics))
        ).alone()


@dataclass(frozen=True)
class Lines(Trained):
    space: ParameterSpace
    lines: list[LinearFit]

    def condition(self, observed, nearby, rng):
        near = nearby.rows

        def mean(statistics):
            return np.mean([line(statistics) for line in self.lines], axis=0)

        def fit(parameters, statistics, weights, rng):
            return LocationScale(mean, nothing(parameters), parameters - mean(statistics))

        rows = near.kept.parameters, near.kept.statistics, near.weights
        return Estimate(near, adjust(*rows, observed, self.space, rng, fit))


class TableWide(Method):
    def train(self, table, rng, run):
        _, parameters, statistics = table.sample()
        parameters = table.space.to_line(parameters, rng)
        return Lines(
            table.metric, table.space, run([Bootstrap(statistics, parameters, own) for own in rng.spawn(4)])
        )


ENTRY = TableWide
