"""A learned density of the statistics given the parameters, sampled against the prior."""

from dataclasses import dataclass, replace

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.methods.likelihood.fit import LikelihoodFit
from hpcabc.methods.method import Estimate, Method, Nearby, Trained, TrainingTable
from hpcabc.regression.adjustment import Adjusted
from hpcabc.rows import Array
from hpcabc.tasks import Runner


@dataclass(frozen=True)
class Likelihood(Method):
    budget: float
    kept_per_root, most_kept_share, most_kept, default_kernel, uses_nearest = 40, 1, 5000, "uniform", False
    described = (
        "The density of the statistics given the parameters was learned by an ensemble of neural networks"
        " {Papamakarios2019}, and the posterior was sampled from it by sequential Monte Carlo."
    )

    def rows_needed(self, statistics: int) -> int:
        return 100

    def train(self, table: TrainingTable, rng: np.random.Generator, run: Runner) -> Trained:
        table.require_rows("likelihood", "--method auto")
        table = table.with_learned_distance(rng, by_default=True)
        return _TrainedLikelihood(table.metric, LikelihoodFit.train(table, self.budget, rng, run))


@dataclass(frozen=True)
class _TrainedLikelihood(Trained):
    fit: LikelihoodFit

    def condition(self, observed: Array, nearby: Nearby, rng: np.random.Generator) -> Estimate:
        """A draw for each kept row."""
        posterior, weights = self.fit.posterior(observed, nearby, rng), nearby.rows.weights
        adjusted = replace(
            Adjusted.without_residuals(posterior.draw(len(weights), rng), weights),
            warnings=posterior.warnings + [Caution("dependent_parameters")] * self.fit.prior.tight,
            redraw=lambda rows, rng: posterior.draw(len(rows), rng),
            sampling_variance=posterior.sampling_variance,
        )
        return Estimate(nearby.rows, adjusted, posterior.error)


ENTRY = Likelihood
