"""The joint posterior as a bagged mixture density, and the paper's adjustment through it.

A row's residuals are where its parameters lie in its own posterior: u = F(θ | s), axis by axis, from the
member that never saw the row. Its adjusted values are F⁻¹(u | s_obs).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpcabc import weighted
from hpcabc.densities.axes import Axis, as_inputs
from hpcabc.densities.density import Density
from hpcabc.densities.inputs import Inputs
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.linear import fit_linear
from hpcabc.rows import Array, Sample, split
from hpcabc.summaries.features import Features

if TYPE_CHECKING:
    from hpcabc.densities.mixture_network import MixtureNetworks
    from hpcabc.densities.trained_networks import TrainedNetworks

_POINTS_AT_ONCE = 10_000
_FAR = 1e4  # stands for no bound, in standard deviations of the linear fit's residuals


class Given(NamedTuple):
    """Rows of statistics, with all that follows from them alone. Many points may share a row."""

    statistics: Array
    origins: Array  # their part in each axis's linear fit
    states: Any


@dataclass(frozen=True)
class Mixture(Density):
    space: ParameterSpace
    axes: list[Axis]
    features: Features
    # Each axis's linear fit to the features and the axes before it, and the spread of its residuals.
    slopes: Array
    intercepts: Array
    units: Array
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
        columns, count = space.columns(sample.parameters), len(features.columns)
        axes = [axis.scaled_to(columns[axis.name], weights) for axis in axes]
        inputs = np.hstack([features(sample.statistics), as_inputs(axes, columns)])
        slopes, (intercepts, units) = np.zeros((inputs.shape[1], len(axes))), np.zeros((2, len(axes)))
        moves, earlier = np.empty((len(inputs), len(axes))), count
        for place, axis in enumerate(axes):
            warped = axis.warp(columns[axis.name])
            sets = [np.r_[views, count:earlier] for views in features.linear_sets()]
            fits = [fit_linear(inputs[:, own], warped[:, None], weights, ridge=True) for own in sets]
            errors = [float(weighted.sd(warped - fit.held_out[:, 0], weights)) for fit in fits]
            own, fit = sets[np.argmin(errors)], fits[np.argmin(errors)]
            slopes[own, place], intercepts[place] = (
                fit.slopes[:, 0],
                (fit.intercept - fit.centre @ fit.slopes)[0],
            )
            units[place] = max(min(errors), 1e-6 * axis.spread, 0.3 * axis.discrete)
            moves[:, place] = fit.held_out[:, 0] - inputs @ slopes[:, place] - intercepts[place]
            earlier += axis.input_count
        order = np.argsort(sample.rows)
        lines = slopes, intercepts, units, sample.rows[order], moves[order].astype(np.float32)
        mixture = Mixture(space, axes, features, *lines, fold_count=members, device=device)
        return replace(mixture, weights=mixture.networks.start(members, rng))

    @cached_property
    def networks(self) -> "MixtureNetworks":
        from hpcabc.densities.mixture_network import MixtureNetworks

        return MixtureNetworks(len(self.features.columns), self.axes, self.units.tolist(), self.device)

    @cached_property
    def _trained(self) -> "TrainedNetworks":
        from hpcabc.densities.trained_networks import TrainedNetworks

        return TrainedNetworks(self.networks, self.weights)

    @property
    def explained(self) -> float:
        """The largest share of an axis's variance that its linear fit explains."""
        return float(np.max(1 - (self.units / [axis.spread for axis in self.axes]) ** 2))

    @property
    def without_axes(self) -> list[str]:
        """The adjustable parameters that it does not fit."""
        return [name for name in self.space.free if name not in {axis.name for axis in self.axes}]

    def _origins(self, features: Array, rows: Array | None) -> Array:
        origins = self.intercepts + features @ self.slopes[: features.shape[1]]
        if rows is None or not len(self.fitted_rows):
            return origins
        at = np.searchsorted(self.fitted_rows, rows).clip(max=len(self.fitted_rows) - 1)
        return origins + self.left_out[at] * (self.fitted_rows[at] == rows)[:, None]

    def given(self, statistics: Array, rows: Array | None = None) -> Given:
        """One observation or several; or else the statistics of the table's `rows`."""
        features = self.features(statistics := np.atleast_2d(statistics))
        return Given(statistics, self._origins(features, rows), self._trained.states(features))

    def _bounding(self, given: Given, owners: Array) -> Array:
        """Each point's statistics, but only if a bound depends on them."""
        return given.statistics[owners if any(axis.has_moving_edge for axis in self.axes) else 0]

    def _measured(
        self, parameters: Array, statistics: Array, features: Array, origins: Array
    ) -> tuple[Inputs, Array]:
        """The networks' inputs, and the linear fit that they are measured from."""
        earlier = as_inputs(self.axes, columns := self.space.columns(parameters))
        origins = origins + earlier @ self.slopes[len(self.features.columns) :]
        places = [[a.warp(columns[a.name]), *a.limits(self.space, columns, statistics)] for a in self.axes]
        values, low, high = ((np.transpose(places, (1, 2, 0)) - origins) / self.units).clip(-_FAR, _FAR)
        levels = np.column_stack([axis.positions(columns[axis.name]) for axis in self.axes])
        earlier = np.nan_to_num(np.hstack([earlier, np.arcsinh(3 * values) / 2]))
        return Inputs.of(features, values, earlier=earlier, low=low, high=high, levels=levels), origins

    def _of_rows(self, sample: Sample) -> tuple[Inputs, Array]:
        features = self.features(sample.statistics)
        return self._measured(*sample[1:], features, self._origins(features, sample.rows))

    def inputs(self, sample: Sample) -> Inputs:
        return self._of_rows(sample)[0]

    def log_jacobian(self, sample: Sample) -> Any:
        columns, pairs = self.space.columns(sample.parameters), zip(self.axes, self.units, strict=True)
        return sum(
            axis.log_slope(columns[axis.name]) - np.log(unit) for axis, unit in pairs if not axis.discrete
        )

    def log_prob_given(self, values: Array, members: Array, given: Given, owners: Array | int = 0) -> Array:
        """Of each point, by the member that is named for it. `owners` has its row among those `given`.

        The members work side by side, so it is quickest where they take turns among the points.
        """
        owners, found = np.broadcast_to(owners, len(values)), [np.zeros(0)]
        for span in (slice(*span) for span in split((0, len(values)), _POINTS_AT_ONCE)):
            own, its = values[span], owners[span]
            inputs = self._measured(own, self._bounding(given, its), own[:, :0], given.origins[its])[0]
            logs = self._trained.log_prob(given.states, its, members[span], inputs)
            found.append(logs + self.log_jacobian(Sample(its, own, own[:, :0])))
        return np.nan_to_num(np.concatenate(found), nan=-1e3, neginf=-1e3)

    def residuals(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Rows by axes, between 0 and 1. A discrete value lies at random within its probability."""
        inputs, origins = self._of_rows(sample)
        members, within = self.folds_of(sample.rows), rng.random(origins.shape)
        levels = self.networks.levels(self.weights, members, inputs, origins, within)
        return np.nan_to_num(levels, nan=0.5).clip(1e-5, 1 - 1e-5)

    def _fill_in(self, values: Array, levels: Array, given: Given, owners: Array, in_order: bool) -> None:
        """`owners` is members by places, and the points stand in that order."""
        from hpcabc.densities.trained_networks import AxisByAxis

        networks, owners = AxisByAxis(self._trained, given.states, owners), owners.ravel()
        columns, origins = self.space.columns(values), given.origins[owners].T
        statistics, slopes = self._bounding(given, owners), self.slopes[len(self.features.columns) :]
        earlier, count = np.empty((len(slopes), len(values))), 0
        for place, (axis, unit) in enumerate(zip(self.axes, self.units, strict=True)):
            with np.errstate(all="ignore"):  # the later axes hold no values yet
                self.space.work_out_formulas(values)
                limits = np.array(axis.limits(self.space, columns, statistics))
            origin = origins[place] + slopes[:count, place] @ earlier[:count]
            bounds = ((limits - origin) / unit).clip(-_FAR, _FAR)
            found = networks.values(place, levels[:, place], bounds, origin, in_order=in_order)
            margin = 1e-9 * unit + 0.1 * axis.discrete  # so that no rounding takes a value outside
            columns[axis.name][:] = axis.unwarp(
                (origin + unit * found).clip(limits[0] + margin, limits[1] - margin)
            )
            if place + 1 < len(self.axes):
                seen, count = axis.as_input(columns[axis.name]), count + axis.input_count
                earlier[count - axis.input_count : count] = seen.T
                offsets = ((axis.warp(columns[axis.name]) - origin) / unit).clip(-_FAR, _FAR)
                networks.fill(place, np.nan_to_num(np.column_stack([seen, np.arcsinh(3 * offsets) / 2])))
        self.space.work_out_formulas(values)

    def place(
        self,
        levels: Array,
        members: Array,
        given: Given,
        pinned: Mapping[str, Array],
        owners: Array | int = 0,
        *,
        in_order: bool = True,
    ) -> Array:
        """The parameters that these residuals mean, each by the member that is named for it.

        Random levels give draws, and more quickly if they need not be placed `in_order`.
        """
        from hpcabc.densities.layered import by_member
        from hpcabc.torch_setup import evaluating

        values, owners = np.ones((len(levels), len(self.space.names))), np.broadcast_to(owners, len(levels))
        for name, value in pinned.items():
            self.space.columns(values)[name][:] = value
        for start, stop in split((0, len(levels)), _POINTS_AT_ONCE):
            index, real = by_member(members[start:stop], len(self.weights))
            own = np.asfortranarray(values[(index := start + index).ravel()])
            with evaluating():
                self._fill_in(own, levels[index.ravel()], given, owners[index], in_order)
            values[index[real]] = own[real.ravel()]
        return values

    def sample(
        self, like: Array, members: Array, given: Given, owners: Array | int, rng: np.random.Generator
    ) -> Array:
        """A draw for each point. The parameters that have no axis are as in `like`."""
        levels, columns = rng.uniform(1e-6, 1 - 1e-6, (len(like), len(self.axes))), self.space.columns(like)
        pinned = {name: columns[name] for name in self.without_axes}
        return self.place(levels, members, given, pinned, owners, in_order=False)
