"""How far an ensemble of densities can be trusted at an observation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcabc.inference.axes import Axis
from hpcabc.rows import Array

if TYPE_CHECKING:
    from hpcabc.inference.networks.mixture import Mixture

_DRAWS = 200
_MOST_DISAGREEMENT, _MOST_MISFIT = 1.2, 4.5
_NEAREST = (30, 100, 300)


def members_disagreement(
    mixture: "Mixture", observed: Array, pinned: Mapping[str, Array], rng: np.random.Generator
) -> tuple[float, str]:
    members = len(mixture.weights)
    levels = (rng.permuted(np.tile(np.arange(_DRAWS)[:, None], len(mixture.axes)), axis=0) + 0.5) / _DRAWS
    values = mixture.place(
        np.tile(levels, (members, 1)), np.repeat(np.arange(members), _DRAWS), observed, pinned
    )
    return disagreement(mixture.axes, mixture.space.columns(values), members)


def disagreement(axes: list[Axis], columns: Mapping[str, Array], members: int) -> tuple[float, str]:
    """How much the members' draws, which come one member after another, vary; and for which parameter most.

    The unit is 15% of the 95% interval's width for an end of it, and 0.05 for a probability.
    """
    found = []
    for axis in axes:
        own = columns[axis.name].reshape(members, -1)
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
class Doubt:
    disagreement: float
    parameter: str
    misfit: float

    @property
    def need(self) -> float:
        """Above 1, the posterior is likely to be off."""
        return max(self.disagreement / _MOST_DISAGREEMENT, self.misfit / _MOST_MISFIT)

    def warnings(self, thorough: bool, known: bool = False) -> list[str]:
        """`known` says that the fit is doubtful for every observation."""
        if self.need <= 1 and not known:
            return []
        if not thorough:
            return [
                "The fit that all observations share is doubtful here, and the effort for fits of their own "
                "went to others. Infer this observation with fewer others, or raise --budget."
            ]
        cause = (
            f"independent fits disagree on {self.parameter}"
            if self.disagreement > _MOST_DISAGREEMENT
            else "the fit is off on the held-out rows nearest to it"
        )
        return [
            f"The posterior may be wrong, because too few simulations are like the observation: {cause}. "
            "Simulate more, or add a round (--rounds 2)."
        ]
