"""How much a posterior would vary with another table of the same size.

Each parameter is seen through its normal scores, in which any posterior is a standard normal.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from hpcabc import weighted
from hpcabc.regression.linear import leverage
from hpcabc.rows import Array

_LOG_SQUARE_VARIANCE = math.pi**2 / 2  # of a normal residual
_NORMAL, _LEAST_STEP = NormalDist(), 0.3


def _scores(levels: Sequence[float]) -> Array:
    return np.array([_NORMAL.inv_cdf(level) for level in levels])


def _variances_of_one_draw(levels: Sequence[float]) -> Array:
    """Of a standard normal's quantiles, times the size of the sample."""
    return np.array([level * (1 - level) / _NORMAL.pdf(_NORMAL.inv_cdf(level)) ** 2 for level in levels])


@dataclass(frozen=True)
class SamplingVariance:
    """Variances, beyond those that any sample of its size has. Each is one number, or one a parameter."""

    location: Array | float = 0.0
    log_scale: Array | float = 0.0

    def __add__(self, other: "SamplingVariance") -> "SamplingVariance":
        return SamplingVariance(self.location + other.location, self.log_scale + other.log_scale)

    def __mul__(self, factor: Array | float) -> "SamplingVariance":
        return SamplingVariance(self.location * factor, self.log_scale * factor)

    def widened(self, places: list[int], parameters: int) -> "SamplingVariance":
        """For all parameters. Those at other `places` are derived from these, and get their mean."""
        found = np.outer([np.mean(self.location), np.mean(self.log_scale)], np.ones(parameters))
        found[0, places], found[1, places] = self.location, self.log_scale
        return SamplingVariance(*found)

    @staticmethod
    def of_sample(rows: float) -> "SamplingVariance":
        return SamplingVariance(1 / rows, 0.5 / rows)

    @staticmethod
    def like_a_sample(location: float) -> "SamplingVariance":
        """Where only that of the location is known."""
        return SamplingVariance(location, location / 2)

    @staticmethod
    def behind(errors: Array, values: Array, weights: Array, levels: Sequence[float]) -> float:
        """The variance for `like_a_sample` that would give one parameter's quantiles these errors."""
        plain, scores = (
            SamplingVariance().quantile_errors(values[:, None], weights, levels)[0],
            _scores(levels),
        )
        own = _variances_of_one_draw(levels) / weighted.effective_size(weights)
        each = ((errors[plain > 0] / plain[plain > 0]) ** 2 - 1) * (own / (1 + scores**2 / 2))[plain > 0]
        return max(0.0, float(np.median(each))) if len(each) else 0.0

    @staticmethod
    def of_slopes(inputs: Array, weights: Array, at: Array, *, scaled: bool) -> "SamplingVariance":
        """Of a linear fit, which grows as the observation leaves the middle of the rows."""
        variance = leverage(inputs, weights, at) / weighted.effective_size(weights)
        return SamplingVariance(variance, scaled * variance * _LOG_SQUARE_VARIANCE / 4)

    @staticmethod
    def of_members(draws: Array) -> "SamplingVariance":
        """Between the members of an ensemble. `draws` are members by draws by parameters."""
        from scipy.special import ndtri

        scores = ndtri(weighted.mid_levels(draws.reshape(-1, draws.shape[2]))).reshape(draws.shape)
        # The constant is for a whole number of which one member has just one value.
        log_scales = np.log(scores.var(axis=1) + 0.1) / 2
        return SamplingVariance(scores.mean(axis=1).var(axis=0, ddof=1), log_scales.var(axis=0, ddof=1))

    def divergence(self, varying: Array) -> float:
        """The nats by which it is expected to miss, in the marginals of the parameters that vary."""
        return float(np.sum((self.location / 2 + self.log_scale) * varying))

    def errors_with_and_without_sample(
        self, values: Array, weights: Array, levels: Sequence[float]
    ) -> tuple[Array, Array]:
        """Standard errors of quantiles, parameters by levels: in all, and without the sample's own chance."""
        scores, own = _scores(levels), _variances_of_one_draw(levels)
        beyond = np.reshape(self.location, (-1, 1)) + np.reshape(self.log_scale, (-1, 1)) * scores**2
        errors = np.sqrt(
            np.divide(own, weighted.effective_size(weights)) + np.zeros((values.shape[1], 1)) + beyond
        )
        steps = np.stack([errors, np.maximum(errors, _LEAST_STEP)], axis=1)
        ends = np.stack([scores - steps, scores + steps], axis=1).reshape(len(steps), -1).tolist()
        found = [
            weighted.quantiles(column, weights, [*map(_NORMAL.cdf, its)])
            for column, its in zip(values.T, ends, strict=True)
        ]
        # The longer step is the steadier, but it would smooth over a jump between modes.
        short, long = (np.diff(np.reshape(found, (len(steps), 2, 2, -1)), axis=1)[:, 0] / 2 / steps).swapaxes(
            0, 1
        )
        slopes = np.where(short > 2 * long, short, long)
        return slopes * errors, slopes * np.sqrt(beyond)

    def quantile_errors(self, values: Array, weights: Array, levels: Sequence[float]) -> Array:
        return self.errors_with_and_without_sample(values, weights, levels)[0]
