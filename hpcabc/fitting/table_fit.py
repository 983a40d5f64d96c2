"""A method with all that is settled for a table and its options, and then serves every observation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcabc import stopping
from hpcabc.diagnostics.tails import Extent
from hpcabc.errors import InputError
from hpcabc.fitting.batches import Selection
from hpcabc.fitting.reference import Reference, kept_count
from hpcabc.fitting.streaming import FittedColumns
from hpcabc.job.options import InferenceOptions
from hpcabc.methods import METHODS
from hpcabc.methods.method import Estimate, Method, Nearby, Outcomes, Trained
from hpcabc.priors.prior import Prior
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array
from hpcabc.selection.records import Neighbourhood, Survey
from hpcabc.summaries.gaps import GapCoding
from hpcabc.tasks import Runner, Stream, generator_for
from hpcabc.threads import serial_libraries

_LARGEST = 1e100


def parameter_space(
    names: Sequence[str],
    prior: Prior | None,
    options: InferenceOptions,
    rounded: Mapping[str, tuple[float, float]] | None = None,
    sample: Array | None = None,
) -> ParameterSpace:
    probit = METHODS[options.method].probit
    return ParameterSpace(
        names, prior, options.transform, options.bounds, probit=probit, rounded=rounded, sample=sample
    )


def require_size(reference: Reference, options: InferenceOptions) -> None:
    source, layout = reference.source, reference.layout
    statistics = len(layout.plain if layout else source.statistic_names)
    METHODS[options.method].require_size(len(source.parameter_names), statistics)


def rounded_columns(names: Sequence[str], found: Survey) -> dict[str, tuple[float, float]]:
    """The ranges of the parameters that vary over whole numbers only, whatever the prior says."""
    columns = zip(names, found.sample.parameters.T, *found.parameter_range.tolist(), strict=True)
    return {
        name: (low, high)
        for name, values, low, high in columns
        if low < high
        and low.is_integer()
        and high.is_integer()
        and not (np.abs(values - np.rint(values)) > 0).any()
    }


def as_fitted(observed: Array, extent: Extent, coding: GapCoding | None, columns: Array) -> Array:
    """Of one outcome, or of a row for each of several."""
    within = extent.within_reach(observed)
    if not coding:
        return within[..., columns]
    rows = np.atleast_2d(within)
    return coding.as_fitted(np.isnan(rows), rows, columns).reshape(*observed.shape[:-1], -1)


@dataclass(frozen=True)
class Setup:
    """What is settled before anything is trained."""

    method: Method
    options: InferenceOptions
    columns: FittedColumns
    extent: Extent
    size: int  # of the nearest rows
    seed: int


@dataclass(frozen=True)
class TableFit:
    setup: Setup
    trained: Trained
    stream: Stream | None
    run: Runner

    @property
    def selection(self) -> Selection:
        kernel = self.setup.options.kernel or self.setup.method.default_kernel
        return Selection(
            self.trained.metric, self.setup.extent, self.setup.size, kernel, self.setup.columns.coding
        )

    def as_fitted(self, observed: Array) -> Array:
        setup = self.setup
        return as_fitted(observed, setup.extent, setup.columns.coding, self.trained.metric.columns)

    def __call__(
        self, observed: Array, near: Neighbourhood, outcomes: Outcomes | None = None, *, thorough: bool = True
    ) -> Estimate:
        setup, options = self.setup, self.setup.options
        coding = setup.columns.coding and setup.columns.coding.like(observed)
        columns = replace(setup.columns, statistics=self.trained.metric.columns, coding=coding)
        near = replace(near, kept=columns(near.kept))
        setup.columns.space.check_range(near.kept.parameters)
        is_distance = not outcomes and bool(setup.extent.distances(observed).all())
        outcomes = outcomes and replace(outcomes, statistics=self.as_fitted(outcomes.statistics))
        nearby = Nearby(
            near, options.kernel, options.fixed_size, is_distance, thorough, self.stream, self.run, outcomes
        )
        rng = generator_for(setup.seed, setup.extent.within_reach(observed))
        with stopping.interruptible(), serial_libraries():
            return self.trained.condition(self.as_fitted(observed), nearby, rng)


def _require_moderate(names: list[str], found: Survey) -> None:
    """A few wild statistics are simply far away, but the squares of these would overflow."""
    sizes = np.r_[np.abs(found.parameter_range).max(axis=0), np.maximum(np.abs(found.median), found.scale)]
    for name in np.array(names)[sizes > _LARGEST]:
        raise InputError(
            f"The values of '{name}' go beyond {_LARGEST:g}, which is too large to fit. Take its logarithm."
        )
    require_visible(
        names, np.r_[np.ptp(found.parameter_range, axis=0), np.ptp(found.statistic_range, axis=0)]
    )


def require_visible(names: Sequence[str], widths: Array) -> None:
    """The squares of a smaller range would round to 0."""
    for name in np.array(names)[(widths > 0) & (widths < 1 / _LARGEST)]:
        raise InputError(
            f"The values of '{name}' vary by less than {1 / _LARGEST:g}, which is too small to fit. "
            "Take its logarithm, or use another unit."
        )


def set_up(
    reference: Reference,
    found: Survey,
    options: InferenceOptions,
    observed: Sequence[Array] = (),
    spare: int = 0,
) -> Setup:
    """`observed` has the outcomes of each. `spare` is 1 where each is itself a row, and left out."""
    source = reference.source
    present = np.flatnonzero(np.isfinite(found.parameter_range[0]))
    if not len(present):
        raise InputError("These rows have no parameters, so nothing can be estimated. Check --model.")
    if not found.scale.any():
        raise InputError(
            "Every statistic is constant in the table, so no row is nearer than another. Check the simulator."
        )
    _require_moderate([*source.parameter_names, *source.statistic_names], found)
    names = [source.parameter_names[place] for place in present]
    rounded, sample = rounded_columns(source.parameter_names, found), found.sample.usable().parameters
    space = parameter_space(names, reference.prior, options, rounded, sample[:, present])
    method, varying = options.build(METHODS[options.method]), int(np.count_nonzero(found.scale))
    size = kept_count(options, method, found.usable - spare, len(present), varying, len(observed) or 1)
    with serial_libraries():
        outcomes = np.vstack([found.median, *observed])[1:]
        coding = GapCoding.fit(
            found.sample.usable().clipped().statistics, outcomes, with_flags=method.sees_gaps
        )
    columns = FittedColumns(space, present, np.arange(len(found.scale)), coding)
    return Setup(method, options, columns, Extent.of(found), size, reference.seed_for(options))
