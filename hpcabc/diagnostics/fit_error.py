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
    mixture: Mixture, observed: Given, pinned: Mapping[str, Array], rng: np.random.Generator
) -> Array:
    """Members by draws by parameters. All use the same random numbers, so only the fits differ."""
    members = len(mixture.weights)
    levels = (rng.permuted(np.tile(np.arange(_DRAWS)[:, None], len(mixture.axes)), axis=0) + 0.5) / _DRAWS
    values = mixture.place(
        np.tile(levels, (members, 1)), np.repeat(np.arange(members), _DRAWS), observed, pinned
    )
    return values.reshape(members, _DRAWS, -1)


def members_divergence(mixture: Mixture, draws: Array, observed: Given) -> float:
    """The nats by which a member's joint posterior differs from that of the others together."""
    members, own = len(draws), np.arange(len(draws))
    values = np.tile(draws[:, :_JOINT_DRAWS].reshape(-1, draws.shape[2]), (members, 1))
    logs = mixture.log_prob_given(values, own.repeat(len(values) // members), observed)
    logs = logs.reshape(members, members, -1)
    logs -= logs[own, own]
    logs[own, own] = -np.inf
    ratios = (np.logaddexp.reduce(logs, axis=0) - np.log(members - 1)).clip(-_LARGEST_RATIO, 1)
    return float(np.mean(np.expm1(ratios) - ratios))  # the first term has mean zero, and steadies it


def disagreement(axes: list[Axis], space: ParameterSpace, draws: Array) -> tuple[float, str]:
    """How much `draws`, members by draws by parameters, vary between members; and for which parameter most.

    The unit is 15% of the 95% interval's width for an end of it, and 0.05 for a probability.
    """
    found = []
    for axis in axes:
        own = draws[:, :, space.names.index(axis.name)]
        if axis.levels is not None:
            spread = (own[:, :, None] == axis.levels).mean(axis=1).std(axis=0, ddof=1).max() / 0.05
        else:
            ends = np.quantile(own, [0.025, 0.975], axis=1)
            spread = (
                ends.std(axis=1, ddof=1).max()
                / max(np.median(ends[1] - ends[0]), 4 * axis.whole, 1e-300)
                / 0.15
            )
            ordered = np.sort(own, axis=None)[own.size // 50 : -own.size // 50]
            between_modes = ordered[np.diff(ordered).argmax()]
            spread = max(spread, (own <= between_modes).mean(axis=1).std(ddof=1) / 0.05)
        found.append((float(spread), axis.name))
    return max(found)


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
