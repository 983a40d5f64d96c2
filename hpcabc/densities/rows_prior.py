"""The distribution of a table's usable rows, as a map from a standard normal.

That is the prior where one is known and all its draws became rows. Failed simulations, a filter or an
import with no prior leave only the rows to tell.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcabc import weighted
from hpcabc.densities.axes import Axis, standardised
from hpcabc.priors.prior import Prior
from hpcabc.priors.support import Support
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.priors.variables import Numeric
from hpcabc.regression.ensemble import Ensemble, train_ensemble
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.rows import Array

_ROWS = 20_000
_KNOTS = 17
_FEW_VALUES = 200
_FARTHEST = 7.5  # standard deviations, beyond which a level has no digits
_TIGHT = 1.5  # nats that the parameters tell of each other


@dataclass(frozen=True)
class _Marginal:
    """One parameter's values at evenly spaced normal scores, or all its values in order."""

    ordered: Array
    scores: Array | None = None

    @staticmethod
    def fit(axis: Axis, values: Array) -> "_Marginal":
        """It is smooth where the values are many, so that chance leaves no ripples."""
        from scipy.interpolate import PchipInterpolator
        from scipy.special import ndtr, ndtri

        if axis.discrete or len(np.unique(values)) <= _FEW_VALUES:
            return _Marginal(np.sort(values))
        end = -ndtri(0.5 / len(values))
        knots, scores = np.linspace(-end, end, _KNOTS), np.linspace(-_FARTHEST, _FARTHEST, 3001)
        curve = PchipInterpolator(knots, np.quantile(axis.warp(values), ndtr(knots), method="hazen"))
        # Beyond the rows it closes in on the last of them, since the likelihood is unknown there.
        within = np.interp(
            scores, [-_FARTHEST, 0.1 - end, end - 0.1, _FARTHEST], [-end, 0.1 - end, end - 0.1, end]
        )
        # Where the values are tied, rounding could make the curve fall.
        return _Marginal(np.maximum.accumulate(axis.unwarp(curve(within))), scores)

    def __call__(self, scores: Array) -> Array:
        from scipy.special import ndtr

        if self.scores is None:
            return self.ordered[
                (ndtr(scores) * len(self.ordered)).astype(int).clip(max=len(self.ordered) - 1)
            ]
        return np.interp(scores, self.scores, self.ordered)

    @np.errstate(divide="ignore")
    def log_density(self, values: Array) -> Array:
        from scipy.special import ndtr

        if self.scores is None:
            return np.log(
                np.searchsorted(self.ordered, values, "right") - np.searchsorted(self.ordered, values)
            )
        cells = np.log(np.diff(ndtr(self.scores)) / (np.diff(self.ordered) + 1e-300))
        return np.r_[-np.inf, cells, -np.inf][np.searchsorted(self.ordered, values)]


@dataclass(frozen=True)
class _Dependence:
    """Networks that tell the rows from draws of their marginals. Their odds are the ratio of densities."""

    axes: list[Axis]
    ensemble: Ensemble

    def log_ratio(self, columns: dict[str, Array]) -> Array:
        return np.log(self.ensemble(standardised(self.axes, columns)) + 1e-30) @ [1, -1]


@dataclass(frozen=True)
class RowsPrior:
    space: ParameterSpace
    names: list[str]  # of the normal's axes
    support: Support | None
    marginals: list[_Marginal] | None = None  # None where the prior itself serves
    constants: Array | None = None
    dependence: _Dependence | None = None
    tight: bool = False

    def _unit(self, points: Array, prior: Prior) -> Array:
        from scipy.special import ndtr

        unit = np.full((len(points), len(prior.names)), 0.5)
        unit[:, [prior.names.index(name) for name in self.names]] = ndtr(points.clip(-_FARTHEST, _FARTHEST))
        return unit

    def values(self, points: Array) -> Array:
        if self.marginals is None and (prior := self.space.prior):
            return prior.from_unit(self._unit(points, prior))[
                :, [prior.names.index(name) for name in self.space.names]
            ]
        values = np.tile(np.asarray(self.constants), (len(points), 1))
        for name, marginal, scores in zip(self.names, self.marginals or [], points.T, strict=True):
            self.space.columns(values)[name][:] = marginal(scores)
        self.space.work_out_formulas(values)
        return values

    def points_like(self, values: Array, rng: np.random.Generator) -> Array:
        """The inverse of `values`, but at random for a parameter that takes few."""
        from scipy.special import ndtri

        points, columns = rng.standard_normal((len(values), len(self.names))), self.space.columns(values)
        for place, name in enumerate(self.names):
            variable = self.space.prior.variables.get(name) if self.space.prior else None
            if self.marginals and (scores := self.marginals[place].scores) is not None:
                points[:, place] = np.interp(columns[name], self.marginals[place].ordered, scores)
            elif not self.marginals and isinstance(variable, Numeric) and not variable.discrete:
                points[:, place] = ndtri(variable.to_unit(columns[name], columns).clip(0, 1))
        return np.nan_to_num(points).clip(-_FARTHEST, _FARTHEST)

    def log_factor(self, points: Array, values: Array) -> Array:
        """What multiplies the normal's density. It is minus infinity outside the prior."""
        allowed = self.space.allows(values)
        if self.support and (prior := self.space.prior) and self.marginals is None:
            allowed &= self.support.contains(self._unit(points, prior))
        logs = np.where(allowed, 0, -np.inf)
        if self.dependence and allowed.any():
            logs[allowed] = self.dependence.log_ratio(self.space.columns(values[allowed]))
        return logs

    def in_support(self, values: Array) -> Array:
        """All are, where the rows' own distribution stands in for the prior and its support."""
        if not self.support or not (prior := self.space.prior) or self.marginals is not None:
            return np.ones(len(values), bool)
        columns = [self.space.names.index(name) for name in prior.names]
        return self.support.contains(prior.to_unit(values[:, columns]))

    def is_density_on(self, axes: list[Axis]) -> bool:
        """Whether `log_density` has these axes, and probabilities for just the discrete ones."""
        kinds = zip(axes, self.marginals or [], strict=False)
        return self.names == [axis.name for axis in axes] and all(
            axis.discrete == (one.scores is None) for axis, one in kinds
        )

    def log_density(self, values: Array) -> Array:
        """Of the parameters themselves, up to a constant, and before a later round's support."""
        columns = self.space.columns(values)
        if self.marginals is None and self.space.prior:
            logs = self.space.prior.log_density(columns)
        else:
            pairs = zip(self.names, self.marginals or [], strict=True)
            logs = np.sum([one.log_density(columns[name]) for name, one in pairs], axis=0)
        logs = logs + (self.dependence.log_ratio(columns) if self.dependence else 0)
        return np.where(self.space.allows(values) & ~np.isnan(logs), logs, -np.inf)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Points whose factor is not zero."""
        from scipy.special import ndtri

        parts, prior = [np.zeros((0, len(self.names)))], self.space.prior
        for _ in range(200):
            if self.support and prior and self.marginals is None:
                points = ndtri(
                    self.support.propose(count, rng)[:, [prior.names.index(name) for name in self.names]]
                )
            else:
                points = rng.standard_normal((count, len(self.names)))
            parts.append(points[self.space.allows(self.values(points))])
            if sum(map(len, parts)) >= count:
                break
        return np.vstack(parts)[:count]


def _with_dependence(prior: RowsPrior, axes: list[Axis], rows: Array, rng: np.random.Generator) -> RowsPrior:
    values = np.vstack([rows, prior.values(prior.draw(len(rows), rng))])
    real, even = np.arange(len(values)) < len(rows), np.ones(len(values))
    inputs, targets = standardised(axes, prior.space.columns(values)), np.column_stack([real, ~real]) * 1.0
    ensemble = train_ensemble(inputs, targets, even, NetworkOptions(networks=5), rng, softmax=True)
    held_out = ensemble.out_of_bag(inputs) + 1e-9
    gain, error = weighted.mean_and_error(np.log(2 * (held_out * targets).sum(axis=1)), even)
    if gain < 2 * error:
        return prior
    tight = bool((np.log(held_out[real]) @ [1, -1]).mean() > _TIGHT)
    return replace(prior, dependence=_Dependence(axes, ensemble), tight=tight)


def prior_of_rows(
    space: ParameterSpace,
    axes: list[Axis],
    rows: Array,
    support: Support | None,
    whole: bool,
    rng: np.random.Generator,
) -> RowsPrior:
    """`rows` are the parameters of random rows. `whole` says that none failed or were filtered out."""
    prior, few = RowsPrior(space, [axis.name for axis in axes], support), rows[:_ROWS]
    declared = whole and space.prior and set(space.prior.names) == set(space.names)
    if declared and all(map(weighted.look_alike, few.T, prior.values(prior.draw(_ROWS, rng)).T)):
        return prior
    marginals = [_Marginal.fit(axis, space.columns(rows)[axis.name]) for axis in axes]
    prior = replace(prior, marginals=marginals, constants=rows[0])
    return _with_dependence(prior, axes, few, rng) if len(axes) > 1 else prior
