"""The adjustments of the form φ = m(s) + σ(s) ζ: `loclinear`, `ridge` and `nch`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcabc import weighted
from hpcabc.inference.inputs import scaling_to_predict
from hpcabc.inference.linear import fit_linear
from hpcabc.job.options import InferenceOptions
from hpcabc.rows import Array


class Adjuster(Protocol):
    """A fitted map between parameters and residuals that do not depend on the statistics."""

    @property
    def residuals(self) -> Array:
        """Of the rows that it was fitted on: rows by parameters."""

    def place(self, residuals: Array, statistics: Array) -> Array:
        """The parameters that these residuals mean at `statistics`: one row of them, or one for each."""

    def standardise(self, parameters: Array, statistics: Array) -> tuple[Array, Array]:
        """The residuals of other rows, and the log determinant of that map at each."""


@dataclass(frozen=True)
class LocationScale:
    location: Callable[[Array], Array]
    log_scale: Callable[[Array], Array]
    residuals: Array

    def place(self, residuals: Array, statistics: Array) -> Array:
        """Equation (8); with a constant scale, equation (3)."""
        return self.location(statistics) + np.exp(self.log_scale(statistics)) * residuals

    def standardise(self, parameters: Array, statistics: Array) -> tuple[Array, Array]:
        log_scale = self.log_scale(statistics)
        return (parameters - self.location(statistics)) * np.exp(-log_scale), -log_scale.sum(axis=1)


def _log_squares(errors: Array, weights: Array) -> Array:
    """The response of equation (5). A small floor keeps a residual of zero from becoming minus infinity."""
    typical = weighted.quantiles(errors**2, weights, [0.5])[0]
    return np.log(errors**2 + 1e-3 * typical + 1e-200)


def _with_scale(
    location: Callable[[Array], Array], errors: Array, log_variance: Callable[[Array], Array], at_rows: Array
) -> LocationScale:
    # Far from the kept rows a fitted log variance can run away, and σ with it.
    low, high = at_rows.min(axis=0) - 2, at_rows.max(axis=0) + 2
    return LocationScale(
        location, lambda s: np.clip(log_variance(s), low, high) / 2, errors * np.exp(-at_rows / 2)
    )


def fit_constant(
    parameters: Array, statistics: Array, weights: Array, options: InferenceOptions, rng: np.random.Generator
) -> LocationScale:
    """Rejection, in a form that can be scored beside the adjustments."""

    def nothing(statistics: Array) -> Array:
        return np.zeros((len(statistics), parameters.shape[1]))

    return LocationScale(nothing, nothing, parameters)


def fit_local_linear(
    parameters: Array, statistics: Array, weights: Array, options: InferenceOptions, rng: np.random.Generator
) -> LocationScale:
    ridge = options.method == "ridge"
    location = fit_linear(statistics, parameters, weights, ridge=ridge)
    # `loclinear` keeps the in-sample residuals of the paper and of R abc.
    errors = parameters - (location.held_out if ridge else location(statistics))
    if not options.variance_correction:
        return LocationScale(location, lambda s: np.zeros((len(s), parameters.shape[1])), errors)
    log_variance = fit_linear(statistics, _log_squares(errors, weights), weights, ridge=ridge)
    return _with_scale(location, errors, log_variance, log_variance(statistics))


def fit_nch(
    parameters: Array, statistics: Array, weights: Array, options: InferenceOptions, rng: np.random.Generator
) -> LocationScale:
    from hpcabc.inference.networks.ensemble import train_ensemble  # torch takes seconds to import

    scaling = scaling_to_predict(statistics, parameters, weights)
    inputs = scaling(statistics)
    mean = train_ensemble(inputs, parameters, weights, options, rng)
    errors = parameters - mean.out_of_bag(inputs)
    variance = train_ensemble(inputs, _log_squares(errors, weights), weights, options, rng)
    return _with_scale(lambda s: mean(scaling(s)), errors, lambda s: variance(scaling(s)), variance(inputs))
