"""How far a fit can be trusted at an observation."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcabc.densities.axes import Axis
from hpcabc.densities.mixture import Given, Mixture
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array

_DRAWS, _JOINT_DRAWS = 200, 60
_LARGEST_RATIO = 8  # nats
_MOST_DISAGREEMENT, _MOST_MISFIT = 1.2, 4.5
_TABLES_OVER_MEMBERS = 2
_NEAREST = (30, 100, 300)


def members_draws(
    mixture: Mixture,
    observed: Given,
    pinned: Mapping[str, Array],
    rng: np.random.Generator,
    count: int = _DRAWS,
) -> Array:
    """Observations by members by draws by parameters. All use the same levels, so only the fits differ.

    A pinned parameter has one value, or one for each observation.
    """
    shape = len(observed.origins), len(mixture.weights), count
    owners, members, draws = np.indices(shape).reshape(3, -1)
    levels = (rng.permuted(np.tile(np.arange(count)[:, None], len(mixture.axes)), axis=0) + 0.5) / count
    pinned = {name: np.broadcast_to(value, shape[0])[owners] for name, value in pinned.items()}
    return mixture.place(levels[draws], members, observed, pinned, owners).reshape(*shape, -1)


def members_divergence(mixture: Mixture, draws: Array, observed: Given, count: int = _JOINT_DRAWS) -> Array:
    """For each observation, the nats by which a member's joint posterior differs from all the others'."""
    own = np.arange(members := draws.shape[1])
    owners, makers, places, scorers = np.indices((len(draws), members, count, members)).reshape(4, -1)
    logs = mixture.log_prob_given(draws[owners, makers, places], scorers, observed, owners)
    logs = logs.reshape(len(draws), members, count, members).transpose(3, 1, 0, 2)
    logs -= logs[own, own]
    logs[own, own] = -np.inf
    ratios = np.log(np.exp(logs.clip(max=50)).sum(axis=0) / (members - 1) + 1e-300).clip(-_LARGEST_RATIO, 1)
    return np.mean(np.expm1(ratios) - ratios, axis=(0, 2))  # the first term has mean zero, and steadies it


def _spread(axis: Axis, draws: Array) -> Array:
    """`draws` are observations by members by draws."""
    if axis.levels is not None:
        return (draws[..., None] == axis.levels).mean(axis=2).std(axis=1, ddof=1).max(axis=1) / 0.05
    ends = np.quantile(draws, [0.025, 0.975], axis=2)
    width = np.median(ends[1] - ends[0], axis=1).clip(max(4 * axis.whole, 1e-300))
    ordered = np.sort(draws.reshape(len(draws), -1), axis=1)[:, (cut := draws[0].size // 50) : -cut]
    between_modes = np.take_along_axis(ordered, np.diff(ordered).argmax(axis=1)[:, None], axis=1)
    shares = (draws <= between_modes[:, :, None]).mean(axis=2)
    return np.maximum(ends.std(axis=2, ddof=1).max(axis=0) / width / 0.15, shares.std(axis=1, ddof=1) / 0.05)


def disagreement(axes: list[Axis], space: ParameterSpace, draws: Array) -> list[tuple[float, str]]:
    """For each observation, how much `members_draws` vary between members; and for which parameter most.

    The unit is 15% of the 95% interval's width for an end of it, and 0.05 for a probability.
    """
    spreads = np.column_stack([_spread(axis, draws[..., space.names.index(axis.name)]) for axis in axes])
    return [(float(own.max()), space.shown_name(axes[own.argmax()].name)) for own in spreads]


def local_misfit(residuals: Array, distances: Array) -> float:
    """The largest normal score by which the nearest rows' residuals differ from all in mean or in spread."""
    residuals = residuals[np.argsort(distances, kind="stable")]
    centred = residuals - residuals.mean(axis=0)
    views = np.hstack([centred, np.abs(centred)])
    views = (views - views.mean(axis=0)) / np.maximum(views.std(axis=0), 1e-9)
    return float(
        max(np.abs(views[:size].mean(axis=0)).max() * min(size, len(views)) ** 0.5 for size in _NEAREST)
    )


@dataclass(frozen=True)
class FitError:
    disagreement: float = 0.0
    parameter: str = ""
    misfit: float = 0.0
    divergence: float = 0.0  # between the members' joint posteriors
    leftover: float = 0.0  # the information that its residuals still hold
    unlearned: float = 0.0  # what its training was still gaining at the end

    @property
    def chance(self) -> float:
        """The nats by which another table's fit would differ. Members share rows, so they differ less."""
        return _TABLES_OVER_MEMBERS * self.divergence

    @property
    def bias(self) -> float:
        """The nats by which every table's fit would be off."""
        return self.leftover + self.unlearned

    @property
    def need(self) -> float:
        """Above 1, the posterior is likely to be off."""
        return max(self.disagreement / _MOST_DISAGREEMENT, self.misfit / _MOST_MISFIT)

    def doubts(self, parameter: str) -> bool:
        """Whether it is likely to be off in this parameter."""
        return self.misfit > _MOST_MISFIT or (
            parameter == self.parameter and self.disagreement > _MOST_DISAGREEMENT
        )

    @property
    def cause(self) -> str | None:
        if self.disagreement > _MOST_DISAGREEMENT:
            return f"too few simulations are like the observation, and the fits disagree on {self.parameter}"
        return "the fit is off on the held-out rows nearest to the observation" if self.need > 1 else None
