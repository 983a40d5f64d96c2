"""The joint posterior as a bagged mixture density, and the paper's adjustment through it.

A row's residuals are where its parameters lie in its own posterior: u = F(θ | s), axis by axis, from the
member that never saw the row. Its adjusted values are F⁻¹(u | s_obs).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcabc import weighted
from hpcabc.densities.axes import Axis, as_inputs
from hpcabc.densities.density import Density
from hpcabc.densities.inputs import Inputs
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.linear import LinearFit, fit_linear
from hpcabc.rows import Array, Sample
from hpcabc.summaries.features import Features

if TYPE_CHECKING:
    from hpcabc.densities.mixture_network import MixtureNetworks

_FAR = 1e4  # stands for no bound, in standard deviations of the linear fit's residuals


@dataclass(frozen=True)
class _Line:
    """An axis's linear fit to the features and the axes before it."""

    inputs: Array
    fit: LinearFit
    error: float


@dataclass(frozen=True)
class Mixture(Density):
    space: ParameterSpace
    axes: list[Axis]
    features: Features
    lines: list[_Line]
    # The rows of the linear fit, and how it moves at each when that row is left out.
    fitted_rows: Array
    left_out: Array
    salt = 0x2AAB

    @staticmethod
    def start(
        space: ParameterSpace,
        axes: list[Axis],
        features: Features,
        sample: Sample,
        weights: Array,
        members: int,
        device: str,
        rng: np.random.Generator,
    ) -> "Mixture":
        """Untrained, it is close to a ridge regression with normal residuals."""
        inputs, columns, lines, moves = features(sample.statistics), space.columns(sample.parameters), [], []
        axes = [axis.scaled_to(columns[axis.name], weights) for axis in axes]
        for axis in axes:
            warped, earlier = axis.warp(columns[axis.name]), np.arange(len(features.columns), inputs.shape[1])
            sets = [np.r_[views, earlier] for views in features.linear_sets()]
            fits = [fit_linear(inputs[:, own], warped[:, None], weights, ridge=True) for own in sets]
            errors = [float(weighted.sd(warped - fit.held_out[:, 0], weights)) for fit in fits]
            own, fit = sets[np.argmin(errors)], fits[np.argmin(errors)]
            lines.append(_Line(own, fit.alone(), max(min(errors), 1e-6 * axis.spread, 0.3 * axis.discrete)))
            moves.append(fit.held_out - fit(inputs[:, own]))
            inputs = np.hstack([inputs, axis.as_input(columns[axis.name])])
        order = np.argsort(sample.rows)
        fitted = sample.rows[order], np.hstack(moves)[order]
        mixture = Mixture(space, axes, features, lines, *fitted, fold_count=members, device=device)
        return replace(mixture, weights=mixture.networks.start(members, rng))

    @cached_property
    def networks(self) -> "MixtureNetworks":
        from hpcabc.densities.mixture_network import MixtureNetworks

        units = [line.error for line in self.lines]
        return MixtureNetworks(len(self.features.columns), self.axes, units, self.device)

    @property
    def explained(self) -> float:
        """The largest share of an axis's variance that its linear fit explains."""
        pairs = zip(self.axes, self.lines, strict=True)
        return max(1 - (line.error / axis.spread) ** 2 for axis, line in pairs)

    def _measured(
        self, parameters: Array, statistics: Array, features: Array, rows: Array | None
    ) -> tuple[Inputs, Array]:
        """The networks' inputs, and the linear fit that they are measured from."""
        earlier = as_inputs(self.axes, columns := self.space.columns(parameters))
        seen = np.hstack([features, earlier])
        origins = np.hstack([line.fit(seen[:, line.inputs]) for line in self.lines])
        if rows is not None:
            at = np.searchsorted(self.fitted_rows, rows).clip(max=len(self.fitted_rows) - 1)
            origins += self.left_out[at] * (self.fitted_rows[at] == rows)[:, None]
        places = [[a.warp(columns[a.name]), *a.limits(self.space, columns, statistics)] for a in self.axes]
        offsets = np.transpose(places, (1, 2, 0)) - origins
        values, low, high = (offsets / [line.error for line in self.lines]).clip(-_FAR, _FAR)
        levels = np.column_stack([axis.positions(columns[axis.name]) for axis in self.axes])
        earlier = np.nan_to_num(np.hstack([earlier, np.arcsinh(3 * values) / 2]))
        return Inputs.of(features, values, earlier=earlier, low=low, high=high, levels=levels), origins

    def inputs(self, sample: Sample) -> Inputs:
        return self._measured(*sample[1:], self.features(sample.statistics), sample.rows)[0]

    def log_jacobian(self, sample: Sample) -> Any:
        columns, pairs = self.space.columns(sample.parameters), zip(self.axes, self.lines, strict=True)
        return sum(a.log_slope(columns[a.name]) - np.log(line.error) for a, line in pairs if not a.discrete)

    def residuals(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Rows by axes, between 0 and 1. A discrete value lies at random within its probability."""
        inputs, origins = self._measured(*sample[1:], self.features(sample.statistics), sample.rows)
        members, within = self.folds_of(sample.rows), rng.random(origins.shape)
        levels = self.networks.levels(self.weights, members, inputs, origins, within)
        return np.nan_to_num(levels, nan=0.5).clip(1e-5, 1 - 1e-5)

    def place(
        self,
        residuals: Array,
        members: Array,
        statistics: Array,
        pinned: Mapping[str, Array],
        rows: Array | None = None,
    ) -> Array:
        """The parameters that these residuals mean, each by the member that is named for it.

        `statistics` is the observation, or else those of the table's `rows`, one for each.
        """
        values = np.ones((len(residuals), len(self.space.names)))
        features = self.features(np.atleast_2d(statistics))
        columns = self.space.columns(values)
        features = np.broadcast_to(features, (len(values), features.shape[1]))
        for name, value in pinned.items():
            columns[name][:] = value
        for place, axis in enumerate(self.axes):
            with np.errstate(all="ignore"):  # the later axes hold no values yet
                self.space.work_out_formulas(values)
                measured = self._measured(values, statistics, features, rows)
            found = self.networks.quantiles(self.weights, members, *measured, place, residuals[:, place])
            columns[axis.name][:] = axis.unwarp(found)
        self.space.work_out_formulas(values)
        return values

    def sample(self, like: Sample, rng: np.random.Generator) -> Array:
        """Parameters for each row's statistics, by the member that never saw it. Those with no axis stay."""
        levels = rng.uniform(1e-4, 1 - 1e-4, (len(like.rows), len(self.axes)))
        columns = self.space.columns(like.parameters)
        others = set(self.space.free) - {axis.name for axis in self.axes}
        pinned = {name: columns[name] for name in others}
        return self.place(levels, self.folds_of(like.rows), like.statistics, pinned, like.rows)
