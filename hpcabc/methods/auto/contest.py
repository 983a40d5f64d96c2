"""Which fits make up `auto`'s posterior: the shared one, and those to ever nearer rows that score better.

Every row is left out by one member of each ensemble, so all the rows near an observation can judge.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpcabc import weighted
from hpcabc.fitting.streaming import as_sample
from hpcabc.methods.auto import Auto
from hpcabc.methods.likelihood.posterior import LikelihoodFit, Sampled
from hpcabc.rows import Array, Sample
from hpcabc.selection.nearest import Neighbourhood
from hpcabc.tasks import Runner

if TYPE_CHECKING:
    from hpcabc.densities.mixture import Mixture

_ADJUSTED_SHARE, _LEAST_ADJUSTED, _MOST_ADJUSTED = 0.35, 2000, 20_000  # of the pool
_FIRST_NARROWING, _NARROWING = 12, 3.5
_FEWEST_ROWS, _ROWS_PER_INPUT = 60, 15
_LEAST_ROWS_TO_REFINE = 4000
_FEWEST_JUDGES, _LIKELIHOOD_JUDGES = 40, 200
_MOST_UNJUDGED = 0.15  # the share of a likelihood's posterior that may lie where the mixture has next to none
_CLEARLY_WORSE = 0.25  # nats
LARGEST_GAP = 4.0  # nats; so that one wild row does not decide
_NO_SHARE, _WHOLE_SHARE = 0.5, 2.0  # gains, in standard errors
_EVEN = (_NO_SHARE + _WHOLE_SHARE) / 2  # a fit to the same rows gets half in a tie, since their errors offset
_AGREEING = 0.15  # nats between two posteriors
_FLAT, _HANDICAP = 0.3, 1.5  # the share of variance that a linear fit explains; standard errors
_LEAST_SHARE = 0.2
_LARGEST_ERROR = 0.05  # nats; two fits that differ so much are not tied just because the judges are few


def _share_for(sureness: float) -> float:
    share = min(1, (sureness - _NO_SHARE) / (_WHOLE_SHARE - _NO_SHARE))
    return share if share >= _LEAST_SHARE else 0.0


class Rival(NamedTuple):
    fit: LikelihoodFit
    gain: float  # on the shared mixture, over the whole table


@dataclass
class Candidate:
    method: str
    mixture: "Mixture"
    size: int  # of the nearest rows, whose residuals correct it
    score: float
    share: float = 0.0  # of the posterior
    sampled: Sampled | None = None  # a learned likelihood's posterior, which was judged against `mixture`


class Contest:
    def __init__(self, pool: Neighbourhood, shared: "Mixture", auto: Auto, run: Runner) -> None:
        self._pool, self._shared, self._auto, self._run, whole = pool, shared, auto, run, len(pool.kept)
        usual = round(np.clip(whole * _ADJUSTED_SHARE, _LEAST_ADJUSTED, _MOST_ADJUSTED))
        self.size = whole if auto.fixed_size else min(whole, usual)
        judges, weights = self._judges(whole / _FIRST_NARROWING)
        score = float(-np.average(shared.log_prob(judges), weights=weights))
        self.candidates = [Candidate("mixture", shared, self.size, score, 1.0)]

    @property
    def leader(self) -> Candidate:
        return max(self.candidates, key=lambda one: one.share)

    def nearest(self, size: float) -> Neighbourhood:
        return self._pool.narrowed(round(size), self._auto.kernel or self._auto.default_kernel)

    def _judges(self, size: float) -> tuple[Sample, Array]:
        """The middle of a fit to `size` rows. The nearest count most, being most like the observation."""
        near = self._pool.narrowed(max(round(size / 3), _FEWEST_JUDGES), "uniform")
        nearer = np.searchsorted(np.sort(near.distances), near.distances, side="right")
        return as_sample(near.kept), (nearer + 40 + size / 30) ** -2.0

    def _enter(self, method: str, mixture: "Mixture", fitted: int) -> float:
        """It takes a share that grows with how surely it beats the leader. Returns its gain."""
        judges, weights = self._judges(fitted)
        gaps = (mixture.log_prob(judges) - self.leader.mixture.log_prob(judges)).clip(
            -LARGEST_GAP, LARGEST_GAP
        )
        gain, error = weighted.mean_and_error(gaps, weights)
        if mixture.explained < _FLAT and fitted < self.size:
            # Where the posterior hardly moves across the rows, a wider fit seldom errs, and gains are luck.
            sureness = gain / (error + 1e-12) - _HANDICAP
        else:
            sureness = gain / (min(error, _LARGEST_ERROR) + 1e-12)
        self._admit(
            Candidate(method, mixture, min(fitted, self.size), self.leader.score - gain, _share_for(sureness))
        )
        return gain

    def _admit(self, entrant: Candidate) -> None:
        for one in self.candidates:
            one.share *= 1 - entrant.share
        self.candidates.append(entrant)

    def _refine(self, rng: np.random.Generator) -> None:
        """Train the leader on, near the observation."""
        from hpcabc.densities.mixture_fitting import refine

        whole = len(self._pool.kept)
        for size in [whole] if self._auto.fixed_size else [whole, whole // 4]:
            if weighted.effective_size((near := self.nearest(size)).weights) >= _LEAST_ROWS_TO_REFINE:
                mixture = refine(
                    self.leader.mixture, as_sample(near.kept), near.weights, self._auto.budget, rng, self._run
                )
                self._enter("refined mixture", mixture, size)

    def _narrow(self, rng: np.random.Generator) -> None:
        """Fit afresh to ever fewer rows, for as long as that shows promise."""
        from hpcabc.densities.mixture_fitting import fit_nearby

        whole, fixed = len(self._pool.kept), self._auto.fixed_size
        fewest = max(
            _FEWEST_ROWS, _ROWS_PER_INPUT * (self._pool.kept.statistics.shape[1] + len(self._shared.axes))
        )
        size = whole if fixed else round(whole / _FIRST_NARROWING)
        while size >= fewest and weighted.effective_size((near := self.nearest(size)).weights) >= fewest / 2:
            mixture = fit_nearby(
                self._shared, as_sample(near.kept), near.weights, self._auto.budget, rng, self._run
            )
            if self._enter("local mixture", mixture, size) < -_CLEARLY_WORSE or fixed:
                break
            size = round(size / _NARROWING)

    def _judge_likelihood(
        self, fit: LikelihoodFit, usual: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        """Its gain on the shared mixture, with a standard error. Few judges lean on its `usual` gain."""
        near = self._pool.narrowed(_LIKELIHOOD_JUDGES, "uniform", among=fit.can_judge(self._pool.kept.rows))
        gains = fit.gains_over(self._shared, as_sample(near.kept), rng).clip(-LARGEST_GAP)
        gain, error = weighted.mean_and_error(gains, 1 / (np.argsort(np.argsort(near.distances)) + 60))
        trust = 1 / (1 + (error / (_LARGEST_ERROR + abs(usual) / 2)) ** 2)
        return trust * gain + (1 - trust) * usual, min(error * trust**0.5, _LARGEST_ERROR) + 1e-12

    def _unjudged(self, values: Array, observed: Array, rng: np.random.Generator) -> float:
        """The share of draws that lie beyond the mixture's own, where its draws could not test them."""
        rows, statistics = -1 - np.arange(len(values)), np.tile(observed, (len(values), 1))
        levels = rng.uniform(1e-4, 1 - 1e-4, (len(rows), len(self._shared.axes)))
        own = self._shared.place(levels, self._shared.folds_of(rows), observed, {})
        usual, found = (-self._shared.log_prob(Sample(rows, some, statistics)) for some in (own, values))
        return float(np.mean(found > np.quantile(usual, 0.99)))

    def hold(self, observed: Array, refining: bool, rival: Rival | None, rng: np.random.Generator) -> None:
        """A likelihood that wins outright, or that confirms the shared fit, spares the local fits."""
        gain, error, sampled = -np.inf, 1.0, None
        if rival:
            gain, error = self._judge_likelihood(*rival, rng)
            if _share_for(gain / error + _EVEN) or rival.fit.focus:
                sampled = rival.fit.sampled(observed, rng, self._run)
                if sampled.fit is not rival.fit:
                    gain, error = self._judge_likelihood(sampled.fit, rival.gain, rng)
                sampled = sampled if self._unjudged(sampled.values, observed, rng) <= _MOST_UNJUDGED else None
        if not sampled or _share_for(gain / error + _EVEN) < 1:
            if refining:
                self._refine(rng)
            if not sampled or sampled.divergence_from(self.leader.mixture, observed) > _AGREEING:
                self._narrow(rng)
        if rival:
            score = self.candidates[0].score - gain
            share = _share_for((self.leader.score - score) / error + _EVEN) if sampled else 0.0
            self._admit(Candidate("likelihood", self._shared, self.size, score, share, sampled))
