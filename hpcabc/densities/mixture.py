"""The joint posterior as a bagged mixture density, and the paper's adjustment through it.

A row's residuals are where its parameters lie in its own posterior: u = F(θ | s), axis by axis, from the
member that never saw the row. Its adjusted values are F⁻¹(u | s_obs).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hpcabc import weighted
from hpcabc.densities.axes import Axis, Sample
from hpcabc.densities.layered import Inputs
from hpcabc.densities.mixture_network import Components, MixtureNetworks
from hpcabc.densities.training import Portion, Schedule, TrainingData, by_member, rows_of, train
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.linear import LinearFit, fit_linear
from hpcabc.rows import Array, scramble
from hpcabc.summaries.features import Features, find_replicates
from hpcabc.tasks import Runner
from hpcabc.torch_setup import checked_device, one_thread

_MOST_EMPHASIS = 2  # more would spend the networks on outliers
_FAR = 1e4  # stands for no bound, in standard deviations of the linear fit's residuals
_BISECTIONS = 24
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class _Line:
    """An axis's linear fit to the features and the axes before it."""

    centre: float
    spread: float
    inputs: Array
    fit: LinearFit
    error: float


def _emphasis(features: Array) -> Array:
    """More weight for rows with unusual statistics, which training would otherwise seldom meet.

    A weight that depends on the statistics alone leaves the posterior as it is.
    """
    centred = features - features.mean(axis=0)
    covariance = centred.T @ centred / len(centred)
    leverage = (np.linalg.solve(covariance + 0.01 * np.eye(len(covariance)), centred.T).T * centred).sum(
        axis=1
    )
    return np.minimum(1 + leverage / leverage.mean(), _MOST_EMPHASIS)


@dataclass(frozen=True)
class Mixture:
    space: ParameterSpace
    axes: list[Axis]
    features: Features
    lines: list[_Line]
    networks: MixtureNetworks
    weights: Tensor
    # The rows of the linear fit, and how it moves at each when that row is left out.
    fitted_rows: Array
    left_out: Array

    @staticmethod
    def start(
        space: ParameterSpace,
        axes: list[Axis],
        sample: Sample,
        weights: Array,
        device: str,
        rng: np.random.Generator,
        replicates: list[list[int]] | None = None,
        members: int = 5,
    ) -> "Mixture":
        """Untrained, it is close to a ridge regression with normal residuals."""
        replicates = (
            find_replicates(sample.statistics, sample.parameters) if replicates is None else replicates
        )
        features = Features.fit(sample.statistics[weights > 0], replicates)
        inputs, columns, lines, moves = features(sample.statistics), space.columns(sample.parameters), [], []
        for axis in axes:
            warped = axis.warp(columns[axis.name])
            centre, spread = float(weighted.mean(warped, weights)), float(weighted.sd(warped, weights)) or 1.0
            earlier = np.arange(len(features.views), inputs.shape[1])
            trials = [
                (
                    own := np.r_[views, earlier],
                    fit_linear(inputs[:, own], warped[:, None], weights, ridge=True),
                )
                for views in features.linear_sets()
            ]
            errors = [float(weighted.sd(warped - fit.held_out[:, 0], weights)) for _, fit in trials]
            (own, fit), error = (
                trials[np.argmin(errors)],
                max(min(errors), 1e-6 * spread, 0.3 * axis.discrete),
            )
            lines.append(_Line(centre, spread, own, replace(fit, held_out=fit.held_out[:0]), error))
            moves.append(fit.held_out - fit(inputs[:, own]))
            inputs = np.hstack([inputs, axis.as_input(columns[axis.name], centre, spread)])
        cells = [axis.whole / line.error for axis, line in zip(axes, lines, strict=True)]
        networks = MixtureNetworks(
            len(features.views), axes, torch.tensor(cells, device=checked_device(device))
        )
        start = networks.start(members, torch.Generator().manual_seed(int(rng.integers(2**62))))
        order = np.argsort(sample.rows)
        return Mixture(
            space, axes, features, lines, networks, start, sample.rows[order], np.hstack(moves)[order]
        )

    @property
    def explained(self) -> float:
        """The largest share of an axis's variance that its linear fit explains."""
        return max(1 - (line.error / line.spread) ** 2 for line in self.lines)

    def _tensor(self, values: Array) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self.weights.device)

    def _measured(
        self, parameters: Array, statistics: Array, features: Array, rows: Array | None = None
    ) -> tuple[Inputs, Array]:
        """The network's inputs, and the linear fit that they are measured from."""
        columns, pairs = self.space.columns(parameters), list(zip(self.axes, self.lines, strict=True))
        earlier = np.hstack([a.as_input(columns[a.name], line.centre, line.spread) for a, line in pairs])
        seen = np.hstack([features, earlier])
        origins = np.hstack([line.fit(seen[:, line.inputs]) for line in self.lines])
        if rows is not None:
            at = np.searchsorted(self.fitted_rows, rows).clip(max=len(self.fitted_rows) - 1)
            origins += self.left_out[at] * (self.fitted_rows[at] == rows)[:, None]
        places = np.array(
            [[a.warp(columns[a.name]), *a.limits(self.space, columns, statistics)] for a in self.axes]
        )
        places = ((places.transpose(1, 2, 0) - origins) / [line.error for line in self.lines]).clip(
            -_FAR, _FAR
        )
        levels = np.column_stack([axis.positions(columns[axis.name]) for axis in self.axes])
        earlier = np.hstack([earlier, np.arcsinh(3 * places[0]) / 2])
        return Inputs(*map(self._tensor, (features, earlier, *places, levels))), origins

    def _data(self, sample: Sample) -> tuple[Inputs, Array]:
        return self._measured(
            sample.parameters, sample.statistics, self.features(sample.statistics), sample.rows
        )

    def folds_of(self, rows: Array) -> Array:
        """The member that leaves each row out. It is the same in every fit, so that they can be compared."""
        return (scramble(rows ^ (0x2AAB << 48)) % len(self.weights)).astype(int)

    def portion(self, sample: Sample, weights: Array | None = None) -> Portion:
        """Without weights, they are random rows of the table."""
        data = self._data(sample)[0]
        weights = _emphasis(data.features.cpu().numpy().astype(float)) if weights is None else weights
        return Portion(data, weights, self.folds_of(sample.rows))

    def trained(
        self, data: TrainingData, schedule: Schedule, rng: np.random.Generator, run: Runner
    ) -> tuple["Mixture", float]:
        """A copy after more training, and what the second half of that gained."""
        weights, gain = train(self.networks, self.weights, data, schedule, rng, run)
        return replace(self, weights=weights), gain

    def _by_members(self, members: Array, data: Inputs, function: Callable[[Inputs, Array], Tensor]) -> Array:
        """`function` of each row, by the member that is named for it."""
        parts = []
        with one_thread(), torch.no_grad():
            for start in range(0, len(members), _ROWS_AT_ONCE):
                index, real = by_member(members[start : start + _ROWS_AT_ONCE], len(self.weights))
                found = function(rows_of(data, start + index), start + index).cpu().numpy()[real]
                parts.append(found[np.argsort(index[real])])
        return np.concatenate(parts).astype(float)

    def losses(self, sample: Sample, members: Array | None = None) -> Array:
        """Minus the log density of each row, by the named member, or else the one that left it out."""
        data, columns = self._data(sample)[0], self.space.columns(sample.parameters)
        logs = self._by_members(
            self.folds_of(sample.rows) if members is None else members,
            data,
            lambda rows, _: self.networks.log_density(self.weights, rows).sum(1),
        )
        for axis, line in zip(self.axes, self.lines, strict=True):
            logs += 0 if axis.discrete else axis.log_slope(columns[axis.name]) - np.log(line.error)
        return -np.nan_to_num(logs, nan=-1e3, neginf=-1e3)

    def _distribution(
        self, components: Components, rows: Inputs, place: int, origins: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Of one axis. A value with a probability of its own fills its unit cell evenly."""
        axis = self.axes[place]
        smooth = self.networks.distribution(components, place, rows.low[:, place], rows.high[:, place])
        if axis.levels is None:
            return smooth
        free = self.networks.free_probabilities(components, place)
        cells = self._tensor(axis.warp(axis.levels) - 0.5)[:, None] - origins[:, None]

        def distribution(values: Tensor) -> Tensor:
            filled = (values[:, None] * self.lines[place].error - cells).clamp(0, 1)
            return (free * filled).sum(1) + (1 - free.sum(1)) * smooth(values)

        return distribution

    def residuals(self, sample: Sample, rng: np.random.Generator) -> Array:
        """Rows by axes, between 0 and 1. A discrete value lies at random within its probability."""
        data, origins = self._data(sample)
        within = rng.random(origins.shape)

        def find(rows: Inputs, index: Array) -> Tensor:
            components, found = self.networks.components(self.weights, rows.features, rows.earlier), []
            for place, (axis, line) in enumerate(zip(self.axes, self.lines, strict=True)):
                below = self._distribution(components, rows, place, self._tensor(origins[index, place]))
                values, half = rows.values[:, place], axis.discrete / line.error / 2
                found.append(
                    below(values - half).lerp(below(values + half), self._tensor(within[index, place]))
                )
            return torch.stack(found, 2)

        return np.nan_to_num(self._by_members(self.folds_of(sample.rows), data, find), nan=0.5).clip(
            1e-5, 1 - 1e-5
        )

    def _quantiles(self, levels: Array, members: Array, place: int, data: Inputs, origins: Array) -> Array:
        def bisect(rows: Inputs, index: Array) -> Tensor:
            components = self.networks.components(self.weights, rows.features, rows.earlier)
            below, wanted = (
                self._distribution(components, rows, place, self._tensor(origins[index])),
                self._tensor(levels[index]),
            )
            low, high = rows.low[:, place], rows.high[:, place]
            if self.axes[place].levels is None:
                centres, reach = components.centres[:, place], 6 * components.log_scales[:, place].exp()
                near = (centres.clamp(low[:, None], high[:, None]) + side * reach for side in (-1, 1))
                low, high = low.maximum(next(near).amin(1)), high.minimum(next(near).amax(1))
            for _ in range(_BISECTIONS):
                short = below(middle := (low + high) / 2) < wanted
                low, high = middle.where(short, low), high.where(short, middle)
            return torch.stack([low, high], 2)

        # The level's last digits place it within the last bracket, or some of many draws would be equal.
        low, high = self._by_members(members, data, bisect).T
        return origins + self.lines[place].error * (low + (high - low) * (levels * 2**_BISECTIONS % 1))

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
        values, features = (
            np.ones((len(residuals), len(self.space.names))),
            self.features(np.atleast_2d(statistics)),
        )
        columns, features = (
            self.space.columns(values),
            np.broadcast_to(features, (len(values), features.shape[1])),
        )
        for name, value in pinned.items():
            columns[name][:] = value
        for place, axis in enumerate(self.axes):
            with np.errstate(all="ignore"):  # the later axes hold no values yet
                self.space.work_out_formulas(values)
                data, origins = self._measured(values, statistics, features, rows)
                data = data._replace(earlier=data.earlier.nan_to_num(0))
            columns[axis.name][:] = axis.unwarp(
                self._quantiles(residuals[:, place], members, place, data, origins[:, place])
            )
        self.space.work_out_formulas(values)
        return values
