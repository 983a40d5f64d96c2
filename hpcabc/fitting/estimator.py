"""What is settled once for a table and its options, and then serves every observation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcabc import stopping
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.diagnostics.tails import Extent
from hpcabc.errors import InputError
from hpcabc.fitting.dealing import TaskCache, TaskRunner
from hpcabc.fitting.reference import Reference, kept_count
from hpcabc.job.options import InferenceOptions
from hpcabc.methods import METHODS
from hpcabc.methods.auto import Auto
from hpcabc.methods.auto.steps import Estimate, SharedFit, choose_and_adjust, nearest_by_users_distance
from hpcabc.methods.likelihood.posterior import LikelihoodFit
from hpcabc.methods.method import Method
from hpcabc.priors.prior import Prior
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.adjustment import adjust
from hpcabc.results.output import Checkpoints
from hpcabc.rows import Array
from hpcabc.selection.nearest import Metric, Neighbourhood, select_nearest
from hpcabc.selection.source import Chunk, Source
from hpcabc.selection.survey import Survey
from hpcabc.threads import serial_libraries

_THOROUGH_FITS = 50
_LARGEST = 1e100


def thorough_fits(budget: float) -> int:
    """How many observations `auto` gives fits of their own."""
    return round(_THOROUGH_FITS * max(1, budget))


def generator_for(seed: int, *keys: Array | float) -> np.random.Generator:
    """Keyed by values, so an observation gets the same numbers alone as among others."""
    words = np.concatenate([np.zeros(0), *map(np.atleast_1d, keys)]).view(np.uint32)
    return np.random.default_rng([seed, *words.tolist()])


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


@dataclass(frozen=True)
class Estimator:
    method: Method
    kernel: str
    space: ParameterSpace
    parameter_columns: Array  # the source's parameters that this model has
    statistic_columns: Array  # the statistics that the regressions see
    metric: Metric
    extent: Extent
    size: int
    seed: int
    thorough: bool = True  # whether `auto` tries fits of the observation's own
    run: TaskRunner = field(default=TaskRunner(TaskCache(None, Checkpoints())), repr=False)
    shared: SharedFit | None = field(default=None, repr=False)
    likelihood: LikelihoodFit | None = field(default=None, repr=False)

    def select(
        self, source: Source, scheduler: Scheduler, observed: Array, *, spare: int = 0
    ) -> list[Neighbourhood]:
        return select_nearest(
            source, scheduler, self.metric, self.extent.within_reach(observed), self.size + spare, self.kernel
        )

    def narrow(self, chunk: Chunk) -> Chunk:
        """Only the columns that are fitted, with any hidden parameters."""
        parameters = chunk.parameters[:, self.parameter_columns]
        if not np.isfinite(parameters).all():
            row, column = np.argwhere(~np.isfinite(parameters))[0]
            name = self.space.names[column]
            raise InputError(
                f"Row {chunk.rows[row]} of the table has no value for '{name}'. Leave such rows out with "
                f"--where '`{name}` == `{name}`'."
            )
        parameters = self.space.with_hidden(parameters, chunk.rows)
        statistics = chunk.statistics[:, self.statistic_columns]
        return replace(chunk, parameters=parameters, statistics=statistics).clipped()

    def __call__(self, observed: Array, pool: Neighbourhood) -> Estimate:
        is_distance, observed = self.extent.distances(observed).all(), self.extent.within_reach(observed)
        rng, near = generator_for(self.seed, observed), replace(pool, kept=(kept := self.narrow(pool.kept)))
        self.space.check_range(kept.parameters)
        observed = observed[self.statistic_columns]
        with stopping.interruptible(), serial_libraries():
            if self.likelihood:
                adjusted, doubt = self.likelihood.posterior(observed, near.weights, rng, self.run)
                return Estimate(near, adjusted, doubt=doubt)
            if not isinstance(self.method, Auto):
                return Estimate(
                    near,
                    adjust(
                        kept.parameters, kept.statistics, near.weights, observed, self.space, self.method, rng
                    ),
                )
            estimate = (
                choose_and_adjust(
                    near, observed, self.space, self.method, self.shared, self.thorough, rng, self.run
                )
                if not is_distance
                else nearest_by_users_distance(near, self.method)
            )
        distance = {"distance": "learned" if getattr(self.metric.projection, "learned", False) else "scaled"}
        choice = estimate.choice or {}
        candidates = [one | distance for one in choice["candidates"]]
        return replace(estimate, choice=choice | distance | {"candidates": candidates})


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


def prepare_estimator(
    reference: Reference,
    found: Survey,
    options: InferenceOptions,
    observations: int,
    spare: int = 0,
) -> Estimator:
    """Before it has learned anything. `spare` is 1 where each observation is itself a row, and left out."""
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
    usable = found.usable - spare
    method = options.build(METHODS[options.method])
    return Estimator(
        method,
        options.kernel or method.default_kernel,
        space,
        present,
        np.arange(len(found.scale)),
        Metric(found.scale),
        Extent.of(found),
        kept_count(options, method, usable, len(present), int(np.count_nonzero(found.scale)), observations),
        reference.seed_for(options),
        observations <= thorough_fits(options.budget),
    )
