"""Whether the model can produce an observation at all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc.errors import listing
from hpcabc.inference.inputs import InputScaling
from hpcabc.rows import Array

_REFERENCE_ROWS = 2000
_PSEUDO_OBSERVATIONS = 999
_NEIGHBOURS = 5
_TILE_ROWS = 50
_SUSPICIOUS = 0.005


def tail_probabilities(simulated: Array, observed: Array) -> Array:
    """Two-sided, for each statistic, counting the observation as one more simulation."""
    tails = np.minimum((simulated <= observed).sum(axis=0), (simulated >= observed).sum(axis=0))
    return np.minimum(1, 2 * (tails + 1) / (len(simulated) + 1))


class GoodnessOfFit:
    """Ranks an observation's distance from its nearest simulations among those of held-out simulations.

    Distances are taken after whitening, so that breaking a relation between statistics counts even
    where each statistic alone is ordinary. They are divided by the neighbours' own spacing, so that a
    thinly sampled corner of the prior is not taken for a misfit.
    """

    def __init__(self, simulated: Array, names: Sequence[str]) -> None:
        """`simulated` is a random sample of usable rows, in random order."""
        held_out = min(_PSEUDO_OBSERVATIONS, len(simulated) // 3)
        self._names = np.array(names)
        self._simulated = simulated[: held_out + _REFERENCE_ROWS].astype(float)
        self._scaling = InputScaling.fit(self._simulated[held_out:])
        self._scaled = self._scaling(self._simulated[held_out:])
        # Whitening thousands of statistics would fit noise, so the ridge grows with their number.
        ridge = 1e-3 + len(names) / len(self._scaled)
        strengths, directions = np.linalg.svd(self._scaled - self._scaled.mean(axis=0), full_matrices=False)[
            1:
        ]
        self._directions = directions.T
        self._gain = np.sqrt(ridge / (strengths**2 / len(self._scaled) + ridge)) - 1
        self._reference = self._whitened(self._scaled)
        self._neighbours = min(_NEIGHBOURS, len(self._reference) - 1)
        distances = self._nearest(self._reference, self._neighbours + 1)[0] * (1 + 1 / self._neighbours)
        self._spacing = distances + 0.5 * distances.mean() + 1e-9  # the floor is for statistics with ties
        self._null = self._isolation(self._scaling(self._simulated[:held_out]))[0]

    def _whitened(self, scaled: Array) -> Array:
        return scaled + ((scaled @ self._directions) * self._gain) @ self._directions.T

    def _nearest(self, points: Array, count: int) -> tuple[Array, Array]:
        halved_norms, distances, nearest = (self._reference**2).sum(axis=1) / 2, [], []
        for tile in np.array_split(points, -(-len(points) // _TILE_ROWS)):
            nearest.append(
                np.argpartition(halved_norms - tile @ self._reference.T, count - 1)[:, :count].copy()
            )
            distances.append(
                np.linalg.norm(self._reference[nearest[-1]] - tile[:, None], axis=2).mean(axis=1)
            )
        return np.concatenate(distances), np.concatenate(nearest)

    def _isolation(self, scaled: Array) -> tuple[Array, Array]:
        distances, nearest = self._nearest(self._whitened(scaled), self._neighbours)
        return distances / self._spacing[nearest].mean(axis=1), nearest

    def __call__(self, observed: Array) -> dict[str, Any]:
        scaled = self._scaling(observed[None])
        distance, nearest = self._isolation(scaled)
        p_value = (1 + np.count_nonzero(self._null >= distance[0] - 1e-12)) / (1 + len(self._null))
        extreme = tail_probabilities(self._simulated, observed) <= max(
            0.02 / len(observed), 2.5 / len(self._simulated)
        )
        if p_value <= _SUSPICIOUS and not extreme.any():
            gaps = np.abs(self._whitened(self._scaled[nearest[0]] - scaled).mean(axis=0))
            extreme = gaps >= gaps.max() / 2
        return {"p_value": p_value, "disagreeing_statistics": self._names[extreme].tolist()}


def misfit_warning(fit: dict[str, Any], model: str = "The model") -> list[str]:
    if fit["p_value"] > _SUSPICIOUS:
        return []
    return [
        f"{model} seldom produces data like the observation (goodness of fit p = "
        f"{fit['p_value']:.2g}); it disagrees "
        f"most in {listing(fit['disagreeing_statistics'])}. Check those values, the prior and the model."
    ]


@dataclass(frozen=True)
class RangeCheck:
    names: Sequence[str]
    table_range: Array

    def __call__(self, observed: Array, kept: Array, adjusting: bool) -> list[str]:
        """Warn of an observation beyond all simulations, or beyond the rows that were kept."""
        slack = 1e-6 * np.abs(observed)

        def outside(low: Array, high: Array) -> list[str]:
            places = np.flatnonzero((observed < low - slack) | (observed > high + slack)).tolist()
            return [
                f"{self.names[i]} = {observed[i]:.6g} (simulated: {low[i]:.6g} to {high[i]:.6g})"
                for i in places
            ]

        effect = "is an extrapolation" if adjusting else "comes from simulations that do not match it"
        if beyond_all := outside(*self.table_range):
            return [
                f"The observation is outside all simulations in {listing(beyond_all, 6)}. The posterior "
                f"{effect} and should not be trusted. Check the value and its units, or widen the prior."
            ]
        if len(kept) >= 50 and (beyond_kept := outside(kept.min(axis=0), kept.max(axis=0))):
            return [
                f"The observation is outside the kept simulations in {listing(beyond_kept, 6)}, so the "
                f"posterior {effect}. Simulate more, add a round, or check that the model fits."
            ]
        return []


def predictive_check(
    simulated: Array, observed: Array, names: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    """Compare an observation with data simulated from its own posterior."""
    tails = tail_probabilities(simulated, observed)
    low, high = np.quantile(simulated, [0.025, 0.975], axis=0)
    details = {
        name: {"p_value": float(tails[i]), "low": float(low[i]), "high": float(high[i])}
        for i, name in enumerate(names)
    }
    beyond = max(0.02 / len(names), 2.5 / (len(simulated) + 1))
    failing = [
        name for name, tail in zip(names, tails, strict=True) if tail <= beyond and len(simulated) >= 100
    ]
    warning = (
        f"Data simulated from the posterior do not reproduce the observed {listing(failing)} "
        "(posterior predictive check). The model, or the posterior, misses something in the data."
    )
    return {"simulations": len(simulated), "statistics": details}, [warning] if failing else []
