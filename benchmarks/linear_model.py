"""Uniform parameters seen through a random linear map with normal noise, at any size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

_CHAINS, _SWEEPS = 4000, 60


@dataclass(frozen=True)
class LinearModel:
    parameters: int
    statistics: int

    @cached_property
    def slopes(self):
        return np.random.default_rng(0).normal(size=(self.parameters, self.statistics))

    def simulate(self, params, rng):
        return {"s": rng.normal(np.column_stack(list(params.values())) @ self.slopes)}

    def job(self, rows, seed=1):
        uniform = {"distribution": "uniform", "low": -1, "high": 1}
        return {
            "seed": seed,
            "model": {"simulator": self.simulate, "statistics": ["s"], "batched": True},
            "prior": {f"p{at}": uniform for at in range(self.parameters)},
            "table": {"simulations": rows},
        }

    def observations(self, count, seed=2):
        """The true parameters, and their statistics."""
        truths = (rng := np.random.default_rng(seed)).uniform(-1, 1, (count, self.parameters))
        return truths, rng.normal(truths @ self.slopes)

    def exact(self, observed, seed=3):
        """Draws of the posterior, which is a normal cut to the prior's box. Each ends a Gibbs chain."""
        rng, slopes = np.random.default_rng(seed), self.slopes[:, present := ~np.isnan(observed)]
        mean = np.linalg.solve(precision := slopes @ slopes.T, slopes @ observed[present])
        draws = rng.multivariate_normal(mean, np.linalg.inv(precision), _CHAINS).clip(-1, 1)
        for at in np.tile(np.arange(self.parameters), _SWEEPS):
            centre, sd = (
                draws[:, at] - (draws - mean) @ precision[at] / precision[at, at],
                precision[at, at] ** -0.5,
            )
            low, high = stats.norm.cdf([(-1 - centre) / sd, (1 - centre) / sd])
            draws[:, at] = (centre + sd * stats.norm.ppf(rng.uniform(low, high))).clip(-1, 1)
        return draws
