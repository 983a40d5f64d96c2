"""Robust scaling of the networks' inputs. Statistics are skewed and heavy-tailed as a rule."""

from dataclasses import dataclass

import numpy as np

from hpcabc.regression.linear import fit_linear
from hpcabc.rows import Array

_LINEAR_WITHIN = 3.0  # standard deviations; beyond, values grow only logarithmically
_FITTED_ROWS = 2000
_TOLERATED_SKEW = 0.5
_WORTH_BENDING = 0.75  # the share of a linear fit's error that may remain
_KNEES = (4, 2, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)  # in interquartile ranges


def skewness(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    squares = centred * centred
    return (squares * centred).mean(axis=0) / np.maximum(squares.mean(axis=0) ** 1.5, 1e-300)


def are_counts(statistics: Array) -> Array:
    return np.array(
        [((own == np.rint(own)) & (own >= 0) & (own < 2**24)).all() for own in statistics.T], bool
    )


def bend(values: Array, origin: Array, knee: Array) -> Array:
    """Linear within `knee` of the origin and logarithmic beyond; an infinite knee changes nothing."""
    bent = values - origin
    if (skewed := np.isfinite(knee)).any():
        bent[:, skewed] = np.arcsinh(bent[:, skewed] / knee[skewed])
    return bent


@dataclass(frozen=True)
class InputScaling:
    origin: Array
    knee: Array
    centre: Array
    spread: Array

    @staticmethod
    def fit(statistics: Array, *, bending: bool = True) -> "InputScaling":
        sample = statistics[:: (step := -(-len(statistics) // _FITTED_ROWS))].astype(float)
        low, lower, middle, upper, high = np.quantile(sample, [0.005, 0.25, 0.5, 0.75, 0.995], axis=0)
        core = np.clip(sample, low, high)
        skew = skewness((core - middle) / np.where(high > low, high - low, 1))
        # Measured from its short end, a skewed statistic is close to its own logarithm.
        origin: Array = np.where(np.greater(skew, 0), np.asarray(low), np.asarray(high))
        knee = np.full(len(origin), np.inf)
        best = np.where(bending & (np.abs(skew) > _TOLERATED_SKEW) & (upper > lower), np.abs(skew), 0)
        for share in _KNEES if best.any() else ():
            trial = np.where(best > 0, share * (upper - lower), np.inf)
            remaining = np.abs(skewness(bend(core, origin, trial)))
            knee, best = np.where(remaining < best, trial, knee), np.minimum(remaining, best)
        return InputScaling.bent_at(statistics, origin, knee, step)

    @staticmethod
    def bent_at(statistics: Array, origin: Array, knee: Array, step: int = 1) -> "InputScaling":
        """Its quantiles come from one row in `step`."""
        lower, centre, upper = np.quantile(bend(statistics[::step], origin, knee), [0.1, 0.5, 0.9], axis=0)
        spread = np.where(upper > lower, (upper - lower) / 2.563, bend(statistics, origin, knee).std(axis=0))
        return InputScaling(origin, knee, centre, np.where(spread > 0, spread, np.inf))

    def unbounded(self, statistics: Array) -> Array:
        return (bend(statistics, self.origin, self.knee) - self.centre) / self.spread

    def inverse(self, standard: Array) -> Array:
        """Of `unbounded`."""
        bent, skewed = standard * np.nan_to_num(self.spread, posinf=0) + self.centre, np.isfinite(self.knee)
        bent[:, skewed] = np.sinh(bent[:, skewed]) * self.knee[skewed]
        return bent + self.origin

    def __call__(self, statistics: Array) -> Array:
        standard = self.unbounded(statistics)
        far = np.abs(standard) > _LINEAR_WITHIN
        standard[far] = np.sign(standard[far]) * (
            _LINEAR_WITHIN + np.log1p(np.abs(standard[far]) - _LINEAR_WITHIN)
        )
        return standard


def scaling_to_predict(statistics: Array, targets: Array, weights: Array) -> InputScaling:
    """Bend skewed statistics only where that clearly helps, since it spoils their sums and differences."""
    bent = InputScaling.fit(statistics)
    if np.isinf(bent.knee).all():
        return bent
    straight = InputScaling.fit(statistics, bending=False)
    rows = np.flatnonzero(weights)
    rows = rows[:: -(-len(rows) // (2 * _FITTED_ROWS))]

    def log_error(scaling: InputScaling) -> float:
        fit = fit_linear(scaling(statistics[rows]), targets[rows], weights[rows], ridge=True)
        return np.log(weights[rows] @ (targets[rows] - fit.held_out) ** 2 + 1e-300).mean()

    return bent if log_error(bent) < log_error(straight) + np.log(_WORTH_BENDING) else straight
