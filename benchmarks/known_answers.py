"""A problem whose posterior is exact, and how far a result is from it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

import hpcabc
from hpcabc import weighted
from hpcabc.priors.prior import Prior

FEW_VALUES = 30  # a parameter with no more is judged by its probabilities, and any other by its interval


class Mixture:
    """`first` with this chance, or else `second`."""

    def __init__(self, chance, first, second):
        self._chance, self._parts = chance, (first, second)

    def rvs(self, size, random_state):
        drawn = [part.rvs(size=size, random_state=random_state) for part in self._parts]
        return np.where(random_state.random(size) < self._chance, *drawn)

    def logpdf(self, value):
        first, second = (log_chance(part, value) for part in self._parts)
        return np.logaddexp(np.log(self._chance) + first, np.log1p(-self._chance) + second)


class Censored:
    """Whatever is below the limit is reported as the limit."""

    def __init__(self, law, limit):
        self._law, self._limit = law, limit

    def rvs(self, size, random_state):
        return np.maximum(self._law.rvs(size=size, random_state=random_state), self._limit)

    def logpdf(self, value):
        return self._law.logpdf(value) if value > self._limit else self._law.logcdf(value)


def log_chance(law, value):
    return (law.logpmf if hasattr(law, "logpmf") else law.logpdf)(value)


def probability_error(found, exact):
    """As a multiple of the limit, which is 0.05, or 0.015 for what is rare."""
    return np.abs(found - exact) / np.where(exact < 0.05, 0.015, 0.05)


@dataclass(eq=False)
class Problem:
    prior: dict
    distributions: Callable  # from the parameters to each statistic's distribution; they are independent
    observed: list
    noise: int = 0  # further statistics that mean nothing
    events: dict = field(default_factory=dict)  # by name, conditions on the parameters
    limit: float = 0.15  # on the error of an interval's end, over the exact width
    prior_given: bool = True

    @functools.cached_property
    def _prior(self):
        return Prior(self.prior)

    def simulate(self, params, rng):
        rows = len(next(iter(params.values())))
        columns = [law.rvs(size=rows, random_state=rng) for law in self.distributions(**params)]
        return np.column_stack([*columns, rng.standard_normal((rows, self.noise))])

    def draw(self, rows, seed):
        """Parameters by name, and statistics."""
        rng = np.random.default_rng(seed)
        params = self._prior.columns(self._prior.draw(rows, rng))
        return params, self.simulate(params, rng)

    def observations(self, others=0):
        """The problem's own, then others that the model produced."""
        own = np.r_[self.observed, np.random.default_rng(0).uniform(-1, 1, self.noise)]
        return np.vstack([own, self.draw(others, 0)[1]]) if others else own[None]

    def solve(self, rows, seed, others=0, **options):
        prior = self.prior if self.prior_given else None
        return hpcabc.infer(self.draw(rows, seed), self.observations(others), prior=prior, **options)

    @functools.lru_cache(maxsize=1)  # noqa: B019
    def _grid(self):
        """Sobol's points, which cover the prior more evenly than a lattice of as many."""
        size = len(self._prior.names)
        values = self._prior.from_unit(stats.qmc.Sobol(size, seed=0).random_base2(min(16 + 2 * size, 22)))
        return values[self._prior.allows(values)]

    @np.errstate(all="ignore")
    def exact(self, observed=None):
        """Points and their weights."""
        grid, observed = self._grid(), self.observed if observed is None else observed
        distributions = self.distributions(**self._prior.columns(grid))
        logs = sum(log_chance(law, value) for law, value in zip(distributions, observed, strict=False))
        near = logs > logs.max() - 25
        return grid[near], np.exp(logs[near] - logs.max())

    def errors(self, values, weights, exact):
        """Of each probability and interval, as a multiple of its limit."""
        samples = [
            (self._prior.columns(points), mass / mass.sum()) for points, mass in ((values, weights), exact)
        ]
        found = {
            f"P({name})": probability_error(*(mass @ event(**columns) for columns, mass in samples))
            for name, event in self.events.items()
        }
        for name in self._prior.names:
            if len(levels := np.unique(self._prior.columns(self._grid()[:2000])[name])) <= FEW_VALUES:
                shares = [mass @ (columns[name][:, None] == levels) for columns, mass in samples]
                found[f"P({name})"] = probability_error(*shares).max()
            else:
                ours, ends = (
                    weighted.quantiles(columns[name], mass, [0.025, 0.975]) for columns, mass in samples
                )
                found[name] = np.abs(ours - ends).max() / np.ptp(ends) / self.limit
        return found

    def score(self, result):
        """The first observation's worst error, what that is of, and its warnings."""
        errors = self.errors(result[0].adjusted, result[0].weights, self.exact())
        return *max((error, what) for what, error in errors.items()), result[0].warnings


class Impossible(Problem):
    """A model with no likelihood, of which it is known that `events` cannot have happened.

    `distributions` is its simulator.
    """

    def simulate(self, params, rng):
        return self.distributions(params, rng)

    def score(self, result):
        columns, weights = self._prior.columns(result[0].adjusted), result[0].weights
        errors = [
            (probability_error(weights @ event(**columns), 0), f"P({name})")
            for name, event in self.events.items()
        ]
        return *max(errors), result[0].warnings


@dataclass(eq=False)
class ModelChoice:
    """Models to choose between: each a problem, with its share of the rows. Their prior odds are even."""

    models: list[tuple[Problem, float]]

    def solve(self, rows, seed, others=0, **options):
        tables = {
            f"model {place}": model.draw(round(rows * share), [seed, place])[1]
            for place, (model, share) in enumerate(self.models)
        }
        return hpcabc.choose(tables, self.models[0][0].observations(others), **options)

    def exact(self, observed=None):
        observed = self.models[0][0].observed if observed is None else observed
        evidence = []
        for model, _ in self.models:
            distributions = model.distributions(**model._prior.columns(model._grid()))
            evidence.append(
                np.exp(sum(log_chance(*pair) for pair in zip(distributions, observed, strict=False))).mean()
            )
        return np.array(evidence) / sum(evidence)

    def score(self, choice):
        entry = choice.observations[0]
        return (
            probability_error(np.array([*entry["models"].values()]), self.exact()).max(),
            "P(model)",
            entry["warnings"],
        )
