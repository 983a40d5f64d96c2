"""A learned density of the statistics given the parameters, sampled against the prior."""

from dataclasses import dataclass

import numpy as np

from hpcabc.methods.likelihood.fit import LikelihoodFit, kinds_for
from hpcabc.methods.likelihood.product import ProductLikelihood
from hpcabc.methods.likelihood.product_posterior import ProductPosterior
from hpcabc.methods.method import LEARNED_LIMITS, Estimate, Method, Nearby, Trained, TrainingTable
from hpcabc.rows import Array
from hpcabc.tasks import Runner


@dataclass(frozen=True)
class Likelihood(Method):
    budget: float
    kept_per_root, most_kept_share, most_kept, default_kernel, uses_nearest = 40, 1, 5000, "uniform", False
    most_parameters, most_statistics = LEARNED_LIMITS
    multiplies = sees_gaps = True
    described = (
        "The density of the statistics given the parameters was learned by an ensemble of neural networks"
        " {Papamakarios2019}, and the posterior was sampled from it by sequential Monte Carlo."
    )

    def rows_needed(self, statistics: int) -> int:
        return 100

    def train(self, table: TrainingTable, rng: np.random.Generator, run: Runner) -> Trained:
        table.require_rows("likelihood", "--method auto")
        run.get_ready(table.rows)
        table = table.with_learned_distance(rng, by_default=True)
        if table.raw or table.together:
            return _TrainedProduct(table.metric, ProductLikelihood.train(table, self.budget, rng, run))
        fit = LikelihoodFit.train(table, self.budget, rng, run, by_cell=kinds_for(table)[0])
        return _TrainedLikelihood(table.metric, fit)


@dataclass(frozen=True)
class _TrainedLikelihood(Trained):
    fit: LikelihoodFit

    def condition(self, observed: Array, nearby: Nearby, rng: np.random.Generator) -> Estimate:
        return self.fit.posterior(observed, nearby, rng).estimate(nearby.rows, self.fit.prior, rng)


@dataclass(frozen=True)
class _TrainedProduct(Trained):
    likelihood: ProductLikelihood

    def condition(self, observed: Array, nearby: Nearby, rng: np.random.Generator) -> Estimate:
        assert nearby.outcomes
        posterior = ProductPosterior(self.likelihood, nearby.outcomes, rng, nearby.run)
        return posterior.estimate(nearby.rows, self.likelihood.prior, rng)


ENTRY = Likelihood
