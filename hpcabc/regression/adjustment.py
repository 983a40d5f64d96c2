"""From kept rows to a weighted posterior sample, around whichever regression is chosen."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.classes import Predict, class_probabilities, logistic_regression
from hpcabc.regression.draws import Redraw
from hpcabc.regression.linear import fit_linear
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array

_EXACT = 1e-9  # a residual below this share of a parameter's spread is rounding
_FEW_COMBINATIONS = 8


class Adjuster(Protocol):
    """A fitted map between parameters and residuals that do not depend on the statistics."""

    @property
    def residuals(self) -> Array:
        """Of the rows that it was fitted on: rows by parameters."""

    @property
    def is_normal(self) -> bool:
        """Whether they are so by construction. Otherwise it assumes that all rows' have one shape."""

    @property
    def cautions(self) -> list[Caution]: ...

    def place(self, residuals: Array, statistics: Array) -> Array:
        """The parameters that these residuals mean at `statistics`: one row of them, or one for each."""

    def sampling_variance(self, statistics: Array, weights: Array, at: Array) -> SamplingVariance:
        """How its answer `at` the observation would vary with other rows than these."""


# From the kept rows' parameters on their unbounded scale, their statistics and their weights.
Fit = Callable[[Array, Array, Array, np.random.Generator], Adjuster]


@dataclass
class Adjusted:
    values: Array  # rows by parameters
    weights: Array
    residuals: Array  # NaN for a parameter that no regression was fitted to
    warnings: list[Caution] = field(default_factory=list)
    redraw: Redraw | None = None
    implied: Array | None = None  # each row's parameters, had it had another row's residuals
    sampling_variance: SamplingVariance = field(default_factory=SamplingVariance)

    @staticmethod
    def without_residuals(values: Array, weights: Array) -> "Adjusted":
        return Adjusted(values.astype(float), weights, np.full(values.shape, np.nan))


def _pinned(parameters: Array, statistics: Array, weights: Array, observed: Array) -> dict[int, float]:
    """Parameters that the statistics give exactly, such as a constant or a statistic equal to one."""
    pinned: dict[Any, float] = {
        place: parameters[0, place] for place in np.flatnonzero(np.ptp(parameters, axis=0) == 0)
    }
    rows = np.flatnonzero(weights)[: 200 + 5 * statistics.shape[1]]
    if len(rows) > statistics.shape[1] + 2:
        fit = fit_linear(statistics[rows], parameters[rows], weights[rows])
        errors = np.abs(parameters - fit(statistics))[weights > 0].max(axis=0)
        exact = errors < _EXACT * np.ptp(parameters[rows], axis=0)
        pinned |= {place: fit(observed[None])[0, place] for place in np.flatnonzero(exact)}
    return pinned


def pinned_parameters(
    space: ParameterSpace,
    parameters: Array,
    statistics: Array,
    weights: Array,
    observed: Array,
    without: Collection[str] = (),
) -> dict[str, Array]:
    """The values of the adjustable parameters that need no regression."""
    names = [name for name in space.free if name not in without]
    found = (
        _pinned(parameters[:, [space.names.index(name) for name in names]], statistics, weights, observed)
        if names
        else {}
    )
    return {names[place]: np.array(value) for place, value in found.items()}


@dataclass(frozen=True)
class Problem:
    """The regression that kept rows pose, once all that needs none is set aside."""

    responses: Array  # the adjustable parameters, on their unbounded scale
    inputs: Array  # the statistics that vary, then an indicator for each category
    at: Array  # the inputs at the observation: one row, or one for each kept row
    fitted: list[str]  # the responses' names
    pinned: dict[str, Array]
    labels: dict[str, Array]  # each row's position in the values of a category, or of a few whole numbers

    def unmoved(self, space: ParameterSpace, parameters: Array) -> dict[str, Array]:
        """For these rows, the values of the adjustable parameters that are not fitted."""
        return self.pinned | {
            name: space.columns(parameters)[name] for name in self.labels if name in space.free
        }

    @staticmethod
    def pose(
        parameters: Array,
        statistics: Array,
        weights: Array,
        observed: Array,
        space: ParameterSpace,
        rng: np.random.Generator,
    ) -> "Problem":
        varying = np.ptp(statistics[weights > 0], axis=0) > 0
        inputs, at = statistics[:, varying], observed[None, varying]
        columns = space.columns(parameters)
        pinned = pinned_parameters(space, parameters, inputs, weights, at[0])
        labels = {name: variable.positions(columns[name]) for name, variable in space.categorical.items()}
        for name in (name for name in space.whole if name not in pinned):
            # So few values are no continuum, and get their own probabilities as categories do.
            if (
                len(np.unique(np.column_stack([columns[name], *labels.values()]), axis=0))
                <= _FEW_COMBINATIONS
            ):
                labels[name] = np.unique(columns[name], return_inverse=True)[1]
        fitted = [name for name in space.free if name not in pinned and name not in labels]
        responses = space.to_line(parameters, rng)[:, [space.free.index(name) for name in fitted]]
        # Each row keeps its categories, and is adjusted within them.
        if indicators := [label == value for label in labels.values() for value in np.unique(label)[1:]]:
            at = np.column_stack([np.broadcast_to(at, inputs.shape), *indicators])
            inputs = np.column_stack([inputs, *indicators])
        return Problem(responses, inputs, at, fitted, pinned, labels)


def _reweigh_categories(
    problem: Problem,
    statistics: Array,
    weights: Array,
    observed: Array,
    predict: Predict,
    rng: np.random.Generator,
) -> Array:
    """Give each combination of categories its probability from a softmax regression."""
    _, labels = np.unique(np.column_stack(list(problem.labels.values())), axis=0, return_inverse=True)
    classes = labels.max() + 1
    wanted = class_probabilities(labels, classes, statistics, weights, observed, predict, rng)
    return weights * (wanted.mean(axis=0) / np.maximum(np.bincount(labels, weights, classes), 1e-300))[labels]


def _flow_redraw(
    flow: Adjuster, problem: Problem, parameters: Array, weights: Array, space: ParameterSpace
) -> Redraw:
    """A flow's residuals are close to normal, so it can make any number of new ones."""
    centre, spread = weighted.mean(flow.residuals, weights), weighted.sd(flow.residuals, weights)

    def redraw(rows: Array, rng: np.random.Generator) -> Array:
        line = np.zeros((len(rows), len(space.free)))
        residuals = rng.normal(centre, spread, (len(rows), len(centre)))
        line[:, [space.free.index(name) for name in problem.fitted]] = flow.place(
            residuals, problem.at[rows] if len(problem.at) > 1 else problem.at
        )
        return space.from_line(line, parameters[rows], problem.unmoved(space, parameters[rows]))

    return redraw


def within_prior(adjusted: Adjusted, original: Array, space: ParameterSpace) -> Adjusted:
    """Rows that the adjustment moved out of the prior get no weight, as the prior gives them none."""
    allowed = space.allows(adjusted.values)
    lost = adjusted.weights[~allowed].sum() / adjusted.weights.sum()
    if lost > 0.99:
        warning = Caution("unadjusted")
        return Adjusted(original, adjusted.weights, adjusted.residuals, [warning])
    adjusted.values[~allowed] = original[~allowed]
    adjusted.weights = adjusted.weights * allowed
    if lost > 0.1:
        adjusted.warnings.append(Caution("outside_prior", share=lost))
    return adjusted


def adjust(
    parameters: Array,
    statistics: Array,
    weights: Array,
    observed: Array,
    space: ParameterSpace,
    rng: np.random.Generator,
    fit: Fit,
    predict: Predict = logistic_regression,
) -> Adjusted:
    """`parameters` and `statistics` are the kept rows, and `observed` is one row of statistics."""
    original = parameters = parameters.astype(float)
    statistics = statistics.astype(float)
    adjusted = Adjusted.without_residuals(original, weights)
    if (np.ptp(statistics[weights > 0], axis=0) == 0).all():
        return adjusted
    problem = Problem.pose(parameters, statistics, weights, observed, space, rng)
    line, unmoved = np.zeros((len(parameters), len(space.free))), problem.unmoved(space, parameters)
    if problem.fitted:
        adjuster = fit(problem.responses, problem.inputs, weights, rng)
        fitted = [space.free.index(name) for name in problem.fitted]
        if adjuster.is_normal:
            adjusted.redraw = _flow_redraw(adjuster, problem, parameters, weights, space)
        else:
            swapped = adjuster.residuals[weighted.resample(weights, len(weights), np.random.default_rng(0))]
            line[:, fitted] = adjuster.place(swapped, problem.inputs)
            adjusted.implied = space.from_line(line, parameters, unmoved)
        line[:, fitted] = adjuster.place(adjuster.residuals, problem.at)
        places = [space.names.index(name) for name in problem.fitted]
        adjusted.residuals[:, places] = adjuster.residuals
        sampling_variance = adjuster.sampling_variance(problem.inputs, weights, problem.at)
        adjusted.sampling_variance = sampling_variance.widened(places, len(space.names))
        adjusted.warnings += adjuster.cautions
    adjusted.values = space.from_line(line, parameters, unmoved)
    if problem.labels:
        adjusted.weights = _reweigh_categories(problem, statistics, weights, observed, predict, rng)
    return within_prior(adjusted, original, space)
