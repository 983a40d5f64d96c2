"""The adjustments of the form φ = m(s) + σ(s) ζ: `loclinear`, `ridge` and `nch`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.regression.linear import fit_linear
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array


@dataclass(frozen=True)
class LocationScale:
    location: Callable[[Array], Array]
    log_scale: Callable[[Array], Array]
    residuals: Array
    scaled: bool = True
    between_members: Callable[[Array], SamplingVariance] | None = None  # at one row of statistics
    cautions: list[Caution] = field(default_factory=list)
    is_normal = False

    def sampling_variance(self, statistics: Array, weights: Array, at: Array) -> SamplingVariance:
        if self.between_members:
            return self.between_members(at[[weights.argmax() % len(at)]])
        return SamplingVariance.of_slopes(statistics, weights, at, scaled=self.scaled)

    def place(self, residuals: Array, statistics: Array) -> Array:
        """Equation (8); with a constant scale, equation (3)."""
        return self.location(statistics) + np.exp(self.log_scale(statistics)) * residuals


def nothing(parameters: Array) -> Callable[[Array], Array]:
    """A location, or a log scale, of zero."""
    return lambda statistics: np.zeros((len(statistics), parameters.shape[1]))


def log_squares(errors: Array, weights: Array) -> Array:
    """The response of equation (5). A small floor keeps a residual of zero from becoming minus infinity."""
    typical = weighted.quantiles(errors**2, weights, [0.5])[0]
    return np.log(errors**2 + 1e-3 * typical + 1e-200)


def with_scale(
    location: Callable[[Array], Array], errors: Array, log_variance: Callable[[Array], Array], at_rows: Array
) -> LocationScale:
    # Far from the kept rows a fitted log variance can run away, and σ with it.
    low, high = at_rows.min(axis=0) - 2, at_rows.max(axis=0) + 2
    return LocationScale(
        location, lambda s: np.clip(log_variance(s), low, high) / 2, errors * np.exp(-at_rows / 2)
    )


def fit_local_linear(
    parameters: Array, statistics: Array, weights: Array, *, ridge: bool, scaled: bool
) -> LocationScale:
    location = fit_linear(statistics, parameters, weights, ridge=ridge)
    # `loclinear` keeps the in-sample residuals of the paper and of R abc.
    errors = parameters - (location.held_out if ridge else location(statistics))
    if not scaled:
        return LocationScale(location, nothing(parameters), errors, scaled=False)
    log_variance = fit_linear(statistics, log_squares(errors, weights), weights, ridge=ridge)
    return with_scale(location, errors, log_variance, log_variance(statistics))
