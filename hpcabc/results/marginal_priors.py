"""Each parameter's prior as a result shows it, and how far the data moved the posterior from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.priors.derived import Derivation
from hpcabc.priors.prior import Prior
from hpcabc.priors.ratio import PriorRatio
from hpcabc.priors.variables import Numeric
from hpcabc.results.highest_density import whole_step
from hpcabc.results.record import Record
from hpcabc.rows import Array
from hpcabc.summaries.scaling import skewness

NEXT_TO_NOTHING = "next to nothing"
_WORDS = ((0.35, "much"), (0.6, "some"), (0.85, "little"), (math.inf, NEXT_TO_NOTHING))  # up to this overlap
_DRAWS = 4000
_DECADES = 2


def spans_decades(values: Array) -> bool:
    """Whether they are positive, and spread far more evenly on a log scale."""
    low, high = np.quantile(values, [0.005, 0.995])
    if values.min() <= 0 or high < 0.9 * 10**_DECADES * low:
        return False
    return bool(3 * abs(skewness(np.log(values))) < skewness(values.clip(low, high) / high))


@dataclass(frozen=True)
class MarginalPrior:
    sample: Array  # in order
    log: bool = False
    limits: tuple[float, float] = (-math.inf, math.inf)

    @property
    def varies(self) -> bool:
        return bool(self.sample[0] < self.sample[-1])

    @cached_property
    def step(self) -> int:
        return whole_step(self.sample)

    @cached_property
    def interval(self) -> list[float]:
        return np.quantile(self.sample, [0.025, 0.975], method="inverted_cdf").tolist()

    def learned(self, values: Array, weights: Array, rows: float) -> dict[str, Any]:
        """The area that the two densities share, over bins that are few enough for `rows` to fill."""
        count = round(min(20, max(3, math.sqrt(rows) / 5)))
        levels = 0.02 + 0.96 / (count - 1) * np.arange(count)
        order = np.argsort(values)
        places = np.searchsorted(np.cumsum(weights[order]), levels * weights.sum())
        both = np.concatenate([self.sample[(levels * len(self.sample)).astype(int)], values[order[places]]])
        # A value that many rows share gets a bin of its own.
        edges = np.unique([both, np.nextafter(both, np.inf)])
        before = np.diff([0, *self.sample.searchsorted(edges).tolist(), len(self.sample)])
        after = np.bincount(np.searchsorted(edges, values, side="right"), weights, len(edges) + 1)
        overlap = round(float(np.minimum(before / before.sum(), after / after.sum()).sum()), 3)
        word = next(word for most, word in _WORDS if overlap <= most)
        return {"amount": word, "overlap": overlap, "prior_interval": self.interval}


def _drawn(prior: Prior, new_prior: dict[str, Any] | None) -> dict[str, Array]:
    rng = np.random.default_rng(0)
    levels = np.column_stack([weighted.even_levels(np.ones(_DRAWS), rng) for _ in prior.names])
    values = prior.draw(_DRAWS, rng) if prior.constraints else prior.from_unit(levels)
    if new_prior:  # the record's prior lacks only the new probabilities of categories
        values = values[weighted.resample(PriorRatio(prior, new_prior)(prior.names, values), _DRAWS, rng)]
    return prior.columns(values)


def marginal_priors(record: Record, names: list[str], table_sample: Array) -> dict[str, MarginalPrior]:
    """The prior of a table that was imported or filtered may not be the stated one, so its rows stand in."""
    prior, new_prior = Prior(record.prior) if record.prior else None, record.options.get("new_prior")
    samples = dict(zip(names, table_sample.astype(float).T, strict=True))
    as_stated = record.tables[0]["origin"] == "simulated" and not record.options["where"]
    if prior and (as_stated or new_prior or record.tables[0].get("round", 1) > 1):
        samples |= (drawn := _drawn(prior, new_prior))
        if (formulas := record.options.get("derive")) and drawn.keys() == {*names} - formulas.keys():
            derivation, values = Derivation(prior.names, formulas), np.column_stack([*drawn.values()])
            samples |= zip(derivation.names, derivation.where_defined(values).T, strict=True)
    found = {}
    for name in names:
        variable, sample = prior.variables.get(name) if prior else None, np.sort(samples[name])
        log, (low, high) = spans_decades(sample), record.options["bounds"].get(name, (-math.inf, math.inf))
        if isinstance(variable, Numeric):
            log = log or variable.distribution == "loguniform"
        if prior:
            low, high = np.clip(prior.limits(name), low, high).tolist()
        found[name] = MarginalPrior(sample, log, (low, high))
    return found


def mixed_prior(priors: list[MarginalPrior], odds: list[float]) -> MarginalPrior:
    """Of a parameter that several scenarios have."""
    counts = np.ceil(_DRAWS * np.divide(odds, sum(odds))).astype(int)
    parts = [
        np.quantile(one.sample, (np.arange(count) + 0.5) / count, method="inverted_cdf")
        for one, count in zip(priors, counts, strict=True)
    ]
    lows, highs = zip(
        *(one.limits if one.varies else one.sample[[0, 0]].tolist() for one in priors), strict=True
    )
    is_log = any(one.log for one in priors) and all(
        one.log or (not one.varies and one.sample[0] > 0) for one in priors
    )
    return MarginalPrior(np.sort(np.concatenate(parts)), is_log, (min(lows), max(highs)))
